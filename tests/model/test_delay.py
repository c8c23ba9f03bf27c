"""The volume-delay functions against published formulas, quadrature, Dijkstra and finite differences."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxtraffic as jt
from jaxtraffic._programs.elementwise import is_elementwise


def conical(flow, free_time, capacity, alpha=4.0):
    x, beta = flow / capacity, (2 * alpha - 1) / (2 * alpha - 2)
    return free_time * (2 + np.sqrt(alpha**2 * (1 - x) ** 2 + beta**2) - alpha * (1 - x) - beta)


def akcelik(flow, free_time, capacity, j=0.1, hours=1.0, units_per_hour=60):
    x = flow / capacity
    in_hours = 0.25 * hours * (x - 1 + np.sqrt((x - 1) ** 2 + 8 * j * x / (capacity * hours)))
    return free_time + units_per_hour * in_hours


def inrets(flow, free_time, capacity, alpha=0.9):
    x = flow / capacity
    return free_time * np.where(
        x <= 1, (1.1 - alpha * x) / (1.1 - np.minimum(x, 1)), (1.1 - alpha) / 0.1 * x**2
    )


FORMULAS = {jt.Conical: conical, jt.Akcelik: akcelik, jt.INRETS: inrets}
SHAPES = {
    jt.Conical: st.tuples(st.floats(1.05, 15)),
    jt.Akcelik: st.tuples(
        st.just(0.0) | st.floats(0.01, 2), st.floats(0.25, 4), st.sampled_from([1, 60, 3600])
    ),
    jt.INRETS: st.tuples(st.floats(0, 1)),
}
each_function = pytest.mark.parametrize("Cost", FORMULAS)


def derivatives(cost, flow):
    """The time's first and second derivatives, and the integral's first, in flow and every parameter."""

    def total(flow, cost):
        return jnp.vdot(jnp.arange(1.0, len(flow) + 1), cost(flow))

    def area(flow, cost):
        return cost.integral(flow).sum()

    orders = [jax.grad(total, (0, 1)), jax.jacfwd(total, (0, 1)), jax.hessian(total, (0, 1))]
    orders.append(jax.grad(area, (0, 1)))
    return jax.jit(lambda *arguments: [order(*arguments) for order in orders])(flow, cost)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@each_function
@given(data=st.data(), free_time=st.floats(0.1, 50), capacity=st.floats(0.1, 1e4))
def test_published_formula_and_its_quadrature(Cost, data, free_time, capacity):
    parameters = free_time, capacity, *data.draw(SHAPES[Cost])
    flow = capacity * np.array([0, 1e-6, 0.3, 0.95, 1, 1.05, 1.1, 4])
    cost, formula = Cost(*parameters), FORMULAS[Cost]
    np.testing.assert_allclose(cost(flow), formula(flow, *parameters), rtol=1e-10)
    near_capacity = capacity * (1 + np.outer([-1, 1], [0, 1e-3, 1e-2, 1e-1]).ravel())
    areas = [quad(formula, 0, x, parameters, points=near_capacity, epsrel=1e-11, limit=200)[0] for x in flow]
    np.testing.assert_allclose(cost.integral(flow), areas, rtol=1e-8)


def test_known_values():
    at_capacity = jnp.array([2000.0])
    time, slope = jax.jvp(jt.Conical(3, 2000, alpha=6), (at_capacity,), (at_capacity,))
    np.testing.assert_allclose([time, slope], [[2 * 3], [6 * 3]])
    np.testing.assert_allclose(jt.Akcelik(1, 2000, j=0.1)(at_capacity), 1 + 15 * 0.02)
    # An hour at 1.5 times capacity leaves a half-hour queue, so the mean wait is 15 minutes.
    np.testing.assert_allclose(jt.Akcelik(1, 2000, j=0)(1.5 * at_capacity), 16)
    np.testing.assert_allclose(jt.INRETS(3, 2000)(2000 * jnp.array([0.55, 1, 2])), [3.3, 6, 24])


@pytest.mark.parametrize("Cost", [*FORMULAS, lambda *road: jt.Akcelik(*road, j=0)])
def test_empty_uncongested_and_closed_links(Cost):
    flow = jnp.array([0, -1e-17, 5, 5, 0, 0, 10, 11])
    free_time = np.array([2, 2, 2, 2, np.inf, np.inf, 2, 0])
    cost = Cost(free_time, [10, 10, np.inf, 1e15, 10, 0, 10, 10])
    np.testing.assert_allclose(cost(flow)[:6], free_time[:6], rtol=1e-13)
    np.testing.assert_allclose(cost.integral(flow)[:6], [0, 0, 10, 10, 0, 0], atol=1e-12)
    assert all(np.all(holds) for _, _, holds, _ in cost._requirements())
    *slopes, (area_slope, _) = every = derivatives(cost, flow)
    assert all_finite(every)
    np.testing.assert_allclose(area_slope, np.nan_to_num(cost(flow), posinf=0), atol=1e-12)
    assert not slopes[0][0][np.array([2, 4, 5])].any()


@each_function
def test_slope_at_zero_flow_is_the_formulas(Cost):
    _, slope = jax.jvp(Cost(2, 10), (jnp.zeros(1),), (jnp.ones(1),))
    formula = FORMULAS[Cost]
    np.testing.assert_allclose(slope, (formula(1e-5, 2, 10) - formula(-1e-5, 2, 10)) / 2e-5, rtol=1e-6)


PAIR = jt.Network([1, 1], [2, 2], [1, 2])


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda: jt.Conical(1, 1, alpha=[4, 0.15]), "alpha is 0.15 on link 2 .* above 1"),
        (lambda: jt.Conical(-1, 1), "free_time is -1"),
        (lambda: jt.INRETS(1, 1, alpha=1.05), "at most 1"),
        (lambda: jt.INRETS(1, [1, 0]), "capacity is 0 on link 2"),
        (lambda: jt.Akcelik(0, 0), "capacity is 0"),
        (lambda: jt.Akcelik(1, 1, j=np.nan), "j is nan"),
        (lambda: jt.Akcelik(1, 1, hours=0), "hours is 0"),
        (lambda: jt.CostByLink(["a", "b"], {"a": jt.BPR(1, 1)}), "kind 'b'. There are functions for 'a'"),
        (lambda: jt.CostByLink([1, np.nan], {1: jt.BPR(1, 1)}), "kind nan"),
        (lambda: jt.CostByLink([1, 2], {1: jt.BPR(1, 1), 2: jt.Conical(1, 1, 1)}), "kind 2 is 1 on link 2 "),
        (lambda: jt.CostByLink([1, 1], {1: jt.BPR([1, 1, 1], 1)}), r"free_time of kind 1 has shape \(3,\)"),
        (lambda: jt.CostByLink([1, 1, 1], {1: jt.BPR(1, 1)}), "3 labels, but there are 2 links"),
        (lambda: jt.CostByLink([1, 1], {1: lambda flow: flow[:1]}), r"time of kind 1 has shape \(1,\)"),
        (lambda: jt.CostByLink([0, 0], [jt.BPR(1, 1)]), "must be a dict"),
        (lambda: jt.CostByLink("ab", {"ab": jt.BPR(1, 1)}), "one label per link"),
        (lambda: jt.CostByLink([1, 1], {1: jnp.exp}).replace(capacity=2), "kind 1 has no capacity"),
    ],
)
def test_bad_parameters_are_named(cost, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Problem(PAIR, cost(), np.eye(2)).link_time(jnp.zeros(2))


def test_nothing_leaks_from_a_function_that_a_link_did_not_choose():
    nan = np.nan
    functions = {
        "ramp": jt.Conical([nan, 2, nan, nan], [0, 10, nan, -1], alpha=[1, 5, 0, nan]),
        7: jt.Akcelik([3, nan, nan, np.inf], [10, 0, nan, 5]),
        "queue": lambda flow: 1 / jnp.sqrt(jnp.array([nan, 0, 9, -1]) - flow),
        "unused": jt.INRETS(nan, nan),
    }
    cost, flow = jt.CostByLink([7, "ramp", "queue", 7], functions), jnp.array([12.0, 20, 5, 0])
    jt.Problem(jt.Network([1] * 4, [2] * 4, [1]), cost, [[0]])
    np.testing.assert_allclose(cost(flow), [akcelik(12, 3, 10), conical(20, 2, 10, 5), 0.5, np.inf])
    assert all_finite(derivatives(cost, flow))
    assert is_elementwise(jax.make_jaxpr(cost)(flow).jaxpr)
    np.testing.assert_allclose(cost.integral(flow)[2:], [2, 0], rtol=1e-12)


def test_a_chosen_function_may_look_at_other_links():
    cost = jt.CostByLink([0, 1], {0: jt.BPR(1, 1, b=1, power=1), 1: lambda flow: flow + 3 * flow[0]})
    np.testing.assert_allclose(jax.jacrev(cost)(jnp.ones(2)), [[1, 0], [3, 1]])
    assert not is_elementwise(jax.make_jaxpr(cost)(jnp.ones(2)).jaxpr)


def test_shared_parameters_are_read_and_replaced_across_kinds():
    cost = jt.CostByLink(np.array([1.0, 2.0]), {1: jt.BPR(5, [10, 99]), 2: jt.INRETS([99, 6], 20)})
    np.testing.assert_array_equal([cost.free_time, cost.capacity], [[5, 6], [10, 20]])
    wider = cost.replace(capacity=2 * cost.capacity)
    np.testing.assert_allclose(wider(jnp.array([20.0, 40])), [5.75, 12])
    np.testing.assert_allclose(cost.replace(kinds=[1, 1]).capacity, [10, 99])


@pytest.fixture(scope="module")
def city():
    problem = jt.datasets.city(size=4)
    # Enough to take many links past capacity, and so onto the second piece of INRETS.
    return problem.replace(demand=2 * problem.demand)


def mixed(free_time, capacity):
    functions = {k: Cost(free_time, capacity) for k, Cost in enumerate(FORMULAS)}
    functions[3] = lambda flow: free_time * jnp.exp(flow / capacity)
    return jt.CostByLink(np.arange(len(free_time)) % 4, functions)


def mixed_formula(flow, free_time, capacity):
    times = [formula(flow, free_time, capacity) for formula in FORMULAS.values()]
    return np.choose(np.arange(len(flow)) % 4, [*times, free_time * np.exp(flow / capacity)])


@pytest.mark.parametrize(
    ("Cost", "formula"),
    [*(pytest.param(*pair, marks=pytest.mark.slow) for pair in FORMULAS.items()), (mixed, mixed_formula)],
)
def test_equilibrium_against_dijkstra(city, Cost, formula):
    network, road = city.network, (np.asarray(city.cost.free_time), np.asarray(city.cost.capacity))
    eq = jt.solve(city.replace(cost=Cost(*road)))
    flow, demand = np.asarray(eq.flow), np.asarray(city.demand)
    assert 0 < np.mean(flow > road[1]) < 1
    cost = formula(flow, *road) + np.asarray(city.fixed_cost)
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from(zip(network.tail, network.head, cost, strict=True))
    assert not network.no_through.size
    least = dict(nx.all_pairs_dijkstra_path_length(graph))
    skim = np.array(
        [[least[origin][destination] for destination in network.zones] for origin in network.zones]
    )
    assert (demand * skim).sum() == pytest.approx(flow @ cost, rel=1e-11)
    surplus = np.bincount(network.tail_index, flow) - np.bincount(network.head_index, flow)
    np.testing.assert_allclose(
        surplus[network.node_index(network.zones)], (demand - demand.T).sum(1), atol=1e-7
    )
    knee, (points, weights) = np.minimum(flow, road[1]), np.polynomial.legendre.leggauss(400)
    area = sum(
        weight / 2 * (end - start) @ formula(start + (end - start) * (point + 1) / 2, *road)
        for start, end in [(0, knee), (knee, flow)]
        for point, weight in zip(points, weights, strict=True)
    )
    np.testing.assert_allclose(eq.beckmann, area + flow @ city.fixed_cost, rtol=1e-10)


@pytest.mark.slow
def test_gradient_against_finite_differences(city):
    def total_time(capacity):
        return jt.solve(city.replace(cost=mixed(city.cost.free_time, capacity)), gap=1e-14).total_time

    capacity = city.cost.capacity
    step = 1e-6 * capacity * np.random.default_rng(0).normal(size=capacity.shape)
    difference = (total_time(capacity + step) - total_time(capacity - step)) / 2
    assert jax.grad(total_time)(capacity) @ step == pytest.approx(float(difference), rel=1e-5)
