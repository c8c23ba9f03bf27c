"""From the results of the periods to that of the day."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._programs import program
from ..assignment import Assignment, Solution
from ..day import Day
from ..driver import Fields
from .solver import PeriodSolver, status_of_day
from .stack import Periods, stack_periods

SUMS = "total_time", "revenue", "beckmann", "consumer_surplus", "origin_surplus"
"""The fields that a day adds up over its hours."""
_ENDING = "gap", "steps", "status", "converged", "surplus_constant"


@program
def by_period(periods: Periods, solution: Solution, shared: Any) -> tuple[Assignment, Solution, Any]:
    """Each period as if the trips that chose it had been fixed, with its solution and a copy of `shared`."""
    vehicles = solution.trips / periods.stacked.pce[:, :, None, None]
    vehicles += periods.stranded(jnp.isfinite(solution.od_cost))
    return (
        replace(periods.stacked, demands=tuple(jnp.moveaxis(vehicles, 1, 0))),
        solution._replace(cap_price=periods.by_period(solution.cap_price)),
        jax.tree.map(lambda value: jnp.broadcast_to(value, periods.hours.shape), shared),
    )


def whole_day(day: Day, fields: Fields) -> Fields:
    """The periods' stacked `fields` with the day's totals. Their own totals move to `by_period`."""
    own = {name: fields[name] for name in SUMS + _ENDING}
    choice = day.choice and (day.choice, day.demands, fields["od_cost"], fields["value_of_time"])
    return fields | _totals(own, day.hours, choice) | {"by_period": own, "hours": day.hours}


@program
def _totals(own: Fields, hours: Array, choice: Any) -> Fields:
    totals = jax.tree.map(lambda values: jnp.tensordot(hours, values, 1), {name: own[name] for name in SUMS})
    totals |= {
        "gap": own["gap"].max(),
        "steps": own["steps"].max(),
        "status": status_of_day(own["status"]),
        "converged": own["converged"].all(),
        "surplus_constant": None,
    }
    if choice is None:
        return totals
    choice, demands, od_cost, value_of_time = choice
    stated = jnp.stack(demands).reshape(len(hours), -1, *od_cost.shape[-2:])
    trips = jnp.tensordot(hours, stated, 1)
    surplus = choice._surplus(trips, hours, od_cost.reshape(stated.shape)).sum(2) * value_of_time[0][:, None]
    constants = tuple(jax.lax.stop_gradient(trips))
    return totals | {
        "consumer_surplus": surplus.sum(),
        "origin_surplus": surplus,
        "surplus_constant": constants,
    }


def stranded_trips(day: Day, reachable: Array) -> Array:
    """The vehicles of each whole period that have no route."""
    periods, _ = stack_periods(day, None, solver=PeriodSolver)
    periods = replace(periods, graph=day.graph)
    if day.choice is None:
        return periods.over_period(periods.together(Assignment.stranded, reachable))
    return periods.over_period(periods.stranded(reachable))
