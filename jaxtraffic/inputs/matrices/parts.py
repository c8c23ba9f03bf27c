"""Demand in parts, one for each period and class: the rows of a long table, or matrices by name."""

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...labels.index import is_frame
from ..reader.cells import as_id, folded, words
from ..reader.clock import as_window
from ..reader.reading import Reading
from ..reader.sources import format_of, split_part
from ..reader.table import Table
from ..reader.text import is_path, name_of
from .forms import as_trips, period_role
from .omx import load_omx, matrix_names
from .trips import Trips


def as_parts(
    demand: Any, reading: Reading, places: Container[Any] = (), periods: Iterable[str] = ()
) -> list[Trips]:
    """Any form of demand, or a dict of them by name. `periods` are names that the format defines."""
    if isinstance(demand, list) and demand and all(isinstance(part, Trips) for part in demand):
        return demand
    file, matrix = split_part(demand)
    is_omx = is_path(file) and matrix is None and format_of(file)[0] == "hdf5"
    if is_omx and len(names := matrix_names(file)) > 1:
        source, pick = name_of(file), f"name one as in '{name_of(file)}:{names[0]}'"
    elif _is_by_name(demand):
        source, names, pick = "The demand", list(demand), "pass one alone"
    else:
        return _split(as_trips(demand, reading, places, may_split=True), reading)

    known = [*named_in(reading, "hours"), *periods]
    kept = [name for name in names if not reading.ignores(name)] or names
    labels = {name: _labels(str(name), known, named_in(reading, "pce")) for name in kept}
    if not (claimed := [name for name in kept if any(labels[name])]) and len(kept) > 1:
        reading.leave_open(
            f"{source} has more than one matrix: {listing(map(repr, kept), len(kept), most=20)}. "
            f"If they are periods, give their lengths, as in hours={dict.fromkeys(kept[:2], 2)}. "
            f"If they are classes, give their car units, as in pce={dict.fromkeys(kept[:2], 1)}. "
            f"For names such as am_car, give both. Otherwise {pick}."
        )
    elif claimed and (others := [name for name in kept if name not in claimed]):
        reading.leave_open(
            f"{source} also has {listing(map(repr, others), len(others), most=20)}. Name each in hours= or "
            f"pce=, or pass ignore={others} to go on without."
        )
    parts = []
    for name in claimed or kept[:1]:
        own, (period, user_class) = (
            load_omx(file, name, None, reading) if is_omx else demand[name],
            labels[name],
        )
        for part in as_parts(own, reading, places, periods):
            if (period and part.period and words(period) != words(part.period)) or (
                user_class and part.user_class and user_class != part.user_class
            ):
                reading.leave_open(f"{source}: {name!r} holds trips of another period or class. Remove them.")
            part = replace(part, period=period or part.period, user_class=user_class or part.user_class)
            parts.append(replace(part, source=part.source if is_path(own) else f"{source}'s {name}"))
    _refuse_twins(parts, reading)
    return parts


def named_in(reading: Reading, option: str) -> dict[str, Any]:
    """The entries of `hours=` or `pce=`, by the name of each period or class."""
    given: Any = reading.given.get(option)
    if not hasattr(given, "items"):
        return {}
    named = {str(as_id(name)): value for name, value in given.items()}
    if not 0 < len(given) == len(set(map(words, named))):
        raise InputError(f"{option} has the keys {list(given.keys())}. They must be different names.")
    return named


def find(name: str, text: str) -> re.Match[str] | None:
    """A name among the words of a text, whatever its case and punctuation."""
    pattern = r"[\W_]*".join(map(re.escape, words(name).split("_")))
    return re.search(rf"(?<![^\W_]){pattern}(?![^\W_])", folded(text).casefold())


def take_name(names: Iterable[str], text: str) -> tuple[str | None, str]:
    """The longest of `names` that is among the words of a text, and the rest of that text."""
    for spaced in (text, re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text)):
        for name in sorted(names, key=len, reverse=True):
            if found := find(name, spaced):
                return name, (found.string[: found.start()] + found.string[found.end() :]).strip(" _-")
    return None, text


def _is_by_name(demand: Any) -> bool:
    """A dict of whole demands, and not of a table's columns or of pairs."""

    def is_whole(own: Any) -> bool:
        is_pairs = isinstance(own, Mapping) and all(isinstance(pair, tuple) for pair in own)
        return is_pairs or is_path(own) or is_frame(own)

    is_named = isinstance(demand, Mapping) and all(isinstance(name, str | int) for name in demand)
    return is_named and bool(demand) and all(map(is_whole, demand.values()))


def _labels(name: str, periods: list[str], classes: Iterable[str]) -> tuple[str | None, str | None]:
    """The period and the class that a matrix's name holds."""
    user_class, rest = take_name(classes, name)
    return take_name(periods, rest)[0] or (rest if as_window(rest) else None), user_class


def _refuse_twins(parts: list[Trips], reading: Reading) -> None:
    first: dict[Any, Trips] = {}
    for part in parts:
        if (other := first.setdefault((words(part.period), part.user_class), part)) is not part:
            reading.leave_open(
                f"{other.source} and {part.source} would be added up. Tell them apart with hours= or pce=, "
                "or name one in ignore=."
            )
            return


def _split(trips: Trips, reading: Reading) -> list[Trips]:
    """A long table's rows by period and class."""
    if (table := trips.table) is None:
        return [trips]
    periods = _names(table, period_role(table), named_in(reading, "hours"), reading)
    classes = _names(table, "class", pce := named_in(reading, "pce"), reading)
    if not pce:
        if len(found := list(dict.fromkeys(classes))) > 1:
            reading.unless_ignored(
                heading := str(table["class"].heading),
                f"{table.source} has rows for more than one {heading}. Give each one's car units, "
                f"as in pce={dict.fromkeys(found[:6], 1)}",
            )
        classes = [None] * len(table)
    groups: dict[tuple[Any, Any], list[int]] = {}
    for row, labels in enumerate(zip(periods, classes, strict=True)):
        groups.setdefault(labels, []).append(row)
    return [
        replace(trips.take(np.array(rows)), period=period, user_class=user_class)
        for (period, user_class), rows in groups.items()
    ]


def _names(table: Table, role: str, given: Iterable[str], reading: Reading) -> list[str | None]:
    """One spelling for each name in a column: the argument's, or else the first."""
    if not table.has_values(role):
        return [None] * len(table)
    ids, spelling = table.ids(role, optional=True), {words(name): name for name in given}
    names = {id: spelling.setdefault(words(id), str(id)) for id in dict.fromkeys(ids) if id is not None}
    reading.doubt(table, [id is None for id in ids], role, "the name is missing. Fill it in")
    return [names.get(id, next(iter(names.values()))) for id in ids]
