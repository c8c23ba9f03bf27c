"""The lines of a link table, turned to run from tail to head, and the nodes that their ends place."""

from collections import Counter
from typing import Any

import numpy as np

from ..reader.cells import blanks
from ..reader.reading import Reading, count
from ..reader.shapes import Points, vertices
from ..reader.table import Table

Lines = list[Points | None]
Places = dict[Any, Any]

_FAR = 10
"""Lines that end this many times their own span from their nodes are in another reference system."""


def lines_in(rows: Table, reading: Reading) -> Lines:
    """Each row's line, or None. A `dir_flag` of -1 says that it was drawn from the head."""
    if "geometry" not in rows:
        return [None] * len(rows)
    cells = rows["geometry"].cells
    lines = [None if line is None or len(line) < 2 else line for line in map(vertices, cells)]
    if len(faulty := np.flatnonzero([line is None for line in lines] & ~blanks(cells))):
        reading.warn(
            f"{rows.source}: left out the geometry of {count(len(faulty), 'row')}, which is not a line "
            f"(see {rows.place(faulty[0])})."
        )
    flags = zip(lines, rows.each("dir_flag", lambda text: text.startswith("-1")), strict=True)
    return [line[::-1] if line is not None and is_turned else line for line, is_turned in flags]


def aligned(
    rows: Table, pairs: list[tuple[Any, Any]], places: Places, reading: Reading
) -> tuple[Lines, Places]:
    """The lines from tail to head, and `places` with the nodes added that only a line places."""
    lines = lines_in(rows, reading)
    if not (drawn := [(row, line) for row, line in enumerate(lines) if line is not None]):
        return lines, places
    pairs = [pairs[row] for row, _ in drawn]
    ends = np.array([(line[0], line[-1]) for _, line in drawn])
    nodes = np.array([[places.get(node, (np.nan, np.nan)) for node in pair] for pair in pairs], float)
    miss, miss_if_turned = (np.linalg.norm(e - nodes, axis=2).sum(axis=1) for e in (ends, ends[:, ::-1]))
    is_placed = ~np.isnan(miss)
    span = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    if is_placed.any() and np.median(np.minimum(miss, miss_if_turned)[is_placed]) > _FAR * span.mean() > 0:
        reading.warn(
            f"{rows.source}: left out the geometry, whose lines end far from the nodes' coordinates."
        )
        return [None] * len(rows), places
    is_turned = miss_if_turned < miss
    if not is_placed.all():
        is_turned = np.where(is_placed, is_turned, _outvoted(pairs, ends))
    found = {}
    for (row, line), (tail, head), turn in zip(drawn, pairs, is_turned, strict=True):
        lines[row] = line = line[::-1] if turn else line
        found[tail], found[head] = line[0].tolist(), line[-1].tolist()
    return lines, found | places


def _outvoted(pairs: list[tuple[Any, Any]], ends: Points) -> list[bool]:
    """Which lines were drawn from head to tail. A node is where most of its lines have an end."""
    rows = [(u, v, tuple(a), tuple(b)) for (u, v), (a, b) in zip(pairs, ends.tolist(), strict=True)]
    votes = Counter((node, point) for u, v, a, b in rows for node in (u, v) for point in (a, b))
    return [votes[u, b] + votes[v, a] > votes[u, a] + votes[v, b] for u, v, a, b in rows]
