"""The parts of the bushes that offer a choice of route, in topological order.

A cell is an arc in the bush of one class and origin, and a node is a vertex in it. Nearly all cells carry the
same flow however routes are chosen, and most of the others repeat a choice that another class or origin also
faces. Leaving both kinds out makes the entropy problem small.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._records import Record, static
from ..arrays import ceil_div, row
from ..vectorize import State, batch_max

PerNode = Float[Array, " node"]
PerCell = Float[Array, " cell"]


class Cells(NamedTuple):
    """A block of cells. Those that are not `present` have indices of -1."""

    first: Int[Array, ""]
    present: Bool[Array, " cell"]
    place: Int[Array, " cell"]
    tail: Int[Array, " cell"]
    head: Int[Array, " cell"]

    def read(self, values: Array) -> Array:
        """This block's part of the values of all cells, with zero for those that are not present."""
        own = _window(values, self.first, len(self.present))
        return jnp.where(self.present, own, jnp.zeros_like(own))

    def write(self, values: Array, own: Array) -> Array:
        own = jnp.where(self.present, own, _window(values, self.first, len(self.present)))
        return lax.dynamic_update_slice_in_dim(values, own, self.first, 0, allow_negative_indices=False)


class Alternatives(Record):
    """A list of cells by level, padded with -1. All cells that lead into a level's tails lie before it.

    The nodes that cells lead to are numbered from one, and vectors by node are as long as the list. Any other
    node is a root, and has the number -1. So reading a root gives entry zero, and adding to it does nothing.
    """

    place: Int[Array, " cell"]  # In a flattened array of `shape`.
    tail: Int[Array, " cell"]
    head: Int[Array, " cell"]
    levels: Int[Array, "level 2"]  # Where each begins and ends. The last is empty.
    shape: tuple[int, int] = static()  # The arcs, and the classes that are told apart.
    block: int = static()

    @property
    def room(self) -> int:
        return len(self.place)

    @property
    def size(self) -> Int[Array, ""]:
        return self.levels[-1, 1]

    @property
    def arc(self) -> Int[Array, " cell"]:
        return self.place // self.shape[1]

    @property
    def is_root(self) -> Bool[Array, " node"]:
        return jnp.arange(self.room, dtype=jnp.int32) == 0

    def sweep(
        self, update: Callable[[State, Cells], State], state: State, *, backward: bool = False
    ) -> State:
        """Fold `update` over blocks of one level each, away from the origins or back to them."""

        def visit(_: Array, now: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
            level, position, state = now
            begin, end = row(self.levels, level)
            if backward:
                reached = jnp.maximum(position - self.block, begin)
                level, cells = jnp.maximum(level - (reached == begin), 0), self._between(reached, position)
            else:
                reached = jnp.minimum(position + self.block, end)
                level, cells = level + (reached == end), self._between(position, reached)
            return level, reached, update(state, cells)

        sizes = self.levels[:, 1] - self.levels[:, 0]
        last = jnp.maximum((sizes > 0).sum(dtype=jnp.int32) - 1, 0)
        start = (last, self.size) if backward else (jnp.int32(0), jnp.int32(0))
        return lax.fori_loop(0, batch_max(ceil_div(sizes, self.block).sum()), visit, (*start, state))[2]

    def _between(self, begin: Array, end: Array) -> Cells:
        first = jnp.minimum(begin, self.room - self.block)
        slot = first + jnp.arange(self.block, dtype=jnp.int32)
        present = (slot >= begin) & (slot < end)
        indices = (_window(each, first, self.block) for each in (self.place, self.tail, self.head))
        return Cells(first, present, *(jnp.where(present, each, -1) for each in indices))


def _window(values: Array, first: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(values, first, length, allow_negative_indices=False)
