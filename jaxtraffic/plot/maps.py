"""Maps of a network, with its links or its zones coloured by a value."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..model.alignment.overlay import Overlay
from ..model.network import Network
from ..robust.result import RobustPlan
from .canvas import Canvas
from .layout import lay_out
from .marks import add_colour_bar, draw_nodes, draw_plain, draw_values, draw_zones
from .quantities import Quantity, caveat, network_of, read_change, read_quantity, read_zone_values, unwrap
from .style import FAINT, MUTED, new_axes, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def network(
    source: Any,
    value: Any = None,
    *,
    width: Any = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    unit: str | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> "Axes":
    """Map a network. Each link lies to the right of its direction of travel.

    Links follow `network.geometry`, or run straight between `network.coordinates`. A network with neither
    gets a schematic layout.

    Args:
        source: A problem, an equilibrium, a design result, a robust plan or a network.
        value: What colours the links: `"flow"`, `"congestion"` (time over free-flow time), `"toll"`,
            `"time"`, `"free_time"`, an array over the links such as a gradient, or `{link: value}`.
            By default the flow, if `source` has one. Signed values get a diverging scale.
        width: What sizes the links, in the same form. By default, `value`.
        ax: The axis to draw on.
        label, unit: For the colour bar.
        title: By default, a problem's name and what the map shows.
        limits: The ends of the colour scale, for maps that should share one.
        cmap: A matplotlib colour map or its name.
    """
    source = unwrap(source)
    if value is None:
        value = "flow" if hasattr(source, "flow") else width
    colour = None if value is None else _labelled(read_quantity(source, value), label, unit)
    size = None if width is None else read_quantity(source, width)
    limits = None if limits is None else _as_limits(limits)
    canvas = _canvas(network_of(source), ax)
    if colour is None:
        draw_plain(canvas, MUTED)
    else:
        bands = draw_values(canvas, colour, size, limits or colour.limits(), cmap)
        add_colour_bar(bands, [canvas.ax], colour)
    _finish(canvas, _title(title, colour, source))
    return canvas.ax


def zones(
    source: Any,
    values: Any,
    *,
    ax: "Axes | None" = None,
    label: str | None = None,
    unit: str | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> "Axes":
    """Map a value per zone, as discs over the network: green above zero and brown below.

    `values` is an array along `network.zones`, or a Series or dict by zone id, such as a column of
    `Comparison.by_origin()`. A zone that it leaves out is hollow. The other arguments are as for `network`.
    """
    source = unwrap(source)
    colour = _labelled(read_zone_values(network_of(source), values), label, unit)
    limits = colour.limits() if limits is None else _as_limits(limits)
    canvas = _canvas(network_of(source), ax)
    draw_plain(canvas, FAINT)
    add_colour_bar(draw_zones(canvas, colour, limits, cmap), [canvas.ax], colour)
    _finish(canvas, _title(title, colour, source), names=False)
    return canvas.ax


def difference(
    before: Any,
    after: Any,
    value: str = "flow",
    *,
    ax: "Axes | None" = None,
    label: str | None = None,
    unit: str | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> "Axes":
    """Map `after` minus `before`: red where `value` rises, blue where it falls.

    Links are matched by id, so two equilibria may lie either side of an edit of the network. The other
    arguments are as for `network`.
    """
    before, after = unwrap(before), unwrap(after)
    if not isinstance(value, str):
        raise InputError("value names what to compare, such as 'flow'. Map an array with jt.plot.network.")
    links = Overlay.of(network_of(before), network_of(after))
    colour = _labelled(read_change(before, after, value, links), label, unit)
    if links.doubt:
        warn(links.doubt)
    limits = (-colour.limits()[1], colour.limits()[1]) if limits is None else _as_limits(limits)
    canvas = _canvas(links.network, ax)
    add_colour_bar(draw_values(canvas, colour, None, limits, cmap), [canvas.ax], colour)
    _finish(canvas, _title(title, colour, before, after))
    return canvas.ax


def plans(plan: RobustPlan, *, ax: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
    """Map the plan that ignores failures beside a robust plan, on one scale. Takes and returns two axes."""
    if not isinstance(plan, RobustPlan) or plan.baseline is None:
        raise InputError("Expected the result of jt.robust_plan, which has a baseline to compare with.")
    if ax is None:
        width, height = _figure_size(plan.network)
        ax = new_axes((2 * width - 1.2, height), columns=2)
    if np.shape(np.asarray(ax, object)) != (2,):
        raise InputError("ax must be two axes, one for each plan.")
    flows = [read_quantity(each, "flow") for each in (plan.baseline, plan)]
    both = dataclasses.replace(flows[0], values=np.concatenate([flow.values for flow in flows]))
    titles = {
        "Ignoring failures": plan.baseline,
        "Given plan" if plan.method == "given" else "Robust plan": plan,
    }
    for axis, flow, (title, each) in zip(ax, flows, titles.items(), strict=True):
        canvas = _canvas(plan.network, axis)
        bands = draw_values(canvas, flow, None, both.limits(), None)
        risk = f"{each.value:,.7g} with failures" if np.isfinite(each.value) else "infeasible after a failure"
        _finish(canvas, f"{title}\nCost {each.nominal_cost:,.7g}; {risk}")
    add_colour_bar(bands, list(ax), both)
    return ax[0], ax[1]


def _labelled(quantity: Quantity, label: str | None, unit: str | None) -> Quantity:
    if label is not None:
        quantity = dataclasses.replace(quantity, label=label)
    return quantity if unit is None else dataclasses.replace(quantity, unit=unit)


def _title(given: str | None, shown: Quantity | None, *sources: Any) -> str:
    warning = max(map(caveat, sources))
    if given is None and not warning:
        return ": ".join(filter(None, [getattr(sources[0], "name", ""), shown.title if shown else ""]))
    return " \N{EM DASH} ".join(filter(None, [given, warning]))


def _as_limits(limits: Any) -> tuple[float, float]:
    if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"limits must be two finite numbers, the lower first, not {limits!r}.")
    return float(limits[0]), float(limits[1])


def _figure_size(network: Network) -> tuple[float, float]:
    extent = lay_out(network).extent
    side = np.interp(np.log10(network.num_links), [1, 2, 4], [4.5, 6.2, 8])
    shape = np.maximum(extent / (extent.max() or 1), 0.35)
    width, height = side * shape / shape.min() ** 0.25
    return width + 1.2, height + 0.4


def _canvas(network: Network, ax: "Axes | None") -> Canvas:
    return Canvas.on(new_axes(_figure_size(network)) if ax is None else ax, lay_out(network))


def _finish(canvas: Canvas, title: str, *, names: bool = True) -> None:
    if names and canvas.has_room:
        draw_nodes(canvas)
    if title:
        set_title(canvas.ax, title)
    if remark := canvas.layout.remark:
        canvas.ax.text(0, 0, remark, transform=canvas.ax.transAxes, size="x-small", color=MUTED, va="bottom")
