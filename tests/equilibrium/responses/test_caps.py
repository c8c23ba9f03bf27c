"""Caps: closed forms, the conditions that define them, and derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt

from ..checks import approx, assert_conserved, bpr, central_difference, dot, least_costs, paid
from ..networks import STAGES_FLOW, stages, town

SEEDS = st.integers(0, 2**16)


def assert_capped_equilibrium(problem, eq):
    """From the flows and the prices alone."""
    network, flow, price = problem.network, np.asarray(eq.flow), np.asarray(eq.cap_price)
    weights = np.zeros((len(problem.caps), network.num_links))
    for row, cap in zip(weights, problem.caps, strict=True):
        row[network.link_index(cap.links)] = cap.weights
    limit = np.array([cap.limit for cap in problem.caps])
    assert (price >= 0).all()
    assert (weights @ flow <= limit + 1e-9 * (1 + limit)).all()
    np.testing.assert_allclose((weights @ flow)[price > 0], limit[price > 0], rtol=1e-9, atol=1e-9)
    demands = np.reshape(eq.demand, (-1, network.num_zones, network.num_zones))
    for users, vehicles, demand in zip(problem._users, np.asarray(eq.class_flow), demands, strict=True):
        cost = (
            bpr(problem.cost, flow) + problem.fixed_cost + users.pce / users.value_of_time * price @ weights
        )
        assert_conserved(network, vehicles, demand)
        assert paid(vehicles, cost) == approx(paid(demand, least_costs(network, cost)), rel=1e-10)
    assert eq.revenue == approx(price @ weights @ flow, rel=1e-10)


def capped_town(seed, problem=None):
    """Limits that the system's shortest routes under some tolls meet, so that they are feasible."""
    random, problem = np.random.default_rng(seed), town(seed) if problem is None else problem
    feasible = np.asarray(jt.solve(problem, 3 * random.random(24) ** 3).flow)
    weights = random.random(24)
    caps = [jt.Cap(1.01 * feasible[row] + 0.1, [row + 1]) for row in random.choice(24, 5, replace=False)]
    return problem.replace(caps=[*caps, jt.Cap(1.001 * weights @ feasible, weights=weights)])


@pytest.mark.parametrize(
    ("limit", "price", "flow"),
    [(3, 1.5, 3), (0, 6, 0), (4, 0, 4), (9, 0, 4), (np.inf, 0, 4)],
    ids=["binding", "the least price that empties it", "just met", "slack", "no limit"],
)
def test_the_price_of_one_link(limit, price, flow):
    eq = jt.solve(stages().replace(caps=[jt.Cap(limit, [1])]))
    assert (eq.cap_price[0], eq.flow[0], eq.revenue) == approx((price, flow, price * flow), abs=1e-8)
    np.testing.assert_allclose(eq.flow[2:], STAGES_FLOW[2:], rtol=1e-10)
    assert eq.cost[0] == approx(eq.time[0] + eq.cap_price[0])


def test_a_price_that_must_grow_long_before_anybody_reacts():
    eq = jt.solve(stages(free_time=(1, 1e4, 3, 1, 0)).replace(caps=[jt.Cap(9.999, [1])]))
    assert eq.cap_price[0] == approx(1e4 + 0.0005 - 10.999, rel=1e-10)


def test_a_cap_on_links_that_never_congest():
    eq = jt.solve(stages(slope=(0, 0, 0.25, 2, 0)).replace(caps=[jt.Cap(3, [1])]))
    assert (eq.cap_price[0], eq.flow[0]) == approx((1, 3), rel=1e-9)


@pytest.mark.parametrize("caps", [[jt.Cap(9, [5])], [jt.Cap(4, [1]), jt.Cap(5.99, [2])], [jt.Cap(29.9)]])
def test_caps_that_no_routing_can_meet(caps):
    with pytest.raises(jt.ConvergenceError, match=r"infeasible.*Raise the limit") as caught:
        jt.solve(stages().replace(caps=caps))
    assert caught.value.result.status == "infeasible"


@given(SEEDS)
def test_link_caps_with_a_tradable_credit(seed):
    problem = capped_town(seed)
    assert_capped_equilibrium(problem, jt.solve(problem))


def test_the_price_does_not_depend_on_the_start():
    problem = stages().replace(caps=[jt.Cap(0, [1])])
    start = jt.solve(stages(), np.array([50.0, 0, 0, 0, 0]))
    assert jt.solve(problem, start=start).cap_price[0] == approx(6, abs=1e-8)


def two_incomes(problem, worth=(0.5, 4)):
    return problem.replace(classes=[jt.UserClass(problem.demand / 2, value_of_time=each) for each in worth])


@pytest.mark.slow
@given(SEEDS)
def test_classes_of_different_values_of_time(seed):
    problem = capped_town(seed, two_incomes(town(seed)))
    assert_capped_equilibrium(problem, jt.solve(problem))


@pytest.mark.slow
def test_an_express_lane_goes_to_those_who_value_it_most():
    """Three of the five rich drivers take it, and save 1.5, which is worth 6 to them."""
    eq = jt.solve(two_incomes(stages()).replace(caps=[jt.Cap(3, [1])]))
    assert eq.cap_price[0] == approx(6, rel=1e-9)
    np.testing.assert_allclose(eq.class_flow[:, 0], [0, 3], atol=1e-8)


@pytest.mark.slow
def test_elastic_demand_meets_a_cap_that_no_route_avoids():
    """The network costs 40/9 + 5/9 trips, and demand is 30 - 2 cost."""
    problem = stages().replace(demand=jt.LinearDemand(3 * stages().demand, 2.0))

    def price(limit):
        return jt.solve(problem.replace(caps=[jt.Cap(limit, [5])])).cap_price[0]

    assert jax.value_and_grad(price)(8.0) == approx((11 - 80 / 9, -0.5 - 5 / 9), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_limits_weights_and_everything_else(differentiate):
    def outputs(inputs):
        eq = jt.solve(*inputs, gap=1e-14)
        return jnp.hstack([eq.total_time, eq.revenue, eq.cap_price, eq.flow, eq.od_cost.ravel()])

    random = np.random.default_rng(0)
    inputs = capped_town(3), jnp.array(0.1 * random.random(24))
    assert np.count_nonzero(jt.solve(*inputs).cap_price) >= 2
    direction = jax.tree.map(lambda x: x * random.random(np.shape(x)), inputs)
    jacobian = differentiate(outputs)(inputs)
    expected = central_difference(outputs, inputs, direction, 1e-6)
    found = [
        dot(jax.tree.map(lambda block, k=k: block[k], jacobian), direction) for k in range(len(expected))
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_under_jit_and_vmap_only_the_infeasible_member_fails():
    def solve(limit):
        return jt.solve(stages().replace(caps=[jt.Cap(limit, [1]), jt.Cap(8, [2])]))

    batch = jax.jit(jax.vmap(solve))(jnp.array([3.0, 1.0]))
    assert batch.status.name.tolist() == ["converged", "infeasible"]
    np.testing.assert_allclose(batch.cap_price, [[1.5, 0], [np.nan, np.nan]], atol=1e-8)


def test_a_batch_keeps_the_caps():
    batch = jt.solve_batch(stages().replace(caps=[jt.Cap(3, [1])]), demand=[0.5, 1])
    np.testing.assert_allclose(batch.cap_price[:, 0], [0, 1.5], atol=1e-8)


def test_the_papers_formulations_refuse_caps():
    with pytest.raises(jt.InputError, match="'paths' does not combine with caps"):
        jt.solve(stages().replace(caps=[jt.Cap(3, [1])]), method="paths")


def elastic_ring(seed):
    """A ring with chords, whose three busiest links are capped. Its tolls often leave them slack."""
    random = np.random.default_rng(seed)
    chords = [(tail, head) for tail, head in random.integers(0, 9, (22, 2)) if tail != head]
    ends = np.unique([*((node, (node + 1) % 9) for node in range(9)), *chords], axis=0)
    network, links = jt.Network(*ends.T, zones=range(5)), len(ends)
    trips = random.uniform(0, 60, (5, 5)) * (random.random((5, 5)) < 0.8) * (1 - np.eye(5))
    trips *= random.choice([0.5, 1, 3])
    problem = jt.Problem(network, jt.BPR(random.uniform(1, 8, links), random.uniform(20, 100, links)), trips)
    base = jt.solve(problem)
    demand = (jt.LinearDemand, jt.ExponentialDemand)[seed % 2].through(base, -random.choice([0.2, 1, 3]))
    flow = np.asarray(base.flow)
    caps = [jt.Cap(flow[row] * random.uniform(0.3, 0.9), [row + 1]) for row in np.argsort(-flow)[:3]]
    tolls = random.uniform(0, 10, links) * (random.random(links) < 0.3)
    return problem.replace(demand=demand, caps=caps), tolls


@pytest.mark.parametrize(
    "seed", [20, 115, 446], ids=["slack, linear", "slack, exponential", "prices in a circle"]
)
def test_a_round_with_rough_demand_does_not_end_or_trap_the_search(seed):
    problem, tolls = elastic_ring(seed)
    eq = jt.solve(problem, tolls)
    rows = problem.network.link_index([cap.links[0] for cap in problem.caps])
    room = np.array([cap.limit for cap in problem.caps]) - np.asarray(eq.flow)[rows]
    np.testing.assert_allclose(np.minimum(room, eq.cap_price), 0, atol=1e-7)
    tolls[rows] += np.asarray(eq.cap_price)
    np.testing.assert_allclose(eq.flow, jt.solve(problem.replace(caps=None), tolls).flow, atol=1e-7)
