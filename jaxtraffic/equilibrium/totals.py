"""From a solution on the graph to the quantities that a result reports."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._programs import program
from ..model.quadrature import area_under
from .arrays import rows_or_zeros, total_cost
from .assignment import Assignment, Solution
from .costs import ArcCosts
from .shortest_paths.graph import OriginFlows, ZoneMatrices
from .surplus import surplus_by_origin, surplus_constant
from .user_functions import reported_time


@program
def measure(assignment: Assignment, solution: Solution, *, by_class: bool) -> dict[str, Any]:
    """The fields of an `Equilibrium` that follow from its flows, all differentiable."""
    assignment = assignment.at_prices(solution.cap_price)
    graph, pce = assignment.graph, assignment.pce
    vehicles = solution.flow / pce[None, :]
    flow, class_flow = graph.arc_map.link_totals(solution.flow).sum(1), graph.arc_map.link_totals(vehicles).T
    time = reported_time(assignment.link_time, flow + assignment.background)
    turn_flow = graph.arc_map.turn_totals(vehicles).T
    tolls = assignment.class_tolls()
    surplus = jnp.stack(list(map(surplus_by_origin, assignment.demands, solution.od_cost)))
    surplus *= assignment.value_of_time[:, None]
    # Balancing ties the origins together, so their gains are not the changes in their own surpluses.
    constants = tuple(
        None if getattr(demand, "balanced", False) else surplus_constant(demand, solution.od_cost[0])
        for demand in assignment.demands
    )
    revenue = total_cost(class_flow, tolls, 1)
    if graph.num_tariffs:
        revenue += total_cost(vehicles, assignment.tariff_charges()[:, None], 0)
    per_class = {
        "cost": time[None, :] + assignment.link_constant().T,
        "od_cost": solution.od_cost,
        "demand": solution.trips / pce[:, None, None],
        "unassigned": assignment.stranded(jnp.isfinite(solution.od_cost)).sum((1, 2)),
    }
    fields: dict[str, Any] = {name: values if by_class else values[0] for name, values in per_class.items()}
    if assignment.route_choice is not None:  # Its skims find the routes again.
        fields |= {"route_choice": assignment.route_choice.model, "fixed_cost": assignment.fixed_cost}
    return fields | {
        "flow": flow,
        "background": assignment.background,
        "time": time,
        "free_time": reported_time(assignment.link_time, jnp.zeros_like(flow)),
        "tolls": assignment.tolls,
        "class_tolls": tolls,
        "class_operating_cost": assignment.operating_cost,
        "class_flow": class_flow,
        "pce": pce,
        "turn_penalty": assignment.penalty,
        "turn_flow": turn_flow,
        "total_time": total_cost(class_flow.sum(0), time) + total_cost(turn_flow.sum(0), assignment.penalty),
        "revenue": revenue.sum(),
        "class_revenue": revenue,
        "cap_price": solution.cap_price,
        "tariff_tolls": assignment.tariff_tolls,
        "tariff_fees": assignment.tariff_fees,
        "beckmann": _beckmann(assignment, solution.flow),
        "consumer_surplus": surplus.sum(),
        "origin_surplus": surplus,
        "surplus_constant": constants if any(each is not None for each in constants) else None,
        "value_of_time": assignment.value_of_time,
    }


@program
def trips_by_tariff(
    assignment: Assignment, flows: OriginFlows, trips: ZoneMatrices
) -> Float[Array, "tariff zone zone"]:
    """Vehicles, read off the arcs out of each copy. Trips within a zone count under the lowest fee."""
    graph, pce, fees = assignment.graph, assignment.pce, assignment.tariff_fees
    assert fees is not None
    arriving = jnp.einsum("tduo,u->tod", rows_or_zeros(flows, graph.arc_map.exits), 1 / pce)
    within = jnp.diag(jnp.einsum("uzz,u->z", trips, 1 / pce))
    return lax.stop_gradient(arriving.at[jnp.argmin(fees)].add(within))


def _beckmann(assignment: Assignment, class_flow: Array) -> Array:
    costs, total = assignment.costs(), class_flow.sum(1)
    if integral := assignment.time_integral or getattr(assignment.link_time, "integral", None):
        loaded = costs.graph.arc_map.link_totals(total) + assignment.background
        by_time = (integral(loaded) - integral(assignment.background)).sum()
    else:
        by_time = area_under(costs.time, total).sum()
    value = by_time + total_cost(class_flow, costs.constant)
    return value if assignment.separable else value * jnp.where(_acts_separably(costs, total), 1, jnp.nan)


def _acts_separably(costs: ArcCosts, flow: Array) -> Array:
    """A diagonal Jacobian, and only that, commutes with a random diagonal matrix."""
    costs, flow = lax.stop_gradient((costs, flow))
    _, product, size = costs.linearize(flow)
    probe = costs.graph.arc_map.per_arc(
        jnp.asarray(np.random.default_rng(1).random(len(costs.background)), flow.dtype)
    )
    error = jnp.abs(product(probe) - probe * product(jnp.ones_like(flow)))
    return (error <= jnp.finfo(flow.dtype).eps ** 0.5 * size).all()
