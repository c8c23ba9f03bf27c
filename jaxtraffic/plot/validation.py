"""A chart and a map of how a model differs from what was observed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..calibration.result import Calibration
from ..calibration.validation import Validation
from ..errors import InputError, listing, require_choice
from .charts import _chart
from .maps import _canvas, _finish
from .marks import _colour_scale, add_colour_bar, draw_plain
from .quantities import Quantity
from .style import FAINT, LINK_RAMPS, MUTED, add_legend, new_axes, number, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GEH = 5


def fit(result: Any, of: str = "counts", *, ax: "Axes | None" = None, title: str | None = None) -> "Axes":
    """Chart modelled against observed, over the band that the usual criterion allows.

    Args:
        result: From `validate`, or from `calibrate`, whose held-out counts get a colour of their own.
        of: `"counts"` or `"journeys"`.
        ax: The axis to draw on.
        title: By default, what is shown.
    """
    from matplotlib.ticker import MaxNLocator

    require_choice("of", of, ("counts", "journeys"))
    parts = {name: table for name, part in _parts(result).items() if len(table := getattr(part, of))}
    if not parts:
        raise InputError(f"This validation has no {of}.")
    unit = "vehicles an hour" if of == "counts" else "time"
    ax = _chart(new_axes((5, 5)) if ax is None else ax, f"Observed {unit}", f"Modelled {unit}")
    points = np.concatenate([table[["observed", "modelled"]] for table in parts.values()])
    top = 1.05 * points[np.isfinite(points)].max() or 1
    observed = top * np.linspace(0, 1, 200) ** 2
    if of == "counts":  # The two roots of GEH = 5.
        middle, reach = observed + _GEH**2 / 4, _GEH * np.sqrt(observed + _GEH**2 / 16)
        band, measure = f"GEH below {_GEH}", "geh_below_5"
    else:
        middle, reach = observed, 0.15 * observed
        band, measure = "Within 15 %", "journeys_within_15_percent"
    shade = ax.fill_between(observed, middle - reach, middle + reach, color=FAINT, alpha=0.6, linewidth=0)
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.6)
    dots = [
        ax.plot(table["observed"], table["modelled"], "o", markersize=3.5, alpha=0.75, markeredgewidth=0)[0]
        for table in parts.values()
    ]
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(number)
    shares = {name: _parts(result)[name].summary()[measure] for name in parts}
    labels = [f"{name or of.capitalize()}: {100 * share:.0f} % in the band" for name, share in shares.items()]
    add_legend(ax, [*dots, shade], [*labels, band], loc="upper left")
    set_title(ax, of.capitalize() if title is None else title)
    return ax


def misfit(
    result: Any, *, period: str | None = None, ax: "Axes | None" = None, title: str | None = None
) -> "Axes":
    """Map the GEH of each count: red where the model has too much traffic, and blue where it has too little.

    A link with several counts shows the worst of those that cover the fewest links.

    Args:
        result: From `validate` or `calibrate`.
        period: Show only this period's counts.
        ax, title: As for `network`.
    """
    parts = list(_parts(result).values())
    network, periods = parts[0].equilibrium.network, parts[0].equilibrium.period_names
    if not (period is None or period in periods):
        raise InputError(
            f"No period is called {period!r}. There are {listing(periods, len(periods)) or 'none'}."
        )
    counts = [
        (network.link_index(links if isinstance(links, list) else [links]), np.sign(difference) * geh)
        for table in (part.counts for part in parts)
        for links, difference, geh in (
            table if period is None or table.empty else table[table["period"] == period]
        )[["links", "difference", "geh"]].to_numpy()
    ]
    if not counts:
        raise InputError("There are no counts to map.")
    values = np.full(network.num_links, np.nan)
    for rows, signed in sorted(counts, key=lambda count: (-len(count[0]), abs(count[1]))):
        values[rows] = signed
    # The scale is fixed, so that a good fit looks pale and two maps can be compared.
    colour, limits = Quantity(values, "GEH, signed as modelled less observed"), (-2.0 * _GEH, 2.0 * _GEH)
    canvas, strength = _canvas(network, ax), colour.strength(limits)
    draw_plain(canvas, FAINT)
    rows = np.flatnonzero(np.isfinite(values))
    widths = canvas.widths(np.where(np.isfinite(values), 0.35 + 0.65 * strength, 0.06))
    scale = _colour_scale(colour, limits, None, LINK_RAMPS, first_step=0.3)
    bands = canvas.draw(rows[np.argsort(strength[rows], kind="stable")], widths, values, **scale)
    add_colour_bar(bands, [canvas.ax], colour)
    _finish(canvas, ", ".join(filter(None, ["Misfit at the counts", period])) if title is None else title)
    return canvas.ax


def _parts(result: Any) -> dict[str, Validation]:
    if isinstance(result, Calibration):
        return {"Fitted": result.fitted, "Held out": result.held_out}
    if not isinstance(result, Validation):
        raise InputError(f"Expected the result of jt.validate or jt.calibrate, not {type(result).__name__}.")
    return {"": result}
