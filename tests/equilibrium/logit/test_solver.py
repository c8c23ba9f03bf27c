"""Logit equilibria, on networks of the smallest size class so that they share programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.model.choice_demand import DestinationChoice

from ...model.test_choice_demand import gravity
from ..checks import approx, bpr, central_difference
from ..networks import grid_network, stages, town
from ..test_models import assert_gradient
from .reference import loading

BOTH_SETS = pytest.mark.parametrize("routes", ["efficient", "all"])


def logit(problem, theta=1.0, routes="efficient"):
    return problem.replace(route_choice=jt.Logit(theta, routes))


def assert_fixed_point(problem, eq, tolls=0.0, closed=()):
    cost = bpr(problem.cost, eq.flow + problem.background) + np.asarray(problem.fixed_cost) + tolls
    logsum, use = loading(problem, cost, closed)
    assert eq.converged
    np.testing.assert_allclose(eq.flow, np.einsum("od,oda->a", eq.demand, use), atol=1e-9 * eq.flow.max())
    np.testing.assert_allclose(eq.od_cost, logsum, rtol=1e-10, atol=1e-10)


@BOTH_SETS
@pytest.mark.slow
def test_sheffis_two_links(routes):
    cost = jt.BPR([1.25, 2.5], [800, 1200], 1.0, 4.0)
    problem = jt.Problem(jt.Network([1, 1], [2, 2], [1, 2]), cost, [[0, 4000], [0, 0]])
    eq = jt.solve(logit(problem, 1.0, routes))
    assert eq.flow[0] == approx(1780.9687, abs=1e-4)
    assert eq.gap < 1e-12


@BOTH_SETS
@pytest.mark.slow
@given(st.integers(0, 2**16), st.sampled_from([0.8, 2.0, 6.0]), st.sampled_from([0.1, 1, 2]))
def test_flows_are_the_loading_of_their_own_costs(routes, seed, theta, load):
    problem = logit(town(seed), theta, routes)
    problem = problem.replace(demand=load * np.asarray(problem.demand), background=seed % 3)
    tolls = np.random.default_rng(seed).exponential(1, 24)
    assert_fixed_point(problem, jt.solve(problem, tolls), tolls)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_flows_tend_to_wardrops_as_theta_grows(seed):
    problem = town(seed)
    exact = jt.solve(problem).flow
    errors = [np.abs(jt.solve(logit(problem, theta, "all")).flow - exact).max() for theta in (10, 1e3, 1e5)]
    assert errors[2] < errors[1] / 30 < errors[0] / 300
    assert errors[2] < 1e-3


@BOTH_SETS
@pytest.mark.slow
def test_closed_zones_and_closed_links(routes):
    problem = town()
    problem = logit(problem.replace(network=problem.network.replace(no_through=[0, 2])), 0.9, routes)
    tolls = np.where(np.arange(24) == 2, np.inf, 0)
    assert_fixed_point(problem, jt.solve(problem, tolls), tolls, closed=[2])


@pytest.mark.slow
def test_all_routes_with_turns_and_zones_of_several_nodes():
    problem = town()
    nodes = {"a": [0, 1], "b": [2], "c": [6, 3], "d": [8]}
    network = problem.network.replace(zones=list("abcd"), zone_nodes=nodes, no_through=[2])
    turns = {(3, 4, 5): 0.7, (1, 4, 1): np.inf, (1, 2, 5): 0.0, (7, 8, 5): 0.2}
    problem = jt.Problem(network, jt.BPR(**problem.cost._arguments()), problem.demand, turns=turns)
    assert_fixed_point(logit(problem, 1.0, "all"), jt.solve(logit(problem, 1.0, "all")))


@pytest.mark.slow
def test_a_turn_that_costs_nothing_leaves_the_efficient_routes_alone():
    problem = logit(town(), 0.3)
    assert_fixed_point(problem, jt.solve(problem.replace(turns={(3, 4, 5): 0.0, (1, 2, 5): 0.0})))
    eq = jt.solve(problem.replace(turns={(3, 4, 5): np.inf, (1, 4, 7): 0.5}))
    assert eq.turn_flow[0, 0] == 0
    assert eq.turn_flow[0, 1] > 0


@pytest.mark.slow
def test_rounding_does_not_make_a_link_between_equally_far_nodes_efficient():
    """Nodes 2 and 3 are 0.1 + 0.2 and 0.3 from the origin."""
    network = jt.Network([0, 1, 0, 2, 3, 2, 3], [1, 2, 3, 3, 2, 4, 4], [0, 4])
    cost = jt.BPR([0.1, 0.2, 0.3, 0.1, 0.1, 1, 1], 1.0, 0.0, 1.0)
    eq = jt.solve(logit(jt.Problem(network, cost, [[0, 2], [0, 0]])))
    np.testing.assert_allclose(eq.flow, [1, 1, 1, 0, 0, 1, 1], atol=1e-12)


@pytest.mark.slow
def test_connectors_that_cost_nothing():
    """A way into a zone and out again is a free loop, unless the zone is closed."""
    problem, grid = town(), grid_network(3, 3, [0, 2, 6, 8])
    zones = [10, 12, 16, 18]
    network = jt.Network([*grid.tail, *grid.zones, *zones], [*grid.head, *zones, *grid.zones], zones)
    cost = jt.BPR(
        **{
            name: np.pad(each, (0, 8), constant_values=name != "free_time")
            for name, each in problem.cost._arguments().items()
        }
    )
    joined = jt.Problem(network, cost, problem.demand, np.pad(problem.fixed_cost, (0, 8)))
    np.testing.assert_allclose(jt.solve(logit(joined)).flow[:24], jt.solve(logit(problem)).flow, rtol=1e-10)
    with pytest.raises(jt.InputError, match=r"diverges.*routes='efficient'"):
        jt.solve(logit(joined, 50.0, "all"))
    closed = logit(joined.replace(network=network.replace(no_through=zones)), 1.0, "all")
    np.testing.assert_allclose(
        jt.solve(closed).flow[:24], jt.solve(logit(problem, 1.0, "all")).flow, rtol=1e-10
    )


@pytest.mark.slow
def test_the_sum_diverges_exactly_where_the_spectral_radius_reaches_one():
    """A grid of 3 by 3 with unit costs has the radius `sqrt(8) * exp(-theta)`."""
    problem = town().replace(cost=jt.BPR(np.ones(24), 10.0), fixed_cost=0.0)
    limit = np.log(8) / 2
    assert_fixed_point(logit(problem, 1.001 * limit, "all"), jt.solve(logit(problem, 1.001 * limit, "all")))
    with pytest.raises(jt.InputError, match="diverges"):
        jt.solve(logit(problem, 0.999 * limit, "all"))


@pytest.mark.slow
def test_failures_are_named():
    problem = logit(town(), 3.0)
    with pytest.raises(jt.ConvergenceError, match="max_steps"):
        jt.solve(problem, max_steps=1)
    assert jt.solve(problem, gap=0, strict=False).status == "stalled"
    with pytest.raises(jt.InputError, match="zero or more"):
        jt.solve(problem, np.full(24, -5.0))
    with pytest.raises(jt.InputError, match="unreachable"):
        jt.solve(logit(stages().replace(demand=np.ones((3, 3)))))
    for method in ("multicommodity", "paths"):
        with pytest.raises(jt.InputError, match="route_choice"):
            jt.solve(problem, method=method)


@pytest.mark.slow
def test_a_start_saves_steps_and_changes_nothing():
    problem = logit(town(), 5.0)
    cold = jt.solve(problem, np.full(24, 0.01))
    warm = jt.solve(problem, np.full(24, 0.01), start=jt.solve(problem))
    np.testing.assert_allclose(warm.flow, cold.flow, rtol=1e-10)
    assert warm.steps < cold.steps
    assert not jt.solve(problem.replace(demand=np.zeros((4, 4))), start=cold).flow.any()


@pytest.mark.slow
def test_classes_that_choose_destinations_and_routes():
    productions, attractions = np.array([30.0, 20, 0, 25]), np.array([1.0, 2, 3, 2])
    cars = jt.UserClass(DestinationChoice(productions, attractions, 0.3), "car", value_of_time=2)
    lorries = jt.UserClass(town().demand / 5, "lorry", pce=2.5, banned=[3])
    problem = logit(town().replace(classes=[cars, lorries]))
    eq = jt.solve(problem, np.linspace(0, 1, 24))
    np.testing.assert_allclose(eq.flow, eq.pce @ eq.class_flow, rtol=1e-12)
    np.testing.assert_allclose(eq.demand[0], gravity(productions, attractions, 0.3, eq.od_cost[0], False))
    for user, closed in enumerate([[], [2]]):
        logsum, use = loading(problem, eq.cost[user], closed)
        np.testing.assert_allclose(
            eq.class_flow[user], np.einsum("od,oda->a", eq.demand[user], use), atol=1e-9
        )
        np.testing.assert_allclose(eq.od_cost[user], logsum, rtol=1e-10)


@BOTH_SETS
@pytest.mark.slow
def test_gradient_in_theta_tolls_capacity_and_demand(routes):
    problem = town()

    def outcome(inputs):
        theta, tolls, capacity, demand = inputs
        changed = problem.replace(cost=problem.cost.replace(capacity=capacity), demand=demand)
        eq = jt.solve(logit(changed, theta, routes), tolls, gap=1e-13)
        return eq.total_time + eq.welfare / 3

    assert_gradient(outcome, (jnp.array(1.2), jnp.full(24, 0.2), problem.cost.capacity, problem.demand))


@pytest.mark.slow
def test_second_derivatives_and_a_failure_in_a_compiled_batch():
    def slope(theta):
        return jax.grad(lambda theta: jt.solve(logit(town(), theta, "all")).total_time)(theta)

    both = jax.jit(jax.vmap(lambda theta: jax.jvp(slope, (theta,), (1.0,))))
    slopes, curvatures = both(jnp.array([0.1, 1.2 - 1e-4, 1.2, 1.2 + 1e-4]))
    assert np.isnan([slopes[0], curvatures[0]]).all()
    assert curvatures[2] == approx((slopes[3] - slopes[1]) / 2e-4, rel=1e-6)


@BOTH_SETS
@pytest.mark.slow
def test_skims_and_select_link_flows_are_expectations(routes):
    problem = town()
    problem = logit(problem.replace(demand=np.triu(problem.demand)), 1.0, routes)
    eq = jt.solve(problem)
    _, use = loading(problem, eq.cost)
    np.testing.assert_allclose(eq.skim("time"), use @ eq.time, rtol=1e-10)
    np.testing.assert_allclose(eq.route_sum(eq.time), use @ eq.time, rtol=1e-10)
    chosen = eq.select_link([3])
    pairs = tuple(problem.network.zone_index(chosen[end]) for end in ("origin", "destination"))
    np.testing.assert_allclose(chosen["share"], use[*pairs, 2], rtol=1e-10)
    assert chosen["flow"].sum() == approx(eq.flow[2], rel=1e-10)
    if routes == "all":
        with pytest.raises(jt.InputError, match="routes='efficient'"):
            eq.path_table()
    else:
        paths = eq.path_table(0, 8)
        np.testing.assert_allclose(paths["share"], np.exp(eq.od_cost[0, 3] - paths["cost"].to_numpy()))
        assert paths["share"].sum() == approx(1)


@pytest.mark.slow
def test_a_route_sum_follows_the_shares_in_its_derivative():
    def use_of_a_link(theta):
        return jt.solve(logit(town(), theta)).route_sum(np.eye(24)[0])[0, 3]

    expected = central_difference(use_of_a_link, 1.0, 1.0, 1e-5)
    assert jax.grad(use_of_a_link)(1.0) == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_batch_is_its_members():
    problem, tolls = logit(town()), np.random.default_rng(0).random((3, 24))
    batch = jt.solve_batch(problem, tolls=tolls, keep_routes=True)
    single = jt.solve(problem, tolls[2])
    np.testing.assert_allclose(batch[2].flow, single.flow, rtol=1e-10)
    np.testing.assert_allclose(batch[2].skim("time"), single.skim("time"), rtol=1e-10)


@pytest.mark.slow
def test_a_cap_on_one_of_two_routes_in_closed_form():
    """Shares of 30 and 70 % need a difference in cost of `log(7 / 3) / theta`."""
    cost = jt.BPR([10.0, 12.0], 100.0, 0.5, 1.0)
    problem = jt.Problem(jt.Network([1, 1], [2, 2], [1, 2]), cost, [[0, 100], [0, 0]])

    def price(theta, limit):
        return jt.solve(logit(problem, theta).replace(caps=[jt.Cap(limit, [1])])).cap_price[0]

    assert price(0.5, 30.0) == approx(np.log(7 / 3) / 0.5 + 16.2 - 11.5, rel=1e-9)
    assert price(0.5, 90.0) == 0
    slopes = -np.log(7 / 3) / 0.5**2, -(1 / 70 + 1 / 30) / 0.5 - 0.06 - 0.05
    np.testing.assert_allclose(jax.grad(price, (0, 1))(0.5, 30.0), slopes, rtol=1e-7)


@pytest.mark.slow
@given(st.integers(0, 2**16), st.sampled_from([0.8, 2.0, 6.0]))
def test_the_prices_of_caps_are_tolls_that_hold_them(seed, theta):
    problem = logit(town(seed), theta)
    rows = np.random.default_rng(seed).choice(24, 2, replace=False)
    limits = np.asarray(jt.solve(problem, np.isin(np.arange(24), rows) * 0.5).flow)[rows]
    eq = jt.solve(
        problem.replace(caps=[jt.Cap(limit, [row + 1]) for limit, row in zip(limits, rows, strict=True)])
    )
    assert_fixed_point(problem, eq, np.bincount(rows, eq.cap_price, 24))
    assert (eq.flow[rows] <= limits * (1 + 1e-9)).all()
    np.testing.assert_allclose(eq.cap_price * (limits - eq.flow[rows]), 0, atol=1e-7)


@pytest.mark.slow
def test_a_cap_that_only_inefficient_routes_could_meet_is_infeasible():
    """The way round by node 3 leads farther from the origin than the destination is."""
    network = jt.Network([1, 1, 3], [2, 3, 2], [1, 2])
    problem = jt.Problem(network, jt.BPR([1.0, 5, 5], 100.0), [[0, 10], [0, 0]], caps=[jt.Cap(4.0, [1])])
    assert jt.solve(logit(problem), strict=False).status == "infeasible"
    assert jt.solve(logit(problem, routes="all")).flow[0] == approx(4, rel=1e-9)


def test_tariffs_are_refused_by_name():
    with pytest.raises(jt.InputError, match="Logit route choice does not combine with tariffs"):
        jt.solve(logit(town()).replace(tariffs=[jt.Tariff(1.0)]))
