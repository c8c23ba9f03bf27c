"""The periods and the classes that the trips come in, and how long each period is."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, listing
from ..matrices.parts import named_in
from ..matrices.trips import Trips
from ..reader.cells import as_id, words
from ..reader.clock import Window, as_window
from ..reader.reading import Reading
from ..reader.table import Floats
from .blanks import amount
from .vocabulary import Mode, Source


class Span(NamedTuple):
    """A period. Its clock times may be unknown."""

    name: str
    hours: float
    window: Window | None = None


def periods_of(parts: Sequence[Trips], source: Source | None, reading: Reading) -> list[Span]:
    """In their order. There are none if the problem is one of a single steady state."""
    given, by_name = named_in(reading, "hours"), dict[str, list[Trips]]()
    for part in parts:
        if part.period is not None:
            by_name.setdefault(words(part.period), []).append(part)
    spelling = {name: str(own[0].period) for name, own in by_name.items()} | {words(n): n for n in given}
    where = parts[0].source if parts else "The demand"
    has_lengths = any(part.table and part.table.has_values("hours") for part in parts if part.period)
    has_timetable = source is not None and source.by_time is not None
    is_stated = (has_lengths and "hours" not in reading.given) or has_timetable
    if not spelling and has_timetable and source and source.window and "hours" not in reading.given:
        return [Span(str(source.window), source.window.length / 60, source.window)]
    if not (given or len(by_name) > 1 or (by_name and is_stated)):
        return []

    if len(spelling) > 1 and (loose := [part.source for part in parts if part.period is None]):
        raise InputError(
            f"{loose[0]} does not say in which of the periods {', '.join(spelling.values())} its trips are. "
            "Give it a column period, or pass a matrix for each."
        )
    if by_name and (strangers := [name for name in given if words(name) not in by_name]):
        found = listing((spelling[name] for name in by_name), len(by_name), most=24)
        raise InputError(f"hours names the period {strangers[0]!r}, but {where} has only {found}.")
    time_sets = source.time_sets if source else {}
    spans = [_stated(n, by_name.get(k, []), time_sets, reading) for k, n in spelling.items()]
    spans = [_overruled(span, given[span.name]) if span.name in given else span for span in spans]
    if given.keys() == set(spelling.values()):
        spans.sort(key=lambda span: list(given).index(span.name))
    elif all(span.window for span in spans) and not has_lengths:
        spans.sort(key=lambda span: span.window or ())
    elif all(span.name.isdecimal() for span in spans):
        spans.sort(key=lambda span: int(span.name))

    if "hours" in reading.given and not given:
        reading.leave_open(f"The trips have periods, so give hours by name, as in {_example(spans)}.")
    elif unknown := [span for span in spans if np.isnan(span.hours)]:
        table = next((part.table for part in parts if part.table and "period" in part.table), None)
        adding = f", or pass ignore={[table['period'].heading]} to add them up" if table and spans[1:] else ""
        reading.leave_open(
            f"{where} has trips for {'more than one period' if spans[1:] else 'a period'}, and does not say "
            f"how long {listing((span.name for span in unknown), len(unknown), most=24)} "
            f"{'are' if unknown[1:] else 'is'}. Give each one's length, as in {_example(unknown)}{adding}."
        )
    for one, other in combinations([span for span in spans if span.name not in given], 2):
        if one.window and other.window and np.any(one.window.minutes & other.window.minutes):
            reading.leave_open(
                f"The periods {one.name} and {other.name} overlap, so trips may be counted twice. "
                "Remove one, or give their lengths with hours=."
            )
            break
    return [span._replace(hours=1.0) if np.isnan(span.hours) else span for span in spans]


def _example(spans: Sequence[Span]) -> str:
    return f"hours={ {span.name: 2 + k % 2 for k, span in enumerate(spans[:6])} }"


def _stated(name: str, parts: Sequence[Trips], time_sets: Mapping[str, Window], reading: Reading) -> Span:
    """What the files say of a period: by its name, or in the columns of its rows."""
    texts, lengths = [name], set[float]()
    for table in filter(None, (part.table for part in parts)):
        texts += sorted(set(table.texts("window")))
        lengths |= set(table.numbers("hours", optional=True, signed=True).tolist())
    defined = {words(each): window for each, window in time_sets.items()}
    windows = {found for text in texts if (found := defined.get(words(as_id(text))) or as_window(text))}
    lengths = {length for length in lengths if not np.isnan(length)}
    if len(windows) > 1 or len(lengths) > 1 or min(lengths, default=1) <= 0:
        if name not in named_in(reading, "hours"):
            said = listing(sorted(map(str, windows if len(windows) > 1 else lengths)), len(windows | lengths))
            reading.leave_open(f"{parts[0].source} gives the hours of {name} as {said}. Correct them.")
        return Span(name, 1.0)
    span = Span(name, np.nan) if not windows else Span(name, min(windows).length / 60, min(windows))
    return _overruled(span, min(lengths)) if lengths else span


def _overruled(span: Span, hours: Any) -> Span:
    """With other clock times, or with a length that keeps them only if it fits."""
    if isinstance(hours, str):
        if not (window := as_window(hours)):
            raise InputError(
                f"hours of {span.name} is {hours!r}. Write a number, or times as in '07:00-09:00'."
            )
        return Span(span.name, window.length / 60, window)
    hours = amount(hours, f"hours of {span.name}", positive=True)
    return Span(span.name, hours, span.window if abs(hours - span.hours) < 0.01 else None)


def classes_of(
    modes: Sequence[Mode], parts: Sequence[list[Trips]], reading: Reading
) -> list[tuple[Mode, list[Trips]]]:
    """Each class with its trips. They are the format's modes, unless `pce=` divides the only one."""
    if "pce" not in reading.given:
        return list(zip(modes, parts, strict=True))
    if not (given := named_in(reading, "pce")) or len(modes) > 1:
        raise InputError("pce is a dict of car units by class, such as {'car': 1, 'truck': 2}, for one mode.")
    if len(given) == 1 and not any(part.user_class for part in parts[0]):
        by_class = dict.fromkeys(given, parts[0])
    else:
        names = dict.fromkeys(part.user_class or "trips without a class" for part in parts[0])
        if names.keys() != given.keys():
            raise InputError(
                f"pce names {', '.join(given)}, but the demand has {', '.join(names) or 'no trips'}. "
                "Give each class in it, and no other."
            )
        by_class = {name: [part for part in parts[0] if part.user_class == name] for name in given}
    return [
        (modes[0]._replace(name=name, pce=amount(given[name], f"pce of {name}", positive=True)), own)
        for name, own in by_class.items()
    ]


def matrices_of(
    users: Sequence[tuple[Mode, list[Trips]]],
    spans: Sequence[Span],
    zones: list[Any],
    kind: str,
    reading: Reading,
) -> Floats:
    """The trips by class, period, origin and destination. Without periods, that axis has length one."""
    trips = np.zeros((len(users), len(spans) or 1, len(zones), len(zones)))
    position = {words(span.name): k for k, span in enumerate(spans)}
    for matrices, (_, parts) in zip(trips, users, strict=True):
        for part in parts:
            matrices[position.get(words(part.period), 0)] += part.matrix(zones, reading, kind=kind)
    return trips
