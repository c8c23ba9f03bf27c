"""Expectations over the routes of a result with logit route choice."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._programs import program
from ..logit.loading import RouteSums
from ..logit.route_sets import route_set
from ..route_choice import RouteChoice
from ..shortest_paths.graph import Graph
from ..solved import Solved
from .arcs import Costs, graph_of, on_arcs


def route_sums_of(result: Solved) -> RouteSums:
    """Differentiable in the result's costs and in `theta`."""
    assert result.route_choice is not None
    choice = RouteChoice.of(result.route_choice, result.network, result.turn_rows)
    return _route_sums(graph_of(result), choice, Costs.of(result), result.free_time, result.fixed_cost)


@program
def _route_sums(
    graph: Graph, choice: RouteChoice, costs: Costs, free_time: Array, fixed_cost: Any
) -> RouteSums:
    base_cost = on_arcs(graph, free_time + fixed_cost, costs.turn_penalty, xp=jnp)
    cost = costs.by_arc_and_class(graph, jnp)
    return RouteSums.of(graph, route_set(graph, choice, base_cost, cost), cost, choice.model.theta)


@program
def expected_sum(sums: RouteSums, values: Any) -> Float[Array, "user origin zone"]:
    """`values` are per arc, or per class and arc. Those of any further arcs are zero."""
    values = jnp.atleast_2d(values).T
    return sums.mean(jnp.pad(values, ((0, sums.graph.num_arcs - len(values)), (0, 0))))
