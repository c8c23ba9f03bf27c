"""A table from any source, whose columns convert to ids and numbers with errors that name the cell."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing
from . import strays
from .cells import as_id, blanks, decimal_marks, either, folded, is_missing, key, readings, words

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]

_POINT_OR_THOUSANDS = re.compile(r"^ *[-+]?[1-9]\d{0,2}\.\d{3} *$", re.MULTILINE)
_ZERO_PADDED = re.compile(r"^ *0\d+ *$", re.MULTILINE)
YES, NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_TRUTH = dict.fromkeys(YES, 1.0) | dict.fromkeys(NO, 0.0) | {"": np.nan}


@dataclass(frozen=True, eq=False)
class Column:
    """Cells as they were found. The AB side of a pair has the pair's `stem`, and its BA side as `back`."""

    heading: Any
    number: int
    cells: NDArray[Any]
    back: "Column | None" = None
    stem: str | None = None

    @property
    def label(self) -> Any:
        return self.stem or self.heading

    @property
    def is_blank(self) -> bool:
        return all(map(is_missing, self.cells)) and (self.back is None or self.back.is_blank)

    def each(self, function: Callable[[str], Any], dtype: Any = None) -> NDArray[Any]:
        import pandas as pd

        codes, texts = pd.factorize(np.array(list(map(str, self.cells.tolist())), object))
        values = [function("" if is_missing(text) else folded(text)) for text in [*texts, ""]]
        return np.array(values, dtype)[codes]

    def take(self, rows: NDArray[Any]) -> "Column":
        return replace(self, cells=self.cells[rows], back=self.back and self.back.take(rows))


@dataclass(frozen=True)
class Table:
    """Columns, some of which have a role such as "capacity".

    Attributes:
        source: The file or argument, for messages.
        places: For each row, what follows `unit` in a message: "line 7", "row 3" or "edge 1 → 2".
        marks: Gives the decimal marks that the whole table shows.
        decimal: The mark that the user named.
        separator: What stood between cells, or None for a table that was never text.
        crs: The reference system of a layer's geometry.
        roles: The position of the column that has each role.
        is_back: The rows whose cells were taken from the BA sides, once `along` has been called.
    """

    source: str
    columns: Sequence[Column]
    places: NDArray[Any]
    marks: Callable[[], set[str]]
    decimal: str | None = None
    unit: str = "row"
    separator: str | None = None
    crs: str | None = None
    roles: Mapping[str, int] = field(default_factory=dict)
    is_back: Mask | None = None

    @staticmethod
    def of(
        source: str, headings: Iterable[Any], cells: Sequence[Any], places: Any = None, **more: Any
    ) -> "Table":
        columns = [Column(heading, k + 1, cells[k]) for k, heading in enumerate(headings)]
        places = range(1, len(cells[0]) + 1 if cells else 1) if places is None else places
        return Table(source, columns, np.array(places), cache(partial(decimal_marks, cells)), **more)

    def __len__(self) -> int:
        return len(self.places)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> Column:
        self.require(role)
        return self.columns[self.roles[role]]

    @property
    def headings(self) -> list[Any]:
        return [column.heading for column in self.columns]

    @property
    def spare(self) -> list[Column]:
        """The columns without a role."""
        taken = set(self.roles.values())
        return [column for k, column in enumerate(self.columns) if k not in taken]

    def has_values(self, role: str) -> bool:
        return role in self and not self[role].is_blank

    def require(self, *roles: str, remedy: str = "") -> None:
        if fault := self.lacks(*roles, remedy=remedy):
            raise InputError(fault)

    def lacks(self, *roles: str, remedy: str = "") -> str | None:
        """A message if a column is missing."""
        if missing := [role for role in roles if role not in self]:
            found = listing(map(repr, self.headings), len(self.headings), most=12) or "none"
            fault = f"{self.source} has no column {' or '.join(missing)}."
            return f"{fault} Its columns are {found}. {remedy}".strip()
        return None

    def take(self, rows: NDArray[Any]) -> "Table":
        is_back = None if self.is_back is None else self.is_back[rows]
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, places=self.places[rows], is_back=is_back)

    def along(self, rows: NDArray[np.intp], is_back: Mask) -> "Table":
        """Some of the rows, each with the side of every pair of columns that belongs to its direction."""
        table = self.take(rows)
        columns = [
            replace(c, cells=either(is_back, c.back.cells, c.cells)) if c.back else c for c in table.columns
        ]
        return replace(table, columns=columns, is_back=is_back)

    def with_column(self, role: str, cells: NDArray[Any]) -> "Table":
        """This table with other cells in a role, or with one more column."""
        columns, position = list(self.columns), self.roles.get(role, len(self.columns))
        columns[position : position + 1] = [Column(role, position + 1, cells)]
        return replace(self, columns=columns, roles={**self.roles, role: position})

    def without_empty_rows(self) -> "Table":
        empty = np.arange(len(self))
        for column in self.columns:
            empty = empty[blanks(column.cells[empty])]
        return self.take(np.delete(np.arange(len(self)), empty)) if len(empty) else self

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.places[row]}"

    def fault(self, wrong: Any, role: str, message: str) -> str | None:
        """A message about the first row that is `wrong`. In `message`, {} stands for the cell."""
        if not len(rows := np.flatnonzero(wrong)):
            return None
        if role not in self:
            return self.lacks(role, remedy=f"{message.partition('. ')[2]}.".replace("Fill it in", "Add it"))
        row, column = rows[0], self[role]
        message = message.replace("{}", _shown(column.cells[row]))
        if stray := strays.describe([each.cells for each in self.columns], row):
            message = f"{message.partition('. ')[0]}. {stray}"
        if column.back and self.is_back is not None and self.is_back[row]:
            column = column.back
        others = f" ({len(rows):,} rows have this fault)" if len(rows) > 1 else ""
        return (
            f"{self.source}, {self.place(row)}, column {column.number} ({column.heading}): {message}{others}."
        )

    def refuse(self, wrong: Any, role: str, message: str) -> None:
        if fault := self.fault(wrong, role, message):
            raise InputError(fault)

    def ids(self, role: str, *, optional: bool = False) -> list[Any]:
        """A column of ids. A blank is an error, or None if the column is optional."""
        if optional and role not in self:
            return [None] * len(self)
        cells = self[role].cells.tolist()
        if self[role].cells.dtype.kind == "i":
            return cells
        with suppress(TypeError, ValueError):  # Most columns of a file need no look at each cell.
            if self.separator and list(map(str, whole := list(map(int, cells)))) == cells:
                return whole
        spelled = {}
        try:
            for cell in dict.fromkeys(cells):
                spelled[cell] = as_id(cell)
        except ValueError as error:
            self.refuse([other == cell for other in cells], role, str(error))
        except TypeError:
            raise InputError(f"{self.source}: the ids in column {role} must be numbers or text.") from None
        if self._may_have_thousands(spelled):
            grouped = [_POINT_OR_THOUSANDS.match(str(cell)) is not None for cell in cells]
            self.refuse(grouped, role, "the id {} may have a thousands separator. Write ids without one")
        if self.separator is None:  # In memory, an id that is text was made so on purpose.
            spelled |= {
                cell: str(id) for cell, id in spelled.items() if isinstance(cell, str) and id is not None
            }
        ids = [spelled[cell] for cell in cells]
        if not optional and None in spelled.values():
            self.refuse([id is None for id in ids], role, "the id is missing. Fill it in")
        return ids

    def unique_ids(self, role: str) -> list[Any]:
        ids, first = self.ids(role), dict[Any, int]()
        if repeats := [row for row, id in enumerate(ids) if first.setdefault(id, row) != row]:
            id = ids[repeats[0]]
            message = f"the id {id!r} is also on {self.place(first[id])}. Give each its own"
            self.refuse(np.isin(np.arange(len(ids)), repeats), role, message)
        return ids

    def numbers(
        self, role: str, *, optional: bool = False, signed: bool = False, infinite: bool = False
    ) -> Floats:
        """A column of numbers. A blank is an error, or NaN if the column is optional."""
        if optional and role not in self:
            return np.full(len(self), np.nan)
        values = self._parse(role)
        if not optional:
            self.refuse(np.isnan(values), role, "the value is missing: the cell is {}. Fill it in")
        if not signed:
            self.refuse(values < 0, role, "{} is negative. It must be zero or more")
        if not infinite:
            self.refuse(np.isinf(values), role, "{} is infinite. It must be finite")
        return values

    def each(self, role: str, function: Callable[[str], Any], dtype: Any = None) -> NDArray[Any]:
        """A function of each cell's text in lower case, which is "" for a blank or an absent column."""
        return self[role].each(function, dtype) if role in self else np.full(len(self), function(""), dtype)

    def matching(self, pattern: str) -> list[Column]:
        """The columns whose role, or else whose heading, has such a key."""
        roles = {position: role for role, position in self.roles.items()}
        return [c for k, c in enumerate(self.columns) if re.fullmatch(pattern, key(roles.get(k, c.label)))]

    def in_any(self, pattern: str, test: Callable[[str], bool]) -> Mask:
        """The rows that pass a test in any of the columns that match."""
        found = (column.each(test, bool) for column in self.matching(pattern))
        return np.any([np.zeros(len(self), bool), *found], axis=0)

    def texts(self, role: str) -> NDArray[np.object_]:
        return self.each(role, str, object)

    def flags(self, role: str) -> Floats:
        """An optional column of true (1) and false (0), with NaN for a blank."""
        values = self.each(
            role, lambda text: _TRUTH.get(str(as_id(text)) if text[:1].isdigit() else text, -1), float
        )
        self.refuse(values == -1, role, "{} is not true or false")
        return values

    def attributes(self, spent: Iterable[str]) -> dict[str, NDArray[Any]]:
        """The columns under plain names, but for those with a `spent` role. No column takes such a name."""
        found, reserved = {}, set(spent)
        skipped, roles = {self.roles.get(role) for role in reserved}, {k: r for r, k in self.roles.items()}
        for position, column in enumerate(self.columns):
            name, role = words(column.label), roles.get(position)
            name = role if role and (role == "toll" or key(role) == key(column.label)) else name
            if position not in skipped and name not in ("", "unnamed_0") and not column.is_blank:
                name = f"{name}_{column.number}" if name in reserved or name in found else name
                found[name] = replace(self, roles={**self.roles, "": position})._as_found("")
        return found

    def _as_found(self, role: str) -> NDArray[Any]:
        """Text becomes numbers where every cell is one."""
        cells = self[role].cells
        if self.separator is None:
            return cells
        if not _ZERO_PADDED.search("\n".join(cells)):
            with suppress(InputError):
                values = self._parse(role)
                if np.all((values == np.round(values)) & (np.abs(values) < 2**53)):
                    return values.astype(np.int64)
                if not np.any(np.isfinite(values) & (np.abs(values) >= 2**53)):
                    return values
        return np.array([cell.strip() for cell in cells], object)

    @cached_property
    def _mark(self) -> str | None:
        """The table's one decimal mark, if the user named it or the cells show it."""
        marks = {self.decimal} if self.decimal else self.marks()
        if "," in marks and not self.decimal and (len(marks) > 1 or self.separator == ","):
            # A column that is not read may hold lists, such as 12,13.
            read = decimal_marks([self.columns[position].cells for position in self.roles.values()])
            marks = read or (marks - {","} if self.separator == "," else set())
        return min(marks) if len(marks) == 1 else None

    def _may_have_thousands(self, cells: Iterable[Any]) -> bool:
        """Whether a cell such as 1.200 could be twelve hundred, as beside semicolons or decimal commas."""
        if self._mark == "." or not (self.separator == ";" or self.decimal or self.marks()):
            return False
        return bool(_POINT_OR_THOUSANDS.search("\n".join(map(str, cells))))

    def _parse(self, role: str) -> Floats:
        cells = self[role].cells
        if cells.dtype.kind in "mMc":
            raise InputError(
                f"{self.source}: column {role} holds {cells.dtype}. Convert it to plain numbers."
            )
        may_group = cells.dtype == object and self._may_have_thousands(cells)
        if not may_group:
            with suppress(TypeError, ValueError, OverflowError):
                return cells.astype(np.float64)
        known: dict[str, float] = {}
        texts = [cell if isinstance(cell, str) else repr(cell) for cell in cells]
        for row, text in enumerate(texts):
            if text not in known:
                known[text] = self._number(role, row, may_group)
        return np.array([known[text] for text in texts])

    def _number(self, role: str, row: int, may_group: bool) -> float:
        options = readings(cell := self[role].cells[row])
        if not options:
            self.refuse(np.arange(len(self)) == row, role, "{} is not a number")
        low, *_, high = sorted([*options.values()] * 2, key=abs)
        if low == high or np.isnan(low):
            return low
        if (mark := "." if "." in cell and not may_group else self._mark) is None:
            choice = f"{low:g} with a decimal mark, or {high:g} without. Pass decimal='.' or decimal=','"
            self.refuse(np.arange(len(self)) == row, role, "{} is ambiguous: " + choice)
        return options[str(mark)]


def _shown(cell: Any) -> str:
    if isinstance(cell, str):
        return repr(cell.strip()[:40]) if cell.strip() else "empty"
    return "empty" if is_missing(cell) else str(cell)[:40]
