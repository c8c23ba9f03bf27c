"""A fixed list of shortest-path relaxations, to run one by one or level by level."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int
from numpy.typing import NDArray

from ..._records import Record, static
from ..arrays import ceil_div, indices, min_at, row, set_row, take

Indices = NDArray[np.intp]

_MANY_ROWS = 2**20  # More are padded from the start, which saves keeping a second copy.


class Schedule(Record):
    """Relaxations `values[target] = min(values[target], values[source] + weights[edge], ...)`, in order.

    Without `weights`, the values are their own weights. The relaxations of one level do not depend on each
    other. A window starts a run of `width` of them at each level, and again until the level is covered. A
    run may spill into the next level: relaxing early does no harm.
    """

    rows: Int[Array, "relaxation index"]  # A target, then pairs of a source and an edge.
    sequence: Int[Array, " relaxation"] | None  # The rows to take one by one, if not as they stand.
    count: Int[ArrayLike, ""]  # Any further rows are padding.
    windows: Int[Array, " window"] | None  # The first row of each.
    width: int = static()

    @staticmethod
    def of(rows: Indices, level: Indices, turn: Indices | None = None) -> "Schedule":
        """`level` is each row's, in rising order.

        `turn` ranks the rows in another valid order, for taking them one by one.
        """
        if len(rows) == 0:  # Loops need a row to trace, and this one changes nothing.
            rows, level, turn = np.zeros((1, rows.shape[1]), np.intp), np.zeros(1, np.intp), None
        bounds = np.concatenate([[0], np.flatnonzero(np.diff(level)) + 1, [len(rows)]])
        # A window as wide as the mean level at most doubles both the number of steps and the work.
        width = ceil_div(len(rows), len(bounds) - 1)
        windows = np.concatenate([np.arange(*level_bounds, width) for level_bounds in pairwise(bounds)])
        sequence = None if turn is None else indices(np.argsort(turn, kind="stable"))
        stored = _with_room(rows, 0) if len(rows) > _MANY_ROWS else indices(rows)
        return Schedule(stored, sequence, np.int32(len(rows)), indices(windows), width)

    def padded(self, usual: int) -> "Schedule":
        """With a number of rows that other schedules share, and only what `in_sequence` needs."""
        rows = self.rows if self.sequence is None else np.asarray(self.rows)[self.sequence]
        return Schedule(_with_room(rows, usual), None, self.count, None, 0)

    def in_sequence(self, values: Array, weights: Array | None = None) -> Array:
        """Apply every relaxation, one row at a time."""

        # XLA does not vectorise an update in place, so each pass finds a row and the next one stores it.
        def relax(position: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values = set_row(*state)
            target, *pairs = row(
                self.rows, position if self.sequence is None else row(self.sequence, position)
            )
            return values, target, reduce(_lower, _offers(row, values, weights, pairs), row(values, target))

        return set_row(*lax.fori_loop(jnp.int32(0), self.count, relax, (values, jnp.int32(0), values[0])))

    def by_level(self, values: Array, weights: Array | None = None) -> Array:
        """Apply every relaxation, a window at a time."""
        # Floats that are not negative are ordered as their bits are. A GPU has an atomic minimum only for
        # integers, and needs a compare-and-swap loop for floats.
        floats, integers = values.dtype, jnp.dtype(f"int{8 * values.dtype.itemsize}")

        def relax(bits: Array, first: Array) -> tuple[Array, None]:
            target, *pairs = lax.dynamic_slice_in_dim(self.rows, first, self.width).T
            offers = reduce(
                jnp.minimum, _offers(take, lax.bitcast_convert_type(bits, floats), weights, pairs)
            )
            # Fused into the scatter, the offers would have XLA copy all the values for every window.
            return min_at(
                bits, target, lax.optimization_barrier(lax.bitcast_convert_type(offers, integers))
            ), None

        bits, _ = lax.scan(relax, lax.bitcast_convert_type(values, integers), self.windows)
        return lax.bitcast_convert_type(bits, floats)


def room_for(size: int, usual: int) -> int:
    """Padding that is never visited costs only memory. So sizes are few, and an edit seldom changes them."""
    if size <= usual:
        return usual
    bits = (size - 1).bit_length()
    if bits <= 20:
        return 4 ** ceil_div(bits, 2)
    return 2**bits if bits <= 22 else 2 ** (bits - 3) * ceil_div(size, 2 ** (bits - 3))


def _with_room(rows: Indices | Array, usual: int) -> Array:
    """Rows of zeros follow, which change nothing."""
    extra = room_for(len(rows), usual) - len(rows)
    if isinstance(rows, Array) and not extra:
        return rows
    return indices(np.pad(np.asarray(rows, np.int32), ((0, extra), (0, 0))))


def _lower(value: Array, offer: Array) -> Array:
    """A quarter quicker than `minimum`, which would pass a NaN on. The costs themselves show that fault."""
    return jnp.where(offer < value, offer, value)


def _offers(
    read: Callable[[Array, Array], Array], values: Array, weights: Array | None, pairs: list[Array]
) -> Iterator[Array]:
    weights = values if weights is None else weights
    return (
        read(values, source) + read(weights, edge)
        for source, edge in zip(pairs[::2], pairs[1::2], strict=True)
    )
