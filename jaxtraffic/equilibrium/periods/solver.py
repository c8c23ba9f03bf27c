"""The route solvers of a day's periods as one route solver, which takes the periods in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._programs import program
from ...mcp.methods.projected import Scalar
from ...status import Status, first_status
from ..assignment import Assignment, Solution, demand_mismatch
from ..progress import Report
from ..route_solver import Iterate, Limits, RouteResponse, RoutesInUse, RouteSolver
from ..shortest_paths.graph import Graph
from .stack import PeriodCosts, Periods

# A fault in one period spreads to the others as NaN or as a stall, so causes come before their symptoms.
_CAUSES = "invalid_input", "unreachable", "negative_cost", "diverges", "not_finite", "infeasible", "max_steps"


def status_of_day(by_period: Status) -> Status:
    causes = {name: (by_period == name).any() for name in _CAUSES}
    return first_status(**causes, otherwise=Status(by_period._code.max()))


class PeriodSolver(RouteSolver):
    """Its iterates have the period axis, also in their gaps and their counts of steps."""

    follows_demand, has_ties = False, False
    stacked: RouteSolver

    @classmethod
    def begin(cls, periods: Periods, start: Array) -> tuple["PeriodSolver", Iterate]:  # type: ignore[override]
        stacked, now = periods.each(periods.solver.begin, start)
        return PeriodSolver(stacked), now

    def assign(  # type: ignore[override]
        self, costs: PeriodCosts, trips: Array, now: Iterate, aim: Limits, report: Report
    ) -> tuple[Iterate, Array]:
        def one(period: Assignment, own: tuple) -> Iterate:
            solver, constant, prices, its_trips, its_now, its_aim = own
            its_costs = replace(period, cap_prices=prices).costs(constant)
            return solver.assign(its_costs, its_trips, its_now, its_aim, report)[0]

        prices, aims = _by_period(costs.periods.hours, costs.cap_prices, aim)
        periods = replace(costs.periods, cap_prices=None)
        return periods.each(one, (self.stacked, costs.constant, prices, trips, now, aims)), trips

    def judge(  # type: ignore[override]
        self, periods: Periods, now: Iterate, trips: Array, limits: Limits
    ) -> tuple[Solution, Array, Status]:
        """Each period must be in equilibrium at its trips, and the trips at the costs of all periods."""
        solution, gap, status = periods.each(
            lambda period, solver, *own: solver.judge(period, *own, limits), self.stacked, now, trips
        )
        reachable, status = jnp.isfinite(solution.od_cost), status_of_day(status)
        mismatch = demand_mismatch(partial(periods.trips, reachable=reachable), trips, solution.od_cost)
        is_unmet = (status == "converged") & ~(mismatch < limits.gap)
        status = first_status(
            unreachable=periods.is_cut_off(reachable) & (status != "invalid_input"),
            not_finite=is_unmet & ~jnp.isfinite(mismatch),
            max_steps=is_unmet & now.is_out_of_steps(limits),
            stalled=is_unmet,
            otherwise=status,
        )
        return solution, gap, status

    def labels(self, graph: Graph, cost: Array) -> Array:
        return jax.lax.map(lambda own: own[0].labels(graph, own[1]), (self.stacked, cost))

    @staticmethod
    def routes_in_use(periods: Periods, last: Iterate, trips: Array, *, is_elastic: bool) -> RoutesInUse:  # type: ignore[override]
        return _PeriodRoutes(
            periods.each(partial(periods.solver.routes_in_use, is_elastic=is_elastic), last, trips)
        )


@program
def _by_period(hours: Array, prices: Any, aim: Limits) -> tuple[Any, Limits]:
    prices = jax.tree.map(lambda values: values.reshape(len(hours), -1), prices)
    return prices, jax.tree.map(lambda value: jnp.broadcast_to(value, hours.shape), aim)


class _PeriodRoutes(RoutesInUse):
    stacked: RoutesInUse

    def linearize(self, periods: Periods, solution: Solution) -> RouteResponse:  # type: ignore[override]
        return _PeriodResponse(periods, self.stacked, solution._replace(cap_price=None))

    def simplified(self) -> "_PeriodRoutes":
        return _PeriodRoutes(self.stacked.simplified())


class _PeriodResponse(RouteResponse):
    """A period's linear maps are closures, which cannot be stacked. So each product makes them again."""

    anticipates_delay = False
    periods: Periods
    routes: RoutesInUse
    solution: Solution

    def flow(self, cost: Array, delay: Array, trips: Array | None) -> Array:
        return self._each(lambda response, *own: response.flow(*own), cost, delay, trips)

    def od_cost(self, cost: Array) -> Array:
        return self._each(lambda response, own: response.od_cost(own), cost)

    def rough_delay(self, trips: Array, rtol: Scalar) -> Array:
        return self._each(lambda response, own: response.rough_delay(own, rtol), trips)

    def own_effect(self, change: Periods) -> tuple[Array, Array] | None:  # type: ignore[override]
        return self._each(lambda response, own: response.own_effect(own), change.stacked)

    def _each(self, product: Callable[..., Any], *values: Any) -> Any:
        def one(period: Assignment, routes: RoutesInUse, solution: Solution, *own: Any) -> Any:
            return product(routes.linearize(period, solution), *own)

        return self.periods.each(one, self.routes, self.solution, *values)
