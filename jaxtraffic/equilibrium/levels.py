"""Passes over a list that is sorted by level, where an entry depends only on those of other levels."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._records import Record
from .arrays import add_at, ceil_div, row, running_total
from .vectorize import State, batch_max

LevelBounds = Int[Array, "level 2"]
"""Where each level begins and ends in the list."""


class Window(Record):
    """A block of the list. Only the entries that are `present` belong to the current step."""

    first: Int[Array, ""]
    present: Bool[Array, " entry"]

    def read(self, values: Array, absent: int = 0) -> Array:
        """This block's part of the values of the whole list."""
        own = self._slice(values)
        return jnp.where(self.present, own, jnp.full_like(own, absent))

    def write(self, values: Array, own: Array) -> Array:
        own = jnp.where(self.present, own, self._slice(values))
        return lax.dynamic_update_slice_in_dim(values, own, self.first, 0, allow_negative_indices=False)

    def _slice(self, values: Array) -> Array:
        return lax.dynamic_slice_in_dim(values, self.first, len(self.present), allow_negative_indices=False)


def level_bounds(level: Int[Array, " entry"], num_levels: int) -> LevelBounds:
    """Those of these entries once they are sorted. An entry of level -1 is left out."""
    sizes = add_at(jnp.zeros(num_levels, jnp.int32), level, jnp.ones_like(level))
    ends = running_total(sizes)
    return jnp.stack([ends - sizes, ends], 1)


def sweep(
    update: Callable[[State, Window], State],
    state: State,
    levels: LevelBounds,
    *,
    room: int,
    block: int,
    backward: bool,
) -> State:
    """Fold `update` over windows of one level each, in a list whose vectors have `room` entries."""

    def between(begin: Array, end: Array) -> Window:
        first = jnp.minimum(begin, room - block)
        slot = first + jnp.arange(block, dtype=jnp.int32)
        return Window(first, (slot >= begin) & (slot < end))

    def visit(_: Array, now: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        level, position, state = now
        begin, end = row(levels, level)
        if backward:
            reached = jnp.maximum(position - block, begin)
            level, window = jnp.maximum(level - (reached == begin), 0), between(reached, position)
        else:
            reached = jnp.minimum(position + block, end)
            level, window = level + (reached == end), between(position, reached)
        return level, reached, update(state, window)

    sizes = levels[:, 1] - levels[:, 0]
    last = jnp.maximum((sizes > 0).sum(dtype=jnp.int32) - 1, 0)
    start = (last, levels[-1, 1]) if backward else (jnp.int32(0), jnp.int32(0))
    return lax.fori_loop(0, batch_max(ceil_div(sizes, block).sum()), visit, (*start, state))[2]
