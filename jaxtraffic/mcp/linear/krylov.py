"""Krylov methods that report their residual and tolerate singular systems.

Each calls its operator in one place. The operators here hold loops of their own, and every further
call would be compiled again. With `parts`, the vectors are divided among devices.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .parts import WHOLE, Parts

Vector = Float[Array, " n"]
Operator = Callable[[Vector], Vector]


class LinearSolution(NamedTuple):
    x: Vector
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _ratio(numerator: Array, denominator: Array) -> Array:
    return jnp.where(denominator > 0, numerator / denominator, 0)


def conjugate_gradients(
    operator: Operator, rhs: Vector, rtol: ArrayLike, max_steps: ArrayLike, *, parts: Parts = WHOLE
) -> LinearSolution:
    """Hestenes and Stiefel's method, for a symmetric positive semidefinite operator."""
    initial = parts.dot(rhs, rhs)
    target = rtol**2 * initial

    def step(state: tuple) -> tuple:
        steps, x, residual, direction, size = state
        image = operator(direction)
        length = _ratio(size, parts.dot(direction, image))
        residual -= length * image
        new_size = jnp.where(length > 0, parts.dot(residual, residual), jnp.nan)
        return steps + 1, x + length * direction, residual, residual + new_size / size * direction, new_size

    def unfinished(state: tuple) -> Array:
        steps, *_, size = state
        # A residual that grows this much means that the system has no solution.
        return (steps < max_steps) & (size > target) & (size < 1e12 * initial)

    steps, x, *_, size = lax.while_loop(
        unfinished, step, (jnp.int32(0), jnp.zeros_like(rhs), rhs, rhs, initial)
    )
    return LinearSolution(x, size <= target, steps)


def conjugate_gradients_in_box(
    operator: Operator,
    start: Vector,
    gradient: Vector,
    box: tuple[Vector, Vector],
    weight: Vector,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    *,
    parts: Parts = WHOLE,
) -> Vector:
    """Lower a convex quadratic within a finite box, given its Hessian and its `gradient` at `start`.

    Each move is clipped to the box before its exact line search, and Polak and Ribière's rule joins the
    moves. While nothing is clipped, that is `conjugate_gradients` with the preconditioner `weight`. Unlike
    one clip at the end, it lets the free variables make up for those that meet a bound.
    """
    lower, upper = box

    def descent(x: Vector, gradient: Vector) -> Vector:
        return jnp.where(jnp.where(gradient < 0, x < upper, x > lower), -weight * gradient, 0)

    def step(state: tuple) -> tuple:
        steps, x, gradient, direction, stride, size = state
        move = jnp.clip(stride * direction, lower - x, upper - x)
        image = operator(move)
        gain, curvature = parts.dots(move, -gradient, image)
        bound = jnp.where(move > 0, upper, lower)
        to_bound = jnp.where(move == 0, jnp.inf, (bound - x) / move)
        longest = parts.min(to_bound.min())
        length = jnp.where(gain > 0, jnp.minimum(gain / jnp.maximum(curvature, 0), longest), 0)
        x, new_gradient = jnp.where(length >= to_bound, bound, x + length * move), gradient + length * image
        steepest = descent(x, new_gradient)
        new_size, overlap = parts.dots(steepest, -new_gradient, gradient)
        momentum = jnp.where(length > 0, jnp.maximum(new_size + overlap, 0) / size, 0)
        new_stride = jnp.where(length > 0, 2 * length * stride, stride)
        return steps + 1, x, new_gradient, steepest + momentum / stride * move, new_stride, new_size

    steepest = descent(start, gradient)
    initial = -parts.dot(steepest, gradient)
    first = (jnp.int32(0), start, gradient, steepest, jnp.ones_like(initial), initial)
    return lax.while_loop(
        lambda state: (state[0] < max_steps) & (state[-1] > rtol**2 * initial), step, first
    )[1]


def conjugate_residuals(
    operator: Operator,
    rhs: Vector,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    memory: int = 12,
    *,
    parts: Parts = WHOLE,
) -> LinearSolution:
    """Truncated GCR (Eisenstat, Elman and Schultz, 1983), for an operator that need not be symmetric."""
    initial = parts.dot(rhs, rhs)
    target = rtol**2 * initial

    def step(state: tuple) -> tuple:
        steps, x, residual, directions, images, _ = state
        image = operator(residual)
        overlap = parts.dot(images, image)
        direction, image = residual - overlap @ directions, image - overlap @ images
        unit = _ratio(jnp.ones_like(initial), parts.norm(image))
        direction, image = unit * direction, unit * image
        length = parts.dot(residual, image)
        residual -= length * image
        size = jnp.where(length != 0, parts.dot(residual, residual), jnp.nan)
        slot = steps % memory
        return (
            steps + 1,
            x + length * direction,
            residual,
            directions.at[slot].set(direction),
            images.at[slot].set(image),
            size,
        )

    empty = jnp.zeros((memory, len(rhs)), rhs.dtype)
    start = (jnp.int32(0), jnp.zeros_like(rhs), rhs, empty, empty, initial)
    steps, x, *_, size = lax.while_loop(
        lambda state: (state[0] < max_steps) & (state[-1] > target), step, start
    )
    return LinearSolution(x, size <= target, steps)


def least_squares(
    operator: Operator,
    transpose: Operator,
    rhs: Vector,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    *,
    parts: Parts = WHOLE,
) -> LinearSolution:
    """CGLS: the least-squares solution of least norm, for an operator scaled to a norm near one.

    Slow, as it squares the condition number, but sure. It stops as LSQR does: when the residual is
    small, or nearly orthogonal to the operator's range.
    """

    def step(state: tuple) -> tuple:
        steps, x, residual, direction, last_size, _ = state
        slope = transpose(residual)
        size, left, initial = parts.sum((slope @ slope, residual @ residual, rhs @ rhs))
        done = (left <= rtol**2 * initial) | (size <= rtol**2 * left)
        direction = slope + _ratio(size, last_size) * direction
        image = operator(direction)
        length = jnp.where(done, 0, _ratio(size, parts.dot(image, image)))
        return steps + 1, x + length * direction, residual - length * image, direction, size, done

    def unfinished(state: tuple) -> Array:
        steps, *_, size, done = state
        return (steps < max_steps) & ~done & jnp.isfinite(size)

    zero = jnp.zeros_like(rhs)
    steps, x, *_, done = lax.while_loop(
        unfinished, step, (jnp.int32(0), zero, rhs, zero, zero[0], jnp.array(False))
    )
    return LinearSolution(x, done, steps)
