"""What happens after a solve that failed: an error when it is concrete, NaN when it is traced."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._programs import is_traced, program
from ..errors import ConvergenceError, InputError, listing, warn
from ..model import validation
from ..model.by_period import in_period
from ..model.problem import Problem
from ..status import Status, nan_unless
from .assignment import Assignment
from .day import Day
from .externalities import require_known_amounts
from .periods.totals import stranded_trips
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


def conclude(
    result: Equilibrium, problem: Problem, assignment: Assignment | Day, *, strict: bool
) -> Equilibrium:
    """The result as its caller should see it."""
    if is_traced(result):
        values = {name: getattr(result, name) for name in (*_VALUES, "converged", "status", "by_period")}
        return dataclasses.replace(result, **blank(values)) if strict else result
    status = remember_demand(result, assignment.demands).status.name
    if status in ("invalid_input", "not_finite"):
        validation.check(problem)
    if status == "negative_cost":
        for period in result.period_names:
            with in_period(period):
                _require_no_negative_cost(result[period])
        if not result.period_names:
            _require_no_negative_cost(result)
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
    fields = fields | nan_unless(fields["converged"], values)
    if (own := fields.get("by_period")) is None:
        return fields
    # A day fails as a whole, so no period of it may pass for an answer.
    status = Status(jnp.where(own["converged"], fields["status"]._code, own["status"]._code))
    own = own | {"status": status, "converged": own["converged"] & fields["converged"]}
    totals = nan_unless(fields["converged"], {name: own[name] for name in _VALUES if name in own})
    return fields | {"by_period": own | totals}


def _require_no_negative_cost(result: Equilibrium) -> None:
    rule = "zero or more, so a toll may not fall below minus the link's other costs"
    rebate = 0 if result.tariff_tolls is None else np.min(np.asarray(result.tariff_tolls), 0)
    cost = np.atleast_2d(result.cost) + rebate / np.asarray(result.value_of_time)[:, None]
    validation.enforce(("The cost", cost, ~(cost < 0), rule), result.network)


def _stranded(result: Equilibrium, assignment: Assignment | Day) -> str:
    zones, whose = result.network.zones, [f" of class {name}" for name in result.class_names] or [""]
    shape = (len(whose), len(zones), len(zones))
    if isinstance(assignment, Day):
        whose = [f"{users} in period {name}" for name in result.period_names for users in whose]
        trips = np.concatenate(stranded_trips(assignment, jnp.isfinite(result.od_cost).reshape(-1, *shape)))
    else:
        trips = np.asarray(assignment.stranded(jnp.isfinite(result.od_cost).reshape(shape)))
    cells = np.argwhere(trips > 0)
    pairs = (f"{zones[o]} → {zones[d]} ({trips[k, o, d]:,.10g} trips{whose[k]})" for k, o, d in cells)
    count = "1 zone pair" if len(cells) == 1 else f"{len(cells):,} zone pairs"
    return f"{trips.sum():,.10g} trips in {count} are unreachable (no route): {listing(pairs, len(cells))}."


def _broken_caps(result: Equilibrium, problem: Problem, when: str = "") -> Iterator[str]:
    for period in result.period_names:
        yield from _broken_caps(result[period], problem.during(period), f" in period {period}")
    for cap in () if result.period_names else problem.caps:
        rows, weights = cap._terms(problem.network)
        if (use := np.asarray(result.flow)[rows] @ np.asarray(weights)) > float(cap.limit):
            yield f"{cap.name}{when} ({use:,.6g} against {cap.limit:,.6g})"


def _diagnosis(result: Equilibrium, problem: Problem) -> str:
    if result.status == "infeasible":
        broken = list(_broken_caps(result, problem))
        remedy = f"Raise the limit of cap {listing(broken, len(broken))}."
        return f"The caps are infeasible: no routing can meet them all. {remedy}"
    if result.period_names:
        failed = (name for name in result.period_names if result[name].status == result.status)
        worst = max(failed, key=lambda name: np.nan_to_num(result[name].gap, nan=np.inf))
        return f"In period {worst}: {_diagnosis(result[worst], problem)}"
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
