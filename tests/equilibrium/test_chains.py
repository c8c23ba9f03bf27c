"""A street map, whose chains and dead ends the engine folds away, against the same network without them."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

import jaxtraffic as jt
from jaxtraffic.equilibrium.assignment import graph_of
from jaxtraffic.equilibrium.shortest_paths.arc_map import NOWHERE
from jaxtraffic.equilibrium.shortest_paths.chains import fold
from jaxtraffic.equilibrium.size_class import SizeClass

from .checks import approx, assert_equilibrium
from .networks import Streets

STREETS = Streets()
PLAIN, DRAWN_OUT = STREETS.plain, STREETS.drawn_out
DEAD_END = DRAWN_OUT.network.num_links - 1


def distances(tail, head, cost, size, ends):
    dense = np.full((size, size), np.inf)
    np.minimum.at(dense, (tail, head), cost)
    return dijkstra(csgraph_from_dense(dense, null_value=np.inf), indices=ends)[:, ends]


@settings(max_examples=200)
@given(st.integers(0, 2**32 - 1))
def test_folding_keeps_every_least_cost(seed):
    """Sparse graphs with one-way and two-way streets, loops and parallel arcs."""
    random, size, ends = np.random.default_rng(seed), 20, [0, 1, 2, 3]
    one, other = random.integers(0, size, (2, random.integers(15, 35)))
    two_way = random.random(len(one)) < 0.7
    tail, head = np.append(one, other[two_way]), np.append(other, one[two_way])
    cost = random.integers(1, 9, len(tail)).astype(float)
    folded = fold(tail.tolist(), head.tolist(), set(ends))
    used = folded.of_arc != NOWHERE
    sums = np.bincount(folded.of_arc[used], cost[used], len(folded.tail))
    np.testing.assert_array_equal(
        distances(folded.tail, folded.head, sums, size, ends), distances(tail, head, cost, size, ends)
    )
    for chain in range(len(folded.tail)):
        arcs = np.flatnonzero(folded.of_arc == chain)
        assert sorted([*tail[arcs], folded.head[chain]]) == sorted([*head[arcs], folded.tail[chain]])


def test_only_the_junctions_remain():
    graph = graph_of(DRAWN_OUT)
    assert (graph.num_arcs, graph.num_vertices) == (PLAIN.network.num_links, PLAIN.network.num_nodes)
    assert not graph_of(PLAIN).arc_map.is_folded
    assert not graph_of(DRAWN_OUT.replace(route_choice=jt.Logit(1.0))).arc_map.is_folded


def test_flows_and_totals_are_those_of_the_plain_network():
    eq, plain = jt.solve(DRAWN_OUT), jt.solve(PLAIN)
    assert_equilibrium(DRAWN_OUT, eq, 1e-12)
    np.testing.assert_allclose(eq.flow, STREETS.along(plain.flow), atol=1e-7)
    np.testing.assert_allclose(eq.origin_flow.sum((1, 2)), eq.flow, rtol=1e-12)
    assert (eq.total_time, eq.beckmann) == approx((float(plain.total_time), float(plain.beckmann)), rel=1e-10)


def test_gradients_are_those_of_the_plain_network():
    def gradient(problem):
        return jax.grad(lambda tolls: jt.solve(problem, tolls).total_time)(
            np.zeros(problem.network.num_links)
        )

    np.testing.assert_allclose(gradient(DRAWN_OUT), STREETS.along(gradient(PLAIN)), atol=1e-6)


def test_a_closed_link_closes_its_chain():
    tolls, plain_tolls = np.zeros(DRAWN_OUT.network.num_links), np.zeros(PLAIN.network.num_links)
    tolls[np.flatnonzero(STREETS.street == 7)[3]] = tolls[DEAD_END] = plain_tolls[7] = np.inf
    expected = STREETS.along(jt.solve(PLAIN, plain_tolls).flow)
    np.testing.assert_allclose(jt.solve(DRAWN_OUT, tolls).flow, expected, atol=1e-7)


@pytest.mark.parametrize("link", [5, DEAD_END])
def test_a_negative_cost_is_refused_though_its_chain_hides_it(link):
    tolls = np.zeros(DRAWN_OUT.network.num_links)
    tolls[link] = -1.5 * DRAWN_OUT.cost.free_time[link] - jt.solve(DRAWN_OUT).time[link]
    with pytest.raises(jt.InputError, match="zero or more"):
        jt.solve(DRAWN_OUT, tolls)


def test_a_result_is_a_start_even_after_an_edit_that_cuts_a_chain():
    eq = jt.solve(DRAWN_OUT)
    assert jt.solve(DRAWN_OUT, start=eq).steps == 0
    edited = DRAWN_OUT.remove_links([DRAWN_OUT.network.link_ids[np.flatnonzero(STREETS.street == 7)[3]]])
    assert_equilibrium(edited, jt.solve(edited, start=eq), 1e-12)


@pytest.mark.parametrize("problem", [PLAIN, DRAWN_OUT], ids=["plain", "folded"])
def test_a_start_can_be_fitted_to_the_padded_graph_in_one_pass(problem):
    exact, flows = graph_of(problem), jt.solve(problem).origin_flow
    padded = SizeClass.of(exact).graph
    spare = padded.num_arcs - exact.num_arcs
    assert spare > 0
    np.testing.assert_array_equal(
        padded.arc_map.from_plain(flows),
        np.pad(exact.arc_map.from_plain(flows), [(0, spare), (0, 0), (0, 0)]),
    )


def test_a_batch_keeps_routes_by_link():
    batch = jt.solve_batch(DRAWN_OUT, demand=[0.8, 1.3], keep_routes=True)
    plain = jt.solve_batch(PLAIN, demand=[0.8, 1.3])
    np.testing.assert_allclose(batch.flow, [STREETS.along(flow) for flow in plain.flow], atol=1e-7)
    np.testing.assert_allclose(batch.origin_flow.sum((2, 3)), batch.flow, rtol=1e-12)


def test_the_system_optimum_is_that_of_the_plain_network():
    optimum, plain = jt.system_optimum(DRAWN_OUT), jt.system_optimum(PLAIN)
    np.testing.assert_allclose(optimum.flow, STREETS.along(plain.flow), atol=1e-7)
    assert optimum.total_time == approx(plain.total_time, rel=1e-10)


@pytest.mark.slow
def test_classes_turns_and_caps_fold_under_jit():
    def solve(problem, first, last):
        """`first` and `last` give the links at the ends of a street."""
        ids = problem.network.link_ids
        lorries = jt.UserClass(0.2 * problem.demand, "lorries", 3.0, 2.0, banned=[ids[last(11)]])
        model = jt.Problem(
            problem.network,
            problem.cost,
            classes=[jt.UserClass(0.6 * problem.demand, "cars"), lorries],
            turns={(ids[last(0)], ids[first(1)]): 0.002},  # Too little to dodge by turning round.
            caps=[jt.Cap(limit, [ids[last(5)]])],
        )
        return jax.jit(jt.solve)(model) if problem is DRAWN_OUT else jt.solve(model)

    limit = 0.7 * float(jt.solve(PLAIN).flow[5])
    ends = (lambda street, end=end: np.flatnonzero(STREETS.street == street)[end] for end in (0, -1))
    eq, plain = solve(DRAWN_OUT, *ends), solve(PLAIN, int, int)
    assert plain.cap_price[0] > 0 and plain.turn_flow.sum() > 0
    np.testing.assert_allclose(eq.cap_price, plain.cap_price, rtol=1e-6)
    np.testing.assert_allclose(eq.turn_flow, plain.turn_flow, atol=1e-5)
    np.testing.assert_allclose(eq.class_flow, [STREETS.along(flow) for flow in plain.class_flow], atol=1e-5)


@pytest.mark.slow
def test_a_region_keeps_the_flows_of_a_start_only_if_they_still_hold(become_regions):
    become_regions()
    start = jt.solve(DRAWN_OUT)
    np.testing.assert_array_equal(jt.solve(DRAWN_OUT, start=start).origin_flow, start.origin_flow)

    # Loading changes the flows without a step.
    doubled = jt.solve(DRAWN_OUT.replace(demand=2 * DRAWN_OUT.demand), start=start, max_steps=0, strict=False)
    np.testing.assert_allclose(doubled.origin_flow, 2 * start.origin_flow, atol=1e-9)
    tolled = jt.solve(DRAWN_OUT, 0.5 * start.time * (STREETS.street == 7), start=start)
    assert np.abs(tolled.flow - start.flow).max() > 0.01
    np.testing.assert_allclose(tolled.origin_flow.sum((1, 2)), tolled.flow, rtol=1e-12)


@pytest.mark.slow
def test_results_with_the_same_flows_keep_their_own_routes(become_regions):
    """A toll on the empty links moves no trip, but reroutes the zone pairs that have none."""
    become_regions()
    problem = DRAWN_OUT.replace(demand=DRAWN_OUT.demand.at[1:].set(0))
    start = jt.solve(problem)
    np.testing.assert_allclose(start.skim("time"), start.od_cost, rtol=1e-9)
    tolled = jt.solve(problem, 3.0 * (start.flow == 0), start=start)
    np.testing.assert_array_equal(tolled.origin_flow, start.origin_flow)
    np.testing.assert_allclose(tolled.skim("time") + tolled.skim("toll"), tolled.od_cost, rtol=1e-9)
