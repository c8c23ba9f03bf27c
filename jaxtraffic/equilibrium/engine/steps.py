"""Equilibrium for fixed demand, by Newton's method in the space of cycles.

Few route choices are open at equilibrium. Each step finds the least costs, finds those choices as cycles
between the routes in use and the cheapest ones, and solves a small complementarity problem on them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._programs import compile_ahead, program
from ..._tracing import is_staging
from ...mcp.methods.projected import Effort, Scalar
from ..arrays import total_cost
from ..assignment import relative_gap
from ..costs import ArcCosts
from ..outliers import Outliers
from ..progress import Report, silent
from ..shortest_paths.graph import PerArc, PerArcAndUser
from ..shortest_paths.least_costs import LeastCosts
from ..shortest_paths.sharing import ALIKE, BY_ORIGIN
from ..vectorize import batch_max, while_in_place
from . import tuning
from .choices import Choices, Criteria, choose
from .cycles import merge
from .loading import Trips, roundoff_level
from .pacing import in_calls
from .shifts import Flows, shift_flows
from .trees import OriginFlows, PerVertex
from .walks import Buffers, Walks, trace

HISTORY_LENGTH = 1001


class Iterate(NamedTuple):
    """Flows, what they cost, and how far they are from equilibrium."""

    flows: Any  # `OriginFlows`, or None on the way into a program that would only copy them.
    class_flow: PerArcAndUser
    shortest: LeastCosts
    gap: Scalar
    steps: Int[Array, ""]
    history: Float[Array, " step"]


SHARED_ITERATE = Iterate(BY_ORIGIN, ALIKE, LeastCosts(ALIKE, BY_ORIGIN, ALIKE, ALIKE), ALIKE, ALIKE, ALIKE)  # type: ignore[arg-type]
"""Where an iterate's arrays lie when devices share a solve."""


class Limits(NamedTuple):
    gap: Scalar
    max_steps: Int[Array, ""]
    min_steps: Int[Array, ""] | None = None


class _Feedback(NamedTuple):
    """What one step's shifts tell the next."""

    downhill_only: Any  # Cutting the shifts back cost nearly all their gain.
    walks_that_fit: Any


class _Progress(NamedTuple):
    best_gap: Any
    idle_steps: Any  # Since the best gap last fell clearly.
    feedback: _Feedback
    finished: Any


_State = tuple[Iterate, _Progress]


def equilibrate(
    costs: ArcCosts, trips: Trips, pce: Array, start: Iterate, limits: Limits, report: Report
) -> Iterate:
    """Improve flows that carry `trips` until the gap is met, progress stops or the steps run out.

    An eager call uses up the flows and labels of `start`.
    """
    progress = _no_progress(costs, start)
    if is_staging():
        return _take_steps(costs, trips, pce, start, progress, limits, None, report)[0]

    def resume(state: _State, most: np.int32) -> tuple[_State, Array]:
        now, progress = _resume(*_by_size(state[0]), costs, trips, pce, state[1], limits, most)
        return (now, progress), progress.finished

    def show(state: _State) -> None:
        report(state[0].steps, state[0].gap)

    enough = np.asarray(limits.max_steps).item() + 1
    return in_calls(resume, (start, progress), start.flows.size, show, enough)[0]


def compile_steps_ahead(costs: ArcCosts, trips: Trips, pce: Array, start: Iterate, limits: Limits) -> None:
    compile_ahead(
        _resume, *_by_size(start), costs, trips, pce, _no_progress(costs, start), limits, np.int32(0)
    )


def _by_size(now: Iterate) -> tuple[tuple[OriginFlows, PerVertex], Iterate]:
    """The large arrays, whose memory a call reuses, and the rest."""
    rest = now._replace(flows=None, shortest=now.shortest._replace(labels=None))  # type: ignore[arg-type]
    return (now.flows, now.shortest.labels), rest


def _no_progress(costs: ArcCosts, start: Iterate) -> _Progress:
    walks = Buffers.for_problem(costs.graph, start.class_flow.shape[1]).walks
    feedback = _Feedback(np.False_, np.int32(walks))
    return _Progress(np.asarray(np.inf, start.gap.dtype), np.int32(0), feedback, np.False_)


@partial(program, donate_first=True)
def _resume(
    large: tuple[OriginFlows, PerVertex],
    rest: Iterate,
    costs: ArcCosts,
    trips: Trips,
    pce: Array,
    progress: _Progress,
    limits: Limits,
    most: Any,
) -> _State:
    flows, labels = large
    now = rest._replace(flows=flows, shortest=rest.shortest._replace(labels=labels))
    return _take_steps(costs, trips, pce, now, progress, limits, now.steps + most, silent)


def _take_steps(
    costs: ArcCosts,
    trips: Trips,
    pce: Array,
    start: Iterate,
    progress: _Progress,
    limits: Limits,
    pause: Array | None,
    report: Report,
) -> _State:
    graph = costs.graph
    vehicles = graph.by_destination(trips / pce[:, None, None])
    carried = start.shortest.with_a_route(graph, vehicles)
    all_vehicles, roundoff = graph.parts.sum(carried.sum()), pce[:, None] * roundoff_level(carried)
    origins = graph.parts.sum(carried.any(0).sum(1))
    buffers, typical_cost = Buffers.for_problem(graph, len(pce)), costs.typical()

    def step(state: _State) -> _State:
        now, progress = state
        class_flow = graph.parts.sum(now.flows.sum(2))
        typical = class_flow.sum(0) / jnp.maximum(origins * (class_flow > 0).sum(0), 1).astype(pce.dtype)
        cost = costs(class_flow) + _handicap(class_flow, typical, progress) * now.shortest.grid
        shortest, least = now.shortest.updated(graph, cost).narrowed(graph, vehicles, all_vehicles)
        paid = total_cost(class_flow / pce[None, :], shortest.cost)
        gap = relative_gap(paid, least)
        report(now.steps, gap)

        # On a grid far coarser than the labels call for, the gap proves nothing either way.
        proven_gap = jnp.where(shortest.is_fine(), gap, jnp.inf)
        improved = (gap < tuning.CLEAR_PROGRESS * progress.best_gap) | ~shortest.is_fine()
        idle_steps = jnp.where(improved, 0, progress.idle_steps + 1)
        target = limits.gap * Outliers.of(class_flow / pce[None, :], shortest.cost, typical_cost).share
        met = (proven_gap < target) & (limits.min_steps is None or now.steps >= limits.min_steps)
        stalled = idle_steps > _patience(gap)
        finished = progress.finished | met | stalled | (now.steps >= limits.max_steps) | ~jnp.isfinite(gap)

        criteria = _criteria(paid - least, all_vehicles, typical, gap, idle_steps, buffers, progress.feedback)
        choices = choose(graph, now.flows, shortest, criteria, now.steps, skip=finished)
        flows = Flows(now.flows, class_flow.sum(1))
        by_origin, feedback = _shift_all(
            costs, flows, shortest, choices, roundoff, gap, idle_steps, progress.feedback
        )
        history = now.history.at[now.steps].set(gap, mode="drop")
        now = Iterate(by_origin, class_flow, shortest, gap, now.steps + ~finished, history)
        best_gap = jnp.where(improved, proven_gap, progress.best_gap)
        return now, _Progress(best_gap, idle_steps, feedback, finished)

    def running(state: _State) -> Array:
        now, progress = state
        # A step leaves the flows of a finished scenario alone, so a batch need not copy them to keep them.
        return batch_max(~progress.finished) if pause is None else ~progress.finished & (now.steps < pause)

    return lax.while_loop(running, step, (start, progress))


def _handicap(class_flow: PerArcAndUser, typical_flow: Float[Array, " user"], progress: _Progress) -> Array:
    """Steps of the grid to add to each arc's cost, so that exact ties go to the busy arcs when stuck.

    Empty arcs that tie with a busy route can otherwise take turns at hiding it, each for a trickle of flow.
    """
    is_stuck = (progress.idle_steps >= tuning.STEPS_BEFORE_HANDICAP) & ~progress.finished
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
    """Close a cycle from every start, and shift flow round them all.

    Cycles that overflow the buffers are taken in rounds. The shuffle of the starts matters then: with
    the same partition at every step, convergence is linear and slow.
    """
    graph, users, size = costs.graph, len(roundoff), choices.starts.size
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
