"""Wardrop's equilibrium as a route solver."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp

from ...mcp.methods.projected import Scalar
from ...status import Status
from ..assignment import Assignment, Solution, Start
from ..costs import ArcCosts
from ..driver import drive
from ..progress import Report
from ..route_solver import Iterate, Limits, RoutesInUse, RouteSolver
from ..shortest_paths.graph import PerUser, ZoneMatrices
from ..shortest_paths.least_costs import LeastCosts
from ..vectorize import member_by_member
from .loading import load, travel_of
from .sensitivity import TiedCycles
from .steps import CycleSteps
from .ties import find_active_routes


class CycleSolver(RouteSolver):
    """Loads the trips on the routes in use, and then shifts flow round cycles until no route is cheaper."""

    follows_demand, has_ties = False, True
    pce: PerUser
    typical_cost: Scalar

    @classmethod
    def begin(cls, assignment: Assignment, start: Start) -> tuple["CycleSolver", Iterate]:
        costs, graph = assignment.costs(), assignment.graph
        flows = assignment.or_cold(start)
        # Summed before it is folded, or XLA would keep a folded copy of a region's flows.
        class_flow = graph.parts.sum(
            flows.sum(2) if start is None else graph.arc_map.from_plain(start.sum(2))
        )
        usable = costs.can_start_from(class_flow)
        flows, class_flow = jnp.where(usable & (flows > 0), flows, 0), jnp.where(usable, class_flow, 0)
        no_trips = jnp.zeros((graph.num_zones, *flows.shape[1:]), flows.dtype)
        shortest, _ = LeastCosts.of(graph, costs(class_flow)).narrowed(graph, no_trips, 0)
        return CycleSolver(assignment.pce, costs.typical()), Iterate.first(flows, class_flow, shortest)

    def assign(
        self, costs: ArcCosts, trips: ZoneMatrices, now: Iterate, aim: Limits, report: Report
    ) -> tuple[Iterate, ZoneMatrices]:
        steps = CycleSteps(
            costs, travel_of(costs.graph, now.shortest, trips, self.pce), self.typical_cost, aim
        )
        flows = load(costs, now, trips)
        return drive(steps, steps.start(now._replace(flows=flows)), report).now, trips

    def judge(
        self, assignment: Assignment, now: Iterate, trips: ZoneMatrices, limits: Limits
    ) -> tuple[Solution, Scalar, Status]:
        """The least costs are found once more, without rounding."""
        solution = Solution(now.class_flow, assignment.least_costs(now.class_flow), trips)
        return solution, *assignment.judge(solution, limits.gap, out_of_steps=now.steps >= limits.max_steps)

    @staticmethod
    def routes_in_use(
        assignment: Assignment, last: Iterate, trips: ZoneMatrices, *, is_elastic: bool
    ) -> RoutesInUse:
        # The hierarchy would only be copied along.
        graph = replace(assignment.graph, hierarchy=None)  # type: ignore[arg-type]
        find = member_by_member(partial(find_active_routes, is_elastic=is_elastic))
        return TiedCycles(find(replace(assignment.costs(), graph=graph), last, trips))
