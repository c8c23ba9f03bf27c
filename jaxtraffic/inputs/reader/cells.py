"""What cells mean: a column's name, an id, or a number in any common notation."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
"""The start of a text that a spreadsheet would evaluate, with any apostrophes that already guard it."""

UNCALCULATED = "a formula that was never calculated"
"""What a workbook's cell holds in place of such a formula."""

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "(null)", "none"}
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,99}))(?:[.,]0{1,2}|\.0*)?")
_SCIENTIFIC = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{1,2}")
_NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in [(".", ","), (",", ".")]
}


def words(heading: Any) -> str:
    """A heading in lower case with underscores: "Road Name" is "road_name"."""
    return "_".join(re.findall(r"[^\W_]+", folded(str(heading)).casefold()))


def folded(text: str) -> str:
    """Text in lower case, with full-width letters as plain ones."""
    return unicodedata.normalize("NFKC", text).strip().lower()


def key(heading: Any) -> str:
    """What is left of a heading without case, punctuation and unit: "Free Time (min)" is "freetime"."""
    return words(re.sub(r"[(\[].*", "", str(heading))).replace("_", "")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    return cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell))


def unguarded(cell: str) -> str:
    """A cell of a text file without the apostrophe that kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def as_id(cell: Any) -> Any:
    """One spelling for each id: 7, 7.0, "7" and "7.0" are all 7. "007" stays text. A blank is None.

    Raises:
        ValueError: The id has lost digits on its way here.
    """
    if type(cell) is int:
        return cell
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, str):
        return _id_in_text(cell.strip())
    if isinstance(cell, float) and cell.is_integer():
        if abs(cell) > 2**53:
            raise ValueError(
                f"the id {cell!r} is too long for a float to hold. Store ids as integers or text"
            )
        return int(cell)
    return None if is_missing(cell) else cell


def _id_in_text(text: str) -> Any:
    if whole := _WHOLE.fullmatch(unicodedata.normalize("NFKC", text) if text.isdecimal() else text):
        return int(whole[1])
    if _SCIENTIFIC.fullmatch(text):
        number = Decimal(text.replace(",", "."))
        if number >= 10**9 and int(number.as_tuple().exponent) > 0:
            raise ValueError(f"the id {text} has lost its last digits, as in a spreadsheet. Save ids as text")
        if number == int(number):
            return int(number)
    return None if text in ("", "NaN", "nan", "(null)") else text


def typed(cell: Any) -> Any:
    """A whole number that is stored as text looks no different to the person who typed it."""
    return int(cell) if isinstance(cell, str) and re.fullmatch(r"0|-?[1-9][0-9]{0,99}", cell) else cell


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark, "." or ",", with which it is a number."""
    if is_missing(cell):
        return dict.fromkeys(_NOTATIONS, math.nan)
    if not isinstance(cell, str):
        try:
            return dict.fromkeys(_NOTATIONS, float(cell))
        except (TypeError, ValueError, OverflowError):
            return {}
    text = unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-").replace("∞", "inf")
    if text.lower().lstrip("+-") in ("inf", "infinity") and text[1] not in "+-":
        return dict.fromkeys(_NOTATIONS, float(text))
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(text) and re.match(r"[-+]?[.,]?\d", text)
    }


def decimal_marks(columns: Sequence[NDArray[Any]]) -> set[str]:
    """The marks that some cell can only be read with, as 0,15 can with a comma."""
    marks: set[str] = set()
    for cells in (cells.tolist() for cells in columns if cells.dtype == object):
        for mark in {".", ","} - marks:
            texts = {cell for cell in cells if isinstance(cell, str) and mark in cell and len(cell) < 40}
            # Beside a list such as 1,2,3, the cell 1,2 is a list too.
            if any([*readings(text)] == [mark] for text in texts) and (
                mark == "." or all(map(readings, texts))
            ):
                marks.add(mark)
    return marks


def are_alike(one: Any, other: Any) -> bool:
    """Whether two cells hold the same text or the same number."""
    return str(one).strip() == str(other).strip() or bool(
        {*readings(one).values()} & {*readings(other).values()}
    )


def is_zero(text: str) -> bool:
    return 0 in readings(text).values()


def as_column(values: Sequence[Any]) -> NDArray[Any]:
    """An array of numbers, with NaN for None, where that loses no digit. Otherwise one of objects."""
    kinds = set(map(type, values))
    if kinds in ({bool}, {float}):
        return np.array(values)
    if kinds & {int, float} and kinds <= {int, float, type(None)}:
        largest = max((abs(value) for value in values if type(value) is int), default=0)
        if largest < (2**63 if kinds == {int} else 2**53):
            return np.array(values, np.int64 if kinds == {int} else float)
    return np.fromiter(values, object, len(values))


def either(is_first: NDArray[np.bool_], first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Each cell from one of two columns."""
    if first.dtype == second.dtype:
        return np.where(is_first, first, second)
    return as_column(np.where(is_first, first.astype(object), second.astype(object)).tolist())


def blanks(column: NDArray[Any]) -> NDArray[np.bool_]:
    return np.fromiter(map(is_missing, column.tolist()), bool, len(column))
