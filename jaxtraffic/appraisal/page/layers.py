"""What the page's map is given: its lines, a colouring for each layer, and the figures shown on hover."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ...equilibrium.result import Equilibrium
from ...model.alignment.overlay import Overlay
from ...plot.layout import MapLayout, lay_out
from ...plot.quantities import flow_unit, read_change, read_quantity
from ...plot.style import INK, LINK_RAMPS, ZONE_RAMPS, Floats
from .figures import ZoneGains
from .scales import Scale, Swatch, even_steps, growing_steps
from .wording import Units, without_noise

_GRID = 2**19
"""Coordinates are rounded to integers from zero to this, which compress well."""
_THINNEST, _WIDEST, _GAP = 1.2, 9.0, 1.1
"""In pixels, where the map has room."""
_DELAYS = np.array([10.0, 25, 50, 100, 200])
"""The steps of congestion, in per cent of free-flow time."""
_CLOSED = Swatch("Closed", INK, 0.1)
_ABSENT = -1


def map_data(
    results: tuple[Equilibrium, Equilibrium], links: Overlay, gains: ZoneGains, units: Units
) -> dict[str, Any]:
    layout = lay_out(links.network)
    quantities = {name: [read_quantity(each, name) for each in results] for name in ("congestion", "toll")}
    congestion, toll = (links.align(old.values, new.values) for old, new in quantities.values())
    flow, time = (links.align(*(getattr(each, name) for each in results)) for name in ("flow", "time"))
    closed = links.align(*(np.isinf(np.atleast_2d(each.cost)).all(axis=0) for each in results)) == 1
    toll = without_noise(toll, np.abs(toll[np.isfinite(toll)]).max(initial=0))
    change = without_noise(read_change(*results, "flow", links).values, np.nanmax(flow))
    delay, vehicles = 100 * np.maximum(congestion - 1, 0), flow_unit(results[1])
    toll_label = max((each.label for each in quantities["toll"]), key=len)

    def layer(caption: str, unit: str, scale: Scale, values: Floats) -> dict[str, Any]:
        states = scale.classify(values)
        if values.ndim == 2:
            states = np.select(
                [np.isnan(flow), closed | np.isinf(values)], [_ABSENT, len(scale.swatches)], states
            )
        bands = _link_layer(layout, [*scale.swatches, _CLOSED], np.atleast_2d(states))
        return bands | {"caption": caption, "unit": unit}

    rows = {
        f"Flow ({vehicles})": flow,
        f"Time ({units.time})": np.where(closed, np.inf, time),
        "Delay (% of free-flow time)": np.where(closed, np.inf, delay.round(1)),
        f"{toll_label} ({units.money})": toll,
    }
    change_scale = Scale.of(growing_steps(change), "Within {}", signed=True)
    flow_scale = Scale.of(growing_steps(flow), "Under {}", LINK_RAMPS[::-1])
    layers = {
        "change": layer("Change in traffic", vehicles, change_scale, change),
        "flow": layer("Traffic", vehicles, flow_scale, flow),
        "congestion": layer("Delay", "% of free-flow time", Scale.of(_DELAYS, "Under {}"), delay),
        "toll": layer(toll_label, units.money, Scale.of_prices(toll, "None"), toll),
        "gain": _zone_layer(layout, gains, units),
    }
    figures = [[name, *map(_rounded, values)] for name, values in rows.items()]
    return _shapes(layout) | {"layers": layers, "links": _link_names(results, links) | {"rows": figures}}


def _shapes(layout: MapLayout) -> dict[str, Any]:
    scale = _GRID / (layout.extent.max() or 1)

    def on_grid(points: Floats) -> np.ndarray:
        return np.rint(scale * (points - layout.bounds[0])).astype(int).T

    return {
        "size": (scale * layout.extent).tolist(),
        "typicalLength": scale * layout.typical_length,
        "counts": np.bincount(layout.lines.owner).tolist(),
        "steps": np.diff(on_grid(layout.lines.points), prepend=0).tolist(),
        "zonePoints": on_grid(layout.true_to_scale(layout.zone_points)).tolist(),
        "zoneSpacing": min(scale * layout.zone_spacing, _GRID),
    }


def _link_layer(layout: MapLayout, swatches: list[Swatch], states: np.ndarray) -> dict[str, Any]:
    """`states` holds each link's swatch: in one row, or in a row each for before and after."""
    widths = _THINNEST + (_WIDEST - _THINNEST) * np.array([each.strength for each in swatches]) ** 1.6
    shifts = [layout.shifts(np.append(widths, -_GAP)[state], _GAP).round(1) for state in states]
    styles = [
        asdict(each) | {"width": width, "dotted": each is _CLOSED, "used": bool((states == k).any())}
        for k, (each, width) in enumerate(zip(swatches, widths.tolist(), strict=True))
    ]
    return {"swatches": styles, "states": states.tolist(), "shifts": np.array(shifts).tolist()}


def _zone_layer(layout: MapLayout, gains: ZoneGains, units: Units) -> dict[str, Any]:
    scale = Scale.of(even_steps(gains.per_trip), "Within {}", ZONE_RAMPS, signed=True)
    swatches = [
        *scale.swatches,
        Swatch("Not defined" if np.isnan(gains.total).any() else "No trips", "white", 0.0),
    ]
    state = np.where(np.isnan(gains.per_trip), len(scale.swatches), scale.classify(gains.per_trip))
    background = _link_layer(layout, [swatches[len(scale.steps)]], np.zeros((1, len(layout.alone)), int))
    return background | {
        "caption": "Gain per trip, by where it starts",
        "unit": units.money,
        "zones": {
            "names": gains.names,
            "swatches": [
                asdict(each) | {"used": bool((state == k).any())} for k, each in enumerate(swatches)
            ],
            "state": state.tolist(),
            "trips": [_rounded(trips) for trips in gains.trips],
            "gains": [
                [f"Gain per trip ({units.money})", _rounded(gains.per_trip)],
                [f"Gain in all ({units.money})", _rounded(gains.total)],
            ],
        },
    }


def _link_names(results: tuple[Equilibrium, Equilibrium], links: Overlay) -> dict[str, Any]:
    """Ids go as text, since JavaScript would round long numbers."""
    network, streets = links.network, np.full(links.network.num_links, "", object)
    for result, rows in zip(results, links.rows, strict=True):
        if (names := result.network.attributes.get("name")) is not None:
            streets[rows >= 0] = [name if isinstance(name, str) else "" for name in names[rows[rows >= 0]]]
    columns = {"id": network.link_ids, "tail": network.tail, "head": network.head, "street": streets}
    return {name: list(map(str, column.tolist())) for name, column in columns.items()}


def _rounded(values: Floats) -> list[float | str | None]:
    """For JSON, which has no infinity and no NaN. Nothing is shown to finer than a millionth of the top."""
    finite = np.isfinite(values)
    decimals = max(5 - int(np.floor(np.log10(np.abs(values[finite]).max(initial=0) or 1))), 1)
    cells = values.round(decimals).astype(object)
    cells[np.isinf(values)], cells[np.isnan(values)] = "closed", None
    return cells.tolist()
