"""A solve from top to bottom: from an assignment to the fields of its result.

A route solver finds the flows for given trips. The loop on demand goes around that, and the loop on the
prices of caps around both. The derivative comes from the solution alone, by the implicit function theorem.
A day's periods take this way one after another, or together as `Periods` if trips move between them.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._programs import program, tangent_or_none, zero_tangent
from ..mcp.solve import without_derivatives
from ..status import Status, first_status
from .assignment import Assignment, Reachable, Solution, Start
from .costs import ArcCosts
from .day import Day
from .derivative import change_in_solution, routes_in_use
from .driver import Fields, as_one_program, in_working_shapes, run_stages
from .engine.solver import CycleSolver
from .logit.solver import LogitSolver
from .periods.solver import PeriodSolver
from .periods.stack import Periods, stack_periods
from .periods.totals import by_period, whole_day
from .progress import Report, silent
from .proportionality.class_flows import share_ties
from .proportionality.split import flows_by_origin, split_routes
from .responses.caps import CapSearch, equilibrate_caps
from .responses.elastic import equilibrate_demand, first_expectation
from .route_solver import SHARED_ITERATE, Demand, Iterate, Limits, RouteSolver
from .shortest_paths.graph import PerArcAndUser, ZoneMatrices
from .shortest_paths.sharing import ALIKE, BY_ORIGIN, gathered, on_plain_arcs
from .totals import measure, trips_by_tariff


class Ending(NamedTuple):
    """How the loops ended. Only `solution` has a derivative."""

    solution: Solution
    gap: Array
    status: Status
    converged: Array
    last: Iterate


def solve_assignment(
    assignment: Assignment | Day, start: Any, limits: Limits, report: Report = silent, *, by_class: bool
) -> Fields:
    """The fields of an `Equilibrium`. With `by_class`, those that differ by class keep that axis."""
    if isinstance(assignment, Day):
        return whole_day(
            assignment, in_working_shapes(_solve_day, assignment, start, limits, report, by_class)
        )
    return in_working_shapes(_solve, assignment, start, limits, report, by_class)


def _solve(assignment: Assignment, start: Start, limits: Limits, report: Report, by_class: bool) -> Fields:
    return _fields(assignment, _equilibrium(report, assignment, start, limits), by_class)


def _solve_day(day: Day, starts: tuple[Start, ...], limits: Limits, report: Report, by_class: bool) -> Fields:
    """The fields of each period, stacked."""
    periods, start = stack_periods(day, starts, solver=_solver_for(day.periods[0]))
    periods = replace(periods, graph=day.graph)
    if day.choice is None:
        return periods.each(partial(_solve, limits=limits, report=report, by_class=by_class), start)
    ending = _equilibrium(report, cast(Assignment, periods), start, limits)
    stacked, solution, (status, converged) = by_period(
        periods, ending.solution, (ending.status, ending.converged)
    )
    ending = Ending(solution, ending.gap, status, converged, ending.last)
    return replace(periods, stacked=stacked).each(partial(_fields, by_class=by_class), ending)


def _fields(assignment: Assignment, ending: Ending, by_class: bool) -> Fields:
    solution, gap, status, converged, last = ending
    graph, fields = assignment.graph, {}
    if _solver_for(assignment).has_ties and (len(assignment.demands) > 1 or graph.num_tariffs):
        # The split merges origins, so a device that shares the solve needs them all.
        shortest, flows, known_gap = without_derivatives((last.shortest, last.flows, gap))
        shortest, flows = shortest._replace(labels=gathered(shortest.labels, graph)), gathered(flows, graph)
        split = split_routes(replace(graph, devices=()), shortest, flows, known_gap)
        solution, status, converged = share_ties(split, solution, status)
        if graph.num_tariffs:
            flows, _ = flows_by_origin(split, flows)
            fields["tariff_trips"] = trips_by_tariff(assignment, flows, solution.trips)
    fields |= measure(assignment, solution, by_class=by_class)
    return fields | {
        "gap": gap,
        "gap_history": last.history,
        "steps": last.steps,
        "status": status,
        "converged": converged,
        "origin_flow": on_plain_arcs(last.flows, graph),
    }


def _solver_for(assignment: Assignment) -> type[RouteSolver]:
    if isinstance(assignment, Periods):
        return PeriodSolver
    return CycleSolver if assignment.route_choice is None else LogitSolver


def _equilibrium(report: Report, assignment: Assignment, start: Start, limits: Limits) -> Ending:
    return run_stages(_stages, _differentiable, report, assignment, start, limits)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(report: Report, assignment: Assignment, start: Start, limits: Limits) -> Ending:
    specs = (ALIKE, BY_ORIGIN, ALIKE), Ending(ALIKE, ALIKE, ALIKE, ALIKE, SHARED_ITERATE)  # type: ignore[arg-type]
    return as_one_program(_stages, report, assignment, start, limits, specs=specs)


def _stages(report: Report, assignment: Assignment, start: Start, limits: Limits) -> Ending:
    solver, now, constant, reachable, fixed_trips, aim = _begin(assignment, start, limits)
    demand = Demand(assignment, reachable)

    has_loop = fixed_trips is None and not solver.follows_demand
    expectation = first_expectation(demand, now.shortest.labels, now.class_flow) if has_loop else None

    def respond(
        costs: ArcCosts, now: Iterate, expectation: Any, aim: Limits
    ) -> tuple[Iterate, Any, ZoneMatrices]:
        """The equilibrium of routes and demand at these costs."""
        if has_loop:
            now, expectation = equilibrate_demand(solver, demand, costs, now, expectation, aim, report)
            return now, expectation, expectation.trips
        now, trips = solver.assign(costs, demand if fixed_trips is None else fixed_trips, now, aim, report)
        return now, None, trips

    if assignment.caps is None:
        (now, _, trips), caps = respond(assignment.costs(constant), now, expectation, aim), None
    else:
        now, trips, caps = equilibrate_caps(solver, respond, demand, now, expectation, aim)

    ending = _finish(assignment, solver, now._replace(flows=None), reachable, trips, caps, limits)
    return ending._replace(last=now._replace(history=ending.last.history))


@program
def _begin(
    assignment: Assignment, start: Start, limits: Limits
) -> tuple[RouteSolver, Iterate, PerArcAndUser, Reachable, ZoneMatrices | None, Limits]:
    """The solver, its first iterate, the constant costs, the pairs with a route, fixed trips and the aim."""
    solver, now = _solver_for(assignment).begin(assignment, start)
    reachable = jnp.isfinite(assignment.between_zones(now.shortest.labels))
    # Trips without a route stay in, so the array is the same for every scenario and `vmap` does not copy it.
    trips = None if assignment.is_elastic else jnp.stack(assignment.demands) * assignment.pce[:, None, None]
    # The aim is below the gap asked for, which is measured again at the end on costs that are not rounded.
    aim = Limits(limits.gap / 2, jnp.where(assignment.is_hopeless(reachable), 0, limits.max_steps))
    return solver, now, assignment.costs().constant, reachable, trips, aim


@program
def _finish(
    assignment: Assignment,
    solver: RouteSolver,
    now: Iterate,
    reachable: Reachable,
    trips: ZoneMatrices,
    caps: CapSearch | None,
    limits: Limits,
) -> Ending:
    """Judge the last iterate, with the prices of caps as plain tolls."""
    price, trips = caps and caps.price, jnp.where(reachable, trips, 0)
    solution, gap, status = solver.judge(assignment.at_prices(price), now, trips, limits)
    # Trips left out for want of a route that turns out to exist must not pass for an answer.
    is_misjudged = (~reachable & jnp.isfinite(solution.od_cost)).any()
    status = first_status(not_finite=is_misjudged & (status != "invalid_input"), otherwise=status)
    if caps is not None:
        unmet = (status == "converged") & ~caps.met
        out_of_steps = unmet & now.is_out_of_steps(limits)
        status = first_status(
            infeasible=caps.infeasible, max_steps=out_of_steps, stalled=unmet, otherwise=status
        )
    last = now.recorded(gap)._replace(shortest=None)  # type: ignore[arg-type]
    return Ending(solution._replace(cap_price=price), gap, status, status == "converged", last)


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _derivative(report: Report, primals: tuple, tangents: tuple) -> tuple[Ending, Ending]:
    assignment, ending = primals[0], _equilibrium(report, *primals)
    known = without_derivatives((assignment, ending.last, ending.solution))
    routes = routes_in_use(*known, solver=_solver_for(assignment)).simplified()
    changes = list(map(tangent_or_none, jax.tree.leaves(tangents[0])))
    change = change_in_solution(assignment, ending.solution, ending.converged, routes, changes)
    zero = jax.tree.map(zero_tangent, ending)
    return ending, zero._replace(
        solution=change._replace(trips=zero.solution.trips) if change.trips is None else change
    )
