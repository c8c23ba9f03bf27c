"""The logit equilibrium as a fixed point: loading the trips at the costs of the flows gives those flows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._records import Record
from ...mcp.methods.projected import Scalar
from ...model.cost import finite_or_zero
from ..arrays import total_cost
from ..costs import ArcCosts
from ..shortest_paths.graph import OriginFlows, PerArc, PerArcAndUser, PerVertex, ZoneMatrices, interzonal
from .loading import RouteSums
from .route_sets import RouteSet


class LogitLoading(NamedTuple):
    cost: PerArcAndUser
    logsums: PerVertex
    trips: ZoneMatrices
    origin_flow: OriginFlows
    class_flow: PerArcAndUser
    link_flow: PerArc  # Zero on the other arcs, whose flow changes no cost.
    rounding: Scalar  # The gap that rounding errors in the route costs can cause.


class FixedPoint(Record):
    """The map from link flows to their costs, to the trips made at those costs, and back to link flows."""

    costs: ArcCosts
    routes: RouteSet
    trips: Any  # A matrix for each class, or a `Demand`.

    def __call__(self, flow: PerArc, theta: Scalar) -> LogitLoading:
        graph, cost = self.costs.graph, self.costs(flow[:, None])
        sums = RouteSums.of(graph, self.routes, cost, theta)
        logsums = sums.logsums()
        od_cost = graph.between_zones(logsums)
        wanted = self.trips(finite_or_zero(od_cost)) if callable(self.trips) else self.trips
        trips = jnp.where(od_cost == jnp.inf, 0, wanted)
        origin_flow = sums.load(trips)
        class_flow = graph.parts.sum(origin_flow.sum(2))
        mean_cost = part(total_cost(class_flow, cost), interzonal(trips).sum())
        rounding = lax.stop_gradient(jnp.finfo(flow.dtype).eps * theta * mean_cost)
        return LogitLoading(
            cost, logsums, trips, origin_flow, class_flow, self.on_links(class_flow), rounding
        )

    def on_links(self, class_flow: PerArcAndUser) -> PerArc:
        return jnp.where(self.costs.graph.arc_map.is_link, class_flow.sum(1), 0)


def gap_between(flow: PerArc, loaded: PerArc) -> Scalar:
    """The fraction of all flow that a new loading would move."""
    return part(jnp.abs(loaded - flow).sum(), jnp.maximum(flow.sum(), loaded.sum()))


def part(amount: Scalar, whole: Scalar) -> Scalar:
    """`amount / whole`, or `amount` if `whole` is zero."""
    return amount / jnp.where(whole == 0, 1, whole)
