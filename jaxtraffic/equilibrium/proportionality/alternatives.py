"""The parts of the bushes that offer a choice of route, in topological order.

A cell is an arc in the bush of one class and origin, and a node is a vertex in it. Nearly all cells carry the
same flow however routes are chosen, and most of the others repeat a choice that another class or origin also
faces. Leaving both kinds out makes the entropy problem small.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._records import Record, static
from ..levels import LevelBounds, Window, sweep
from ..vectorize import State

PerNode = Float[Array, " node"]
PerCell = Float[Array, " cell"]


class Cells(Window):
    """A block of cells. Those that are not `present` have indices of -1."""

    place: Int[Array, " cell"]
    tail: Int[Array, " cell"]
    head: Int[Array, " cell"]


class Alternatives(Record):
    """A list of cells by level, padded with -1. All cells that lead into a level's tails lie before it.

    The nodes that cells lead to are numbered from one, and vectors by node are as long as the list. Any other
    node is a root, and has the number -1. So reading a root gives entry zero, and adding to it does nothing.
    """

    place: Int[Array, " cell"]  # In a flattened array of `shape`.
    tail: Int[Array, " cell"]
    head: Int[Array, " cell"]
    levels: LevelBounds  # The last is empty.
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

        def visit(state: State, window: Window) -> State:
            indices = (window.read(each, -1) for each in (self.place, self.tail, self.head))
            return update(state, Cells(window.first, window.present, *indices))

        return sweep(visit, state, self.levels, room=self.room, block=self.block, backward=backward)
