"""Numbers that the caller gives: weights, and values for the links that lack their own."""

from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ..reader.cells import as_id
from ..reader.reading import Reading, count
from ..reader.table import Floats, Mask, Table
from . import streets
from .doubts import overlooked
from .links import Links

MISSING = "the value is missing: the cell is {}"


def amount(value: Any, name: str, *, positive: bool = False) -> float:
    is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
    if not (is_number and 0 <= value < np.inf) or (positive and not value):
        least = "positive" if positive else "zero or more"
        raise InputError(f"{name} must be a finite number, {least}, not {value!r}.")
    return float(value)


def filled(
    values: Floats, needed: Mask, links: Links, name: str, reading: Reading, unit: float = 1
) -> Floats:
    """Blanks take the argument `name`, or else a street's default, which `unit` converts."""
    table, values = links.table, values.copy()
    if len(rows := np.flatnonzero(needed & np.isnan(values))) and name in reading.given:
        values[rows] = _by_type(reading.given[name], table.take(rows), name, links.are_streets)
        reading.note(f"{table.source}: {name}= filled in {count(len(rows), 'link')}.")
    if len(rows := np.flatnonzero(needed & np.isnan(values))) and links.are_streets:
        overlooked(table, name, reading)
        values[rows] = unit * streets.defaults(table, name)[rows]
        reading.warn(f"On {count(len(rows), 'link')}, used the default {name} of the highway type.")
    return values


def _by_type(given: Any, table: Table, name: str, may_lack_types: bool) -> Any:
    """A number serves all links, and a dict those of the types that it names."""
    if not hasattr(given, "items"):
        return amount(given, name, positive=True)
    by_type = {as_id(str(kind).lower()): amount(value, name, positive=True) for kind, value in given.items()}
    values, kinds = np.full(len(table), np.nan), np.full(len(table), "", object)
    for role in [role for role in ("highway", "facility_type", "link_type") if table.has_values(role)]:
        own, kinds = table.each(role, lambda text: by_type.get(as_id(text), np.nan)), table.texts(role)
        values = np.where(np.isnan(own), values, own)
    if (missing := sorted(set(kinds[np.isnan(values)]))) and not may_lack_types:
        raise InputError(f"{name} lacks the link_type {listing(map(repr, missing), len(missing), 20)}.")
    return values
