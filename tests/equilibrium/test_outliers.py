"""A delay that no route can avoid, beside a network whose equilibrium it must not hide."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt

CITY = jt.datasets.city(size=3)
LINKS = CITY.network.num_links


def with_connectors(capacity, count=1, fixed_cost=0.0):
    """A further zone sends 1,450 trips over its connectors, which are the last links."""
    network, cost, zones = CITY.network, CITY.cost, CITY.network.num_zones
    tail, head = [*network.tail, *[999] * count], [*network.head, *[network.head[0]] * count]
    demand = np.pad(np.asarray(CITY.demand), (0, 1))
    demand[-1, :-1] = 1450 / zones
    return jt.Problem(
        jt.Network(tail, head, [*network.zones, 999]),
        jt.BPR(np.r_[cost.free_time, [1.0] * count], np.r_[cost.capacity, [capacity] * count]),
        demand,
        np.r_[np.zeros(LINKS), [fixed_cost] * count],
    )


def flows_and_gradient(problem):
    def time_in_the_city(tolls):
        eq = jt.solve(problem, tolls)
        return (eq.flow * eq.time)[:LINKS].sum(), eq.flow[:LINKS]

    gradient, flow = jax.grad(time_in_the_city, has_aux=True)(np.zeros(problem.network.num_links))
    return flow, gradient[:LINKS]


@pytest.mark.parametrize(("capacity", "fixed_cost"), [(100, 0), (30, 0), (20, 0), (1e9, 1e6)])
def test_a_large_delay_changes_neither_flows_nor_gradient_elsewhere(capacity, fixed_cost):
    found = flows_and_gradient(with_connectors(capacity, fixed_cost=fixed_cost))
    for values, expected in zip(found, flows_and_gradient(with_connectors(1e9)), strict=True):
        np.testing.assert_allclose(values, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.slow
def test_near_ties_in_anaheim_stay_apart_or_the_solve_fails(data):
    """Zone 23 has one connector, for 1,522 trips. Some routes elsewhere differ by less than a millionth."""
    problem = jt.datasets.load("Anaheim")
    others = problem.network.tail != 23

    def solved(capacity):
        def time_elsewhere(tolls):
            cost = problem.cost.replace(capacity=np.where(others, problem.cost.capacity, capacity))
            eq = jt.solve(problem.replace(cost=cost), tolls, strict=False)
            return (eq.flow * eq.time) @ others, eq

        return jax.grad(time_elsewhere, has_aux=True)(np.zeros(len(others)))

    expected, plain = solved(1e9)
    for capacity in (100, 40, 20):
        gradient, eq = solved(capacity)
        np.testing.assert_allclose(eq.flow, plain.flow, atol=1e-4)
        np.testing.assert_allclose(gradient, expected, atol=1e-6 * np.abs(expected).max())
        np.testing.assert_allclose(eq.skim("distance"), plain.skim("distance"), rtol=1e-5)
    assert [solved(capacity)[1].status for capacity in (10, 1)] == ["dominated"] * 2


def test_a_rough_gap_applies_to_the_rest_of_the_network():
    plain, eq = with_connectors(1e9), jt.solve(with_connectors(3), gap=1e-4)
    # Without the connector's delay, these flows have about the gap that was asked for.
    assert jt.solve(plain, start=eq, max_steps=0, strict=False).gap < 1e-3


@pytest.mark.parametrize(
    "problem",
    [with_connectors(1), with_connectors(0.1, count=2), with_connectors(1e9, fixed_cost=1e13)],
    ids=["one connector", "two connectors", "a fixed cost"],
)
def test_a_delay_beyond_the_floats_precision_is_a_failure_that_names_the_link(problem):
    with pytest.raises(jt.ConvergenceError, match=rf"dominated.*link {LINKS + 1} \(999 →"):
        jt.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paths", "multicommodity", "logit"])
def test_every_model_notices(model):
    network = jt.Network([0, 1, 1, 2], [1, 3, 2, 3], [0, 3])
    cost = jt.BPR([1, 10, 4, 4], [0.1, 1000, 400, 400], [0.15, 1, 1, 1], [4, 1, 1, 1])
    problem = jt.Problem(
        network, cost, [[0, 1450], [0, 0]], route_choice=jt.Logit(1) if model == "logit" else None
    )
    assert jt.solve(problem, method="auto" if model == "logit" else model, strict=False).status == "dominated"


def test_a_jam_everywhere_and_nominal_times_are_no_outliers():
    assert jt.solve(CITY.replace(demand=1000 * CITY.demand)).converged
    chain = jt.Network([0, 1, 2], [1, 2, 3], [0, 3])
    assert jt.solve(jt.Problem(chain, jt.BPR([1e-9, 600, 1e-9], 1000), [[0, 1450], [0, 0]])).converged
