"""The change in an equilibrium that a small change in its inputs brings about, for any route solver.

The inputs move costs and trips directly. Drivers react, which changes the delay, and routes and demand react
to that in turn. Where the route solver does not allow for all of this itself, one linear system with an
unknown for each arc does. The prices of caps then change so that the caps that bind go on binding.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._programs import program
from ..mcp.linear.krylov import Operator
from ..model.cost import finite_or_zero
from ..status import nan_unless
from .assignment import Assignment, Solution
from .cap_terms import PerCap
from .costs import solve_on_arcs
from .responses.cap_derivative import binding_prices, change_in_prices, cost_of_prices
from .route_solver import SHARED_ITERATE, Iterate, RouteResponse, RoutesInUse, RouteSolver
from .shortest_paths.graph import PerArc, PerArcAndUser, ZoneMatrices
from .shortest_paths.sharing import ALIKE, STACKED, shared, stack

_KRYLOV_STEPS = 2000


@program
def routes_in_use(
    assignment: Assignment, last: Iterate, solution: Solution, *, solver: type[RouteSolver]
) -> RoutesInUse:
    """Where devices share the solve, each finds and keeps its own origins' routes."""
    devices = assignment.graph.devices

    def find(*own: Any) -> RoutesInUse:
        return stack(solver.routes_in_use(*own), devices)

    on_each = shared(find, devices, (ALIKE, SHARED_ITERATE, ALIKE), STACKED)
    return on_each(assignment.at_prices(solution.cap_price), last, solution.trips)


class _Direct(NamedTuple):
    """What changes before anybody reacts. None stands for no change."""

    cost: PerArcAndUser
    trips: ZoneMatrices | None = None
    flow: PerArcAndUser | None = None
    od_cost: ZoneMatrices | None = None


@program
def change_in_solution(
    assignment: Assignment,
    solution: Solution,
    converged: Bool[Array, ""],
    routes: RoutesInUse,
    changes: list[Array | None],
) -> Solution:
    """Linear in `changes`, which are those of the assignment's leaves, or None where they are zero."""
    flow, reachable, od_cost = solution.flow, jnp.isfinite(solution.od_cost), finite_or_zero(solution.od_cost)
    prices = None if solution.cap_price is None else binding_prices(assignment, solution)
    priced = replace(assignment, cap_prices=prices)
    leaves, structure = jax.tree.flatten(assignment)

    def at_fixed_flows(varied: list[Array | None]) -> tuple[PerArcAndUser, ZoneMatrices, PerCap | None]:
        mixed = [old if new is None else new for old, new in zip(leaves, varied, strict=True)]
        moved = replace(jax.tree.unflatten(structure, mixed), cap_prices=prices)
        excess = moved.caps and moved.caps.excess(moved.link_flow(flow))
        return moved.costs()(flow), moved.trips(od_cost, reachable), excess

    # A failure spoils what comes in and what goes out, so that NaN reaches every entry in either mode.
    changes = nan_unless(converged, changes)
    varied = [None if change is None else leaf for leaf, change in zip(leaves, changes, strict=True)]
    _, (cost, trips, excess) = jax.jvp(at_fixed_flows, (varied,), (changes,))
    changed, linearization = jax.tree.unflatten(structure, changes), routes.linearize(priced, solution)
    trips_vary = bool(jax.tree.leaves(changed.trip_inputs))
    direct = _Direct(cost, trips if trips_vary else None, *(linearization.own_effect(changed) or ()))

    _, delay, slope = priced.costs().linearize(flow.sum(-1))
    demand = partial(assignment.trips, reachable=reachable)
    demand_slope = jax.linearize(demand, od_cost)[1] if assignment.is_elastic else None
    scaling = lax.stop_gradient((assignment.over_period(slope), flow.sum(-1)))
    respond = _Reactions(linearization, delay, demand_slope, scaling).settle
    if prices is None:
        return nan_unless(converged, respond(direct))
    price = change_in_prices(priced, lambda cost: respond(_Direct(cost)).flow, respond(direct).flow, excess)
    change = respond(direct._replace(cost=cost + cost_of_prices(priced, price)))
    return nan_unless(converged, change._replace(cap_price=price))


class _Reactions(NamedTuple):
    """The slopes of route choice, of delay and of demand at a solution."""

    routes: RouteResponse
    delay: Operator
    demand: Callable[[ZoneMatrices], ZoneMatrices] | None
    slope_and_flow: tuple[PerArc, PerArc]  # They scale the linear system.

    def settle(self, direct: _Direct) -> Solution:
        """The change in the solution at fixed prices. NaN if a linear solve fails."""
        first = self._react(direct, jnp.zeros_like(direct.cost[..., 0]))
        if self.demand is None and self.routes.anticipates_delay:
            return first._replace(od_cost=self._od_cost(direct, self.delay(first.flow.sum(-1))))

        def system(flow: PerArc) -> PerArc:
            return flow - self._react(_Direct(jnp.zeros_like(direct.cost)), self.delay(flow)).flow.sum(-1)

        def solve(operator: Operator, rhs: PerArc, *, transposed: bool) -> PerArc:
            rtol = jnp.finfo(rhs.dtype).eps ** 0.75
            found = solve_on_arcs(
                operator, rhs, *self.slope_and_flow, rtol, _KRYLOV_STEPS, transposed=transposed
            )
            return jnp.where(found.converged, found.x, jnp.nan)

        solves = partial(solve, transposed=False), partial(solve, transposed=True)
        return self._react(direct, self.delay(lax.custom_linear_solve(system, first.flow.sum(-1), *solves)))

    def _react(self, direct: _Direct, delay: PerArc) -> Solution:
        """What travellers do if they expect this change in delay."""
        od_cost = self._od_cost(direct, delay)
        trips = direct.trips if self.demand is None else _plus(self.demand(od_cost), direct.trips)
        flow = _plus(self.routes.flow(direct.cost, delay, trips), direct.flow)
        return Solution(flow, od_cost, jnp.zeros_like(od_cost) if trips is None else trips)

    def _od_cost(self, direct: _Direct, delay: PerArc) -> ZoneMatrices:
        return _plus(self.routes.od_cost(direct.cost + delay[..., None]), direct.od_cost)


def _plus(values: Array, more: Array | None) -> Array:
    return values if more is None else values + more
