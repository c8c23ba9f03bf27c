"""Logit route choice as a route solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._programs import program
from ...mcp.methods.projected import Scalar
from ...mcp.solve import without_derivatives
from ...model.cost import finite_or_zero
from ...status import Status, first_status
from ..assignment import Assignment, Solution, Start
from ..costs import ArcCosts, solve_on_arcs
from ..driver import drive
from ..progress import Report
from ..route_solver import Iterate, Limits, RouteResponse, RoutesInUse, RouteSolver
from ..shortest_paths.graph import Graph, PerArc, PerArcAndUser, PerVertex, ZoneMatrices
from ..shortest_paths.least_costs import LeastCosts
from ..shortest_paths.sharing import ALIKE, STACKED, shared, unstack
from ..user_functions import reported_time
from .fixed_point import FixedPoint, gap_between, part
from .loading import RouteSums
from .newton import ROUNDING_GAPS, NewtonSteps
from .route_sets import RouteSet, route_set

_FIRST_SHARPNESS = 10.0  # The first stage's `theta`, times the mean least cost.


class LogitSolver(RouteSolver):
    """Finds link flows by Newton's method. A loading is smooth in the trips, so demand joins that system."""

    follows_demand, has_ties = True, False
    routes: RouteSet
    theta: Scalar
    first_theta: Scalar  # Where continuation in `theta` begins, if the start is far from the solution.
    # Whether the sum over routes diverges on the empty network, where it is largest.
    diverges: Bool[Array, ""]

    @classmethod
    def begin(cls, assignment: Assignment, start: Start) -> tuple["LogitSolver", Iterate]:
        costs, graph = assignment.costs(), assignment.graph
        routes, theta = _routes_of(assignment), _theta_of(assignment)
        empty_cost = costs(jnp.zeros_like(costs.constant))
        sums = RouteSums.of(graph, routes, empty_cost, theta)
        diverges = graph.parts.any(jnp.isnan(sums.total).any()) & (empty_cost >= 0).all()
        least = sums.least_cost()
        mean_cost = part(finite_or_zero(least).sum(), ((least > 0) & (least < jnp.inf)).sum())
        class_flow = graph.parts.sum(assignment.or_cold(start).sum(2))
        class_flow = jnp.where(costs.can_start_from(class_flow), class_flow, 0)
        first = Iterate.first(jnp.zeros_like(sums.weight), class_flow, _unrounded(empty_cost, sums.labels))
        solver = LogitSolver(routes, theta, _FIRST_SHARPNESS / mean_cost, diverges)
        return solver, first._replace(rounding_gap=jnp.zeros_like(first.gap))

    def assign(
        self, costs: ArcCosts, trips: Any, now: Iterate, aim: Limits, report: Report
    ) -> tuple[Iterate, ZoneMatrices]:
        steps = NewtonSteps(FixedPoint(costs, self.routes, trips), self.theta, aim)
        now = now._replace(flows=None, shortest=None)  # type: ignore[arg-type]
        last = drive(steps, steps.start(now, self.first_theta, self.diverges), report)
        return _loaded(steps, last.now, last.own.point.flow)

    def judge(
        self, assignment: Assignment, now: Iterate, trips: ZoneMatrices, limits: Limits
    ) -> tuple[Solution, Scalar, Status]:
        solution = Solution(now.class_flow, assignment.graph.between_zones(now.shortest.labels), trips)
        _, of_inputs = assignment.judge(solution, jnp.inf, out_of_steps=False)
        own = first_status(
            not_finite=~jnp.isfinite(now.gap),
            dominated=~assignment.outliers(solution.flow).allow(0, limits.gap),
            converged=now.meets(limits.gap),
            max_steps=now.steps >= limits.max_steps,
            otherwise="stalled",
        )
        status = first_status(
            invalid_input=of_inputs == "invalid_input",
            negative_cost=(assignment.costs()(jnp.zeros_like(solution.flow)) < 0).any(),
            diverges=self.diverges,
            otherwise=Status(jnp.where(of_inputs == "converged", own._code, of_inputs._code)),
        )
        return solution, now.gap, status

    def labels(self, graph: Graph, cost: PerArcAndUser) -> PerVertex:
        return self.routes.labels(graph, cost)

    @staticmethod
    def routes_in_use(
        assignment: Assignment, last: Iterate, trips: ZoneMatrices, *, is_elastic: bool
    ) -> RoutesInUse:
        return _ChoiceSet(_routes_of(assignment))


def _routes_of(assignment: Assignment) -> RouteSet:
    assert assignment.route_choice is not None
    free_time = reported_time(assignment.link_time, jnp.zeros_like(assignment.background))
    distance = assignment.on_arcs((free_time + assignment.fixed_cost)[:, None])[:, 0]
    return route_set(assignment.graph, assignment.route_choice, distance, assignment.costs().constant)


def _theta_of(assignment: Assignment) -> Scalar:
    assert assignment.route_choice is not None
    return assignment.route_choice.model.theta


def _unrounded(cost: PerArcAndUser, labels: Array) -> LeastCosts:
    return LeastCosts(cost, labels, grid=None, horizon=None)  # type: ignore[arg-type]


@program
def _loaded(steps: NewtonSteps, now: Iterate, flow: PerArc) -> tuple[Iterate, ZoneMatrices]:
    """The iterate with these link flows, split among classes and origins as a loading at their costs is."""
    loading = steps.model(flow, steps.theta)
    # Loading once more would amplify the error by a factor that grows with theta. So the loading is rescaled
    # to the link flows that were found, to which the reported gap belongs.
    is_loaded = loading.link_flow > 0
    correction = jnp.where(is_loaded, flow / jnp.where(is_loaded, loading.link_flow, 1), 1)
    # A large theta magnifies rounding errors, and a gap at that level is accepted. A target that is too small
    # for the floats' precision at any theta is not excused.
    eps = jnp.finfo(flow.dtype).eps
    is_in_reach = 2 * steps.aim.gap > ROUNDING_GAPS * eps
    return now._replace(
        flows=correction[:, None, None] * loading.origin_flow,
        class_flow=correction[:, None] * loading.class_flow,
        shortest=_unrounded(loading.cost, loading.logsums),
        gap=gap_between(flow, loading.link_flow),
        rounding_gap=is_in_reach * jnp.minimum(ROUNDING_GAPS * loading.rounding, eps**0.4),
    ), loading.trips


class _ChoiceSet(RoutesInUse):
    routes: RouteSet

    def linearize(self, assignment: Assignment, solution: Solution) -> RouteResponse:
        graph = assignment.graph

        def load(
            graph: Graph, routes: RouteSet, cost: Array, trips: Array, theta: Array, devices: Any
        ) -> tuple:
            sums = RouteSums.of(graph, unstack(routes, devices), cost, theta)
            logsums = finite_or_zero(graph.between_zones(sums.logsums()))
            return graph.parts.sum(sums.load(trips).sum(2)), logsums

        takes = ALIKE, STACKED, ALIKE, ALIKE, ALIKE
        on_each = shared(partial(load, devices=graph.devices), graph.devices, takes, ALIKE)
        point = assignment.costs()(solution.flow), solution.trips, _theta_of(assignment)
        _, slopes = jax.linearize(partial(on_each, *without_derivatives((graph, self.routes))), *point)
        return _LoadingSlopes(slopes, assignment.costs(), solution.flow.sum(1), *map(jnp.zeros_like, point))


class _LoadingSlopes(RouteResponse):
    """The derivative of a loading, from changes in cost, trips and `theta` to those in flow and logsums."""

    anticipates_delay = False
    slopes: Callable[..., tuple[PerArcAndUser, ZoneMatrices]]
    costs: ArcCosts
    total_flow: PerArc
    no_cost: PerArcAndUser
    no_trips: ZoneMatrices
    no_theta: Scalar

    def flow(self, cost: PerArcAndUser, delay: PerArc, trips: ZoneMatrices | None) -> PerArcAndUser:
        return self.slopes(cost + delay[:, None], self.no_trips if trips is None else trips, self.no_theta)[0]

    def od_cost(self, cost: PerArcAndUser) -> ZoneMatrices:
        return self.slopes(cost, self.no_trips, self.no_theta)[1]

    def rough_delay(self, trips: ZoneMatrices, rtol: Scalar) -> PerArc:
        _, delay, slope = self.costs.linearize(self.total_flow)

        def system(flow: PerArc) -> PerArc:
            return flow - self.flow(self.no_cost, delay(flow), None).sum(1)

        loaded = self.flow(self.no_cost, jnp.zeros_like(slope), trips).sum(1)
        return delay(solve_on_arcs(system, loaded, slope, self.total_flow, rtol, 200).x)

    def own_effect(self, change: Assignment) -> tuple[PerArcAndUser, ZoneMatrices] | None:
        theta = _theta_of(change)
        return None if theta is None else self.slopes(self.no_cost, self.no_trips, theta)
