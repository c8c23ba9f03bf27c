"""Path generation: solve (12) and (13) on a few paths, add those that would be cheaper, and repeat.

The number of paths depends on the values, so the loop runs on the host. Derivatives need only its last set
of paths. Under `jit` and `vmap` there are no values, and a network must be small enough to list every path.
"""

import dataclasses
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._programs import is_traced, program
from ...errors import InputError
from ...mcp.linear.sparsity import DENSE_LIMIT
from ...mcp.solve import without_derivatives
from ...model.cost import finite_or_zero
from ...model.problem import Problem
from ..assignment import Assignment
from ..route_solver import Limits
from ..shortest_paths.graph import Graph, OriginFlows, ZoneMatrices, build_graph
from . import routes
from .enumeration import Route, RouteFinder, TooManyRoutes, every_route
from .formulation import (
    ArcValues,
    CleanSolution,
    ScaledAssignment,
    result_fields,
    solve_model,
    starting_hint,
    too_large,
)
from .paths import PathMCP, Paths, Surcharge, cheapest_routes, start_and_bounds, surcharges

_MOST_LISTED = 1_500
_MOST_PAIRS = 1_250
_MOST_PAIR_ARCS = 5_000_000
_SEARCH_EFFORT = 2_000_000

RouteFlows = dict[Route, float]


class CostsAtFlow(NamedTuple):
    """Arc costs at some flow, and the shortest routes that follow."""

    cost: ArcValues
    remaining: Array
    od_cost: ZoneMatrices
    taken: routes.PerPair


class Generated(NamedTuple):
    model: PathMCP
    clean: CleanSolution
    steps: Any


def solve_path_model(
    problem: Problem,
    assignment: Assignment,
    start: OriginFlows,
    limits: Limits,
    surcharge: Surcharge | None = None,
) -> dict[str, Any]:
    """The fields of the equilibrium."""
    model, clean, steps = generate(problem, assignment, start, limits, surcharge)
    by_class = bool(problem.classes)
    if surcharge is None:
        return result_fields(model, clean, limits, steps, by_class=by_class)
    # There is no objective, and flows by origin no longer tell which routes are taken.
    fields = result_fields(model, clean._replace(origin_flow=None), limits, steps, by_class=by_class)
    cheapest = cheapest_routes(without_derivatives(model), clean.z)[..., : problem.network.num_links]
    return fields | {"beckmann": fields["beckmann"] * jnp.nan, "cheapest_route": cheapest}


def check_size(assignment: Assignment) -> None:
    pairs = len(assignment.demands) * assignment.graph.num_zones**2
    if pairs > _MOST_PAIRS:
        raise too_large("path", pairs, "zone pairs", _MOST_PAIRS)
    if pairs * assignment.graph.num_arcs > _MOST_PAIR_ARCS:
        raise too_large("path", pairs * assignment.graph.num_arcs, "zone pairs times links", _MOST_PAIR_ARCS)


def listed_model(problem: Problem, assignment: Assignment, surcharge: Surcharge | None) -> PathMCP | None:
    """The model on every simple path, if they are few."""
    graph = build_graph(problem.network, problem.turn_rows)
    listed = every_route(graph, len(assignment.demands), _MOST_LISTED)
    if listed is None:
        return None
    setting = ScaledAssignment.of(assignment)
    tau = np.zeros(setting.reachable.shape, assignment.tolls.dtype)
    return _model(setting, surcharge, dict.fromkeys(listed, 0.0), tau, max(len(listed), 1))


def generate(
    problem: Problem, assignment: Assignment, start: OriginFlows, limits: Limits, surcharge: Surcharge | None
) -> Generated:
    """A model with every path that the equilibrium needs, and its solution."""
    check_size(assignment)
    setting = ScaledAssignment.of(assignment)
    fixed = without_derivatives((setting, surcharge, start, limits))
    if not is_traced(fixed):
        found = _generate(*fixed)
        model = dataclasses.replace(found.model, setting=setting, surcharge=surcharge, z0=found.clean.z)
        return found._replace(model=model)
    listed = listed_model(problem, assignment, surcharge)
    if listed is None:
        raise InputError(
            "This network has too many paths to list, and path generation cannot run under jit or vmap. "
            "Call it outside them, where grad still works, or use the default method."
        )
    return Generated(listed, *solve_model(*without_derivatives((listed, limits))))


def _generate(
    setting: ScaledAssignment, surcharge: Surcharge | None, start: OriginFlows, limits: Limits
) -> Generated:
    flows, tau = _first_routes(setting, start)
    gap, max_steps = float(limits.gap), int(limits.max_steps)
    room, steps, aim = max(2 * tau.size, 32), 0, max(gap, 0.1)
    while True:
        room = _room_for(len(flows), room, tau.size)
        model = _model(setting, surcharge, flows, tau, room)
        if steps >= max_steps:
            # The model now includes the newest paths, without flow, so its gap will be the true one.
            return Generated(model, _clean_start(model), np.int32(steps))
        # While paths are missing, a rough solve is enough to find them.
        rough = Limits(jnp.asarray(aim, tau.dtype), jnp.asarray(max_steps - steps, jnp.int32))
        clean, taken = solve_model(model, rough)
        steps += int(taken)
        flows, tau = dict(zip(flows, clean.z["flow"].tolist(), strict=False)), np.asarray(clean.z["cost"])
        cheaper, saving = _cheaper_routes(model, clean, flows)
        if not cheaper and aim <= gap:
            return Generated(model, clean, np.int32(steps))
        if len(flows) + len(cheaper) > room and taken:
            flows = dict(compress(flows.items(), clean.free["flow"].tolist()))
        flows |= dict.fromkeys(cheaper, 0.0)
        aim = max(gap, min(aim, saving))


@program
def _clean_start(model: PathMCP) -> CleanSolution:
    return model._clean(model.z0)


def _first_routes(setting: ScaledAssignment, start: OriginFlows) -> tuple[RouteFlows, Any]:
    """The routes of an earlier result, if any, and a shortest route for each pair."""
    current, by_pair = jax.device_get(_starting_costs(setting, start))
    finder, flows = RouteFinder(setting.assignment.graph, 0), {}
    for pair in _pairs(np.asarray(setting.reachable)):
        flows[_route(pair, current.taken[pair])] = 0.0
        flows |= dict(finder.carrying(pair, by_pair[pair]))
    return flows, np.nan_to_num(current.od_cost, posinf=0)


@program
def _starting_costs(setting: ScaledAssignment, start: OriginFlows) -> tuple[CostsAtFlow, routes.PerPair]:
    hint = starting_hint(start)
    hint = jnp.where(jnp.isfinite(setting.arc_costs(hint.sum(1)))[:, None, :], hint, 0)
    current = _costs_at(setting, hint.sum(1))
    trips = setting.trips(finite_or_zero(current.od_cost))
    return current, routes.split_by_destination(setting.assignment.graph, hint, trips)


def _costs_at(setting: ScaledAssignment, flow: ArcValues) -> CostsAtFlow:
    graph, cost = setting.assignment.graph, setting.arc_costs(flow)
    shortest = routes.shortest_routes(graph, cost)
    return CostsAtFlow(
        cost, shortest.cost, routes.from_origins(graph, shortest.cost), routes.arcs_taken(graph, shortest)
    )


@program
def _flow_and_costs(model: PathMCP, clean: CleanSolution) -> tuple[ArcValues, CostsAtFlow]:
    flow = model._arc_flow(clean.z)
    return flow, _costs_at(model.setting, flow)


def _cheaper_routes(model: PathMCP, clean: CleanSolution, known: RouteFlows) -> tuple[list[Route], float]:
    """Each pair's best new route if it beats the known ones, and the mean share of the cost saved."""
    flow, current = jax.device_get(_flow_and_costs(model, clean))
    tau = np.asarray(clean.z["cost"])
    bound = tau * (1 - 16 * np.finfo(tau.dtype).eps)
    pairs = _pairs(current.od_cost < bound)

    def best(candidates: Iterable[Route]) -> dict[tuple[int, ...], tuple[float, Route]]:
        new = [route for route in candidates if route not in known]
        priced = sorted(zip(_route_costs(model, flow, current, new), new, strict=True), reverse=True)
        return {route[:3]: (cost, route) for cost, route in priced if cost < bound[route[:3]]}

    found = best(_route(pair, current.taken[pair]) for pair in pairs)
    if model.surcharge is not None and not found:
        _checked_surcharges(model, model.paths, flow)
        found = best(_could_be_cheaper(model.setting.assignment.graph, current, pairs, bound))
    saving = sum(1 - cost / tau[pair] for pair, (cost, _) in found.items()) / tau.size
    return [route for _, route in found.values()], float(saving)


def _could_be_cheaper(graph: Graph, current: CostsAtFlow, pairs: list[Any], bound: Any) -> list[Route]:
    """A surcharge is never negative, so only a route whose links cost less than the bound can beat it."""
    finder = RouteFinder(graph, _SEARCH_EFFORT)
    try:
        return [
            route
            for pair in pairs
            for route in finder.cheaper_than(
                bound[pair], pair, current.cost[pair[0]], current.remaining[pair[0], pair[2]]
            )
        ]
    except TooManyRoutes:
        raise InputError(
            "The surcharges are so large beside the link costs that too many paths must be searched. "
            "Move their additive part into tolls or fixed_cost."
        ) from None


def _route_costs(
    model: PathMCP, flow: ArcValues, current: CostsAtFlow, candidates: list[Route]
) -> list[float]:
    costs = np.array([current.cost[route.user, list(route.arcs)].sum() for route in candidates])
    if model.surcharge is not None:
        room = len(model.paths.user)
        for first in range(0, len(candidates), room):
            some = candidates[first : first + room]
            paths = _as_paths(some, room, flow)
            extra = _checked_surcharges(model, paths, flow)
            costs[first : first + room] += extra[np.arange(room), paths.user][: len(some)]
    return costs.tolist()


def _checked_surcharges(model: PathMCP, paths: Paths, flow: ArcValues) -> Any:
    extra = np.asarray(jax.jit(surcharges)(model.setting, paths, model.surcharge, flow))
    if (extra < 0).any():
        raise InputError(
            f"A path's surcharge is {extra.min():g}, but the search for paths needs it to be zero or more. "
            "For a discount, move the whole charge from the links into the surcharge."
        )
    return extra


def _room_for(paths: int, room: int, pairs: int) -> int:
    """The number of rows to allocate for the paths. It grows geometrically, since each new size compiles."""
    if paths + pairs > DENSE_LIMIT:
        raise too_large("path", paths + pairs, "variables", DENSE_LIMIT)
    while room < paths:
        room += room // 2
    return min(room, DENSE_LIMIT - pairs)


def _model(
    setting: ScaledAssignment, surcharge: Surcharge | None, flows: RouteFlows, tau: Any, room: int
) -> PathMCP:
    xi = np.zeros(room, tau.dtype)
    xi[: len(flows)] = list(flows.values())
    paths = _as_paths(list(flows), room, np.zeros(setting.assignment.graph.num_arcs, tau.dtype))
    z0, lower, upper = start_and_bounds(without_derivatives(setting), paths, xi, tau)
    return PathMCP(setting, z0, lower, upper, paths, surcharge)


def _as_paths(listed: list[Route], room: int, per_arc: Any) -> Paths:
    incidence, pairs = np.zeros((room, per_arc.shape[-1]), per_arc.dtype), np.zeros((3, room), np.int32)
    for row, route in enumerate(listed):
        incidence[row, list(route.arcs)], pairs[:, row] = 1, route[:3]
    return Paths(incidence, *pairs, np.arange(room) < len(listed))  # type: ignore[arg-type, call-arg]


def _pairs(mask: Any) -> list[tuple[int, int, int]]:
    return [(user, origin, zone) for user, origin, zone in np.argwhere(mask).tolist() if origin != zone]


def _route(pair: tuple[int, int, int], taken: Any) -> Route:
    return Route(*pair, tuple(np.flatnonzero(taken).tolist()))
