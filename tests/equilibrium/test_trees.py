"""Least costs, trees and the sums along them, against SciPy and plain loops."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import jaxtraffic as jt
from jaxtraffic.equilibrium.engine import tuning
from jaxtraffic.equilibrium.engine.tree_sums import TreeSums
from jaxtraffic.equilibrium.engine.trees import Trees, busiest, cheap_tree
from jaxtraffic.equilibrium.shortest_paths import schedule, ways_in
from jaxtraffic.equilibrium.shortest_paths.graph import build_graph
from jaxtraffic.equilibrium.shortest_paths.hierarchy import contract
from jaxtraffic.equilibrium.shortest_paths.least_costs import LeastCosts

NODES, ZONES, USERS = 40, 5, 2


def one_way_streets(seed):
    """Sparse enough to fall into pieces. Costs are whole numbers, so that sums are exact and routes tie."""
    rng = np.random.default_rng(seed)
    pairs = np.argwhere(~np.eye(NODES, dtype=bool))
    spokes = [(zone, NODES - 1 - zone) for zone in range(ZONES)]
    tail, head = np.unique(np.vstack([rng.choice(pairs, 50 + 20 * seed), spokes]), axis=0).T
    graph = build_graph(jt.Network(tail, head, zones=list(range(ZONES))))
    return graph, rng.integers(1, 4, (graph.num_arcs, USERS)).astype(float), rng


@pytest.mark.parametrize("seed", range(4))
def test_every_order_of_the_sweep_gives_dijkstras_labels(seed):
    graph, cost, _ = one_way_streets(seed)
    ends, shape = (np.asarray(graph.tail), np.asarray(graph.head)), (graph.num_vertices,) * 2
    expected = [dijkstra(csr_array((each, ends), shape), indices=np.asarray(graph.source)) for each in cost.T]
    by_level = replace(graph.hierarchy, sweep=replace(graph.hierarchy.sweep, sequence=None))
    for hierarchy in (graph.hierarchy, by_level, graph.hierarchy.padded(graph.num_arcs, for_cpu=True)):
        labels = replace(graph, hierarchy=hierarchy).labels(cost)
        np.testing.assert_array_equal(labels, np.transpose(expected, (2, 0, 1)))


@pytest.mark.parametrize("form", ["cpu", "default"])
def test_a_hierarchy_that_is_padded_from_the_start_gives_the_same_labels(form, monkeypatch):
    graph, cost, _ = one_way_streets(3)
    expected = graph.labels(cost)
    monkeypatch.setattr(schedule, "_MANY_ROWS", 0)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **forms: forms[form](*args))
    hierarchy = contract(*map(np.asarray, (graph.tail, graph.head, graph.source)), graph.num_vertices)
    assert len(hierarchy.triangles.rows) > hierarchy.triangles.count
    assert hierarchy.triangles.padded(0).rows is hierarchy.triangles.rows
    labels = jax.jit(lambda graph, cost: type(graph).labels.__wrapped__(graph, cost))
    np.testing.assert_array_equal(labels(replace(graph, hierarchy=hierarchy), cost), expected)


@pytest.mark.parametrize("places", [None, 1, 4], ids=["no table", "a narrow table", "a table"])
def test_trees_take_the_busiest_arc(places, monkeypatch):
    graph, cost, rng = one_way_streets(3)
    if places:
        monkeypatch.setattr(ways_in, "_FEWEST_CELLS", 0)
        monkeypatch.setattr(ways_in, "_PLACES", places)
    table = ways_in.WaysIn.of(np.asarray(graph.head), graph.num_arcs, graph.num_vertices, ZONES)
    assert (table is None) == (places is None)
    graph = replace(graph, ways_in=table)
    tail, head, shape = np.asarray(graph.tail), np.asarray(graph.head), (graph.num_arcs, USERS, ZONES)
    flows = rng.permutation(np.prod(shape)).reshape(shape) * rng.integers(0, 2, shape).astype(float)
    tolerance, labels = (
        jax.device_put(rng.integers(0, 2, shape).astype(float)),
        np.asarray(graph.labels(cost)),
    )
    with np.errstate(invalid="ignore"):
        excess = labels[tail] + cost[:, :, None] - labels[head]
    is_cheap = (labels[tail] < labels[head]) & (excess <= np.where(flows > 0, tolerance, 0))

    def expected(allowed):
        tree = np.full(labels.shape, -1)
        for arc, user, origin in sorted(map(tuple, np.argwhere(allowed)), key=flows.__getitem__):
            tree[head[arc], user, origin] = arc
        return tree

    shortest = LeastCosts(cost, labels, 1.0, np.inf)

    @jax.jit
    def find(flows, shortest):
        cheap = cheap_tree(graph, flows, shortest, lambda rows, excess: excess <= rows(tolerance))
        return busiest(graph, flows), cheap

    trees = find(flows, shortest)
    np.testing.assert_array_equal(trees, [expected(flows > 0), expected(is_cheap)])


def random_trees(graph, rng):
    """Grown in random order from each origin, so they differ in depth and leave some vertices out."""
    tail, head = np.asarray(graph.tail), np.asarray(graph.head)
    in_arcs = np.full((graph.num_vertices, USERS, ZONES), -1, np.int32)
    for user, origin in np.ndindex(USERS, ZONES):
        reached = {int(graph.source[origin])}
        for arc in rng.integers(0, len(tail), rng.integers(20 * len(tail))):
            if tail[arc] in reached and head[arc] not in reached:
                in_arcs[head[arc], user, origin] = arc
                reached.add(head[arc])
    return in_arcs


def route_matrix(graph, in_arcs):
    """One where the route to a vertex takes an arc, found by walking back from each vertex."""
    tail, uses = np.asarray(graph.tail), np.zeros((graph.num_arcs, *in_arcs.shape))
    for vertex, user, origin in np.ndindex(in_arcs.shape):
        arc = in_arcs[vertex, user, origin]
        while arc >= 0:
            uses[arc, vertex, user, origin], arc = 1, in_arcs[tail[arc], user, origin]
    return uses


@pytest.mark.parametrize("block", [3, 10**6], ids=["levels in several blocks", "one block for all"])
def test_sums_along_a_batch_of_trees_and_their_transposes(block, monkeypatch):
    monkeypatch.setattr(tuning, "TREE_BLOCKS", [(1, block, block)] * 2)
    graph, cost, rng = one_way_streets(3)
    in_arcs = np.stack([random_trees(graph, rng) for _ in range(4)])
    in_arcs[0] = -1
    ending = rng.integers(1, 9, in_arcs.shape[1:]).astype(float)

    def products(in_arcs, cost, ending):
        sums = TreeSums.of(Trees(graph, in_arcs))
        return (
            (sums.load(ending), *jax.linear_transpose(sums.route_sums, cost)(ending)),
            (sums.route_sums(cost), *jax.linear_transpose(sums.load, ending)(cost)),
        )

    uses = np.stack([route_matrix(graph, each) for each in in_arcs])
    flows, route_costs = jax.jit(jax.vmap(products, (0, None, None)))(in_arcs, cost, ending)
    np.testing.assert_array_equal(flows, [np.einsum("bavuo,vuo->bau", uses, ending)] * 2)
    np.testing.assert_array_equal(route_costs, [np.einsum("bavuo,au->bvuo", uses, cost)] * 2)


@pytest.mark.parametrize("links", [1, 32, 33])
def test_a_tree_may_be_one_road_through_every_vertex(links):
    graph = build_graph(jt.Network(range(links), range(1, links + 1), zones=[0, links]))
    in_arcs = np.stack([np.arange(-1, links), np.full(links + 1, -1)], 1)[:, None].astype(np.int32)
    sums = jax.jit(lambda trees, cost: TreeSums.of(trees).route_sums(cost))
    depth = sums(Trees(graph, in_arcs), np.ones((links, 1)))
    np.testing.assert_array_equal(depth[:, 0].T, [np.arange(links + 1), np.zeros(links + 1)])
