"""Matrix-free Newton steps for a monotone complementarity problem on a finite box.

A lean relative of the general solvers, made to run inside another loop. Variables that the normal map
places well beyond a bound go straight to it. For the rest, a symmetric Jacobian allows Newton's step on
the normal map: its piecewise affine model is a quadratic on the box. Any other takes a Fischer-Burmeister
Newton step, with a proximal term that keeps it short where the Jacobian is singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..linear.krylov import Operator, Vector, conjugate_gradients_in_box, conjugate_residuals
from ..linear.parts import WHOLE, Parts
from .fischer_burmeister import fischer_burmeister

Scalar = Float[Array, ""]

_PIN = 10  # A variable goes straight to a bound that its own Newton step would overshoot this many times.


class Effort(NamedTuple):
    """When to stop."""

    rtol: Scalar  # The part of the first residual that may remain.
    max_steps: Array
    max_krylov_steps: Array


class Line(NamedTuple):
    """The function `F` along `z + t d`, as functions of `t`."""

    rise: Callable[[Scalar], Scalar]  # (F(z + t d) - F(z)) @ d
    point: Callable[[Scalar], Any]  # That point, in the form that `linearize` takes.


def _same(values: Vector) -> Vector:
    return values


class Subspace(NamedTuple):
    """The Jacobian among some of the variables, which may have shorter vectors of their own."""

    product: Operator
    diagonal: Vector | None = None  # A larger one than the Jacobian's, if that preconditions better.
    into: Operator = _same  # From a vector of all the variables.
    out_of: Operator = _same


SubspaceSolver = Callable[[Subspace], Vector]


class LocalModel(NamedTuple):
    """The function `F` near a point `z`."""

    value: Vector
    product: Operator  # With the Jacobian.
    diagonal: Vector  # Of the Jacobian, or of its size.
    along: Callable[[Vector], Line]
    # Calls a solver on the subspace of the masked variables, in whatever form is quickest.
    among: Callable[[Array, SubspaceSolver], Vector] | None = None

    def solve_among(self, free: Array, solve: SubspaceSolver) -> Vector:
        return solve(Subspace(self.product)) if self.among is None else self.among(free, solve)


class _Pulls(NamedTuple):
    """Each variable on its own. It is pulled towards one of its bounds."""

    diagonal: Vector
    room: Vector  # The distance to that bound.
    reach: Vector  # The length of its own Newton step.
    pinned: Array
    to_bound: Vector  # The move of a pinned variable, and zero for the others.


def projected_newton(
    linearize: Callable[[Any], LocalModel],
    start: tuple[Vector, Any],
    lower: Vector,
    upper: Vector,
    *,
    symmetric: bool,
    effort: Effort,
    parts: Parts = WHOLE,
) -> Vector:
    """Step until the residual is small enough.

    Points reach `linearize` in whatever form suits it. `start` is a point in the box, and its other form.
    """

    def step(state: tuple) -> tuple:
        steps, z, point, first_error, _ = state
        model = linearize(point)
        room = jnp.where(model.value < 0, upper - z, z - lower)
        force = jnp.abs(model.value)
        diagonal = jnp.maximum(model.diagonal, 1e-6 * force / jnp.where(room > 0, room, 1))
        reach = force / jnp.where(diagonal > 0, diagonal, 1)
        error = parts.dot(force, jnp.minimum(room, reach))
        first_error = jnp.where(steps == 0, error, first_error)
        unfinished = error > effort.rtol**2 * first_error

        pinned = (reach >= _PIN * room) | (diagonal == 0)
        pulls = _Pulls(diagonal, room, reach, pinned, jnp.where(pinned, -jnp.sign(model.value) * room, 0))
        budget = unfinished * effort.max_krylov_steps
        if symmetric:
            newton, simple = _normal_map_step(model, pulls, (lower - z, upper - z), budget, parts)
        else:
            newton, simple = _fischer_burmeister_step(model, pulls, budget, parts)
        newton, simple = (jnp.clip(z + move, lower, upper) - z for move in (newton, simple))
        # Pinning and clipping can turn Newton's direction uphill, but never the diagonal one.
        direction = jnp.where(parts.dot(model.value, newton) < 0, newton, simple)
        line = model.along(direction)
        length = step_length(parts.dot(model.value, direction), line.rise)
        return steps + 1, z + length * direction, line.point(length), first_error, unfinished

    first = (jnp.int32(0), *start, jnp.zeros((), lower.dtype), jnp.array(True))
    return lax.while_loop(lambda state: (state[0] < effort.max_steps) & state[-1], step, first)[1]


def _normal_map_step(
    model: LocalModel, pulls: _Pulls, box: tuple[Vector, Vector], budget: Array, parts: Parts
) -> tuple[Vector, Vector]:
    """The Newton direction, and the one that the Jacobian's diagonal alone would give."""
    # Weights that follow a narrow box's width bring all the variables to their bounds at a like pace.
    crowding = 10 * jnp.abs(model.value) / (box[1] - box[0])
    weight = jnp.where(pulls.pinned, 0, 1 / (pulls.diagonal + crowding))
    gradient = model.value + model.product(pulls.to_bound)

    def solve(free: Subspace) -> Vector:
        own_weight, diagonal = free.into(weight), free.into(pulls.diagonal)
        if free.diagonal is not None:
            own_weight /= 1 + own_weight * jnp.maximum(free.diagonal - diagonal, 0)
        move = conjugate_gradients_in_box(
            lambda move: free.product(move) + 1e-9 * diagonal * move,
            jnp.zeros_like(diagonal),
            free.into(gradient),
            (free.into(box[0]), free.into(box[1])),
            own_weight,
            0.05,
            budget,
            parts=parts,
        )
        return free.out_of(move)

    newton = pulls.to_bound + model.solve_among(~pulls.pinned & (budget > 0), solve)
    return newton, pulls.to_bound - weight * model.value


def _fischer_burmeister_step(
    model: LocalModel, pulls: _Pulls, budget: Array, parts: Parts
) -> tuple[Vector, Vector]:
    """The same two directions, for a Jacobian that need not be symmetric."""
    diagonal, room, reach, pinned, to_bound = pulls
    phi, by_room, by_reach = fischer_burmeister(room, reach, 0, jnp.inf)
    damping = jnp.where(pinned, 0, diagonal * (by_room / by_reach + 1.5 * reach / room + 1e-9))
    pull = jnp.where(pinned, 0, -jnp.sign(model.value) * diagonal * phi / by_reach)
    scale = jnp.where(pinned, 0, lax.rsqrt(diagonal + damping))
    rhs = scale * (pull - model.product(to_bound))

    def solve(free: Subspace) -> Vector:
        own_scale, own_damping = free.into(scale), free.into(damping)
        solution = conjugate_residuals(
            lambda y: own_scale * (free.product(own_scale * y) + own_damping * own_scale * y),
            free.into(rhs),
            0.1,
            budget,
            parts=parts,
        )
        return free.out_of(solution.x)

    return to_bound + scale * model.solve_among(~pinned & (budget > 0), solve), to_bound + scale**2 * pull


def step_length(slope: Scalar, rise: Callable[[Scalar], Scalar]) -> Scalar:
    """A length in [0, 1] near the root of `slope + rise(length)`, which increases from `slope`.

    For a gradient map that is the minimum along the line. NaN counts as too long.
    """

    def refine(state: tuple) -> tuple:
        trials, length, short, at_short, long, at_long, _ = state
        value = slope + rise(length)
        accepted = (value <= -0.1 * slope) & ((value >= 0.3 * slope) | (trials == 0))
        short, at_short = jnp.where(value <= 0, length, short), jnp.where(value <= 0, value, at_short)
        long, at_long = jnp.where(value <= 0, long, length), jnp.where(value <= 0, at_long, value)
        # The secant alone creeps on steep functions, so every other trial halves the bracket's logarithm.
        secant = short + (long - short) * at_short / (at_short - at_long)
        middle = jnp.where(short > 0, jnp.sqrt(short * long), long / 8)
        guess = jnp.where((trials % 2 == 0) & (secant > short), secant, middle)
        return trials + 1, jnp.where(accepted, length, guess), short, at_short, long, at_long, accepted

    def unfinished(state: tuple) -> Array:
        return (state[0] < 60) & ~state[-1] & (slope < 0)

    zero, one = jnp.zeros_like(slope), jnp.ones_like(slope)
    start = (jnp.int32(0), one, zero, slope, one, zero, slope == 0)
    _, length, short, *_, accepted = lax.while_loop(unfinished, refine, start)
    return jnp.where(accepted, length, short)
