"""Gains for any demand function, against closed forms and SciPy, and NaN where a gain has no meaning."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxtraffic as jt

from .conftest import to_b, two_routes

# From A and from C to B, with times that do not depend on flow.
ROADS = {"a": ("A", "B", 10, 0, 1), "c": ("C", "B", 12, 0, 1)}
PAIRS, TOLL = to_b(1, 1), np.array([5.0, 0])
LOGSUM_CHANGE = 1e4 * (logsumexp([-1.5, -1.2]) - logsumexp([-1.0, -1.2]))


def between_origins(outside=0.0):
    def trips(cost):
        weight = PAIRS * jnp.exp(-0.1 * cost)
        return 1000 * weight / (weight.sum() + outside)

    return two_routes(ROADS, demand=trips)


def gains(before, after):
    comparison = jt.compare(before, after)
    assert comparison.notes == ()
    np.testing.assert_allclose(
        comparison.by_origin().sum(skipna=False), comparison.summary().loc["all"], atol=1e-6
    )
    return comparison.by_origin().surplus.tolist()


def assert_meaningless(before, after, reason):
    with pytest.warns(jt.InputWarning, match=reason):
        comparison = jt.compare(before, after)
    assert reason in comparison.notes[0]
    for table in (comparison.summary(), comparison.by_origin()):
        assert table[["surplus", "welfare"]].isna().all(axis=None)
        assert table[["trips", "time", "revenue"]].notna().all(axis=None)
    return comparison


@pytest.mark.parametrize("outside", [0.0, 0.3])
def test_an_origin_whose_costs_stay_gains_nothing(outside):
    problem = between_origins(outside)
    before, after = jt.solve(problem), jt.solve(problem, TOLL)
    loss = 1e4 * np.log((np.exp([-1.5, -1.2]).sum() + outside) / (np.exp([-1.0, -1.2]).sum() + outside))
    assert gains(before, after) == pytest.approx([loss, 0, 0], rel=1e-9)
    assert after.consumer_surplus - before.consumer_surplus == pytest.approx(loss, rel=1e-8)
    # One side that knows the function is enough.
    assert gains(before, pickle.loads(pickle.dumps(after))) == pytest.approx([loss, 0, 0], rel=1e-9)


def test_a_lost_route_costs_the_whole_area_above_its_cost():
    problem = between_origins()
    before, after = jt.solve(problem), jt.solve(problem, [np.inf, 0])
    loss = 1e4 * (-1.2 - logsumexp([-1.0, -1.2]))
    assert gains(before, after) == pytest.approx([loss, 0, 0], rel=1e-9)
    assert gains(after, before) == pytest.approx([-loss, 0, 0], rel=1e-9)


def test_saved_results_that_lack_their_demand_function_have_no_gain(tmp_path):
    problem = between_origins()
    for name, tolls in {"before": 0 * TOLL, "after": TOLL}.items():
        jt.save(jt.solve(problem, tolls), tmp_path / name)
    assert_meaningless(jt.load(tmp_path / "before"), jt.load(tmp_path / "after"), "function is not known")


def test_copies_of_results_with_built_in_demand_give_the_same_gains():
    problem = two_routes(ROADS, demand=jt.ModeChoice(to_b(1000), 15, 0.1))
    results = jt.solve(problem), jt.solve(problem, TOLL)
    loss = 1e4 * (logsumexp([-1.5, -1.5]) - logsumexp([-1, -1.5]))
    assert gains(*jax.tree.map(jnp.copy, results)) == gains(*results) == pytest.approx([loss, 0, 0])


@pytest.mark.slow
def test_the_members_of_a_batch_know_their_demand_function():
    batch = jt.solve_batch(between_origins(), tolls=[0 * TOLL, TOLL], keep_routes=True)
    assert gains(batch[0], batch[1]) == pytest.approx([LOGSUM_CHANGE, 0, 0], rel=1e-9)


@pytest.mark.slow
def test_a_batch_that_varies_built_in_demand_gives_the_gains_of_single_solves():
    problem = two_routes(ROADS, demand=jt.ModeChoice(to_b(1000), 15, 0.1))
    demand = {"total": [to_b(1000), to_b(1000), to_b(1500)], "other_cost": [15.0, 10.0, 15.0]}
    batch = jt.solve_batch(problem, demand=demand, keep_routes=True)
    gain = 1e4 * (logsumexp([-1, -1]) - logsumexp([-1, -1.5]))
    assert gains(batch[0], batch[1]) == pytest.approx([gain, 0, 0])
    assert_meaningless(batch[0], batch[2], "demand function is not known")


@pytest.mark.slow
def test_balanced_destinations_give_no_gain_to_an_origin_whose_costs_stay():
    network = jt.Network([1, 1, 2, 2], [3, 4, 3, 4], [1, 2, 3, 4])
    demand = jt.DestinationChoice([60, 40, 0, 0], [0, 0, 50, 50], 0.2, balanced=True)
    problem = jt.Problem(network, jt.BPR([10, 12, 9, 14], 1, 0), demand)
    before, after = jt.solve(problem), jt.solve(problem, [5.0, 0, 0, 0])
    loss = float(after.consumer_surplus - before.consumer_surplus)
    assert gains(before, after) == pytest.approx([loss, 0, 0, 0], rel=1e-7)


@pytest.mark.parametrize("last", [0, 200])
def test_a_toll_that_moves_nobody_leaves_welfare_as_it_is_despite_kinks(last):
    knots, trips = jnp.array([0.0, 5, 20, 33, 61]), jnp.array([1500.0, 1000, 1000, 300, last])
    problem = two_routes(ROADS, demand=lambda cost: PAIRS * jnp.interp(cost, knots, trips))
    before, after = jt.solve(problem), jt.solve(problem, TOLL)
    assert after.welfare - before.welfare == pytest.approx(0, abs=1e-4)
    assert jt.compare(before, after).summary().welfare["all"] == pytest.approx(0, abs=1e-9)
    # From 10 to 40 the curve is three trapezoids.
    at_40 = np.interp(40, knots, trips)
    area = 10 * 1000 + 13 * 650 + 7 * (300 + at_40) / 2
    dearer = jt.solve(problem, [30.0, 0])
    assert gains(before, dearer) == pytest.approx([-area, 0, 0], rel=1e-9)
    assert dearer.consumer_surplus - before.consumer_surplus == pytest.approx(-area, rel=1e-8)


def test_more_fixed_trips_are_no_loss():
    faster = {"a": ("A", "B", 8, 0, 1), "c": ROADS["c"]}
    before = jt.solve(two_routes(ROADS, demand=to_b(1000)))
    comparison = assert_meaningless(before, jt.solve(two_routes(faster, demand=to_b(1500))), "fixed demand")
    assert comparison.summary().loc["all", ["trips", "time"]].tolist() == [500, 2000]
    assert "fixed demand differs" in repr(comparison)
    assert_meaningless(before, jt.solve(two_routes(ROADS, demand=to_b(0, 1000))), "fixed demand")


def test_a_network_without_money_is_valued_as_its_tolled_version(untolled):
    """As in `tolled`, a toll that is worth 6 loses the travellers 80 and raises 96."""
    priced = jt.solve(two_routes(demand=to_b(30, 10), tolls={"a": 300}, value_of_time=50))
    change = jt.compare(untolled, priced).summary().loc["all", ["revenue", "surplus", "welfare"]]
    assert (change / 50).tolist() == pytest.approx([96, -80, 16])


def test_zones_in_another_order_keep_their_own_gains():
    def solved(zones, tolls):
        potential = to_b(900, 300, zones)
        return jt.solve(two_routes(ROADS, zones, demand=lambda cost: potential * jnp.exp(-cost / 10)), tolls)

    loss = 9000 * (np.exp(-1.5) - np.exp(-1))
    assert gains(solved("CAB", 0 * TOLL), solved("BAC", TOLL)) == pytest.approx([0, loss, 0], rel=1e-9)


def test_another_value_of_time_is_no_loss(untolled):
    richer = jt.solve(two_routes(demand=to_b(30, 10), value_of_time=2))
    assert_meaningless(untolled, richer, "value of time differs")


@pytest.mark.filterwarnings("ignore:.*left out")
def test_skipped_trips_must_be_the_same_ones():
    problem = two_routes(ROADS, demand=to_b(10, 10))
    neither, first, second = (
        jt.solve(problem, tolls, unreachable="skip") for tolls in ([0, 0], [np.inf, 0], [0, np.inf])
    )
    assert_meaningless(neither, first, "0 trips have no route before, and 10 after")
    assert_meaningless(first, second, "not the same trips")
    assert gains(first, jt.solve(problem, [np.inf, 3], unreachable="skip")) == pytest.approx([0, 0, -30])


def test_a_fixed_base_compares_with_the_demand_fitted_to_it(untolled):
    fitted = two_routes(demand=jt.LinearDemand.through(untolled, -0.5))
    after = jt.solve(fitted, [4.0, 4, 0])
    rule_of_a_half = (untolled.demand + after.demand)[:, 1] / 2 * (untolled.od_cost - after.od_cost)[:, 1]
    assert gains(untolled, after) == pytest.approx(rule_of_a_half.tolist(), rel=1e-9)
    other = two_routes(demand=jt.LinearDemand(to_b(90, 30), np.ones((3, 3))))
    assert_meaningless(untolled, jt.solve(other), "demand differs")


def test_a_better_other_mode_is_a_gain_but_more_travellers_are_no_loss(tmp_path):
    def solved(total, other_cost):
        problem = two_routes(ROADS, demand=jt.ModeChoice(to_b(total), other_cost, 0.1))
        jt.save(jt.solve(problem), tmp_path / "eq.h5", overwrite=True)
        return jt.load(tmp_path / "eq.h5")

    assert gains(solved(1000, 15), solved(1000, 10)) == pytest.approx(
        [1e4 * (logsumexp([-1, -1]) - logsumexp([-1, -1.5])), 0, 0]
    )
    assert_meaningless(solved(1000, 15), solved(1500, 15), "demand differs")


@pytest.mark.slow
def test_only_the_class_whose_demand_differs_is_nan(with_classes):
    classes = [
        jt.UserClass(to_b(25), "car", value_of_time=0.5),
        jt.UserClass(to_b(0, 8), "lorry", value_of_time=4.0, pce=2.5),
    ]
    with pytest.warns(jt.InputWarning, match="fixed demand of class car differs"):
        surplus = jt.compare(with_classes[0], jt.solve(two_routes(classes=classes))).summary().surplus
    np.testing.assert_allclose(surplus, [np.nan, -4 * 8 * 5 / 3, np.nan])


def test_a_search_that_was_cut_short_is_named(untolled, tmp_path):
    design = jt.design_tolls(two_routes(demand=to_b(30, 10)), ["a"], max_evaluations=2)
    comparison = jt.compare(untolled, design)
    comparison.write_html(tmp_path / "study.html")
    for text in (comparison.notes[0], repr(comparison), (tmp_path / "study.html").read_text()):
        assert "design after was cut short" in text
