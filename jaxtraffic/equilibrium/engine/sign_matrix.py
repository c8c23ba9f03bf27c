"""Sparse matrices of signs, in buffers of a fixed size. A row is a walk or a cycle, and a column an arc.

A row's entries lie in chunks of a few. A scatter costs twice what a gather does, and a sum by row then needs
only one for each chunk.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._records import Record
from ..arrays import (
    add_at,
    ceil_div,
    fold_blocks,
    index_type,
    map_blocks,
    running_total,
    set_at,
    take,
    take_places,
)
from ..vectorize import State


def encode(column: Array, sign: Any) -> Array:
    """An entry as one integer, which is zero for padding."""
    return sign * (column + 1)


def column_of(code: Array) -> Array:
    return jnp.abs(code) - 1


class Block(NamedTuple):
    """The chunks that one pass of a loop handles. Each is filled from its front."""

    code: Int[Array, " entry"]
    row: Int[Array, " chunk"]  # -1 if the chunk is not in use.

    @property
    def column(self) -> Int[Array, " entry"]:
        return column_of(self.code)

    @property
    def sign(self) -> Int[Array, " entry"]:
        return jnp.sign(self.code)

    @property
    def chunk(self) -> int:
        return len(self.code) // len(self.row)

    def by_entry(self, by_row: Array) -> Array:
        """Each entry's row's value."""
        return jnp.repeat(take(by_row, self.row), self.chunk)

    def by_chunk(self, by_entry: Array, combine: Callable[[Array, Array], Array] = jnp.add) -> Array:
        """Written out, since XLA takes three times as long over a reduction this short."""
        return reduce(combine, self.by_place(by_entry))

    def by_place(self, by_entry: Array) -> list[Array]:
        """The values at every chunk's first place, those at its second, and so on."""
        return [lax.slice_in_dim(by_entry, place, None, self.chunk) for place in range(self.chunk)]


class SignMatrix(Record):
    """Only the first `blocks` hold entries, and loops visit no others."""

    code: Int[Array, "block entry"]
    row: Int[Array, "block chunk"]
    blocks: Int[Array, ""]

    @staticmethod
    def empty(rows: int, columns: int, blocks: int, block: int, chunk: int) -> "SignMatrix":
        code = jnp.zeros((blocks, block), index_type(columns + 1))
        return SignMatrix(code, jnp.full((blocks, block // chunk), -1, index_type(rows)), jnp.int32(0))

    def fold(self, update: Callable[..., State], state: State, *by_entry: Array) -> State:
        """Fold `update(state, block, ...)` over the blocks, and over those of any arrays from `map`."""
        buffers = Block(self.code, self.row), *by_entry
        return fold_blocks(lambda state, parts: update(state, *parts), state, buffers, self.blocks)

    def map(self, function: Callable[[Block], Array]) -> Array:
        return map_blocks(function, Block(self.code, self.row), self.blocks)

    def row_sums(self, terms: Callable[[Block], Array], zeros: Array) -> Array:
        return self.fold(lambda sums, block: add_at(sums, block.row, block.by_chunk(terms(block))), zeros)

    def times(self, values: Array, rows: int, *, by_table: bool = False) -> Array:
        """As `row_sums` would give it, but no term is stored. Many entries repay a table of their terms."""
        table = jnp.concatenate([-values[::-1], jnp.zeros_like(values[:1]), values]) if by_table else None

        def term(code: Array) -> Array:
            if table is not None:
                return take(table, code + len(values))
            return jnp.sign(code) * take(values, column_of(code))

        def add(sums: Array, block: Block) -> Array:
            return add_at(sums, block.row, reduce(jnp.add, map(term, block.by_place(block.code))))

        return self.fold(add, jnp.zeros(rows, values.dtype))

    def renumbered(self, new_row: Int[Array, " row"]) -> "SignMatrix":
        """Without the rows whose new number is negative, and with the others' chunks moved to the front."""
        chunks = self.row.shape[1]
        place = jnp.arange(chunks, dtype=jnp.int32)

        def append(state: tuple[Array, Array, Array], block: Block) -> tuple[Array, Array, Array]:
            codes, rows, filled = state
            row = take(new_row, block.row)
            keep = (row >= 0) & (block.by_place(block.code)[0] != 0)
            ends = running_total(keep)
            source = set_at(jnp.zeros_like(place), ends * keep - 1, place)

            def write(buffer: Array, values: Array, fill: int) -> Array:
                kept = jnp.where((place < ends[-1])[:, None], take(values.reshape(chunks, -1), source), fill)
                return lax.dynamic_update_slice_in_dim(
                    buffer,
                    kept.ravel().astype(buffer.dtype),
                    filled * kept.shape[1],
                    0,
                    allow_negative_indices=False,
                )

            return write(codes, block.code, 0), write(rows, row, -1), filled + ends[-1]

        empty = jnp.zeros_like(self.code).ravel(), jnp.full_like(self.row, -1).ravel()
        codes, rows, filled = self.fold(append, (*empty, jnp.int32(0)))
        return SignMatrix(
            codes.reshape(self.code.shape), rows.reshape(self.row.shape), ceil_div(filled, chunks)
        )

    def column_counts(self, columns: int) -> Int[Array, " column"]:
        def count(counts: Array, block: Block) -> Array:
            return add_at(counts, block.column, jnp.abs(block.sign))

        return self.fold(count, jnp.zeros(columns, jnp.int32))

    def transposed(self, rows: int, column_counts: Int[Array, " column"]) -> "SignMatrix":
        """By a counting sort, which takes as long as ten products."""
        (blocks, block), width, columns = self.code.shape, self.row.shape[1], len(column_counts)
        chunk = block // width
        empty = SignMatrix.empty(columns, rows, blocks + columns // width + 1, block, chunk)

        def file(state: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
            vacant, places = take_places(state[0], block.column, block.code != 0)
            code = encode(jnp.repeat(block.row, chunk), block.sign)
            return vacant, set_at(state[1], jnp.where(code == 0, -1, places), code.astype(state[1].dtype))

        chunks = ceil_div(column_counts, chunk)
        ends = running_total(chunks)
        _, codes = self.fold(file, (chunk * (ends - chunks), empty.code.ravel()))
        ended = running_total(add_at(jnp.zeros(empty.row.size, jnp.int32), ends, jnp.ones_like(ends)))
        row = jnp.where(ended < columns, ended, -1).astype(empty.row.dtype)
        return SignMatrix(
            codes.reshape(empty.code.shape), row.reshape(empty.row.shape), ceil_div(ends[-1], width)
        )
