"""The parts of the bushes that offer a choice of route, listed in topological order.

A cell is an arc in the bush of one class and origin, and a node is a vertex in it. About nine cells in ten
carry the same flow however routes are chosen, and most of the others repeat a choice that another origin also
faces. Leaving both kinds out makes the entropy problem small.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._records import Record, static
from ..arrays import add_at, ceil_div, max_at, min_at, row, take
from ..engine.trees import Trees
from ..shortest_paths.graph import Graph
from ..vectorize import State, batch_max
from .bushes import ArcMask
from .circles import any_at

# Cells per loop iteration: enough to amortise its overhead, yet few enough that padding wastes little.
_BLOCK = 512


class Cells(NamedTuple):
    """Some cells, as indices into flattened arrays. `present` is False for padding."""

    present: Bool[Array, "*cell"]
    number: Int[Array, "*cell"]  # By arc, class and origin.
    arc_and_user: Int[Array, "*cell"]
    tail: Int[Array, "*cell"]  # By vertex, class and origin.
    head: Int[Array, "*cell"]


class _Queue(NamedTuple):
    """Cells by their number, with -1 for padding."""

    numbers: Int[Array, " slot"]
    end: Int[Array, ""]

    @staticmethod
    def with_room_for(slots: int) -> "_Queue":
        return _Queue(jnp.full(slots, -1, jnp.int32), jnp.int32(0))

    def extended(self, numbers: Array, wanted: Array) -> "_Queue":
        count = jnp.cumsum(wanted, dtype=jnp.int32)
        slots = jnp.where(wanted, self.end + count - 1, len(self.numbers))
        return _Queue(self.numbers.at[slots].set(numbers, mode="drop"), self.end + count[-1])

    def padded(self, size: int) -> "_Queue":
        """With the next cell in a new block, after at least one slot of padding."""
        return self._replace(end=(self.end // size + 1) * size)


class Alternatives(Record):
    """A list of cells in blocks of equal size. It has room for every cell, but only used blocks are visited.

    The blocks are grouped in topological levels, each of which ends in padding. All cells that lead into a
    level's tails lie in earlier levels, so the cells of one block can be processed at once.
    """

    graph: Graph
    numbers: Int[Array, "block cell"]
    num_blocks: Int[Array, ""]
    is_root: Bool[Array, " node"]  # No listed cell leads there.
    stand_in: Int[Array, " node"] | None  # After `merged`, the representative of each node.
    users: int = static()

    @staticmethod
    def of(graph: Graph, listed: ArcMask) -> "Alternatives":
        """List the cells of an acyclic mask.

        A cell's level is the length of the longest route to its tail.
        """
        bushes = listed[0].size
        size = min(_BLOCK, bushes)
        blocks = ceil_div(listed.size, size)

        def add_arc(arc: Array, queue: _Queue) -> _Queue:
            return queue.extended(
                arc * bushes + jnp.arange(bushes, dtype=jnp.int32), row(listed, arc).ravel()
            )

        queue = lax.fori_loop(
            jnp.int32(0), jnp.int32(len(listed)), add_arc, _Queue.with_room_for(blocks * size)
        )
        is_root = ~any_at(graph, graph.head, listed).ravel()
        unsorted = Alternatives(
            graph, queue.numbers.reshape(-1, size), ceil_div(queue.end, size), is_root, None, listed.shape[1]
        )

        def add_level(state: tuple) -> tuple:
            level, depth, earlier, _ = state

            def add_ready(state: tuple[Array, _Queue], _: Array, cells: Cells) -> tuple[Array, _Queue]:
                depth, queue = state
                # Depths are not final yet, but any node beyond this level already shows as beyond it.
                before = jnp.where(cells.present, take(depth, cells.tail), -1)
                return max_at(depth, cells.head, before + 1), queue.extended(cells.number, before == level)

            depth, queue = unsorted.sweep(add_ready, (depth, earlier))
            return level + 1, depth, queue.padded(size), queue.end > earlier.end

        room = _Queue.with_room_for((blocks + graph.num_vertices) * size)
        first = (jnp.int32(0), (~is_root).astype(jnp.int32), room, jnp.array(True))
        return unsorted._holding(lax.while_loop(lambda state: state[-1], add_level, first)[2])

    def merged(self) -> "Alternatives":
        """Merge the nodes of one class and vertex whose origins reach them by the same alternatives.

        The trips to such nodes split in the same proportions. They are recognised by a hash of the routes in.
        """

        def sign(hashes: Array, _: Array, cells: Cells) -> Array:
            way_in = _hash(take(hashes, cells.tail) + cells.arc_and_user + 1)
            return add_at(hashes, cells.head, jnp.where(cells.present, way_in, 0))

        hashes = self.sweep(sign, jnp.zeros(self.is_root.shape, int))
        node, zones = jnp.arange(len(hashes), dtype=jnp.int32), self.graph.num_zones
        # Each vertex and class has a hash table with a slot per origin. A node that collides stays alone.
        place = node // zones * zones + (hashes % zones).astype(jnp.int32)
        first = take(min_at(jnp.full_like(node, len(node)), place, node), place)
        stand_in = jnp.where(take(hashes, first) == hashes, first, node)

        def keep(queue: _Queue, _: Array, cells: Cells) -> _Queue:
            longer = queue.extended(cells.number, cells.present & (take(stand_in, cells.head) == cells.head))
            # The result fits in the same room, since no level becomes longer.
            return longer._replace(end=jnp.where(cells.present[-1], longer.end, longer.padded(size).end))

        size = self.numbers.shape[1]
        kept = self.sweep(keep, _Queue.with_room_for(self.numbers.size))
        return replace(self._holding(kept), stand_in=stand_in)

    def standing_for(self, nodes: Array) -> Array:
        return nodes if self.stand_in is None else take(self.stand_in, nodes)

    def gathered(self, amounts: Array) -> Array:
        """Amounts by node, summed onto the nodes' representatives."""
        return add_at(jnp.zeros_like(amounts), self.standing_for(jnp.arange(len(amounts))), amounts)

    def sweep(
        self, update: Callable[[State, Array, Cells], State], state: State, *, backward: bool = False
    ) -> State:
        """Fold `update(state, block, cells)` over the blocks, away from the origins or back to them."""
        blocks = batch_max(self.num_blocks)

        def visit(turn: Array, state: State) -> State:
            block = blocks - 1 - turn if backward else turn
            return update(state, block, self.cells(row(self.numbers, block)))

        return lax.fori_loop(0, blocks, visit, state)

    def cells(self, numbers: Int[Array, "*cell"]) -> Cells:
        graph, number = self.graph, jnp.maximum(numbers, 0)
        bushes = jnp.int32(self.users * graph.num_zones)
        arc, bush = lax.div(number, bushes), lax.rem(number, bushes)
        tail, head = (take(ends, arc) * bushes + bush for ends in (graph.tail, graph.head))
        arc_and_user = lax.div(number, jnp.int32(graph.num_zones))
        return Cells(numbers >= 0, number, arc_and_user, self.standing_for(tail), head)

    def _holding(self, queue: _Queue) -> "Alternatives":
        size = self.numbers.shape[1]
        return replace(self, numbers=queue.numbers.reshape(-1, size), num_blocks=queue.end // size)


def on_cycles(trees: Trees, off_tree: ArcMask) -> Bool[Array, "vertex user origin"]:
    """Whether the tree's arc into each vertex lies on a cycle that a non-tree arc closes.

    Each non-tree arc sends a pseudo-random amount round its cycle. The amounts are integers, so they cancel
    exactly on all other arcs.
    """
    graph, amount = trees.graph, _hash(jnp.arange(1, len(off_tree) + 1))

    def send(arc: Array, ending: Array) -> Array:
        sent = jnp.where(row(off_tree, arc), amount[arc], 0)
        return ending.at[graph.tail[arc]].add(sent).at[graph.head[arc]].add(-sent)

    ending = lax.fori_loop(0, len(off_tree), send, jnp.zeros(trees.in_arcs.shape, amount.dtype))
    return trees.throughput(ending) != 0


def _hash(values: Array) -> Array:
    """Multiplications and shifts that scatter integers over their whole range."""
    bits = 8 * values.dtype.itemsize
    for _ in range(3):
        values *= 0x2545F4914F6CDD1D >> (64 - bits) | 1
        values ^= lax.shift_right_logical(values, jnp.asarray(bits // 2, values.dtype))
    return values
