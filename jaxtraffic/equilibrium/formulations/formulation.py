"""What the two models share: their units, their solve, and the step from their variables to a result."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._programs import is_traced, program
from ...errors import InputError
from ...mcp.implicit import Piece, differentiable
from ...mcp.linear.sparsity import choose_layout
from ...mcp.problem import MCP, Scalar, Variables, Vector, flatten_problem
from ...mcp.solve import solve_flat
from ...model.cost import finite_or_zero
from ...model.demand import ExponentialDemand, LinearDemand
from ...model.network import Network
from ...model.problem import Problem
from ...model.tolls import align_tolls
from ...status import Status, first_status
from ..arrays import total_cost
from ..assignment import Assignment, Solution, relative_gap
from ..proportionality.class_flows import share_ties
from ..proportionality.split import split_routes
from ..route_solver import HISTORY_LENGTH, Limits
from ..shortest_paths.graph import OriginFlows, ZoneMatrices, interzonal
from ..shortest_paths.least_costs import LeastCosts
from ..totals import measure
from .routes import arcs_taken, from_origins, shortest_routes

Unknowns = dict[str, Array]
"""A model's variables or conditions: `"flow"` in car units, and least `"cost"`."""

ArcValues = Float[Array, "user arc"]

# A flow above this fraction of a typical pair's trips is always real, not the solver's error.
_MOST_LEFTOVER = 1e-3
_AVERAGES = 20  # Iterations of the method of successive averages, to estimate a typical congested cost.


class ScaledAssignment(eqx.Module):
    """An assignment, with the pairs that have a route, and the trips and cost of a typical pair."""

    assignment: Assignment
    reachable: Bool[Array, "user origin zone"]
    flow_unit: Scalar
    cost_unit: Scalar

    @staticmethod
    @program
    def of(assignment: Assignment) -> "ScaledAssignment":
        fixed = jax.lax.stop_gradient(assignment)
        free, congested = _rough_od_costs(fixed)
        reachable = jnp.isfinite(free)
        trips = interzonal(fixed.trips(free, reachable))
        means = trips.sum() / (trips > 0).sum(), total_cost(trips, jnp.fmax(free, congested)) / trips.sum()
        return ScaledAssignment(
            assignment, reachable, *(jnp.where((m > 0) & (m < jnp.inf), m, 1) for m in means)
        )

    def arc_costs(self, flow: ArcValues, tolls: ArrayLike | None = None) -> ArcValues:
        """The paper's `c(f)`, with any further tolls. It is infinite on closed arcs."""
        cost = self.assignment.costs()(flow.T).T
        if tolls is None:
            return cost
        users, links = len(cost), self.assignment.graph.num_links
        if jnp.shape(tolls) not in ((), (links,), (users, links)):
            raise InputError(f"The added tolls have shape {jnp.shape(tolls)}. Give one per link, ({links},).")
        return cost.at[:, :links].add(
            jnp.broadcast_to(tolls, (users, links)) / self.assignment.value_of_time[:, None]
        )

    def trips(self, od_cost: ZoneMatrices) -> ZoneMatrices:
        """The paper's `d`, in car units. Trips within a zone use no arc, and are left out."""
        return interzonal(self.assignment.trips(od_cost, self.reachable))

    def require_routes(self, network: Network) -> None:
        """Refuse concrete trips that have no route: the conditions would leave them out."""
        stranded = self.assignment.stranded(self.reachable)
        if not is_traced(stranded):
            for _, origin, zone in np.argwhere(np.asarray(stranded) > 0)[:1]:
                raise InputError(
                    f"The trips {network.zones[origin]} → {network.zones[zone]} are unreachable, with no "
                    "open route. Add or open links, or take those trips out of the demand."
                )

    @property
    def has_cross_effects(self) -> bool:
        """Whether one pair's cost may change another pair's demand.

        If a pair makes no trips, the paper's conditions allow its cost variable to lie below its least cost.
        Such a demand function must therefore be given the true least costs, not the variables.
        """
        demands = self.assignment.demands
        return any(callable(d) and type(d) not in (LinearDemand, ExponentialDemand) for d in demands)


def _rough_od_costs(assignment: Assignment) -> tuple[ZoneMatrices, ZoneMatrices]:
    """Least costs on the empty network, and after a few successive averages of all-or-nothing flows."""
    costs, graph = assignment.costs(), assignment.graph

    def average_in(flow: Array, count: Array) -> tuple[Array, ZoneMatrices]:
        shortest = shortest_routes(graph, costs(flow).T)
        od_cost = from_origins(graph, shortest.cost)
        trips = assignment.trips(od_cost, jnp.isfinite(od_cost))
        return flow + (jnp.einsum("uoka,uok->au", arcs_taken(graph, shortest), trips) - flow) / count, od_cost

    _, od_costs = jax.lax.scan(average_in, jnp.zeros_like(costs.constant), jnp.arange(1, _AVERAGES))
    return od_costs[0], od_costs[-1]


class CleanSolution(NamedTuple):
    """A solution with the freedom that the conditions leave removed. See `Formulation._clean`.

    Attributes:
        free: The variables that are not held at a bound when the solution is differentiated.
    """

    z: Unknowns
    free: dict[str, Array]
    origin_flow: OriginFlows | None


class Formulation(eqx.Module):
    """A traffic equilibrium as an MCP: pass `F`, `z0`, `lower` and `upper` to `solve_mcp`.

    Each is a dict of `"flow"`, in car units, and least `"cost"`.
    """

    setting: ScaledAssignment
    z0: Unknowns
    lower: Unknowns
    upper: Unknowns
    # For labelled tolls. A solve leaves it out, so that like problems share a compiled program.
    problem: Problem | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def F(self, z: Unknowns, tolls: ArrayLike | None = None) -> Unknowns:
        """The condition paired with each variable. `tolls`, per link, are added to the model's own."""

    def link_flow(self, z: Unknowns) -> Float[Array, " link"]:
        """The flow on each link, in car units."""
        return self._arc_flow(z).sum(0)[: self.setting.assignment.graph.num_links]

    def od_cost(self, z: Unknowns) -> ZoneMatrices:
        """The cost variables as one zone matrix per class. Where no trips are made, they may be too low."""
        return jnp.where(self.setting.reachable, self._od_cost(z), jnp.inf)

    @abc.abstractmethod
    def _arc_flow(self, z: Unknowns) -> ArcValues:
        """The paper's `f`, by class."""

    @abc.abstractmethod
    def _od_cost(self, z: Unknowns) -> ZoneMatrices:
        """Finite, and zero on the diagonal."""

    @abc.abstractmethod
    def _paid(self, z: Unknowns) -> Float[Array, " user"]:
        """Each class's car units times what their routes cost."""

    @abc.abstractmethod
    def _clean(self, z: Unknowns) -> CleanSolution:
        """Replace the cost variables by the true least costs, and zero the flows that are only error.

        Where nobody travels, one cheapest route is marked free, so that demand there has a derivative.
        """

    def _aligned(self, tolls: Any) -> ArrayLike | None:
        return tolls if tolls is None or self.problem is None else align_tolls(tolls, self.problem)

    def _used(self, z: Unknowns) -> Array:
        """Which flows are real: those larger, in scaled units, than their excess cost. The rest are error."""
        excess = jnp.clip(self.F(z)["flow"] / self.setting.cost_unit, 0, _MOST_LEFTOVER)
        return z["flow"] / self.setting.flow_unit > excess

    def _in_units(self, z: Unknowns) -> Unknowns:
        return {"flow": z["flow"] / self.setting.flow_unit, "cost": z["cost"] / self.setting.cost_unit}

    def _from_units(self, z: Unknowns) -> Unknowns:
        return {"flow": z["flow"] * self.setting.flow_unit, "cost": z["cost"] * self.setting.cost_unit}

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} of shape {jnp.shape(values)}" for name, values in self.z0.items())
        return f"{type(self).__name__}({shapes})"


def _scaled_conditions(z: Unknowns, model: Formulation) -> Unknowns:
    value = model.F(model._from_units(z))
    return {"flow": value["flow"] / model.setting.cost_unit, "cost": value["cost"] / model.setting.flow_unit}


def _scaled_problem(model: Formulation, z: Unknowns) -> tuple[MCP, Vector, Variables]:
    """The MCP scaled by a typical pair's trips and cost, so that one tolerance suits all its conditions."""
    z, lower, upper = map(model._in_units, jax.lax.stop_gradient((z, model.lower, model.upper)))
    return flatten_problem(_scaled_conditions, z, lower, upper, model)


@program
def solve_model(model: Formulation, limits: Limits) -> tuple[CleanSolution, Int[Array, ""]]:
    """Solve from `model.z0`, well enough for the gap in `limits`. Call it on values without derivatives."""
    tol = jnp.clip(500 * jnp.finfo(limits.gap.dtype).eps, limits.gap / 100, limits.gap / 10)
    hopeless = model.setting.assignment.is_hopeless(model.setting.reachable)
    max_steps = jnp.where(hopeless, 0, limits.max_steps)
    problem = _scaled_problem(model, model.z0)
    solution = solve_flat(
        *problem, method="auto", tol=tol, max_steps=max_steps, jacobian="dense", strict=False
    )
    return model._clean(model._from_units(solution.z)), solution.steps


@program
def assess(model: Formulation, z: Unknowns, limits: Limits, steps: Array) -> tuple[Scalar, Status]:
    """The gap of a clean solution, and its status. To converge, it must also carry all the trips."""
    assignment = model.setting.assignment
    solution = _as_solution(model, z)
    _, health = assignment.judge(solution, jnp.inf, out_of_steps=False)
    least = total_cost(solution.trips, solution.od_cost, (1, 2))
    gap = relative_gap((model._paid(z) / assignment.pce).sum(), (least / assignment.pce).sum())
    lost = jnp.abs(jnp.where(model.lower["cost"] < model.upper["cost"], model.F(z)["cost"], 0)).sum()
    carried = lost <= limits.gap * jnp.maximum(interzonal(solution.trips).sum(), model.setting.flow_unit)
    outliers = assignment.outliers(solution.flow)
    ending = first_status(
        converged=(jnp.abs(gap) < limits.gap) & carried & outliers.allow(jnp.abs(gap), limits.gap),
        max_steps=steps >= limits.max_steps,
        dominated=outliers.share < 1,
        otherwise="stalled",
    )
    return gap, Status(jnp.where(health == "converged", ending._code, health._code))


@program
def result_fields(
    model: Formulation, clean: CleanSolution, limits: Limits, steps: Array, *, by_class: bool
) -> dict[str, Any]:
    """The fields of an `Equilibrium`, differentiable through the model's own conditions."""
    gap, status = assess(jax.lax.stop_gradient(model), clean.z, limits, steps)
    mcp, z, variables = _scaled_problem(model, clean.z)
    held = variables.flatten(clean.free, "free") == 0
    piece = Piece(z, held, jnp.zeros_like(held), status == "converged", choose_layout(mcp, z, "dense"))
    moving = model._from_units(variables.unflatten(differentiable(mcp, piece)))
    assignment, solution = model.setting.assignment, _as_solution(model, moving)
    if len(assignment.demands) > 1 and clean.origin_flow is not None:
        graph, cost = assignment.graph, assignment.costs()(solution.flow)
        cost, flows = jax.lax.stop_gradient((cost, clean.origin_flow))
        split = split_routes(graph, LeastCosts.of(graph, cost), flows, gap)
        solution, status, _ = share_ties(split, solution, status)
    return measure(assignment, solution, by_class=by_class) | {
        "gap": gap,
        "gap_history": jnp.full(HISTORY_LENGTH, jnp.nan, gap.dtype).at[steps].set(gap, mode="drop"),
        "converged": status == "converged",
        "status": status,
        "steps": steps.astype(jnp.int32),
        "origin_flow": clean.origin_flow,
    }


def _as_solution(model: Formulation, z: Unknowns) -> Solution:
    setting, od_cost = model.setting, model.od_cost(z)
    return Solution(
        model._arc_flow(z).T, od_cost, setting.assignment.trips(finite_or_zero(od_cost), setting.reachable)
    )


def too_large(model: str, amount: int, things: str, limit: int) -> InputError:
    return InputError(
        f"The {model} model of this problem is too large: it has {amount:,} {things}, and the limit is "
        f"{limit:,}. Use the default method, jt.solve(problem, method='auto'), which has no such limit."
    )


def starting_hint(start: OriginFlows) -> Float[Array, "user origin arc"]:
    """An earlier result's flows, by class and origin. NaN from a failed solve becomes zero: a cold start."""
    return jnp.moveaxis(jnp.where((start > 0) & (start < jnp.inf), start, 0), 0, -1)
