"""Packed masks against NumPy's plain ones."""

import jax
import numpy as np
import pytest

from jaxtraffic.equilibrium.bits import CellSet, from_words, or_at, to_words


@pytest.mark.parametrize("form", ["cpu", "default"])
def test_both_forms_of_or_agree_with_numpy(form, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **forms: forms[form](*args))
    random = np.random.default_rng(0)
    mask, further, rows = (
        random.random((5, 2, 37)) < 0.2,
        random.random((9, 2, 37)) < 0.2,
        random.choice(5, 9),
    )
    found = jax.jit(
        lambda *masks: from_words(or_at(to_words(masks[0]), jax.numpy.array(rows), to_words(masks[1])))
    )(mask, further)
    np.logical_or.at(mask, rows, further)
    np.testing.assert_array_equal(found, np.pad(mask, ((0, 0), (0, 0), (0, 27))))


@pytest.mark.parametrize("form", ["cpu", "default"])
@pytest.mark.parametrize("rows", [7, 64, 75])
def test_a_set_lists_each_cell_once(rows, form, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **forms: forms[form](*args))
    mask = np.random.default_rng(rows).random((rows, 5)) < 0.3
    count = mask.sum()
    listed = jax.jit(lambda mask, seed: CellSet.of(mask, seed)[jax.numpy.arange(count)])
    assert sorted(np.transpose(listed(mask, 3)).tolist()) == np.argwhere(mask).tolist()
    numbered = jax.jit(lambda mask, seed: CellSet.of(mask, seed).number_of(*listed(mask, seed)))
    np.testing.assert_array_equal(numbered(mask, 3), np.arange(count))
