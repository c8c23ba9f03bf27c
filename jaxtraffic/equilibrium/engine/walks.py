"""Each origin's route choices, traced as walks that close a cycle between two trees."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from ..._records import Record, static
from ..arrays import ceil_div, max_at, row, running_total, set_row, take
from ..bits import CellSet
from ..shortest_paths.graph import Graph, PerVertex
from ..vectorize import batch_max, is_vectorized
from . import tuning
from .sign_matrix import Block, SignMatrix, column_of, encode
from .trees import InArcs

PerWalk = Float[Array, " walk"]
TreeCodes = UInt[Array, " cell"]
"""Trees as `for_tracing` stores them."""


@dataclass(frozen=True)
class Buffers:
    """Array sizes for one round of cycles. What does not fit waits for the next round."""

    lanes: int  # Walks traced side by side.
    chunk: int  # Entries of one walk that lie together.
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
        on_gpu = is_vectorized()
        lanes = 2 ** min(max(int(math.log2(cells) / 2 - 2), 4), 10) * tuning.LANE_FACTOR[on_gpu]
        chunk, block = tuning.CHUNK[graph.is_region], tuning.BLOCK_PER_LANE[graph.is_region] * lanes
        # Newton's vectors are as long as the buffer of cycles, so a derivative gets a larger one.
        cycles = min(cells, max(min(3 * rows, max(cells // 256, rows, 4096)), 256))
        if all_cycles:
            cycles = max(cycles, min(cells // 64, 3 * rows), cells // 192, min(cells // 4, 8192))
        elif graph.is_region and graph.num_origins < graph.num_zones:
            cycles = min(cycles, 3 * rows // 2)  # Each device holds only some of the origins' cycles.
        walks = min(max(cells // 48, (1 + all_cycles) * cycles), 8 * cycles)
        typical = min(walks * (8 + math.isqrt(graph.num_vertices)), max(cells // 3, 2**18))
        if not all_cycles:  # Every round clears its buffers, and every scenario of a batch has its own.
            walks = min(walks, int(tuning.WALKS_PER_CYCLE[graph.is_region] * cycles))
            typical = min(typical, max(cells // tuning.CELLS_PER_ENTRY[graph.is_region], 2**17))
        # A lane must have room for the longest walk, or that walk would wait for ever. On a network with
        # many vertices, fewer lanes keep that room from filling the memory.
        while lanes > 16 and lanes * longest_walk(graph) > max(1.5 * typical, on_gpu * cells):
            lanes //= 2
        entries = max(typical, lanes * (longest_walk(graph) + chunk))
        return Buffers(lanes, chunk, block, ceil_div(entries, block), block * ceil_div(walks, block), cycles)


def longest_walk(graph: Graph) -> int:
    """Each side of a cycle visits a vertex at most once."""
    return 2 * graph.num_vertices


class Walks(Record):
    """Cycles as each origin sees them."""

    arcs: SignMatrix  # +1 on the cheap side, -1 on the costly side.
    column: Int[Array, " walk"]  # The class and origin, flattened.
    closed: Bool[Array, " walk"]
    count: Int[Array, ""]  # How many were followed to their end.
    num_columns: int = static()

    @staticmethod
    def none(graph: Graph, users: int, buffers: Buffers) -> "Walks":
        arcs = SignMatrix.empty(buffers.walks, graph.num_arcs, buffers.blocks, buffers.block, buffers.chunk)
        column = jnp.zeros(buffers.walks, jnp.int32)
        return Walks(arcs, column, column > 0, jnp.int32(0), users * graph.num_origins)

    def cell(self, block: Block) -> Int[Array, " entry"]:
        """Where these entries lie in the flattened flows by arc, class and origin."""
        return block.column * self.num_columns + block.by_entry(self.column)


def for_tracing(graph: Graph, tree: InArcs) -> TreeCodes:
    """Flat, or XLA would copy it to change the layout of an axis of length one."""
    return encode(tree.ravel(), 1).astype(jnp.uint16 if graph.num_arcs < 2**16 else jnp.uint32)


def is_off_tree(graph: Graph, tree: TreeCodes, stride: int = 1) -> Bool[Array, "arc user origin"]:
    """For one arc in every `stride`."""
    own_code = for_tracing(graph, jnp.arange(0, graph.num_arcs, stride, dtype=jnp.int32))
    way_in = take(tree.reshape(graph.num_vertices, -1, graph.num_origins), graph.head[::stride])
    return way_in != own_code[:, None, None]


class _Lanes(NamedTuple):
    """The walks in progress."""

    length: Array
    costly_end: Array
    cheap_end: Array
    milestone: Array
    moves: Int[Array, "move lane"]  # The entries of a chunk, and the one after: zero once the walk is over.


def trace(
    graph: Graph,
    labels: PerVertex,
    costly: TreeCodes,
    cheap: TreeCodes,
    non_tree: CellSet,
    first: Int[Array, ""],
    wanted: Int[Array, ""],
    earlier: Walks,
    buffers: Buffers,
) -> Walks:
    """Add walks to `earlier` from `wanted` arcs of `non_tree`, from number `first`, or as many as fit.

    One end walks back from the arc's tail along `costly`, the other from its head along `cheap`. The
    end with the larger label moves, until they meet. A lane takes a new walk as soon as it is free, so
    a long cycle holds up no other.
    """
    end = jnp.minimum(earlier.count + wanted, buffers.walks)
    closing_arc, column = _list_cells(non_tree, first - earlier.count, end, buffers)
    column = jnp.where(jnp.arange(buffers.walks) < earlier.count, earlier.column, column)
    columns, turn = earlier.num_columns, buffers.lanes * buffers.chunk
    turns_per_block = buffers.block // turn

    def move(column: Array, number: Array, lanes: _Lanes) -> _Lanes:
        """Make one move and look up the next.

        The result goes into a buffer, because XLA would otherwise split each short gather among threads.
        """
        code = row(lanes.moves, number)
        behind = take(graph.tail, column_of(code))
        costly_end = jnp.where(code < 0, behind, lanes.costly_end)
        cheap_end = jnp.where(code > 0, behind, lanes.cheap_end)
        length = lanes.length + 1
        # Flow can run in a circle. Brent's test notices, and a walk that starts on the circle removes it.
        circling = (code < 0) & (length > 1) & (costly_end == lanes.milestone)
        over = (code == 0) | (costly_end == cheap_end) | circling | (length >= longest_walk(graph))
        milestone = jnp.where(length & lanes.length == 0, costly_end, lanes.milestone)

        def at(values: Array, vertex: Array) -> Array:
            return take(values.ravel(), vertex * columns + column)

        on_costly = at(labels, costly_end) >= at(labels, cheap_end)
        code = jnp.where(
            on_costly, -at(costly, costly_end).astype(jnp.int32), at(cheap, cheap_end).astype(jnp.int32)
        )
        return _Lanes(
            length, costly_end, cheap_end, milestone, set_row(lanes.moves, number + 1, code * ~over)
        )

    def fill_chunks(state: tuple) -> tuple:
        position, next_walk, lanes, codes, rows, closed = state
        walk, is_new = jnp.minimum(next_walk, buffers.walks - 1), lanes.moves[-1] == 0
        arc, is_busy = take(closing_arc, walk), next_walk < end
        costly_end, cheap_end = (
            jnp.where(is_new, take(graph.head, arc), each) for each in (lanes.costly_end, lanes.cheap_end)
        )
        moves = set_row(
            lanes.moves, jnp.int32(0), jnp.where(is_new, encode(arc, -1) * is_busy, lanes.moves[-1])
        )
        lanes = _Lanes(lanes.length * ~is_new, costly_end, cheap_end, lanes.milestone, moves)
        lanes = lax.fori_loop(
            jnp.int32(0), jnp.int32(buffers.chunk), partial(move, take(column, walk)), lanes
        )
        is_over = lanes.moves[-1] == 0
        return (
            position + 1,
            jnp.where(is_over, next_walk.max() + running_total(is_over), next_walk),
            lanes,
            set_row(codes, position, lanes.moves[:-1].T.ravel()),
            set_row(rows, position, walk),
            max_at(closed, walk, is_busy & (lanes.costly_end == lanes.cheap_end)),
        )

    def unfinished(state: tuple) -> Array:
        position, walk, *_ = state
        return (position < buffers.blocks * turns_per_block) & batch_max((walk < end).any())

    lane, known = jnp.arange(buffers.lanes, dtype=jnp.int32), earlier.arcs
    zero, no_moves = jnp.zeros_like(lane), jnp.zeros((buffers.chunk + 1, buffers.lanes), jnp.int32)
    idle = _Lanes(zero, zero, zero, zero, no_moves)
    filled = known.code.reshape(-1, turn), known.row.reshape(-1, buffers.lanes), earlier.closed
    start = (batch_max(known.blocks) * turns_per_block, earlier.count + lane, idle, *filled)
    turns, walk, _, codes, rows, closed = lax.while_loop(unfinished, fill_chunks, start)
    arcs = SignMatrix(
        codes.reshape(known.code.shape), rows.reshape(known.row.shape), ceil_div(turns, turns_per_block)
    )
    return Walks(arcs, column, closed, jnp.minimum(walk.min(), end), columns)


def _list_cells(cells: CellSet, first: Array, wanted: Array, buffers: Buffers) -> tuple[Array, Array]:
    def list_block(block: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
        found = cells[first + block * buffers.block + jnp.arange(buffers.block, dtype=jnp.int32)]
        return jax.tree.map(lambda buffer, values: set_row(buffer, block, values), lists, found)

    empty = jnp.zeros((buffers.walks // buffers.block, buffers.block), jnp.int32)
    arcs, columns = lax.fori_loop(0, ceil_div(wanted, buffers.block), list_block, (empty, empty))
    return arcs.ravel(), columns.ravel()
