"""What travellers gain between two equilibria, or the reason why no such figure exists.

The gain is minus the integral of the trips over their costs, from the costs before to those after. That needs
the same demand function on both sides. If the functions differ, the gain is the change in consumer surplus.
But an infinite surplus is reported without a constant term, so then both sides must omit the same constant.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..equilibrium.result import Equilibrium
from ..equilibrium.surplus import gain_by_origin, has_finite_area, surplus_constant, trips_at
from .accounts import SAME, Accounts, Amounts, Travellers, is_same
from .logsum import logsum_gains


@dataclass(frozen=True, eq=False)
class Gains:
    """The change in surplus, in money.

    Attributes:
        by_origin: By any scenario, class and origin. NaN for a class whose gain has no meaning.
        notes: Why a class's is NaN.
        by_period: For days, the same in an hour of each period. It is NaN with a choice of time.
    """

    by_origin: Amounts
    notes: tuple[str, ...]
    by_period: Amounts | None = None

    @classmethod
    def of(cls, before: Accounts, after: Accounts) -> "Gains":
        if before.scenarios:
            members = list(map(cls.of, before.scenarios, after.scenarios))
            failing = next((k for k, member in enumerate(members) if member.notes), 0)
            return cls(
                np.stack([member.by_origin for member in members]),
                tuple(f"Scenario {failing}: {note}" for note in members[failing].notes),
                np.array([member.by_period for member in members]) if before.period_names else None,
            )
        if has_time_choice(before.result, after.result):
            day = cls._of_classes(before.periods[0], after.periods[0], logsum_gains(before, after))
            return cls(day.by_origin, day.notes, np.full((len(before.periods), *day.by_origin.shape), np.nan))
        if before.periods:
            hours = list(map(cls.of, before.periods, after.periods))
            named = zip(before.period_names, hours, strict=True)
            by_period = np.stack([hour.by_origin for hour in hours])
            notes = tuple(f"In period {name}: {note}" for name, hour in named for note in hour.notes)
            return cls(np.tensordot(after.hours, by_period, 1), notes, by_period)
        return cls._of_classes(before, after)

    @classmethod
    def _of_classes(cls, before: Accounts, after: Accounts, logsums: Any = None) -> "Gains":
        rows, notes = [], []
        for position, name in enumerate(after.result.class_names or [None]):
            old, new = before.travellers(position), after.travellers(position)
            whose = "" if name is None else f" of class {name}"
            gain, note = _gain(old, new, whose, logsums and logsums[position])
            rows.append(np.broadcast_to(new.value_of_time * gain, len(new.surplus)))
            notes.append(note)
        return cls(np.stack(rows), tuple(filter(None, notes)))


def has_time_choice(*results: Equilibrium) -> bool:
    return any(result.time_choice is not None for result in results)


def _gain(old: Travellers, new: Travellers, whose: str, logsum: Any) -> tuple[Amounts | float, str]:
    """One class's gain by origin, in units of cost, and any note. `logsum` is from `logsum_gains`."""

    def unknown(reason: str, remedy: str) -> tuple[float, str]:
        return np.nan, f"{reason}, so the change in surplus and welfare has no meaning. {remedy}."

    if not is_same(old.value_of_time, new.value_of_time):
        values = f"{old.value_of_time:.8g} before, and {new.value_of_time:.8g} after"
        return unknown(f"The value of time{whose} differs ({values})", "Give both problems the same")
    if logsum is not None:
        gain, cause = logsum
        remedy = "Solve both with the same demand and time_choice, and a route for every trip"
        return unknown(f"{cause}{whose} differs between the two", remedy) if cause else (gain, "")
    lost, won = np.isinf(new.cost) & (old.trips > 0), np.isinf(old.cost) & (new.trips > 0)
    if not is_same(old.unassigned, new.unassigned) or (old.is_fixed and new.is_fixed and (lost | won).any()):
        counts = f"{old.unassigned:,.8g} trips{whose} have no route before, and {new.unassigned:,.8g} after"
        return unknown(
            f"{counts}. They are not the same trips", "Keep a route for them, or make demand elastic"
        )
    change = new.surplus - old.surplus
    if old.is_fixed and new.is_fixed:
        if is_same(old.trips, new.trips):
            return change, ""
        return unknown(f"The fixed demand{whose} differs between the two", "Solve both with the same demand")
    if old.constant is not None and new.constant is not None and is_same(old.constant, new.constant):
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
    if not (old.is_fixed or new.is_fixed) and is_same(_surplus_constant(old), _surplus_constant(new)):
        return change, ""
    return unknown(f"The demand{whose} differs between the two", "Solve both with the same demand")


def _tolerance(old: Travellers, new: Travellers) -> float:
    """The relative error to allow for in the two solves."""
    return max(SAME, 100 * old.error, 100 * new.error)


def _explains(one: Travellers, other: Travellers) -> bool:
    """Whether the demand function of `one` also gives the trips of `other`, at its costs."""

    def wanted(function: Any, owner: Travellers, at: Travellers) -> Amounts:
        trips = trips_at(function, jnp.asarray(owner.in_own_order(at.cost)))
        return np.asarray(trips, float)[np.ix_(owner.zones, owner.zones)]

    def mismatch(side: Travellers) -> float:
        return np.abs(wanted(one.function, one, side) - side.trips).sum() / (side.trips.sum() or 1)

    if other.function is None:
        return mismatch(other) <= max(_tolerance(one, other), 100 * mismatch(one))
    return all(
        is_same(wanted(one.function, one, at), wanted(other.function, other, at)) for at in (one, other)
    )


def _surplus_constant(side: Travellers) -> Amounts:
    """By pair, what the constant that its surplus leaves out is proportional to. NaN if that is not known."""
    cost = jnp.asarray(side.in_own_order(side.cost))
    weight = surplus_constant(side.function, cost)
    if weight is None:
        weight = jnp.where(has_finite_area(side.function, cost), 0, jnp.nan)
    return np.asarray(weight, float)[np.ix_(side.zones, side.zones)]
