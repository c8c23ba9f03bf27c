"""What travellers gain between two equilibria, or the reason why no such figure exists.

The gain is minus the integral of the trips over their costs, from the costs before to those after. That needs
the same demand function on both sides. If the functions differ, the gain is the change in consumer surplus.
But an infinite surplus is reported without a constant term, so then both sides must omit the same constant.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..equilibrium.surplus import gain_by_origin, has_finite_area, trips_at
from ..model.choice_demand import ChoiceDemand, DestinationChoice, ModeChoice
from ..model.demand import ElasticDemand
from .accounts import Accounts, Amounts, Travellers, weighted

_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Gains:
    """The change in surplus, in money.

    Attributes:
        by_origin: For each class and origin. NaN for a class whose gain has no meaning.
        notes: Why a class's is NaN, or only an estimate.
    """

    by_origin: Amounts
    notes: tuple[str, ...]

    @classmethod
    def of(cls, before: Accounts, after: Accounts) -> "Gains":
        rows, notes = [], []
        for position, name in enumerate(after.result.class_names or [None]):
            old, new = before.travellers(position), after.travellers(position)
            gain, note = _gain(old, new, "" if name is None else f" of class {name}")
            rows.append(np.broadcast_to(new.value_of_time * gain, len(new.surplus)))
            notes.append(note)
        return cls(np.stack(rows), tuple(filter(None, notes)))


def _gain(old: Travellers, new: Travellers, whose: str) -> tuple[Amounts | float, str]:
    """One class's gain by origin, in units of cost, and any note."""

    def unknown(reason: str, remedy: str) -> tuple[float, str]:
        return np.nan, f"{reason}, so the change in surplus and welfare has no meaning. {remedy}."

    if not _same(old.value_of_time, new.value_of_time):
        values = f"{old.value_of_time:.8g} before, and {new.value_of_time:.8g} after"
        return unknown(f"The value of time{whose} differs ({values})", "Give both problems the same")
    lost, won = np.isinf(new.cost) & (old.trips > 0), np.isinf(old.cost) & (new.trips > 0)
    if not _same(old.unassigned, new.unassigned) or (old.is_fixed and new.is_fixed and (lost | won).any()):
        counts = f"{old.unassigned:,.8g} trips{whose} have no route before, and {new.unassigned:,.8g} after"
        return unknown(
            f"{counts}. They are not the same trips", "Keep a route for them, or make demand elastic"
        )
    change, functions = new.surplus - old.surplus, (old.function, new.function)
    if old.is_fixed and new.is_fixed:
        if _same(old.trips, new.trips):
            return change, ""
        return unknown(f"The fixed demand{whose} differs between the two", "Solve both with the same demand")
    if all(map(_has_closed_form, functions)) and _leave_out_the_same(old, new):
        return change, ""
    for one, other in ((new, old), (old, new)):
        if one.function is not None and _explains(one, other):
            costs = (jnp.asarray(one.in_own_order(each.cost)) for each in (old, new))
            return np.asarray(gain_by_origin(one.function, *costs), float)[one.zones], ""
    known = sum(function is not None for function in functions)
    if (known == 2 and _leave_out_the_same(old, new)) or (
        not known and _could_be_one_demand(old, new, by_origin=True)
    ):
        return change, ""
    if not known and _could_be_one_demand(old, new, by_origin=False):
        return _shared_out(old, new), (
            f"The gains by origin{whose} are estimated by the rule of a half; their sum is exact. Origins "
            "affect each other's trips, and a result from a file or from jit lacks your demand function. "
            "To integrate that, solve either problem again with its result as start."
        )
    return unknown(f"The demand{whose} differs between the two", "Solve both with the same demand")


def _same(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=_SAME, atol=0))


def _has_closed_form(function: Any) -> bool:
    """Whether each origin's surplus is known exactly, and depends on its own costs alone."""
    return isinstance(function, ElasticDemand | ChoiceDemand) and not getattr(function, "balanced", False)


def _tolerance(old: Travellers, new: Travellers) -> float:
    """The relative error to allow for in the two solves."""
    return max(_SAME, 100 * old.error, 100 * new.error)


def _explains(one: Travellers, other: Travellers) -> bool:
    """Whether the demand function of `one` also gives the trips of `other`, at its costs."""

    def wanted(function: Any, owner: Travellers, at: Travellers) -> Amounts:
        trips = trips_at(function, jnp.asarray(owner.in_own_order(at.cost)))
        return np.asarray(trips, float)[np.ix_(owner.zones, owner.zones)]

    def mismatch(side: Travellers) -> float:
        return np.abs(wanted(one.function, one, side) - side.trips).sum() / (side.trips.sum() or 1)

    if other.function is None:
        return mismatch(other) <= max(_tolerance(one, other), 100 * mismatch(one))
    return all(_same(wanted(one.function, one, at), wanted(other.function, other, at)) for at in (one, other))


def _leave_out_the_same(old: Travellers, new: Travellers) -> bool:
    """Whether the surpluses of two demand functions lack the same constant, as when only a fare differs."""

    def left_out(side: Travellers) -> Amounts:
        """By pair, something that the constant is proportional to. NaN if it is not known."""
        function, shape = side.function, side.cost.shape
        if isinstance(function, ElasticDemand):
            weight = np.where(np.asarray(function.slope) == 0, np.asarray(function.potential), 0)
        elif isinstance(function, ModeChoice):
            weight = np.asarray(function.total) / float(function.theta)
        elif isinstance(function, DestinationChoice):  # The scale of the attractions is in the constant too.
            leaving, size = (np.asarray(each) for each in (function.productions, function.attractions))
            weight = leaving.reshape(-1, 1) * size / float(function.theta)
        else:
            weight = np.where(has_finite_area(function, jnp.asarray(side.in_own_order(side.cost))), 0, np.nan)
        return np.broadcast_to(weight, shape)[np.ix_(side.zones, side.zones)]

    return _same(left_out(old), left_out(new))


def _fall_in_cost(old: Travellers, new: Travellers) -> Amounts:
    """Infinite where a pair wins or loses its route."""
    return np.subtract(old.cost, new.cost, out=np.zeros_like(old.cost), where=old.cost != new.cost)


def _rule_of_a_half(old: Travellers, new: Travellers) -> Amounts:
    return weighted(
        (old.trips + new.trips) / 2, np.nan_to_num(_fall_in_cost(old, new), posinf=0, neginf=0)
    ).sum(1)


def _could_be_one_demand(old: Travellers, new: Travellers, *, by_origin: bool) -> bool:
    """Whether one demand function could have given both results.

    Surplus is convex in cost. So its change must lie between the old trips times the fall in cost, and the
    new trips times that fall.
    """
    axis, fall = 1 if by_origin else None, _fall_in_cost(old, new)
    least, most = (weighted(side.trips, fall).sum(axis) for side in (old, new))
    change = (new.surplus - old.surplus)[:, None].sum(axis)
    slack = _tolerance(old, new) * sum(weighted(side.trips, side.cost).sum(axis) for side in (old, new))
    return bool(np.all((least - slack <= change) & (change <= most + slack)))


def _shared_out(old: Travellers, new: Travellers) -> Amounts:
    """The rule of a half, with the error of its sum shared among origins whose trips and costs move."""
    estimate = _rule_of_a_half(old, new)
    doubt = np.abs((new.trips - old.trips) * np.nan_to_num(_fall_in_cost(old, new), posinf=1, neginf=1)).sum(
        1
    )
    return estimate + (np.sum(new.surplus - old.surplus) - estimate.sum()) * doubt / (doubt.sum() or 1)
