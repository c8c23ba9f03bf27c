"""Elastic demand, by Newton's method around the engine for fixed demand.

The unknown is the cost that travellers expect. It sets their trips, the engine finds what those trips
really cost, and the two must agree. Demand is never inverted, so any decreasing function serves,
also one of all pairs' costs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._programs import program
from ..._records import Record
from ...mcp.linear.krylov import conjugate_residuals
from ...mcp.methods.projected import Scalar
from ...model.choice_demand import ChoiceDemand
from ...model.cost import finite_or_zero
from ...model.demand import ElasticDemand
from ..arrays import uneven_like
from ..assignment import Assignment, Reachable, demand_mismatch
from ..costs import ArcCosts
from ..derivatives.sensitivity import Response
from ..derivatives.ties import find_active_routes
from ..engine.loading import Trips
from ..engine.steps import Iterate, Limits
from ..functions import Cropped, acts_pair_by_pair
from ..surplus import choke_cost
from ..vectorize import only_if, repeat

_PATIENCE = 60
_LOOSEST_GAP = 3e-3
_ROUTE_MARGIN = 0.01  # A gap in routes leaves errors in least costs that are many times as large.
_LEAST_WEIGHT = 0.01  # Of the mean. A pair without trips may still affect the others.


class Demand(Record):
    """From least costs to the car units to assign."""

    assignment: Assignment
    reachable: Reachable

    def __call__(self, od_cost: Trips) -> Trips:
        return self.assignment.trips(od_cost, self.reachable)


class _Search(NamedTuple):
    """A line search from the last accepted expectation along Newton's direction."""

    expected: Trips
    trips: Trips
    surprise: Trips  # Real less expected cost.
    mismatch: Scalar
    direction: Trips
    length: Scalar


class _Outer(NamedTuple):
    """The state of the loop on demand."""

    search: _Search
    choke: Trips
    best: Scalar  # The least mismatch so far.
    idle_steps: Array
    running: Bool[Array, ""]


def equilibrate_demand(
    costs: ArcCosts,
    demand: Demand,
    assign: Callable[[Trips, Iterate, Limits], Iterate],
    start: Iterate,
    limits: Limits,
) -> tuple[Iterate, Trips]:
    """`assign` equilibrates the routes of given trips."""

    def step(state: tuple[Iterate, Trips, _Outer]) -> tuple[Iterate, Trips, _Outer]:
        now, _, outer = state
        expected, trips, aim = _propose(demand, outer, limits)
        now = assign(trips, now, aim)
        steps, outer = _review(costs, demand, now, expected, trips, outer, limits)
        return now._replace(steps=steps), trips, outer

    outer = _begin(demand, start.shortest.labels)
    return repeat(lambda state: state[2].running, step, (start, outer.search.trips, outer))[:2]


@program
def _begin(demand: Demand, labels: Array) -> _Outer:
    expected = finite_or_zero(demand.assignment.graph.between_zones(labels))
    zero, unknown = jnp.zeros_like(expected), jnp.full((), jnp.inf, expected.dtype)
    search = _Search(expected, zero, zero, unknown, zero, jnp.ones_like(unknown))
    choke = jnp.stack(list(map(_choke_cost, demand.assignment.demands, expected)))
    return _Outer(search, choke, unknown, jnp.int32(0), jnp.array(True))


@program
def _propose(demand: Demand, outer: _Outer, limits: Limits) -> tuple[Trips, Trips, Limits]:
    """The next costs to expect, their trips, and how well to route those."""
    search = outer.search
    expected = jnp.minimum(search.expected + search.length * search.direction, outer.choke)
    # Routes need be no more exact than the demand that they carry, whose mismatch a step squares.
    loose = jnp.minimum(_ROUTE_MARGIN * search.mismatch**2, _LOOSEST_GAP)
    tightest = jnp.clip(_ROUTE_MARGIN * limits.gap, 128 * jnp.finfo(loose.dtype).eps, limits.gap)
    aim = Limits(jnp.maximum(tightest, loose), limits.max_steps)
    return expected, jnp.where(expected < outer.choke, demand(expected), 0), aim


@program
def _review(
    costs: ArcCosts,
    demand: Demand,
    now: Iterate,
    expected: Trips,
    trips: Trips,
    outer: _Outer,
    limits: Limits,
) -> tuple[Array, _Outer]:
    """Accept a trial and find the next direction, or shorten the step. Also counts the step."""
    search, choke, best, idle_steps, _ = outer
    od_cost = finite_or_zero(costs.graph.between_zones(now.shortest.labels))
    surprise, mismatch = od_cost - expected, demand_mismatch(demand, trips, od_cost)

    idle_steps = jnp.where(mismatch < 0.9 * best, 0, idle_steps + 1)
    finished = (mismatch < limits.gap) & (now.gap < limits.gap)
    finished |= (idle_steps > _PATIENCE) | (now.steps >= limits.max_steps) | ~jnp.isfinite(mismatch)
    trial = _Search(expected, trips, surprise, mismatch, surprise, jnp.ones_like(mismatch))
    next_search = only_if(
        _is_progress(search, trial, best) & ~finished,
        lambda: trial._replace(direction=_newton_direction(costs, demand, now, trial, choke, search.length)),
        search._replace(length=search.length / 2),
    )
    return now.steps + ~finished, _Outer(
        next_search, choke, jnp.minimum(best, mismatch), idle_steps, ~finished
    )


def _choke_cost(demand: Any, od_cost: Array) -> Array:
    """The highest cost at which any trips are made.

    Expectations stop there. Beyond it demand has no slope, and Newton would not see the trips return.
    A pair that affects others has no such cost, and a logit choice needs none.
    """
    function = demand.function if isinstance(demand, Cropped) else demand
    if not callable(function) or isinstance(function, ChoiceDemand):
        return jnp.full_like(od_cost, jnp.inf)
    choke = choke_cost(demand, od_cost)
    return jnp.where(isinstance(demand, ElasticDemand) or acts_pair_by_pair(demand, od_cost), choke, jnp.inf)


def _is_progress(last: _Search, trial: _Search, best: Scalar) -> Bool[Array, ""]:
    """The surprise is the gradient of Beckmann's objective in the trips, so its mean tells the change.

    A step that moves no trips is progress too: it crosses costs at which demand is flat.
    """
    change = ((last.surprise + trial.surprise) * (trial.trips - last.trips)).sum()
    return (trial.mismatch < best * (1 - last.length / 2)) | (change <= 0) | (last.length < 1e-6)


def _newton_direction(
    costs: ArcCosts, demand: Demand, now: Iterate, at: _Search, choke: Trips, last_length: Scalar
) -> Trips:
    """Solves `change - T S change = surprise`, for the slopes `T` of least cost and `S` of demand."""
    response = Response.of(costs, find_active_routes(costs, now, at.trips), now.class_flow.sum(1))
    _, demand_slope = jax.linearize(demand, at.expected)
    rtol = jnp.clip(jnp.sqrt(at.mismatch), 1e-3, 0.1)
    # Where demand is steep a rough direction may lead uphill, so a shortened step asks for a finer one.
    rtol = jnp.maximum(rtol * last_length**2, jnp.finfo(rtol.dtype).eps ** 0.5)
    priced_out = (at.expected >= choke) & (at.surprise >= 0)
    weight = jnp.where(priced_out, 0, _weights(demand_slope, at.trips, choke < jnp.inf))
    is_symmetric = all(isinstance(d, ElasticDemand) for d in demand.assignment.demands if callable(d))

    def unweighted(weighted: Array, otherwise: Any) -> Trips:
        return jnp.where(weight > 0, weighted.reshape(weight.shape) / weight, otherwise)

    def system(weighted: Array) -> Array:
        direct = response.product(response.load(demand_slope(unweighted(weighted, 0))).sum(1))
        time = direct + response.product(response.reroute_roughly(direct, rtol / 10))
        return (
            weighted
            - (weight * response.od_cost(jnp.broadcast_to(time[:, None], now.class_flow.shape))).ravel()
        )

    rhs, memory = (weight * at.surprise).ravel(), 4 if is_symmetric else 16
    return unweighted(conjugate_residuals(system, rhs, rtol, 100, memory=memory).x, at.surprise)


def _weights(demand_slope: Callable[[Trips], Trips], trips: Trips, has_choke: Array) -> Trips:
    """The root of the size of each pair's own slope, by which Newton's system is scaled.

    That makes it symmetric if each pair's demand depends on its own cost. Otherwise the slopes are taken to
    be in proportion to the trips, as they are in a logit choice.
    """
    probe = uneven_like(trips)
    slope = jnp.abs(demand_slope(probe) / probe)
    per_trip = slope.sum((1, 2), keepdims=True) / trips.sum((1, 2), keepdims=True)
    spread = per_trip * trips + _LEAST_WEIGHT * slope.mean((1, 2), keepdims=True)
    return jnp.sqrt(jnp.where(has_choke | ~jnp.isfinite(spread), slope, spread))
