"""The derivative of the caps' prices: the change that keeps every binding cap at its limit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from ...mcp.linear.krylov import conjugate_residuals
from ..arrays import total_cost
from ..assignment import Assignment, Solution
from ..cap_terms import CapPrices, PerCap
from ..shortest_paths.graph import PerArcAndUser


def binding_prices(assignment: Assignment, solution: Solution) -> CapPrices:
    """The solution's prices, with a penalty on each cap that binds.

    The penalty changes no derivative, since usage stays at the limit, but it keeps the linear systems well
    posed.
    """
    assert assignment.caps is not None and solution.cap_price is not None
    flow, od_cost, trips, _ = lax.stop_gradient(solution)
    caps, link_flow = lax.stop_gradient(assignment.caps), assignment.link_flow(flow)
    stiffness = caps.usual_stiffness(link_flow, total_cost(trips, od_cost) / trips.sum())
    return CapPrices(
        solution.cap_price, jnp.where(solution.cap_price > 0, stiffness, 0), jnp.full_like(stiffness, jnp.inf)
    )


def cost_of_prices(assignment: Assignment, price: PerCap) -> PerArcAndUser:
    return jnp.tensordot(assignment.cap_charge(price), assignment.price_rates(), 0)


def change_in_prices(
    assignment: Assignment,
    reroute: Callable[[PerArcAndUser], PerArcAndUser],
    moved: PerArcAndUser,
    excess: PerCap,
) -> PerCap:
    """The change in prices that keeps the binding caps met. NaN if none does, as when a cap is unavoidable.

    Args:
        assignment: With its `binding_prices`.
        reroute: From a change in cost to the change in flow.
        moved: The change in flow if prices stayed fixed.
        excess: The change in usage minus limit if flows stayed fixed.
    """
    caps, prices = assignment.caps, assignment.cap_prices
    assert caps is not None and prices is not None
    weight = prices.stiffness / lax.stop_gradient(assignment.price_rates()).mean()

    def usage(flow: PerArcAndUser) -> PerCap:
        return caps.usage(assignment.link_flow(flow))

    def system(price: PerCap) -> PerCap:
        relieved = -weight * usage(reroute(cost_of_prices(assignment, jnp.where(weight > 0, price, 0))))
        return jnp.where(weight > 0, relieved, price)

    def solve(operator: Callable[[PerCap], PerCap], rhs: PerCap) -> PerCap:
        rtol, memory = jnp.finfo(rhs.dtype).eps ** 0.55, min(len(rhs), 200)
        found = conjugate_residuals(operator, rhs, rtol, 20 + 4 * len(rhs), memory)
        return jnp.where(found.converged, found.x, jnp.nan)

    return jnp.where(
        weight > 0, lax.custom_linear_solve(system, weight * (usage(moved) + excess), solve, solve), 0
    )
