"""A table of text, for the template to escape and lay out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_LINE, _LABEL, _NARROWEST, _PADDING = 92, 14, 6, 2.3
"""In digits: the width of portrait paper, of a row's label, of a column, and of the space between two."""


class Label(NamedTuple):
    """The head of a row or a column."""

    text: str
    unit: str = ""


@dataclass(frozen=True)
class Table:
    """Cells as text. `headings` starts with that of the rows' labels, and a `total` is the last row."""

    headings: Sequence[Label]
    rows: Sequence[tuple[Label, Sequence[str]]]
    total: bool = False
    prose: Sequence[int] = ()  # The columns of cells that are not figures.

    @classmethod
    def by_column(
        cls, corner: str, labels: Sequence[str], columns: Sequence[tuple[Label, Sequence[str]]], **style: Any
    ) -> "Table":
        headings, cells = zip(*columns, strict=True)
        rows = zip(map(Label, labels), zip(*cells, strict=True), strict=True)
        return cls([Label(corner), *headings], list(rows), **style)

    def pieces(self) -> list[list[int]]:
        """The columns of cells, in runs that each fit on paper beside the labels. Paper cannot scroll."""
        runs: list[list[int]] = [[]]
        taken: float = _LABEL
        for column in range(len(self.headings) - 1):
            lengths = [_LABEL] if column in self.prose else [len(cells[column]) for _, cells in self.rows]
            width = max([_NARROWEST, *lengths]) + _PADDING
            if runs[-1] and taken + width > _LINE:
                runs.append([])
                taken = _LABEL
            runs[-1].append(column)
            taken += width
        return runs
