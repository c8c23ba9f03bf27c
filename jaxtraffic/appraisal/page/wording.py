"""Figures as a reader wants them: few digits, a sign where they are changes, and their unit."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...inputs.builder.units import METRES, SECONDS, unit
from .tables import Label

MINUS, BLANK = "\N{MINUS SIGN}", "\N{EN DASH}"
_EXAMPLE = {"time": "minutes", "distance": "km", "money": "euros"}
_MAGNITUDES = {"billion ": 1e9, "million ": 1e6}


class Unit(NamedTuple):
    """A unit to show, and the factor that converts the model's figures to it."""

    name: str
    factor: float = 1.0


@dataclass(frozen=True)
class Units:
    """The names of the model's units, which a result does not know. Only known names are converted."""

    time: str = "time units"
    distance: str = "distance units"
    money: str = "money units"
    amounts: Mapping[str, str] = field(default_factory=dict)  # By externality.

    @classmethod
    def of(cls, given: Any, externalities: Sequence[str] = ()) -> "Units":
        given = {} if given is None else given
        if not isinstance(given, Mapping) or given.keys() - {*_EXAMPLE, *externalities}:
            example = _EXAMPLE | dict.fromkeys(externalities, "kg")
            raise InputError(f"units must be all or part of a dict such as {example}, not {given!r}.")
        stated = {name: str(written) for name, written in given.items() if written}
        return cls(**{name: stated.pop(name) for name in _EXAMPLE if name in stated}, amounts=stated)

    @property
    def unstated(self) -> list[str]:
        return [name for name in _EXAMPLE if getattr(self, name) == getattr(Units, name)]

    def of_amount(self, externality: str) -> str:
        return self.amounts.get(externality, "units")

    @property
    def total_time(self) -> Unit:
        return self._time_in("hour")

    @property
    def trip_time(self) -> Unit:
        return self._time_in("minute")

    def change_in_trip_time(self, changes: ArrayLike) -> Unit:
        """Seconds if all the changes are below a minute."""
        seconds = self._time_in("second")
        return seconds if 0 < seconds.factor * largest(changes) < 60 else self.trip_time

    @property
    def total_distance(self) -> Unit:
        if (known := _recognised(self.distance, "length_unit")) is None:
            return Unit(self.distance)
        if known in ("mile", "foot"):
            return Unit("miles", METRES[known] / METRES["mile"])
        return Unit("km", METRES[known] / METRES["km"])

    @property
    def value_of_time(self) -> Unit:
        if _recognised(self.time, "time_unit"):
            return Unit(f"{self.money} an hour", 1 / self.total_time.factor)
        return Unit(f"{self.money} / {self.time}")

    def _time_in(self, wanted: str) -> Unit:
        known = _recognised(self.time, "time_unit")
        return Unit(f"{wanted}s", SECONDS[known] / SECONDS[wanted]) if known else Unit(self.time)


def figure(value: float, *, signed: bool = False, like: float | None = None) -> str:
    """`value` with enough decimals for three significant digits, in itself or in `like` if that is given."""
    if not np.isfinite(value):
        return BLANK
    size = float(f"{abs(value if like is None else like):.3g}")
    decimals = int(np.clip(2 - np.floor(np.log10(size)), 0, 9)) if 0 < size < np.inf else 0
    if round(value, decimals) == 0:
        return "0"
    return f"{value:{'+' if signed else ''},.{decimals}f}".replace("-", MINUS)


def largest(values: ArrayLike) -> float:
    sizes = np.abs(np.asarray(values, float))
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def magnitude(values: ArrayLike, name: str) -> Unit:
    """The unit `name`, or millions or billions of it if the largest of `values` calls for them."""
    word = next((word for word, size in _MAGNITUDES.items() if largest(values) >= size), "")
    return Unit(f"{word}{name}".strip(), 1 / _MAGNITUDES.get(word, 1))


def amount(value: float, name: str = "", *, signed: bool = False) -> str:
    """A figure with its unit, as in "1.25 million euros"."""
    shown = magnitude(value, name)
    return f"{figure(shown.factor * value, signed=signed)} {shown.name}".strip()


def series(
    label: str, values: ArrayLike, shown: Unit, *, signed: bool = True, beside: ArrayLike | None = None
) -> tuple[Label, list[str]]:
    """A row or column of a table. The figures share a magnitude, with each other or with those `beside`."""
    values = shown.factor * np.asarray(values, float)
    scale = magnitude(values if beside is None else beside, shown.name)
    values = scale.factor * values
    # Equal decimals line up, but must not round a small figure away.
    likes = np.minimum(largest(values), 50 * np.abs(values))
    cells = [figure(value, signed=signed, like=like) for value, like in zip(values, likes, strict=True)]
    return Label(label, scale.name), cells


def percent(change: float, base: float) -> str:
    """A change as a part of its base, or nothing if there is no such part."""
    if not (change and base > 0 and np.isfinite(change)):
        return ""
    part = 100 * change / base
    return f"{figure(part, signed=True, like=10 * abs(part))}%"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def sign(value: float) -> str:
    return "gain" if value > 0 else "loss" if value < 0 else ""


def without_noise(change: Any, size: Any) -> Any:
    """`change`, or zero where it is so small relative to `size` that it may be the solve's error."""
    return np.where(np.abs(change) <= 1e-7 * np.abs(size), 0.0, change)


def _recognised(written: str, option: str) -> str | None:
    with suppress(InputError):
        return unit(written, option)
    return None
