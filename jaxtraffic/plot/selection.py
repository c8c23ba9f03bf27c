"""A map of the projects that were chosen, and of those that were not."""

from collections import defaultdict
from string import ascii_uppercase
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..projects.selection import Selection
from .canvas import Canvas
from .maps import _canvas, _finish
from .style import FAINT, INK, LINK_RAMPS, MUTED, VERBATIM, add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEY_WIDTH = 24
_KINDS = {"Not chosen": MUTED, "Added capacity": LINK_RAMPS[0][2], "New link": LINK_RAMPS[1][2]}


def projects(selection: Selection, *, ax: "Axes | None" = None, title: str | None = None) -> "Axes":
    """Map the result of `select_projects`: the chosen ones in colour and by name, and the rest in grey."""
    from matplotlib.lines import Line2D

    if not isinstance(selection, Selection):
        raise InputError(f"Expected the result of jt.select_projects, not {type(selection).__name__}.")
    canvas = _canvas(selection.network, ax)
    kind = np.full(selection.network.num_links, -1)
    for k in np.argsort(selection.x, kind="stable"):
        rows = selection.links[k]
        kind[rows] = selection.x[k] * (1 + (rows >= selection.existing))
    widths = canvas.widths(np.array([0.06, 0.2, 0.55, 0.55])[kind + 1])
    handles, labels = [], []
    for code, (label, colour) in enumerate([("", FAINT), *_KINDS.items()], -1):
        if not len(rows := np.flatnonzero(kind == code)):
            continue
        canvas.draw(rows, widths, colors=colour)
        if label:
            handles.append(Line2D([], [], color=colour, linewidth=widths[rows[0]], solid_capstyle="butt"))
            labels.append(label)
        if label and canvas.has_room:
            canvas.draw_arrows(rows, widths, facecolors=colour)
    add_legend(canvas.ax, handles[::-1], labels[::-1], ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0))
    if len(selection.chosen) <= len(ascii_uppercase):
        _name_chosen(canvas, selection)
    count = f"{len(selection.chosen)} of {len(selection.names)} projects"
    proof = "proven best" if selection.converged else "not proven best"
    _finish(canvas, f"{count}, {proof}" if title is None else title)
    return canvas.ax


def _name_chosen(canvas: Canvas, selection: Selection) -> None:
    """A letter on each one's longest link, and a key beside the map. Names on the map would collide."""
    lines, letters = canvas.layout.lines, defaultdict(list)
    places, _ = lines.along(0.5)
    for letter, k in zip(ascii_uppercase, np.flatnonzero(selection.x), strict=False):
        if len(rows := selection.links[k]):
            letters[tuple(places[rows[lines.lengths[rows].argmax()]].tolist())].append(letter)
    box = {"boxstyle": "round,pad=0.15", "facecolor": INK, "edgecolor": "white", "linewidth": 0.6}
    # On a large network, a letter would hide its link.
    offset = (0, 0) if canvas.has_room else (7, 7)
    for place, own in letters.items():
        x, y = canvas.layout.in_coordinates(np.array(place))
        label = canvas.ax.annotate(" ".join(own), (x, y), offset, textcoords="offset points", bbox=box)
        label.set(size="x-small", weight="bold", color="white", ha="center", va="center", zorder=5)
    names = (fill(name, _KEY_WIDTH, subsequent_indent="    ") for name in selection.chosen)
    key = "\n".join(f"{letter}  {name}" for letter, name in zip(ascii_uppercase, names, strict=False))
    canvas.ax.text(
        1, 0.97, key, transform=canvas.ax.transAxes, size="small", va="top", linespacing=1.5, **VERBATIM
    )
