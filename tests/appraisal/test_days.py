"""Comparisons of whole days, against sums by hand and the logsum formula."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from .conftest import cars_and_lorries, to_b, two_routes

LENGTH, TOLL, HOURS, THETA = np.array([3.0, 8, 2]), np.array([1.0, 0, 0]), np.array([2.0, 4, 2]), 0.1
PERIODS = [jt.Period("am", 2.0, hours=2), jt.Period("midday", 2.0, hours=4), jt.Period("pm", 1.0, hours=2)]


def day_of(periods=PERIODS, zones="ABC", **parts):
    """Forty trips an hour in the morning, and twenty in the six hours after it."""
    fumes = jt.Externality("co2", LENGTH, 0.1)
    parts = parts or {"demand": to_b(30, 10, zones)}
    return two_routes(zones=zones, periods=periods, externalities=[fumes], **parts)


@pytest.fixture(scope="module")
def base():
    return jt.solve(day_of())


def chosen(base, elasticity=0.0):
    return day_of().replace(time_choice=jt.TimeChoice.through(base, THETA, elasticity))


def logsum_gain(base, after, elasticity):
    """By origin, from the base's shares and the changes in cost alone."""
    origins = [0, 2]
    trips, was, now = (
        np.asarray(each)[..., origins, 1] for each in (base.demand, base.od_cost, after.od_cost)
    )
    day = np.tensordot(HOURS, trips, 1)
    share = np.einsum("p,p...->p...", HOURS, trips) / day
    rise = -np.log((share * np.exp(-THETA * (now - was))).sum(0)) / THETA
    slope = -elasticity / np.where(day > 0, (share * was).sum(0), 1)
    return day * np.expm1(-slope * rise) / slope if elasticity else -day * rise


def test_a_day_adds_up_its_hours(base):
    """A toll of 6 moves four vehicles an hour to `b`. At midday, 28 / 3 then pay it and all lose 2."""
    after = jt.solve(day_of(PERIODS[::-1], "CBA"), 6 * TOLL)
    comparison = jt.compare(base, after)
    am, midday = np.array([[0, -16, 20, 96, -80, 20, 2, 14], [0, -16, 20, 56, -40, 20, 2, 14]])
    np.testing.assert_allclose(comparison["am"].summary(), [am], atol=1e-6)
    np.testing.assert_allclose(comparison["midday"].summary(), [midday], atol=1e-6)
    np.testing.assert_allclose(comparison.summary(), [2 * am + 6 * midday], atol=1e-6)
    np.testing.assert_allclose(comparison.by_origin().sum(), 2 * am + 6 * midday, atol=1e-6)
    np.testing.assert_allclose(comparison.by_origin().surplus[["A", "C"]], [-300, -100])
    assert after.externalities["co2"] - base.externalities["co2"] == pytest.approx(160)
    assert after.welfare - base.welfare == pytest.approx(112)
    assert base["am"].externalities["co2"] == pytest.approx(240)
    links = comparison.link_table()
    np.testing.assert_allclose([links.flow_change, links.time_change], [[-32, 32, 0], [-4, 2, 0]], atol=1e-6)


@pytest.mark.parametrize("elasticity", [0.0, -0.3])
def test_the_gain_with_a_choice_of_time_is_the_logsum(base, elasticity):
    day = chosen(base, elasticity)
    after = jt.solve(day, {"am": 6 * TOLL})
    gain = logsum_gain(base, after, elasticity)
    for before in base, jt.solve(day):
        comparison = jt.compare(before, after)
        np.testing.assert_allclose(comparison.by_origin().surplus[["A", "C"]], gain, rtol=1e-8)
        assert comparison.summary().welfare["all"] == pytest.approx(float(after.welfare - before.welfare))
        assert not comparison.notes
    np.testing.assert_allclose(jt.compare(after, base).summary().surplus, -gain.sum(), rtol=1e-8)
    peak = comparison["am"]
    assert peak.summary().trips["all"] < 0 and "belong to the whole day" in peak.notes[0]
    assert list(peak.summary().columns[peak.summary().isna().any()]) == ["surplus", "welfare"]


@pytest.mark.slow
def test_classes_periods_and_zones_in_another_order():
    before = jt.solve(day_of(classes=cars_and_lorries()))
    day = day_of(classes=cars_and_lorries()).replace(time_choice=jt.TimeChoice.through(before, THETA))
    after = jt.solve(day, {"am": 6 * TOLL})
    classes = [users.replace(demand=np.asarray(users.demand)[::-1, ::-1]) for users in cars_and_lorries()]
    turned = jt.solve(day_of(PERIODS[::-1], "CBA", classes=classes[::-1]))
    gains = np.asarray(after.origin_surplus - before.origin_surplus).sum(1)
    assert np.all(gains != 0)
    for comparison, sign in (jt.compare(turned, after), 1), (jt.compare(after, turned), -1):
        np.testing.assert_allclose(comparison.summary().surplus[["car", "lorry"]], sign * gains)


def test_a_lower_penalty_is_a_gain(base):
    """It falls by 2 in every period, so none of the day's 200 trips moves."""
    day = chosen(base)
    eased = day.replace(time_choice=day.time_choice.replace(penalty=day.time_choice.penalty - 2))
    assert jt.compare(jt.solve(day), jt.solve(eased)).summary().surplus["all"] == pytest.approx(2 * 200)


def test_gains_without_a_meaning(base):
    unfitted = jt.solve(day_of().replace(time_choice=chosen(base).time_choice.replace(theta=2 * THETA)))
    grown = jt.solve(day_of([PERIODS[0].replace(demand=2.5), *PERIODS[1:]]))
    with pytest.warns(jt.InputWarning, match="unreachable"):
        cut_off = jt.solve(chosen(base), np.array([0, 0, np.inf]), unreachable="skip")
    for after, reason in [
        (unfitted, "the choice of time differs"),
        (grown, "In period am: The fixed demand differs"),
        (cut_off, "without a route differs"),
    ]:
        with pytest.warns(jt.InputWarning, match=reason):
            assert np.isnan(jt.compare(base, after).summary().welfare["all"])


def test_a_link_that_is_closed_in_one_period_has_no_mean_cost():
    day = day_of([PERIODS[0].replace(closed=["a"]), *PERIODS[1:]])
    links = jt.compare(jt.solve(day), jt.solve(day, 6 * TOLL)).link_table()
    np.testing.assert_allclose(links.cost_change, [np.nan, 2 * 6 / 8, 0], atol=1e-6)


def test_days_that_cannot_be_compared(base):
    with pytest.raises(jt.InputError, match="same periods, but only before has 'am', 'midday'"):
        jt.compare(base, base["am"])
    with pytest.raises(jt.InputError, match="am has 2 hours before, and 3 after"):
        jt.compare(base, jt.solve(day_of([PERIODS[0].replace(hours=3), *PERIODS[1:]])))
    with pytest.raises(jt.InputError, match="no period 'night'"):
        jt.compare(base, base)["night"]


def test_a_business_case_of_days_in_batches(base, tmp_path):
    day, growth = chosen(base, -0.3), np.array([0.9, 1.0, 1.2])
    tolls = np.tile(np.outer([6.0, 0, 0], TOLL), (3, 1, 1))
    before, after = (jt.solve_batch(day, demand=growth, tolls=share * tolls) for share in (0, 1))
    case = jt.appraise(before, {"Peak": after}, cost={"Peak": 0}, per_year=1, years=1, discount=0)
    gains = np.asarray(after.welfare - before.welfare)
    figures = case.summary().loc[
        "Peak", ["annual_benefit", "net_present_value_low", "net_present_value_high"]
    ]
    np.testing.assert_allclose(figures, [gains.mean(), *np.percentile(gains, [5, 95])])
    single = jt.compare(base, jt.solve(day, tolls[0]))
    np.testing.assert_allclose(case["Peak"].scenarios[1].summary(), single.summary(), rtol=1e-6)
    assert case["Peak"]["am"].summary().revenue["all"] == pytest.approx(float(after["am"].revenue.mean()))
    jt.save(case, tmp_path / "case.h5")
    loaded = jt.load(tmp_path / "case.h5")
    pd.testing.assert_frame_equal(loaded["Peak"]["am"].summary(), case["Peak"]["am"].summary())
    pd.testing.assert_frame_equal(loaded.summary(), case.summary())
