"""Properties on generated networks of the kinds that break solvers."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.equilibrium import arrays
from jaxtraffic.equilibrium.engine import tuning
from jaxtraffic.equilibrium.shortest_paths.graph import Graph, build_graph

from .checks import approx, assert_conserved, assert_equilibrium, least_costs
from .networks import grid_network, stages

SEEDS = st.integers(0, 2**32 - 1)
GRID = grid_network(8, 8, range(0, 64, 3))
CORRIDOR = grid_network(120, 3, [0, 1, 181, 358, 359])
POWERS = [0, 0.5, 1, 1.5, 2, 4, 4.734, 8]


def tangle():
    """A ring with random chords, parallel links and self loops. Closing chords varies the graph."""
    ring, (tail, head) = np.arange(14), np.random.default_rng(0).integers(0, 14, (2, 50))
    return jt.Network(
        [*ring, *tail, *tail[:10], *head[:4]], [*np.roll(ring, 1), *head, *head[:10], *head[:4]], ring[:9]
    )


TANGLE = tangle()
ISLANDS = jt.Network(range(0, 40, 2), range(1, 40, 2), range(6))


def problem_on(network, demand, free_time, capacity, power, b=0.15):
    return jt.Problem(
        network, jt.BPR(*np.broadcast_arrays(free_time, capacity, b, power, network.tail)[:4]), demand
    )


def assert_solved(problem, eq):
    """A few draws force trips over a link with an absurd delay. Their gap is met, but proves little."""
    is_absurd = eq.status == "dominated" and np.asarray(eq.time)[np.asarray(eq.flow) > 0].max() > 1e6
    assert_equilibrium(problem, replace(eq, converged=True) if is_absurd else eq, 1e-12)


def assert_solves(problem, **options):
    eq = jt.solve(problem, strict=False, **options)
    assert_solved(problem, eq)
    return eq


def random_tangle(random, load):
    links = TANGLE.num_links
    demand = 10 ** random.uniform(-7, 3, (9, 9)) * (random.random((9, 9)) < 0.7)
    free_time = random.integers(0, 4, links) * random.choice([1, random.random()])
    free_time = np.where((np.arange(links) >= 14) & (random.random(links) < 0.3), np.inf, free_time)
    capacity = demand.sum() / 10 / load * random.uniform(0.3, 3, links)
    return problem_on(
        TANGLE, demand, free_time, capacity, random.choice(POWERS, links), random.choice([0, 0.15, 1], links)
    )


@settings(max_examples=150)
@example(761, 5)  # Flow runs in a circle that costs nothing.
@example(1357, 1)  # Two cycles differ only on a link that is nearly flat.
@example(2675, 5)  # Rounding error alone favours a square root's empty link.
@example(3816, 1)  # A square root's link needs a flow below rounding error.
@example(5107, 5)  # Two unused routes tie.
@example(5107, 1)  # Empty links take turns at tying with a busy route whose cost is flat.
@example(23446, 1)
@example(43688, 5)  # Cutting back upsets the balance between two very steep links.
@given(SEEDS, st.sampled_from([0.1, 1, 5]))
def test_zero_cost_cycles_parallel_links_loops_mixed_powers_and_demands(seed, load):
    assert_solves(random_tangle(np.random.default_rng(seed), load))


@settings(max_examples=50)
@given(SEEDS)
def test_any_result_is_a_valid_start(seed):
    random = np.random.default_rng(seed)
    assert_solves(random_tangle(random, 1), start=assert_solves(random_tangle(random, 1)))


@settings(max_examples=10)
@given(st.sampled_from([0.1, 1, 4]), st.sampled_from([0, 1, 1.5, 4]))
def test_grids_on_which_all_routes_tie(load, power):
    assert_solves(problem_on(GRID, np.ones((22, 22)), 1.0, 12 / load, power))


@settings(max_examples=8)
@example(10024, True)  # Link times span six orders of magnitude.
@given(SEEDS, st.booleans())
def test_grids_at_several_times_capacity(seed, mixed):
    random, links = np.random.default_rng(seed), GRID.num_links
    demand = 10 ** random.uniform(-7 if mixed else 2, 3, (22, 22))
    capacity = demand.sum() / 200 * random.uniform(0.5, 2, links)
    power = random.choice(POWERS, links) if mixed else 4
    assert_solves(problem_on(GRID, demand, random.uniform(0.5, 2, links), capacity, power))


@settings(max_examples=8)
@example(1)
@given(SEEDS)
def test_an_origin_too_small_to_show_in_the_gap_still_takes_cheapest_routes(seed):
    random, links = np.random.default_rng(seed), GRID.num_links
    demand = random.uniform(100, 1000, (22, 22))
    demand[0] *= 1e-12
    free_time, capacity = random.uniform(0.5, 2, (2, links))
    eq = assert_solves(problem_on(GRID, demand, free_time, capacity * demand.sum() / 60, 4))
    least = demand[0] @ least_costs(GRID, np.asarray(eq.time))[0]
    assert eq.time @ eq.origin_flow[:, 0, 0] / least == approx(1, rel=1e-9)


@pytest.mark.slow
@settings(max_examples=5)
@given(SEEDS, st.sampled_from([1, 4]))
def test_long_corridors(seed, load):
    random, links = np.random.default_rng(seed), CORRIDOR.num_links
    free_time, capacity = random.uniform(0.5, 2, (2, links))
    assert_solves(problem_on(CORRIDOR, random.random((5, 5)), free_time, capacity / load, 4))


@given(SEEDS, st.sampled_from([1e-6, 1e6]))
def test_units_do_not_matter(seed, unit):
    problem = random_tangle(np.random.default_rng(seed), 1)
    cost = problem.cost.replace(
        free_time=problem.cost.free_time * unit, capacity=problem.cost.capacity / unit
    )
    scaled = assert_solves(problem.replace(cost=cost, demand=problem.demand / unit))
    assert scaled.beckmann == approx(jt.solve(problem).beckmann, rel=1e-10)


@pytest.mark.slow
def test_the_refinements_for_large_networks_on_awkward_small_ones(patch):
    """Loading and reloading in groups, the last of them not full, and taking the most urgent starts first."""
    patch.setattr(Graph, "is_large", lambda *_: True)
    for seed in range(150):
        random = np.random.default_rng(seed)
        cold = assert_solves(random_tangle(random, [0.1, 1, 5][seed % 3]))
        assert_solves(random_tangle(random, 1), start=cold)


@pytest.mark.slow
def test_the_refinements_for_regions_on_awkward_small_networks(patch, become_regions):
    """The short vectors hold four or eight free cycles here, which some steps overflow."""
    problem = random_tangle(np.random.default_rng(1), 1)
    slopes = jax.grad(lambda tolls: jt.solve(problem, tolls).total_time)
    expected = slopes(np.zeros(TANGLE.num_links))
    jax.clear_caches()
    become_regions()
    patch.setattr(tuning, "FREE_CYCLES_PER_ARC", ((), (0.05, 0.1)))
    for seed in range(150):
        random = np.random.default_rng(seed)
        cold = assert_solves(random_tangle(random, [0.1, 1, 5][seed % 3]))
        assert_solves(random_tangle(random, 1), start=cold)
    assert np.abs(expected).max() > 1
    np.testing.assert_allclose(slopes(np.zeros(TANGLE.num_links)), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_padding_is_not_scattered_onto_one_address(patch):
    """A GPU would take those updates in turn. Five links have no more than a few each."""
    queues, scatter = [], arrays._combine_at

    def counted(operation, array, index, values):
        jax.debug.callback(lambda at: queues.extend(np.bincount(np.asarray(at)[np.asarray(at) >= 0])), index)
        return scatter(operation, array, index, values)

    patch.setattr(Graph, "is_large", lambda *_: True)
    patch.setattr(arrays, "_combine_at", counted)
    assert jax.jit(jt.solve)(stages()).converged
    jax.effects_barrier()
    assert 1 < max(queues) <= 3


@pytest.mark.slow
def test_the_gpu_form_keeps_the_scenarios_that_finish_early(patch):
    """They stay in the loops, and their flows serve as scratch space, until the slowest has finished."""
    patch.setattr(Graph, "is_large", lambda *_: True)
    patch.setattr(jax.lax, "platform_dependent", lambda *args, **forms: forms["default"](*args))
    problems = [random_tangle(np.random.default_rng(seed), [0.1, 1, 5][seed % 3]) for seed in range(60)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    batch = jax.jit(jax.vmap(lambda problem: jt.solve(problem, strict=False)))(stacked)
    assert batch.steps.min() + 5 < batch.steps.max()
    np.testing.assert_allclose(batch.origin_flow.sum((2, 3)), batch.flow, rtol=1e-13)
    for member, problem in enumerate(problems):
        assert_solved(problem, jax.tree.map(itemgetter(member), batch))


@pytest.mark.slow
def test_a_jammed_city_with_more_cycles_than_a_round_holds():
    city = jt.datasets.city(20)
    jammed = city.replace(demand=5 * city.demand)
    first = jt.solve(jammed, max_steps=0, strict=False)
    assert_conserved(jammed.network, first.flow, jammed.demand)
    assert assert_solves(jammed).steps <= 45


@pytest.mark.parametrize("form", ["cpu", "default"])
@pytest.mark.parametrize("network", [TANGLE, GRID.replace(no_through=[0, 9, 27]), CORRIDOR, ISLANDS])
def test_both_forms_of_the_hierarchy_agree_with_dijkstra(form, network, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **forms: forms[form](*args))
    graph = build_graph(network)
    labels = jax.jit(lambda cost: graph.between_zones(type(graph).labels.__wrapped__(graph, cost)))
    for seed in range(10):
        random = np.random.default_rng(seed)
        cost = random.choice([0, 1, 2.5, np.pi, np.inf], (network.num_links, 2))
        np.testing.assert_allclose(
            labels(cost), [least_costs(network, column) for column in cost.T], rtol=1e-14
        )
