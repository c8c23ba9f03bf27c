"""Operating costs and externalities, against values worked by hand on two routes.

Route `a` takes 10 + x and is 3 long, and route `b` takes 20 + x / 2 and is 8 long. Forty trips use them, and
ten of those first take a spur that takes 5 and is 2 long.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import jaxtraffic as jt

from ..equilibrium.networks import Streets
from .conftest import cars_and_lorries, to_b, two_routes
from .test_comparison import assert_reconciles

LENGTH, TOLL = np.array([3.0, 8, 2]), np.array([1.0, 0, 0])
BYPASS = {"link": ["c"], "tail": ["A"], "head": ["B"], "free_time": [15], "capacity": [10], "length": [6]}


def fuelled(rate=0.6, **parts):
    """Fuel makes `b` dearer than `a` by 3, or 6 in time. So 24 take `a` in 34, and 16 take `b` in 28."""
    users = jt.UserClass(to_b(30, 10), "car", value_of_time=0.5, operating_cost=rate * LENGTH)
    return two_routes(classes=[users], **parts)


def emitting(amount=LENGTH, price=0.3, **options):
    externality = jt.Externality("co2", amount, price, **options)
    return two_routes(demand=to_b(30, 10), value_of_time=0.5, externalities=[externality])


def mixed(amount):
    cars, lorries = cars_and_lorries()
    classes = [cars, lorries.replace(operating_cost=2 * LENGTH)]
    return two_routes(classes=classes, externalities=[jt.Externality("co2", amount, 0.1)])


def test_the_accounts_of_a_toll():
    """A toll of 3 on `a` moves four cars to `b`. Each drives 5 further, and everyone's cost rises by 1."""
    problem = fuelled(
        externalities=[jt.Externality("co2", LENGTH, 0.3), jt.Externality("idling", lambda t: t)]
    )
    before, after = jt.solve(problem), jt.solve(problem, 3 * TOLL)
    np.testing.assert_allclose(before.flow, [24, 16, 10])
    np.testing.assert_allclose(list(before.externalities.values()), [220, 1314])
    figures = before.revenue, before.operating_cost, before.external_cost, before.welfare
    np.testing.assert_allclose(figures, [0, 132, 66, -657 - 132 - 66])
    comparison = jt.compare(before, after)
    expected = {"trips": 0, "time": -64, "distance": 20, "revenue": 60, "surplus": -40}
    expected |= {"operating_cost": 12, "co2": 20, "idling": -64, "external_cost": 6, "welfare": 14}
    assert list(comparison.summary()) == list(expected)
    np.testing.assert_allclose(comparison.summary(), [list(expected.values())] * 2, atol=1e-6)
    assert_reconciles(comparison)
    np.testing.assert_allclose(comparison.link_table().externality_co2_change, [-12, 32, 0], atol=1e-6)
    assert after.skim("co2").loc["C", "B"] == pytest.approx(7.5)
    routes = after.path_table()
    np.testing.assert_allclose(routes.cost, routes.time + (routes.toll + routes.operating_cost) / 0.5)
    assert jt.appraise(before, {"A": after}).summary().annual_benefit["A"] == pytest.approx(250 * 14)


@pytest.mark.parametrize(
    "amount",
    [
        np.outer([1, 4], LENGTH),
        [LENGTH, list(4 * LENGTH)],
        {"lorry": {"b": 32, "spur": 8, "a": 12}, "car": LENGTH},
        {"lorry": lambda time: 4 * LENGTH + 0 * time, "car": pd.Series({"spur": 2, "b": 8, "a": 3})},
        pd.DataFrame({"lorry": [32, 12, 8], "car": [8, 3, 2]}, ["b", "a", "spur"]),
        pd.DataFrame({"lorry": [32, 12, 8], "car": [8, 3, 2]}, ["b", "a", "spur"]).T,
        lambda time: np.outer([1, 4], LENGTH) + 0 * time[None],
    ],
)
def test_amounts_by_class_count_vehicles(amount):
    """Fuel keeps the 8 lorries on `a`, so the 20 cars take `b`. A toll there sends one car back."""
    problem = mixed(amount)
    before, after = jt.solve(problem), jt.solve(problem, np.array([[0, 0.75, 0], [0, 0, 0]]))
    np.testing.assert_allclose(after.class_flow, [[1, 19, 0], [8, 0, 8]], atol=1e-6)
    assert after.externalities["co2"] == pytest.approx(3 + 19 * 8 + 8 * 4 * 5)
    comparison = jt.compare(before, after)
    np.testing.assert_allclose(comparison.summary().co2, [-5, 0, -5], atol=1e-5)
    assert_reconciles(comparison)


def test_amounts_follow_their_classes():
    problem = mixed(np.outer([1, 4], LENGTH))
    turned = jt.solve(problem.replace(classes=problem.classes[::-1]))
    assert turned.externalities["co2"] == pytest.approx(20 * 8 + 8 * 4 * 5)
    with pytest.raises(jt.InputError, match="co2 is for the classes"):
        problem.replace(classes=[*problem.classes, jt.UserClass(to_b(1), "van")])
    assert jt.solve(mixed({"lorry": 1.0})).externalities["co2"] == pytest.approx(16)


@pytest.mark.parametrize(
    ("parts", "options"),
    [({}, {"method": "paths"}), ({"route_choice": jt.Logit(0.3)}, {})],
    ids=["paths", "logit"],
)
def test_other_solvers_see_an_operating_cost_as_a_toll_without_revenue(parts, options):
    problem = fuelled(externalities=[jt.Externality("co2", LENGTH)], **parts)
    eq, tolled = jt.solve(problem, **options), jt.solve(fuelled(0, **parts), 0.6 * LENGTH, **options)
    np.testing.assert_allclose(eq.flow, tolled.flow)
    np.testing.assert_allclose(eq.skim("operating_cost"), tolled.skim("toll"))
    np.testing.assert_allclose([eq.welfare, eq.revenue], [tolled.consumer_surplus, 0])
    assert eq.externalities["co2"] == pytest.approx(float(eq.flow @ LENGTH))


def test_links_that_are_folded_into_chains_keep_their_own_amounts():
    streets = Streets().drawn_out
    fuel = np.random.default_rng(0).random(streets.network.num_links)
    users = jt.UserClass(streets.demand, operating_cost=fuel)
    eq = jt.solve(streets.replace(classes=[users], externalities=[jt.Externality("idling", lambda t: t)]))
    tolled = jt.solve(streets, fuel)
    np.testing.assert_allclose(eq.flow, tolled.flow, atol=1e-7)
    np.testing.assert_allclose(
        [eq.operating_cost, eq.externalities["idling"]], [tolled.revenue, tolled.total_time]
    )


def test_a_batch_with_a_closure_and_a_failure():
    problem = fuelled(externalities=[jt.Externality("co2", lambda speed: 1 / speed, 2.0, per_length=True)])
    batch = jt.solve_batch(problem, closed=[[], ["a"], ["spur"]])
    np.testing.assert_allclose(batch.externalities["co2"], [1314, 1650, np.nan])
    np.testing.assert_allclose(batch.welfare[:2], [-789 - 2628, -825 - 204 - 3300])
    assert batch[1].welfare == pytest.approx(float(batch.welfare[1]))


def test_derivatives_agree_with_differences():
    """One link is closed and another takes no time, where the speed has no derivative."""
    more = {
        "link": ["x", "y"],
        "tail": ["A", "B"],
        "head": ["B", "C"],
        "free_time": [np.inf, 0],
        "length": [1, 0],
    }
    wider = fuelled().add_links(more | {"capacity": [1, 1]})
    length = wider.network.length

    def welfare(x):
        fumes = jt.Externality("co2", lambda speed: x[0] / speed + speed**2, x[1], per_length=True)
        noise = jt.Externality("noise", x[2] * length, 0.1)
        users = wider.classes[0].replace(operating_cost=x[3] * length)
        problem = wider.replace(classes=[users], externalities=[fumes, noise])
        return jt.solve(problem, x[4] * np.eye(5)[0]).welfare

    x = np.array([0.7, 0.3, 1.5, 0.6, 2.0])
    differences = [(welfare(x + step) - welfare(x - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(welfare)(x), differences, rtol=1e-6)


def test_a_toll_prices_emissions_at_its_closed_form():
    """The best toll on `a` is the difference in marginal external cost, 0.5 (x - y / 2) - 5 * 0.3.

    Social costs are equal at the margin where 0.5 (10 + 2 x) + 0.9 = 0.5 (20 + y) + 2.4, so x = 53 / 3.
    """
    problem = emitting()
    design, optimum = jt.design_tolls(problem, ["a"]), jt.system_optimum(problem)
    np.testing.assert_allclose(design.x, [1.75], rtol=1e-4)
    np.testing.assert_allclose(optimum.flow, [53 / 3, 67 / 3, 10])
    np.testing.assert_allclose(optimum.tolls, 0.5 * np.array([53 / 3, 67 / 6, 0]) + 0.3 * LENGTH)
    np.testing.assert_allclose([design.value, design.bound], float(optimum.welfare))
    np.testing.assert_allclose(jt.first_best_tolls(problem).x, [1.75, 0, 0], atol=1e-6)


def test_the_optimum_with_emissions_that_depend_on_speed():
    problem = emitting(lambda speed: 1 + 0.02 / speed**2, per_length=True)

    def social_cost(x):
        flow, time = np.array([x, 40 - x, 10]), np.array([10 + x, 40 - x / 2, 5])
        return flow @ (0.5 * time + 0.3 * (LENGTH + 0.02 * time**2 / LENGTH))

    best = minimize_scalar(social_cost, bounds=(0, 40), options={"xatol": 1e-9})
    optimum, design = jt.system_optimum(problem), jt.design_tolls(problem, ["a"])
    np.testing.assert_allclose([optimum.flow[0], jt.solve(problem, optimum.tolls).flow[0]], best.x)
    np.testing.assert_allclose([optimum.welfare, design.value, design.bound], -best.fun)


def test_the_bound_on_time_ignores_money():
    problem = fuelled(externalities=[jt.Externality("co2", LENGTH, 0.3)])
    design = jt.design_tolls(problem, ["a"], objective="total_time")
    np.testing.assert_allclose([design.value, design.bound], 1250 - 50 / 3)
    assert jt.design_tolls(fuelled(), ["a"]).value == pytest.approx(
        float(jt.system_optimum(fuelled()).welfare)
    )


def test_the_optimum_with_classes():
    problem = mixed(np.outer([1, 4], LENGTH))
    optimum = jt.system_optimum(problem)
    delay = np.asarray(optimum.flow) * [1, 0.5, 0]
    np.testing.assert_allclose(optimum.tolls, np.outer([0.5, 4], delay) + np.outer([0.1, 0.4], LENGTH))
    assert jt.solve(problem, optimum.tolls).welfare == pytest.approx(float(optimum.welfare))
    with pytest.raises(jt.InputError, match="first_best_tolls does not combine with these"):
        jt.first_best_tolls(problem)
    with pytest.raises(jt.InputError, match="several classes with externalities that depend on time"):
        jt.system_optimum(mixed(lambda time: time))
    assert np.isnan(jt.design_tolls(mixed(lambda time: time), ["a"], max_evaluations=2).bound)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(["a", "b", "spur"]), st.floats(0.01, 2))
def test_values_follow_their_links(order, rate):
    problem = fuelled(rate, externalities=[jt.Externality("co2", {"car": 2 * rate * LENGTH})])
    rows = problem.network.link_index(order)
    old = problem.network
    network = jt.Network(old.tail[rows], old.head[rows], old.zones, link_ids=order, length=LENGTH[rows])
    edited = problem.replace(network=network).add_links(BYPASS).remove_links(["a"])
    np.testing.assert_allclose(edited.classes[0].operating_cost, rate * edited.network.length)
    np.testing.assert_allclose(edited.externalities[0].amount["car"], 2 * rate * edited.network.length)


def test_a_new_link_is_never_taken_to_be_harmless():
    uneven = mixed({"car": [1.0, 5, 2], "lorry": 7.0})
    with pytest.raises(jt.InputError, match=r"co2 is not known for link .*c.* a column co2_car"):
        uneven.add_links(BYPASS)
    wider = uneven.add_links(BYPASS | {"CO2_car": [9], "operating_cost_lorry": [4]})
    np.testing.assert_allclose(wider.externalities[0].amount["car"], [1, 5, 2, 9])
    np.testing.assert_allclose(wider.classes[1].operating_cost, [6, 16, 4, 4])
    assert wider.externalities[0].amount["lorry"] == 7
    with pytest.raises(jt.InputError, match="per_length=True"):
        emitting(lambda time: time / LENGTH).add_links(BYPASS)
    eq = jt.solve(emitting(lambda speed: 1 / speed, per_length=True).add_links(BYPASS))
    assert eq.externalities["co2"] == pytest.approx(float(eq.total_time))


@pytest.mark.parametrize(("other", "message"), [([], "Only one"), ([("co2", LENGTH, 0.4)], "price of co2")])
def test_other_externalities_leave_welfare_unknown(other, message):
    before = jt.solve(emitting().replace(externalities=[jt.Externality(*each) for each in other]))
    with pytest.warns(jt.InputWarning, match=message):
        row = jt.compare(before, jt.solve(emitting(), TOLL)).summary().loc["all"]
    assert np.isnan(row.welfare) and np.isfinite(row.surplus) and np.isnan(row.co2) == (not other)


def test_files_keep_them_or_refuse(tmp_path):
    problem = mixed(np.outer([1, 4], LENGTH))
    eq = jt.solve(problem)
    jt.save(problem, tmp_path / "problem.h5")
    jt.save(eq, tmp_path / "eq.h5")
    for again in jt.solve(jt.load(tmp_path / "problem.h5")), jt.load(tmp_path / "eq.h5"):
        assert (again.welfare, again.externalities) == (eq.welfare, eq.externalities)
    with pytest.raises(jt.InputError, match="function of your own"):
        jt.save(emitting(lambda time: time), tmp_path / "function.h5")
    with pytest.raises(jt.InputError, match="cannot hold externalities"):
        jt.write_gmns(emitting(), tmp_path / "gmns")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fuelled(-1), "operating_cost of class car is -3 on link"),
        (lambda: emitting([1, np.nan, 1]), "amount of externality co2 is nan on link"),
        (lambda: emitting(price=np.inf), "price of externality co2 is inf"),
        (lambda: emitting([1, 2]), "has shape"),
        (lambda: emitting({"nowhere": 1}), "nowhere"),
        (lambda: mixed({"van": LENGTH}), "for the classes"),
        (lambda: mixed(np.ones((3, 3))), "has 3 rows"),
        (lambda: jt.Externality("time", 1), "Rename"),
        (lambda: jt.Externality(LENGTH, 1), "starts with its name"),
        (lambda: fuelled(externalities=[jt.Externality("a", 1)] * 2), "share a name"),
        (lambda: jt.solve(emitting(lambda time: time[:2])), "returned shape"),
        (lambda: jt.solve(emitting(lambda time: np.exp(time))), "cannot trace"),
        (lambda: jt.solve(emitting(lambda time: jnp.log(time - 6))), "not finite on link .*spur"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()
