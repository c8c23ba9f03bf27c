"""Find circles (directed cycles) of arcs, and remove the flow that circulates round them.

A solve leaves such flow only where it costs next to nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, UInt32

from ..arrays import max_at, take
from ..bits import from_words, or_at, to_words
from ..engine.trees import Trees, busiest, in_tree
from ..shortest_paths.graph import Graph, OriginFlows

ArcBits = UInt32[Array, "arc user word"]
"""A set of arcs for each class and origin, with 32 origins in a word."""


def for_all_origins(mask: ArrayLike) -> ArcBits:
    return jnp.where(mask, ~jnp.uint32(0), 0)


def any_at(graph: Graph, ends: Array, arcs: ArcBits) -> UInt32[Array, "vertex user word"]:
    """Whether any of `arcs` has its end at each vertex."""
    return or_at(jnp.zeros((graph.num_vertices, *arcs.shape[1:]), arcs.dtype), ends, arcs)


def after_circles(graph: Graph, arcs: ArcBits, *, and_before: bool = False) -> ArcBits:
    """Those of `arcs` that can be reached from a circle of them, and with `and_before` lead to one too."""

    def peel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        arcs, _ = state
        left = arcs & take(any_at(graph, graph.head, arcs), graph.tail)
        if and_before:
            left &= take(any_at(graph, graph.tail, arcs), graph.head)
        return left, (left != arcs).any()

    return lax.while_loop(lambda state: state[1], peel, (arcs, jnp.array(True)))[0]


def circulating(graph: Graph, flows: OriginFlows, among: ArrayLike) -> ArcBits:
    """The arcs in `among` whose flow lies on a circle of them, or comes from one."""
    return after_circles(graph, to_words(flows > 0) & for_all_origins(among))


def without_circulation(graph: Graph, flows: OriginFlows, among: ArrayLike = True) -> OriginFlows:
    """`flows`, less what runs round circles of the arcs in `among` and so belongs to no trip."""

    def cancel(state: tuple[OriginFlows, ArcBits]) -> tuple[OriginFlows, ArcBits]:
        flows = _cancel(graph, state[0], from_words(state[1])[:, :, : graph.num_origins])
        return flows, circulating(graph, flows, among)

    return lax.while_loop(
        lambda state: state[1].max() > 0, cancel, (flows, circulating(graph, flows, among))
    )[0]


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
