"""Shortest routes and flows by zone pair, in dense arrays: these models are for small graphs.

Arrays are indexed by class, then by zone, then by arc or vertex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..shortest_paths.graph import Graph, ZoneMatrices, interzonal

PerCommodity = Float[Array, "user zone arc"]
PerPair = Float[Array, "user origin zone arc"]


class ShortestRoutes(NamedTuple):
    """From every vertex to every zone."""

    cost: Float[Array, "user zone vertex"]
    next_arc: Int[Array, "user zone vertex"]  # -1 at the zone, and where there is no route.


def shortest_routes(graph: Graph, cost: Float[Array, "user arc"]) -> ShortestRoutes:
    """By Bellman and Ford's method. Only a strict saving changes a route, so no route has a cycle."""
    cost = jnp.maximum(jax.lax.stop_gradient(cost), 0)

    def relax(state: tuple[ShortestRoutes, Array]) -> tuple[ShortestRoutes, Array]:
        known, _ = state
        least, arc = least_out_arc(graph, cost[:, None, :] + known.cost[..., graph.head])
        saves = least < known.cost
        routes = ShortestRoutes(jnp.where(saves, least, known.cost), jnp.where(saves, arc, known.next_arc))
        return routes, saves.any()

    shape = (len(cost), graph.num_zones, graph.num_vertices)
    labels = jnp.broadcast_to(jnp.where(at_zone(graph, graph.sink), 0, jnp.inf).astype(cost.dtype), shape)
    start = ShortestRoutes(labels, jnp.full(shape, -1))
    return jax.lax.while_loop(lambda state: state[1], relax, (start, jnp.array(True)))[0]


def at_zone(graph: Graph, vertices: Int[Array, " zone"]) -> Bool[Array, "1 zone vertex"]:
    """Marks each zone's own vertex."""
    return (vertices[:, None] == jnp.arange(graph.num_vertices)[None, :])[None]


def from_origins(graph: Graph, values: Float[Array, "user zone vertex"]) -> ZoneMatrices:
    """The values at the zones' sources as zone matrices, with zero on the diagonal."""
    return interzonal(jnp.swapaxes(values[..., graph.source], 1, 2))


def on_tree(graph: Graph, routes: ShortestRoutes) -> Bool[Array, "user zone arc"]:
    return routes.next_arc[..., graph.tail] == jnp.arange(graph.num_arcs)[None, None, :]


def arcs_taken(graph: Graph, routes: ShortestRoutes) -> PerPair:
    """One on each arc of each zone pair's shortest route, and zero elsewhere."""
    one_trip = jnp.ones((len(routes.cost), graph.num_zones, graph.num_zones), routes.cost.dtype)
    return split_by_origin(graph, on_tree(graph, routes).astype(one_trip.dtype), one_trip)


def split_by_origin(graph: Graph, flows: PerCommodity, trips: ZoneMatrices) -> PerPair:
    """Each pair's flow, if all trips to a destination divide at a vertex as its `flows` do."""
    return _spread(graph, flows, interzonal(trips), graph.source, graph.tail, graph.head)


def split_by_destination(graph: Graph, flows: PerCommodity, trips: ZoneMatrices) -> PerPair:
    """The same from flows by origin, working back from the destinations."""
    backwards = jnp.swapaxes(interzonal(trips), 1, 2)
    return jnp.swapaxes(_spread(graph, flows, backwards, graph.sink, graph.head, graph.tail), 1, 2)


def _spread(
    graph: Graph, flows: PerCommodity, trips: ZoneMatrices, starts: Array, tail: Array, head: Array
) -> PerPair:
    leaving = sum_at(graph, flows, tail)[..., tail]
    share = jnp.where(flows > 0, flows / leaving, 0)[:, None]
    starting = trips[..., None] * at_zone(graph, starts)[:, :, None, :]

    def push(state: tuple[PerPair, PerPair, Array]) -> tuple[PerPair, PerPair, Array]:
        front, total, count = state
        front = share * sum_at(graph, front, head)[..., tail]
        return front, total + front, count + 1

    def moving(state: tuple[PerPair, PerPair, Array]) -> Array:
        return (state[0] > 0).any() & (state[2] < graph.num_vertices)

    first = share * starting[..., tail]
    return jax.lax.while_loop(moving, push, (first, first, jnp.array(0)))[1]


def arriving(graph: Graph, flows: PerCommodity) -> PerCommodity:
    """Acyclic flows, without the stray flow that ends before it reaches its destination."""

    def peel(state: tuple[PerCommodity, Array]) -> tuple[PerCommodity, Array]:
        flows, _ = state
        leads_on = (sum_at(graph, flows, graph.tail) > 0) | at_zone(graph, graph.sink)
        left = jnp.where(leads_on[..., graph.head], flows, 0)
        return left, ((flows > 0) & (left == 0)).any()

    return jax.lax.while_loop(lambda state: state[1], peel, (flows, jnp.array(True)))[0]


def sum_at(graph: Graph, values: Array, ends: Int[Array, " arc"]) -> Array:
    """Values per arc, added up at the vertex given for each arc."""
    return jnp.zeros((*values.shape[:-1], graph.num_vertices), values.dtype).at[..., ends].add(values)


def least_out_arc(graph: Graph, values: PerCommodity) -> tuple[Array, Array]:
    """The least value on the arcs that leave each vertex, and an arc that has it."""
    shape = (*values.shape[:2], graph.num_vertices)
    least = jnp.full(shape, jnp.inf, values.dtype).at[..., graph.tail].min(values)
    attaining = jnp.where(values == least[..., graph.tail], jnp.arange(graph.num_arcs)[None, None, :], -1)
    return least, jnp.full(shape, -1).at[..., graph.tail].max(attaining)
