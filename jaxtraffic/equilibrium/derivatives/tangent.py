"""The change in an equilibrium that a small change in its inputs brings about."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._programs import program
from ...mcp.linear.krylov import conjugate_residuals
from ...model.cost import finite_or_zero
from ...status import Status
from ..assignment import Assignment, Solution
from ..cap_terms import PerCap
from ..engine.loading import Trips
from ..engine.steps import SHARED_ITERATE, Iterate
from ..shortest_paths.graph import PerArc, PerArcAndUser
from ..shortest_paths.sharing import ALIKE, STACKED, shared, stack
from .cap_prices import binding_prices, change_in_prices, cost_of_prices
from .sensitivity import Response
from .ties import ActiveRoutes, find_active_routes


@program
def active_routes(assignment: Assignment, last: Iterate, solution: Solution) -> ActiveRoutes:
    """The same for every derivative of one solution. The hierarchy would only be copied along."""
    costs = assignment.at_prices(solution.cap_price).costs()
    graph = replace(costs.graph, hierarchy=None)  # type: ignore[arg-type]
    arguments = replace(costs, graph=graph), last, solution.trips
    if not graph.devices:
        return find_active_routes(*arguments)
    takes = ALIKE, SHARED_ITERATE, ALIKE
    return shared(lambda *own: stack(find_active_routes(*own)), graph.devices, takes, STACKED)(*arguments)


@program
def change_in_solution(
    assignment: Assignment,
    solution: Solution,
    status: Status,
    routes: ActiveRoutes,
    changes: list[Array | None],
) -> Solution:
    """Linear in `changes`, which are those of the assignment's leaves, or None where they are zero."""
    flow, reachable = solution.flow, jnp.isfinite(solution.od_cost)
    od_cost = finite_or_zero(solution.od_cost)
    prices = None if solution.cap_price is None else binding_prices(assignment, solution)
    priced = replace(assignment, cap_prices=prices)
    response = Response.of(priced.costs(), routes, flow.sum(1))

    def spoil_if_failed(tangents: PyTree) -> PyTree:
        """Applied on the way in and on the way out, so that NaN reaches every entry in either mode."""
        validity = jnp.where(status == "converged", 1, jnp.nan).astype(flow.dtype)
        return jax.tree.map(lambda tangent: tangent * validity, tangents)

    leaves, structure = jax.tree.flatten(assignment)
    varied = [None if change is None else leaf for leaf, change in zip(leaves, changes, strict=True)]

    def directly(varied: list[Array | None]) -> tuple[PerArcAndUser, Trips, PerCap | None]:
        """What the inputs decide, with flows and least costs held still."""
        mixed = [old if new is None else new for old, new in zip(leaves, varied, strict=True)]
        moved = replace(jax.tree.unflatten(structure, mixed), cap_prices=prices)
        excess = moved.caps and moved.caps.excess(moved.graph.link_totals(flow.sum(1)))
        return moved.costs()(flow), moved.trips(od_cost, reachable), excess

    _, (cost, trips, excess) = jax.jvp(directly, (varied,), (spoil_if_failed(changes),))
    changed = jax.tree.unflatten(structure, changes)
    trips_vary = bool(jax.tree.leaves((changed.demands, changed.pce)))

    def respond(cost: PerArcAndUser, trips: Trips | None = None) -> Solution:
        """The change at fixed prices. `trips` is None where only costs change."""
        if assignment.is_elastic:
            _, demand_slope = jax.linearize(lambda od_cost: assignment.trips(od_cost, reachable), od_cost)
            trips = demand_slope(response.od_cost(cost)) + (0 if trips is None else trips)
            trips += demand_slope(response.od_cost(_induced_delay(response, demand_slope, cost, trips)))
        moved = _flow_change(response, cost, trips)
        change = response.od_cost(cost + response.product(moved.sum(1))[:, None])
        return Solution(moved, change, jnp.zeros_like(change) if trips is None else trips)

    trips = trips if trips_vary else None
    if prices is None:
        return spoil_if_failed(respond(cost, trips))
    price = change_in_prices(priced, lambda cost: respond(cost).flow, respond(cost, trips).flow, excess)
    return spoil_if_failed(respond(cost + cost_of_prices(priced, price), trips)._replace(cap_price=price))


def _flow_change(response: Response, cost: PerArcAndUser, trips: Trips | None) -> PerArcAndUser:
    if trips is None:
        return response.reroute(cost)
    loaded = response.load(trips)
    return loaded + response.reroute(cost + response.product(loaded.sum(1))[:, None])


def _induced_delay(
    response: Response, demand_slope: Callable[[Trips], Trips], cost: PerArcAndUser, trips: Trips
) -> PerArcAndUser:
    """The change in time that the change in flow causes, once demand has reacted to that as well."""

    def for_each_class(time: PerArc) -> PerArcAndUser:
        return jnp.broadcast_to(time[:, None], cost.shape)

    def system(time: PerArc) -> PerArc:
        loaded = response.load(demand_slope(response.od_cost(for_each_class(time))))
        direct = response.product(loaded.sum(1))
        return time - direct - response.product(response.reroute(for_each_class(direct)).sum(1))

    def solve(operator: Callable[[PerArc], PerArc], rhs: PerArc) -> PerArc:
        found = conjugate_residuals(
            operator, rhs, jnp.finfo(rhs.dtype).eps ** 0.7, 1000, memory=min(len(rhs), 100)
        )
        return jnp.where(found.converged, found.x, jnp.nan)

    direct = response.product(_flow_change(response, cost, trips).sum(1))
    return for_each_class(lax.custom_linear_solve(system, direct, solve, solve))
