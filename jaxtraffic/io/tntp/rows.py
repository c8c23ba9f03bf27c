"""The rows of TNTP network and node files as tables, with each column under its true name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...inputs.builder.vocabulary import LINKS, NODES
from ...inputs.reader.cells import as_column, key
from ...inputs.reader.headings import spellings
from ...inputs.reader.reading import Reading, count
from ...inputs.reader.sources import prepared
from ...inputs.reader.table import Table
from ...inputs.reader.text import Text
from ...inputs.reader.tntp_syntax import Sections, split_sections

STANDARD_HEADINGS = [
    *("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power"),
    *("speed", "toll", "link_type"),
]
_COST_COLUMNS = 7
_OWN_NAMES = {"totalcapacity": "capacity", "fft": "free_time", "ftime": "free_time"}
_OWN_NAMES |= {"speed": "speed", "speedlimit": "speed", "ffspeed": "speed", "type": "link_type"}
_MEANING = {name: role for name, role in spellings(LINKS).items() if len(name) > 1 or name == "b"}
_MEANING |= {name: _MEANING[key(standard)] for name, standard in _OWN_NAMES.items()}

Rows = dict[int, list[str]]


def link_table(text: Text, sections: Sections, reading: Reading) -> Table:
    """The link rows. An empty cell is an error, because it would shift the rest of its row."""
    if not (rows := _rows(sections.lines)):
        raise InputError(f"{text.name} has no link rows, so it is not a TNTP network file.")
    header = _header(sections.comments)
    width, _ = max(Counter(map(len, rows.values())).items(), key=lambda item: item[::-1])
    if width < 5 and not header:
        raise text.error(
            next(iter(rows)),
            f"the row has {count(width, 'value')} where a link has 10, so this is not a TNTP network file. "
            "Is it a node or flow file? For a CSV table of links, use jt.from_tables.",
        )
    headings = _headings(header, max(width, len(header or STANDARD_HEADINGS)))
    for line, row in rows.items():
        if len(row) < len(headings):
            _refuse_empty_cell(text, line, sections.lines[line - 1], headings)
    links = prepared(
        _table(text, [_OWN_NAMES.get(key(h), h) for h in headings], rows), LINKS, "links", reading
    )
    for role in ("tail", "head"):
        ids = [int(id) if isinstance(id, str) and id.isdecimal() else id for id in links.ids(role)]
        links.refuse([not isinstance(id, int) for id in ids], role, "{} is not a node number")
        links = links.with_column(role, as_column(ids))
    return links


def node_table(text: Text, reading: Reading) -> Table:
    """The rows of a node file: node, x and y, with or without a header."""
    sections = split_sections(text, reading)
    rows = _rows(sections.lines)
    header = sections.comments[-1].replace(";", " ").split() if sections.comments else []
    width = len(next(iter(rows.values()), ()))
    if width != 3 and (width < 3 or width != len(header)):
        raise InputError(f"{text.name} is not a TNTP node file, whose rows are: node, x, y.")
    nodes = prepared(
        _table(text, header if len(header) == width else ["node", "x", "y"], rows), NODES, "nodes", reading
    )
    is_named = width > 3 or {"node", "x", "y"} <= nodes.roles.keys()
    return nodes if is_named else replace(nodes, roles={"node": 0, "x": 1, "y": 2})


def _rows(lines: Sequence[str]) -> Rows:
    return {number: row for number, line in enumerate(lines, 1) if (row := line.replace(";", " ").split())}


def _table(text: Text, headings: list[str], rows: Rows) -> Table:
    for line, row in rows.items():
        if len(row) != len(headings):
            fault = f"the row has {count(len(row), 'value')}, not {len(headings)}: {', '.join(headings)}."
            raise text.error(line, f"{fault} Other columns need a header line that starts with ~.")
    cells = list(np.array(list(rows.values()), object).T)
    return Table.of(text.name, headings, cells, list(rows), unit="line", separator="\t")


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
    standard = [*STANDARD_HEADINGS, *(f"column_{k + 1}" for k in range(len(STANDARD_HEADINGS), width))]
    given, headings = {_MEANING.get(key(name)) for name in header}, standard[:width]
    for k, name in enumerate(header):
        is_odd = key(name) not in _MEANING
        if len(header) < width:
            is_trusted = k >= _COST_COLUMNS
        else:
            is_whole = width >= len(STANDARD_HEADINGS)
            is_trusted = not (
                is_odd and is_whole and k < _COST_COLUMNS and _MEANING[key(standard[k])] not in given
            )
        headings[k] = name if is_trusted else standard[k]
    return headings


def _refuse_empty_cell(text: Text, line: int, written: str, headings: list[str]) -> None:
    cells = [cell.strip() for cell in written.strip().removesuffix(";").removesuffix("\t").split("\t")]
    if "" in cells[: len(headings)]:
        column, infinite = cells.index(""), len(re.findall(r"(?i)\sinf\s", text.content))
        # The next obstacle in a file that is already faulty, so that one round of repairs is enough.
        closed = f" Also, a value is inf on {count(infinite, 'link')}: as a time, that closes the link."
        raise InputError(
            f"{text.name}, line {line}, column {column + 1} ({headings[column]}): the cell is empty, "
            f"on the link {cells[0]} → {cells[1]}. Fill it in.{closed if infinite else ''}"
        )
