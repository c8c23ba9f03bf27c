"""Least costs in either order of the sweep, and trees found in either way, against SciPy and plain loops."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import jaxtraffic as jt
from jaxtraffic.equilibrium.engine.trees import busiest, cheap_tree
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
