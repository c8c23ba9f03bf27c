"""The choice of when to travel, against the logit formula, SciPy's shortest paths and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import jaxtraffic as jt

from ..checks import approx, assert_equilibrium, central_difference, least_costs
from ..networks import town
from .conftest import HOURS, THETA, peak_tolls, three_periods


def utilities(eq, theta, penalty):
    return np.log(HOURS).reshape(-1, *[1] * (eq.od_cost.ndim - 1)) - theta * (
        np.asarray(eq.od_cost) + penalty
    )


def whole_periods(eq):
    return (np.asarray(eq.demand).T * HOURS).T


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0.02, 0.3, 3.0]))
def test_routes_shares_and_welfare_match_their_formulas(day, base, seed, theta):
    random = np.random.default_rng(seed)
    tolls, penalty = random.uniform(0, 2, (3, 24)), random.uniform(0, 4, (3, 4, 4))
    problem, trips = day.replace(time_choice=jt.TimeChoice(theta, penalty)), whole_periods(base).sum(0)
    free, eq = jt.solve(problem), jt.solve(problem, tolls)
    for name, own in zip(day.period_names, tolls, strict=True):
        assert_equilibrium(day.during(name), eq[name], 1e-10, own)
    np.testing.assert_allclose(
        whole_periods(eq), trips * softmax(utilities(eq, theta, penalty), 0), atol=1e-8
    )
    logsums = [(trips * logsumexp(utilities(each, theta, penalty), 0)).sum() / theta for each in (free, eq)]
    revenue = HOURS @ (tolls * np.asarray(eq.flow)).sum(1)
    assert eq.welfare - free.welfare == approx(logsums[1] - logsums[0] + revenue, rel=1e-8)


def test_through_gives_the_base_year_back_with_its_welfare(choosing, base):
    eq = jt.solve(choosing)
    np.testing.assert_allclose(eq.demand, base.demand, atol=1e-9)
    np.testing.assert_allclose(eq.flow, base.flow, atol=1e-8)
    np.testing.assert_allclose(eq.origin_surplus, base.origin_surplus, rtol=1e-10)


def test_the_days_trips_fall_with_the_logsum_cost(choosing, base):
    eq, before = jt.solve(choosing, peak_tolls()), whole_periods(base)
    day = before.sum(0) + np.eye(4)
    mean = (before * np.asarray(base.od_cost)).sum(0) / day + np.eye(4)
    moved = before / day * np.exp(-THETA * np.asarray(eq.od_cost - base.od_cost))
    rise = -np.log(moved.sum(0) + np.eye(4)) / THETA
    made = before.sum(0) * np.exp(-0.3 * rise / mean)
    np.testing.assert_allclose(whole_periods(eq), made * moved * np.exp(THETA * rise), atol=1e-8)
    assert eq.consumer_surplus - base.consumer_surplus == approx(((made - before.sum(0)) * mean / 0.3).sum())
    assert eq["midday"].demand.sum() > base["midday"].demand.sum()


@pytest.mark.parametrize("theta", [0.08, 0.3])
def test_a_steep_choice_converges_on_a_jammed_day(day, theta):
    jammed = day.replace(periods=[period.replace(demand=4 * period.demand) for period in day.periods])
    base = jt.solve(jammed)
    assert base.od_cost.max() > 100
    choice = jt.TimeChoice.through(base, theta)
    eq = jt.solve(jammed.replace(time_choice=choice), 10 * peak_tolls())
    shares = softmax(utilities(eq, theta, np.asarray(choice.penalty)), 0)
    np.testing.assert_allclose(whole_periods(eq), whole_periods(base).sum(0) * shares, atol=1e-6)


def test_gradients_agree_with_differences(choosing):
    def outcome(point):
        theta, tolls = point
        eq = jt.solve(choosing.replace(time_choice=choosing.time_choice.replace(theta=theta)), tolls)
        return eq.welfare + 3 * eq["am"].total_time + eq.flow[1, 5]

    point = THETA, peak_tolls()
    by_theta, by_tolls = jax.grad(outcome)(point)
    direction = np.random.default_rng(0).normal(size=(3, 24))
    assert by_theta == approx(central_difference(outcome, point, (1.0, 0 * direction), 1e-5), rel=1e-6)
    assert np.vdot(by_tolls, direction) == approx(
        central_difference(outcome, point, (0.0, direction), 1e-5), rel=1e-6
    )


def test_trips_avoid_a_period_without_a_route(day):
    exits = day.network.link_ids[day.network.tail == 0]
    periods = [day.periods[0].replace(closed=exits), *day.periods[1:]]
    problem = day.replace(periods=periods, time_choice=jt.TimeChoice(THETA, {"midday": 2.0}))
    eq = jt.solve(problem)
    assert not eq["am"].demand[0].any()
    np.testing.assert_allclose(whole_periods(eq).sum(0), whole_periods(jt.solve(day)).sum(0))
    with pytest.raises(jt.InputError, match="unreachable"):
        jt.solve(problem.replace(periods=[period.replace(closed=exits) for period in periods]))


def test_a_choice_follows_its_periods_by_name(choosing):
    reordered = choosing.replace(periods=choosing.periods[::-1])
    np.testing.assert_array_equal(reordered.time_choice.penalty, choosing.time_choice.penalty[::-1])
    with pytest.raises(jt.InputError, match="is for the periods"):
        choosing.replace(periods=choosing.periods[:2])


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (jt.TimeChoice(0.0), "theta of the time choice"),
        (jt.TimeChoice(0.1, [1.0, 2.0]), "has shape"),
        (jt.TimeChoice(0.1, np.inf), "least penalty"),
        (jt.TimeChoice(0.1, [0, np.nan, 0]), "least penalty"),
        (jt.TimeChoice(0.1, {"night": 1.0}), "names the period 'night'"),
    ],
)
def test_a_bad_choice_is_named(day, choice, message):
    with pytest.raises(jt.InputError, match=message):
        day.replace(time_choice=choice)


def test_demand_functions_are_refused():
    elastic = town().replace(demand=jt.LinearDemand(10.0, 0.1), periods=[jt.Period("am"), jt.Period("pm")])
    with pytest.raises(jt.InputError, match="does not combine with a demand function"):
        elastic.replace(time_choice=jt.TimeChoice(0.1))


@pytest.mark.slow
def test_a_cap_that_no_route_can_meet_moves_trips_out_of_the_peak(day, base):
    exits = day.network.link_ids[day.network.tail == 0]
    limit = 0.7 * float(base["am"].demand[0].sum())
    fixed = day.replace(time_choice=jt.TimeChoice.through(base, THETA))

    def capped(limit):
        return jt.solve(fixed.replace(caps=[jt.Cap(limit, exits)]))

    eq = capped({"am": limit})
    assert eq["am"].demand[0].sum() == approx(limit, rel=1e-7)
    tolled = jt.solve(fixed, {"am": dict.fromkeys(exits, float(eq.cap_price[0, 0]))})
    np.testing.assert_allclose(eq.flow, tolled.flow, atol=1e-6)
    assert eq.revenue == approx(tolled.revenue, rel=1e-7)

    def price(limit):
        return capped({"am": limit}).cap_price[0, 0]

    assert jax.grad(price)(limit) == approx(central_difference(price, limit, 1.0, 1e-3), rel=1e-4)
    with pytest.raises(jt.ConvergenceError, match=r"infeasible.* in period am"):
        capped(1.0)


@pytest.mark.slow
def test_classes_and_turns_combine_with_a_choice():
    problem = town()
    trips, turns = np.asarray(problem.demand), {(0, 1, 2): 1.5, (0, 3, 6): np.inf}
    classes = [jt.UserClass(0.7 * trips, "car", 1.0), jt.UserClass(0.15 * trips.T, "lorry", 3.0, pce=2.0)]
    day = three_periods(problem.replace(classes=classes, turns=turns))
    base = jt.solve(day)
    choosing = day.replace(time_choice=jt.TimeChoice.through(base, THETA))
    tolls = {"am": {"car": peak_tolls()[0], "lorry": 2 * peak_tolls()[0]}}
    eq = jt.solve(choosing, tolls)
    delays = dict(zip(day.turn_rows, np.asarray(day.turns.penalty), strict=True))
    skims = [[least_costs(day.network, cost, delays) for cost in period] for period in eq.cost]
    np.testing.assert_allclose(eq.od_cost, skims, rtol=1e-10)
    utility = utilities(eq, THETA, np.asarray(choosing.time_choice.penalty))
    np.testing.assert_allclose(whole_periods(eq), whole_periods(base).sum(0) * softmax(utility, 0), atol=1e-8)
    alone = day.during("am")
    alone = alone.replace(
        classes=[c.replace(demand=d) for c, d in zip(alone.classes, eq.demand[0], strict=True)]
    )
    np.testing.assert_allclose(eq["am"].class_flow, jt.solve(alone, tolls["am"]).class_flow, atol=1e-6)

    def revenue(scale):
        return jt.solve(choosing, scale * eq.tolls).revenue

    assert jax.grad(revenue)(1.0) == approx(central_difference(revenue, 1.0, 1.0, 1e-5), rel=1e-5)


@pytest.mark.slow
def test_logit_routes_combine_with_a_choice(day):
    def solved(theta):
        return jt.solve(
            day.replace(route_choice=jt.Logit(theta), time_choice=jt.TimeChoice(THETA)), peak_tolls()
        )

    eq = solved(1.5)
    np.testing.assert_allclose(
        whole_periods(eq), whole_periods(eq).sum(0) * softmax(utilities(eq, THETA, 0), 0), atol=1e-8
    )
    alone = day.during("pm").replace(demand=eq["pm"].demand, route_choice=jt.Logit(1.5))
    np.testing.assert_allclose(eq["pm"].flow, jt.solve(alone, peak_tolls()[2]).flow, atol=1e-8)

    def welfare(theta):
        return solved(theta).welfare

    assert jax.grad(welfare)(1.5) == approx(central_difference(welfare, 1.5, 1.0, 1e-5), rel=1e-6)


def test_a_batch_of_days_grows_every_periods_trips(choosing):
    growth, tolls = np.array([0.9, 1.2]), peak_tolls()
    batch = jt.solve_batch(choosing, tolls=tolls, demand=growth)
    grown = choosing.replace(
        periods=[period.replace(demand=1.2 * period.demand) for period in choosing.periods]
    )
    eq = jt.solve(grown, tolls)
    assert batch.flow.shape == (2, 3, 24) and batch["pm"].flow.shape == (2, 24)
    np.testing.assert_allclose(batch[1].flow, eq.flow, atol=1e-7)
    assert batch["pm"][1].total_time == batch[1]["pm"].total_time == approx(eq["pm"].total_time, rel=1e-9)
    for form in ([{"am": tolls[0], "pm": tolls[2]}, tolls[0]], np.stack([tolls, tolls[[0, 0, 0]]])):
        np.testing.assert_array_equal(jt.solve_batch(choosing, tolls=form).tolls, [tolls, tolls[[0, 0, 0]]])
    with pytest.raises(jt.InputError, match="for each period, or for each scenario"):
        jt.solve_batch(choosing, tolls=tolls, demand=[1.0, 1.1, 1.2])
    with pytest.raises(jt.InputError, match="does not combine with period am"):
        jt.solve_batch(choosing, cost={"capacity": [10.0, 12.0]})


@pytest.mark.slow
def test_jit_and_vmap_give_the_eager_result(choosing):
    def welfare(scale):
        return jt.solve(choosing, scale * peak_tolls()).welfare

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(welfare)))(jnp.array([1.0, -100.0]))
    assert (values[0], slopes[0]) == approx((float(welfare(1.0)), float(jax.grad(welfare)(1.0))), rel=1e-8)
    assert np.isnan(values[1]) and np.isnan(slopes[1])
