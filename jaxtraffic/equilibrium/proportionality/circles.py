"""Find circles (directed cycles) of arcs, and remove the flow that circulates round them.

A solve leaves such flow only where it costs next to nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..arrays import max_at, take
from ..engine.trees import Trees, busiest, in_tree
from ..shortest_paths.graph import Graph, OriginFlows
from ..vectorize import only_if


def any_at(graph: Graph, ends: Array, arcs: Array) -> Array:
    """Whether any of `arcs` has its end at each vertex."""
    # XLA scatters bytes several times faster than booleans.
    none = jnp.zeros((graph.num_vertices, *arcs.shape[1:]), jnp.uint8)
    return max_at(none, ends, arcs.astype(jnp.uint8)) > 0


def after_circles(graph: Graph, arcs: Array, *, and_before: bool = False) -> Array:
    """Those of `arcs` that can be reached from a circle of them, and with `and_before` lead to one too."""

    def peel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        arcs, _ = state
        left = arcs & take(any_at(graph, graph.head, arcs), graph.tail)
        if and_before:
            left &= take(any_at(graph, graph.tail, arcs), graph.head)
        return left, (left != arcs).any()

    return lax.while_loop(lambda state: state[1], peel, (arcs, jnp.array(True)))[0]


def without_circulation(graph: Graph, flows: OriginFlows, among: ArrayLike = True) -> OriginFlows:
    """`flows`, less what runs round circles of the arcs in `among` and so belongs to no trip."""

    def cancel(state: tuple[OriginFlows, Array]) -> tuple[OriginFlows, Array]:
        flows, _ = state
        circling = after_circles(graph, (flows > 0) & among)
        return only_if(circling.any(), lambda: _cancel(graph, flows, circling), flows), circling.any()

    return lax.while_loop(lambda state: state[1], cancel, (flows, jnp.array(True)))[0]


def _cancel(graph: Graph, flows: OriginFlows, circling: Array) -> OriginFlows:
    """Follow each vertex's busiest incoming arc, and take the least flow off every circle that this finds."""
    ways_in = Trees(graph, busiest(graph, flows, circling))
    is_entered = ways_in.in_arcs.ravel() >= 0

    # Pointer doubling: after as many steps back as there are vertices, a walk has reached a circle, and one
    # that began on a circle has seen all of it.
    def double(_: int, walk: tuple[Array, Array]) -> tuple[Array, Array]:
        end, least = walk
        return take(end, end), jnp.minimum(least, take(least, end))

    entering = jnp.take_along_axis(flows, jnp.maximum(ways_in.in_arcs, 0), 0).ravel()
    end, least = lax.fori_loop(0, graph.num_vertices.bit_length(), double, (ways_in.parent, entering))
    on_circle = max_at(jnp.zeros_like(is_entered), end, is_entered)
    amount = jnp.where(on_circle, least, 0).reshape(ways_in.in_arcs.shape)
    return flows - jnp.where(in_tree(graph, ways_in.in_arcs), take(amount, graph.head), 0)
