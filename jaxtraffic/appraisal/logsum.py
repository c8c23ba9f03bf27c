"""What travellers gain over a day in which they choose when to travel: the change in the logsum.

That needs one choice of time that gives the trips of both sides at their costs. A side may be without it, as
is the base case that `TimeChoice.through` was fitted to.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._programs import program
from ..model.alignment.aligned import without_layout
from ..model.time_choice import TimeChoice
from .accounts import SAME, Accounts, Amounts, is_same


@dataclass(frozen=True, eq=False)
class _Day:
    """One side, in the order of the comparison. `stated` is the day's trips at the reference cost."""

    hours: Amounts
    trips: Amounts
    cost: Amounts
    choice: Any  # A `TimeChoice`. Without one, this and `stated` are None.
    stated: Any

    @staticmethod
    def of(side: Accounts) -> "_Day":
        result, shape = side.result, (len(side.periods), len(side.classes), *(len(side.zones),) * 2)
        rows = np.array([result.period_names.index(name) for name in side.period_names])
        index = np.ix_(rows, side.classes, side.zones, side.zones)

        def ordered(values: Any) -> Amounts:
            return np.broadcast_to(np.asarray(values, float), shape)[index]

        trips, cost = (ordered(np.reshape(each, shape)) for each in (result.demand, result.od_cost))
        hours = np.asarray(result.hours, float)[rows]
        if (own := result.time_choice) is None:
            return _Day(hours, trips, cost, None, None)
        choice = without_layout(own)._copy(
            penalty=ordered(own._penalty()),
            slope=ordered(own.slope)[0],
            reference=ordered(own.reference)[0],
            periods=None,
        )
        return _Day(hours, trips, cost, choice, ordered(result.surplus_constant)[0])


@program
def _response(choice: TimeChoice, stated: Any, hours: Any, cost: Any) -> tuple[Array, Array, Array]:
    """At these costs: trips per hour, surplus by class and origin, and fixed trips without a route."""
    *_, has_route = choice._choose(hours, cost)
    stranded = stated * (~has_route & (choice.slope == 0))
    return choice._trips(stated, hours, cost), choice._surplus(stated, hours, cost).sum(2), stranded


def logsum_gains(before: Accounts, after: Accounts) -> list[tuple[Amounts | float, str]]:
    """For each class, its gain by origin in units of cost, or NaN and what differs between the two."""
    old, new = _Day.of(before), _Day.of(after)
    error = max(abs(float(before.result.gap)), abs(float(after.result.gap)))
    tolerance = max(SAME, 100 * error, 3000 * float(np.finfo(after.result.flow.dtype).eps))

    @cache
    def response(model: _Day, at: _Day) -> tuple[Amounts, Amounts, Amounts]:
        return jax.device_get(_response(model.choice, model.stated, model.hours, at.cost))

    def explains(model: _Day, user: int) -> bool:
        return model.choice is not None and all(
            _mismatch(side, response(model, side)[0], user) <= tolerance for side in (old, new)
        )

    def gain(user: int) -> tuple[Amounts | float, str]:
        if _differ_in_penalty_alone(old, new, user):
            models = old, new
        elif model := next((side for side in (new, old) if explains(side, user)), None):
            models = model, model
        else:
            return np.nan, "The demand or the choice of time"
        (_, was, stranded), (_, now, still_stranded) = map(response, models, (old, new))
        if not is_same(stranded[user], still_stranded[user]):
            return np.nan, "The set of trips without a route"
        return now[user] - was[user], ""

    return list(map(gain, range(len(after.classes))))


def _mismatch(side: _Day, wanted: Amounts, user: int) -> float:
    """How far the trips that a side made are from those wanted, as a part of all its travel."""
    made, cost = side.trips[:, user], side.cost[:, user]
    excess = np.abs(np.where(np.isfinite(cost), wanted[:, user], 0) - made)
    return float(side.hours @ excess.sum((1, 2)) / (side.hours @ made.sum((1, 2)) or 1))


def _differ_in_penalty_alone(old: _Day, new: _Day, user: int) -> bool:
    """If at all. A change in penalty, as from flexible working hours, counts like one in cost."""
    if old.choice is None or new.choice is None:
        return False
    was, now = (
        (choice.theta, choice.slope[user], choice.reference[user], stated[user])
        for choice, stated in ((old.choice, old.stated), (new.choice, new.stated))
    )
    return all(map(is_same, was, now))
