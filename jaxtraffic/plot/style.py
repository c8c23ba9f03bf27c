"""What all the plots share: colours, axes, number formats, and text that is shown as it was written."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

Floats = NDArray[np.float64]
Ramps = tuple[tuple[str, ...], tuple[str, ...]]
"""Colours for ever more negative values, and for ever more positive ones."""

INK, MUTED, FAINT = "#222222", "#6f6f6f", "#cfcfcf"
LINK_RAMPS = (
    ("#8fc3e6", "#4f9ad1", "#2a6cb0", "#1b539f", "#123c8c"),
    ("#eec253", "#ec8b3a", "#d3412f", "#ad1d36", "#850d33"),
)
ZONE_RAMPS = (
    ("#f6d596", "#e6b060", "#d08a35", "#a95f17", "#733a0a"),
    ("#a3e3d2", "#6cc7b5", "#3aa294", "#147a70", "#05504a"),
)
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which `$` and `_` mean nothing special."""


def new_axes(size: tuple[float, float], columns: int = 1) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


def set_title(ax: "Axes", title: str) -> None:
    ax.set_title(title, loc="left", **VERBATIM)


def add_legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str], **options: Any) -> "Legend":
    # Labels go in afterwards, since matplotlib leaves out those that start with an underscore.
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **VERBATIM)
    legend.get_title().set(**VERBATIM)
    return legend


def number(value: float, _position: Any = None) -> str:
    """A tick label written in full, so that the axis needs no separate offset or power of ten."""
    return f"{value + 0.0:,.10g}".replace("-", "\N{MINUS SIGN}")
