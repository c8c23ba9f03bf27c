"""Elastic demand, classes, turns, background flow and users' cost functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxtraffic as jt

from .checks import (
    approx,
    assert_conserved,
    assert_equilibrium,
    bpr,
    central_difference,
    compilations,
    dot,
    least_costs,
    paid,
)
from .networks import STAGES_FLOW, stages, town

TURNS = {(0, 1, 2): np.inf, (3, 4, 5): 0.7, (1, 4, 7): 0.2, (7, 8, 5): 1.0, (5, 2, 1): 0.4}


def assert_gradient(function, point, seed=0):
    random = np.random.default_rng(seed)
    direction = jax.tree.map(lambda x: x * random.random(np.shape(x)), point)
    expected = central_difference(function, point, direction, 1e-5)
    assert dot(jax.grad(function)(point), direction) == approx(expected, rel=1e-6)


def test_linear_demand_in_closed_form():
    """The network's cost is 40/9 + 5/9 trips, and demand is 30 - 2 cost."""
    problem = stages()
    eq = jt.solve(problem.replace(demand=jt.LinearDemand(3 * problem.demand, 2.0)))
    np.testing.assert_allclose(eq.flow, STAGES_FLOW, rtol=1e-10)
    assert (eq.demand.sum(), eq.consumer_surplus, eq.welfare) == approx((10, 25, 25), rel=1e-10)
    priced_out = jt.solve(problem.replace(demand=jt.LinearDemand(3 * problem.demand, 20.0)))
    assert not priced_out.flow.any()


@given(st.integers(0, 2**16), st.sampled_from([0, 0.01, 1, 100]), st.sampled_from([1, 30]))
@pytest.mark.slow
def test_linear_demand_at_any_elasticity(seed, elasticity, load):
    problem = town(seed)
    potential = load * np.asarray(problem.demand)
    eq = jt.solve(
        problem.replace(demand=jt.LinearDemand(potential * (1 + elasticity), potential * elasticity / 10))
    )
    assert_equilibrium(problem, eq, 1e-12)
    wanted = np.maximum(potential * (1 + elasticity - elasticity * np.asarray(eq.od_cost) / 10), 0)
    np.testing.assert_allclose(eq.demand, wanted, atol=1e-10 * wanted.sum())


@pytest.mark.slow
def test_exponential_demand_and_its_gradient():
    problem = town()

    def welfare(inputs):
        return jt.solve(problem.replace(demand=inputs[0]), inputs[1], gap=1e-13).welfare

    demand = jt.ExponentialDemand(3 * problem.demand, 0.15)
    eq = jt.solve(problem.replace(demand=demand))
    assert_equilibrium(problem, eq, 1e-12)
    np.testing.assert_allclose(eq.demand, 3 * problem.demand * np.exp(-0.15 * eq.od_cost), rtol=1e-10)
    assert eq.consumer_surplus == approx(eq.demand.sum() / 0.15, rel=1e-10)
    assert_gradient(welfare, (demand, jnp.full(24, 0.2)))


@pytest.mark.slow
def test_a_demand_function_of_ones_own():
    problem = town()
    eq = jt.solve(problem.replace(demand=lambda cost: 9 * problem.demand / (1 + cost / 3) ** 2))
    assert_equilibrium(problem, eq, 1e-12)
    np.testing.assert_allclose(eq.demand, 9 * problem.demand / (1 + eq.od_cost / 3) ** 2, rtol=1e-10)
    assert eq.consumer_surplus == approx((27 * problem.demand / (1 + eq.od_cost / 3)).sum(), rel=1e-8)


def test_classes_keep_their_own_flows_and_a_truck_pays_one_toll():
    problem = stages()
    cars, trucks = np.zeros((2, 3, 3))
    cars[0, 2], trucks[1, 2] = 5, 2
    classes = [
        jt.UserClass(cars, name="car"),
        jt.UserClass(trucks, name="truck", value_of_time=2, pce=2.5, banned=[4]),
    ]
    eq = jt.solve(problem.replace(classes=classes), np.array([0, 0, 0, 0, 3.0]))
    np.testing.assert_allclose(eq.class_flow, [[7 / 3, 8 / 3, 3, 2, 5], [0, 0, 2, 0, 2]], atol=1e-10)
    np.testing.assert_allclose(eq.flow[2:], [8, 2, 10], rtol=1e-10)
    np.testing.assert_allclose(eq.cost[:, 4], [3, 1.5])
    assert eq.revenue == approx(21)
    assert eq.total_time == approx(5 * 10 / 3 + 7 * 5)
    assert eq.select_link([3]).groupby("class")["flow"].sum().to_dict() == approx({"car": 3, "truck": 5})
    assert eq.link_table().loc[3, "vehicles_truck"] == approx(2)
    with pytest.raises(jt.InputError, match="trips of class truck"):
        jt.solve(problem.replace(classes=[classes[0], classes[1].replace(banned=[3, 4])]))


@pytest.mark.slow
def test_classes_that_tie_have_a_gradient_at_zero_tolls():
    """Any toll parts the classes, so their flows have a kink here. Total flow has a one-sided derivative."""
    problem = stages()
    classes = [jt.UserClass(problem.demand / 2, value_of_time=worth) for worth in (1, 2)]
    for differentiate in (jax.jacfwd, jax.jacrev):
        slope = differentiate(lambda tolls: jt.solve(problem.replace(classes=classes), tolls).flow[0])(
            jnp.zeros(5)
        )
        assert -1 / 1.5 - 1e-9 <= slope[0] <= -0.5 / 1.5 + 1e-9


def test_background_flow_congests_but_is_not_assigned():
    eq = jt.solve(stages().replace(background=[3, 0, 0, 0, 0]))
    np.testing.assert_allclose([eq.flow[:2], eq.time[:2]], [[2, 8], [6, 6]], rtol=1e-11)
    assert eq.beckmann == approx(10 + 32 + 38)


@pytest.mark.slow
def test_zones_of_several_nodes_and_nodes_closed_to_through_traffic():
    problem = town()
    network = problem.network.replace(
        zones=list("abcd"), zone_nodes={"a": [0, 1], "b": [2], "c": [6, 3], "d": [8]}, no_through=[1, 8]
    )
    eq = jt.solve(problem.replace(network=network))
    skim = least_costs(network, eq.cost)
    np.testing.assert_allclose(eq.od_cost, skim, rtol=1e-12)
    assert paid(problem.demand, skim) == approx(paid(eq.flow, eq.cost), rel=1e-12)


def test_turn_bans_and_penalties():
    problem = town().replace(turns=TURNS)
    eq = jt.solve(problem)
    skim = least_costs(problem.network, eq.cost, dict(zip(problem.turns.rows, TURNS.values(), strict=True)))
    np.testing.assert_allclose(eq.od_cost, skim, rtol=1e-12)
    assert_conserved(problem.network, eq.flow, problem.demand)
    on_turns = paid(eq.turn_flow[0], list(TURNS.values()))
    assert on_turns > 0
    assert eq.turn_flow[0, 0] == 0
    assert paid(eq.flow, eq.cost) + on_turns == approx(paid(problem.demand, skim), rel=1e-12)
    through = eq.turn_table().query("via_node == 4").groupby("from_link")["flow"].sum()
    np.testing.assert_allclose(through, eq.link_table()["flow"][through.index])
    routes = eq.path_table()
    np.testing.assert_allclose(
        routes["cost"], skim[*(problem.network.zone_index(routes[end]) for end in ("origin", "destination"))]
    )


@pytest.mark.slow
def test_a_separable_function_of_ones_own_compiles_once_and_has_an_integral():
    problem = town()

    def solve(scale, weight, power):
        return jt.solve(problem.replace(cost=lambda flow: scale * jnp.exp(flow / 20) + weight * flow**power))

    solve(problem.cost.b, 3, 2.0)
    with compilations() as seen:
        eq = solve(problem.cost.free_time, 0.1, 1.5)
    assert not seen
    area = sum(
        quad(lambda v, scale=scale, fixed=fixed: scale * np.exp(v / 20) + 0.1 * v**1.5 + fixed, 0, flow)[0]
        for scale, fixed, flow in np.column_stack([problem.cost.free_time, problem.fixed_cost, eq.flow])
    )
    assert eq.beckmann == approx(area, rel=1e-10)
    assert paid(problem.demand, least_costs(problem.network, eq.cost)) == approx(
        paid(eq.flow, eq.cost), rel=1e-12
    )
    assert_gradient(lambda inputs: solve(*inputs).total_time, (problem.cost.free_time, 0.1, 1.5))


@pytest.mark.slow
def test_a_float_exponent_of_a_negative_number_spoils_no_gradient():
    """The exponent is an argument of the program, and the derivative by it would be NaN."""
    problem, tolls = town(), np.outer([0.1, 0.2], np.arange(24) % 3)

    def total_time(weight):
        own = problem.replace(cost=lambda flow: problem.cost.free_time + weight * (-1 - flow / 20) ** 2.0)
        return jt.solve_batch(own, tolls=tolls).total_time.sum()

    assert_gradient(total_time, 0.3)


@pytest.mark.slow
def test_asymmetric_five_link(data):
    folder = data / "cases/asymmetric_five_link"
    links, interactions = pd.read_csv(folder / "links.csv"), pd.read_csv(folder / "interactions.csv")
    matrix = np.zeros((5, 5))
    matrix[interactions["link"] - 1, interactions["flow_of_link"] - 1] = interactions["coefficient"]
    network, constant = jt.Network(links["tail"], links["head"], [1, 2]), links["constant"].to_numpy()

    def solve(matrix):
        return jt.solve(
            jt.Problem(network, lambda flow: constant + matrix @ flow, pd.read_csv(folder / "demand.csv"))
        )

    np.testing.assert_allclose(solve(matrix).flow, [120, 90, 0, 70, 50], atol=1e-8)
    assert np.isnan(solve(matrix).beckmann)
    assert np.isfinite(solve(np.diag(np.diag(matrix))).beckmann)
    assert_gradient(lambda matrix: solve(matrix).flow[0], jnp.array(matrix))


@given(st.integers(0, 2**16), st.sampled_from([0.3, 1, 3]))
def test_monotone_costs_that_are_far_from_symmetric(seed, twist):
    problem, random = town(seed), np.random.default_rng(seed)
    skew = random.normal(size=(24, 24)) * (random.random((24, 24)) < 0.1)
    matrix = 0.1 * (np.eye(24) + twist * (skew - skew.T))
    eq = jt.solve(problem.replace(cost=lambda flow: 100 + problem.cost(flow) + matrix @ flow))
    cost = 100 + bpr(problem.cost, eq.flow) + matrix @ eq.flow + problem.fixed_cost
    assert paid(problem.demand, least_costs(problem.network, cost)) == approx(paid(eq.flow, cost), rel=1e-12)


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (lambda flow: 1 + np.sqrt(flow), jt.InputError, "jax.numpy"),
        (lambda flow: flow[:2], jt.InputError, r"returned shape \(2,\)"),
        (lambda flow: jnp.sqrt(5 - flow), jt.ConvergenceError, r"not_finite.*time on link \d"),
    ],
)
@pytest.mark.slow
def test_faulty_cost_functions(cost, error, message):
    with pytest.raises(error, match=message):
        jt.solve(stages().replace(cost=cost))


@pytest.mark.slow
def test_a_nan_time_is_not_taken_for_a_closed_link():
    """The search for shortest paths passes over it, and the link beside it could carry every trip."""
    problem = stages().replace(cost=lambda flow: jnp.array([1, jnp.nan, 3, 1, 0]) + flow)
    assert jax.jit(jt.solve)(problem).status == "not_finite"
    with pytest.raises(jt.ConvergenceError, match=r"not_finite.*time on link 2"):
        jt.solve(problem)


@pytest.mark.slow
def test_a_start_that_the_new_costs_cannot_price():
    problem = stages()

    def solve(capacity, share, start=None):
        def queueing(flow):
            return jnp.where(flow < capacity, problem.cost.free_time / (1 - flow / capacity), jnp.inf)

        return jt.solve(problem.replace(cost=queueing, demand=share * problem.demand), start=start)

    warm = solve(jnp.array(8.0), 0.3, start=solve(jnp.array(40.0), 1))
    assert warm.flow[4] == approx(3)
    assert warm.total_time == approx(solve(jnp.array(8.0), 0.3).total_time)


@pytest.mark.slow
def test_unguarded_powers_on_unused_links_and_demand_that_turns_negative():
    free_time, potential = np.array([1, 200, 3, 1, 0.1]), np.zeros((3, 3))
    potential[0, 1:] = 1, 20

    @jax.jit
    def solve(tolls, power):
        problem = stages().replace(
            cost=lambda flow: free_time * (1 + 0.15 * (flow / 2) ** power),
            demand=lambda cost: potential - (potential > 0) * cost,
        )
        eq = jt.solve(problem, tolls, gap=1e-14)
        return jnp.array([eq.total_time, eq.consumer_surplus, eq.demand[0, 1], eq.demand[0, 2]])

    jacobian = jax.jit(jax.jacfwd(solve))
    for unused in (0, 0.5):
        power, tolls = np.array([2, unused, 2, 2, 2], float), np.full(5, 0.1)
        _, surplus, priced_out, trips = solve(tolls, power)
        assert (priced_out, surplus) == (0, approx(trips**2 / 2, rel=1e-9))
        expected = central_difference(
            lambda tolls, power=power: solve(tolls, power), tolls, np.eye(5)[0], 1e-5
        )
        np.testing.assert_allclose(jacobian(tolls, power)[:, 0], expected, rtol=1e-3, atol=1e-9)
        assert jacobian(tolls, power)[0, 0] == approx(expected[0], rel=1e-6)


@pytest.mark.slow
def test_everything_together():
    base = town()
    opposite = np.roll(np.arange(24), 12)

    def build(inputs):
        classes = [
            jt.UserClass(jt.ExponentialDemand(1.5 * base.demand, inputs["slope"]), "car"),
            jt.UserClass(
                inputs["trucks"], "truck", inputs["worth"], inputs["pce"], [(4, 5)], inputs["own_tolls"]
            ),
        ]
        conical = jt.Conical(base.cost.free_time, base.cost.capacity, 4.0)
        return base.replace(
            cost=lambda flow: conical(flow) + inputs["friction"] * jnp.arange(24) * flow[opposite],
            classes=classes,
            background=inputs["background"],
            turns=TURNS | {(3, 4, 5): inputs["penalty"]},
        )

    random = np.random.default_rng(0)
    inputs = {
        "slope": 0.08,
        "trucks": base.demand / 8,
        "worth": 2.0,
        "pce": 2.5,
        "friction": 1e-3,
        "penalty": 0.3,
    }
    inputs |= {name: random.random(24) for name in ("tolls", "own_tolls", "background")}
    problem = build(inputs)
    eq = jt.solve(problem, inputs["tolls"])
    turns = dict(zip(problem.turns.rows, np.asarray(problem.turns.penalty), strict=True))
    np.testing.assert_allclose(eq.flow, eq.class_flow[0] + 2.5 * eq.class_flow[1])
    for flow, turn_flow, cost, demand in zip(eq.class_flow, eq.turn_flow, eq.cost, eq.demand, strict=True):
        assert_conserved(base.network, flow, demand)
        spent = paid(flow, cost) + paid(turn_flow, list(turns.values()))
        assert paid(demand, least_costs(base.network, cost, turns)) == approx(spent, rel=1e-11)
    np.testing.assert_allclose(eq.demand[0], 1.5 * base.demand * np.exp(-0.08 * eq.od_cost[0]), rtol=1e-10)
    paper = jt.solve(problem, inputs["tolls"], method="multicommodity")
    np.testing.assert_allclose(eq.flow, paper.flow, atol=1e-7)
    assert_gradient(lambda inputs: jt.solve(build(inputs), inputs["tolls"], gap=1e-13).welfare, inputs)
