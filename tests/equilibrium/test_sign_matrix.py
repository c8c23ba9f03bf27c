"""The sparse matrices of walks and cycles against dense ones."""

from functools import cache

import jax
import numpy as np
import pytest

from jaxtraffic.equilibrium.engine.sign_matrix import SignMatrix

ROWS, COLUMNS, BLOCKS, CHUNKS, CHUNK = 9, 11, 5, 6, 4


def random_matrix(random, *, full):
    """With its dense form, and the row of each chunk in use. Entries repeat, and a row's chunks lie apart."""
    row = random.integers(ROWS, size=(BLOCKS, CHUNKS), dtype=np.int16)
    length = random.integers(CHUNK * full, CHUNK + 1, size=(BLOCKS, CHUNKS, 1))
    column = random.integers(COLUMNS, size=(BLOCKS, CHUNKS, CHUNK))
    sign = random.choice([-1, 1], column.shape) * (np.arange(CHUNK) < length)
    dense = np.zeros((ROWS, COLUMNS))
    np.add.at(dense, (row[..., None], column), sign)
    code = (sign * (column + 1)).astype(np.int16).reshape(BLOCKS, -1)
    return SignMatrix(code, row, np.int32(BLOCKS)), dense, row[length[..., 0] > 0]


@jax.jit
def product_renumbered(matrix, number, values):
    renumbered = matrix.renumbered(number)
    return [renumbered.times(values, ROWS, by_table=each) for each in (False, True)], renumbered.blocks


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 1])
@pytest.mark.parametrize("seed", range(5))
def test_chosen_rows_keep_their_entries_in_the_fewest_blocks(seed, share):
    random = np.random.default_rng(seed)
    matrix, dense, rows_of_chunks = random_matrix(random, full=seed == 0)
    chosen, number, values = (
        random.random(ROWS) < share,
        random.permutation(ROWS),
        random.normal(size=COLUMNS),
    )

    products, blocks = product_renumbered(matrix, np.where(chosen, number, -1).astype(np.int32), values)

    for product in products:
        np.testing.assert_allclose(np.asarray(product)[number], chosen * (dense @ values), atol=1e-14)
    assert blocks == np.ceil(chosen[rows_of_chunks].sum() / CHUNKS)


@cache
def product_transposed(form):
    """Compiled once for each form."""
    return jax.jit(
        lambda matrix, values: matrix.transposed(ROWS, matrix.column_counts(COLUMNS)).times(values, COLUMNS)
    )


@pytest.mark.parametrize("form", ["cpu", "default"])
@pytest.mark.parametrize("seed", range(10))
def test_both_forms_of_the_sort_give_the_transpose(seed, form, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **forms: forms[form](*args))
    random = np.random.default_rng(seed)
    (matrix, dense, _), values = random_matrix(random, full=seed == 0), random.normal(size=ROWS)
    np.testing.assert_allclose(product_transposed(form)(matrix, values), values @ dense, atol=1e-14)
