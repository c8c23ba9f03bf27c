"""The condition of a logit equilibrium: a loading at the costs of the flows gives those flows again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from ..._records import Record
from ...mcp.linear.krylov import LinearSolution, Operator, conjugate_residuals
from ...mcp.methods.projected import Scalar
from ...model.cost import finite_or_zero
from ..arrays import total_cost
from ..assignment import Assignment, Solution
from ..engine.trees import OriginFlows
from ..functions import reported_time
from ..route_choice import RouteChoice
from ..shortest_paths.graph import PerArc, interzonal
from .loading import RouteSums
from .route_sets import RouteSet, route_set

_KRYLOV_MEMORY = 100
_LEAST_SLOPE = 1e-4  # Of the mean. Links whose time is constant must still count in a residual.


class Loading(NamedTuple):
    solution: Solution
    origin_flow: OriginFlows
    link_flow: PerArc  # Zero on the other arcs, whose flow changes no cost.
    rounding: Scalar  # The gap that a rounding error in the routes' costs makes.


class FixedPoint(Record):
    """From link flows to their costs, the trips made at those, and the flows of the trips."""

    assignment: Assignment
    routes: RouteSet

    @staticmethod
    def of(assignment: Assignment) -> "FixedPoint":
        graph, choice = assignment.graph, assignment.route_choice
        assert choice is not None
        free_time = reported_time(assignment.link_time, jnp.zeros_like(assignment.background))
        base_cost = jnp.concatenate([free_time + assignment.fixed_cost, assignment.penalty])
        base_cost = jnp.pad(base_cost, (0, graph.num_arcs - len(base_cost)))
        return FixedPoint(assignment, route_set(graph, choice, base_cost, assignment.costs().constant))

    @property
    def choice(self) -> RouteChoice:
        assert self.assignment.route_choice is not None
        return self.assignment.route_choice

    @property
    def is_link(self) -> Bool[Array, " arc"]:
        return jnp.arange(self.assignment.graph.num_arcs) < self.choice.num_links

    def __call__(self, flow: PerArc, theta: Scalar) -> Loading:
        costs = self.assignment.costs()
        cost = costs(flow[:, None])
        sums = RouteSums.of(costs.graph, self.routes, cost, theta)
        od_cost = sums.logsum()
        trips = self.assignment.trips(finite_or_zero(od_cost), sums.least_cost() != jnp.inf)
        origin_flow = sums.load(trips)
        class_flow = origin_flow.sum(2)
        mean_cost = part(total_cost(class_flow, cost), interzonal(trips).sum())
        rounding = lax.stop_gradient(jnp.finfo(flow.dtype).eps * theta * mean_cost)
        link_flow = jnp.where(self.is_link, class_flow.sum(1), 0)
        return Loading(Solution(class_flow, od_cost, trips), origin_flow, link_flow, rounding)

    def scale(self, flow: PerArc) -> PerArc:
        """The root of each link's slope, which makes the Jacobian as symmetric as time and demand are."""
        costs, flow = lax.stop_gradient((self.assignment.costs(), flow))
        slope = costs.linearize(flow)[2]
        mean = part(slope @ flow, flow.sum())
        return jnp.sqrt(slope + jnp.where(mean > 0, _LEAST_SLOPE * mean, 1))


def solve_scaled(
    operator: Operator, rhs: PerArc, scale: PerArc, rtol: ArrayLike, max_steps: int
) -> LinearSolution:
    found = conjugate_residuals(
        lambda scaled: scale * operator(scaled / scale),
        scale * rhs,
        rtol,
        max_steps,
        memory=min(len(rhs), _KRYLOV_MEMORY),
    )
    return found._replace(x=found.x / scale)


def gap_between(flow: PerArc, loaded: PerArc) -> Scalar:
    """The part of all flow that a new loading would move."""
    return part(jnp.abs(loaded - flow).sum(), jnp.maximum(flow.sum(), loaded.sum()))


def part(amount: Scalar, whole: Scalar) -> Scalar:
    return amount / jnp.where(whole == 0, 1, whole)
