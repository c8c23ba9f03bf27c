"""Figures as a reader wants them: few digits, a sign where they are changes, and their unit."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...errors import InputError

MINUS, BLANK = "\N{MINUS SIGN}", "\N{EN DASH}"


@dataclass(frozen=True)
class Units:
    """The names of the user's units, which a result does not know."""

    time: str = "time units"
    distance: str = "distance units"
    money: str = "money units"

    @classmethod
    def of(cls, given: Any) -> "Units":
        given, known = {} if given is None else given, {field.name for field in fields(cls)}
        if not isinstance(given, Mapping) or given.keys() - known:
            example = {"time": "minutes", "distance": "km", "money": "euros"}
            raise InputError(f"units must be all or part of a dict such as {example}, not {given!r}.")
        return cls(**{name: str(unit) for name, unit in given.items()})


def figure(value: float, *, signed: bool = False, like: float | None = None) -> str:
    """`value` with enough decimals for three significant digits, in itself or in `like` if that is given."""
    if not np.isfinite(value):
        return BLANK
    size = abs(value if like is None else like)
    decimals = int(np.clip(2 - np.floor(np.log10(size)), 0, 9)) if 0 < size < np.inf else 0
    if round(value, decimals) == 0:
        return "0"
    return f"{value:{'+' if signed else ''},.{decimals}f}".replace("-", MINUS)


def percent(change: float, base: float) -> str:
    """A change as a part of its base, or nothing if there is no such part."""
    if not (change and base > 0 and np.isfinite(change)):
        return ""
    part = 100 * change / base
    return f"{figure(part, signed=True, like=10 * abs(part))}%"


def without_noise(change: Any, size: Any) -> Any:
    """`change`, or zero where it is so small relative to `size` that it may be the solve's error."""
    return np.where(np.abs(change) <= 1e-7 * np.abs(size), 0.0, change)
