"""The engine from start to finish, with its derivative by the implicit function theorem.

Under `jit` this is one program. An eager solve runs the same stages as programs of their own, so that other
models and the derivative reuse them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._programs import compile_ahead, program
from .._tracing import is_staging, is_traced
from ..mcp.solve import without_derivatives
from ..status import Status
from .assignment import Assignment, Reachable, Solution, Start
from .costs import ArcCosts
from .derivatives.tangent import active_routes, change_in_solution
from .engine.loading import Trips, compile_load_ahead, load
from .engine.steps import HISTORY_LENGTH, SHARED_ITERATE, Iterate, Limits, compile_steps_ahead, equilibrate
from .progress import Report, silent
from .responses.caps import CapSearch, equilibrate_caps
from .responses.elastic import Demand, equilibrate_demand
from .shortest_paths.graph import PerArcAndUser
from .shortest_paths.least_costs import LeastCosts
from .shortest_paths.sharing import ALIKE, BY_ORIGIN, shared
from .totals import measure
from .vectorize import member_by_member


class Run(NamedTuple):
    solution: Solution
    gap: Array
    status: Status
    converged: Array
    last: Iterate


def find_equilibrium(report: Report, assignment: Assignment, start: Start, limits: Limits) -> Run:
    """Only the run's `solution` has a derivative."""
    if not is_staging() and not is_traced((assignment, start, limits)):
        return _run(report, assignment, start, limits)
    return _run_traced(report, assignment, start, limits)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_traced(report: Report, assignment: Assignment, start: Start, limits: Limits) -> Run:
    if devices := assignment.graph.devices:
        gives = Run(ALIKE, ALIKE, ALIKE, ALIKE, SHARED_ITERATE)  # type: ignore[arg-type]
        return shared(_run_at_once, devices, (ALIKE, BY_ORIGIN, ALIKE), gives)(assignment, start, limits)
    if report is silent:
        return _run_at_once(assignment, start, limits)
    return member_by_member(partial(_run, report))(assignment, start, limits)


@program
def _run_at_once(assignment: Assignment, start: Start, limits: Limits) -> Run:
    return member_by_member(partial(_run, silent))(assignment, start, limits)


def _run(report: Report, assignment: Assignment, start: Start, limits: Limits) -> Run:
    constant, now, reachable, fixed_trips, aim = _begin(assignment, start, limits)

    def respond(costs: ArcCosts, now: Iterate, aim: Limits) -> tuple[Iterate, Trips]:
        def assign(trips: Trips, now: Iterate, aim: Limits) -> Iterate:
            now = now._replace(flows=load(costs, now.flows, now.class_flow, now.shortest, trips))
            return equilibrate(costs, trips, assignment.pce, now, aim, report)

        if fixed_trips is None:
            return equilibrate_demand(costs, Demand(assignment, reachable), assign, now, aim)
        return assign(fixed_trips, now, aim), fixed_trips

    if assignment.caps is None:
        (now, trips), search = respond(assignment.costs(constant), now, aim), None
    else:
        now, trips, search = equilibrate_caps(assignment, reachable, respond, now, aim)
    run = _finish(assignment, now._replace(flows=None), reachable, trips, search, limits)
    return run._replace(last=now._replace(history=run.last.history))


def _compile_side_by_side(assignment: Assignment, start: Start, limits: Limits) -> None:
    """The stages of a solve, slowest first. Much of one compilation keeps only one core busy."""
    if assignment.caps is not None:
        return
    constant, now, reachable, _, aim = compile_ahead(_begin, assignment, start, limits)
    costs, trips = assignment.costs(constant), jax.ShapeDtypeStruct(reachable.shape, constant.dtype)
    compile_steps_ahead(costs, trips, assignment.pce, now, aim)  # type: ignore[arg-type]
    compile_load_ahead(costs, now.flows, now.class_flow, now.shortest, trips)  # type: ignore[arg-type]
    run = compile_ahead(_finish, assignment, now._replace(flows=None), reachable, trips, None, limits)
    compile_ahead(measure, assignment, run.solution, by_class=len(assignment.demands) > 1)


@partial(program, while_compiling=_compile_side_by_side)
def _begin(
    assignment: Assignment, start: Start, limits: Limits
) -> tuple[PerArcAndUser, Iterate, Reachable, Trips | None, Limits]:
    """The constant costs, a first iterate, the pairs with a route, their trips if fixed, and the aim."""
    costs = assignment.costs()
    graph = costs.graph
    # The start is only a hint. If it has no finite cost it would hide routes, so the start is cold.
    flows = assignment.or_cold(start)
    class_flow = graph.parts.sum(flows.sum(2) if start is None else graph.folded(start.sum(2)))
    usable = jnp.isfinite(jnp.square(costs.time(class_flow.sum(1))).sum() + class_flow.sum())
    flows, class_flow = jnp.where(usable & (flows > 0), flows, 0), jnp.where(usable, class_flow, 0)
    shortest = LeastCosts.of(graph, costs(class_flow))
    shortest, _ = shortest.narrowed(graph, jnp.zeros((graph.num_zones, *flows.shape[1:]), flows.dtype), 0)
    reachable = jnp.isfinite(graph.between_zones(shortest.labels))
    history = jnp.full(HISTORY_LENGTH, jnp.nan, flows.dtype)
    now = Iterate(flows, class_flow, shortest, jnp.full_like(limits.gap, jnp.inf), jnp.int32(0), history)
    # With those that have no route, so that the members of a batch can share one copy.
    trips = None if assignment.is_elastic else jnp.stack(assignment.demands) * assignment.pce[:, None, None]
    # Aim below the gap asked for: it is measured again at the end, on costs that are not rounded.
    aim = Limits(limits.gap / 2, jnp.where(assignment.is_hopeless(reachable), 0, limits.max_steps))
    return costs.constant, now, reachable, trips, aim


@program
def _finish(
    assignment: Assignment,
    now: Iterate,
    reachable: Reachable,
    trips: Trips,
    search: CapSearch | None,
    limits: Limits,
) -> Run:
    """Judge the last iterate by costs that are not rounded, and that have no penalty in them."""
    price = None if search is None else search.price
    assignment = assignment.at_prices(price)
    od_cost = assignment.least_costs(now.class_flow)
    # Trips left out for want of a route that turns out to exist must not pass for an answer.
    trips = jnp.where(reachable, trips, jnp.where(jnp.isfinite(od_cost), jnp.nan, 0))
    solution, out_of_steps = Solution(now.class_flow, od_cost, trips, price), now.steps >= limits.max_steps
    gap, status = assignment.judge(solution, limits.gap, out_of_steps=out_of_steps)
    if search is not None:
        unmet = (status == "converged") & ~search.met
        status = Status.first(
            infeasible=search.infeasible, max_steps=unmet & out_of_steps, stalled=unmet, otherwise=status
        )
    last = now._replace(shortest=None, history=now.history.at[now.steps].set(gap, mode="drop"))  # type: ignore[arg-type]
    return Run(solution, gap, status, status == "converged", last)


@partial(_run_traced.defjvp, symbolic_zeros=True)
def _derivative(report: Report, primals: tuple, tangents: tuple) -> tuple[Run, Run]:
    assignment = primals[0]
    run = find_equilibrium(report, *primals)
    routes = active_routes(*without_derivatives((assignment, run.last, run.solution))).settled()
    changes = [tangent if _is_nonzero(tangent) else None for tangent in jax.tree.leaves(tangents[0])]
    change = change_in_solution(assignment, run.solution, run.status, routes, changes)
    return run, jax.tree.map(_no_tangent, run)._replace(solution=change)


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _no_tangent(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
