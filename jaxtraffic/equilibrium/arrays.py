"""Array operations whose cost follows the data present, not the size of its buffer.

Padding has a negative index, which a scatter skips. A GPU would serialise updates to a valid address.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._programs import program
from ..model.cost import finite_or_zero
from .vectorize import State, batch_max, by_platform

_TERMS_IN_A_RUN = 256
_GOLDEN_SECTION = 1640531527  # Of 2**32. Its multiples spread evenly, and cost far less than a sine.


def indices(values: np.ndarray) -> Array:
    """Positions worked out on the host, as a device array."""
    return jax.device_put(values.astype(np.int32))


def take(values: Array, index: Array) -> Array:
    """`values[index]`, but padding reads the first row."""
    rows = _as_rows(values).at[index].get(mode="clip", wrap_negative_indices=False)
    return rows.reshape(index.shape + values.shape[1:])


@program
def rows_or_zeros(values: Array, index: Any) -> Array:
    """`values[index]`, with zeros where the index is too large."""
    rows = _as_rows(values).at[index].get(mode="fill", fill_value=0)
    return rows.reshape(index.shape + values.shape[1:])


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """`totals.at[index].add(values)`, without the padding."""
    return _combine_at("add", totals, index, values)


def add_rows(totals: Array, index: Int[Array, " n"], values: Array) -> Array:
    """`add_at` without padding, for long rows. On a CPU, a scatter would first copy them all."""

    def in_sequence(totals: Array) -> Array:
        def add(position: Array, totals: Array) -> Array:
            target = row(index, position)
            return set_row(totals, target, row(totals, target) + row(values, position))

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(index)), add, totals)

    return by_platform(totals, in_sequence=in_sequence, at_once=lambda totals: add_at(totals, index, values))


def min_at(least: Array, index: Array, values: Array) -> Array:
    return _combine_at("min", least, index, values)


def max_at(most: Array, index: Array, values: Array) -> Array:
    return _combine_at("max", most, index, values)


def multiply_at(array: Array, index: Array, factors: Array) -> Array:
    return _combine_at("multiply", array, index, factors)


def set_at(array: Array, index: Array, values: Array) -> Array:
    return _combine_at("set", array, index, values)


def _combine_at(operation: str, array: Array, index: Array, values: Array) -> Array:
    rows = _as_rows(array)
    update = getattr(rows.at[index], operation)
    values = values.reshape(index.shape + rows.shape[1:])
    return update(values, mode="drop", wrap_negative_indices=False).reshape(array.shape)


def _as_rows(array: Array) -> Array:
    """XLA copies, and does not fuse, what it gathers across an axis of length one."""
    return array.reshape(len(array), -1) if array.ndim > 2 else array


def fold_blocks(
    update: Callable[[State, Any], State], state: State, buffers: PyTree, num_blocks: Int[Array, ""]
) -> State:
    """Fold `update` over the first `num_blocks` rows of every array in `buffers`. The rest must be inert."""

    def fold(block: Array, state: State) -> State:
        return update(state, _block(buffers, block))

    return lax.fori_loop(0, batch_max(num_blocks), fold, state)


def map_blocks(function: Callable[[Any], Array], buffers: PyTree, num_blocks: Int[Array, ""]) -> Array:
    """`function` of each of the first `num_blocks` rows of `buffers`, and zeros for the rest."""

    def fill(block: Array, results: Array) -> Array:
        return set_row(results, block, function(_block(buffers, block)))

    empty = jnp.zeros_like(jax.eval_shape(lambda: lax.map(function, jax.tree.map(widened, buffers))))
    return lax.fori_loop(0, batch_max(num_blocks), fill, empty)


def _block(buffers: PyTree, block: Array) -> PyTree:
    return jax.tree.map(lambda buffer: widened(row(buffer, block)), buffers)


def index_type(size: int) -> Any:
    """The type in which to store many integers smaller than `size`. Arithmetic needs them `widened`."""
    return jnp.int16 if size <= 2**15 else jnp.int32


def widened(values: Array) -> Array:
    return values.astype(jnp.int32) if values.dtype == jnp.int16 else values


def row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def set_row(array: Array, index: Array, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, values.astype(array.dtype), index, 0, allow_negative_indices=False
    )


def running_total(counts: Int[Array, "n ..."]) -> Int[Array, "n ..."]:
    """`cumsum` along the first axis. On a CPU a plain loop is several times faster."""

    def in_sequence(counts: Array) -> Array:
        return lax.scan(lambda total, count: (total + count,) * 2, jnp.zeros_like(counts[0]), counts)[1]

    return by_platform(
        counts.astype(jnp.int32), in_sequence=in_sequence, at_once=lambda counts: lax.cumsum(counts)
    )


def take_places(
    vacant: Int[Array, " queue"], queue: Int[Array, " n"], joins: Bool[Array, " n"]
) -> tuple[Int[Array, " queue"], Int[Array, " n"]]:
    """The placing step of a counting sort: each entry that `joins` takes its queue's first vacant place.

    Returns each queue's next vacant place, and each entry's place.
    """

    def in_sequence(vacant: Array, queue: Array, joins: Array) -> tuple[Array, Array]:
        # Each pass stores what the last one found, or XLA would copy the array between reading and writing.
        def join(state: tuple[Array, Array, Array], entry: tuple[Array, Array]) -> tuple[tuple, Array]:
            vacant = set_row(*state)
            place = row(vacant, entry[0])
            return (vacant, entry[0], place + entry[1]), place

        state, places = lax.scan(join, (vacant, jnp.int32(0), vacant[0]), (queue, joins))
        return set_row(*state), places

    def at_once(vacant: Array, queue: Array, joins: Array) -> tuple[Array, Array]:
        position = jnp.arange(len(queue), dtype=jnp.int32)
        ordered, order = lax.sort((jnp.where(joins, queue, -1), position), num_keys=1)
        ahead = position - lax.cummax(jnp.where(jnp.roll(ordered, 1) == ordered, 0, position))
        return add_at(vacant, queue, joins), take(vacant, queue) + joins * set_at(position, order, ahead)

    return by_platform(vacant, queue, joins.astype(jnp.int32), in_sequence=in_sequence, at_once=at_once)


def over_origins(flows: Array) -> Array:
    """The sum by arc and class. Without the barrier, XLA would read all flows again for each further sum."""
    return lax.optimization_barrier(flows.sum(2))


def total_cost(amount: Array, unit_cost: Array, axis: Any = None) -> Array:
    """The sum of products, where an infinite cost counts as zero because nobody pays it."""
    terms = amount * finite_or_zero(unit_cost)
    return _sum_in_blocks(terms.ravel()) if axis is None else terms.sum(axis)


def _sum_in_blocks(terms: Array) -> Array:
    """A gap is the difference of two such sums, so their rounding error must not grow with their length."""
    if len(terms) <= _TERMS_IN_A_RUN:
        return terms.sum()
    rest = len(terms) % _TERMS_IN_A_RUN
    runs = terms[rest:].reshape(-1, _TERMS_IN_A_RUN).sum(1)  # Sliced, as a padded sum is not vectorized.
    runs = lax.optimization_barrier(runs)  # Or XLA would join the sums again.
    return _sum_in_blocks(runs) + terms[:rest].sum()


def uneven_like(array: Array) -> Array:
    """Uneven numbers around one, to probe a choice. An even rise in all costs would move nobody."""
    hashed = jnp.arange(array.size, dtype=jnp.int32) * jnp.int32(_GOLDEN_SECTION)  # It wraps round.
    return 1 + hashed.astype(array.dtype).reshape(array.shape) / 2.0**32


def ceil_div(numerator: Any, denominator: int) -> Any:
    return (numerator + denominator - 1) // denominator
