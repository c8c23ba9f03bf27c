"""The derivatives of proportional class flows, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.equilibrium import stages
from jaxtraffic.equilibrium.proportionality.class_flows import proportional_class_flow

from ..checks import central_difference, dot
from .problems import mixed_town, starts, two_routes

pytestmark = pytest.mark.slow


def revenue(x, start=None):
    """By a toll on the first of two routes, and the cars, lorries and car units per lorry."""
    toll, cars, lorries, pce = x
    return jt.solve(two_routes(cars, lorries, pce=pce), jnp.stack([toll, 0]), start=start).revenue


def exact_revenue(x):
    toll, cars, lorries, pce = x
    units = cars + pce * lorries
    return toll * (cars + lorries) * (10 - toll + units / 2) / 1.5 / units


@pytest.mark.parametrize(
    "point",
    [(1, 20, 8, 2.5), (1, 40, 0, 2.5), (15, 5, 2, 2.5)],
    ids=["both classes", "a class without trips", "an empty route that ties"],
)
def test_first_derivatives_from_any_start_in_either_mode(point):
    x = jnp.array(point, float)
    for start in starts(two_routes()):
        for differentiate in (jax.grad, jax.jacfwd):
            slope = differentiate(revenue)(x, start)
            np.testing.assert_allclose(slope, jax.grad(exact_revenue)(x), rtol=1e-7, atol=1e-7)


def test_second_derivatives(monkeypatch):
    """The stage alone, on flows that are written out: second derivatives of a whole solve compile slowly."""
    splits, split_routes = [], stages.split_routes
    monkeypatch.setattr(
        stages, "split_routes", lambda *given: splits.append(split_routes(*given)) or splits[0]
    )
    jt.solve(two_routes(), np.array([1.0, 0]))
    (split,) = splits
    zones = split.on_cycle.shape[2]

    def lorries_on_first_route(x):
        on_first, cars, lorries = x
        flow = (
            jnp.zeros_like(split.class_flow).at[:2, 0].set(jnp.stack([on_first, cars + lorries - on_first]))
        )
        trips = jnp.zeros((2, zones, zones)).at[:, 0, 1].set(x[1:])
        return proportional_class_flow(split, flow, trips)[0, 1]

    point = jnp.array([58 / 3, 20, 20])
    expected = jax.hessian(lambda x: x[0] * x[2] / (x[1] + x[2]))(point)
    np.testing.assert_allclose(jax.jit(jax.hessian(lorries_on_first_route))(point), expected, atol=1e-10)


@pytest.mark.parametrize("turns", [None, {(4, 5, 6): 0.2, (1, 5, 9): 0.0}])
def test_partial_ties_against_finite_differences(turns):
    """Only the links that have a toll change it, since a new one would part the classes."""
    problem, tolls = mixed_town(1, turns=turns)
    random = np.random.default_rng(0)
    weights = random.normal(size=(2, len(tolls)))

    def objective(x, start=None):
        cars, lorries = problem.classes
        classes = [cars.replace(demand=x["cars"]), lorries.replace(demand=x["lorries"], pce=x["pce"])]
        varied = problem.replace(cost=problem.cost.replace(capacity=x["capacity"]), classes=classes)
        eq = jt.solve(varied, x["tolls"], start=start, gap=1e-14)
        return eq.revenue + eq.total_time / 100 + (weights * eq.class_flow).sum() + eq.turn_flow.sum()

    point = {"cars": problem.classes[0].demand, "lorries": problem.classes[1].demand, "pce": np.array(2.5)}
    point |= {"tolls": tolls, "capacity": problem.cost.capacity}
    direction = jax.tree.map(lambda x: x * random.normal(size=x.shape), point)
    expected = central_difference(objective, point, direction, 1e-5)
    for start in starts(problem):
        assert dot(jax.grad(objective)(point, start), direction) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_toll_that_would_part_the_classes_has_one_slope_from_any_start(seed):
    problem, _ = mixed_town(seed)
    no_tolls = np.zeros(problem.network.num_links)
    slope = jax.grad(lambda tolls, start: jt.solve(problem, tolls, start=start).total_time)
    cold, *warm = (slope(no_tolls, start) for start in starts(problem))
    np.testing.assert_allclose(warm, [cold, cold], atol=1e-6)
