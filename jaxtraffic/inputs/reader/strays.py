"""Rows that people put in a table although they hold no data: units under the header, and totals."""

import math
import re
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from .cells import is_missing, readings, words

TOTALS = "This looks like a row of totals. Remove it"
UNITS = "This looks like a row of units. Remove it"

_TOTAL = re.compile(r"(?:grand_|sub_?)?(?:totals?|totale|totaal|sum|summe|somme|gesamt)(?:_.*)?")
_UNIT = re.compile(r"min|mins|minutes|hours|seconds|km|miles|vph|(?:trips|veh|vehicles|pcu|pce)(?:_.*)?")


def describe(columns: Sequence[NDArray[Any]], row: int) -> str | None:
    """What a faulty row seems to be, if it is no row of data."""
    cells = [column[row] for column in columns if not is_missing(column[row])]
    is_last = row == len(columns[0]) - 1
    if has_total_label(cells) or (row > 1 and is_last and is_missing(columns[0][row]) and _adds_up(columns)):
        return TOTALS
    texts = [text for cell in cells if (text := words(cell))]
    units = sum(bool(_UNIT.fullmatch(text)) for text in texts)
    is_wordy = not any(map(readings, cells)) and (units == len(texts) or is_missing(columns[0][row]))
    return UNITS if row == 0 and (is_wordy or units > 1) else None


def has_total_label(cells: Sequence[Any]) -> bool:
    labels = [cell for cell in cells if not is_missing(cell)][:1]
    return any(isinstance(label, str) and _TOTAL.fullmatch(words(label)) for label in labels)


def ends_in_totals(columns: Sequence[NDArray[Any]]) -> bool:
    """A last row may be so well filled in that it would pass for data."""
    has_rows = bool(columns) and len(columns[0]) > 1
    return has_rows and has_total_label([column[-1] for column in columns]) and _adds_up(columns)


def _adds_up(columns: Sequence[NDArray[Any]]) -> bool:
    """Whether the last cell of some column is the sum of those above it."""
    for column in columns:
        for mark, total in readings(column[-1]).items():
            above = (readings(cell).get(mark, 0.0) for cell in column[:-1])
            if total > 0 and math.isclose(total, sum(filter(math.isfinite, above)), rel_tol=1e-3):
                return True
    return False
