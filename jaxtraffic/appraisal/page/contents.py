"""The user's own paragraphs, tables and matplotlib figures, as blocks for the template to escape."""

import base64
import io
import re
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ...errors import InputError
from .tables import Label, Table
from .wording import BLANK, figure

_DOTS_PER_INCH, _PIXELS_PER_INCH = 200, 96


class Picture(NamedTuple):
    png: str  # In base 64.
    width: int  # In the browser's pixels.


class Block(NamedTuple):
    kind: str  # "paragraph", "table" or "picture"
    content: Any


def sections(given: Any, argument: str) -> dict[str, list[Block]]:
    """Blocks by their heading, which is empty unless `given` is a dict."""
    headed = given if isinstance(given, Mapping) else {"": given}
    found = {str(heading): list(_blocks(content, argument)) for heading, content in headed.items()}
    return {heading: blocks for heading, blocks in found.items() if blocks}


def picture(drawing: Figure) -> Picture:
    """As a bitmap, whose size does not grow with the number of links drawn."""
    file = io.BytesIO()
    drawing.savefig(file, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight", metadata={"Software": None})
    width = round(drawing.get_figwidth() * _PIXELS_PER_INCH)
    return Picture(base64.b64encode(file.getvalue()).decode(), width)


def _blocks(content: Any, argument: str) -> Iterator[Block]:
    drawn: list[Figure] = []
    for item in _flattened(content):
        if isinstance(item, str):
            yield from (
                Block("paragraph", part.strip()) for part in re.split(r"\n\s*\n", item) if part.strip()
            )
        elif isinstance(item, pd.DataFrame | pd.Series):
            yield Block("table", _table(item))
        elif not isinstance(item, Figure):
            raise InputError(
                f"{argument} takes strings, pandas tables and matplotlib figures or axes: alone, in a list, "
                f"or in a dict by heading. It cannot take {type(item).__name__}."
            )
        elif item not in drawn:  # Several axes of one figure stand for it once.
            drawn.append(item)
            yield Block("picture", picture(item))


def _flattened(content: Any) -> Iterator[Any]:
    if isinstance(content, list | tuple) or (isinstance(content, np.ndarray) and content.ndim):
        for part in content:
            yield from _flattened(part)
    elif isinstance(content, Axes | SubFigure):
        yield from _flattened(content.figure)
    elif content is not None:
        yield content


def _table(given: "pd.DataFrame | pd.Series") -> Table:
    frame = (
        given.to_frame("" if given.name is None else given.name) if isinstance(given, pd.Series) else given
    )
    if frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.name is None and frame.shape[1]:
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))
    corner = tuple(name for name in frame.index.names if name is not None)
    rows = zip(frame.index, frame.astype(object).to_numpy(), strict=True)
    return Table(
        [Label(_cell(name)) for name in (corner, *frame.columns)],
        [(Label(_cell(label)), list(map(_cell, cells))) for label, cells in rows],
        prose=[k for k, kind in enumerate(frame.dtypes) if not pd.api.types.is_numeric_dtype(kind)],
    )


def _cell(value: Any) -> str:
    """Whole numbers may be ids or years, so only floats are rounded and grouped."""
    if isinstance(value, tuple):
        return ", ".join(map(_cell, value))
    if pd.isna(value) is True:
        return BLANK
    if isinstance(value, Real) and not isinstance(value, Integral) and np.isfinite(number := float(value)):
        return figure(number, like=number / 10) if number % 1 else f"{number:,.0f}"
    return str(value)
