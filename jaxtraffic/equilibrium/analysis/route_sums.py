"""Differentiable sums along a result's routes: the cheapest route, or under logit the mean over all."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._programs import program
from ...errors import InputError, require_choice
from ...model.cost import finite_or_zero
from ...model.values import as_floats
from ..arrays import add_at, row, take
from ..engine.tree_sums import TreeSums
from ..engine.trees import Trees, busiest
from ..logit.loading import RouteSums
from ..logit.route_sets import route_set
from ..proportionality.bushes import Ties
from ..route_choice import RouteChoice
from ..shortest_paths.graph import Graph
from ..shortest_paths.least_costs import LeastCosts
from ..solved import Solved, require_one_period
from .arcs import Costs, graph_of, on_arcs


def route_sum(result: Solved, values: Any) -> Array:
    links, turns = result.network.num_links, jnp.zeros_like(result.turn_penalty)
    if isinstance(values, str):
        require_choice("The name of a route sum", values, ("time",))
        values, turns = result.time, result.turn_penalty
    values = as_floats(result.network.in_link_order(values, "values", fill=0.0), "values")
    require_one_period(result)
    if result.gap.ndim:
        raise InputError("This is a batch of results. Pick a member first, or use jax.vmap.")
    if values.shape not in ((links,), result.cost.shape):
        raise InputError(f"A route sum needs one value per link, not shape {values.shape}.")
    graph = graph_of(result)
    if result.route_choice is not None:
        sums = expected_sum(route_sums_of(result), _on_arcs(graph, values, turns).T)
    elif result.cheapest_route is None:
        sums = _route_sum(graph, *lax.stop_gradient((Costs.of(result), result.flow)), values, turns)
    else:
        by_class = jnp.atleast_2d(finite_or_zero(values))[:, None, None, :]
        sums = jnp.where(result.cheapest_route, by_class, 0).sum(-1)
        before, after = np.array(result.turn_rows, int).reshape(-1, 2).T
        is_made = result.cheapest_route[..., before] & result.cheapest_route[..., after]
        sums += is_made @ finite_or_zero(turns)
    # Infinite without a route, and NaN after a failure, as `od_cost` is.
    od_cost = lax.stop_gradient(result.od_cost)
    return jnp.where(
        jnp.isinf(od_cost), jnp.inf, sums.reshape(od_cost.shape) * (1 + 0 * finite_or_zero(od_cost))
    )


@program
def _route_sum(graph: Graph, costs: Costs, flow: Array, values: Array, turns: Array) -> Array:
    """Sum along cheapest routes.

    Ties go to the link with most flow, which does not depend on a warm start.
    """
    shortest = LeastCosts.of(graph, costs.by_arc_and_class(graph, jnp))
    on_links = graph.arc_map.per_arc(flow)
    arriving = take(add_at(jnp.zeros(graph.num_vertices, flow.dtype), graph.head, on_links), graph.tail)
    traffic = jnp.where(graph.arc_map.is_link, on_links, arriving)[:, None, None]

    def tolerance(arc: Array, _: Array) -> Array:
        return jnp.finfo(flow.dtype).eps ** 0.6 * finite_or_zero(row(shortest.labels, row(graph.head, arc)))

    trees = Trees(graph, busiest(graph, traffic, Ties.of(graph, shortest, tolerance).bushes(graph, traffic)))
    per_arc = jnp.broadcast_to(_on_arcs(graph, values, turns), shortest.cost.shape)
    return graph.between_zones(TreeSums.of(trees).route_sums(per_arc))


def _on_arcs(graph: Graph, values: Array, turns: Array) -> Array:
    """A column for each class, or one for all. No route takes an arc whose value is infinite."""
    return finite_or_zero(
        jnp.stack([on_arcs(graph, own, turns, xp=jnp) for own in jnp.atleast_2d(values)], 1)
    )


def route_sums_of(result: Solved) -> RouteSums:
    """The logit route weights of a result. They are differentiable in its costs and in `theta`."""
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
    """The mean over routes of the sum of `values`, which are per arc, or per class and arc.

    They may leave out the last arcs, which then count as zero.
    """
    values = jnp.atleast_2d(values).T
    return sums.mean(jnp.pad(values, ((0, sums.graph.num_arcs - len(values)), (0, 0))))
