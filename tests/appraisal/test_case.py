"""Business cases against sums worked by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt

from .conftest import to_b, two_routes

GROWTH = np.array([0.5, 1.0, 2.0])


@pytest.fixture(scope="module")
def batches():
    """With 20, 40 or 80 trips, a toll of 6 on `a` saves 16, and one of 3 saves 14."""
    problem = two_routes(demand=to_b(30, 10))
    tolls = np.outer([6.0, 3.0, 6.0], [1, 0, 0])
    return [jt.solve_batch(problem, demand=GROWTH, tolls=share * tolls) for share in (0, 1)]


def test_two_years_by_hand(untolled, tolled):
    """The toll gains 16 an hour, and 1 at the end of each of two years is worth 0.8 + 0.64 now."""
    case = jt.appraise(
        untolled,
        {"Toll": tolled, "Nothing": untolled},
        cost={"Toll": 1000, "Nothing": 50},
        running_cost=pd.Series({"Toll": 100}),
        per_year=100,
        years=2,
        discount=0.25,
    )
    expected = {
        "annual_benefit": [1600, 0],
        "present_benefit": [2304, 0],
        "present_cost": [1144, 50],
        "net_present_value": [1160, -50],
        "benefit_cost_ratio": [2304 / 1144, 0],
    }
    assert list(case.summary()) == list(expected) and list(case.summary().index) == list(case)
    np.testing.assert_allclose(case.summary().T, list(expected.values()), atol=1e-5)
    pd.testing.assert_frame_equal(case["Toll"].summary(), jt.compare(untolled, tolled).summary())
    assert "units of time" in repr(case)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 100), st.just(0.0) | st.floats(1e-15, 0.5))
def test_present_values_are_sums_over_the_years(untolled, tolled, years, discount):
    terms = {"cost": {"A": 7}, "running_cost": {"A": 3}, "years": years, "discount": discount}
    row = jt.appraise(untolled, {"A": tolled}, **terms).summary().loc["A"]
    worth = sum((1 + discount) ** -year for year in range(1, years + 1))
    np.testing.assert_allclose([row.present_benefit, row.present_cost], [4000 * worth, 7 + 3 * worth])


def test_a_missing_cost_is_not_zero(untolled, tolled):
    case = jt.appraise(untolled, {"<b>": tolled, "Free": tolled}, cost={"Free": 0})
    unknown, free = case.summary().iloc[0], case.summary().iloc[1]
    assert list(unknown.dropna().index) == ["annual_benefit", "present_benefit"]
    assert free.net_present_value == free.present_benefit and np.isnan(free.benefit_cost_ratio)
    assert "<b>: No cost is given" in case.notes[0] and "Free: It costs nothing" in case.notes[1]
    assert "&lt;b&gt;" in case._repr_html_() and "<b>" not in case._repr_html_()


def test_batches_give_means_and_a_band(batches):
    base, option = batches
    case = jt.appraise(base, {"Toll": option}, cost={"Toll": 10}, per_year=1, years=1, discount=0)
    row, comparison = case.summary().loc["Toll"], case["Toll"]
    np.testing.assert_allclose(row, [46 / 3, 46 / 3, 10, 16 / 3, 4.6 / 3, 4.2, 6], atol=1e-6)
    singles = [jt.compare(base[k], option[k]) for k in range(3)]
    np.testing.assert_allclose(comparison.summary(), sum(each.summary() for each in singles) / 3, atol=1e-9)
    np.testing.assert_allclose(comparison.scenarios[1].summary(), singles[1].summary())
    np.testing.assert_allclose(comparison.link_table().flow_change, [-10 / 3, 10 / 3, 0], atol=1e-6)


def test_other_scenarios_give_no_benefit(batches):
    base, option = batches
    with pytest.warns(jt.InputWarning, match="Toll: Scenario 0: The fixed demand differs"):
        case = jt.appraise(base, {"Toll": option[::-1]}, cost={"Toll": 10})
    assert list(case.summary().iloc[0].dropna().index) == ["present_cost"]
    with pytest.raises(jt.InputError, match=r"'Toll'.*a batch of 3 and a batch of 2"):
        jt.appraise(base, {"Toll": option[:2]})
    with pytest.raises(jt.InputError, match="one result and a batch of 3"):
        jt.appraise(base[0], {"Toll": option})
    failed = jt.solve_batch(two_routes(demand=to_b(30, 10)), demand=[1, -1, 2], tolls=np.zeros((3, 3)))
    with pytest.raises(jt.InputError, match="'Toll' is a solve that failed in scenario 1"):
        jt.appraise(base, {"Toll": failed})


def test_options_in_different_money_are_refused(untolled):
    in_euros = jt.solve(two_routes(demand=to_b(30, 10), value_of_time=0.5), np.array([3.0, 0, 0]))
    assert jt.appraise(untolled, {"A": in_euros}).summary().annual_benefit["A"] == pytest.approx(250 * 8)
    with pytest.raises(jt.InputError, match="not in the same money"):
        jt.appraise(untolled, {"A": in_euros, "B": untolled})


def test_a_case_is_saved(batches, tmp_path):
    case = jt.appraise(batches[0], {"Z/1": batches[1], "A": batches[0]}, cost={"A": 5}, years=7)
    jt.save(case, tmp_path / "case.h5")
    loaded = jt.load(tmp_path / "case.h5")
    pd.testing.assert_frame_equal(loaded.summary(), case.summary())
    pd.testing.assert_frame_equal(loaded["Z/1"].link_table(), case["Z/1"].link_table())
    assert loaded.notes == case.notes


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"cost": {"Tol": 1}}, "cost names 'Tol', but the options are"),
        ({"cost": 5}, "cost must be a dict"),
        ({"cost": {"Toll": -1}}, "zero or more"),
        ({"cost": {"Toll": "5"}}, "must be a number"),
        ({"running_cost": {"Toll": np.nan}}, "must be finite"),
        ({"discount": 3.5}, "3.5 % is 0.035"),
        ({"years": 2.5}, "a whole number"),
        ({"per_year": 0}, "positive"),
        ({"options": {}}, "options is empty"),
        ({"options": [1]}, "options must be a dict"),
        ({"options": {"Toll": 1}}, "The option 'Toll' must be a result"),
    ],
)
def test_bad_terms_are_named(untolled, tolled, terms, message):
    with pytest.raises(jt.InputError, match=message):
        jt.appraise(untolled, **{"options": {"Toll": tolled}} | terms)
