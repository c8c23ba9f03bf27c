"""Each origin's route choices, traced as walks that close a cycle between two trees."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import ceil_div, fold_blocks, index_type, max_at, set_row, take
from ..bits import CellSet
from ..shortest_paths.graph import Graph
from ..vectorize import State, batch_max
from .trees import PerVertex

PerWalk = Float[Array, " walk"]


@dataclass(frozen=True)
class Buffers:
    """Array sizes for one round of cycles. What does not fit waits for the next round."""

    lanes: int  # Walks traced side by side.
    block: int  # Entries handled by one pass of a loop.
    blocks: int
    walks: int
    cycles: int

    @staticmethod
    def for_problem(graph: Graph, users: int, *, all_cycles: bool = False) -> "Buffers":
        """Sizes found by timing the published networks: large enough that most steps take one round.

        With `all_cycles`, an equilibrium's cycles should fit at once, and leave room for as many walks.
        """
        rows = graph.num_arcs * users
        cells = rows * graph.num_origins
        lanes = 2 ** int(np.clip(np.log2(cells) / 2 - 2, 4, 10))
        block = 8 * lanes
        # Newton's vectors are as long as the room for cycles, so a step gets less than the derivative.
        cycles = min(cells, max(min(3 * rows, max(cells // 256, rows, 4096)), 256))
        if all_cycles:
            cycles = max(cycles, min(cells // 64, 3 * rows), cells // 192, min(cells // 4, 8192))
        walks = int(np.clip(cells // 48, (1 + all_cycles) * cycles, 8 * cycles))
        typical = min(walks * (8 + math.isqrt(graph.num_vertices)), max(cells // 3, 2**18))
        if not all_cycles:  # Every round clears its buffers, and a region's rounds leave more of them empty.
            walks = min(walks, max(5 * cycles // 2, 2**17))
            typical = min(typical, max(cells // 6, 2**22))
        # A lane must have room for the longest walk, or that walk would wait for ever. On a network with
        # many vertices, fewer lanes keep that room from filling the memory.
        while lanes > 16 and lanes * longest_walk(graph) > 1.5 * typical:
            lanes //= 2
        entries = max(typical, lanes * (longest_walk(graph) + 1))
        return Buffers(lanes, block, ceil_div(entries, block), block * ceil_div(walks, block), cycles)


def longest_walk(graph: Graph) -> int:
    """Each side of a cycle visits a vertex at most once."""
    return 2 * graph.num_vertices


class Entries(eqx.Module):
    """A sparse matrix of signs in blocks of equal size, padded with sign 0."""

    arc: Int[Array, "block entry"]
    owner: Int[Array, "block entry"]
    sign: Int[Array, "block entry"]  # +1 on the cheap side, -1 on the costly side.


class Walks(eqx.Module):
    """Cycles as each origin sees them."""

    entries: Entries
    blocks: Int[Array, ""]
    column: Int[Array, " walk"]  # The class and origin, flattened.
    closed: Bool[Array, " walk"]
    count: Int[Array, ""]  # How many were followed to their end.
    num_columns: int = eqx.field(static=True)

    @staticmethod
    def none(graph: Graph, users: int, buffers: Buffers) -> "Walks":
        zero, column = jnp.int32(0), jnp.zeros(buffers.walks, jnp.int32)
        types = index_type(graph.num_arcs), index_type(buffers.walks), jnp.int8
        entries = Entries(*(jnp.zeros((buffers.blocks, buffers.block), dtype) for dtype in types))
        return Walks(entries, zero, column, column > 0, zero, users * graph.num_origins)

    def cell(self, block: Entries) -> Int[Array, " entry"]:
        """Where these entries lie in the flattened flows by arc, class and origin."""
        return block.arc * self.num_columns + take(self.column, block.owner)

    def fold(self, update: Callable[[State, Entries], State], state: State) -> State:
        return fold_blocks(update, state, self.entries, self.blocks)


class _Lanes(NamedTuple):
    """The walks in progress. A length of zero marks one that has yet to take its first arc."""

    walk: Array
    length: Array
    costly_end: Array
    cheap_end: Array
    milestone: Array


def trace(
    graph: Graph,
    labels: PerVertex,
    costly: Int[Array, "*cell"],
    cheap: Int[Array, "*cell"],
    starts: CellSet,
    first: Int[Array, ""],
    wanted: Int[Array, ""],
    earlier: Walks,
    buffers: Buffers,
) -> Walks:
    """Add walks to `earlier` from `wanted` arcs of `starts`, beginning at number `first`, or as many as fit.

    One end walks back from the arc's tail along `costly`, the other from its head along `cheap`. The
    end with the larger label moves, until they meet. A lane takes a new walk as soon as it is free, so
    a long cycle holds up no other.
    """
    end = jnp.minimum(earlier.count + wanted, buffers.walks)
    start_arc, column = _list_cells(starts, first - earlier.count, end, buffers)
    column = jnp.where(jnp.arange(buffers.walks) < earlier.count, earlier.column, column)
    columns, rows_per_block = earlier.num_columns, buffers.block // buffers.lanes

    def advance(state: tuple) -> tuple:
        position, lanes, entries, closed = state
        walk = jnp.minimum(lanes.walk, buffers.walks - 1)
        is_new = lanes.length == 0
        arc = take(start_arc, walk)
        costly_end = jnp.where(is_new, take(graph.head, arc), lanes.costly_end)
        cheap_end = jnp.where(is_new, costly_end, lanes.cheap_end)

        def at(values: Array, vertex: Array) -> Array:
            return take(values.ravel(), vertex * columns + jnp.broadcast_to(take(column, walk), vertex.shape))

        # Both labels in one gather: a CPU hands each gather from a large array to its threads.
        on_costly = jnp.greater_equal(*at(labels, jnp.stack([costly_end, cheap_end])))
        arc = jnp.where(is_new, arc, jnp.where(on_costly, at(costly, costly_end), at(cheap, cheap_end)))
        moving = (lanes.walk < end) & (arc >= 0)
        sign = jnp.where(moving, jnp.where(on_costly, -1, 1), 0).astype(jnp.int8)
        arc = jnp.maximum(arc, 0)

        behind = take(graph.tail, arc)
        costly_end = jnp.where(sign < 0, behind, costly_end)
        cheap_end = jnp.where(sign > 0, behind, cheap_end)
        length = lanes.length + 1
        met = (sign != 0) & (costly_end == cheap_end)
        # Flow can run in a circle. Brent's test notices, and a walk that starts on the circle removes it.
        circling = (sign < 0) & ~is_new & (costly_end == lanes.milestone)
        over = met | circling | (sign == 0) | (length >= longest_walk(graph))
        milestone = jnp.where(length & lanes.length == 0, costly_end, lanes.milestone)

        row = Entries(arc, walk, sign)
        entries = jax.tree.map(lambda buffer, values: set_row(buffer, position, values), entries, row)
        closed = max_at(closed, walk, met)
        next_walk = jnp.where(over, lanes.walk + buffers.lanes, lanes.walk)
        lanes = _Lanes(next_walk, jnp.where(over, 0, length), costly_end, cheap_end, milestone)
        return position + 1, lanes, entries, closed

    def unfinished(state: tuple) -> Array:
        position, lanes, *_ = state
        return (position < buffers.blocks * rows_per_block) & batch_max((lanes.walk < end).any())

    lane = jnp.arange(buffers.lanes, dtype=jnp.int32)
    idle = _Lanes(earlier.count + lane, *[jnp.zeros_like(lane)] * 4)
    entries = jax.tree.map(lambda buffer: buffer.reshape(-1, buffers.lanes), earlier.entries)
    start = (batch_max(earlier.blocks) * rows_per_block, idle, entries, earlier.closed)
    rows, lanes, entries, closed = lax.while_loop(unfinished, advance, start)
    return Walks(
        entries=jax.tree.map(lambda buffer: buffer.reshape(buffers.blocks, buffers.block), entries),
        blocks=ceil_div(rows, rows_per_block),
        column=column,
        closed=closed,
        count=jnp.minimum(lanes.walk.min(), end),
        num_columns=columns,
    )


def _list_cells(cells: CellSet, first: Array, wanted: Array, buffers: Buffers) -> tuple[Array, Array]:
    def list_block(block: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
        found = cells[first + block * buffers.block + jnp.arange(buffers.block, dtype=jnp.int32)]
        return jax.tree.map(lambda buffer, values: set_row(buffer, block, values), lists, found)

    empty = jnp.zeros((buffers.walks // buffers.block, buffers.block), jnp.int32)
    arcs, columns = lax.fori_loop(0, ceil_div(wanted, buffers.block), list_block, (empty, empty))
    return arcs.ravel(), columns.ravel()
