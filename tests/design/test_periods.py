"""Designs on a day, against closed forms, SciPy, and the same designs on each period alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxtraffic as jt
from jaxtraffic.design.bilevel import Bilevel
from jaxtraffic.design.objectives import NAMED
from jaxtraffic.design.search.relaxation import Relaxation
from jaxtraffic.design.variables import TollVariables
from jaxtraffic.optimize.options import SearchOptions
from jaxtraffic.optimize.task import Task

from ..equilibrium.networks import town
from ..equilibrium.periods.conftest import HOURS, three_periods

NAMES = ["am", "midday", "pm"]
SLOPE, FLOW, ROAD_HOURS = 0.01, np.array([900.0, 300.0]), np.array([2.0, 4.0])


def one_road(elasticity):
    """A time of `10 + SLOPE * flow`, and a choice of two periods under which `FLOW` is the optimum.

    That is so if the demand passes through `FLOW` at its marginal cost. Nobody can choose the third period,
    which is there so that the compiled programs of the other days serve.
    """
    road = jt.Problem(
        jt.Network([1], [2], zones=[1, 2]),
        jt.BPR(10, 1000, 1, 1),
        [[0, 1], [0, 0]],
        periods=[
            jt.Period("peak", FLOW[0] * ROAD_HOURS[0], ROAD_HOURS[0]),
            jt.Period("late", FLOW[1] * ROAD_HOURS[1], ROAD_HOURS[1]),
            jt.Period("never", 0),
        ],
    )
    at_marginal_cost = jt.solve(road, np.append(SLOPE * FLOW, 0)[:, None])
    return road.replace(time_choice=jt.TimeChoice.through(at_marginal_cost, 0.2, elasticity))


@pytest.fixture(scope="module")
def day():
    """Its periods differ in trips, capacity, steepness, closures and the tolls in force."""
    day = three_periods(town().replace(fixed_cost=0.0, tolls=0.1))
    (am, midday, pm), ids = day.periods, day.network.link_ids
    periods = [
        am.replace(tolls={ids[2]: 1.0}),
        midday.replace(cost={"power": {ids[0]: 1.0}}),
        pm.replace(background=None),
    ]
    return day.replace(periods=periods)


def with_choice(day, elasticity=-0.3):
    return day.replace(time_choice=jt.TimeChoice.through(jt.solve(day), 0.3, elasticity))


def test_on_one_road_each_period_pays_its_external_delay():
    road = one_road(-0.5)
    design = jt.design_tolls(road, by_period=True)
    assert design.evaluations < 10 and design.converged and design.x.shape == (3, 1)
    np.testing.assert_allclose(design.x[:2, 0], SLOPE * FLOW, rtol=1e-4)
    np.testing.assert_allclose(design.value, design.bound, rtol=1e-9)
    from_zero = jt.design_tolls(road, groups=[[1]], by_period=True, max_evaluations=20)
    np.testing.assert_allclose(from_zero.x[:2, 0], SLOPE * FLOW, rtol=1e-3)
    np.testing.assert_allclose(jt.system_optimum(road).tolls[:2, 0], SLOPE * FLOW, rtol=1e-9)
    np.testing.assert_allclose(jt.first_best_tolls(road).x[:2, 0], SLOPE * FLOW, rtol=1e-6)


def test_with_fixed_trips_the_peak_pays_the_difference_in_external_delay():
    road, difference = one_road(0.0), SLOPE * (FLOW[0] - FLOW[1])
    design = jt.design_tolls(road, by_period=True, upper={"late": 0, "never": 0})
    np.testing.assert_allclose(design.x[:, 0], [difference, 0, 0], rtol=1e-4)
    least = jt.first_best_tolls(road)
    np.testing.assert_allclose(least.x[:, 0], [difference, 0, 0], atol=1e-6)
    np.testing.assert_allclose(least.value, difference * FLOW[0] * ROAD_HOURS[0], rtol=1e-6)
    with pytest.raises(jt.InputError, match="3,000 trips cannot avoid"):
        jt.design_tolls(road, objective="revenue")


def test_one_charge_all_day_is_the_best_that_scipy_finds():
    road = one_road(-0.5)
    design = jt.design_tolls(road, max_evaluations=12)
    best = minimize_scalar(lambda toll: -jt.solve(road, toll).welfare, bounds=(0, 15), method="bounded")
    assert design.x.shape == (1,) and design.value < design.bound - 1
    np.testing.assert_allclose(design.x[0], best.x, rtol=1e-3)
    np.testing.assert_array_equal(design.equilibrium.tolls, np.full((3, 1), design.x[0]))


def test_a_limit_on_one_period_sets_its_toll():
    def limit(eq):
        return eq["peak"].flow[0] - 700

    road, free = one_road(-0.5), {"late": 0, "never": 0}
    design = jt.design_tolls(road, by_period=True, upper=free, constraints=limit, max_evaluations=40)
    toll = brentq(lambda toll: limit(jt.solve(road, {"peak": toll})), 0, 30)
    np.testing.assert_allclose(design.x[:, 0], [toll, 0, 0], rtol=1e-3)


def test_a_scheme_may_build_tolls_by_period():
    road = one_road(-0.5)
    design = jt.design_scheme(lambda x: (road, x), {"peak": 1.0, "late": 1.0}, lower=0, max_evaluations=20)
    np.testing.assert_allclose([design.x["peak"], design.x["late"]], SLOPE * FLOW, rtol=1e-3)
    with pytest.raises(jt.InputError, match="tolls or capacity has a table"):
        design.table()


VARIANTS = {
    "plain": lambda day: day,
    "fixed harm": lambda day: day.replace(externalities=[jt.Externality("noise", np.arange(24) / 20)]),
    "background, and harm by time": lambda day: day.replace(
        periods=[*day.periods[:2], day.periods[2].replace(background={day.network.link_ids[0]: 4.0})],
        externalities=[jt.Externality("fumes", lambda time: time**2 / 10)],
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_optimum_of_a_day_is_stationary_and_its_tolls_produce_it(day, variant):
    day = VARIANTS[variant](day)
    optimum = jt.system_optimum(day)
    tolled = jt.solve(day, optimum.tolls)
    for name in ("flow", "time", "class_tolls", "total_time", "revenue", "beckmann", "welfare"):
        np.testing.assert_allclose(getattr(optimum, name), getattr(tolled, name), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(optimum["am"].welfare, tolled["am"].welfare, rtol=1e-8)
    gradient = jax.grad(lambda tolls: jt.solve(day, tolls, start=tolled).welfare)
    assert np.abs(gradient(optimum.tolls)).max() < 1e-6 * np.abs(gradient(0 * optimum.tolls)).max()


def test_without_a_choice_the_periods_are_designed_apart(day):
    optima = [jt.system_optimum(day.during(name)).total_time for name in NAMES]
    design = jt.design_tolls(day, by_period=True, lower=-np.inf)
    np.testing.assert_allclose([design.bound, design.value], HOURS @ np.array(optima), rtol=1e-7)
    np.testing.assert_allclose(design.x, jt.system_optimum(day).tolls, atol=1e-4)
    revenues = [jt.first_best_tolls(day.during(name)).value for name in NAMES]
    np.testing.assert_allclose(jt.first_best_tolls(day).value, HOURS @ revenues, rtol=1e-5)


@pytest.mark.parametrize("elasticity", [0.0, -0.3])
def test_first_best_tolls_keep_the_choice_of_time(day, elasticity):
    untolled = day.replace(tolls=None, periods=[period.replace(tolls=None) for period in day.periods])
    day = with_choice(untolled, elasticity)
    optimum, least = jt.system_optimum(day), jt.first_best_tolls(day)
    np.testing.assert_allclose(least.equilibrium.demand, optimum.demand, atol=1e-5)
    np.testing.assert_allclose(least.equilibrium.welfare, optimum.welfare, rtol=1e-8)
    np.testing.assert_allclose(jt.design_tolls(day, max_evaluations=1).bound, optimum.welfare, rtol=1e-9)


@pytest.mark.parametrize("by_period", [False, True])
def test_the_relaxation_counts_every_hour(day, by_period):
    day, ids = with_choice(day), day.network.link_ids
    prices = TollVariables(day, ids[[3]], [ids[[0, 2]]], False, by_period)
    task = Task(0.0, 0.0, np.inf, SearchOptions.read(), shape=prices.shape)
    relaxation = Relaxation(Bilevel(task, lambda x: (day, prices.tolls(x)), None), prices, NAMED["welfare"])
    x, step = np.random.default_rng(0).uniform(0.1, 0.5, (2, task.x0.size))
    slope = (relaxation(x + 1e-3 * step, 0.5)[0] - relaxation(x - 1e-3 * step, 0.5)[0]) / 2e-3
    np.testing.assert_allclose(relaxation(x, 0.5)[1] @ step, slope, rtol=1e-3)
    loss = relaxation.bound - jt.solve(day, prices.tolls(x)).welfare
    np.testing.assert_allclose(relaxation(x, 1e-3)[0], loss, rtol=1e-2)


def test_the_best_few_tolls_count_links_and_not_periods(day, tmp_path):
    design = jt.design_tolls(day, max_tolled=2, by_period=True, max_evaluations=60)
    table = design.table()
    assert list(table) == NAMES and table.any(axis=1).sum() == 2
    assert design.bound < design.value < jt.solve(day).total_time
    np.testing.assert_allclose(jt.solve(day, table).total_time, design.value, rtol=1e-9)
    jt.save(design, tmp_path / "design.h5")
    pd.testing.assert_frame_equal(jt.load(tmp_path / "design.h5").table(), table)


def test_link_times_count_once_for_each_hour(day):
    eq, measure = jt.solve(day), NAMED["link_time_sum"].measure
    np.testing.assert_allclose(measure(eq), HOURS @ [measure(eq[name]) for name in NAMES])


def test_added_capacity_comes_on_top_of_a_periods_own():
    """Total time is `sum(hours * flow**2 / capacity)` and a constant, so its slope at the best is known."""
    periods = [
        jt.Period("works", 16, 2, cost={"capacity": {1: 2.0}}),
        jt.Period("rain", 18, 3, cost={"capacity": 4.0}),
        jt.Period("dry", 10, 1),
    ]
    network = jt.Network([1, 2], [2, 1], zones=[1, 2], link_ids=[1, 2])
    road = jt.Problem(network, jt.BPR(1, 8, 1, 1), [[0, 1], [0, 0]], periods=periods)
    price = 2 * (8 / 4) ** 2 + 3 * (6 / 6) ** 2 + (10 / 10) ** 2
    design = jt.design_capacity(road, [1], investment=lambda added: price * added)
    np.testing.assert_allclose(design.table().loc[1, "x"], 2, rtol=1e-4)
    capacities = [design.problem.during(period.name).cost.capacity for period in periods]
    np.testing.assert_allclose(capacities, [[4, 8], [6, 4], [10, 8]], rtol=1e-4)


def test_values_are_matched_by_period_class_and_link():
    users = [jt.UserClass(town().demand, name) for name in ("car", "van", "bus")]
    day, ids = three_periods(town().replace(classes=users)), town().network.link_ids
    prices = TollVariables(day, ids[[5, 2]], None, True, True)
    expected = np.zeros((3, 3, 2))
    expected[2, 1, 1], expected[0] = 4, 1
    given = {"pm": {"van": {ids[2]: 4}}, "am": 1}
    np.testing.assert_array_equal(prices.align(given, "x0", 0.0), expected)
    np.testing.assert_array_equal(prices.align({"van": 2}, "x0", 0.0)[:, :, 0], [[0, 2, 0]] * 3)
    np.testing.assert_array_equal(prices.align(np.eye(3, 2), "x0", 0.0)[:, 2], np.eye(3, 2))
    assert prices.describe(15).endswith("for class van in period pm")
    # As many classes as periods, so a mistake between the two axes would pass every check of shape.
    all_day = TollVariables(day, ids[[5]], None, True)
    assert all_day.tolls(jnp.arange(3.0))[:, :, 5].tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by_period": "am"}, "True or False"),
        ({"upper": {"am": 2}}, "Pass by_period=True"),
        ({"by_period": True, "upper": {"am": 2, "night": 0}}, "names the period 'night'"),
        ({"by_period": True, "x0": np.zeros((2, 24))}, "x0 has 2 rows"),
        ({"by_period": True, "lower": {"pm": 2}, "upper": 1}, "in period pm"),
    ],
)
def test_bad_input_is_named(day, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.design_tolls(day, **options)


def test_by_period_needs_periods():
    with pytest.raises(jt.InputError, match="needs a problem with periods"):
        jt.design_tolls(town(), by_period=True)
