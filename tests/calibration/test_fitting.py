"""The joint fit and its standard errors, against SciPy, finite differences and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares, lsq_linear

import jaxtraffic as jt

from .base_year import FITTED, KIND, PRIOR, ROUTES, TRUTH, disturbed, modelled, observe, with_delay


@pytest.fixture(scope="module")
def result():
    return jt.calibrate(PRIOR, *observe(0), **FITTED, hold_out=0.25, tol=1e-9)


def test_the_estimates_and_their_errors_are_those_of_finite_differences(result):
    rows = pd.concat([result.fitted.counts, result.fitted.journeys])

    def delay(x):
        return 0.15 * np.exp(2 * x[:2]), 1 + 3 * np.exp(0.7 * x[2:4])

    def residuals(x):
        eq = jt.solve(with_delay(PRIOR, *delay(x)).replace(demand=disturbed(x[4:])))
        return np.r_[(modelled(eq)[rows.index] - rows["observed"]) / rows["error"], x]

    best = least_squares(residuals, np.zeros(29), ftol=1e-10)
    assert result.converged
    assert result.value == pytest.approx(2 * best.cost, rel=1e-6)
    b, power = delay(best.x)
    np.testing.assert_allclose(result.parameters["estimate"], np.r_[b, power], rtol=1e-3)
    np.testing.assert_allclose(result.problem.demand, disturbed(best.x[4:]), rtol=1e-3)
    jacobian = np.delete(best.jac, len(rows) + np.arange(4), axis=0)  # Without the parameters' own prior.
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))[:4] * np.r_[2 * b, 0.7 * (power - 1)]
    np.testing.assert_allclose(result.parameters["standard_error"], errors, rtol=3e-3)


@pytest.mark.slow
def test_the_truth_lies_within_two_standard_errors_as_often_as_it_should():
    fits = [jt.calibrate(PRIOR, *observe(seed), **FITTED, tol=0.01) for seed in range(20)]
    tables = [each.parameters for each in fits]
    scores = np.array([(each["estimate"] - TRUTH.ravel()) / each["standard_error"] for each in tables])
    assert 0.9 <= np.mean(np.abs(scores) < 2) < 1
    assert 0.8 < np.sqrt(np.mean(scores**2)) < 1.25


def test_the_result_is_the_equilibrium_of_its_problem(result):
    np.testing.assert_allclose(jt.solve(result.problem).flow, result.equilibrium.flow, atol=1e-7)
    np.testing.assert_allclose(result.problem.cost.power, result.x["power"][KIND])
    assert result.parameters.loc[("b", 1), "estimate"] == result.x["b"][1]
    errors = result.summary().loc["rmse_percent"]
    assert errors["held_out", "after"] < errors["held_out", "before"]
    assert (
        errors["held_out", "before"]
        == jt.validate(jt.solve(PRIOR), result.held_out.counts).summary()["rmse_percent"]
    )


def test_held_out_counts_have_no_effect():
    counts, journeys = observe(1)
    twice = pd.concat([counts, counts], ignore_index=True).drop(columns="error")
    first = jt.calibrate(PRIOR, twice, journeys, hold_out=0.25, seed=3)
    held = first.held_out.counts
    assert len(held) == 12
    assert not set(held["links"]) & set(first.fitted.counts["links"])
    twice.loc[held.index, "observed"] *= 9
    second = jt.calibrate(PRIOR, twice, journeys, hold_out=0.25, seed=3)
    np.testing.assert_array_equal(second.x["demand"], first.x["demand"])


def test_the_report_on_the_matrix(result):
    old, new = np.asarray(PRIOR.demand), np.asarray(result.problem.demand)
    times = result.before.route_sum("time")
    expected = [[old.sum(), new.sum()], [np.average(times, weights=each) for each in (old, new)]]
    np.testing.assert_allclose(
        result.demand_change().loc[["trips", "mean time"], ["before", "after"]], expected
    )
    np.testing.assert_allclose(result.trip_lengths()["after"].sum(), new.sum())
    np.testing.assert_allclose(
        result.trip_lengths([6])["after"], [new[times < 6].sum(), new[times >= 6].sum()]
    )
    cell = np.unravel_index(np.abs(new - old).argmax(), old.shape)
    assert result.largest_changes(1)["after"].to_dict() == {
        tuple(PRIOR.network.zones[list(cell)]): pytest.approx(new[cell])
    }


def test_a_calibration_can_be_saved(result, tmp_path):
    jt.save(result, tmp_path / "base.h5")
    loaded = jt.load(tmp_path / "base.h5")
    for table in (lambda r: r.parameters, lambda r: r.summary(), lambda r: r.fitted.journeys):
        pd.testing.assert_frame_equal(table(loaded), table(result))


def test_parameters_that_only_act_together_are_not_shown_as_precise():
    errors = jt.calibrate(PRIOR, *observe(0), cost=("b", "capacity", "power")).parameters["standard_error"]
    assert np.isinf(errors.to_numpy()).tolist() == [True, True, False]


def test_a_kind_that_nothing_observes_keeps_its_start_with_an_infinite_error():
    network = jt.Network(
        [1, 2, 3, 1], [2, 3, 1, 1.5], [1, 2, 3], attributes={"road": ["timed", "other", "connector", ""]}
    )
    cost = jt.BPR(np.ones(4), np.array([10, 10, 0, 10]), np.array([0.15, 0.15, 0, 0.7]), 1)
    problem = jt.Problem(network, cost, [[0, 0, 10], [0, 0, 0], [5, 0, 0]])
    journeys = {"links": [[1]], "observed": [1.5], "error": [0.001]}
    found = jt.calibrate(problem, None, journeys, demand=False, cost="b", by="road")
    expected = [[0, np.nan], [0.15, np.inf], [0.5, 0.001]]
    np.testing.assert_allclose(found.parameters[["estimate", "standard_error"]], expected, rtol=1e-3)
    np.testing.assert_allclose(found.problem.cost.b, [0.5, 0.15, 0, 0.7], rtol=1e-3)
    np.testing.assert_array_equal(found.problem.demand, problem.demand)


def test_errors_that_are_stated_too_small_do_not_make_an_estimate_precise():
    tables = observe(2)
    right, boastful = (
        jt.calibrate(PRIOR, *(each.assign(error=each["error"] / k) for each in tables), **FITTED).parameters
        for k in (1, 10)
    )
    np.testing.assert_allclose(boastful["standard_error"], right["standard_error"], rtol=0.5)


def test_capacities_keep_their_proportions():
    truth = PRIOR.replace(cost=PRIOR.cost.replace(capacity=PRIOR.cost.capacity * np.array([0.8, 1.1])[KIND]))
    journeys = pd.DataFrame({"links": ROUTES, "observed": modelled(jt.solve(truth))[24:], "error": 1e-3})
    found = jt.calibrate(PRIOR, None, journeys, demand=False, cost="capacity", by=KIND)
    np.testing.assert_allclose(found.problem.cost.capacity, truth.cost.capacity, rtol=1e-3)


@pytest.mark.slow
def test_each_function_of_a_mixed_cost_is_fitted_on_its_own_links():
    def mixed(b, alpha):
        free_time, capacity = PRIOR.cost.free_time, PRIOR.cost.capacity
        functions = {0: jt.BPR(free_time, capacity, b), 1: jt.INRETS(free_time, 3 * capacity, alpha)}
        return PRIOR.replace(cost=jt.CostByLink(KIND, functions))

    journeys = pd.DataFrame(
        {"links": ROUTES, "observed": modelled(jt.solve(mixed(0.3, 0.5)))[24:], "error": 1e-3}
    )
    found = jt.calibrate(mixed(0.15, 0.9), None, journeys, demand=False, cost=("b", "alpha"))
    np.testing.assert_allclose(found.parameters["estimate"], [0.3, np.nan, np.nan, 0.5], rtol=1e-3)


@pytest.mark.slow
def test_classes_periods_and_turns_together():
    def day(problem, lorries=1.0, evening=1.0):
        classes = [
            jt.UserClass(PRIOR.demand, "car"),
            jt.UserClass(0.1 * lorries * PRIOR.demand, "lorry", pce=2),
        ]
        periods = [jt.Period("am", 2, hours=2), jt.Period("pm", 1.5 * evening, hours=3, background={1: 2.0})]
        return problem.replace(classes=classes, periods=periods, turns={(1, 2): 0.2})

    true_day = day(with_delay(PRIOR, *TRUTH), lorries=1.3, evening=1.2)
    truth = jt.solve(true_day)
    sites = pd.MultiIndex.from_product(
        [range(1, 25), [None, "lorry"], ["am", "pm"]], names=["links", "class", "period"]
    )
    routes = pd.DataFrame({"links": 2 * ROUTES, "period": np.repeat(["am", "pm"], len(ROUTES))})
    exact = jt.validate(truth, sites.to_frame(False).assign(observed=1), routes.assign(observed=1))
    tables = [
        t.assign(observed=t["modelled"], error=0.002 * t["modelled"] + 0.001)
        for t in (exact.counts, exact.journeys)
    ]
    found = jt.calibrate(day(PRIOR), *tables, **FITTED)
    np.testing.assert_allclose(found.parameters["estimate"], TRUTH.ravel(), rtol=0.01)
    assert found.x["demand"].shape == (2, 2, 4, 4)
    trips = found.demand_change()["after"] / float(PRIOR.demand.sum())
    np.testing.assert_allclose(trips[["trips, pm", "trips, lorry"]], [1.8 * 1.13, 3.8 * 0.13], rtol=0.02)
    np.testing.assert_allclose(jt.solve(found.problem).flow, found.equilibrium.flow, atol=1e-6)
    assert found.largest_changes().index.names == ["period", "class", "origin", "destination"]


DAY = PRIOR.replace(periods=[jt.Period("am", cost={"b": 0.3})])


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (PRIOR, {"demand": False}, "nothing to fit"),
        (PRIOR, {"demand": PRIOR.demand}, "True or False"),
        (PRIOR, {"cost": "alpha"}, "no parameter 'alpha'. It has free_time, capacity, b, power"),
        (PRIOR, {"cost": "b", "by": "road"}, "no such attribute"),
        (PRIOR, {"cost": "b", "by": [1, 2]}, "each of 24 links"),
        (PRIOR, {"by": KIND}, "names no parameter"),
        (PRIOR, {"hold_out": 20}, "share of the counts"),
        (PRIOR, {"hold_out": 0.5}, "at least two"),
        (PRIOR, {"spread": {"row": 1}}, "any of total, origin"),
        (PRIOR, {"journeys": {"links": [[1, 2]], "observed": [400]}}, "network's unit"),
        (
            PRIOR.replace(turns={(1, 2): np.inf}),
            {"journeys": {"links": [[1, 2]], "observed": [4]}},
            "banned turn",
        ),
        (with_delay(PRIOR, [0, 0], [4, 4]), {"cost": "b"}, "Give it a start"),
        (PRIOR.replace(cost=lambda flow: 1 + flow), {"cost": "b"}, "function of your own"),
        (PRIOR.replace(demand=lambda cost: 1 / (1 + cost)), {}, "no matrix.*demand=False"),
        (DAY, {"cost": "b"}, "Period am has its own b"),
    ],
)
def test_what_cannot_be_fitted_is_refused(problem, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.calibrate(problem, {1: 10}, **options)


def test_adjust_demand_leaves_periods_to_calibrate():
    with pytest.raises(jt.InputError, match=r"periods.*jt\.calibrate"):
        jt.adjust_demand(DAY, [1], [10])


def test_adjust_demand_is_as_good_as_either_method_on_inconsistent_counts():
    counts = 0.3 * np.asarray(jt.solve(PRIOR).flow[:6]) * np.arange(6)
    found, *each = (
        jt.adjust_demand(PRIOR, range(1, 7), counts, method=method)
        for method in (None, "gauss-newton", "bundle")
    )
    assert found.value == min(one.value for one in each) == found.history.best[-1]
    assert found.evaluations == sum(one.evaluations for one in each) == found.history.evaluations[-1]
    np.testing.assert_array_equal(found.problem.demand, found.x)
    budget = each[0].evaluations + 3
    assert jt.adjust_demand(PRIOR, range(1, 7), counts, max_evaluations=budget).evaluations == budget
    with pytest.raises(jt.InputError, match="takes no constraints"):
        jt.adjust_demand(PRIOR, [1], [10], method="gauss-newton", starts=2)


def test_adjust_demand_empties_a_cell_as_bounded_least_squares_does():
    # Without a choice of route the objective is convex, so its minimum is unique.
    network, prior = jt.Network([1, 2], [2, 3], [1, 2, 3]), np.array([40.0, 50, 10])
    problem = jt.Problem(network, jt.BPR(np.ones(2), np.full(2, 50)), [[0, 40, 50], [0, 0, 10], [0, 0, 0]])
    counts, uses, weights = np.array([5.0, 200]), np.array([[1, 1, 0], [0, 1, 1]]), np.sqrt(0.01 / prior)
    size = np.sqrt(counts.mean())
    best = lsq_linear(
        np.r_[uses / size, np.diag(weights)], np.r_[counts / size, weights * prior], (0, np.inf)
    )
    found = jt.adjust_demand(problem, [1, 2], counts, method="gauss-newton")
    assert found.x[0, 1] == 0
    assert found.value == pytest.approx(2 * best.cost, rel=1e-4)
    np.testing.assert_allclose(found.x[np.triu_indices(3, 1)], best.x, atol=0.1)
