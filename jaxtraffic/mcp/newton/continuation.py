"""Reaching a solution through a sequence of easier problems.

Proximal perturbation (Billups and Ferris, 1997) adds `weight * (z - centre)` to F and moves the centre to
each answer in turn, which moves the iterate out of local minima of the merit function.
Smoothing (Chen and Mangasarian, 1996) follows the central path of an interior-point method, so its step count
hardly depends on how many bounds become active. With neither, there is one round, on the problem itself.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..problem import Scalar, Vector
from .iteration import Iteration, StoppingRule, run_newton, select
from .reformulation import Reformulation
from .system import Point, System

_ROUND_STEPS = 8
_ROUND_REDUCTION = 0.1


class ContinuationState(NamedTuple):
    """The start and the perturbation for the next round, and the best point of all rounds so far."""

    x: Vector
    weight: Scalar
    centre: Vector
    smoothing: Scalar
    best: Point
    steps: Int[Array, ""]
    ended: Bool[Array, ""]


def continue_to_solution(
    method: Reformulation, system: System, value: Vector, stop: StoppingRule, watchdog: Bool[Array, ""]
) -> ContinuationState:
    """Solve `system` from its centre, where F is `value`, and then with ever less perturbation."""
    proximal, smoothed = system.weight > 0, system.smoothing > 0
    perturbed = proximal | smoothed

    def next_round(state: ContinuationState) -> ContinuationState:
        easier = dataclasses.replace(
            system, weight=state.weight, centre=state.centre, smoothing=state.smoothing
        )
        start = method.lift(easier, easier.evaluate(state.x))
        left = stop.steps - state.steps
        round_stop = stop._replace(
            reduction=jnp.where(perturbed, _ROUND_REDUCTION, stop.reduction),
            floor=state.smoothing,
            steps=jnp.where(perturbed, jnp.minimum(left, _ROUND_STEPS), left),
        )
        run = run_newton(method, easier, start, round_stop, watchdog)
        best = select(run.best.residual < state.best.residual, run.best, state.best)
        state = select(smoothed, _sharpened(state, run), _recentred(state, start, run))
        steps = state.steps + jnp.where(perturbed, jnp.maximum(run.steps, 1), run.steps)
        ended = state.ended | ~perturbed | (best.residual <= stop.tol) | (steps >= stop.steps)
        return state._replace(best=best, steps=steps, ended=ended)

    z = system.centre
    # Smoothing moves the start off its bounds. Lifting it first preserves a warm start's active set.
    x = method.lift(system, Point(z, z, value, stop.tol)).x
    nothing = Point(z, z, z, jnp.full_like(stop.tol, jnp.inf))
    state = ContinuationState(x, system.weight, z, system.smoothing, nothing, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.ended, next_round, state)


def _recentred(state: ContinuationState, start: Point, run: Iteration) -> ContinuationState:
    """Move the centre and relax the weight after a good round; after a bad one, stay and raise it."""
    z = run.point.z
    # With too small a weight, the perturbed problem can have a root in the direction of +F, away from the
    # solution. A round counts as good only if it moved along -F.
    good = (run.merit <= run.target) & (jnp.vdot(start.value, z - start.z) < 0)
    weight = state.weight * jnp.where(good, jnp.where(run.steps <= 2, 0.3, 0.7), 5)
    centre = jnp.where(good, z, state.centre)
    return state._replace(x=centre, centre=centre, weight=weight, ended=weight > 1e8)


def _sharpened(state: ContinuationState, run: Iteration) -> ContinuationState:
    """Reduce the smoothing once the iterate is near the central path, and by more if that took few steps."""
    near = run.merit <= run.target
    smoothing = state.smoothing * jnp.where(near, jnp.where(run.steps <= 2, 0.1, 0.3), 1)
    return state._replace(x=run.checkpoint.x, smoothing=smoothing, ended=~near & (run.idle >= _ROUND_STEPS))
