"""One state of the network, normal or failed, and the least-cost flow on which it settles."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, listing
from .graph import SinkGraph, Tree, preference, shortest_tree
from .inputs import Floats
from .lp import COARSE, FINE, least_violation, solve_lp


@dataclass(frozen=True, eq=False)
class NetworkState:
    """The arcs' times, costs and capacities in one state, and its steady flow. Costs and flows are scaled."""

    label: str
    """How a message names the state."""
    time: Floats
    cost: Floats
    capacity: Floats
    """Zero on closed arcs, where `time` and `cost` are zero too."""
    flow: Floats
    """The steady state."""
    tree: Tree
    """The cheapest routes, when each full arc also costs its shadow price."""
    congested: bool
    """Whether capacity keeps the steady state off the shortest paths."""

    @property
    def is_open(self) -> np.ndarray:
        return self.capacity > 0


def settle(graph: SinkGraph, label: str, time: Floats, cost: Floats, capacity: Floats) -> NetworkState:
    """Solve the steady-state problem: by a shortest-path tree if that fits, otherwise as a linear program."""
    is_open = np.isfinite(cost) & (capacity > 0) & ~graph.barred
    tree = shortest_tree(graph, np.where(is_open, cost, np.inf))
    _require_routes(graph, label, tree, cost)
    is_open &= np.isfinite(tree.distance[graph.head])
    time, cost, capacity = (np.where(is_open, values, 0.0) for values in (time, cost, capacity))
    flow = tree.load(graph.supply)
    congested = bool(np.any(flow > capacity + FINE))
    if congested:
        flow, price = _least_cost_flow(graph, label, cost, capacity)
        tree = shortest_tree(graph, np.where(is_open, cost + price, np.inf))
    return NetworkState(label, time, cost, capacity, flow, tree, congested)


def _least_cost_flow(graph: SinkGraph, label: str, cost: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    """The flow, and the shadow price of each arc's capacity."""
    cheapest = solve_lp(cost, graph.incidence, graph.supply, capacity)
    if cheapest is None:
        raise InputError(_name_bottleneck(graph, label, capacity))
    # By complementary slackness, the equally cheap flows differ only on arcs of zero reduced cost.
    tied = (np.abs(cheapest.lower.marginals + cheapest.upper.marginals) <= FINE) & (capacity > 0)
    preferred = solve_lp(
        np.where(tied, preference(graph, cost, tied), 0.0),
        graph.incidence,
        graph.supply,
        np.where(tied, capacity, cheapest.x),
        lower=np.where(tied, 0.0, cheapest.x),
        tolerance=COARSE,
    )
    return preferred.x, np.maximum(-cheapest.upper.marginals, 0.0)


def _require_routes(graph: SinkGraph, label: str, tree: Tree, cost: Floats) -> None:
    cut_off = np.flatnonzero((graph.supply > 0) & np.isinf(tree.distance[:-1]))
    if not cut_off.size:
        return
    origins = listing(map(graph.describe_node, cut_off.tolist()), len(cut_off))
    trips = graph.flow_unit * graph.supply[cut_off].sum()
    without_limits = shortest_tree(graph, np.where(graph.barred, np.inf, cost)).distance[cut_off]
    remedy = (
        "Capacity is at fault: every route has a link of capacity zero."
        if np.isfinite(without_limits).all()
        else "Keep a route open, if need be with a long but finite time."
    )
    raise InputError(
        f"In {label}, no route leads from {origins} to zone {graph.destination}, "
        f"which strands {trips:,.6g} trips. {remedy}"
    )


def _name_bottleneck(graph: SinkGraph, label: str, capacity: Floats) -> str:
    _, unserved, result = least_violation(graph.incidence, graph.supply, capacity)
    cut = np.flatnonzero((result.upper.marginals[: graph.num_arcs] < -0.5) & (capacity > 0))
    left, trips = graph.flow_unit * np.abs(unserved).sum(), graph.flow_unit * graph.supply.sum()
    return (
        f"In {label}, capacity is too low for the steady flow: {left:,.6g} of the {trips:,.6g} trips to "
        f"zone {graph.destination} do not fit. "
        f"The bottleneck is {listing(map(graph.network.describe_link, cut.tolist()), len(cut))}."
    )
