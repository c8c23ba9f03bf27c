"""Room for the alternatives. Every cell could be one, but on a large network few are.

So a large network has two sizes of vector, and a computation runs in the smaller if that holds its data.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._programs import is_traced, is_true
from ..arrays import ceil_div
from ..vectorize import batch_max

Tree = TypeVar("Tree")
Rooms = tuple[int, ...]

_LEAST_PART, _MOST_PART = 16, 4  # The larger room over the smaller.
_WORTH_TWO_ROOMS = 2**15  # Shorter vectors do not repay a second compilation.


def rooms_for(most: int, block: int, cheap: int = 0) -> Rooms:
    """Lengths in whole blocks, of which the last holds `most`. A length up to `cheap` costs little."""
    usual = max(most // _LEAST_PART, min(most // _MOST_PART, cheap))
    sizes = (most,) if most < _WORTH_TWO_ROOMS else (usual, most)
    return tuple(block * ceil_div(size, block) for size in sizes)


def narrowed(rooms: Rooms, overflows: Array) -> Rooms:
    """If it is known whether the data overflow the first room, only one room need be compiled."""
    return rooms if is_traced(overflows) else (rooms[-1] if is_true(overflows) else rooms[0],)


def in_least_room(rooms: Rooms, needed: Array, compute: Callable[[int], Any]) -> Any:
    """`compute(room)` for the first room that has `needed` slots."""
    if len(rooms) == 1:
        return compute(rooms[0])
    # Without the checkpoint, a gradient would fill the larger room with the residuals of a branch not taken.
    small, large = (jax.checkpoint(partial(compute, room)) for room in rooms)
    return lax.cond(batch_max(needed > rooms[0]), large, small)


def resized(tree: Tree, room: int) -> Tree:
    """With every vector cut or padded to this length. Indices are padded with -1."""

    def resize(values: Array) -> Array:
        if values.ndim != 1:
            return values
        fill = -1 if jnp.issubdtype(values.dtype, jnp.integer) else 0
        return jnp.pad(values[:room], (0, max(room - len(values), 0)), constant_values=fill)

    return jax.tree.map(resize, tree)
