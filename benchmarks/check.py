"""A problem as plain arrays, and the check of any solver's flows by NumPy and SciPy's Dijkstra alone."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra


class Roads(NamedTuple):
    """Links between nodes numbered from zero, zones first. No route passes a node below `first_through`."""

    tail: np.ndarray
    head: np.ndarray
    num_nodes: int
    num_zones: int
    first_through: int

    @staticmethod
    def of(network) -> "Roads":
        zones = network.node_index(network.zones)
        number = np.argsort(np.r_[zones, np.setdiff1d(np.arange(network.num_nodes), zones)])
        closed = np.sort(number[network.node_index(network.no_through)])
        if not np.array_equal(closed, np.arange(len(closed))):
            raise ValueError("Only the first nodes may be closed to through traffic.")
        ends = number[network.tail_index], number[network.head_index]
        return Roads(*ends, network.num_nodes, len(zones), len(closed))

    def exit_of(self, nodes):
        """Links leave a closed node from a copy of it, which no link enters."""
        return nodes + self.num_nodes * (nodes < self.first_through)

    def graph(self, cost):
        """The cheapest of any parallel links, which SciPy would add up. Stored zeros count as links."""
        size, by_cost = self.num_nodes + self.first_through, np.argsort(cost)
        pairs, cheapest = np.unique((self.exit_of(self.tail) * size + self.head)[by_cost], return_index=True)
        return csr_array((cost[by_cost][cheapest], np.divmod(pairs, size)), (size, size))

    def least_costs(self, cost):
        origins = self.exit_of(np.arange(self.num_zones))
        least = dijkstra(self.graph(cost), indices=origins)[:, : self.num_zones].copy()
        np.fill_diagonal(least, 0)
        return least

    def gap(self, flows, costs, demands) -> float:
        """The relative gap, from each class's vehicles per link, cost per link and trips."""
        paid = least = 0.0
        for flow, cost, trips in zip(flows, costs, demands, strict=True):
            paid += (flow * cost).sum()
            least += (trips[trips > 0] * self.least_costs(cost)[trips > 0]).sum()
        return float(1 - least / paid)

    def imbalance(self, flow, trips) -> float:
        """The most flow that a node gains or loses, as a share of all trips. A gap needs it to be nil."""
        trips = trips - np.diag(np.diag(trips))
        size, zones = self.num_nodes + self.first_through, np.arange(self.num_zones)
        arriving = np.bincount(np.r_[self.head, self.exit_of(zones)], np.r_[flow, trips.sum(1)], size)
        leaving = np.bincount(np.r_[self.exit_of(self.tail), zones], np.r_[flow, trips.sum(0)], size)
        return float(np.abs(arriving - leaving).max() / trips.sum())


class Bin(NamedTuple):
    """The trips of one value of time, and the tolls that they pay."""

    demand: np.ndarray
    tolls: np.ndarray
    value_of_time: float


class Instance(NamedTuple):
    """A problem with BPR costs and fixed demand, in the form that every peer is given."""

    roads: Roads
    free_time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    fixed_cost: np.ndarray
    demand: np.ndarray
    bins: tuple[Bin, ...] = ()  # If there are any, flows are by bin and link.

    @staticmethod
    def of(problem) -> "Instance":
        """Solvers differ on power 0, so a constant time becomes the same time with b = 0 and power 1."""
        bins = tuple(
            Bin(np.asarray(users.demand), np.asarray(problem.tolls), float(users.value_of_time))
            for users in problem.classes
        )
        tolls = 0 if bins or problem.tolls is None else problem.tolls / problem.value_of_time
        cost = problem.cost
        columns = cost.free_time, cost.capacity, cost.b, cost.power, problem.fixed_cost + tolls
        free_time, capacity, b, power, fixed_cost = map(np.array, np.broadcast_arrays(*columns))
        free_time *= np.where(power == 0, 1 + b, 1)
        constant = (power == 0) | (b == 0)
        b[constant], power[constant] = 0, 1
        demand = sum(each.demand for each in bins) if bins else np.array(problem.demand)
        np.fill_diagonal(demand, 0)
        return Instance(Roads.of(problem.network), free_time, capacity, b, power, fixed_cost, demand, bins)

    def gap(self, flow) -> float:
        total = np.maximum(np.atleast_2d(flow).sum(0), 0)
        cost = self.free_time * (1 + self.b * (total / self.capacity) ** self.power) + self.fixed_cost
        if not self.bins:
            return self.roads.gap([flow], [cost], [self.demand])
        costs = [cost + each.tolls / each.value_of_time for each in self.bins]
        return self.roads.gap(flow, costs, [each.demand for each in self.bins])

    def dijkstra_run(self):
        """The unit of time that carries between machines: a search from every origin that has trips."""
        graph = self.roads.graph(self.free_time + self.fixed_cost)
        origins = self.roads.exit_of(np.flatnonzero(self.demand.any(axis=1)))
        return lambda: dijkstra(graph, indices=origins)
