"""Tables from the sheets of an Excel workbook."""

import re
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import closing
from itertools import islice, zip_longest
from typing import IO, Any

from ...errors import InputError
from .cells import UNCALCULATED, as_column, typed
from .delimited import MOST_TITLE_LINES, header_row, require_few_zones
from .extras import optional
from .parts import Wanted
from .table import Table
from .text import as_it_looks

_NAMES_OF_A_TABLE = 3
_NO_RESULT = rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>|</c>)'
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, SyntaxError, TypeError, ValueError)


def read_workbook(file: IO[bytes], name: str, wanted: Wanted) -> Table:
    """Cells keep their values, whatever format shows them. A formula gives its last saved result."""
    openpyxl = optional("openpyxl", f"Reading the workbook {name}")
    try:
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            headers = {sheet.title: found for sheet in book.worksheets if (found := _header(sheet, wanted))}
            best = max((likeness for _, likeness in headers.values()), default=0)
            fits = {title: likeness == best > 0 for title, (_, likeness) in headers.items()}
            title = wanted.choose(fits, name, "sheet")
            rows = book[title].values
            if placeholders := _placeholders(file):
                with closing(openpyxl.load_workbook(file, read_only=True)) as formulas:
                    formulas[title].reset_dimensions()
                    pairs = zip(rows, formulas[title].values, strict=True)
                    rows = [_marked(values, written, placeholders) for values, written in pairs]
            return _table(rows, headers[title][0], f"{name}:{title}")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is a damaged workbook, or none: {error}.") from None


def _header(sheet: Any, wanted: Wanted) -> tuple[int, int] | None:
    """The header's row, and 2 if it has known names, 1 if it could be a matrix's, or 0. None if empty."""
    sheet.reset_dimensions()  # Some programs declare them wrongly.
    rows = [_trimmed(row) for row in islice(sheet.values, MOST_TITLE_LINES)]
    margin = min((k for row in rows for k, cell in enumerate(row) if cell is not None), default=0)
    texts = [["" if cell is None else str(cell) for cell in row[margin:]] for row in rows]
    if not any(rows):
        return None
    row, names = header_row(texts, wanted.known)
    return row, 2 if names >= _NAMES_OF_A_TABLE else int(wanted.what == "demand" and len(texts[row]) > 2)


def _placeholders(file: IO[bytes]) -> list[Any]:
    """What stands for the result of a formula that a script wrote, if the workbook may have one.

    openpyxl stores nothing. XlsxWriter stores 0, and asks the next program to calculate everything.
    """
    with zipfile.ZipFile(file) as archive:
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        found = any(re.search(rb"<f[ >]" if is_stale else _NO_RESULT, sheet) for sheet in sheets)
    return [] if not found else [None, 0] if is_stale else [None]


def _marked(values: Any, written: Any, placeholders: list[Any]) -> list[Any]:
    return [
        UNCALCULATED if value != formula and value in placeholders else value
        for value, formula in zip(values, written, strict=True)
    ]


def _table(cells: Iterable[Any], skipped: int, source: str) -> Table:
    rows = enumerate(map(_trimmed, islice(cells, skipped, None)), skipped + 1)
    _, headings = next(rows)
    require_few_zones(len(headings) - 1, source)
    filled = {number: row[: len(headings)] for number, row in rows}  # Remarks may stand beside the table.
    columns = [c for c in zip_longest(headings, *filled.values()) if any(cell is not None for cell in c)]
    names = ["" if column[0] is None else str(column[0]) for column in columns]
    return Table.of(source, names, [as_column(column[1:]) for column in columns], list(filled))


def _trimmed(row: Any) -> list[Any]:
    cells = [typed(as_it_looks(cell).strip() or None) if isinstance(cell, str) else cell for cell in row]
    while cells and cells[-1] is None:
        cells.pop()
    return cells
