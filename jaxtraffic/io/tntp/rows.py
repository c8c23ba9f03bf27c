"""The rows of TNTP network and node files as tables, with each column under its true name."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ..reader.cells import key
from ..reader.columns import Table
from ..reader.report import Report, count
from ..reader.text import Text
from ..reader.tntp_syntax import Sections, split_sections

STANDARD_HEADINGS = [
    *("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power"),
    *("speed", "toll", "link_type"),
]
COLUMNS = {
    "tail": ["init_node", "from", "tail_node", "from_node"],
    "head": ["term_node", "to", "head_node", "to_node"],
    "capacity": ["total_capacity"],
    "length": [],
    "free_time": ["free_flow_time", "fftt", "fft", "ftime"],
    "b": ["alpha"],
    "power": ["beta"],
    "speed": ["speed_limit", "ff_speed"],
    "toll": [],
    "fixed_cost": [],
    "link_type": ["type"],
}
_COST_COLUMNS = 7
_MEANING = {key(spelling): name for name, others in COLUMNS.items() for spelling in (name, *others)}


def link_table(text: Text, sections: Sections, report: Report) -> Table:
    """The link rows. An empty cell is an error, because it would shift the rest of its row."""
    rows = _rows(sections.lines)
    if not rows:
        raise InputError(f"{text.name} has no link rows, so it is not a TNTP network file.")
    header = _header(sections.comments)
    usual = Counter(map(len, rows.values())).most_common()
    width = max(usual, key=lambda item: (item[1], item[0]))[0]
    if width < 5 and not header:
        raise text.error(
            next(iter(rows)),
            f"the row has {count(width, 'value')} where a link has 10, so this is not a TNTP network file. "
            "Is it a node or flow file? For a CSV table of links, use jt.from_tables.",
        )
    expected = max(width, len(header or STANDARD_HEADINGS))
    headings = _headings(header, expected)
    for line, row in rows.items():
        if len(row) < expected:
            _refuse_empty_cell(text, line, sections.lines[line - 1], headings, rows)
    if not header and _COST_COLUMNS <= width < expected:
        report.warn(f"{text.name} has {width} unnamed columns, taken to be {', '.join(headings[:width])}.")
        headings = headings[:width]
    return _table(text, headings, rows).named(COLUMNS)


def node_table(text: Text) -> Table:
    """The rows of a node file: node, x and y, with or without a header."""
    sections = split_sections(text)
    rows = _rows(sections.lines)
    header = sections.comments[-1].replace(";", " ").split() if sections.comments else []
    width = len(next(iter(rows.values()), ()))
    if width != 3 and (width < 3 or width != len(header)):
        raise InputError(f"{text.name} is not a TNTP node file, whose rows are: node, x, y.")
    return _table(text, header if len(header) == width else ["node", "x", "y"], rows)


def _rows(lines: Sequence[str]) -> dict[int, list[str]]:
    return {number: row for number, line in enumerate(lines, 1) if (row := line.replace(";", " ").split())}


def _table(text: Text, headings: list[str], rows: dict[int, list[str]]) -> Table:
    for line, row in rows.items():
        if len(row) != len(headings):
            raise text.error(
                line, f"the row has {count(len(row), 'value')}, not {len(headings)}: {', '.join(headings)}."
            )
    cells = np.array(list(rows.values()), object)
    return Table(text.name, headings, list(cells.T), np.array(list(rows)), separator="\t")


def _header(comments: list[str]) -> list[str]:
    """The names in the last comment that reads as a header. Comments may also be prose or disabled rows."""
    for comment in reversed(comments):
        comment = comment.partition(";")[0].strip()
        joined = re.sub(
            r"(?i)\b(init|term|tail|head|from|to) (?=node)|\b(free|flow|link|critical) ", r"\1\2_", comment
        )
        spaced = re.sub(r"(?i) limit|\s*\([^)]*\)", "", joined).split()
        for names in (comment.split("\t"), comment.split(","), spaced):
            names = [name.strip() for name in names if name.strip()]
            known = {_MEANING.get(key(name)) for name in names}
            if {"tail", "head"} <= known and len(known - {None}) >= 4:
                return names
    return []


def _headings(header: list[str], width: int) -> list[str]:
    """The header's names, completed from the standard order where it has too few or odd ones."""
    standard = [*STANDARD_HEADINGS, *(f"column_{k + 1}" for k in range(len(STANDARD_HEADINGS), width))][
        :width
    ]
    given = {_MEANING.get(key(name)) for name in header}
    if len(header) < width:
        in_place = [
            name if k >= _COST_COLUMNS and key(name) not in _MEANING else None
            for k, name in enumerate(header)
        ]
        return [(in_place[k] if k < len(header) else None) or usual for k, usual in enumerate(standard)]
    is_whole = width >= len(STANDARD_HEADINGS)
    return [
        usual
        if is_whole and k < _COST_COLUMNS and key(name) not in _MEANING and _MEANING[key(usual)] not in given
        else name
        for k, (name, usual) in enumerate(zip(header, standard, strict=True))
    ]


def _refuse_empty_cell(
    text: Text, line: int, written: str, headings: list[str], rows: dict[int, list[str]]
) -> None:
    cells = [cell.strip() for cell in written.strip().removesuffix(";").removesuffix("\t").split("\t")]
    if "" in cells[: len(headings)]:
        column = cells.index("")
        raise InputError(
            f"{text.name}, line {line}, column {column + 1} ({headings[column]}): the cell is empty, "
            f"on the link {cells[0]} → {cells[1]}. Fill it in.{_closed_links(headings, rows)}"
        )


def _closed_links(headings: list[str], rows: dict[int, list[str]]) -> str:
    """The next obstacle in a file that is already faulty, so that one round of repairs is enough."""
    meanings = [_MEANING.get(key(heading)) for heading in headings]
    if "free_time" not in meanings:
        return ""
    column = meanings.index("free_time")
    closed = [
        line for line, row in rows.items() if len(row) == len(headings) and row[column].lower() == "inf"
    ]
    if not closed:
        return ""
    return (
        f" Also, the free-flow time is inf on {count(len(closed), 'link')} (first on line {closed[0]}). That "
        "closes a link and may leave zones unreachable: give any that are connectors a finite time."
    )
