"""Periods without a choice among them: each is an ordinary problem, and the totals add up."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from ..checks import approx, assert_equilibrium, central_difference
from ..networks import town
from .conftest import HOURS, peak_tolls, three_periods


def by_hand():
    problem, first = town(), np.arange(24)
    capacity, trips = np.where(first == 3, 5.0, problem.cost.capacity), np.asarray(problem.demand)
    return {
        "am": problem.replace(demand=1.2 * trips, cost=problem.cost.replace(capacity=capacity)),
        "midday": problem.replace(
            demand=trips / 2, fixed_cost=np.where(first == 1, np.inf, problem.fixed_cost)
        ),
        "pm": problem.replace(demand=trips.T, background=4.0 * (first == 0)),
    }


def test_each_period_is_an_ordinary_equilibrium_and_the_totals_are_for_the_day(day):
    tolls = peak_tolls()
    eq = jt.solve(day, tolls)
    alone = [jt.solve(problem, own) for problem, own in zip(by_hand().values(), tolls, strict=True)]
    for (name, problem), own, single in zip(by_hand().items(), tolls, alone, strict=True):
        assert_equilibrium(problem, eq[name], 1e-11, own)
        assert eq[name].welfare == approx(single.welfare, rel=1e-10)
        pd.testing.assert_frame_equal(eq[name].skim("time"), single.skim("time"))
    assert eq.flow.shape == (3, 24) and eq.period_names == ("am", "midday", "pm") and eq.converged
    for total in ("total_time", "revenue", "consumer_surplus", "welfare"):
        assert getattr(eq, total) == approx(HOURS @ [getattr(each, total) for each in alone], rel=1e-10)


def test_tolls_go_by_period_in_every_form(day):
    tolls, ids = peak_tolls(), day.network.link_ids
    table = pd.DataFrame(tolls, index=day.period_names, columns=pd.Index(ids, name="link"))
    for form in (
        {"pm": dict.fromkeys(ids[12:20], 0.7), "am": tolls[0]},
        table,
        table.T.iloc[::-1],
        list(tolls),
    ):
        np.testing.assert_array_equal(jt.solve(day, form).tolls, tolls)
    for all_day in (tolls[0], tolls[:1], dict.fromkeys(ids[:8], 1.5)):
        np.testing.assert_array_equal(jt.solve(day, all_day).tolls, tolls[[0, 0, 0]])


def test_gradients_reach_tolls_and_the_periods_own_values(day):
    def welfare(point):
        problem, tolls = point
        return jt.solve(problem, tolls).welfare

    def scaled(step):
        am = day.periods[0]
        changed = am.replace(
            hours=2 + step, demand=2.4 - step, cost={"capacity": {day.network.link_ids[3]: 5 + step}}
        )
        return welfare((day.replace(periods=[changed, *day.periods[1:]]), (1 + step) * peak_tolls()))

    assert jax.grad(scaled)(0.0) == approx(central_difference(scaled, 0.0, 1.0, 1e-5), rel=1e-6)


def test_a_period_may_have_elastic_demand_through_its_base(day, base):
    periods = [
        period.replace(demand=jt.ExponentialDemand.through(base, -0.5, period=period.name))
        for period in day.periods
    ]
    elastic = day.replace(periods=periods)
    np.testing.assert_allclose(jt.solve(elastic).flow, base.flow, atol=1e-8)
    assert jt.solve(elastic, peak_tolls())["am"].demand.sum() < 0.99 * base["am"].demand.sum()


def test_caps_hold_in_the_periods_that_they_name(day, base):
    link = day.network.link_ids[2]
    limit = 0.8 * float(base["am"].flow[2])
    eq = jt.solve(day.replace(caps=[jt.Cap({"am": limit}, [link])]))
    assert eq.flow[0, 2] == approx(limit, rel=1e-8)
    assert eq.cap_price[0, 0] > 0 and not eq.cap_price[1:].any()
    np.testing.assert_allclose(eq.flow[1:], base.flow[1:], atol=1e-7)


def test_tariffs_differ_by_period(day):
    tolls = {"pm": {day.network.link_ids[2]: 0.5}}
    problem = day.replace(tariffs=[jt.Tariff({"am": 2.0}, tolls)])
    am, midday, pm = (problem.during(name).tariffs[0] for name in problem.period_names)
    assert [float(each.fee) for each in (am, midday, pm)] == [2, 0, 0]
    np.testing.assert_array_equal(pm.tolls, 0.5 * (np.arange(24) == 2))
    assert not np.any(am.tolls)


def test_a_start_serves_a_day_or_an_hour(day, base):
    assert jt.solve(day, start=base).steps == 0
    assert jt.solve(day.during("am"), start=base).steps == 0
    np.testing.assert_allclose(jt.solve(day, start=base["pm"]).flow, base.flow, atol=1e-7)


def test_periods_follow_their_links_through_edits(day):
    ids = day.network.link_ids
    new = pd.DataFrame(
        {"from": [0], "to": [8], "free_time": [4.0], "capacity": [7.0], "b": [0.2], "power": [3.0]}
    )
    everywhere = day.periods[2].replace(cost={"capacity": np.full(24, 9.0)})
    edited = day.replace(periods=[*day.periods[:2], everywhere]).add_links(new).remove_links([ids[2]])
    expected = np.append(np.delete(by_hand()["am"].cost.capacity, 2), 7.0)
    np.testing.assert_array_equal(edited.during("am").cost.capacity, expected)
    np.testing.assert_array_equal(edited.during("pm").cost.capacity, [9.0] * 23 + [7.0])
    assert np.flatnonzero(np.isinf(edited.during("midday").fixed_cost)).tolist() == [1]
    wider = day.replace(cost=day.cost.replace(capacity=20.0))
    np.testing.assert_array_equal(wider.during("am").cost.capacity, np.where(np.arange(24) == 3, 5.0, 20.0))


def test_periods_alone_give_the_demand_and_classes_may_divide_it():
    problem, trips = town(), np.asarray(town().demand)
    periods = [jt.Period("am", trips, hours=2), jt.Period("pm", 3 * trips.T, hours=3)]
    day = jt.Problem(problem.network, problem.cost, periods=periods)
    np.testing.assert_array_equal(day.demand, trips + 3 * trips.T)
    incomes = day.replace(classes=jt.spread_value_of_time(jt.UserClass(day.demand), 0.5, bins=4))
    np.testing.assert_allclose(incomes.during("pm").classes[2].demand, trips.T / 4)
    with pytest.raises(jt.InputError, match="In period am: Its trips must be given by class"):
        day.replace(classes=[jt.UserClass(day.demand, "car"), jt.UserClass(trips, "lorry")])
    with pytest.raises(jt.InputError, match="would change nothing"):
        day.replace(demand=trips)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: p.replace(periods=[jt.Period("am"), jt.Period("am")]), "share a name"),
        (lambda p: jt.Period("am", hours=0), "hours of period am"),
        (lambda p: jt.Period("am", hours=np.nan), "hours of period am"),
        (lambda p: jt.Period(7), "must be text"),
        (lambda p: p.replace(periods=[jt.Period("am", -1.0)]), "factor on demand of period am"),
        (lambda p: p.replace(periods=[jt.Period("am", np.ones((3, 3)))]), "In period am: .*shape"),
        (lambda p: p.replace(periods=[jt.Period("am", closed=[99])]), "In period am: .*99"),
        (lambda p: p.replace(periods=[jt.Period("am", cost={"lanes": 2})]), "no parameter lanes"),
        (lambda p: p.replace(periods=[jt.Period("am", cost={"capacity": np.nan})]), "In period am: capacity"),
        (lambda p: p.replace(caps=[jt.Cap({"am": 3})]), "has no periods"),
        (lambda p: p.replace(time_choice=jt.TimeChoice(0.1)), "needs periods"),
        (lambda p: jt.solve(three_periods(p), {"am": 1.0, "night": 2.0}), "names the period 'night'"),
        (lambda p: jt.solve(three_periods(p), np.zeros((2, 24))), "2 rows"),
        (lambda p: jt.solve(three_periods(p), method="paths"), "does not combine with periods"),
        (lambda p: jt.multicommodity_mcp(three_periods(p)), "does not combine with periods"),
        (lambda p: jt.solve(three_periods(p)).link_table(), "Pick a period"),
        (lambda p: jt.solve(three_periods(p))["night"], "names the period 'night'"),
        (lambda p: jt.solve(three_periods(p), {"pm": -50.0}), "In period pm: The cost is"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(jt.InputError, match=message):
        make(town())


def test_a_failure_names_its_period_and_spoils_the_day(day):
    exits = day.network.link_ids[day.network.tail == 0]
    cut = day.replace(periods=[*day.periods[:2], day.periods[2].replace(closed=exits)])
    with pytest.raises(jt.InputError, match="trips in period pm"):
        jt.solve(cut)
    with pytest.raises(jt.ConvergenceError, match="In period"):
        jt.solve(day, max_steps=1)
    eq = jax.jvp(lambda toll: jt.solve(cut, toll), (0.0,), (1.0,))[0]
    assert np.isnan(eq.welfare) and np.isnan(eq["am"].total_time) and not eq["am"].converged


def test_a_day_is_saved_whole(tmp_path, choosing):
    problem = choosing.replace(
        caps=[jt.Cap({"am": 1e9})], tariffs=[jt.Tariff({"am": 1.0}, {"pm": np.ones(24)})]
    )
    eq = jt.solve(choosing, peak_tolls())
    for saved in (problem, eq):
        jt.save(saved, tmp_path / "day.h5", overwrite=True)
        loaded = jt.load(tmp_path / "day.h5")
        for ours, theirs in zip(jax.tree.leaves(saved), jax.tree.leaves(loaded), strict=True):
            np.testing.assert_array_equal(ours, theirs)
    assert loaded["pm"].total_time == eq["pm"].total_time
