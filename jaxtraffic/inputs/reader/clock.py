"""Times of day, as files write them."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import folded

DAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "holiday")
"""In the order of GMNS's `time_day`."""
MINUTES = 24 * 60

_TIME = r"\d{1,2}[:.]?\d\d(?::00)?(?: ?[ap]m)?"
_WINDOW = re.compile(rf"(?:([01]{{8}})_)?({_TIME}) *(?:[-_\u2013\u2014]|to) *({_TIME})")


class Window(NamedTuple):
    """A start and a length in minutes, on some days of the week. It may run past midnight."""

    start: int
    length: int
    days: frozenset[str] = frozenset(DAYS)

    @property
    def minutes(self) -> NDArray[np.bool_]:
        """Which minutes of a day it covers."""
        return (np.arange(MINUTES) - self.start) % MINUTES < self.length

    def __str__(self) -> str:
        ends = self.start, (self.start + self.length - 1) % MINUTES + 1
        return "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in ends)


def as_window(text: Any) -> Window | None:
    """From `07:00-09:00`, `0700_0900` or GMNS's `01111100_0700_0900`. None for anything else."""
    if not (found := _WINDOW.fullmatch(folded(str(text)))):
        return None
    bits, first, last = found.groups()
    start, end = _minute(first), _minute(last)
    if start is None or end is None or first.endswith("m") != last.endswith("m"):
        return None
    # 9:00-3:00 is more likely six hours on a twelve-hour clock than eighteen.
    if end < start < 13 * 60 and not (last.startswith("0") or last.endswith("m")):
        return None
    if start == end != 0:
        return None
    days = frozenset(day for day, bit in zip(DAYS, bits or "1" * 8, strict=True) if bit == "1")
    return Window(start % MINUTES, (end - start) % MINUTES or MINUTES, days)


def _minute(time: str) -> int | None:
    digits = re.sub(r"\D", "", re.sub(r"(?<=:\d\d):00", "", time))
    hour, minute = int(digits[:-2]), int(digits[-2:])
    if time.endswith("m") and hour <= 12:
        hour = hour % 12 + 12 * time.endswith("pm")
    if minute > 59 or 60 * hour + minute > MINUTES:
        return None
    return MINUTES if (hour, minute) == (23, 59) else 60 * hour + minute
