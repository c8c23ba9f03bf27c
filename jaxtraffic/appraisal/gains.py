"""What travellers gain between two equilibria, or the reason why no such figure exists.

The gain is minus the integral of the trips over their costs, from the costs before to those after. That needs
the same demand function on both sides. If the functions differ, the gain is the change in consumer surplus.
But an infinite surplus is reported without a constant term, so then both sides must omit the same constant.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..equilibrium.surplus import gain_by_origin, has_finite_area, surplus_constant, trips_at
from .accounts import Accounts, Amounts, Travellers

_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Gains:
    """The change in surplus, in money.

    Attributes:
        by_origin: By any scenario, class and origin. NaN for a class whose gain has no meaning.
        notes: Why a class's is NaN.
    """

    by_origin: Amounts
    notes: tuple[str, ...]

    @classmethod
    def of(cls, before: Accounts, after: Accounts) -> "Gains":
        if before.scenarios:
            members = list(map(cls.of, before.scenarios, after.scenarios))
            failing = next((k for k, member in enumerate(members) if member.notes), 0)
            reasons = tuple(f"Scenario {failing}: {note}" for note in members[failing].notes)
            return cls(np.stack([member.by_origin for member in members]), reasons)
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
    change = new.surplus - old.surplus
    if old.is_fixed and new.is_fixed:
        if _same(old.trips, new.trips):
            return change, ""
        return unknown(f"The fixed demand{whose} differs between the two", "Solve both with the same demand")
    if old.constant is not None and new.constant is not None and _same(old.constant, new.constant):
        return change, ""
    for one, other in ((new, old), (old, new)):
        if one.function is not None and _explains(one, other):
            costs = (jnp.asarray(one.in_own_order(each.cost)) for each in (old, new))
            return np.asarray(gain_by_origin(one.function, *costs), float)[one.zones], ""
    if any(side.function is None and not side.is_fixed for side in (old, new)):
        return unknown(
            f"The demand function{whose} is not known, as a result has lost it in jit, a copy or a file",
            "Solve each problem again outside jit, with its result as start",
        )
    if not (old.is_fixed or new.is_fixed) and _same(_surplus_constant(old), _surplus_constant(new)):
        return change, ""
    return unknown(f"The demand{whose} differs between the two", "Solve both with the same demand")


def _same(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=_SAME, atol=0))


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


def _surplus_constant(side: Travellers) -> Amounts:
    """By pair, what the constant that its surplus leaves out is proportional to. NaN if that is not known."""
    cost = jnp.asarray(side.in_own_order(side.cost))
    weight = surplus_constant(side.function, cost)
    if weight is None:
        weight = jnp.where(has_finite_area(side.function, cost), 0, jnp.nan)
    return np.asarray(weight, float)[np.ix_(side.zones, side.zones)]
