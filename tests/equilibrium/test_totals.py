"""The sums behind a gap, against exact ones."""

import math

import jax
import numpy as np
import pytest

from jaxtraffic._programs.options import options_for
from jaxtraffic.equilibrium.arrays import total_cost


def as_a_small_program(function, *arrays):
    return jax.jit(function).lower(*arrays).compile(options_for("cpu", on_one_core=True))(*arrays)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("zones", [1, 16, 17, 387])
def test_rounding_does_not_grow_with_the_number_of_like_terms(zones, dtype):
    trips, cost = np.full((zones, zones), 0.1, dtype), np.full((zones, zones), 7, dtype)
    exact = math.fsum((trips * cost).ravel())
    found = float(as_a_small_program(total_cost, trips, cost))
    assert abs(found - exact) <= 64 * np.finfo(dtype).eps * exact


def test_every_finite_term_counts_once_in_the_sum_and_in_its_gradient():
    trips, cost = np.random.default_rng(0).integers(1, 9, (2, 300, 300)).astype(float)
    cost[::7, ::5] = np.inf
    paid = np.where(np.isfinite(cost), cost, 0)
    total, gradient = as_a_small_program(jax.value_and_grad(total_cost), trips, cost)
    assert total == (trips * paid).sum()
    np.testing.assert_array_equal(gradient, paid)
