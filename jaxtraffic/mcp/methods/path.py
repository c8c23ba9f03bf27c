"""The PATH algorithm of Dirkse and Ferris (1995), section 3 of the paper.

At an iterate `x` with normal map `r`, the piecewise affine model is
`L(p) = F(z) + J (clip(p) - z) + p - clip(p)`. Pivots follow the path `L(p(t)) = (1 - t) r` from one piece to
the next, up to the Newton point at `t = 1`. The line search follows that path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linear.jacobian import Dense
from ..newton.iteration import select
from ..newton.reformulation import LENGTHS, Curve, Newton
from ..newton.system import System
from ..problem import Mask, Scalar, Vector, noise
from .normal_map import NormalMap

Tangent = Float[Array, " variable+1"]
"""A direction along the path: the change in `p`, then the change in `t`."""

_CRASH_CHANGES = 10  # The crash phase goes on while a step moves more variables than this between pieces.
_FACTORISATIONS = 30  # The most pivots in a path, if each needs a new linear solve.


class Path(NormalMap):
    """Newton's method on the whole piecewise affine model. Without `pivoting`, on one piece of it."""

    pivoting: Bool[Array, ""]

    def curve(self, system: System, newton: Newton) -> Curve:
        straight = super().curve(system, newton)
        changes = jnp.sum(_piece(system, straight.points[0]) != _piece(system, newton.point.x))
        # PATH's crash phase: a plain Newton step moves many variables between pieces with one linear solve,
        # where pivoting would need a pivot for each.
        crashing = newton.early & (changes > _CRASH_CHANGES)
        needed = self.pivoting & (changes > 0) & ~crashing
        return _pivotal_curve(system, newton, straight, needed)


def _pivotal_curve(system: System, newton: Newton, straight: Curve, needed: Bool[Array, ""]) -> Curve:
    """The path from the iterate. If it ends early, a line to the Newton point found from Lemke's ray."""
    x = newton.point.x

    def follow(state: tuple[Array, Curve]) -> tuple[Array, Curve]:
        tried, curve = state
        path = _follow(system, newton, _ray_start(system, newton), tried == 0)
        complete = path.lengths[0] >= 1
        from_iterate = select(path.lengths[0] > 1e-3, path, curve)
        from_ray = select(complete, Curve.straight(x, path.points[0] - x), curve)
        return jnp.where(complete, 2, tried + 1), select(tried == 0, from_iterate, from_ray)

    return jax.lax.while_loop(lambda state: needed & (state[0] < 2), follow, (jnp.array(0), straight))[1]


def _ray_start(system: System, newton: Newton) -> Vector:
    """Lemke's start: each bounded variable at a bound, and so far beyond it that `L` points outward."""
    z, lower, upper = newton.point.z, system.lower, system.upper
    outward = jnp.where(jnp.isfinite(lower), -1, jnp.where(jnp.isfinite(upper), 1, 0))
    corner = jnp.where(outward < 0, lower, jnp.where(outward > 0, upper, z))
    value = _model(system, newton, corner)
    # Unequal distances keep two variables from reaching their bounds at once.
    distance = 10 * (1 + jnp.abs(value).max()) * (1 + noise(len(z), 1) / 10)
    return jnp.where(outward == 0, z, corner - value + outward * distance)


def _model(system: System, newton: Newton, p: Vector) -> Vector:
    z = jnp.clip(p, system.lower, system.upper)
    dz = z - newton.point.z
    return newton.point.value + newton.jacobian.product(dz) + newton.shift * dz + (p - z)


def _piece(system: System, p: Vector) -> Int[Array, " variable"]:
    """-1 below the box, 0 inside it and 1 above it. A fixed variable has one piece."""
    piece = jnp.where(p < system.lower, -1, jnp.where(p > system.upper, 1, 0))
    return jnp.where(system.lower == system.upper, -1, piece)


class _PathState(NamedTuple):
    """A breakpoint of the path, with the direction on from it and the trial points found so far."""

    p: Vector
    t: Scalar
    piece: Int[Array, " variable"]
    tangent: Tangent
    basis: Any
    curve: Curve
    pivots: Int[Array, ""]
    ended: Bool[Array, ""]


def _follow(system: System, newton: Newton, ray: Vector, from_iterate: Bool[Array, ""]) -> Curve:
    """Where the path first reaches each of `LENGTHS`, or the furthest that it gets."""
    p = _off_breakpoints(system, jnp.where(from_iterate, newton.point.x, ray), newton.point.value)
    piece = _piece(system, p)
    dense = isinstance(newton.jacobian, Dense)
    basis, tangent, pivot = (_tableau if dense else _refactoring)(
        newton, piece == 0, _model(system, newton, p)
    )
    limit = 50 + min(10 * len(p), 2000) if dense else _FACTORISATIONS

    def advance(at: _PathState) -> _PathState:
        dp, dt = at.tangent[:-1], at.tangent[-1]
        breakpoint, room = _ratio_test(system, at.p, dp, at.piece)
        leaving = jnp.argmin(room)
        to_end = jnp.where(dt > 0, (1 - at.t) / dt, jnp.inf)
        arrived, length = to_end <= room[leaving], jnp.minimum(to_end, room[leaving])
        on_ray = ~jnp.isfinite(length) | ~jnp.isfinite(at.tangent).all()
        t = jnp.where(on_ray, at.t, jnp.where(arrived, 1, at.t + length * dt))
        direction = jnp.sign(dp[leaving])
        piece = at.piece.at[leaving].add(direction.astype(int))
        basis, tangent = pivot(at.basis, at.tangent, leaving, piece == 0)
        return _PathState(
            p=(at.p + length * dp).at[leaving].set(breakpoint[leaving]),
            t=t,
            piece=piece,
            tangent=direction * tangent,
            basis=basis,
            curve=_extended(at, t),
            pivots=at.pivots + 1,
            ended=arrived | on_ray,
        )

    empty = Curve(Curve.straight(p, 0 * p).points, jnp.zeros(len(LENGTHS), p.dtype))
    at = _PathState(p, jnp.zeros((), p.dtype), piece, tangent, basis, empty, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda at: ~at.ended & (at.pivots < limit), advance, at).curve


def _off_breakpoints(system: System, p: Vector, value: Vector) -> Vector:
    """`p` moved off the bounds by unequal amounts. Ties in the ratio test could make the path cycle."""
    size = jnp.finfo(p.dtype).eps ** 0.5 * jnp.abs(value).max() * (1 + noise(len(p), 2))
    return jnp.where(p == system.lower, p - size, jnp.where(p == system.upper, p + size, p))


def _ratio_test(system: System, p: Vector, dp: Vector, piece: Array) -> tuple[Vector, Vector]:
    """The bound that each variable meets next along `dp`, and the step to it."""
    rising = jnp.where(piece < 0, system.lower, jnp.where(piece == 0, system.upper, jnp.inf))
    falling = jnp.where(piece > 0, system.upper, jnp.where(piece == 0, system.lower, -jnp.inf))
    breakpoint = jnp.where(dp > 0, rising, falling)
    moving = (jnp.abs(dp) > 10 * jnp.finfo(p.dtype).eps * jnp.abs(dp).max()) & (system.lower < system.upper)
    return breakpoint, jnp.where(moving, jnp.maximum((breakpoint - p) / dp, 0), jnp.inf)


def _extended(at: _PathState, t: Scalar) -> Curve:
    """The trial points, updated for the straight segment of the path from `at.t` to `t`."""
    lengths = jnp.minimum(jnp.asarray(LENGTHS, t.dtype), t)
    further = lengths > at.curve.lengths
    points = at.p[None, :] + ((lengths - at.t) / at.tangent[-1])[:, None] * at.tangent[None, :-1]
    return Curve(
        jnp.where(further[:, None], points, at.curve.points),
        jnp.where(further, lengths, at.curve.lengths),
    )


Pivot = Callable[[Any, Tangent, Array, Mask], tuple[Any, Tangent]]
"""Gives the tangent in the next piece, scaled so that the variable that changed piece moves by one."""


def _tableau(newton: Newton, inside: Mask, r: Vector) -> tuple[Any, Tangent, Pivot]:
    """Pivot by rank-one updates of a right inverse of `[L' r]`, which also works in singular pieces."""
    assert isinstance(newton.jacobian, Dense)
    identity = jnp.eye(len(r), dtype=r.dtype)
    entering = newton.jacobian.matrix + (newton.shift - 1) * identity
    inverse = jnp.linalg.inv(identity + entering * inside[None, :])

    def pivot(inverse: Array, tangent: Tangent, index: Array, inside: Mask) -> tuple[Array, Tangent]:
        tangent = tangent / tangent[index]
        inverse = inverse - jnp.outer(tangent, inverse[index])
        return inverse, tangent - inverse @ (jnp.where(inside[index], 1, -1) * entering[:, index])

    return jnp.pad(inverse, ((0, 1), (0, 0))), jnp.append(-inverse @ r, 1), pivot


def _refactoring(newton: Newton, inside: Mask, r: Vector) -> tuple[Any, Tangent, Pivot]:
    """Pivot by a new linear solve in each piece, for a Jacobian too large to hold as a dense tableau."""

    def tangent_in(inside: Mask) -> Tangent:
        rows = inside.astype(r.dtype)
        dz = newton.jacobian.solver(1 - rows + newton.shift * rows, rows, 1e-8)(-rows * r)
        return jnp.append(jnp.where(inside, dz, -r - newton.jacobian.product(dz)), 1)

    def pivot(basis: None, previous: Tangent, index: Array, inside: Mask) -> tuple[None, Tangent]:
        tangent = tangent_in(inside)
        return None, tangent / tangent[index]

    return None, tangent_in(inside), pivot
