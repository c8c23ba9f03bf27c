"""What a matplotlib map shows: links and zones coloured by value, their legends, and the nodes' names."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .canvas import Canvas
from .quantities import Quantity
from .style import FAINT, INK, LINK_RAMPS, MUTED, VERBATIM, ZONE_RAMPS, Floats, Ramps, add_legend, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, LineCollection, PathCollection

_MOST_HIDDEN = 0.3
"""The part of a link that the circle at one of its ends may cover."""
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}


def draw_plain(canvas: Canvas, colour: str) -> None:
    rows = np.arange(canvas.layout.network.num_links)
    widths = canvas.widths(np.full(len(rows), 0.06))
    canvas.draw(rows, widths, colors=colour)
    if canvas.has_room:
        canvas.draw_arrows(rows, widths, facecolors=colour)


def draw_values(
    canvas: Canvas, colour: Quantity, size: Quantity | None, limits: tuple[float, float], cmap: Any
) -> "LineCollection":
    # On a small network every used link should show. On a large one, the minor ones should recede.
    scale = _colour_scale(colour, limits, cmap, LINK_RAMPS, first_step=0.035 if canvas.has_room else 0.1)
    strength, finite = colour.strength(limits), np.isfinite(colour.values)
    widths = canvas.widths(strength if size is None else size.strength(size.limits()))
    widths[~finite] = 1.5 * canvas.thinnest
    rows = np.flatnonzero(finite)[np.argsort(strength[finite], kind="stable")]
    bands = canvas.draw(rows, widths, colour.values, **scale)
    if canvas.has_room:
        rows = rows[(strength[rows] > 1e-6) | canvas.layout.alone[rows]]
        canvas.draw_arrows(rows, widths, facecolors=bands.to_rgba(colour.values[rows]))
    if not finite.all():
        canvas.draw(np.flatnonzero(~finite), widths, colors=INK, linestyles=":")
    _add_key(canvas, size, colour.values[~finite])
    return bands


def draw_zones(canvas: Canvas, colour: Quantity, limits: tuple[float, float], cmap: Any) -> "PathCollection":
    """A disc on each zone, hollow where it has no value."""
    across = np.clip(0.85 * canvas.scale * canvas.layout.zone_spacing, 5, 24)
    rows = np.argsort(colour.strength(limits), kind="stable")
    x, y = canvas.layout.zone_points[rows].T
    style: dict[str, Any] = {"s": across**2, "linewidths": 0.5, "edgecolors": MUTED, "zorder": 3}
    known = np.isfinite(colour.values[rows])
    # Colour starts at once, or slight gains would be grey beside large losses.
    scale = _colour_scale(colour, limits, cmap, ZONE_RAMPS, first_step=0.004)
    discs = canvas.ax.scatter(x[known], y[known], c=colour.values[rows][known], **scale, **style)
    if canvas.has_room:
        _name_zones(canvas, across)
    if not known.all():
        hollow = canvas.ax.scatter(x[~known], y[~known], facecolors="white", **style)
        add_legend(canvas.ax, [hollow], ["No value"], markerscale=7 / across, **_BELOW)
    return discs


def _name_zones(canvas: Canvas, across: float) -> None:
    corner = (0.4 * across, 0.4 * across)
    for zone, point in zip(canvas.layout.network.zones.tolist(), canvas.layout.zone_points, strict=True):
        label = canvas.ax.annotate(str(zone), tuple(point), corner, textcoords="offset points", **VERBATIM)
        label.set(size="x-small", color=INK, zorder=4)


def _colour_scale(
    colour: Quantity, limits: tuple[float, float], cmap: Any, ramps: Ramps, first_step: float
) -> dict[str, Any]:
    """The colour map and norm. The default starts from grey, not white, so that empty links stay visible."""
    from matplotlib.colors import LinearSegmentedColormap, Normalize, TwoSlopeNorm

    falling, rising = limits[0] < colour.neutral, limits[1] > colour.neutral
    if cmap is None:
        steps = np.linspace(first_step, 1, len(ramps[0]))
        down = list(zip(-steps, ramps[0], strict=True))[::-1] if falling else []
        up = list(zip(steps, ramps[1], strict=True)) if rising else []
        stops = [((step + falling) / (falling + rising), hue) for step, hue in [*down, (0, FAINT), *up]]
        cmap = LinearSegmentedColormap.from_list("jaxtraffic", stops, 511)
    norm = TwoSlopeNorm(colour.neutral, *limits) if falling and rising else Normalize(*limits)
    return {"cmap": cmap, "norm": norm}


def _add_key(canvas: Canvas, size: Quantity | None, unshown: np.ndarray) -> None:
    """A legend for what the colour bar does not explain: a width of its own, and dotted links."""
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    handles, labels = [], []
    if size is not None:
        top = size.limits()[1]
        ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(size.neutral, top))
        for tick in ticks[(ticks > size.neutral) & (ticks <= top)]:
            (width,) = canvas.widths(np.array([(tick - size.neutral) / (top - size.neutral)]))
            handles.append(Line2D([], [], color=MUTED, linewidth=width, solid_capstyle="butt"))
            labels.append(number(tick))
        if labels and size.unit:
            labels[-1] += f" {size.unit}"
    if unshown.size:
        handles.append(Line2D([], [], color=INK, linestyle=":", linewidth=1.2))
        labels.append("No value" if np.isnan(unshown).any() else "Closed")
    if handles:
        title = size and size.label
        add_legend(
            canvas.ax, handles, labels, title=title, title_fontsize="small", ncols=len(labels), **_BELOW
        )


def add_colour_bar(marks: "Collection", axes: "list[Axes]", colour: Quantity) -> None:
    finite = colour.values[np.isfinite(colour.values)]
    low, high = marks.get_clim()
    slack = 1e-6 * (high - low)
    beyond = np.any(finite < low - slack) + 2 * np.any(finite > high + slack)
    extend = ("neither", "min", "max", "both")[beyond]
    bar = axes[0].figure.colorbar(marks, ax=axes, shrink=0.6, aspect=28, pad=0.02, extend=extend)
    bar.set_label(colour.label, **VERBATIM)
    bar.ax.set_title(
        colour.unit, loc="left", size="small", color=MUTED, pad=14 if beyond > 1 else 6, **VERBATIM
    )
    bar.ax.yaxis.set_major_formatter(number)
    bar.ax.tick_params(labelsize="small", color=MUTED, length=2)
    bar.ax.spines[:].set_visible(False)


def draw_nodes(canvas: Canvas) -> None:
    """Name each node: inside a circle where that hides no link, and otherwise beside a dot."""
    from matplotlib.patheffects import withStroke

    ax, layout = canvas.ax, canvas.layout
    size = float(np.clip(canvas.room / 6, 6, 10))
    points = canvas.scale * layout.true_to_scale(layout.points)
    ends = np.c_[layout.network.tail_index, layout.network.head_index]
    for node, name in enumerate(map(str, layout.network.nodes.tolist())):
        neighbours = np.setdiff1d(ends[(ends == node).any(axis=1)], node)
        spokes = points[neighbours] - points[node]
        radius = size * (0.3 + 0.33 * max(len(name), 2))
        place = tuple(layout.points[node])
        if radius <= _MOST_HIDDEN * np.hypot(*spokes.T).min(initial=np.inf):
            shape = "circle,pad=0.3" if len(name) <= 3 else "round,pad=0.3"
            box = {"boxstyle": shape, "facecolor": "white", "edgecolor": MUTED, "linewidth": 0.7}
            # Padding makes the circles of 1 and 24 nearly alike.
            text = name if len(name) > 1 else f"\N{THIN SPACE}{name}\N{THIN SPACE}"
            label = ax.annotate(text, place, bbox=box, **VERBATIM)
        else:
            ax.plot(*place, "o", markersize=3.5, color="white", markeredgecolor=INK, markeredgewidth=0.6)
            offset = _clearest_direction(spokes) * (np.array([radius, size]) + 0.8 * canvas.widest)
            label = ax.annotate(name, place, tuple(offset), textcoords="offset points", **VERBATIM)
            label.set_path_effects([withStroke(linewidth=2, foreground="white")])
        label.set(size=size, color=INK, zorder=4, ha="center", va="center_baseline")


def _clearest_direction(spokes: Floats) -> Floats:
    """The unit vector that halves the widest angle between the spokes."""
    angles = np.sort(np.arctan2(spokes[:, 1], spokes[:, 0]))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    middle = (angles + gaps / 2)[gaps.argmax()]
    return np.array([np.cos(middle), np.sin(middle)])
