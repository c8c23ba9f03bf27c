"""Equilibrium for fixed demand, by Newton's method in the space of cycles.

Few route choices are open at equilibrium. Each step finds the least costs, finds those choices as cycles
between the routes in use and the cheapest ones, and solves a small complementarity problem on them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...mcp.methods.projected import Effort, Scalar
from ..arrays import over_origins, total_cost
from ..assignment import relative_gap
from ..costs import ArcCosts
from ..driver import Loop, LoopState, Progress
from ..outliers import Outliers
from ..route_solver import Iterate, Limits
from ..shortest_paths.graph import OriginFlows, PerArc, PerArcAndUser
from ..shortest_paths.least_costs import LeastCosts
from ..vectorize import batch_max, while_in_place
from . import tuning
from .choices import Choices, Criteria, choose
from .cycles import merge
from .loading import Travel
from .shifts import Flows, shift_flows
from .walks import Buffers, Walks, trace


class _Feedback(NamedTuple):
    """What one step's shifts tell the next."""

    downhill_only: Any  # Cutting the shifts back cost nearly all their gain.
    walks_that_fit: Any


class CycleSteps(Loop):
    """Improves flows that carry the trips until the gap is met, progress stops or the steps run out."""

    costs: ArcCosts
    travel: Travel
    typical_cost: Scalar  # Of an arc. Those that cost far more tighten the aim.
    aim: Limits

    def start(self, now: Iterate) -> LoopState:
        walks = Buffers.for_problem(self.costs.graph, len(self.travel.pce)).walks
        return LoopState(now, Progress.none(now.gap), _Feedback(np.False_, np.int32(walks)))

    def is_running(self, state: LoopState) -> Array:
        """A step leaves a finished scenario's flows alone, so a batch need not copy them to keep them."""
        return batch_max(state.progress.running)

    def cells_per_step(self) -> int:
        return self.costs.constant.size * self.costs.graph.num_origins

    def step(self, state: LoopState) -> LoopState:
        (now, progress, feedback), costs, travel = state, self.costs, self.travel
        graph, pce = costs.graph, travel.pce
        class_flow = graph.parts.sum(over_origins(now.flows))
        typical = class_flow.sum(0) / jnp.maximum(travel.origins * (class_flow > 0).sum(0), 1).astype(
            pce.dtype
        )
        cost = costs(class_flow) + _handicap(class_flow, typical, progress) * now.shortest.grid
        shortest, least = now.shortest.updated(graph, cost).narrowed(graph, travel.vehicles, travel.total)
        paid = total_cost(class_flow / pce[None, :], shortest.cost)
        gap = relative_gap(paid, least)
        now = now._replace(class_flow=class_flow, shortest=shortest).recorded(gap)

        progress = self._progress(now, progress)
        idle_steps, buffers = progress.idle_steps, Buffers.for_problem(graph, len(pce))
        criteria = _criteria(paid - least, travel.total, typical, gap, idle_steps, buffers, feedback)
        choices = choose(graph, now.flows, shortest, criteria, now.steps, skip=~progress.running)
        flows = Flows(now.flows, class_flow.sum(1))
        by_origin, feedback = _shift_all(
            costs, flows, shortest, choices, travel.roundoff, gap, idle_steps, feedback
        )
        return LoopState(
            now._replace(flows=by_origin, steps=now.steps + progress.running), progress, feedback
        )

    def _progress(self, now: Iterate, progress: Progress) -> Progress:
        # If costs were rounded far more coarsely than the labels need, the gap proves nothing either way.
        aim, is_coarse = self.aim, ~now.shortest.is_fine() & jnp.isfinite(now.gap)
        vehicles = now.class_flow / self.travel.pce[None, :]
        target = aim.gap * Outliers.of(vehicles, now.shortest.cost, self.typical_cost).share
        met = ~is_coarse & (now.gap < target) & (aim.min_steps is None or now.steps >= aim.min_steps)
        stop = met | (now.steps >= aim.max_steps)
        return progress.after(now.gap, stop=stop, patience=_patience(now.gap), restart=is_coarse)


def _handicap(class_flow: PerArcAndUser, typical_flow: Float[Array, " user"], progress: Progress) -> Array:
    """Steps of the grid to add to each arc's cost, so that exact ties go to the busy arcs when stuck.

    Otherwise nearly empty arcs that tie with a busy route can enter the cheap tree one after another, and the
    busy route never does.
    """
    is_stuck = (progress.idle_steps >= tuning.STEPS_BEFORE_HANDICAP) & progress.running
    return tuning.HANDICAP * (is_stuck & (class_flow < tuning.NEARLY_EMPTY * typical_flow[None, :]))


def _criteria(
    excess: Scalar,
    vehicles: Scalar,
    typical_flow: Float[Array, " user"],
    gap: Scalar,
    idle_steps: Array,
    buffers: Buffers,
    feedback: _Feedback,
) -> Criteria:
    """Lenient while the gap falls, and stricter with each step in which it does not."""
    excess, strictness = jnp.maximum(excess, 0), idle_steps % tuning.TIE_LEVELS
    return Criteria(
        tolerance=jnp.where(gap > tuning.ROUGH_GAP, *tuning.TIE_TOLERANCE)
        * tuning.TIE_SHRINKAGE**strictness
        * excess
        / vehicles,
        typical_flow=typical_flow,
        trip_excess=excess / vehicles,
        urgent=jnp.where(
            strictness < tuning.TIE_LEVELS - 1, tuning.URGENT_STAKE * excess / buffers.cycles, 0
        ),
        room=feedback.walks_that_fit * tuning.FIFTHS_OF_A_ROUND // 5,
    )


class _Rounds(NamedTuple):
    done: Int[Array, ""]
    covered: Int[Array, ""]
    total: PerArc
    survived: Scalar
    walks_that_fit: Int[Array, ""]


def _shift_all(
    costs: ArcCosts,
    flows: Flows,
    shortest: LeastCosts,
    choices: Choices,
    roundoff: Array,
    gap: Scalar,
    idle_steps: Array,
    feedback: _Feedback,
) -> tuple[OriginFlows, _Feedback]:
    """Close a cycle from every non-tree arc, and shift flow round them all.

    Cycles that overflow the buffers are taken in rounds. The shuffle of those arcs matters then: with
    the same partition at every step, convergence is linear and slow.
    """
    graph, users, size = costs.graph, len(roundoff), choices.non_tree.size
    buffers = Buffers.for_problem(graph, users)
    effort = _effort(gap, idle_steps)

    def one_round(state: _Rounds, by_origin: OriginFlows) -> tuple[_Rounds, OriginFlows]:
        wanted = jnp.where(has_more(state), jnp.minimum(size, state.walks_that_fit), 0)
        no_walks = Walks.none(graph, users, buffers)
        walks = trace(graph, shortest.labels, *choices, state.covered, wanted, no_walks, buffers)
        cycles = merge(graph, walks, users, buffers)
        flows = Flows(by_origin, state.total)
        flows, survived = shift_flows(costs, flows, walks, cycles, roundoff, effort, feedback.downhill_only)
        # Walks that find no room among the cycles are traced in vain.
        fit = tuning.SPARE_WALKS * buffers.cycles * (cycles.walks_covered / jnp.maximum(cycles.count, 1))
        fit = jnp.clip(fit, buffers.cycles, buffers.walks).astype(jnp.int32)
        covered, survived = state.covered + cycles.walks_covered, jnp.fmax(state.survived, survived)
        return _Rounds(state.done + 1, covered, flows.total, survived, fit), flows.by_origin

    def has_more(state: _Rounds) -> Array:
        return (state.covered < size) & ((state.done < tuning.FEW_ROUNDS) | (gap < tuning.FEW_ROUNDS_GAP))

    start = _Rounds(jnp.int32(0), jnp.int32(0), flows.total, jnp.zeros_like(gap), feedback.walks_that_fit)
    end, by_origin = while_in_place(
        lambda state: graph.parts.any(has_more(state)), one_round, start, flows.by_origin
    )
    return by_origin, _Feedback(end.survived < tuning.LEAST_SURVIVING_GAIN, end.walks_that_fit)


def _effort(gap: Scalar, idle_steps: Array) -> Effort:
    """Rough far from equilibrium, where the answer is soon out of date. Thorough when stuck."""
    rough, extra = (
        gap > tuning.ROUGH_GAP,
        jnp.where(idle_steps < tuning.STUCK_STEPS, 1, tuning.EFFORT_WHEN_STUCK),
    )
    return Effort(
        tuning.NEWTON_RTOL / extra**2,
        max_steps=extra * jnp.where(rough, *tuning.NEWTON_STEPS),
        max_krylov_steps=extra * jnp.where(rough, *tuning.KRYLOV_STEPS),
    )


def _patience(gap: Scalar) -> Array:
    """How many steps may pass without progress."""
    roundings, patience = jnp.abs(gap) / jnp.finfo(gap.dtype).eps, jnp.array(tuning.PATIENCE_ABOVE_ROUNDING)
    for below, steps in reversed(tuning.PATIENCE):
        patience = jnp.where(roundings < below, steps, patience)
    return patience
