"""The table of links as it stands in each period. All the rules for one table then apply to each."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..matrices.parts import named_in, take_name
from ..reader.cells import blanks, key
from ..reader.headings import spellings
from ..reader.reading import Reading
from ..reader.table import Column, Mask, Table
from . import access
from .capacities import is_per_lane
from .doubts import has_numbers
from .links import Links
from .periods import Span
from .timetable import Changes, changes_by_time, values, varying_roles
from .vocabulary import LINKS, VARYING

_AMOUNTS = ("link_capacity", "capacity", "lane_capacity", "background")
_NEEDED = [_AMOUNTS[:3], ("free_time", "travel_time", "free_speed"), ("lanes",)]
_MAY_MATTER = re.compile("cap(?!t)|toll(?!able|min|max)|lanes|speed|preload|fixedcost")
_HOURLY = re.compile(r"(?i)(/|per)[\W_]*h|hourly|[vc]ph")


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

    columns = _by_period(links.table, spans, reading)
    links = replace(links, table=_without(links.table, [column for _, _, column in columns]))
    usual, tables = _from_columns(links.table, columns, spans, reading)
    tables = [_changed(table, changes, reading) for table, changes in zip(tables, timed, strict=True)]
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
        usual = _with_rows(usual, table, is_barred & ~is_closed, reading)
        is_barred &= is_closed
        for roles in _NEEDED:
            lacks = np.all([np.isnan(values(usual, role)) for role in roles], axis=0)
            usual = _with_rows(usual, table, lacks & ~is_closed, reading, roles)
    tables = [_with_rows(table, usual, mask, reading) for table, mask in zip(tables, closed, strict=True)]
    never = np.where(closed.all(axis=0), by_period[0], "").tolist()
    return Variation(links, usual, tables, list(closed)).without(never, reading)


def _by_period(table: Table, spans: Sequence[Span], reading: Reading) -> list[tuple[int, str, Column]]:
    """The period and role of each column that is for one period."""
    names, in_use = [span.name for span in spans], {table[role]: role for role in table.roles}
    are_numbers = set(names) == {str(k + 1) for k in range(len(names))}

    def period_and_stem(column: Column) -> tuple[int | None, str]:
        if numbered := re.fullmatch(r"(vdf\D+)([1-9]\d*)", key(column.label)):
            number = int(numbered[2])
            position = (
                None if number > len(names) else names.index(str(number)) if are_numbers else number - 1
            )
            return position, numbered[1]
        name, rest = take_name(names, str(column.label))
        return None if name is None else names.index(name), key(rest)

    known = spellings(LINKS) | {period_and_stem(column)[1]: role for column, role in in_use.items()}
    known = {stem: role for stem, role in known.items() if reading.chosen["links"].get(role, "") is not None}
    found: dict[tuple[int, str], Column] = {}
    for column in table.columns:
        period, stem = period_and_stem(column)
        role, label = in_use.get(column) or known.get(stem), str(column.label)
        if period is None or (role in VARYING and role not in varying_roles(reading)):
            continue
        is_alike = role and (role not in table or _unit(column) in (_unit(table[role]), ""))
        if role in VARYING and is_alike and found.setdefault((period, role), column) is column:
            if (
                period
                and stem.startswith("vdf")
                and not are_numbers
                and list(named_in(reading, "hours")) != names
            ):
                reading.leave_open(
                    f"{table.source} numbers its VDF columns by period. "
                    "List all the periods in that order in hours=."
                )
        elif column not in in_use and (role in VARYING or _MAY_MATTER.search(stem)) and has_numbers(column):
            fault = f"{table.source}: the column {label} would not be applied"
            reading.unless_ignored(
                label, f"{fault}. Name it as in capacity_{names[period]}, in the usual unit"
            )
    return [(period, role, column) for (period, role), column in found.items()]


def _unit(column: Column) -> str:
    return "".join(re.findall(r"[(\[].*", str(column.label).lower()))


def _without(table: Table, columns: Sequence[Column]) -> Table:
    """Without those of the columns that have no role."""
    spent = set(table.spare) & set(columns)
    kept = [column for column in table.columns if column not in spent]
    return replace(table, columns=kept, roles={role: kept.index(table[role]) for role in table.roles})


def _from_columns(
    table: Table, columns: list[tuple[int, str, Column]], spans: Sequence[Span], reading: Reading
) -> tuple[Table, list[Table]]:
    """The usual table and each period's, with capacities per hour."""
    changes: list[Changes] = [{} for _ in spans]
    usual, is_hourly = table, _is_hourly(table, columns, spans, reading)
    for period, role, column in columns:
        own = replace(
            table, columns=[*table.columns, column], roles={**table.roles, role: len(table.columns)}
        )
        cells = values(own, role)
        if role in _AMOUNTS and not is_hourly and not _HOURLY.search(str(column.label)):
            cells = cells / spans[period].hours
        changes[period][role] = cells
        if role not in table:  # The heading may give a unit.
            usual = _with_cells(usual, role, values(usual, role), column)
        elif table[role] is column:
            usual = _with_cells(usual, role, cells)
    # The first period's column serves periods that have none, but does not fill the blanks of another's.
    borrowed = {role for _, role, column in columns if role in table and table[role] is column}
    tables = []
    for own_changes in changes:
        own = usual
        for role in borrowed & own_changes.keys():
            own = _with_cells(own, role, own_changes[role])
        tables.append(_changed(own, own_changes, reading))
    return usual, tables


def _is_hourly(
    table: Table, columns: list[tuple[int, str, Column]], spans: Sequence[Span], reading: Reading
) -> bool:
    """Regional models and Path4GMNS give a period's capacity for all its hours, and others for one."""
    found = [(period, column) for period, role, column in columns if role in _AMOUNTS[:3]]
    if (given := reading.get("capacity_per_hour")) is not None:
        if not (given or found):
            reading.leave_open(
                f"No capacity in {table.source} belongs to a period. Give capacities per hour."
            )
        return bool(given)
    doubtful = [c for period, c in found if spans[period].hours != 1 and not _HOURLY.search(str(c.label))]
    # As for one period, giving the hours says that a lone VDF_cap1 is hourly.
    if doubtful and not ("hours" in reading.given and [key(c.label) for _, c in found] == ["vdfcap1"]):
        reading.leave_open(
            f"{doubtful[0].label} in {table.source} may be for one hour or for its whole period. "
            "Pass capacity_per_hour=True or capacity_per_hour=False."
        )
    return True


def _changed(table: Table, changes: Changes, reading: Reading) -> Table:
    """With new values. They show even where another column comes first, as a time does before a speed."""
    if not changes:
        return table
    if "lanes" in changes and np.any(loses_all := (changes["lanes"] == 0) & (values(table, "lanes") != 0)):
        # This closes even a connector, which may be without lanes from the start.
        changes = changes | {"closed": np.where(loses_all, 1, changes.get("closed", np.nan))}
    stated = {role: ~blanks(cells) for role, cells in changes.items()}
    never = np.zeros(len(table), bool)

    def follow(role: str, sources: Sequence[str], power: int = 1) -> None:
        """Scale a column with those that it stands for. Where their old values are unknown, it gives way."""
        is_stale = np.any([stated.get(each, never) for each in sources], axis=0) & ~stated.get(role, never)
        if role in table and is_stale.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = [
                    np.where(stated[each], changes[each] / values(table, each), 1) ** power
                    for each in sources
                    if each in stated
                ]
                scaled = values(table, role) * np.prod(ratios, axis=0)
            is_known = np.isfinite(np.prod(ratios, axis=0))
            following[role] = np.where(is_stale, np.where(is_known, scaled, np.nan), values(table, role))

    following: Changes = {}
    follow("link_capacity", ["capacity", "lane_capacity", "lanes"])
    if "lanes" in changes and "capacity" in table and not is_per_lane(table, reading):
        follow("capacity", ["lanes"])
    follow("free_time", ["free_speed"], -1)
    follow("travel_time", ["free_speed"], -1)
    for role in [*following, *(role for role in changes if role not in following)]:
        old = following[role] if role in following else values(table, role)
        table = _with_cells(
            table, role, np.where(stated[role], changes[role], old) if role in changes else old
        )
    return table


def _with_rows(table: Table, other: Table, rows: Mask, reading: Reading, roles: Sequence[str] = ()) -> Table:
    for role in (roles or varying_roles(reading)) if rows.any() else ():
        if role in table or role in other:
            cells = np.where(rows, values(other, role), values(table, role))
            table = _with_cells(table, role, cells, (other if role in other else table)[role])
    return table


def _with_cells(table: Table, role: str, cells: NDArray[Any], like: Column | None = None) -> Table:
    """The column keeps its heading, which messages and units go by."""
    if role in table:
        like = table[role]
    wider = table.with_column(role, cells)
    columns = list(wider.columns)
    columns[wider.roles[role]] = wider[role] if like is None else replace(like, cells=cells, back=None)
    return replace(wider, columns=columns)


def _doubt_class_uses(tables: Sequence[Table], reading: Reading) -> None:
    """The names in `pce=` are the user's own, so nothing ties them to the file's uses."""
    for role in ("allowed_uses", "modes") if len(named_in(reading, "pce")) > 1 else ():
        if len({text for table in tables for text in table.texts(role)}) > 1:
            reading.unless_ignored(
                "class_uses",
                f"All classes would use the links that are open to cars, whatever else {role} says. "
                "Read one class at a time and give each UserClass its bans",
            )
