"""What a solve asks of a model of route choice: the flows for given trips, and their linearisation.

There are two such solvers: `engine/` for Wardrop's equilibrium, and `logit/`. Elastic demand, caps and
derivatives are written against this interface and know neither. `periods/` makes one solver of a day's, and
then every array has a leading period axis.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._records import Record
from ..mcp.methods.projected import Scalar
from ..status import Status
from .assignment import Assignment, Reachable, Solution, Start
from .costs import ArcCosts
from .progress import Report
from .shortest_paths.graph import Graph, PerArc, PerArcAndUser, PerVertex, ZoneMatrices
from .shortest_paths.least_costs import LeastCosts
from .shortest_paths.sharing import ALIKE, BY_ORIGIN

HISTORY_LENGTH = 1001


class Limits(NamedTuple):
    """When to stop."""

    gap: Scalar
    max_steps: Int[Array, ""]
    min_steps: Int[Array, ""] | None = None
    mismatch_left: Scalar | None = None  # Demand may stop short, at this part of its first mismatch.


class Iterate(NamedTuple):
    """Flows, what they cost, and how far they are from equilibrium."""

    flows: Any  # `OriginFlows`, or None on the way into a program that would only copy them.
    class_flow: PerArcAndUser
    shortest: LeastCosts  # With logit routes, the labels are expected least costs.
    gap: Scalar
    steps: Int[Array, ""]
    history: Float[Array, " step"]
    rounding_gap: Scalar | None = None  # A gap below this meets any target, as rounding allows no better.

    @staticmethod
    def first(flows: Any, class_flow: PerArcAndUser, shortest: LeastCosts) -> "Iterate":
        unknown, history = jnp.full((), jnp.inf, class_flow.dtype), jnp.full(HISTORY_LENGTH, jnp.nan)
        return Iterate(flows, class_flow, shortest, unknown, jnp.int32(0), history.astype(unknown.dtype))

    def recorded(self, gap: Scalar) -> "Iterate":
        """With this gap, which also enters the history."""
        is_now = jnp.broadcast_to(jnp.arange(HISTORY_LENGTH), self.history.shape) == self.steps[..., None]
        return self._replace(gap=gap, history=jnp.where(is_now, gap[..., None], self.history))

    def meets(self, target: Scalar) -> Array:
        target = target if self.rounding_gap is None else jnp.maximum(target, self.rounding_gap)
        return (self.gap < target).all()

    def is_out_of_steps(self, limits: Limits) -> Array:
        return (self.steps >= limits.max_steps).any()


SHARED_ITERATE = Iterate(BY_ORIGIN, ALIKE, LeastCosts(ALIKE, BY_ORIGIN, ALIKE, ALIKE), *[ALIKE] * 4)  # type: ignore[arg-type]
"""Where an iterate's arrays lie when devices share a solve."""


class Demand(Record):
    """From least costs to the car units to assign."""

    assignment: Assignment
    reachable: Reachable

    def __call__(self, od_cost: ZoneMatrices) -> ZoneMatrices:
        return self.assignment.trips(od_cost, self.reachable)


class RouteResponse(Record):
    """How an equilibrium's flows and least costs answer small changes. JAX can transpose every map."""

    anticipates_delay: ClassVar[bool]
    """Whether `flow` already allows for the delay that it causes. If not, the caller solves for that."""

    @abc.abstractmethod
    def flow(self, cost: PerArcAndUser, delay: PerArc, trips: ZoneMatrices | None) -> PerArcAndUser:
        """The change in flow, given those in the costs at fixed flow, in the delay, and in the trips."""

    @abc.abstractmethod
    def od_cost(self, cost: PerArcAndUser) -> ZoneMatrices:
        """The change in least costs, given the whole change in the arcs' costs."""

    @abc.abstractmethod
    def rough_delay(self, trips: ZoneMatrices, rtol: Scalar) -> PerArc:
        """The delay that further trips cause once routes have adjusted, without derivatives."""

    def own_effect(self, change: Assignment) -> tuple[PerArcAndUser, ZoneMatrices] | None:
        """What a change in the route model's own parameters does to flow and to least costs, if any."""
        return None


class RoutesInUse(Record):
    """The routes of one solution. All its derivatives hold them fixed, so they are found only once."""

    @abc.abstractmethod
    def linearize(self, assignment: Assignment, solution: Solution) -> RouteResponse:
        """Differentiable in both arguments, which gives the higher derivatives."""

    def simplified(self) -> Self:
        """Without whatever its values, if they are known, show that no derivative needs."""
        return self


class RouteSolver(Record):
    """`assign` calls programs and runs loops. The other methods are traced within their callers' programs."""

    follows_demand: ClassVar[bool]
    """Whether `assign` takes a `Demand` in place of fixed trips, and needs no loop around it for that."""

    has_ties: ClassVar[bool]
    """Whether classes can swap routes of equal cost, so that their flows need a rule to be unique."""

    @classmethod
    @abc.abstractmethod
    def begin(cls, assignment: Assignment, start: Start) -> tuple[Self, Iterate]:
        """The solver, and an iterate whose labels are infinite exactly where no route leads."""

    @abc.abstractmethod
    def assign(
        self, costs: ArcCosts, trips: Any, now: Iterate, aim: Limits, report: Report
    ) -> tuple[Iterate, ZoneMatrices]:
        """The equilibrium of these trips, and the trips that it carries. An eager call uses up `now`."""

    @abc.abstractmethod
    def judge(
        self, assignment: Assignment, now: Iterate, trips: ZoneMatrices, limits: Limits
    ) -> tuple[Solution, Scalar, Status]:
        """The last iterate as a solution, with its gap and its status."""

    def labels(self, graph: Graph, cost: PerArcAndUser) -> PerVertex:
        """The least cost to each vertex, by the routes that drivers may choose among."""
        return graph.labels(cost)

    @staticmethod
    @abc.abstractmethod
    def routes_in_use(
        assignment: Assignment, last: Iterate, trips: ZoneMatrices, *, is_elastic: bool
    ) -> RoutesInUse:
        """Pass values without derivatives. With `is_elastic`, the routes are to be loaded many times."""
