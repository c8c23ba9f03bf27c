"""The page put together from its template, its figures and Bokeh's script."""

import base64
import gzip
import json
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from bokeh import plotting
from bokeh.embed import json_item
from bokeh.models import BasicTicker, ColumnDataSource, Range1d
from bokeh.resources import Resources

from ...equilibrium.result import Equilibrium
from ...errors import InputError
from ...model.alignment.overlay import Overlay
from ...plot.layout import lay_out
from ...plot.quantities import gaps_by_step
from ...plot.style import FAINT, INK, LINK_RAMPS, MUTED
from ..accounts import Accounts, Amounts
from .figures import ZoneGains, ranking, totals
from .layers import map_data
from .wording import Units, figure

_RUN_COLOURS = ("#8a94a0", LINK_RAMPS[0][2])


def render(
    accounts: tuple[Accounts, Accounts],
    links: Overlay,
    gained: Amounts,
    notes: Sequence[str],
    title: str,
    names: Sequence[str],
    unit_names: Any,
) -> str:
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise InputError(f"names must be two, such as ('Today', 'With the charge'), not {names!r}.")
    units = Units.of(unit_names)
    results, gains = (accounts[0].result, accounts[1].result), ZoneGains.of(*accounts, gained)
    data = map_data(results, links, gains, units)
    pens = max(len(layer["swatches"]) for layer in data["layers"].values())
    data |= {
        "names": list(map(str, names)),
        "map": json_item(_blank_map(pens)),
        "chart": json_item(_chart(results)),
    }
    runs = [
        {"name": name, "colour": colour, "gap": f"{abs(float(each.gap)):.1e}", "steps": int(each.steps)}
        | {"skipped": figure(float(np.sum(each.unassigned)))}
        for name, colour, each in zip(names, _RUN_COLOURS, results, strict=True)
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(_asset("page.html")).render(
        totals(*accounts, gained, units) | ranking(gains),
        title=title,
        runs=runs,
        notes=notes,
        units=units,
        network=results[1].network,
        edits={edit: int(np.sum(links.edit == edit)) for edit in ("added", "removed")},
        remark=lay_out(links.network).remark,
        data=_packed(data),
        style=_asset("page.css"),
        scripts=[
            *Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw,
            _asset("camera.js"),
            _asset("map.js"),
            _asset("page.js"),
        ],
    )


def _blank_map(pens: int) -> Any:
    """A plot for the page's script to fill, with one line for all the links of each swatch."""
    plot = plotting.figure(tools="", toolbar_location=None, outline_line_color=None)
    plot.update(x_range=Range1d(), y_range=Range1d(), sizing_mode="stretch_both", min_border=0)
    plot.axis.visible = plot.grid.visible = False

    def empty(*columns: str) -> ColumnDataSource:
        return ColumnDataSource({name: [] for name in ("x", "y", *columns)})

    line = partial(plot.line, line_cap="round", line_join="round")
    for pen in range(pens):
        line(source=empty(), name=f"pen {pen}")
    plot.scatter(source=empty("colour"), name="zones", fill_color="colour", line_color=MUTED, line_width=0.7)
    line(source=empty(), name="pointed", level="overlay", line_color=INK, line_alpha=0.45)
    return plot


def _chart(results: tuple[Equilibrium, Equilibrium]) -> Any:
    plot = plotting.figure(
        y_axis_type="log", x_axis_label="Step", y_axis_label="Relative gap", toolbar_location=None, tools=""
    )
    plot.update(sizing_mode="stretch_both", outline_line_color=None)
    for result, colour in zip(results, _RUN_COLOURS, strict=True):
        (gaps,) = gaps_by_step(result)
        plot.line(np.arange(len(gaps), dtype=float), gaps, color=colour, line_width=2)
        plot.scatter(np.arange(len(gaps), dtype=float), gaps, color=colour, size=5)
    plot.xgrid.visible = False
    plot.xaxis.ticker = BasicTicker(min_interval=1)
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_text_color = plot.axis.major_label_text_color = MUTED
    plot.axis.axis_line_color = plot.axis.major_tick_line_color = FAINT
    plot.axis.minor_tick_line_color = None
    return plot


def _packed(data: dict[str, Any]) -> str:
    """Compressed to keep the page small, and in base 64, in which no user's text can end a script."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
