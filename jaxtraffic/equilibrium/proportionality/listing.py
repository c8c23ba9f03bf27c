"""Find the cells that offer a choice, list them by level, and merge the choices that repeat."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._records import Record
from ..arrays import add_at, ceil_div, fold_blocks, max_at, min_at, running_total, set_at, take, take_places
from ..bits import CellSet
from ..engine.trees import Trees, in_tree
from ..levels import level_bounds
from ..shortest_paths.graph import Graph, PerVertex
from ..vectorize import batch_max
from .alternatives import Alternatives, Cells
from .bushes import ArcMask
from .rooms import Rooms, rooms_for

VertexMask = Bool[Array, "vertex user origin"]

_CHEAP_ROOM = 2**17


class Listing(NamedTuple):
    """The alternatives of each class and origin, and the distinct ones among them."""

    each: Alternatives
    node: Int[
        Array, " node"
    ]  # Where the nodes of `each` lie in a flattened array by vertex, class and origin.
    merged: Alternatives
    twin: Int[Array, " cell"]  # The cell of `merged` that stands for each cell.

    def number(self, zones: int) -> Int[Array, " cell"]:
        """Where the cells of `each` lie in a flattened array by arc, class and origin, or below zero."""
        return self.each.place * zones + take(self.node, self.each.head) % zones


class OpenChoices(Record):
    """The cells on a cycle of their bush, whichever way they point, and the nodes that they lead to."""

    trees: Trees
    on_cycle: VertexMask  # Whether the tree's arc into the vertex is among the cells.
    cells: CellSet
    nodes: CellSet

    @staticmethod
    def of(trees: Trees, labels: PerVertex, others: ArcMask) -> "OpenChoices":
        """From a tree through each bush, and the arcs that may be taken instead."""
        on_tree = in_tree(trees.graph, trees.in_arcs)
        on_cycle = _on_cycles(trees, labels, _as_set(others & ~on_tree))
        listed = jnp.where(on_tree, take(on_cycle, trees.graph.head), others)
        return OpenChoices(trees, on_cycle, _as_set(listed), _as_set(on_cycle))

    @property
    def rooms(self) -> Rooms:
        return rooms_for(self.trees.graph.num_arcs * self.cells.num_columns, _block(self.trees), _CHEAP_ROOM)

    def listed(self, room: int) -> Listing:
        """The cells in vectors of this length, which must hold them."""
        graph, (_, users, zones), columns = self.trees.graph, self.on_cycle.shape, self.cells.num_columns
        cell, tail, head, level, slots = self._by_level(room)
        levels, shape = level_bounds(level, graph.num_vertices), (graph.num_arcs, users)
        each = Alternatives(cell // zones, tail, head, levels, shape, _block(self.trees))
        node = set_at(jnp.full_like(head, -1), head, take(graph.head, each.arc) * columns + cell % columns)
        stand_in = _first_alike(each, node // columns)
        merged, kept_at = _merged(graph, each, level, stand_in, node >= 0)
        twin = take(slots, self.cells.number_of(each.arc, take(node, take(stand_in, head)) % columns))
        return Listing(each, node, merged, jnp.where(head < 0, -1, take(kept_at, twin)))

    def _by_level(self, room: int) -> tuple[Array, ...]:
        """The sorted cells with their tails, heads and levels, and where each of `cells` lies among them."""
        graph, block, columns = self.trees.graph, _block(self.trees), self.cells.num_columns
        numbers, unused = jnp.arange(room, dtype=jnp.int32).reshape(-1, block), jnp.full(room, -1, jnp.int32)
        blocks = ceil_div(self.cells.size, block)

        def add_cells(lists: list[Array], numbers: Array) -> list[Array]:
            (arc, column), slot = self.cells[numbers], jnp.where(numbers < self.cells.size, numbers, -1)
            tail, head = (self._node(take(ends, arc), column) for ends in (graph.tail, graph.head))
            return _placed(lists, slot, [arc * columns + column, tail, head])

        cell, tail, head = (
            each.reshape(-1, block) for each in fold_blocks(add_cells, [unused] * 3, numbers, blocks)
        )
        level = _levels(tail, head, blocks, graph.num_vertices)

        def add_sorted(state: tuple, own: tuple) -> tuple:
            (vacant, lists, slots), (numbers, *found, level) = state, own
            vacant, slot = take_places(vacant, jnp.maximum(level, 0), level >= 0)
            slot = jnp.where(level >= 0, slot, -1)
            return vacant, _placed(lists, slot, [*found, level]), set_at(slots, numbers, slot)

        start = level_bounds(level.ravel(), graph.num_vertices)[:, 0], [unused] * 4, unused
        _, lists, slots = fold_blocks(add_sorted, start, (numbers, cell, tail, head, level), blocks)
        return *lists, slots

    def _node(self, vertex: Array, column: Array) -> Array:
        is_listed = take(self.on_cycle.ravel(), vertex * self.nodes.num_columns + column)
        return jnp.where(is_listed, 1 + self.nodes.number_of(vertex, column), -1)


def _as_set(mask: Array) -> CellSet:
    return CellSet.of(mask.reshape(len(mask), -1), jnp.int32(0))


def _block(trees: Trees) -> int:
    """Cells per pass of a loop: enough to amortise its overhead, yet about as few as a level has."""
    return min(
        max(2 ** (trees.graph.num_arcs * math.prod(trees.in_arcs.shape[1:]) // 4096).bit_length(), 32), 4096
    )


def _placed(lists: list[Array], slot: Array, values: list[Array]) -> list[Array]:
    return [set_at(each, slot, own) for each, own in zip(lists, values, strict=True)]


def _merged(
    graph: Graph, each: Alternatives, level: Array, stand_in: Array, is_node: Array
) -> tuple[Alternatives, Int[Array, " cell"]]:
    """The cells into the nodes that stand for the others, and where each of those cells lies among them."""
    is_kept = (each.head >= 0) & (take(stand_in, each.head) == each.head)
    slot = jnp.where(is_kept, running_total(is_kept) - 1, -1)
    renamed = take(running_total(is_node & (stand_in == jnp.arange(each.room, dtype=jnp.int32))), stand_in)
    ends = [jnp.where(end < 0, -1, take(renamed, end)) for end in (each.tail, each.head)]
    arc, tail, head = _placed([jnp.full_like(slot, -1)] * 3, slot, [each.arc, *ends])
    block = min(max(2 ** (graph.num_arcs // 32).bit_length(), 16), 512, each.block)
    levels = level_bounds(jnp.where(is_kept, level, -1), graph.num_vertices)
    return Alternatives(arc, tail, head, levels, (graph.num_arcs, 1), block), slot


def _on_cycles(trees: Trees, labels: PerVertex, off_tree: CellSet) -> VertexMask:
    """Walk back from both ends of each non-tree arc until they meet. The end with the larger label moves.

    Labels may fall along an arc that costs next to nothing. The ends then meet later, which does no harm.
    """
    graph, columns, lanes = trees.graph, off_tree.num_columns, _block(trees)
    parent, labels = trees.parent, labels.ravel()

    def move(state: tuple) -> tuple:
        marks, ends, _ = state
        above = take(parent, ends)
        height = jnp.where(above == ends, -jnp.inf, take(labels, ends))
        is_next = jnp.stack([height[0] >= height[1], height[0] < height[1]])
        moves = is_next & (ends[:1] != ends[1:]) & (above != ends)
        marks = max_at(marks, jnp.where(moves, ends, -1).max(0), jnp.ones(lanes, marks.dtype))
        return marks, jnp.where(moves, above, ends), batch_max(moves.any())

    def walk(block: Array, marks: Array) -> Array:
        numbers = block * lanes + jnp.arange(lanes, dtype=jnp.int32)
        arc, column = off_tree[numbers]
        ends = jnp.stack([take(ends, arc) * columns + column for ends in (graph.tail, graph.head)])
        ends = jnp.where(numbers[None] < off_tree.size, ends, 0)
        return lax.while_loop(lambda state: state[2], move, (marks, ends, jnp.array(True)))[0]

    blocks = batch_max(ceil_div(off_tree.size, lanes))
    # XLA scatters bytes several times faster than booleans.
    return (
        lax.fori_loop(jnp.int32(0), blocks, walk, jnp.zeros(len(parent), jnp.uint8)).reshape(
            trees.in_arcs.shape
        )
        > 0
    )


def _levels(
    tail: Int[Array, "block cell"], head: Int[Array, "block cell"], blocks: Array, most: int
) -> Array:
    """The length of the longest route to each cell's tail, and -1 for padding."""

    def extend(depth: Array, ends: tuple[Array, Array]) -> Array:
        return max_at(depth, ends[1], jnp.minimum(take(depth, ends[0]) + 1, most - 1))

    def deepen(state: tuple) -> tuple:
        depth = fold_blocks(extend, state[0], (tail, head), blocks)
        return depth, (total := depth.sum(dtype=jnp.int32)), batch_max(total != state[1])

    start = jnp.zeros(tail.size, jnp.int32), jnp.int32(0), jnp.array(True)
    depth = lax.while_loop(lambda state: state[2], deepen, start)[0]
    return jnp.where(head < 0, -1, take(depth, tail))


def _first_alike(alternatives: Alternatives, vertex: Int[Array, " node"]) -> Int[Array, " node"]:
    """For each node, the first that is reached by the same alternatives, whatever its class and origin.

    The trips to such nodes split in the same proportions. They are recognised by a hash of the routes in.
    """

    def sign(hashes: Array, cells: Cells) -> Array:
        return add_at(hashes, cells.head, _hash(take(hashes, cells.tail) + cells.place // users + 1))

    room, users = alternatives.room, alternatives.shape[1]
    hashes = alternatives.sweep(sign, jnp.zeros(room, int))
    node = jnp.arange(room, dtype=jnp.int32)
    # A node that collides in the table stays alone.
    place = jnp.where(hashes == 0, -1, hashes % room).astype(jnp.int32)
    first = take(min_at(jnp.full_like(node, room), place, node), place)
    # Without 64-bit types, the hash alone would be too short to tell all nodes apart.
    is_alike = (take(hashes, first) == hashes) & (take(vertex, first) == vertex)
    return jnp.where((place >= 0) & is_alike, first, node)


def _hash(values: Array) -> Array:
    """Multiplications and shifts that scatter integers over their whole range."""
    bits = 8 * values.dtype.itemsize
    for _ in range(3):
        values *= 0x2545F4914F6CDD1D >> (64 - bits) | 1
        values ^= lax.shift_right_logical(values, jnp.asarray(bits // 2, values.dtype))
    return values
