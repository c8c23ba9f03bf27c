"""The trips to one destination as a single-commodity flow problem, and its shortest-path trees."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..model.network import Network
from .inputs import Floats, Ints

TIE = 1e-11
"""Routes whose costs differ by less than this share are equally cheap."""


@dataclass(frozen=True, eq=False)
class SinkGraph:
    """Arcs between numbered nodes. The last node is the sink, which stands for the whole destination.

    The first arcs are the network's links. A zone that does not have exactly one node gets a node of
    its own, and a free arc from there to each of its nodes.
    """

    network: Network
    destination: Any
    tail: Ints
    head: Ints
    supply: Floats
    """Per node but the sink, in multiples of `flow_unit`."""
    flow_unit: float
    added_zones: tuple[Any, ...]
    barred: np.ndarray
    """The arcs that leave the destination or lead into a node that is closed to through traffic."""

    @property
    def sink(self) -> int:
        return len(self.supply)

    @property
    def num_arcs(self) -> int:
        return len(self.tail)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Outflow minus inflow at each node but the sink."""
        arcs, ones = np.arange(self.num_arcs), np.ones(self.num_arcs)
        entries = np.r_[ones, -ones], (np.r_[self.tail, self.head], np.r_[arcs, arcs])
        return sparse.csr_array(entries, shape=(self.sink + 1, self.num_arcs))[:-1]

    def per_arc(self, per_link: Floats, fill: float) -> Floats:
        return np.r_[per_link, np.full(self.num_arcs - len(per_link), fill)]

    def link_flow(self, flow: Floats) -> Floats:
        """Flows on arcs as flows on links, in the user's unit."""
        return self.flow_unit * flow[..., : self.network.num_links]

    def describe_node(self, node: int) -> str:
        added = node - self.network.num_nodes
        return f"node {self.network.nodes[node]}" if added < 0 else f"zone {self.added_zones[added]}"


def towards(network: Network, demand: Floats, destination: Any) -> SinkGraph:
    """The graph of the trips in `demand` that are bound for the zone `destination`."""
    if np.ndim(destination):
        raise InputError(f"destination must be one zone's id, not {destination!r}. Plan for each in turn.")
    (column,) = network.zone_index([np.asarray(destination).item()])
    zones = network.zones.tolist()
    members = [network.node_index(network.zone_nodes[zone]) for zone in zones]
    origins = [row for row in np.flatnonzero(demand[:, column]) if row != column]
    spread = [row for row in origins if len(members[row]) != 1]
    own_node = {row: network.num_nodes + k for k, row in enumerate(spread)}
    sink = network.num_nodes + len(spread)

    merged = np.arange(sink)
    merged[members[column]] = sink
    tail = merged[
        np.concatenate([network.tail_index, *(np.full(len(members[r]), own_node[r]) for r in spread)])
    ]
    head = merged[np.concatenate([network.head_index, *(members[row] for row in spread)])]
    supply = np.zeros(sink + 1)
    for row in origins:
        supply[own_node[row] if row in own_node else merged[members[row][0]]] += demand[row, column]
    supply = supply[:-1]

    passes_zone = np.isin(head, network.node_index(network.no_through))
    passes_zone[network.num_links :] = False
    unit = typical(supply)
    added = tuple(zones[row] for row in spread)
    return SinkGraph(
        network, zones[column], tail, head, supply / unit, unit, added, passes_zone | (tail == sink)
    )


def typical(values: Floats) -> float:
    """A power of two near the median positive value. HiGHS's tolerances are absolute, so data is scaled."""
    positive = values[(values > 0) & np.isfinite(values)]
    return float(2.0 ** np.round(np.log2(np.median(positive)))) if positive.size else 1.0


@dataclass(frozen=True, eq=False)
class Tree:
    """A cheapest route from every node to the sink."""

    graph: SinkGraph
    distance: Floats
    """Per node, the sink included; infinite without a route."""
    arcs: Ints
    """Each node's next arc, ordered so that an arc comes after all those that feed it."""

    def load(self, supply: Floats) -> Floats:
        """The flow on each arc when a steady `supply` follows the tree."""
        passing, flow = np.r_[supply, 0.0], np.zeros(self.graph.num_arcs)
        for arc in self.arcs:
            flow[arc] = passing[self.graph.tail[arc]]
            passing[self.graph.head[arc]] += flow[arc]
        return flow

    def load_over_time(self, supply: Floats, periods: Ints) -> Floats:
        """`load` for a supply per period and node, on arcs that take `periods` to cross."""
        length = len(supply)
        passing, flow = np.r_[supply.T, np.zeros((1, length))], np.zeros((self.graph.num_arcs, length))
        for arc in self.arcs:
            flow[arc] = passing[self.graph.tail[arc]]
            passing[self.graph.head[arc], periods[arc] :] += flow[arc, : max(length - periods[arc], 0)]
        return flow.T


def shortest_tree(graph: SinkGraph, cost: Floats) -> Tree:
    """Dijkstra's tree towards the sink, with ties settled by `preference`. An infinite cost closes an arc."""
    distance = distances(graph, cost)
    weight = preference(graph, cost, _is_tight(graph, cost, distance))
    depth = distances(graph, weight)
    candidates = np.flatnonzero(_is_tight(graph, weight, depth))
    _, first = np.unique(graph.tail[candidates], return_index=True)
    arcs = candidates[first]
    return Tree(graph, distance, arcs[np.argsort(-depth[graph.tail[arcs]], kind="stable")])


def preference(graph: SinkGraph, cost: Floats, tied: np.ndarray) -> Floats:
    """Weights that rank equally cheap routes: fewest links first, then the cheapest next link.

    The cost of a failure depends slightly on this choice, so it must not depend on how HiGHS breaks ties.
    """
    cheapest = np.full(graph.sink + 1, np.inf)
    np.minimum.at(cheapest, graph.tail[tied], cost[tied])
    extra = cost[tied] - cheapest[graph.tail[tied]]
    weight = np.full(graph.num_arcs, np.inf)
    weight[tied] = 1 + extra / (2 * extra.sum() or 1)
    return weight


def distances(graph: SinkGraph, cost: Floats) -> Floats:
    """The least cost from each node to the sink."""
    from scipy.sparse.csgraph import dijkstra

    arcs = np.flatnonzero(np.isfinite(cost))
    arcs = arcs[np.argsort(cost[arcs], kind="stable")]
    size = graph.sink + 1
    # A sparse matrix would add parallel arcs up, so only the cheapest of each pair goes in.
    arcs = arcs[np.unique(graph.head[arcs] * size + graph.tail[arcs], return_index=True)[1]]
    ends = graph.head[arcs].astype(np.int32), graph.tail[arcs].astype(np.int32)
    return dijkstra(sparse.csr_array((cost[arcs], ends), shape=(size, size)), indices=graph.sink)


def _is_tight(graph: SinkGraph, cost: Floats, distance: Floats) -> np.ndarray:
    through = cost + distance[graph.head]
    return np.isfinite(through) & (through <= distance[graph.tail] * (1 + TIE))
