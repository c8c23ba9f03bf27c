"""The second stage: rerouting on the time-expanded network after one failure, equations (24) to (28)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .graph import TIE, SinkGraph
from .inputs import Floats, Ints
from .lp import COARSE, FINE, least_violation, solve_lp
from .periods import Clock
from .state import NetworkState


@dataclass(frozen=True, eq=False)
class Recourse:
    """The rerouting of one plan after one failure."""

    cost: float
    """The sum (25)."""
    slope: Floats
    """A subgradient of `cost` with respect to the plan."""
    flow: Floats
    """Per period and arc."""


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise `cost @ z + slope @ plan` with `matrix @ z == rhs + coupling @ plan` and `0 <= z <= upper`.

    Each variable is the flow that enters one `arc` in one `period` before the flows settle, and each row
    conserves the flow at one `node` in one period. The objective is (25) less a constant.
    """

    cost: Floats
    slope: Floats
    matrix: sparse.csr_array
    rhs: Floats
    coupling: sparse.csr_array
    upper: Floats
    period: Ints
    arc: Ints
    node: Ints


@dataclass(frozen=True, eq=False)
class Rerouting:
    """The change from the `normal` state to the `failed` one."""

    graph: SinkGraph
    normal: NetworkState
    failed: NetworkState
    rate: float
    clock: Clock

    @property
    def weight(self) -> float:
        """The factor of (25) in the objective. Flows are rates, so a period carries `step` times as much."""
        return self.rate * self.clock.step

    @cached_property
    def en_route(self) -> Ints:
        """For how many periods each arc still delivers vehicles that entered it before the failure."""
        return np.where(self.graph.head == self.graph.sink, 0, self.clock.periods(self.normal.time))

    def solve(self, plan: Floats) -> Recourse | None:
        """The cheapest rerouting of `plan`, or None if there is none."""
        return self.along_shortest_paths(plan) or self._by_linear_program(plan)

    def along_shortest_paths(self, plan: Floats) -> Recourse | None:
        """Send every vehicle along the failed state's tree. None unless that is feasible and optimal."""
        if self.failed.congested or self._pays_to_outlast_horizon:
            return None
        graph, failed, clock = self.graph, self.failed, self.clock
        distance = failed.tree.distance[graph.head]
        if np.any(plan[np.isinf(distance) & (self.en_route > 0)] > FINE):
            return None
        arriving = (self._arrivals(self.en_route) @ plan).reshape(clock.horizon + 1, graph.sink)
        flow = failed.tree.load_over_time(graph.supply + arriving, clock.periods(failed.time))
        settled = np.all(np.abs(flow[clock.settle :] - failed.flow) <= FINE)
        escapes = not clock.open_ended and self.outlasting(flow) > FINE
        if not settled or escapes or np.any(flow > failed.capacity + FINE):
            return None
        return self._recourse(flow, self.en_route * self._potential[graph.head])

    def shortfall(self, plan: Floats) -> tuple[float, Floats, int]:
        """By how much `plan` misses a feasible rerouting, a subgradient of that, and the worst node."""
        lp = self.program()
        _, violation, result = least_violation(lp.matrix, lp.rhs + lp.coupling @ plan, lp.upper)
        return result.fun, lp.coupling.T @ result.eqlin.marginals, int(lp.node[np.argmax(violation)])

    def outlasting(self, flow: Floats) -> float:
        """The flow beyond the steady state's that is still on an arc at the horizon."""
        late = self._outlasts(np.arange(self.clock.horizon + 1)[:, None], np.arange(self.graph.num_arcs))
        return float(np.maximum(flow - self.failed.flow, 0)[late].sum())

    def program(self) -> LinearProgram:
        """The linear program, built anew each time so that many failures take little memory."""
        graph, failed, clock = self.graph, self.failed, self.clock
        nodes, periods = graph.sink, clock.periods(failed.time)
        period, arc = np.nonzero(np.broadcast_to(failed.is_open, (clock.settle, graph.num_arcs)))
        outlasts = self._outlasts(period, arc)
        arrives = np.flatnonzero((graph.head[arc] != graph.sink) & ~outlasts)
        shape = (clock.horizon + 1) * nodes, len(arc)
        matrix = _ones(period * nodes + graph.tail[arc], np.arange(len(arc)), shape) - _ones(
            ((period + periods[arc]) * nodes + graph.head[arc])[arrives], arrives, shape
        )
        # From `settle` on, each node sends out its steady flow. Until the steady inflows have had time to
        # arrive, the difference must come from vehicles that set out before `settle`.
        rhs = -(self._arrivals(periods, start=clock.settle) @ failed.flow)
        rhs[: clock.settle * nodes] = np.tile(graph.supply, clock.settle)
        coupling = self._arrivals(self.en_route)
        rows = np.flatnonzero(np.diff(matrix.indptr) | np.diff(coupling.indptr) | (rhs != 0))

        # Reduced costs have the same optimum, and start the dual simplex method far closer to it.
        potential = self._potential
        ahead = np.where(outlasts, 0.0, potential[graph.head[arc]])
        cost = failed.cost[arc] + ahead - potential[graph.tail[arc]]
        cost[np.abs(cost) <= TIE * potential[graph.tail[arc]]] = 0.0
        upper = np.where(outlasts & (not clock.open_ended), 0.0, failed.capacity[arc])
        slope = self.en_route * potential[graph.head]
        return LinearProgram(
            cost, slope, matrix[rows], rhs[rows], coupling[rows], upper, period, arc, rows % nodes
        )

    def _by_linear_program(self, plan: Floats) -> Recourse | None:
        lp = self.program()
        result = solve_lp(lp.cost, lp.matrix, lp.rhs + lp.coupling @ plan, lp.upper, tolerance=COARSE)
        if result is None:
            return None
        flow = np.zeros((self.clock.horizon + 1, self.graph.num_arcs))
        flow[lp.period, lp.arc] = result.x
        return self._recourse(flow, lp.slope + lp.coupling.T @ result.eqlin.marginals)

    def _recourse(self, flow: Floats, slope: Floats) -> Recourse:
        flow[self.clock.settle :] = self.failed.flow
        return Recourse(float(flow.sum(axis=0) @ self.failed.cost), slope, flow)

    def _arrivals(self, duration: Ints, start: int = 0) -> sparse.csr_array:
        """The matrix that delivers each arc's flow to its head, in `duration` periods from `start` on."""
        graph, periods = self.graph, self.clock.horizon + 1
        count = np.where(graph.head == graph.sink, 0, np.minimum(duration, periods - start))
        arc = np.repeat(np.arange(graph.num_arcs), count)
        period = start + np.arange(len(arc)) - (np.cumsum(count) - count)[arc]
        return _ones(period * graph.sink + graph.head[arc], arc, (periods * graph.sink, graph.num_arcs))

    def _outlasts(self, period: Ints, arc: Ints) -> np.ndarray:
        arrival = period + self.clock.periods(self.failed.time)[arc]
        return (arrival > self.clock.horizon) & (self.graph.head[arc] != self.graph.sink)

    @cached_property
    def _potential(self) -> Floats:
        return np.nan_to_num(self.failed.tree.distance, posinf=0.0)

    @cached_property
    def _pays_to_outlast_horizon(self) -> bool:
        """Whether a vehicle can lower its counted cost by still being on an arc at the horizon."""
        late = self._outlasts(np.array(self.clock.settle - 1), np.arange(self.graph.num_arcs))
        saves = self.failed.is_open & (self.failed.cost < self._potential[self.graph.tail] * (1 - TIE))
        return self.clock.open_ended and bool(np.any(late & saves))


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
