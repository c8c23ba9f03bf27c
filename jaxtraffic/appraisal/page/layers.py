"""What the page's maps are given: their lines, a colouring for each layer, and their cards' figures."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...plot.layout import MapLayout, lay_out_like
from ...plot.quantities import read_quantity
from ...plot.style import FAINT, INK, LINK_RAMPS, Floats
from .scales import Scale, Swatch, growing_steps
from .scheme import Scheme
from .sources import Compared, scenarios
from .views import View
from .wording import Units, largest

_GRID = 2**19
"""Coordinates are rounded to integers from zero to this, which compress well."""
_THINNEST, _WIDEST, _GAP = 1.2, 9.0, 1.1
"""In pixels, where the map has room."""
_MEAN_EXTRA = 2.5
"""The most by which a map's links are wider than the thinnest, on average."""
_DELAYS = np.array([10.0, 25, 50, 100, 200])
"""The steps of congestion, in per cent of free-flow time."""
_CLOSED = Swatch("Closed", INK, 0.1, dotted=True)
_WORKS = {
    "added": Swatch("New link", "#0b8a5f", 0.9),
    "altered": Swatch("Altered link", "#7a3fb0", 0.9),
    "restricted": Swatch("Closed to some", "#7a3fb0", 0.5, dotted=True),
    "closed": replace(_CLOSED, strength=0.5),
    "removed": Swatch("Removed", "#8a5a2b", 0.5, dotted=True),
}
_ABSENT = -1


def layout_of(comparison: Compared) -> MapLayout:
    return lay_out_like(comparison.network, comparison.before.network)


def map_data(views: Sequence[View], schemes: Sequence[Scheme], units: Units) -> dict[str, Any]:
    """Options on the same network share its lines. Views of the same span of time share scales of flow."""
    options = {scheme.comparison.network: scheme.comparison for scheme in schemes}
    layouts = {network: layout_of(comparison) for network, comparison in options.items()}
    scales = {
        is_day: _scales([v for v in views if v.is_day == is_day]) for is_day in {v.is_day for v in views}
    }
    shown = []
    for view in views:
        scheme = schemes[view.option]
        layout = layouts[scheme.comparison.network]
        data = _view(view, layout, scales[view.is_day], units)
        if not view.period:
            data["layers"]["scheme"] = _scheme_layer(layout, scheme, units)
        shown.append(data | {"network": list(layouts).index(scheme.comparison.network)})
    return {"networks": [_network(layouts[each], options[each]) for each in options], "views": shown}


def _scales(views: list[View]) -> dict[str, Scale]:
    changes = np.hstack([view.flow_change for view in views])
    flows = np.hstack([view.links["flow"] for view in views])
    return {
        "change": Scale.of(growing_steps(changes), "Within {}", signed=True),
        "flow": Scale.of(growing_steps(flows), "Under {}", LINK_RAMPS[::-1]),
    }


def _view(view: View, layout: MapLayout, scales: dict[str, Scale], units: Units) -> dict[str, Any]:
    figures, zones = view.links, view.zones
    sides = [scenarios(accounts)[0] for accounts in view.comparison._accounts]
    vehicles = read_quantity(sides[1], "flow").unit + " an hour" * bool(view.period)
    toll = max((read_quantity(each, "toll").label for each in sides), key=len)

    def layer(caption: str, unit: str, scale: Scale, values: Floats) -> dict[str, Any]:
        states = np.atleast_2d(scale.classify(values))
        if values.ndim == 2:
            states = np.select(
                [np.isnan(figures["flow"]), np.isinf(values)], [_ABSENT, len(scale.swatches)], states
            )
        return _link_layer(layout, [*scale.swatches, _CLOSED], states) | {"caption": caption, "unit": unit}

    rows = {
        f"Flow ({vehicles})": np.where(np.isinf(figures["flow"]), 0, figures["flow"]),
        f"{'Mean time' if view.is_day else 'Time'} ({units.trip_time.name})": units.trip_time.factor
        * figures["time"],
        "Delay (% of free-flow time)": figures["delay"].round(1),
        f"{toll} ({units.money})": figures["toll"],
    }
    layers = {
        "change": layer("Change in traffic", vehicles, scales["change"], view.flow_change),
        "flow": layer("Traffic", vehicles, scales["flow"], figures["flow"]),
        "congestion": layer("Delay", "% of free-flow time", Scale.of(_DELAYS, "Under {}"), figures["delay"]),
        "toll": layer(toll, units.money, Scale.of_prices(figures["toll"], "None"), figures["toll"]),
        "gain": _zone_layer(layout, view) | {"unit": units.money},
    }
    return {
        "option": view.option,
        "period": view.period,
        "names": view.names,
        "layers": layers,
        "linkRows": [[name, *map(_rounded, values)] for name, values in rows.items()],
        "zoneTrips": list(map(_rounded, zones.trips)),
        "zoneGains": [
            [f"Gain per trip ({units.money})", _rounded(zones.per_trip)],
            [f"Gain in all ({units.money})", _rounded(zones.total)],
        ],
    }


def _network(layout: MapLayout, comparison: Compared) -> dict[str, Any]:
    scale = _GRID / (layout.extent.max() or 1)

    def on_grid(points: Floats) -> np.ndarray:
        return np.rint(scale * (points - layout.bounds[0])).astype(int).T

    return {
        "size": (scale * layout.extent).tolist(),
        "typicalLength": scale * layout.typical_length,
        "counts": np.bincount(layout.lines.owner).tolist(),
        "steps": np.diff(on_grid(layout.lines.points), prepend=0).tolist(),
        "zones": list(map(str, layout.network.zones.tolist())),
        "zonePoints": on_grid(layout.true_to_scale(layout.zone_points)).tolist(),
        "zoneSpacing": min(scale * layout.zone_spacing, _GRID),
        "links": _link_names(comparison),
    }


def _link_layer(layout: MapLayout, swatches: list[Swatch], states: np.ndarray) -> dict[str, Any]:
    """`states` holds each link's swatch: in one row, or in a row each for before and after."""
    extra = (_WIDEST - _THINNEST) * np.array([each.strength for each in swatches]) ** 1.6
    # If most links are wide, as under a charge by distance, they would run together.
    widths = _THINNEST + extra * _MEAN_EXTRA / max(extra[states[states >= 0]].mean(), _MEAN_EXTRA)
    shifts = [layout.shifts(np.append(widths, -_GAP)[state], _GAP).round(1) for state in states]
    styles = [
        style | {"width": width}
        for style, width in zip(_styles(swatches, states), widths.tolist(), strict=True)
    ]
    return {"swatches": styles, "states": states.tolist(), "shifts": np.array(shifts).tolist()}


def _scheme_layer(layout: MapLayout, scheme: Scheme, units: Units) -> dict[str, Any]:
    # A rate per kilometre would otherwise make long links look dearer to drive on.
    charge, money = scheme.priced(scheme.greatest_charge, units)
    scale = Scale.of_prices(charge, "Other links")
    kinds = [scheme.works == kind for kind in _WORKS]
    states = np.select(kinds, list(len(scale.swatches) + np.arange(len(_WORKS))), scale.classify(charge))
    unit = "Highest charge" if np.ptp(scheme.charge, axis=(0, 1)).any() else "Charge"
    unit = f"{unit if scheme.was_free else 'Change in charge'}, in {money}" * bool(charge.any())
    # A few charged links must stand out on a small map, however low their price.
    least = 0.75 if np.mean(charge != 0) < 0.2 else 0
    prices = [
        replace(each, strength=each.strength and least + (1 - least) * each.strength)
        for each in scale.swatches
    ]
    layer = _link_layer(layout, [*prices, *_WORKS.values()], states[None])
    return layer | {"caption": "What changes", "unit": unit}


def _zone_layer(layout: MapLayout, view: View) -> dict[str, Any]:
    gains, scale = view.zones, Scale.of_gains(view.zones.per_trip)
    unknown = Swatch("Not defined" if np.isnan(gains.total).any() else "No trips", "white", 0.0)
    state = np.where(np.isnan(gains.per_trip), len(scale.swatches), scale.classify(gains.per_trip))
    roads = _link_layer(layout, [Swatch("", FAINT, 0.0)], np.zeros((1, len(layout.alone)), int))
    zones = {"swatches": _styles([*scale.swatches, unknown], state), "state": state.tolist()}
    return roads | {"caption": "Gain per trip, by where it starts", "zones": zones}


def _styles(swatches: list[Swatch], states: np.ndarray) -> list[dict[str, Any]]:
    return [asdict(each) | {"used": bool((states == k).any())} for k, each in enumerate(swatches)]


def _link_names(comparison: Compared) -> dict[str, Any]:
    """Ids go as text, since JavaScript would round long numbers."""
    network, streets = comparison.network, np.full(comparison.network.num_links, "", object)
    for result, rows in zip((comparison.before, comparison.after), comparison._links.rows, strict=True):
        if (names := result.network.attributes.get("name")) is not None:
            streets[rows >= 0] = [name if isinstance(name, str) else "" for name in names[rows[rows >= 0]]]
    columns = {"id": network.link_ids, "tail": network.tail, "head": network.head, "street": streets}
    return {name: list(map(str, column.tolist())) for name, column in columns.items()}


def _rounded(values: Floats) -> list[float | str | None]:
    """For JSON, which has no infinity and no NaN. Nothing is shown to finer than a millionth of the top."""
    decimals = max(5 - int(np.floor(np.log10(largest(values) or 1))), 1)
    cells = values.round(decimals).astype(object)
    cells[np.isinf(values)], cells[np.isnan(values)] = "closed", None
    return cells.tolist()
