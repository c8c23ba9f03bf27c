"""Classes that tie share routes in proportion, whatever the start."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.equilibrium import stages

from ..checks import assert_conserved, least_costs, paid
from ..test_generated import random_tangle
from . import reference
from .problems import GRID, ONE_PAIR, fleet, linear, mixed_town, starts, two_routes

SEEDS = st.integers(0, 2**32 - 1)
TOLL = np.array([1.0, 0])
ON_A = 58 / 3 / 40  # The share of the car units on the first of the two routes.
SPLIT = np.outer([20, 8], [ON_A, 1 - ON_A])
TURNS = {(4, 5, 6): 0.2, (1, 5, 9): 0.0, (2, 6, 5): np.inf, (7, 6, 10): 0.1}


def test_each_class_splits_as_the_car_units_do():
    problem = two_routes()
    for start in starts(problem):
        eq = jt.solve(problem, TOLL, start=start)
        np.testing.assert_allclose(eq.class_flow, SPLIT, rtol=1e-10)
        assert eq.revenue == pytest.approx(28 * ON_A, rel=1e-10)
        assert eq.total_time == pytest.approx(28 * (91 / 3 - ON_A), rel=1e-10)
        assert eq.skim("toll", user_class="lorry").loc[1, 2] == pytest.approx(ON_A, rel=1e-10)


@pytest.mark.slow
def test_a_batch_splits_as_its_members_do_alone():
    tolls = np.array([[1.0, 0], [0, 5], [100, 0]])
    batch = jt.solve_batch(two_routes(), tolls=tolls)
    np.testing.assert_allclose(batch.revenue, [28 * ON_A, 28 * 5 * 5 / 12, 0], rtol=1e-10)


@pytest.mark.slow
def test_the_path_model_splits_alike():
    eq = jt.solve(two_routes(), TOLL, method="paths", start=starts(two_routes())[1])
    np.testing.assert_allclose(eq.class_flow, SPLIT, rtol=1e-9)


@pytest.mark.slow
def test_elastic_classes_split_alike():
    cars, lorries = jt.LinearDemand(50 * ONE_PAIR, ONE_PAIR), jt.LinearDemand(14 * ONE_PAIR, 0.2 * ONE_PAIR)
    problem = two_routes().replace(classes=[jt.UserClass(cars), jt.UserClass(lorries, pce=2.5)])
    cost = 136 / 4.5  # In car units, 85 - 1.5 cost = (cost - 11) + 2 (cost - 20).
    expected = np.array([50 - cost, 14 - 0.2 * cost]) * (cost - 11) / (85 - 1.5 * cost)
    for start in starts(problem):
        np.testing.assert_allclose(jt.solve(problem, TOLL, start=start).class_flow[:, 0], expected, rtol=1e-9)


def test_classes_that_do_not_tie_stay_apart():
    """Lorries mind the toll less, if only by a millionth, so they fill the tolled route first."""
    eq = jt.solve(two_routes(lorries=4.0, worth=1 + 1e-6), TOLL)
    np.testing.assert_allclose(eq.class_flow, [[6, 14], [4, 0]], atol=1e-9)


def test_a_tied_route_that_one_class_must_fill_stays_closed_to_the_other():
    """Lorries may use only the first route, and they alone make it as slow as the second."""
    eq = jt.solve(two_routes(banned=[2]))
    np.testing.assert_allclose(eq.class_flow, [[0, 20], [8, 0]], atol=1e-9)


def test_classes_from_different_origins_share_a_choice_that_ends_in_free_links():
    """Cars from 1 and lorries from 2 meet at 3, and reach 6 by 4 or 5. The last links are free both ways."""
    network = jt.Network([1, 2, 3, 3, 4, 5, 6, 6], [3, 3, 4, 5, 6, 6, 4, 5], [1, 2, 6], no_through=[6])
    trips = np.zeros((2, 3, 3))
    trips[0, 0, 2], trips[1, 1, 2] = 20, 8
    problem = fleet(network, linear([1, 2, 11, 20, 0, 0, 0, 0], [0, 0, 1, 0.5, 0, 0, 0, 0]), *trips)
    for start in starts(problem):
        on_routes = jt.solve(problem, start=start).class_flow[:, 2:4]
        np.testing.assert_allclose(on_routes[:, 0] / on_routes.sum(1), ON_A, rtol=1e-9)


def test_classes_share_routes_that_end_on_a_circle_of_free_links():
    network = jt.Network([1, 1, 2, 3, 4, 4], [2, 3, 4, 4, 2, 3], [1, 4])
    problem = fleet(network, linear([11, 20, 0, 0, 0, 0], [1, 0.5, 0, 0, 0, 0]), 20 * ONE_PAIR, 8 * ONE_PAIR)
    for start in starts(problem):
        np.testing.assert_allclose(jt.solve(problem, start=start).class_flow[:, :2], SPLIT, rtol=1e-9)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([None, TURNS]))
def test_class_flows_are_those_of_the_most_likely_routes(seed, turns):
    problem, tolls = mixed_town(seed, turns=turns)
    results = [jt.solve(problem, tolls, start=start) for start in starts(problem)]
    if turns is None:
        np.testing.assert_allclose(results[0].class_flow, reference.class_flow(results[0]), atol=1e-6)
    for eq in results[1:]:
        for name in ("class_flow", "turn_flow", "total_time", "revenue"):
            np.testing.assert_allclose(getattr(eq, name), getattr(results[0], name), atol=1e-6, err_msg=name)


def test_routes_and_skims_agree_with_the_class_flows():
    problem, tolls = mixed_town(1)
    first, *others = (jt.solve(problem, tolls, start=start) for start in starts(problem))
    expected = {
        (first.class_names[user], tuple(GRID.link_ids[list(rows)].tolist())): vehicles
        for (user, *_, rows), vehicles in reference.route_flows(first).items()
    }
    lengths = np.arange(GRID.num_links) ** 0.5
    for eq in others:
        assert eq.path_table().set_index(["class", "links"])["flow"].to_dict() == pytest.approx(
            expected, abs=1e-6
        )
        trips = eq.od_table()
        assert trips["demand"] @ trips["toll"] == pytest.approx(float(eq.revenue), rel=1e-9)
        assert trips["demand"] @ trips["time"] == pytest.approx(float(eq.total_time), rel=1e-9)
        np.testing.assert_allclose(eq.route_sum(lengths), first.route_sum(lengths), rtol=1e-12)
        for name in eq.class_names:
            np.testing.assert_allclose(
                *(each.skim(lengths, user_class=name) for each in (eq, first)), rtol=1e-7
            )


def test_a_grid_on_which_all_routes_tie():
    cost = jt.BPR(*np.full((4, GRID.num_links), [[1], [10], [0.5], [1]], float))
    corners = np.zeros((5, 5))
    corners[0, 4] = 1
    problem = fleet(GRID, cost, 20 * corners, 8 * corners + 3 * corners.T)
    for start in starts(problem):
        eq = jt.solve(problem, start=start)
        np.testing.assert_allclose(eq.class_flow, reference.class_flow(eq), atol=1e-7)


@given(SEEDS, st.sampled_from([1e-12, 1e-7, 1e-3]))
def test_the_split_is_an_equilibrium_among_free_circles_and_mixed_demands(seed, gap):
    random = np.random.default_rng(seed)
    base, other = random_tangle(random, 1), random_tangle(random, 1)
    problem = fleet(base.network, base.cost, base.demand / 2, other.demand / 5, worth=2.0)
    eq = jt.solve(problem, np.where(random.random(base.network.num_links) < 0.1, 1.0, 0), gap=gap)
    np.testing.assert_allclose(eq.pce @ eq.class_flow, eq.flow, rtol=1e-14)
    np.testing.assert_allclose(eq.flow, eq.origin_flow.sum((1, 2)), rtol=1e-12)
    for flow, demand in zip(eq.class_flow, eq.demand, strict=True):
        assert_conserved(base.network, flow, demand)
    least = sum(
        paid(trips, least_costs(base.network, cost)) for trips, cost in zip(eq.demand, eq.cost, strict=True)
    )
    assert 1 - least / paid(eq.class_flow, eq.cost) < 2 * gap


def test_a_split_that_is_not_found_fails_the_solve(monkeypatch):
    def in_vain(*arguments):
        split = split_routes(*arguments)
        return replace(split, found=np.False_)

    split_routes = stages.split_routes
    monkeypatch.setattr(stages, "split_routes", in_vain)
    with pytest.raises(jt.ConvergenceError, match="no_split"):
        jt.solve(two_routes(), TOLL)
    assert not jt.solve(two_routes(), TOLL, strict=False).converged
