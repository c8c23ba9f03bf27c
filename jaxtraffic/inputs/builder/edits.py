"""Giving a table of links other values in the columns that may differ by period."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..reader.cells import blanks
from ..reader.reading import Reading
from ..reader.table import Column, Mask, Table
from .capacities import is_per_lane
from .vocabulary import VARYING

Changes = dict[str, NDArray[Any]]
"""By role, a cell for each link. A blank leaves the link's own."""


def values(table: Table, role: str) -> NDArray[Any]:
    """A column that may vary by period: numbers with NaN for a blank, or for uses, text."""
    if role == "allowed_uses":
        return table[role].cells.astype(object) if role in table else np.full(len(table), "", object)
    if role == "closed":
        return table.flags(role)
    return table.numbers(role, optional=True, signed=role in ("toll", "peak_load_factor"), infinite=True)


def varying_roles(reading: Reading) -> list[str]:
    return [role for role in VARYING if role != "toll" or reading.get("toll_weight") != 0]


def changed(table: Table, changes: Changes, reading: Reading) -> Table:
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
    is_whole = "lanes" in changes and "capacity" in table and not is_per_lane(table, reading)
    follow("capacity", ["lane_capacity", *["lanes"] * is_whole])
    follow("free_time", ["free_speed"], -1)
    follow("travel_time", ["free_speed"], -1)
    for role in [*following, *(role for role in changes if role not in following)]:
        old = following[role] if role in following else values(table, role)
        table = with_cells(
            table, role, np.where(stated[role], changes[role], old) if role in changes else old
        )
    return table


def with_rows(table: Table, other: Table, rows: Mask, reading: Reading, roles: Sequence[str] = ()) -> Table:
    for role in (roles or varying_roles(reading)) if rows.any() else ():
        if role in table or role in other:
            cells = np.where(rows, values(other, role), values(table, role))
            table = with_cells(table, role, cells, (other if role in other else table)[role])
    return table


def with_cells(table: Table, role: str, cells: NDArray[Any], like: Column | None = None) -> Table:
    """The column keeps its heading, which messages and units go by."""
    if role in table:
        like = table[role]
    wider = table.with_column(role, cells)
    columns = list(wider.columns)
    columns[wider.roles[role]] = wider[role] if like is None else replace(like, cells=cells, back=None)
    return replace(wider, columns=columns)
