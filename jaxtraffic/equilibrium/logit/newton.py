"""Newton's method on the link flows of a logit equilibrium.

The residual, flow minus its loading, is the gradient of a convex function of the link times (Daganzo, 1982),
which the line search uses. For a large `theta` that function is nearly nonsmooth. So if the start is poor,
`theta` is lowered and then raised again in stages (continuation).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._programs import program
from ...mcp.methods.projected import Scalar
from ..costs import solve_on_arcs
from ..driver import Loop, LoopState, Progress
from ..route_solver import Iterate, Limits
from ..shortest_paths.graph import PerArc
from ..vectorize import only_if
from .fixed_point import FixedPoint, gap_between

ROUNDING_GAPS = 16  # A gap within this many times the rounding error cannot be reduced further.
_STAGE_GROWTH = 3.0  # Of `theta`, from one stage to the next.
# A larger gap or a shorter step means that the iterate is outside Newton's region of fast convergence.
_FAR_GAP, _SHORT_STEP = 0.1, 0.01
_OVERSHOOT = 0.5  # A step may end on an uphill slope of up to this fraction of the initial downhill slope.
_PATIENCE, _PATIENCE_AT_ROUNDING = 200, 3
_KRYLOV_STEPS = 300
_WORK_PER_CELL = 4  # The cost of one trial, relative to a step of the solver for Wardrop's equilibrium.


class _TrialFlows(NamedTuple):
    flow: PerArc
    time: PerArc
    residual: PerArc  # Flow less loading.
    gap: Scalar


class _StagedLineSearch(NamedTuple):
    """A line search from the last accepted trial. A length of zero starts a stage there."""

    point: _TrialFlows
    direction: PerArc
    length: Scalar
    theta: Scalar
    first_theta: Scalar  # Where continuation begins if the start is poor. Infinite once it has begun.


class NewtonSteps(Loop):
    model: FixedPoint
    theta: Scalar
    aim: Limits

    def start(self, now: Iterate, first_theta: Scalar, diverges: Array) -> LoopState:
        return _start(self, now, first_theta, diverges)

    def cells_per_step(self) -> int:
        return _WORK_PER_CELL * self.model.costs.constant.size * self.model.costs.graph.num_origins

    def step(self, state: LoopState) -> LoopState:
        """Try one point. Then shorten the step, change `theta`, or find Newton's direction from there."""
        now, progress, search = state
        costs, last, is_new_stage = self.model.costs, search.point, search.length == 0
        flow = jnp.maximum(last.flow + jnp.where(is_new_stage, 0, search.length * search.direction), 0)

        def residual_at(flow: PerArc) -> tuple[PerArc, Scalar]:
            loading = self.model(flow, search.theta)
            return flow - loading.link_flow, loading.rounding

        residual, jacobian, rounding = jax.linearize(residual_at, flow, has_aux=True)
        time, _, slope = costs.linearize(flow)
        trial = _TrialFlows(flow, time, residual, gap_between(flow, flow - residual))
        is_finite = jnp.isfinite(trial.gap) & jnp.isfinite(trial.time).all()
        accepted = is_new_stage | (is_finite & _is_progress(last, trial, progress.best))
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, last)

        at_rounding = point.gap < ROUNDING_GAPS * (rounding + jnp.finfo(flow.dtype).eps)
        theta, first_theta = _next_theta(search, trial, accepted, is_finite, at_rounding)
        theta = jnp.minimum(theta, self.theta)
        same_stage = theta == search.theta
        met = same_stage & (theta == self.theta) & (point.gap < self.aim.gap)
        progress = progress.after(
            point.gap,
            stop=met | (now.steps >= self.aim.max_steps),
            patience=jnp.where(at_rounding, _PATIENCE_AT_ROUNDING, _PATIENCE),
            restart=~same_stage,
        )

        takes_step = accepted & same_stage & progress.running
        rtol = jnp.minimum(jnp.maximum(jnp.sqrt(trial.gap), self.aim.gap / trial.gap / 5), 0.1)
        direction = only_if(
            takes_step,
            lambda: solve_on_arcs(jacobian, -residual, slope, flow, rtol, _KRYLOV_STEPS).x,
            search.direction,
        )
        length = jnp.where(accepted, same_stage, search.length / 2)
        now = now.recorded(point.gap)._replace(steps=now.steps + takes_step)
        return LoopState(now, progress, _StagedLineSearch(point, direction, length, theta, first_theta))


@program
def _start(steps: NewtonSteps, now: Iterate, first_theta: Scalar, diverges: Array) -> LoopState:
    flow = steps.model.on_links(now.class_flow)
    zeros, progress = jnp.zeros_like(flow), Progress.none(flow)
    point = _TrialFlows(flow, zeros, zeros, jnp.full_like(now.gap, jnp.inf))
    search = _StagedLineSearch(point, zeros, zeros[0], steps.theta, first_theta)
    return LoopState(now, progress._replace(running=~diverges), search)


def _next_theta(
    search: _StagedLineSearch, trial: _TrialFlows, accepted: Array, is_finite: Array, at_rounding: Array
) -> tuple[Scalar, Scalar]:
    """The next `theta`, and the next value of `first_theta`."""
    is_new_stage, is_far = search.length == 0, ~(trial.gap < _FAR_GAP)
    falls_back = jnp.where(is_new_stage, is_far, (search.length < _SHORT_STEP) & ~at_rounding)
    # A small gap does not show that a stage has converged: a few small flows can be wholly wrong.
    change_in_utility = search.theta * jnp.abs(trial.time - search.point.time).max()
    is_settled = accepted & (search.length == 1) & (change_in_utility < 1) & ~is_far
    # A sum over all routes can diverge at a small `theta` and converge at a larger one, so raise it then too.
    theta = jnp.where(is_settled | (is_new_stage & ~is_finite), _STAGE_GROWTH * search.theta, search.theta)
    return (
        jnp.where(falls_back, jnp.minimum(theta, search.first_theta), theta),
        jnp.where(falls_back, jnp.inf, search.first_theta),
    )


def _is_progress(last: _TrialFlows, trial: _TrialFlows, best_gap: Scalar) -> Bool[Array, ""]:
    change = trial.time - last.time
    first_slope, last_slope = last.residual @ change, trial.residual @ change
    return (trial.gap < best_gap / 2) | (last_slope <= _OVERSHOOT * jnp.abs(first_slope))
