"""What happens after a solve that failed: an error when it is concrete, NaN when it is traced."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._programs import is_traced, program
from ..errors import ConvergenceError, InputError, listing, warn
from ..model import validation
from ..model.problem import Problem
from ..status import nan_unless
from .assignment import Assignment
from .externalities import require_known_amounts
from .result import Equilibrium, remember_demand

_VALUES = (
    *("flow", "time", "cost", "class_flow", "turn_flow", "od_cost", "demand"),
    *(
        "total_time",
        "revenue",
        "beckmann",
        "consumer_surplus",
        "origin_surplus",
        "class_revenue",
        "cap_price",
        "tariff_trips",
    ),
)


def conclude(result: Equilibrium, problem: Problem, assignment: Assignment, *, strict: bool) -> Equilibrium:
    """The result as its caller should see it."""
    if is_traced(result):
        values = {name: getattr(result, name) for name in (*_VALUES, "converged")}
        return dataclasses.replace(result, **blank(values)) if strict else result
    status = remember_demand(result, assignment.demands).status.name
    if status in ("invalid_input", "not_finite"):
        validation.check(problem)
    if status == "negative_cost":
        rule = "zero or more, so a toll may not fall below minus the link's other costs"
        rebate = 0 if result.tariff_tolls is None else np.min(np.asarray(result.tariff_tolls), 0)
        cost = np.atleast_2d(result.cost) + rebate / np.asarray(result.value_of_time)[:, None]
        validation.enforce(("The cost", cost, cost >= 0, rule), problem.network)
    if status == "diverges" and strict:
        raise InputError(f"Logit route choice over all routes has no answer: {result.status.message}.")
    if status == "unreachable":
        raise InputError(f"{_stranded(result, assignment)} Add or open links, or pass unreachable='skip'.")
    if assignment.skip_unreachable and np.any(np.asarray(result.unassigned) > 0):
        warn(f"{_stranded(result, assignment)} They were left out.")
    if strict and status != "converged":
        raise ConvergenceError(_diagnosis(result, problem), result)
    if result.externality_names and status == "converged":
        require_known_amounts(result)
    return result


@program
def blank(fields: dict[str, Any]) -> dict[str, Any]:
    """NaN in every value of a solve that failed, and in their derivatives."""
    values = {name: fields[name] for name in _VALUES if name in fields}
    return fields | nan_unless(fields["converged"], values)


def _stranded(result: Equilibrium, assignment: Assignment) -> str:
    zones = result.network.zones
    trips = np.asarray(assignment.stranded(jnp.isfinite(result.od_cost).reshape(-1, len(zones), len(zones))))
    cells = np.argwhere(trips > 0)
    whose = [f" of class {name}" for name in result.class_names] or [""]
    pairs = (f"{zones[o]} → {zones[d]} ({trips[k, o, d]:,.10g} trips{whose[k]})" for k, o, d in cells)
    count = "1 zone pair" if len(cells) == 1 else f"{len(cells):,} zone pairs"
    return f"{trips.sum():,.10g} trips in {count} are unreachable (no route): {listing(pairs, len(cells))}."


def _diagnosis(result: Equilibrium, problem: Problem) -> str:
    if result.status == "infeasible":
        flow = np.asarray(result.flow)
        terms = ((cap, *cap._terms(problem.network)) for cap in problem.caps)
        usages = ((cap, flow[rows] @ np.asarray(weights)) for cap, rows, weights in terms)
        broken = [
            f"{cap.name} ({use:,.6g} against {cap.limit:,.6g})"
            for cap, use in usages
            if use > float(cap.limit)
        ]
        remedy = f"Raise the limit of cap {listing(broken, len(broken))}."
        return f"The caps are infeasible: no routing can meet them all. {remedy}"
    message = (
        f"No equilibrium after {result.steps} steps, at a gap of {result.gap:.2e}. Status {result.status!r}."
    )
    time, flow = np.asarray(result.time), np.asarray(result.flow)
    for row in np.flatnonzero(np.isnan(time) | (np.isinf(time) & (flow > 0)))[:1]:
        message += (
            f" The time on {result.network.describe_link(row)} is {time[row]} at a flow of {flow[row]:g}."
        )
    return message + (_costliest(result) if result.status == "dominated" else "")


def _costliest(result: Equilibrium) -> str:
    """The links and turns that make up most of the total cost."""
    network, vehicles = result.network, np.hstack([result.class_flow, result.turn_flow])
    cost = np.hstack([np.atleast_2d(result.cost), np.tile(result.turn_penalty, (len(vehicles), 1))])
    paid, flow = (vehicles * np.where(vehicles > 0, cost, 0)).sum(0), vehicles.sum(0)

    def describe(row: int) -> str:
        turn = row - network.num_links
        links = " to ".join(map(network.describe_link, (row,) if turn < 0 else result.turn_rows[turn]))
        place = links if turn < 0 else f"the turn from {links}"
        return f"{place} at {paid[row] / flow[row]:.3g} for each of {flow[row]:,.6g} vehicles"

    rows = np.argsort(-paid)[: np.count_nonzero(paid > paid.max() / 100)].tolist()
    return f" The cost is mostly that of {listing(map(describe, rows), len(rows))}."
