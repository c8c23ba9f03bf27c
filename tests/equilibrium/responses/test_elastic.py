"""Equilibria whose demand depends on all pairs' costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import jaxtraffic as jt
from jaxtraffic.equilibrium.assignment import demand_mismatch
from jaxtraffic.equilibrium.user_functions import acts_pair_by_pair
from jaxtraffic.model.choice_demand import DestinationChoice, ModeChoice

from ...model.test_choice_demand import gravity
from ..checks import approx, assert_equilibrium
from ..networks import stages, town
from ..test_models import assert_gradient

PRODUCTIONS, ATTRACTIONS = np.array([30.0, 20, 0, 25]), np.array([1.0, 2, 3, 2])


def assert_destinations_in_equilibrium(problem, productions, theta, balanced):
    eq = jt.solve(problem.replace(demand=DestinationChoice(productions, ATTRACTIONS, theta, balanced)))
    assert_equilibrium(problem, eq, 1e-12)
    expected = gravity(productions, ATTRACTIONS, theta, eq.od_cost, balanced)
    np.testing.assert_allclose(eq.demand, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("balanced", [False, True])
@settings(max_examples=12)
@given(st.integers(0, 2**16), st.sampled_from([0.02, 0.3, 1.0]), st.sampled_from([1, 3]))
def test_destinations_and_routes_are_in_equilibrium_together(balanced, seed, theta, load):
    assert_destinations_in_equilibrium(town(seed), load * PRODUCTIONS, theta, balanced)


@pytest.mark.slow
@pytest.mark.parametrize(("balanced", "seed"), [(False, 12), (False, 14), (False, 35), (True, 2), (True, 25)])
def test_steep_choices_of_destination_in_a_jam_converge(balanced, seed):
    """Rounding a cost moves many trips here, and a rough Newton direction can lead uphill."""
    assert_destinations_in_equilibrium(town(seed), 3 * PRODUCTIONS, 1.0, balanced)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1017, 1030])
def test_a_choice_of_mode_converges_across_costs_at_which_everybody_drives(seed):
    problem = town(seed)
    total = 3 * np.asarray(problem.demand)
    eq = jt.solve(problem.replace(demand=ModeChoice(total, 100.0, 3.0)))
    assert_equilibrium(problem, eq, 1e-12)
    np.testing.assert_allclose(eq.demand, total * expit(3 * (100 - np.asarray(eq.od_cost))), atol=1e-8)


def test_the_error_in_demand_allows_for_each_pairs_own_elasticity_and_no_more():
    cost = np.random.default_rng(0).uniform(1, 9, (1, 5, 5))
    wanted = np.exp(-0.7 * cost)
    found = demand_mismatch(lambda cost: jnp.exp(-0.7 * cost), (1 - 1e-6) * wanted, cost)
    assert found == approx(1e-6 * np.average(1 / (1 + 0.7 * cost), weights=wanted * cost), rel=1e-8)

    # Five destinations at a cost of 100 each have an elasticity of 80, though an even rise moves nobody.
    cost, wanted = np.full((1, 5, 5), 100.0), np.full((1, 5, 5), 0.2)
    found = demand_mismatch(lambda cost: jax.nn.softmax(-cost), (1 - 1e-6) * wanted, cost)
    assert 1e-6 / 81 < found < 1e-6 / 8


@pytest.mark.slow
def test_welfare_has_a_gradient_in_tolls_and_every_parameter():
    def welfare(inputs):
        return jt.solve(town().replace(demand=inputs[0]), inputs[1], gap=1e-13).welfare

    assert_gradient(welfare, (DestinationChoice(PRODUCTIONS, ATTRACTIONS, 0.3, True), jnp.full(24, 0.2)))


@pytest.mark.slow
def test_nobody_is_sent_where_no_route_leads():
    eq = jt.solve(stages().replace(demand=DestinationChoice([10, 4, 0], [5, 1, 2], 0.3)))
    weights = np.array([1, 2]) * np.exp(-0.3 * eq.od_cost[0, 1:])
    np.testing.assert_allclose(eq.demand, [[0, *10 * weights / weights.sum()], [0, 0, 4], [0, 0, 0]])
    logsums = np.array([np.log(weights.sum()), np.log(2) - 0.3 * eq.od_cost[1, 2]]) / 0.3
    assert eq.consumer_surplus == approx(logsums @ [10, 4], rel=1e-12)
    with pytest.raises(jt.InputError, match="3 trips in 2 zone pairs are unreachable"):
        jt.solve(stages().replace(demand=DestinationChoice([10, 4, 3], [5, 1, 2], 0.3)))
    with pytest.raises(jt.InputError, match="500 → 10"):
        jt.solve(stages().replace(demand=DestinationChoice([10, 4, 0], [1, 2, 5], 0.3, balanced=True)))


@pytest.mark.slow
def test_mode_choice_in_closed_form():
    """Ten trips cost 10 by road, so half of twenty drive if the other mode costs 10 too."""
    total = 2 * np.asarray(stages().demand)
    total[2, 0] = 7  # No road leads back.
    eq = jt.solve(stages().replace(demand=ModeChoice(total, 10.0, 0.5)))
    np.testing.assert_allclose(eq.demand, stages().demand, atol=1e-10)
    assert eq.consumer_surplus == approx(20 * (np.log(2) / 0.5 - 10) - 7 * 10, rel=1e-10)


@pytest.mark.slow
def test_a_function_of_all_costs_that_is_not_symmetric():
    problem = town()

    def demand(cost, numpy=jnp):
        rivals = 0.4 * numpy.roll(cost, 1, 0) + 0.1 * cost.T
        return numpy.maximum(3 * np.asarray(problem.demand) - 2 * cost + rivals, 0) * (1 - np.eye(4))

    eq = jt.solve(problem.replace(demand=demand))
    assert_equilibrium(problem, eq, 1e-12)
    np.testing.assert_allclose(eq.demand, demand(np.asarray(eq.od_cost), np), atol=1e-9)


def test_one_pair_that_affects_another_is_noticed():
    cost = jnp.arange(1.0, 10).reshape(3, 3)
    assert acts_pair_by_pair(lambda cost: jnp.exp(-cost).at[0, 0].set(1), cost)
    for cell in ((0, 0), (2, 2)):
        assert not acts_pair_by_pair(
            lambda cost, cell=cell: jnp.ones_like(cost).at[0, 1].set(cost[cell]), cost
        )
    assert not acts_pair_by_pair(lambda cost: jax.nn.softmax(-cost), cost)
