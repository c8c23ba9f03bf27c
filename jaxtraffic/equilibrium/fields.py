"""From an assignment, through the engine, to the fields of its result."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jaxtyping import Array

from .._programs import default_device, program, quick_jit
from .._tracing import is_staging, is_traced
from ..model.problem import Problem
from .assignment import Assignment, Start
from .engine.steps import Iterate, Limits
from .logit.run import logit_fields
from .progress import Report, silent
from .proportionality.split import flows_by_origin, link_numbers, split_routes
from .proportionality.stage import share_ties
from .run import find_equilibrium
from .shortest_paths.graph import Graph
from .shortest_paths.sharing import everywhere, gathered, in_blocks, unfolded, without_further_origins
from .size_class import SizeClass
from .totals import measure, trips_by_tariff


def solve_assignment(
    problem: Problem,
    assignment: Assignment,
    start: Start,
    limits: Limits,
    report: Report = silent,
) -> dict[str, Any]:
    """`problem` gives the network and the names. All numbers come from `assignment`."""
    by_class = bool(problem.classes)
    if assignment.graph.devices:
        fields = _shared_fields(assignment, start, limits, by_class)
        return fields | {"origin_flow": without_further_origins(fields["origin_flow"], assignment.graph)}
    if is_staging():
        return staged_fields(assignment, assignment.or_cold(start), limits, by_class, report)
    is_folded = assignment.graph.chains is not None
    size_class = SizeClass.of(problem.network, problem.turn_rows, default_device().platform, is_folded)
    padded, flows = size_class.pad(assignment, start)
    fields = _fields(padded, flows, limits, by_class, report, problem.network.num_links)
    return size_class.trim(fields, assignment)


@partial(quick_jit, static_argnums=3)
def _shared_fields(assignment: Assignment, start: Start, limits: Limits, by_class: bool) -> dict[str, Any]:
    """Every device gets every field, but of the flows by origin only its own."""
    graph = assignment.graph
    fields = _fields(
        assignment, in_blocks(assignment.or_cold(start), graph.devices), limits, by_class, silent
    )
    flows = fields.pop("origin_flow")
    return everywhere(fields, graph.devices) | {"origin_flow": flows}


def _fields(
    assignment: Assignment,
    start: Start,
    limits: Limits,
    by_class: bool,
    report: Report,
    links: int | None = None,
) -> dict[str, Any]:
    """`links` is the network's own number of links, if the assignment is padded."""
    if assignment.route_choice is not None:
        return logit_fields(assignment, assignment.or_cold(start), limits, by_class, report)
    solution, gap, status, converged, last = find_equilibrium(report, assignment, start, limits)
    graph = replace(assignment.graph, devices=())
    if len(assignment.demands) > 1 or graph.num_tariffs:
        # The split merges origins, so a device that shares the solve needs them all.
        shortest, flows = jax.lax.stop_gradient((last.shortest, last.flows))
        labels, flows = (gathered(values, assignment.graph) for values in (shortest.labels, flows))
        shortest = shortest._replace(labels=labels)
        split = split_routes(graph, link_numbers(graph, links), shortest, flows, jax.lax.stop_gradient(gap))
        solution, status, converged = share_ties(split, solution, status)
    fields = measure(assignment, solution, by_class=by_class)
    if graph.num_tariffs:
        flows, _ = flows_by_origin(split, flows)
        fields["tariff_trips"] = trips_by_tariff(assignment, flows, solution.trips)
    return fields | {
        "gap": gap,
        "gap_history": last.history,
        "converged": converged,
        "status": status,
        "steps": last.steps,
        "origin_flow": _origin_flow(last, start, assignment.graph),
    }


def _origin_flow(last: Iterate, start: Start, graph: Graph) -> Array:
    """A region hands back a start that needed no change: filling new memory takes longer than comparing."""
    if start is None or graph.chains is None or not graph.is_region or is_traced((last, start)):
        return unfolded(last.flows, graph)
    may_be_start = int(last.steps) == 0 and start.dtype == last.flows.dtype
    return start if may_be_start and _unfolds_to(graph, last.flows, start) else unfolded(last.flows, graph)


@program
def _unfolds_to(graph: Graph, flows: Array, start: Array) -> Array:
    return (graph.unfolded(flows)[: len(start)] == start).all()


staged_fields = jax.jit(_fields, static_argnums=(3, 4))
