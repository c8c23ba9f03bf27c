"""The polyhedron of tolls under which given flows are an equilibrium, and linear programs over it.

The conditions are those of shortest-path duality. Each origin has a label at each node. Along no arc may the
label rise by more than the arc's cost, and the trips priced at their labels must cost as much as the flows
priced on the arcs. Costs are scaled by that of an average trip, and flows by the total of trips.

On a day, each class in each period counts as a class of its own, with the trips of the whole period.
"""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..equilibrium.result import Equilibrium
from ..equilibrium.shortest_paths.graph import Graph, build_graph
from ..equilibrium.user_functions import acts_pair_by_pair
from ..model.classes import UserClass
from ..model.problem import Problem
from .day import average_hours, hours_of, with_period_axis

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_NEGLIGIBLE = 1e-7  # A scaled toll below this is zero.
_SURELY_USED = 1e-6  # A scaled flow above this is more than the solve's error.


class ValidTolls:
    """The variables are a toll for each class and link, and then a block of labels for each class and origin.

    Attributes:
        money: What a toll of one is worth to each class.
        revenue: The weights that sum tolls to a multiple of their revenue.
        message: How HiGHS last ended.
    """

    def __init__(self, problem: Problem, optimum: Equilibrium, deadline: float):
        from scipy import sparse

        self.deadline, self.message = deadline, ""
        graph = build_graph(problem.network, optimum.turn_rows)
        classes = [each for hour in average_hours(problem) for each in hour._users]
        users, links, zones = len(classes), graph.num_links, graph.num_zones
        hours = np.repeat(hours_of(problem), len(problem._users))[:, None]
        od_cost = np.asarray(optimum.od_cost, float).reshape(users, zones, zones)
        routed = np.isfinite(od_cost) & ~np.eye(zones, dtype=bool)
        trips = np.where(routed, np.asarray(optimum.demand, float).reshape(od_cost.shape), 0)
        trips *= hours[:, None]
        vehicles = trips.sum() or 1.0
        unit = (trips * np.where(routed, od_cost, 0)).sum() / vehicles or 1.0
        worth = np.array([[float(each.value_of_time)] for each in classes])
        self.money = unit * worth
        self.dearest = od_cost[trips > 0].max(initial=unit) / unit

        least, most = (bound / unit for bound in _cost_range(classes, od_cost, routed))
        if problem.time_choice is not None:  # Where the day's trips depend on cost, no period's may change.
            slope = np.broadcast_to(problem.time_choice.slope, (len(problem._users), zones, zones))
            is_fixed = (np.tile(slope, (len(problem.periods), 1, 1)) > 0) & (trips > 0)
            least[is_fixed] = most[is_fixed] = od_cost[is_fixed] / unit
        user, origin = np.nonzero(((trips > 0) | (least > 0)).any(2))
        labels = users * links + np.arange(len(user) * graph.num_vertices).reshape(-1, graph.num_vertices)
        sinks, size = labels[:, np.asarray(graph.sink)], users * links + labels.size
        self.lower, self.upper = np.zeros(size), np.full(size, np.inf)
        np.maximum.at(self.lower, sinks, least[user, origin])
        np.minimum.at(self.upper, sinks, most[user, origin])
        self.upper[labels[np.arange(len(user)), np.asarray(graph.source)[origin]]] = 0

        # The flows may cost more than the trips only by the optimum's own gap.
        cost = _untolled_costs(problem, optimum, worth, graph.num_arcs) / unit
        flow = (
            np.concatenate([optimum.class_flow, optimum.turn_flow], -1).reshape(users, -1) * hours / vehicles
        )
        excess = np.append(flow[:, :links], np.zeros(labels.size))
        np.subtract.at(excess, sinks, trips[user, origin] / vehicles)
        paid = (flow * np.where(flow > 0, cost[:, : flow.shape[1]], 0)).sum()
        slack = 2 * abs(float(optimum.gap)) + 100 * float(jnp.finfo(float).eps)

        block, arc = np.nonzero(np.isfinite(cost[user]))
        rises, arc_costs = _label_rises(graph, arc, user[block], labels, block, size), cost[user[block], arc]
        self.rows = sparse.vstack([rises, sparse.csr_array(excess[None])], format="csr")
        self.limits = np.append(arc_costs, slack - paid)
        # The other constraints imply equality on arcs in use. Stating it lets HiGHS's presolve remove most
        # labels.
        self.floors = np.full_like(self.limits, -np.inf)
        if optimum.origin_flow is not None:
            by_origin = np.concatenate(list(with_period_axis(optimum, optimum.origin_flow)), 1) * hours
            used = by_origin[arc, user[block], origin[block]] > _SURELY_USED * vehicles
            self.floors[:-1][used] = arc_costs[used]
        if problem.time_choice is not None:
            at_sink = np.full(od_cost.shape, -1)
            at_sink[user, origin] = sinks
            tied = np.where((trips > 0) & ~is_fixed, at_sink, -1).reshape(len(problem.periods), -1)
            self._keep_differences(tied, od_cost.reshape(tied.shape) / unit)
        self.revenue = flow[:, :links] * self.money / self.money.max()

    def cheapest(self, weights: Floats, allowed: Mask | bool = True) -> Floats | None:
        """The tolls with the least weighted sum, on the `allowed` links alone."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        upper, objective = self.upper.copy(), np.zeros_like(self.upper)
        upper[: weights.size] = np.broadcast_to(np.where(allowed, np.inf, 0), weights.shape).ravel()
        # A small weight on links without traffic keeps needless tolls off them.
        objective[: weights.size] = weights.ravel() / (weights.max() or 1) + 1e-6 * (weights.ravel() == 0)
        valid = LinearConstraint(self.rows, self.floors, self.limits)
        found = milp(
            objective, bounds=Bounds(self.lower, upper), constraints=valid, options=self._time_limit()
        )
        tolls = self._tolls(found)
        # A linear program that was cut short may leave a point that is neither valid nor least.
        return tolls if found.success else None

    def fewest(self) -> tuple[Floats | None, float]:
        """The tolls with the fewest booths that were found, and a lower bound on their number."""
        from scipy import sparse
        from scipy.optimize import Bounds, LinearConstraint, milp

        (users, links), size = self.revenue.shape, len(self.lower)
        booth = sparse.vstack([sparse.eye_array(links)] * users)
        rows = sparse.block_array(
            [[self.rows, None], [sparse.eye_array(users * links, size), -2 * self.dearest * booth]]
        )
        is_booth = np.arange(size + links) >= size
        found = milp(
            is_booth.astype(float),
            integrality=is_booth,
            bounds=Bounds(np.append(self.lower, np.zeros(links)), np.append(self.upper, np.ones(links))),
            constraints=LinearConstraint(
                rows,
                np.append(self.floors, np.full(users * links, -np.inf)),
                np.append(self.limits, np.zeros(users * links)),
            ),
            options=self._time_limit(),
        )
        if (tolls := self._tolls(found)) is None:
            return None, 0
        return tolls * (found.x[size:] > 0.5), found.mip_dual_bound

    def _keep_differences(self, label: Indices, cost: Floats) -> None:
        """The shares of the periods stay only if a pair's cost changes by the same amount in each.

        Both arguments are by period and pair. `label` is the variable for the cost, or -1 to leave it free.
        """
        from scipy import sparse

        period, pair = np.nonzero(label >= 0)
        first = (label >= 0).argmax(0)[pair]
        period, first, pair = (each[period != first] for each in (period, first, pair))
        picking = sparse.eye_array(len(self.lower), format="csr")
        rows = picking[label[period, pair]] - picking[label[first, pair]]
        self.rows = sparse.vstack([self.rows, rows], format="csr")
        difference = cost[period, pair] - cost[first, pair]
        self.floors, self.limits = np.append(self.floors, difference), np.append(self.limits, difference)

    def _time_limit(self) -> dict[str, float]:
        return {"time_limit": max(self.deadline - time.monotonic(), 0)}

    def _tolls(self, found: Any) -> Floats | None:
        self.message = found.message
        if found.x is None:
            return None
        tolls = found.x[: self.revenue.size].reshape(self.revenue.shape)
        return np.where(tolls > _NEGLIGIBLE, tolls, 0)


def _label_rises(
    graph: Graph, arc: Indices, user: Indices, labels: Indices, block: Indices, size: int
) -> Any:
    """A row for each arc and block of labels: the rise in label along the arc, less its toll."""
    from scipy import sparse

    row, tolled = np.arange(len(arc)), arc < graph.num_links

    def picking(rows: Indices, columns: Indices) -> Any:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(arc), size))

    head, tail = (picking(row, labels[block, np.asarray(end)[arc]]) for end in (graph.head, graph.tail))
    return head - tail - picking(row[tolled], (user * graph.num_links + arc)[tolled])


def _untolled_costs(problem: Problem, optimum: Equilibrium, worth: Floats, num_arcs: int) -> Floats:
    """What each class would pay on each arc at the optimal flows, without the marginal-cost tolls."""
    cost, tolls = (np.asarray(each).reshape(len(worth), -1) for each in (optimum.cost, optimum.tolls))
    on_links = cost - tolls / worth
    penalties = np.zeros(num_arcs - on_links.shape[1])
    if problem.turns is not None:
        penalties[: len(problem.turns.rows)] = problem.turns.penalty
    return np.hstack([on_links, np.tile(penalties, (len(worth), 1))])


def _cost_range(classes: list[UserClass], od_cost: Floats, routed: Mask) -> tuple[Floats, Floats]:
    """The least and the most that each trip may cost if demand is to stay as it is at `od_cost`."""
    least, most = np.zeros_like(od_cost), np.full_like(od_cost, np.inf)
    for position, users in enumerate(classes):
        if not callable(demand := users.demand):
            continue
        cost = np.where(routed[position], od_cost[position], 0)
        if not acts_pair_by_pair(demand, jnp.asarray(cost)):
            least[position] = most[position] = cost
            continue
        trips = np.asarray(demand(cost))
        low, high = np.zeros_like(cost), np.where(np.asarray(demand(0 * cost)) > trips, cost, 0)
        for _ in range(60):
            middle = (low + high) / 2
            more = np.asarray(demand(middle)) > trips
            low, high = np.where(more, middle, low), np.where(more, high, middle)
        least[position] = low
        most[position] = np.where(np.asarray(demand(1e6 * (cost + 1))) < trips, cost, np.inf)
    return np.where(routed, least, 0), np.where(routed, most, np.inf)
