"""Design values from the literature, and from independent SciPy code."""

from itertools import combinations

import numpy as np
import optax
import pytest

import jaxtraffic as jt

pytestmark = [pytest.mark.slow, pytest.mark.runs_long]


@pytest.mark.parametrize("method", ["bundle", "dfo"])
def test_the_papers_toll_problem(case, method):
    problem, links = case("sioux_falls_1997")
    tolled = links.dropna()
    options = {"lower": tolled.toll_min, "upper": tolled.toll_max, "method": method}
    result = jt.design_tolls(problem, tolled.link, objective="revenue", **options)
    assert result.converged
    assert result.value == pytest.approx(905.470, abs=1e-3)
    np.testing.assert_allclose(np.asarray(result.x)[[0, 2]], [41.546, 35.957], atol=2e-3)
    assert result.equilibrium.flow[9] == pytest.approx(0, abs=1e-9)
    assert np.all(np.diff(result.history.best) >= 0)
    least = jt.design_tolls(problem, tolled.link, objective="link_time_sum", **options)
    assert least.value == pytest.approx(979.386, abs=1e-3)


def test_eighteen_tolls_on_sioux_falls(case):
    problem, links = case("sioux_falls_tolls")
    result = jt.design_tolls(problem, links.tollable > 0)
    assert result.converged
    assert result.value <= 72.43579
    assert jt.solve(problem, result.equilibrium.tolls).total_time == pytest.approx(result.value)


def test_tolls_on_every_link_reach_the_system_optimum(case):
    problem, _ = case("sioux_falls_tolls")
    result = jt.design_tolls(problem)
    assert jt.system_optimum(problem).total_time == pytest.approx(71.942561, abs=1e-6)
    assert result.converged
    assert (74.802253 - result.value) / (74.802253 - 71.942561) > 0.99999
    assert result.history.value[0] == pytest.approx(74.802253)


def test_booths_that_cannot_be_proven_fewest_in_time_still_work(case):
    problem, _ = case("sioux_falls_tolls")
    result = jt.first_best_tolls(problem, minimize="booths", max_seconds=10)
    assert result.value == np.count_nonzero(result.x) <= 42
    assert jt.solve(problem, result.x).total_time == pytest.approx(71.942561, abs=1e-5)


def test_capacity_on_sioux_falls(case):
    problem, links = case("sioux_falls_capacity")
    widened = links.dropna()
    weights = 0.001 * widened.invest_cost.to_numpy()
    result = jt.design_capacity(
        problem, widened.link, investment=lambda y: weights @ y**2, upper=25, starts=4
    )
    assert result.value <= 80.74025 + 1e-5
    assert jt.solve(result.problem).total_time + weights @ result.x**2 == pytest.approx(result.value)


@pytest.mark.parametrize(("demand", "upper", "best"), [("low", 10, 199.625264), ("high", 20, 522.643905)])
def test_capacity_on_harker_friesz(case, demand, upper, best):
    problem, links = case("harker_friesz", f"demand_{demand}")
    costs = links.invest_cost.to_numpy(float)
    result = jt.design_capacity(problem, investment=lambda added: costs * added, upper=upper, starts=16)
    assert result.converged
    assert result.value <= best + 1e-5


def test_first_best_tolls_on_nine_nodes(case):
    problem, _ = case("nine_node")
    assert jt.system_optimum(problem).total_time == pytest.approx(2253.917938, abs=1e-6)
    for minimize, least in [("revenue", 887.572), ("booths", 5)]:
        result = jt.first_best_tolls(problem, minimize=minimize)
        assert result.converged
        assert result.value == pytest.approx(least, abs=1e-3)
        assert result.x.min() == 0
        assert jt.solve(problem, result.x).total_time == pytest.approx(2253.917938, abs=1e-5)


def test_multistart_finds_the_best_three_tolls_on_nine_nodes(case):
    problem, _ = case("nine_node")
    result = jt.design_tolls(problem, [(1, 6), (7, 3), (7, 4)], starts=16)
    assert result.value == pytest.approx(2401.50324, abs=1e-5)


def test_optax_designs_tolls(case):
    problem, _ = case("nine_node")
    result = jt.design_tolls(problem, method=optax.adam(0.1), max_evaluations=150)
    assert result.value == pytest.approx(2253.917938, rel=1e-4)


def test_chosen_links_match_trying_every_pair(case):
    problem, _ = case("nine_node")
    candidates = [3, 6, 9, 11, 12, 17]
    result = jt.design_tolls(problem, candidates, max_tolled=2)
    by_pair = [jt.design_tolls(problem, pair).value for pair in combinations(candidates, 2)]
    assert np.count_nonzero(result.equilibrium.tolls) <= 2
    assert result.value <= min(by_pair) + 1e-4


def test_counts_on_a_fifth_of_anaheim(data):
    folder = data / "tntp" / "Anaheim"
    problem = jt.read_tntp(folder / "Anaheim_net.tntp", folder / "Anaheim_trips.tntp")
    random = np.random.default_rng(0)
    flow = np.asarray(jt.solve(problem).flow)
    disturbed = problem.replace(demand=problem.demand * random.lognormal(0, 0.3, problem.demand.shape))
    counted = random.permutation(len(flow)) < len(flow) // 5
    result = jt.adjust_demand(disturbed, counted, flow[counted])
    before, after = (jt.solve(each).flow - flow for each in (disturbed, result.problem))
    assert np.linalg.norm(after[counted]) < 0.1 * np.linalg.norm(before[counted])
    assert np.linalg.norm(after[~counted]) < np.linalg.norm(before[~counted])
    assert np.linalg.norm(result.x - problem.demand) < np.linalg.norm(disturbed.demand - problem.demand)
    assert result.x.min() >= 0
