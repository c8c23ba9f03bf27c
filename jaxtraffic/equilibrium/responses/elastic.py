"""Elastic demand, by Newton's method around a route solver.

The unknown is the cost that travellers expect. It sets their trips, the route solver finds what those trips
really cost, and the two must agree. Demand is never inverted, so any decreasing function serves,
also one of all pairs' costs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._programs import program
from ..._records import static
from ...mcp.linear.krylov import conjugate_residuals
from ...mcp.methods.projected import Scalar
from ...model.choice_demand import ChoiceDemand
from ...model.cost import finite_or_zero
from ...model.demand import ElasticDemand
from ...model.time_choice import TimeChoice
from ..arrays import uneven_like
from ..assignment import Solution, demand_mismatch
from ..cap_terms import CapPrices
from ..costs import ArcCosts
from ..driver import Loop, LoopState, Progress, drive
from ..progress import Report
from ..route_solver import Demand, Iterate, Limits, RouteResponse, RouteSolver
from ..shortest_paths.graph import ZoneMatrices
from ..surplus import choke_cost
from ..user_functions import Cropped, acts_pair_by_pair
from ..vectorize import only_if

_PATIENCE = 60
_LOOSEST_GAP = 3e-3
# A warm start is taken to be this close. Routed more loosely, it would waste its first Newton step.
_WARM_MISMATCH = 0.03
_ROUTE_MARGIN = 0.01  # A gap in routes leaves errors in least costs that are many times as large.
# A floor on each pair's slope, relative to the mean: a pair without trips may still affect the others.
_LEAST_WEIGHT = 0.01


class _LineSearch(NamedTuple):
    """A line search from the last accepted expectation along Newton's direction."""

    expected: ZoneMatrices
    trips: ZoneMatrices
    cost_error: ZoneMatrices  # Real less expected cost.
    mismatch: Scalar
    direction: ZoneMatrices
    length: Scalar
    damping: Scalar  # One for Newton's own direction.


class Expectation(NamedTuple):
    """What the loop on demand carries. Once it has stopped, another loop can go on from there."""

    search: _LineSearch
    trips: ZoneMatrices  # Of the last trial.
    choke: ZoneMatrices
    first_mismatch: Scalar
    least_mismatch: Scalar


def equilibrate_demand(
    solver: RouteSolver,
    demand: Demand,
    costs: ArcCosts,
    now: Iterate,
    expectation: Expectation,
    aim: Limits,
    report: Report,
) -> tuple[Iterate, Expectation]:
    """As `solver.assign`, for trips that depend on their cost."""
    start = LoopState(now, Progress.none(now.gap), expectation)
    last = drive(_DemandSteps(solver, demand, costs, aim, report), start)
    return last.now, last.own


class _DemandSteps(Loop):
    solver: RouteSolver
    demand: Demand
    costs: ArcCosts
    aim: Limits
    report: Report = static()

    def step(self, state: LoopState) -> LoopState:
        expected, trips, aim = _propose(self.demand, state.own, self.aim)
        now, _ = self.solver.assign(self.costs, trips, state.now, aim, self.report)
        given = self.demand, self.costs.cap_prices, state._replace(now=now), expected, trips, self.aim
        steps, progress, own = _review(*given, solver=type(self.solver))
        return LoopState(now._replace(steps=steps), progress, own)


@program
def first_expectation(demand: Demand, labels: Array, flow: Array) -> Expectation:
    expected = finite_or_zero(demand.assignment.between_zones(labels))
    expected = jnp.where(flow.any(), expected, demand.assignment.first_costs(expected))
    choke = jnp.stack(list(map(_choke_cost, demand.assignment.demands, jnp.moveaxis(expected, -3, 0))), -3)
    return _expecting(expected, jnp.zeros_like(expected), choke, is_warm=flow.any())


def _expecting(
    expected: ZoneMatrices, trips: ZoneMatrices, choke: ZoneMatrices, *, is_warm: Any
) -> Expectation:
    zero, unknown = jnp.zeros_like(expected), jnp.full((), jnp.inf, expected.dtype)
    assumed = jnp.where(is_warm, _WARM_MISMATCH, unknown)
    search = _LineSearch(expected, zero, zero, assumed, zero, *jnp.ones(2, unknown.dtype))
    return Expectation(search, trips, choke, unknown, unknown)


@program
def _propose(demand: Demand, own: Expectation, limits: Limits) -> tuple[ZoneMatrices, ZoneMatrices, Limits]:
    """The next costs to expect, their trips, and how well to route those."""
    search = own.search
    expected = jnp.minimum(search.expected + search.length * search.direction, own.choke)
    # Routes need only be as accurate as the demand will be after this step, which squares its mismatch.
    loose = jnp.minimum(_ROUTE_MARGIN * search.mismatch**2, _LOOSEST_GAP)
    if limits.mismatch_left is not None:  # One step may be all, and it should know how routes have reacted.
        loose = jnp.where(limits.mismatch_left > 0, jnp.minimum(loose, limits.gap), loose)
    tightest = jnp.clip(_ROUTE_MARGIN * limits.gap, 128 * jnp.finfo(loose.dtype).eps, limits.gap)
    aim = Limits(jnp.maximum(tightest, loose), limits.max_steps)
    return expected, jnp.where(expected < own.choke, demand(expected), 0), aim


@program
def _review(
    demand: Demand,
    cap_prices: CapPrices | None,
    state: LoopState,
    expected: ZoneMatrices,
    trips: ZoneMatrices,
    limits: Limits,
    *,
    solver: type[RouteSolver],
) -> tuple[Array, Progress, Expectation]:
    """Accept a trial and find the next direction, or shorten the step. Also counts the step."""
    now, progress, (search, _, choke, first, least) = state
    od_cost = finite_or_zero(demand.assignment.between_zones(now.shortest.labels))
    cost_error, mismatch = od_cost - expected, demand_mismatch(demand, trips, od_cost)
    first = jnp.where(jnp.isinf(first), mismatch, first)
    enough = (
        limits.gap if limits.mismatch_left is None else jnp.maximum(limits.gap, limits.mismatch_left * first)
    )
    met = (mismatch < enough) & now.meets(limits.gap)
    progress = progress.after(mismatch, stop=met | now.is_out_of_steps(limits), patience=_PATIENCE)
    # A short step damps the next direction, and a whole one eases that (Levenberg and Marquardt). Where
    # choices are steep, a line search alone crawls, as it also shortens the part that relieves congestion.
    damping = jnp.maximum(search.damping / jnp.where(search.length < 1, search.length, 2), 1)
    trial = _LineSearch(expected, trips, cost_error, mismatch, cost_error, jnp.ones_like(mismatch), damping)

    def onward() -> _LineSearch:
        priced = replace(demand.assignment, cap_prices=cap_prices)
        routes = solver.routes_in_use(priced, now, trips, is_elastic=True).linearize(
            priced, Solution(now.class_flow, od_cost, trips)
        )
        return trial._replace(direction=_newton_direction(routes, demand, trial, choke, enough))

    is_accepted = _is_progress(demand, search, trial, least) & progress.running
    search = only_if(is_accepted, onward, search._replace(length=search.length / 2))
    own = Expectation(search, trips, choke, first, jnp.minimum(least, mismatch))
    own = jax.tree.map(
        partial(jnp.where, progress.running), own, _expecting(expected, trips, choke, is_warm=True)
    )
    return now.steps + progress.running, progress, own


def _choke_cost(demand: Any, od_cost: Array) -> Array:
    """The choke cost of each pair: the highest at which it makes any trips.

    Expected costs are capped there. Above it demand has zero slope, so Newton's method could not tell that a
    lower cost brings trips back. It is infinite for logit choices, and where pairs affect each other.
    """
    function = demand.function if isinstance(demand, Cropped) else demand
    if not callable(function) or isinstance(function, ChoiceDemand):
        return jnp.full_like(od_cost, jnp.inf)
    choke = choke_cost(demand, od_cost)
    return jnp.where(isinstance(demand, ElasticDemand) or acts_pair_by_pair(demand, od_cost), choke, jnp.inf)


def _is_progress(demand: Demand, last: _LineSearch, trial: _LineSearch, best: Scalar) -> Bool[Array, ""]:
    """Whether to accept the trial.

    `cost_error` is the gradient of Beckmann's objective with respect to the trips, so the trapezoidal rule
    estimates the change in that objective. A step that changes no trips is accepted too, as it crosses a
    range of costs where demand is flat.
    """
    moved = demand.assignment.over_period(trial.trips - last.trips)
    change = ((last.cost_error + trial.cost_error) * moved).sum()
    return (trial.mismatch < best * (1 - last.length / 2)) | (change <= 0) | (last.length < 1e-6)


def _newton_direction(
    routes: RouteResponse, demand: Demand, at: _LineSearch, choke: ZoneMatrices, enough: Scalar
) -> ZoneMatrices:
    """Solves `(damping - T S) change = cost_error`, for the slopes `T` of least cost and `S` of demand."""
    _, demand_slope = jax.linearize(demand, at.expected)
    # A step that would go far below the mismatch that is `enough` can be rougher.
    rtol = jnp.clip(jnp.maximum(jnp.sqrt(at.mismatch), 0.1 * enough / at.mismatch), 1e-3, 0.1)
    # Where demand is steep, an inexact direction may lead uphill, so short steps also tighten the tolerance.
    near = jnp.finfo(rtol.dtype).eps ** 0.5
    rtol = jnp.maximum(rtol / at.damping**2, near)
    # Near the solution it is rounding that shortens steps, and damping would only stall them.
    damping = jnp.where(at.mismatch > near, at.damping, 1)
    priced_out = (at.expected >= choke) & (at.cost_error >= 0)
    slope = demand.assignment.over_period(_slopes(demand_slope, at.trips, choke < jnp.inf))
    weight = jnp.where(priced_out, 0, jnp.sqrt(slope))
    # These have symmetric slopes, for which a short memory serves.
    is_symmetric = all(
        isinstance(d, ElasticDemand | TimeChoice | jax.Array) for d in demand.assignment.demands
    )

    def unweighted(weighted: Array, otherwise: Any) -> ZoneMatrices:
        return jnp.where(weight > 0, weighted.reshape(weight.shape) / weight, otherwise)

    def system(weighted: Array) -> Array:
        delay = routes.rough_delay(demand_slope(unweighted(weighted, 0)), rtol / 10)
        return (
            damping * weighted
            - (weight * routes.od_cost(jnp.repeat(delay[..., None], weight.shape[-3], -1))).ravel()
        )

    rhs, memory = (weight * at.cost_error).ravel(), 4 if is_symmetric else 16
    return unweighted(conjugate_residuals(system, rhs, rtol, 100, memory=memory).x, at.cost_error / damping)


def _slopes(
    demand_slope: Callable[[ZoneMatrices], ZoneMatrices], trips: ZoneMatrices, has_choke: Array
) -> ZoneMatrices:
    """Each pair's absolute demand slope, whose square root scales Newton's system.

    That makes the system symmetric if each pair's demand depends on its own cost alone. Otherwise the slopes
    are assumed proportional to the trips, as they are in a logit choice.
    """
    probe = uneven_like(trips)
    slope = jnp.abs(demand_slope(probe) / probe)
    per_trip = slope.sum((-2, -1), keepdims=True) / trips.sum((-2, -1), keepdims=True)
    spread = per_trip * trips + _LEAST_WEIGHT * slope.mean((-2, -1), keepdims=True)
    return jnp.where(has_choke | ~jnp.isfinite(spread), slope, spread)
