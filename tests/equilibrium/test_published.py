"""The published networks against their reference objectives, SciPy's Dijkstra and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt

from .checks import approx, assert_conserved, assert_equilibrium, central_difference, dot, least_costs, paid

OBJECTIVES = {
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.171096,
    "Barcelona": 1265654.92203176,
    "Winnipeg": 827911.494629963,
    "Chicago-Sketch": 17313018.7387477,
    "Berlin-Center": 20817213.1986105,
}
NAMES = [pytest.param(name, marks=[] if name == "SiouxFalls" else pytest.mark.slow) for name in OBJECTIVES]

pytestmark = [pytest.mark.usefixtures("data"), pytest.mark.runs_long]


@pytest.mark.parametrize("name", NAMES)
def test_default_settings_reach_the_reference(name):
    problem = jt.datasets.load(name)
    eq = jt.solve(problem)
    assert_equilibrium(problem, eq, 1e-12)
    assert eq.beckmann == approx(OBJECTIVES[name], rel=1e-10)
    again = jt.solve(problem, start=eq)
    assert again.steps == 0
    np.testing.assert_array_equal(again.origin_flow, eq.origin_flow)


@pytest.mark.slow
def test_chicago_with_doubled_demand_from_a_warm_start():
    problem = jt.datasets.load("Chicago-Sketch")
    doubled = problem.replace(demand=2 * problem.demand)
    eq = jt.solve(doubled, start=jt.solve(problem))
    assert_equilibrium(doubled, eq, 1e-12)
    assert eq.beckmann == approx(42113311.518545, rel=1e-10)


@pytest.mark.slow
def test_heavy_congestion():
    problem = jt.datasets.load("Winnipeg-Asymmetric", junctions=False)
    assert_equilibrium(problem, jt.solve(problem, gap=1e-10), 1e-10)


@pytest.mark.slow
def test_priority_junctions():
    problem = jt.datasets.load("Winnipeg-Asymmetric", junctions=True)
    eq = jt.solve(problem, gap=1e-8)
    least = paid(problem.demand, least_costs(problem.network, eq.cost))
    assert least == approx(paid(eq.flow, eq.cost), rel=1e-8)
    assert np.isnan(eq.beckmann)


@pytest.mark.parametrize("name", NAMES[:5])
@pytest.mark.slow
def test_gradients_agree_with_central_differences(name):
    problem = jt.datasets.load(name)

    def total_time(inputs):
        changed = problem.replace(
            cost=problem.cost.replace(capacity=inputs["capacity"]), demand=inputs["demand"]
        )
        return jt.solve(changed, inputs["tolls"], gap=1e-14).total_time

    point = {
        "tolls": jnp.zeros_like(problem.fixed_cost),
        "capacity": problem.cost.capacity,
        "demand": problem.demand,
    }
    # A toll on a link of constant cost can meet a true kink.
    sizes = point | {"tolls": 1.0 * (problem.cost.b * problem.cost.free_time > 0)}
    gradient = jax.grad(total_time)(point)
    random = np.random.default_rng(1)
    for key, size in sizes.items():
        direction = jax.tree.map(jnp.zeros_like, point) | {key: random.random(size.shape) * size}
        expected = central_difference(total_time, point, direction, 1e-6)
        assert dot(gradient, direction) == approx(expected, rel=3e-4), key


@pytest.mark.slow
def test_a_warm_start_keeps_every_origins_route_choices_when_its_trips_change_wildly():
    problem = jt.datasets.load("Chicago-Sketch")
    start = jt.solve(problem.replace(demand=2 * problem.demand), gap=1e-2)
    demand = problem.demand * np.random.default_rng(0).lognormal(0, 2, problem.demand.shape)
    loaded = jt.solve(problem.replace(demand=demand), start=start, max_steps=0, strict=False)
    assert_conserved(problem.network, loaded.flow, demand)

    def choices(eq):
        ways_in = np.zeros((problem.network.num_nodes, problem.network.num_zones), int)
        np.add.at(ways_in, problem.network.head_index, np.asarray(eq.origin_flow)[:, 0] > 0)
        return (ways_in > 1).sum(0)

    has_many = choices(start) >= 10
    assert has_many.sum() > 100
    assert (choices(loaded) / np.maximum(choices(start), 1))[has_many].min() > 0.25
