"""Masks packed into the bits of words."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from .._records import Record, static
from .arrays import max_at, row, running_total, set_at, set_row, take
from .vectorize import by_platform


def to_words(mask: Bool[Array, "*rows column"]) -> UInt32[Array, "*rows word"]:
    """Neighbouring columns go to neighbouring words, which a CPU packs side by side."""
    bits = jnp.pad(mask, [(0, 0)] * (mask.ndim - 1) + [(0, -mask.shape[-1] % 32)])
    return _pack(bits.reshape(-1, 32, bits.shape[-1] // 32)).reshape(*mask.shape[:-1], -1)


def from_words(words: UInt32[Array, "*rows word"]) -> Bool[Array, "*rows column"]:
    bits = words.reshape(-1, 1, words.shape[-1]) >> jnp.arange(32, dtype=jnp.uint32)[None, :, None]
    return (bits & 1).astype(bool).reshape(*words.shape[:-1], -1)


def or_at(words: Array, index: Int[Array, " n"], values: Array) -> Array:
    """`words[index] |= values`, for which XLA has no scatter."""

    def in_sequence(words: Array) -> Array:
        def combine(position: Array, words: Array) -> Array:
            target = row(index, position)
            return set_row(words, target, row(words, target) | row(values, position))

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(index)), combine, words)

    def at_once(words: Array) -> Array:
        return to_words(max_at(from_words(words), index, from_words(values)))

    return by_platform(words, in_sequence=in_sequence, at_once=at_once)


class CellSet(Record):
    """The true cells of a matrix, numbered in a shuffled order. Bits are far cheaper than `nonzero`."""

    words: UInt32[Array, " word"]  # Each packs 32 rows of one column.
    places: Int[Array, " run"]  # Where each run of words lay before the shuffle.
    ends: Int[Array, " word"]  # How many cells lie in this word and those before it.
    num_columns: int = static()

    @staticmethod
    def of(mask: Bool[Array, "row column"], seed: Int[Array, ""]) -> "CellSet":
        words = _words_by_column(mask)
        # Neighbouring words stay together in the shuffle, as their cells share cache lines.
        run = int(np.clip(len(words) // 256, 1, 128))
        runs = jnp.pad(words, (0, -len(words) % run)).reshape(-1, run)
        places = _shuffle(len(runs), seed)
        words = take(runs, places).ravel()
        return CellSet(words, places, running_total(lax.population_count(words)), mask.shape[1])

    @property
    def size(self) -> Int[Array, ""]:
        return self.ends[-1]

    def __getitem__(self, number: Int[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
        """The rows and columns of the cells with these numbers, which wrap round. The set is not empty."""
        number %= self.size
        word = jnp.searchsorted(self.ends, number, side="right")
        # The cell is the highest bit that has this many set bits at or above it.
        at_or_above = (take(self.ends, word) - number).astype(jnp.uint32)
        shifted = take(self.words, word)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :]
        bit = (lax.population_count(shifted) >= at_or_above[:, None]).sum(1, dtype=jnp.int32) - 1
        run = len(self.words) // len(self.places)
        group, column = jnp.divmod(take(self.places, word // run) * run + word % run, self.num_columns)
        return 32 * group + bit, column

    def number_of(self, rows: Int[Array, " n"], columns: Int[Array, " n"]) -> Int[Array, " n"]:
        """The numbers of these cells, which are in the set."""
        moved_to = set_at(self.places, self.places, jnp.arange(len(self.places), dtype=jnp.int32))
        run, word = len(self.words) // len(self.places), rows // 32 * self.num_columns + columns
        word = take(moved_to, word // run) * run + word % run
        at_or_above = lax.population_count(take(self.words, word) >> (rows % 32).astype(jnp.uint32))
        return take(self.ends, word) - at_or_above.astype(jnp.int32)


def _words_by_column(mask: Bool[Array, "row column"]) -> UInt32[Array, " word"]:
    """A word for each column of every 32 rows."""
    groups = jnp.pad(mask, ((0, -len(mask) % 32), (0, 0))).reshape(-1, 32, mask.shape[1])
    # XLA would fuse the packing into its reader, where a CPU takes four times as long over it.
    return by_platform(groups, in_sequence=partial(lax.map, _pack), at_once=_pack).ravel()


def _pack(mask: Bool[Array, "*group 32 column"]) -> UInt32[Array, "*group column"]:
    """By joining rows in pairs, as a CPU would not vectorise a sum down the columns."""
    words = mask
    for bits in (1, 2, 4, 8, 16):
        words = words.astype(f"uint{max(2 * bits, 8)}")
        even, odd = (lax.slice_in_dim(words, first, None, 2, words.ndim - 2) for first in (0, 1))
        words = even | odd << bits
    return words.squeeze(-2)


def _shuffle(size: int, seed: Array) -> Int[Array, " size"]:
    """A permutation that is random enough and needs no sort: steps of a length prime to `size`."""
    strides = np.array([stride for stride in range(101, 500, 6) if math.gcd(stride, size) == 1], np.uint32)
    seed = seed.astype(jnp.uint32)
    stride = jnp.asarray(strides)[seed % len(strides)]
    return ((jnp.arange(size, dtype=jnp.uint32) * stride + seed * 7919) % size).astype(jnp.int32)
