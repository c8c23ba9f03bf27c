"""The search leaves plateaus, local optima and ties, and keeps to its budget."""

import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.design.search.relaxation import Relaxation

from ..test_closed_forms import two_routes

pytestmark = [pytest.mark.slow, pytest.mark.runs_long]
UNTOLLED, OPTIMUM = 2455.869888, 2253.917938


@pytest.fixture(scope="module")
def nine_nodes(case):
    return case("nine_node")[0]


@pytest.mark.parametrize(("most", "left"), [(1, 53.2), (3, 13.9), (5, 0.01)])
def test_the_best_tolls_on_nine_nodes(nine_nodes, most, left):
    result = jt.design_tolls(nine_nodes, max_tolled=most)
    assert result.converged
    assert result.bound == pytest.approx(OPTIMUM, abs=1e-6)
    assert np.count_nonzero(result.x) <= most
    assert 100 * (jt.solve(nine_nodes, result.x).total_time - OPTIMUM) / (UNTOLLED - OPTIMUM) <= left


@pytest.mark.parametrize("objective", ["total_time", lambda eq: eq.total_time])
def test_the_default_search_passes_the_local_optimum_next_to_zero(nine_nodes, objective):
    result = jt.design_tolls(nine_nodes, [(1, 6), (7, 3), (7, 4)], objective=objective)
    assert result.converged
    assert result.value == pytest.approx(2401.50324, abs=1e-5)
    assert np.isnan(result.bound) == callable(objective)


def test_a_seed_repeats_a_search_and_a_budget_ends_it_with_its_best(nine_nodes):
    first, again, other = (
        jt.design_tolls(nine_nodes, max_tolled=4, upper=5, max_evaluations=150, seed=seed)
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.history.value, again.history.value)
    assert not np.array_equal(first.history.value, other.history.value)
    assert (first.status, first.evaluations) == ("max_evaluations", 150)
    assert np.count_nonzero(first.x) <= 4 and first.x.max() <= 5
    assert UNTOLLED > first.value == pytest.approx(jt.solve(nine_nodes, first.x).total_time)


def test_an_interrupt_within_the_relaxation_returns_the_best_so_far(nine_nodes, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Relaxation, "__call__", interrupt)
    result = jt.design_tolls(nine_nodes, max_tolled=3)
    assert result.status == "interrupted"
    assert result.value < UNTOLLED and np.count_nonzero(result.x) <= 3


def test_groups_and_subsidies_are_chosen_like_links():
    # The optimum needs the first route to be dearer by 2.5, which only the subsidy can do alone.
    result = jt.design_tolls(two_routes(), [3], groups=[[1, 2]], lower=[-9, 0], upper=[0, 0.5], max_tolled=1)
    np.testing.assert_allclose(result.x, [-2.5, 0], atol=1e-3)
    assert result.value == pytest.approx(result.bound)


def twin_routes():
    """Times are 10 + flow on each. Five trips value time at 1, and five at 3."""
    problem = two_routes(5.0)
    classes = [jt.UserClass(problem.demand, name, worth) for name, worth in [("low", 1.0), ("high", 3.0)]]
    return problem.replace(
        cost=problem.cost.replace(free_time=[5, 5, 10], capacity=[10] * 3), classes=classes
    )


@pytest.mark.parametrize("choice", [{"links": [3]}, {}, {"max_tolled": 1}, {"links": [3], "by_class": True}])
def test_classes_are_sorted_although_zero_tolls_look_stationary(choice):
    # With f of the hurried on one route and all others on the other, time is worth 3 f (10 + f) + (20 - 3 f)
    # (20 - f). That is least at f = 25 / 6.
    result = jt.design_tolls(twin_routes(), objective="welfare", **choice)
    assert result.history.value[0] == pytest.approx(-300)
    assert result.value == pytest.approx(-(400 - 625 / 6), abs=1e-5)
    assert result.value <= result.bound
    assert result.x.shape[:-1] == ((2,) if "by_class" in choice else ())


@pytest.mark.parametrize(
    ("nodes", "floor", "prices", "most"),
    [([10], 6e5, [9.1385], 40), ([10, 16, 22], 1.2e6, [9.8154, 6.8315, 9.0370], 130)],
)
def test_few_prices_above_a_revenue_floor_take_few_solves(nodes, floor, prices, most):
    """The prices are those that SciPy's SLSQP finds."""
    problem = jt.datasets.load("SiouxFalls")
    problem = problem.replace(demand=jt.ExponentialDemand.through(jt.solve(problem), elasticity=-0.4))
    groups = [problem.network.head == node for node in nodes]
    result = jt.design_tolls(problem, groups=groups, upper=40, constraints=lambda eq: floor - eq.revenue)
    assert result.converged and result.evaluations <= most
    np.testing.assert_allclose(result.x, prices, atol=1e-3)


def test_one_price_passes_a_dip_beside_the_best():
    problem = jt.datasets.load("SiouxFalls")
    problem = problem.replace(demand=jt.ExponentialDemand.through(jt.solve(problem), elasticity=-0.4))
    cordon = problem.network.head == 15
    best_on_a_grid = max(jt.solve(problem, price * cordon).welfare for price in np.linspace(4, 9, 21))
    assert jt.design_tolls(problem, groups=cordon, upper=40).value >= best_on_a_grid
