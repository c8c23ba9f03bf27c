"""The surplus of a user's demand function, against closed forms, and its custom derivative rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.equilibrium.surplus import choke_cost, surplus_by_origin

from .checks import approx
from .networks import stages

COSTS = np.array([[0.3, 7.0], [21.0, 160.0]])


@pytest.mark.parametrize(
    ("demand", "surplus"),
    [
        (lambda u: 45 * (1 + u) ** -0.5, lambda u: 90 - 90 * np.sqrt(1 + u)),
        (lambda u: 45 / (1 + u), lambda u: -45 * np.log1p(u)),
        (lambda u: 45 * u**-0.3, lambda u: 45 / 0.7 * (1 - u**0.7)),
        (lambda u: 3 + jnp.exp(-u / 9), lambda u: -3 * u - 9 * (1 - np.exp(-u / 9))),
        (lambda u: 45 * (1 + u) ** -1.1, lambda u: 450 * (1 + u) ** -0.1),
        (lambda u: 45 * jnp.exp(-u / 9), lambda u: 405 * np.exp(-u / 9)),
    ],
    ids=["root", "logarithm", "constant elasticity", "a floor", "a slow tail", "exponential"],
)
def test_the_change_in_surplus_is_minus_trips_times_the_change_in_cost(demand, surplus):
    def total(cost):
        return surplus_by_origin(demand, cost).sum()

    evaluate = jax.jit(jax.value_and_grad(total))
    for cost in (COSTS, 1.7 * COSTS):
        value, slope = evaluate(cost)
        assert value == approx(surplus(cost).sum(), rel=1e-9)
        np.testing.assert_allclose(slope, -demand(cost), rtol=1e-12)


@pytest.mark.slow
def test_a_corrected_derivative_rule_is_used():
    def slope_with(factor):
        square = jax.custom_jvp(lambda flow: flow**2)
        square.defjvp(lambda flow, change: (square(flow[0]), factor * flow[0] * change[0]))
        problem = stages().replace(cost=lambda flow: 1 + square(flow))
        return jax.grad(lambda tolls: jt.solve(problem, tolls).flow[0])(jnp.zeros(5))[0]

    assert [slope_with(factor) for factor in (3, 2)] == approx([-1 / 30, -1 / 20], rel=1e-9)


def test_the_surplus_has_a_derivative_in_the_functions_own_parameters():
    def surplus(scale):
        return surplus_by_origin(jax.tree_util.Partial(lambda s, u: 45 * jnp.exp(-u / s), scale), COSTS).sum()

    assert jax.jit(jax.grad(surplus))(9.0) == approx(
        (45 * np.exp(-COSTS / 9) * (1 + COSTS / 9)).sum(), rel=1e-9
    )


@pytest.mark.parametrize(
    ("demand", "area"),
    [
        (lambda u: jnp.where(u < 30, 9.0, 2.0), lambda u: 2 * u + 7 * np.minimum(u, 30)),
        (lambda u: 45 / jnp.maximum(u, 1e-9), lambda u: 45 * np.log(u)),
        (lambda u: jnp.clip(5000 - u, 0, 9), lambda u: 9 * u),
    ],
    ids=["a step", "a guarded pole", "a far kink"],
)
def test_changes_in_surplus_are_right_for_functions_that_are_not_smooth(demand, area):
    surplus = jax.jit(lambda cost: surplus_by_origin(demand, cost))
    change = surplus(1.7 * COSTS) - surplus(COSTS)
    np.testing.assert_allclose(change, (area(COSTS) - area(1.7 * COSTS)).sum(1), rtol=1e-6)


def test_a_linear_demand_has_the_choke_cost_that_bisection_finds():
    random = np.random.default_rng(0)
    potential, slope = np.exp(random.normal(0, 5, (2, 20, 20))) * (random.random((2, 20, 20)) < 0.8)
    demand, like = jt.LinearDemand(potential, slope), np.zeros((20, 20))
    choke = choke_cost(demand, like)
    np.testing.assert_allclose(choke, choke_cost(demand.__call__, like), rtol=1e-12)
    np.testing.assert_array_equal(jax.jit(demand.__call__)(choke) > 0, potential > 0)
