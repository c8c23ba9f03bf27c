"""How each class's trips split among routes. This runs in NumPy, for skims and route tables."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..._programs import program
from ...errors import ConvergenceError, InputError
from ..logit.loading import RouteSums
from ..proportionality.split import flows_by_origin, split_routes
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser
from ..shortest_paths.least_costs import LeastCosts
from ..size_class import SizeClass
from ..solved import Solved
from .arcs import Costs, graph_of
from .route_sums import expected_sum, route_sums_of

Indices = NDArray[np.intp]
Values = NDArray[np.float64]

_MOST_ROUTE_ARCS = 50_000_000
_splits_by_result: dict[int, list["Split | LogitSplit"]] = {}


@dataclass(frozen=True)
class Dag:
    """A directed acyclic graph, with its arcs in topological levels that can each be processed at once."""

    tail: Indices
    head: Indices
    size: int
    levels: list[Indices]

    @staticmethod
    def of(tail: Indices, head: Indices, size: int) -> "Dag":
        """Kahn's algorithm. The arcs must not form a cycle."""
        by_tail = np.argsort(tail, kind="stable")
        bounds = np.concatenate([[0], np.cumsum(np.bincount(tail, minlength=size))])
        waiting = np.bincount(head, minlength=size)
        ready, levels = np.flatnonzero(waiting == 0), []
        while len(arcs := by_tail[ranges(bounds[ready], bounds[ready + 1])]):
            levels.append(arcs)
            np.subtract.at(waiting, head[arcs], 1)
            ready = np.unique(head[arcs][waiting[head[arcs]] == 0])
        return Dag(tail, head, size, levels)

    def mean_to(self, share: Values, values: Values) -> Values:
        """The mean, over the routes to each node, of the sum of `values` along them."""
        means = np.zeros(self.size)
        for arcs in self.levels:
            np.add.at(means, self.head[arcs], share[arcs] * (means[self.tail[arcs]] + values[arcs]))
        return means


def sum_by(group: Indices, values: Values, size: int = 0) -> Values:
    return np.asarray(np.bincount(group, values, size), float)


def ranges(starts: Indices, stops: Indices) -> Indices:
    """The concatenation of `arange(start, stop)` over pairs."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)


@dataclass(frozen=True)
class Split:
    """Every origin's routes as one acyclic graph, whose nodes are `vertex * zones + origin`."""

    dag: Dag
    arc: Indices  # For each arc of the DAG, the arc of the network's graph.
    share: Values  # Each arc's fraction of the flow into its head.
    sinks: Indices  # [origin, destination]
    arc_flow: Values  # In car units, on the graph's arcs.

    def mean(self, values: Values) -> Values:
        """Per zone pair, the sum of per-arc `values` along a route, averaged over its trips."""
        means = self.dag.mean_to(self.share, values[self.arc])[self.sinks]
        np.fill_diagonal(means, 0)
        return means

    def routes(
        self, origins: Indices, destinations: Indices, least_share: float
    ) -> list[tuple[int, float, list[int]]]:
        """Each route of these zone pairs: its pair's position, its share of the trips, and its arcs."""
        by_head = np.argsort(self.dag.head, kind="stable")
        bounds = np.concatenate([[0], np.cumsum(np.bincount(self.dag.head, minlength=self.dag.size))])
        node, pair, share = self.sinks[origins, destinations], np.arange(len(origins)), np.ones(len(origins))
        arcs = np.zeros((len(node), 0), np.int32)
        found: list[tuple[int, float, list[int]]] = []
        while len(node):
            ways_in = bounds[node + 1] - bounds[node]
            done = ways_in == 0
            found += zip(pair[done].tolist(), share[done].tolist(), arcs[done, ::-1].tolist(), strict=True)
            route, step = (
                np.repeat(np.arange(len(node)), ways_in),
                by_head[ranges(bounds[node], bounds[node + 1])],
            )
            kept = share[route] * self.share[step] >= least_share
            route, step = route[kept], step[kept]
            if len(route) * arcs.shape[1] > _MOST_ROUTE_ARCS:
                raise InputError("There are too many routes to list. Name fewer origins, or raise min_share.")
            node, pair, share = self.dag.tail[step], pair[route], share[route] * self.share[step]
            arcs = np.column_stack([arcs[route], self.arc[step]])
        return found


@dataclass(frozen=True)
class LogitSplit:
    """What a `Split` offers, for one class that chooses its routes by logit."""

    sums: RouteSums
    user: int
    flows: Values  # [arc, origin]
    has_loops: bool

    @property
    def arc_flow(self) -> Values:
        return self.flows.sum(1)

    def mean(self, values: Values) -> Values:
        return np.array(expected_sum(self.sums, np.asarray(values, self.sums.total.dtype)), float)[self.user]

    def routes(
        self, origins: Indices, destinations: Indices, least_share: float
    ) -> list[tuple[int, float, list[int]]]:
        if self.has_loops:
            raise InputError(
                "With routes='all' there is no end of routes to list. Use skim or select_link, or solve "
                "with routes='efficient'."
            )
        share = np.asarray(self.sums.shares(), float)[:, self.user]
        return _split(self.sums.graph, np.zeros_like(share), share).routes(origins, destinations, least_share)


def splits_of(result: Solved) -> list[Split | LogitSplit]:
    """One split per class, cached for the result's lifetime.

    The key is the result and not its flows, because two results may share one array of flows.
    """
    if id(result) not in _splits_by_result:
        _splits_by_result[id(result)] = _splits(result, _origin_flow(result))
        weakref.finalize(result, _splits_by_result.pop, id(result), None)
    return _splits_by_result[id(result)]


def _splits(result: Solved, flows: OriginFlows) -> list[Split | LogitSplit]:
    if result.route_choice is not None:
        sums, has_loops = route_sums_of(result), result.route_choice.routes == "all"
        own_flows = np.moveaxis(np.asarray(flows, float), 1, 0)
        return [LogitSplit(sums, user, own, has_loops) for user, own in enumerate(own_flows)]
    graph = graph_of(result)
    by_class = (np.moveaxis(array, 1, 0) for array in _proportional_flows(result, graph, flows))
    return [_split(graph, *arrays) for arrays in zip(*by_class, strict=True)]


def _origin_flow(result: Solved) -> Array:
    if result.origin_flow is None:
        raise InputError(
            "This result keeps no flows by origin. Solve it again with jt.solve, or give solve_batch "
            "keep_routes=True. A model with path costs of its own has no such flows."
        )
    return result.origin_flow


def _proportional_flows(result: Solved, graph: Graph, flows: OriginFlows) -> list[Values]:
    """Per arc, class and origin: the flow, and the arc's fraction of an extra trip to its head."""
    arcs, zones = graph.num_arcs, graph.num_zones
    cost: Any = Costs.of(result).by_arc_and_class(graph)
    graph = SizeClass.of(graph).graph
    cost = np.pad(cost, ((0, graph.num_arcs - arcs), (0, 0)), constant_values=np.inf).astype(flows.dtype)
    padded: Any = np.pad(flows, ((0, graph.num_arcs - arcs), (0, 0), (0, graph.num_zones - zones)))
    split = split_routes(graph, _least_costs(graph, cost), padded, result.gap)
    if not split.found:
        raise ConvergenceError(
            f"The proportional split of tied routes was not found at a gap of {float(result.gap):.1e}, so "
            "routes and skims are not determined. Solve to a tighter gap, or use route_sum."
        )
    return [np.asarray(array, float)[:arcs, :, :zones] for array in flows_by_origin(split, padded)]


@program
def _least_costs(graph: Graph, cost: PerArcAndUser) -> LeastCosts:
    return LeastCosts.of(graph, cost)


def _split(graph: Graph, flows: Values, share: Values) -> Split:
    zones, size = graph.num_zones, graph.num_vertices * graph.num_zones
    tail, head = (
        np.asarray(ends, np.intp)[:, None] * zones + np.arange(zones) for ends in (graph.tail, graph.head)
    )
    arc = np.broadcast_to(np.arange(graph.num_arcs)[:, None], flows.shape)
    inflow = sum_by(head.ravel(), flows.ravel(), size)[head]
    share = np.divide(flows, inflow, out=share.copy(), where=inflow > 0)
    used = share > 0
    sinks = np.asarray(graph.sink, np.intp)[None, :] * zones + np.arange(zones)[:, None]
    return Split(Dag.of(tail[used], head[used], size), arc[used], share[used], sinks, flows.sum(1))
