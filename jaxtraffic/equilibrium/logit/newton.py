"""Newton's method on the link flows of a logit equilibrium.

Flow less loading is the gradient, in the links' times, of a convex function (Daganzo, 1982), which guides
the line search. With a large `theta` that function has sharp corners, so `theta` is raised in stages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...mcp.methods.projected import Scalar
from ..engine.steps import HISTORY_LENGTH, Limits
from ..shortest_paths.graph import PerArc
from ..vectorize import only_if
from .fixed_point import FixedPoint, gap_between, solve_scaled

ROUNDING_GAPS = 16  # A gap within this many rounding errors is as small as a gap gets.
_STAGE_GROWTH = 3.0  # Of `theta`, from one stage to the next.
_FAR_GAP, _SHORT_STEP = 0.1, 0.01  # Either shows that Newton's method is not yet at home.
_OVERSHOOT = 0.5  # A step may end on an upward slope of this part of its first downward one.
_PATIENCE, _PATIENCE_AT_ROUNDING = 200, 3
_KRYLOV_STEPS = 300


class Point(NamedTuple):
    flow: PerArc
    time: PerArc
    surplus: PerArc  # Flow less loading.
    gap: Scalar


class Search(NamedTuple):
    """A line search from the last accepted point. A length of zero starts a stage there."""

    point: Point
    direction: PerArc
    length: Scalar
    theta: Scalar
    first_theta: Scalar  # To fall back on, if the start is far off. Infinite once it has been.
    best_gap: Scalar
    idle_steps: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " step"]
    running: Bool[Array, ""]

    @staticmethod
    def at(flow: PerArc, theta: Scalar, first_theta: Scalar, running: Array) -> "Search":
        zeros, unknown, none = jnp.zeros_like(flow), jnp.full((), jnp.inf, flow.dtype), jnp.int32(0)
        point, history = Point(flow, zeros, zeros, unknown), jnp.full(HISTORY_LENGTH, jnp.nan, flow.dtype)
        return Search(point, zeros, zeros[0], theta, first_theta, unknown, none, none, history, running)


def advance(model: FixedPoint, search: Search, limits: Limits) -> Search:
    """Try one point. Then shorten the step, change `theta`, or find Newton's direction from there."""
    last, final_theta, is_new_stage = search.point, model.choice.model.theta, search.length == 0
    flow = jnp.maximum(last.flow + jnp.where(is_new_stage, 0, search.length * search.direction), 0)

    def surplus_at(flow: PerArc) -> tuple[PerArc, Scalar]:
        loading = model(flow, search.theta)
        return flow - loading.link_flow, loading.rounding

    surplus, jacobian, rounding = jax.linearize(surplus_at, flow, has_aux=True)
    trial = Point(flow, model.assignment.costs().time(flow), surplus, gap_between(flow, flow - surplus))
    is_finite = jnp.isfinite(trial.gap) & jnp.isfinite(trial.time).all()
    accepted = is_new_stage | (is_finite & _is_progress(last, trial, search.best_gap))
    point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, last)

    at_rounding = point.gap < ROUNDING_GAPS * (rounding + jnp.finfo(flow.dtype).eps)
    theta, first_theta = _next_theta(search, trial, accepted, is_finite, at_rounding)
    theta = jnp.minimum(theta, final_theta)
    same_stage = theta == search.theta

    improved = accepted & (trial.gap < 0.9 * search.best_gap)
    idle_steps = jnp.where(improved | ~same_stage, 0, search.idle_steps + 1)
    best_gap = jnp.where(same_stage, jnp.where(improved, trial.gap, search.best_gap), jnp.inf)
    finished = same_stage & (theta == final_theta) & ~(point.gap >= limits.gap / 2)
    finished |= idle_steps > jnp.where(at_rounding, _PATIENCE_AT_ROUNDING, _PATIENCE)
    finished |= search.steps >= limits.max_steps

    takes_step = accepted & same_stage & ~finished
    rtol = jnp.minimum(jnp.maximum(jnp.sqrt(trial.gap), limits.gap / trial.gap / 10), 0.1)
    direction = only_if(
        takes_step,
        lambda: solve_scaled(jacobian, -surplus, model.scale(flow), rtol, _KRYLOV_STEPS).x,
        search.direction,
    )
    length = jnp.where(accepted, same_stage, search.length / 2)
    history = search.history.at[search.steps].set(point.gap, mode="drop")
    steps = search.steps + takes_step
    return Search(
        point, direction, length, theta, first_theta, best_gap, idle_steps, steps, history, ~finished
    )


def _next_theta(
    search: Search, trial: Point, accepted: Array, is_finite: Array, at_rounding: Array
) -> tuple[Scalar, Scalar]:
    """The stage's `theta`, and the one that is left to fall back on."""
    is_new_stage, is_far = search.length == 0, ~(trial.gap < _FAR_GAP)
    falls_back = jnp.where(is_new_stage, is_far, (search.length < _SHORT_STEP) & ~at_rounding)
    # A small gap alone would not do: a few choices that are wholly wrong move little of all flow.
    change_in_utility = search.theta * jnp.abs(trial.time - search.point.time).max()
    is_settled = accepted & (search.length == 1) & (change_in_utility < 1) & ~is_far
    # A sum over all routes may diverge at a smaller `theta` alone.
    theta = jnp.where(is_settled | (is_new_stage & ~is_finite), _STAGE_GROWTH * search.theta, search.theta)
    return (
        jnp.where(falls_back, jnp.minimum(theta, search.first_theta), theta),
        jnp.where(falls_back, jnp.inf, search.first_theta),
    )


def _is_progress(last: Point, trial: Point, best_gap: Scalar) -> Bool[Array, ""]:
    change = trial.time - last.time
    first_slope, last_slope = last.surplus @ change, trial.surplus @ change
    return (trial.gap < best_gap / 2) | (last_slope <= _OVERSHOOT * jnp.abs(first_slope))
