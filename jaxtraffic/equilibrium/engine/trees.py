"""One tree of routes per class and origin: choosing it, and its arcs."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._records import Record
from ..arrays import add_at, fold_blocks, max_at, take
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser, PerVertex
from ..shortest_paths.least_costs import LeastCosts

InArcs = Int[Array, "vertex user origin"]
"""The arc by which a tree enters each vertex; -1 at its root and where it does not reach."""
Rows = Callable[[Any], Array]
"""Takes some arcs' rows from any array by arc."""


def busiest(
    graph: Graph, flows: OriginFlows, allowed: Bool[Array, "arc user origin"] | None = None
) -> InArcs:
    """At each vertex, the arc that brings most flow, to within rounding: of those allowed, or in use."""
    users = (flows if allowed is None else allowed).shape[1]
    return _busiest(
        graph, users, flows, lambda rows: rows(flows) > 0 if allowed is None else rows(allowed), -2
    )


def cheap_tree(
    graph: Graph, flows: OriginFlows, shortest: LeastCosts, tolerates: Callable[[Rows, Array], Array]
) -> InArcs:
    """A tree of shortest routes that keeps an arc in use if it `tolerates` that arc's excess cost.

    `tolerates` is a function, so that XLA need not store a tolerance for every arc and origin.
    """

    def is_cheap(rows: Rows) -> Array:
        # `abs` changes no label. It stops XLA from storing these gathers to share them with the caller's.
        before, after = (jnp.abs(take(shortest.labels, rows(ends))) for ends in (graph.tail, graph.head))
        excess = before + rows(shortest.cost)[:, :, None] - after
        return (before < after) & ((excess <= 0) | (rows(flows) > 0) & tolerates(rows, excess))

    return _busiest(graph, shortest.cost.shape[1], flows, is_cheap, -3)


def _busiest(
    graph: Graph, users: int, flows: OriginFlows, allows: Callable[[Rows], Array], none: int
) -> InArcs:
    """`none` is the negative number that fills the array at first.

    It differs between the two trees, or XLA would make one such array and copy it for each.
    """
    # Flow in the high bits and the arc in the low bits of one integer: a maximum finds the argmax.
    arc_mask, ways_in = 2 ** graph.num_arcs.bit_length() - 1, graph.ways_in

    def keys(arcs: Int[Array, " n"], rows: Rows) -> Int[Array, "n user origin"]:
        """An arc of -1 has a key of -1."""
        size = lax.bitcast_convert_type(jnp.abs(rows(flows)).astype(jnp.float32), jnp.int32)
        return jnp.where(allows(rows), size & ~arc_mask | arcs[:, None, None], -1)

    def rows_of(arcs: Int[Array, " n"]) -> Rows:
        return partial(take, index=arcs)

    def offer(best: Array, arcs: Int[Array, " n"]) -> Array:
        return max_at(best, jnp.where(arcs < 0, -1, take(graph.head, arcs)), keys(arcs, rows_of(arcs)))

    if ways_in is None or not ways_in.pays(graph.num_arcs * users * graph.num_origins):
        every = keys(jnp.arange(graph.num_arcs, dtype=jnp.int32), jnp.asarray)
        best = max_at(jnp.full((graph.num_vertices, *every.shape[1:]), none, jnp.int32), graph.head, every)
    else:
        first = reduce(jnp.maximum, (keys(arcs, rows_of(arcs)) for arcs in ways_in.first))
        # As a matrix, or XLA would copy it for every block.
        best = fold_blocks(offer, first.reshape(len(first), -1), ways_in.further, ways_in.blocks)
        best = best.reshape(first.shape)
    return jnp.where(best < 0, -1, best & arc_mask)


def _arc_numbers(graph: Graph) -> Int[Array, "arc 1 1"]:
    return jnp.arange(graph.num_arcs, dtype=jnp.int32)[:, None, None]


def in_tree(graph: Graph, in_arcs: InArcs) -> Bool[Array, "arc user origin"]:
    return take(in_arcs, graph.head) == _arc_numbers(graph)


class Trees(Record):
    """`TreeSums` loads trips on these, and sums along them."""

    graph: Graph
    in_arcs: InArcs

    @property
    def parent(self) -> Int[Array, " cell"]:
        """In the flattened array of vertices. A root is its own parent."""
        cell = jnp.arange(self.in_arcs.size, dtype=jnp.int32).reshape(self.in_arcs.shape)
        above = take(self.graph.tail, self.in_arcs) * cell[0].size + cell[:1]
        return jnp.where(self.in_arcs < 0, cell, above).ravel()

    def arc_flow(self, throughput: PerVertex) -> PerArcAndUser:
        """Each class's flow on each arc, given the trips that enter each vertex."""
        empty = jnp.zeros(self.graph.num_arcs * self.in_arcs.shape[1], throughput.dtype)
        return add_at(empty, self._arc_and_user(), throughput).reshape(self.graph.num_arcs, -1)

    def on_ways_in(self, values: PerArcAndUser) -> PerVertex:
        """The value of the arc into each vertex. It means nothing at a root."""
        return take(values.ravel(), self._arc_and_user())

    def _arc_and_user(self) -> Int[Array, "vertex user origin"]:
        users = self.in_arcs.shape[1]
        return self.in_arcs * users + jnp.arange(users, dtype=jnp.int32)[None, :, None]
