"""Columns of a link table that are for one period, such as `capacity_am` and `VDF_cap2`."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..matrices.parts import named_in, take_name
from ..reader.cells import key
from ..reader.headings import spellings
from ..reader.reading import Reading
from ..reader.table import Column, Table
from .doubts import has_numbers
from .edits import Changes, changed, values, varying_roles, with_cells
from .periods import Span
from .vocabulary import LINKS, VARYING

_AMOUNTS = ("link_capacity", "capacity", "lane_capacity", "background")
_MAY_MATTER = re.compile("cap(?!t)|toll(?!able|min|max)|lanes|speed|preload|fixedcost")
_HOURLY = re.compile(r"(?i)(/|per)[\W_]*h|hourly|[vc]ph")


def from_columns(table: Table, spans: Sequence[Span], reading: Reading) -> tuple[Table, Table, list[Table]]:
    """The table without the periods' own columns, the same with hourly capacities, and each period's."""
    columns = _by_period(table, spans, reading)
    table = _without(table, [column for _, _, column in columns])
    return table, *_applied(table, columns, spans, reading)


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
    chosen = {stem for period, stem in map(period_and_stem, in_use) if period is not None}
    found: dict[tuple[int, str], Column] = {}
    for column in table.columns:
        period, stem = period_and_stem(column)
        role, label = in_use.get(column) or known.get(stem), str(column.label)
        if period is None or (role in VARYING and role not in varying_roles(reading)):
            continue
        is_alike = role and (role not in table or _unit(column) in (_unit(table[role]), ""))
        # speed_am and travel_time_am are often those of the loaded network.
        is_free = role not in ("free_speed", "travel_time") or "free" in stem or stem in chosen
        if role in VARYING and is_alike and is_free and found.setdefault((period, role), column) is column:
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
            example = f"{role if role in VARYING and role != 'travel_time' else 'free_time'}_{names[period]}"
            reading.unless_ignored(
                label, f"{fault}. If it should be, name it as in {example}, in the usual unit"
            )
    return [(period, role, column) for (period, role), column in found.items()]


def _unit(column: Column) -> str:
    return "".join(re.findall(r"[(\[].*", str(column.label).lower()))


def _without(table: Table, columns: Sequence[Column]) -> Table:
    """Without those of the columns that have no role."""
    spent = set(table.spare) & set(columns)
    kept = [column for column in table.columns if column not in spent]
    return replace(table, columns=kept, roles={role: kept.index(table[role]) for role in table.roles})


def _applied(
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
            usual = with_cells(usual, role, values(usual, role), column)
        elif table[role] is column:
            usual = with_cells(usual, role, cells)
    # The first period's column serves periods that have none, but does not fill the blanks of another's.
    borrowed = {role for _, role, column in columns if role in table and table[role] is column}
    tables = []
    for own_changes in changes:
        own = usual
        for role in borrowed & own_changes.keys():
            own = with_cells(own, role, own_changes[role])
        tables.append(changed(own, own_changes, reading))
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
