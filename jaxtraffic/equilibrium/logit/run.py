"""A logit equilibrium from start to finish, with its derivative by the implicit function theorem."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._programs import program
from ..._tracing import is_staging, is_traced
from ...mcp.linear.krylov import Operator
from ...model.cost import finite_or_zero
from ...status import Status
from ..assignment import Assignment, Solution
from ..engine.pacing import in_calls
from ..engine.steps import Limits
from ..engine.trees import OriginFlows
from ..progress import Report, silent
from ..shortest_paths.graph import PerArc
from ..totals import measure
from ..vectorize import member_by_member
from .fixed_point import FixedPoint, gap_between, part, solve_scaled
from .loading import RouteSums
from .newton import ROUNDING_GAPS, Search, advance
from .route_sets import RouteSet

_FIRST_SHARPNESS = 10.0  # The first stage's `theta`, times the mean least cost.
_KRYLOV_STEPS = 2000
_WORK_PER_CELL = 4  # Of trying a point, in steps of the deterministic engine.


class _Found(NamedTuple):
    routes: RouteSet
    diverges: Bool[Array, ""]
    search: Search


def logit_fields(
    assignment: Assignment, start: OriginFlows, limits: Limits, by_class: bool, report: Report
) -> dict[str, Any]:
    """The fields of the result of an assignment with a route choice."""
    given = (assignment, start, limits)
    if not is_staging() and not is_traced(given):
        found = _search(report, *given)
    elif report is silent:
        found = _search_at_once(*lax.stop_gradient(given))
    else:
        found = member_by_member(partial(_search, report))(*lax.stop_gradient(given))
    solution, fields = _finish(assignment, found, limits)
    return measure(assignment, solution, by_class=by_class) | fields


@program
def _search_at_once(assignment: Assignment, start: OriginFlows, limits: Limits) -> _Found:
    return member_by_member(partial(_search, silent))(assignment, start, limits)


def _search(report: Report, assignment: Assignment, start: OriginFlows, limits: Limits) -> _Found:
    found = _begin(assignment, start)
    model = FixedPoint(assignment, found.routes)

    def show(search: Search) -> Search:
        report(search.steps, search.point.gap)
        return search

    if is_staging():
        search = lax.while_loop(
            lambda now: now.running, lambda now: show(advance(model, now, limits)), found.search
        )
    else:
        search = in_calls(partial(_resume, model, limits), found.search, _WORK_PER_CELL * start.size, show)
    return found._replace(search=search)


@program
def _resume(model: FixedPoint, limits: Limits, search: Search, most: Any) -> tuple[Search, Bool[Array, ""]]:
    _, search = lax.while_loop(
        lambda state: (state[0] < most) & state[1].running,
        lambda state: (state[0] + 1, advance(model, state[1], limits)),
        (jnp.int32(0), search),
    )
    return search, ~search.running


@program
def _begin(assignment: Assignment, start: OriginFlows) -> _Found:
    """The routes, and whether their sum diverges on the empty network, where it is largest."""
    model, costs = FixedPoint.of(assignment), assignment.costs()
    routes, theta = model.routes, model.choice.model.theta
    empty_cost = costs(jnp.zeros_like(costs.constant))
    sums = RouteSums.of(costs.graph, routes, empty_cost, theta)
    diverges = jnp.isnan(sums.total).any() & (empty_cost >= 0).all()

    least = sums.least_cost()
    mean_cost = part(finite_or_zero(least).sum(), ((least > 0) & (least < jnp.inf)).sum())
    flow = jnp.where(model.is_link, start.sum((1, 2)), 0)
    # The start is only a hint, and one without a finite cost is none.
    flow = jnp.where(jnp.isfinite(jnp.square(costs.time(flow)).sum() + flow.sum()), flow, 0)
    has_hope = ~jnp.isnan(sums.total).any() & ~assignment.is_hopeless(least != jnp.inf)
    return _Found(routes, diverges, Search.at(flow * has_hope, theta, _FIRST_SHARPNESS / mean_cost, has_hope))


@program
def _finish(assignment: Assignment, found: _Found, limits: Limits) -> tuple[Solution, dict[str, Any]]:
    """The solution at the flows that were found, and the fields that `measure` does not give."""
    model, search = FixedPoint(assignment, found.routes), found.search
    flow = _with_derivative(model, search.point.flow)
    loading = model(flow, model.choice.model.theta)
    still = lax.stop_gradient(loading)
    loaded = still.link_flow
    gap = gap_between(search.point.flow, loaded)
    status = _judge(lax.stop_gradient(assignment), found, still.solution, gap, still.rounding, limits)

    # The gap is that of the flows found. A loading of them is farther off, by a factor that grows with theta.
    def to_found(values: Array) -> Array:
        new, old = (each.reshape(-1, *[1] * (values.ndim - 1)) for each in (search.point.flow, loaded))
        return jnp.where(old > 0, values / jnp.where(old > 0, old, 1) * new, values)

    class_flow = to_found(still.solution.flow) + (loading.solution.flow - still.solution.flow)
    solution = loading.solution._replace(flow=class_flow)
    validity = jnp.where(status == "converged", 1, jnp.nan).astype(gap.dtype)
    return jax.tree.map(lambda values: _times_in_derivative(values, validity), solution), {
        "gap": gap,
        "gap_history": search.history.at[search.steps].set(gap, mode="drop"),
        "converged": status == "converged",
        "status": status,
        "steps": search.steps,
        "origin_flow": to_found(still.origin_flow),
        "route_choice": model.choice.model,
        "fixed_cost": assignment.fixed_cost,
    }


def _judge(
    assignment: Assignment, found: _Found, solution: Solution, gap: Array, rounding: Array, limits: Limits
) -> Status:
    _, of_inputs = assignment.judge(solution, jnp.inf, out_of_steps=False)
    # A large theta magnifies rounding. That excuses a target which is otherwise within reach.
    eps = jnp.finfo(gap.dtype).eps
    excused = jnp.where(limits.gap > ROUNDING_GAPS * eps, jnp.minimum(ROUNDING_GAPS * rounding, eps**0.4), 0)
    own = Status.first(
        not_finite=~jnp.isfinite(gap),
        dominated=~assignment.outliers(solution.flow).allow(0, limits.gap),
        converged=gap < jnp.maximum(limits.gap, excused),
        max_steps=found.search.steps >= limits.max_steps,
        otherwise="stalled",
    )
    return Status.first(
        invalid_input=of_inputs == "invalid_input",
        negative_cost=(assignment.costs()(jnp.zeros_like(solution.flow)) < 0).any(),
        diverges=found.diverges,
        otherwise=Status(jnp.where(of_inputs == "converged", own.code, of_inputs.code)),
    )


def _with_derivative(model: FixedPoint, flow: PerArc) -> PerArc:
    """The flows of an equilibrium, as a function of all that `model` holds. NaN if a linear solve fails."""
    scale = model.scale(flow)

    def solve(scale: PerArc, jacobian: Operator, rhs: PerArc) -> PerArc:
        found = solve_scaled(jacobian, rhs, scale, jnp.finfo(rhs.dtype).eps ** 0.75, _KRYLOV_STEPS)
        return jnp.where(found.converged, found.x, jnp.nan)

    return lax.custom_root(
        lambda flow: flow - model(flow, model.choice.model.theta).link_flow,
        flow,
        lambda _, flow: flow,
        partial(
            lax.custom_linear_solve, solve=partial(solve, scale), transpose_solve=partial(solve, 1 / scale)
        ),
    )


@jax.custom_jvp
def _times_in_derivative(values: Array, _factor: Array) -> Array:
    return values


@_times_in_derivative.defjvp
def _scaled_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _times_in_derivative(*primals), tangents[0] * primals[1]
