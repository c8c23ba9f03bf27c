"""The flag that stands for an error where a problem's values are traced."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.model.validation import is_valid

NETWORK = jt.Network(["A", "A"], ["B", "B"], zones=["A", "B"])
CASES = [(2.0, True), (0.0, False), (-1.0, False), (np.nan, False)]


def flag(capacity):
    cost = jt.BPR(np.array([1.0, 2.0]), capacity * np.ones(2))
    return is_valid(jt.Problem(NETWORK, cost, [[0, 1], [0, 0]]))


@pytest.mark.parametrize(("capacity", "expected"), CASES)
def test_a_bare_derivative_tests_its_values_on_the_host(capacity, expected):
    seen = []
    jax.grad(lambda x: seen.append(flag(x)) or x)(capacity)
    assert seen[0] is np.bool_(expected)


@pytest.mark.parametrize("transform", [jax.vmap, lambda function: jax.jit(jax.vmap(function))])
def test_values_that_are_not_known_get_the_same_flag(transform):
    capacities, expected = map(np.array, zip(*CASES, strict=True))
    np.testing.assert_array_equal(transform(flag)(capacities), expected)
