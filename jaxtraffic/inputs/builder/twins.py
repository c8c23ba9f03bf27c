"""Two-way rows whose way back is in the table already, as a row of its own."""

import re
from typing import Any

import numpy as np

from ...labels.links import rows_by_key
from ..reader.cells import are_alike, key
from ..reader.reading import Reading
from ..reader.table import Table
from .directions import BACK, BOTH, CODES, Ways
from .geometry import Lines
from .vocabulary import SIDED_TAGS, Source

_OF_ONE_ROW = {"tail", "head", "link", "geometry", "geometry_id", "dir_flag", *CODES}
"""The roles in which the two rows of one road differ anyway."""
_NAME = re.compile(".*(name|osmid)|(road|street|route|way)(id|no|number)?|ref|label|description")


def needing_way_back(
    source: Source, ways: Ways, ends: list[Any], lines: Lines, reading: Reading
) -> list[int]:
    """The two-way rows, unless the table lists each of their directions."""
    rows, two_way = source.links, np.flatnonzero(ways == BOTH).tolist()
    if source.has_single_rows or not (two_way or source.graph):
        return two_way
    pairs = set(ends)
    turned = (pair[::-1] if way != BACK else None for pair, way in zip(ends, ways.tolist(), strict=True))
    opposite = rows_by_key(pair if pair in pairs else None for pair in turned)
    # OSMnx's tables and directed graphs list a road's two directions, whose values may well differ.
    lists_directions = source.graph == "directed" or "reversed" in rows
    twins = {
        row
        for row in two_way
        for other in opposite.get(ends[row], ())
        if other != row and (lists_directions or _is_same_road(rows, lines, row, other))
    }
    if 0 < len(twins) < len(two_way) and not lists_directions:
        question = "the row is two-way, but its way back is also a row of its own. Make both one-way"
        role = next(role for role in (*CODES, "capacity", "free_time") if role in rows)
        reading.leave_open(rows.fault(np.isin(np.arange(len(rows)), list(twins)), role, question))
    if (twins or source.graph) and "reversed" not in rows:
        for role in [role for role in SIDED_TAGS if role in rows]:
            question = "both directions are listed, so either could be the forward one. Add a column reversed"
            reading.doubt(rows, rows.each(role, bool) & [pair in opposite for pair in ends], role, question)
    return [row for row in two_way if row not in twins]


def _is_same_road(rows: Table, lines: Lines, row: int, other: int) -> bool:
    """A line with bends decides. Without one, the rows must agree on all that is read, and on their name."""
    line, twin = lines[row], lines[other]
    if line is not None and twin is not None and max(len(line), len(twin)) > 2:
        return line.shape == twin.shape and np.allclose(line, twin[::-1], rtol=1e-9, atol=0)
    columns = [rows[role] for role in rows.roles.keys() - _OF_ONE_ROW]
    columns += [column for column in rows.spare if _NAME.fullmatch(key(column.heading))]
    return all(are_alike(column.cells[row], (column.back or column).cells[other]) for column in columns)
