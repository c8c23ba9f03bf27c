"""An earlier result as the start of a solve, also from before an edit of the network."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._programs import is_traced
from ..errors import InputError
from ..model.alignment.transfer import Transfer
from ..model.problem import Problem
from .assignment import Assignment
from .day import Day
from .result import Equilibrium
from .shortest_paths.graph import Devices, OriginFlows, movements


def earlier_flows(start: Any, problem: Problem, assignment: Assignment | Day) -> Any:
    """The flows of `start` on the arcs of this problem's plain graph, or None for a cold start.

    For a day they are a tuple. Each period starts from its namesake, or else from the first of `start`.
    """
    if start is None:
        return None
    if not isinstance(start, Equilibrium):
        raise InputError(f"start must be an earlier result of solve, not {type(start).__name__}.")
    if start.gap.ndim:
        raise InputError("start is a batch of results. Pass one member, or map over it with jax.vmap.")

    def earlier(name: str | None) -> Equilibrium:
        known = start.period_names
        return start[name if name in known else known[0]] if known else start

    if not isinstance(assignment, Day):
        return _flows(earlier(None), problem, assignment)
    pairs = zip(problem.period_names, assignment.assignments, strict=True)
    flows = tuple(_flows(earlier(name), problem, period) for name, period in pairs)
    return None if flows[0] is None else flows


def _flows(start: Equilibrium, problem: Problem, assignment: Assignment) -> OriginFlows | None:
    """They need not conserve flow, as loading repairs them. Other classes or tariffs make them useless."""
    flows, graph = jax.lax.stop_gradient(start.origin_flow), assignment.graph
    shape = len(graph.arc_map.of_plain), *assignment.flows_shape[1:]
    if _lies_elsewhere(flows, graph.devices):
        flows = np.asarray(flows)  # type: ignore[assignment]
    if _is_unedited(start, problem) and (flows is None or flows.shape == shape):
        return flows
    arcs, zones = _old_places(start, problem)
    if flows is None or flows.shape[1] != shape[1] or problem.tariffs or start.tariff_fees is not None:
        return None
    arcs = np.pad(arcs, (0, shape[0] - len(arcs)), constant_values=-1)
    xp = jnp if is_traced(flows) else np
    is_known = (arcs >= 0)[:, None, None] & (zones >= 0)[None, None, :]
    return xp.where(is_known, xp.asarray(flows)[arcs][:, :, zones], 0)


def _lies_elsewhere(flows: Any, devices: Devices) -> bool:
    """Whether the flows are sharded over other devices. JAX would refuse them, or move the solve there."""
    if is_traced(flows) or not isinstance(flows, jax.Array):
        return False
    return flows.is_fully_addressable and len(flows.devices()) > 1 and flows.devices() != set(devices)


def _is_unedited(start: Equilibrium, problem: Problem) -> bool:
    ours, theirs = problem.network, start.network
    same = (np.array_equal(getattr(ours, ids), getattr(theirs, ids)) for ids in ("tail", "head", "zones"))
    return start.turn_rows == problem.turn_rows and (ours is theirs or all(same))


def _old_places(start: Equilibrium, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """For each link and turn, and for each zone, its place in `start`, or -1."""
    old, new = start.network, problem.network
    if len(set(old.ends) & set(new.ends)) < min(len(set(old.ends)), len(set(new.ends))) / 2:
        raise InputError(f"start was solved on another network: {old!r}, where this is {new!r}.")
    transfer = Transfer(old, new)
    try:
        links = transfer.links
    # Ambiguous parallel links do no harm in a warm start.
    except InputError:
        rows = {ends: row for row, ends in enumerate(old.ends)}
        links = np.array([rows.pop(ends, -1) for ends in new.ends])
    turns = {turn: old.num_links + place for place, turn in enumerate(movements(old, start.turn_rows))}
    moves = [
        turns.get((links[before], links[after]), -1) for before, after in movements(new, problem.turn_rows)
    ]
    return np.append(links, moves).astype(np.intp), transfer.zones
