"""CSV files as people and spreadsheets really save them."""

import csv
import re
import threading
from collections.abc import Container, Iterator, Sequence
from itertools import islice

import numpy as np

from ...errors import InputError
from . import strays
from .cells import key, unguarded
from .table import Table
from .text import Text

SEPARATORS = "\t;|,"
MOST_TITLE_LINES = 50
LONGEST_CELL = 2**24
MOST_ZONES = 25_000

_FIELD_LIMIT = threading.Lock()  # The csv module has one limit for the whole process.


def parse_table(text: Text, known: Container[str]) -> Table:
    """Find the separator and the header by the `known` headings, and refuse rows that do not line up.

    The csv module splits the rows, as pandas pads a short one without a trace and keeps no line numbers.
    """
    with _FIELD_LIMIT:
        previous = csv.field_size_limit(LONGEST_CELL)
        try:
            skipped, separator = _find_header(text, known)
            return _collect(text, _rows(text, skipped, separator), separator)
        finally:
            csv.field_size_limit(previous)


def header_row(rows: Sequence[Sequence[str]], known: Container[str]) -> tuple[int, int]:
    """The row that shows the most known names, or else the first of the widest, and its count of names."""
    names = [sum(name in known for name in set(map(key, row[:200]))) for row in rows]
    if max(names) >= 2:
        return names.index(max(names)), max(names)
    # A matrix's header has a label in every cell but the corner. A title does not.
    widths = [len(row) * all(cell.strip() for cell in row[1:3]) for row in rows]
    return widths.index(max(widths)), 0


def require_few_zones(zones: int, source: str) -> None:
    if zones > MOST_ZONES:
        raise InputError(
            f"{source} has {zones:,} zones, above the limit of {MOST_ZONES:,}. "
            f"Their demand matrix alone would take {8 * zones**2 // 10**9:,} GB."
        )


def _lines(content: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", content))


def _find_header(text: Text, known: Container[str]) -> tuple[int, str]:
    """The line and the separator that show the most known names."""
    lines = [line[:LONGEST_CELL] for line in islice(_lines(text.content), MOST_TITLE_LINES)]
    # Prose has spaces too, so they separate cells only in a file that has nothing better.
    separators = [s for s in SEPARATORS if sum(s in line for line in lines) >= min(2, len(lines))] or [" "]
    found = {}
    for separator in separators:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
        found[separator] = header_row(rows, known)
    best = max(found, key=lambda s: (found[s][1], -found[s][0] if found[s][1] else 0))
    return found[best][0], best


def _rows(text: Text, skipped: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with the line on which it starts."""
    # The strict reader finds unclosed quotes, but would also refuse a harmless space after a closing one.
    content = re.sub(rf'" +(?=[{re.escape(separator.strip(" "))}\n]|$)', '"', text.content)
    lines, line = islice(_lines(content), skipped, None), skipped + 1
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            is_remark = len(row) == 1 and row[0].startswith(("#", "```"))
            if "".join(row).strip() and not is_remark:
                yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise text.error(line, f"a quotation mark is unclosed or out of place ({error}).") from None


def _collect(text: Text, rows: Iterator[tuple[int, list[str]]], separator: str) -> Table:
    _, headings = next(rows, (0, []))
    while headings and not headings[-1].strip():
        headings.pop()
    if not headings:
        raise InputError(f"{text.name} holds no table.")
    width, cells, lines = len(headings), [], []
    require_few_zones(width - 1, text.name)
    for line, row in rows:
        if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
            hint = " A decimal comma, or a name that holds the separator, needs quotes." * (len(row) > width)
            hint = f" {strays.TOTALS}." if strays.has_total_label(row) else hint
            raise text.error(line, f"the row has {len(row)} cells, but the header has {width}.{hint}")
        cells += row[:width]
        lines.append(line)
    if "'" in text.content:
        headings, cells = list(map(unguarded, headings)), list(map(unguarded, cells))
    columns = list(np.array(cells, object).reshape(-1, width).T)
    hashed = [line for line, cell in zip(lines, columns[0], strict=True) if cell.startswith("#")]
    if 0 < len(hashed) < len(lines):
        raise text.error(hashed[0], "the row starts with #, as if disabled. Remove the row, or the #.")
    return Table.of(text.name, map(str.strip, headings), columns, lines, unit="line", separator=separator)
