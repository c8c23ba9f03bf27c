"""The table of links as it stands in each period. All the rules for one table then apply to each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..matrices.parts import named_in
from ..reader.reading import Reading
from ..reader.table import Mask, Table
from . import access
from .edits import changed, values, with_rows
from .links import Links
from .period_columns import from_columns
from .periods import Span
from .timetable import changes_by_time

_NEEDED = [
    ("link_capacity", "capacity", "lane_capacity"),
    ("free_time", "travel_time", "free_speed"),
    ("lanes",),
]


class Variation(NamedTuple):
    """The links that are open at any time, and what they are like by default and in each period.

    Attributes:
        closed: For each period, the links that cars may not use then. Their rows are those of `usual`.
    """

    links: Links
    usual: Table
    tables: list[Table]
    closed: list[Mask]

    def without(self, reasons: Sequence[str], reading: Reading) -> "Variation":
        kept = np.flatnonzero([not reason for reason in reasons])
        if len(kept) == len(reasons):
            return self
        tables, closed = [t.take(kept) for t in self.tables], [mask[kept] for mask in self.closed]
        return Variation(self.links.without(reasons, reading), self.usual.take(kept), tables, closed)


def variation(links: Links, spans: Sequence[Span], reading: Reading) -> Variation:
    """From columns such as `capacity_am` and `VDF_cap2`, and then from the table by time of day."""
    source, timed = links.source, changes_by_time(links, spans, reading)
    if not spans:
        if "capacity_per_hour" in reading.given:
            reading.leave_open("capacity_per_hour= is for a day with periods. For one, give hours= alone.")
        _doubt_class_uses([links.table], reading)
        reasons = access.closing_reasons(links.table, source, reading)
        return Variation(links, links.table, [], []).without(reasons, reading)

    plain, usual, tables = from_columns(links.table, spans, reading)
    links = replace(links, table=plain)
    tables = [changed(table, changes, reading) for table, changes in zip(tables, timed, strict=True)]
    if source.by_time is not None:
        reading.note(f"{source.by_time.source} was applied to the periods.")
    _doubt_class_uses(tables, reading)
    by_period = []
    for span, table in zip(spans, tables, strict=True):
        with reading.during(span.name) as own:
            by_period.append(access.closing_reasons(table, source, own))
    closed = np.array(by_period) != ""
    with reading.during(None) as own:
        is_barred = np.array(access.closing_reasons(usual, source, own)) != ""

    # A period can close a link but not open one. So a link that opens for a while is usually as it is then.
    for table, is_closed in zip(tables, closed, strict=True):
        usual = with_rows(usual, table, is_barred & ~is_closed, reading)
        is_barred &= is_closed
        for roles in _NEEDED:
            lacks = np.all([np.isnan(values(usual, role)) for role in roles], axis=0)
            usual = with_rows(usual, table, lacks & ~is_closed, reading, roles)
    tables = [with_rows(table, usual, mask, reading) for table, mask in zip(tables, closed, strict=True)]
    never = np.where(closed.all(axis=0), by_period[0], "").tolist()
    return Variation(links, usual, tables, list(closed)).without(never, reading)


def _doubt_class_uses(tables: Sequence[Table], reading: Reading) -> None:
    """The names in `pce=` are the user's own, so nothing ties them to the file's uses."""
    for role in ("allowed_uses", "modes") if len(named_in(reading, "pce")) > 1 else ():
        if len({text for table in tables for text in table.texts(role)}) > 1:
            reading.unless_ignored(
                "class_uses",
                f"All classes would use the links that are open to cars, whatever else {role} says. "
                "Read one class at a time and give each UserClass its bans",
            )
