"""The figures that the page states in words and tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...plot.style import Floats
from ..accounts import MEASURES, Accounts, Amounts, changes
from .wording import Units, figure, percent, without_noise

_RANKED = 6
"""The zones that are named at each end of the ranking."""


@dataclass(frozen=True, eq=False)
class ZoneGains:
    """The change in surplus of the trips from each zone."""

    names: list[str]
    trips: Floats  # [before or after, zone]
    total: Floats

    @classmethod
    def of(cls, before: Accounts, after: Accounts, gained: Amounts) -> "ZoneGains":
        total = without_noise(gained.sum(0), before.surplus.sum(0))
        trips = np.stack([each.demand.sum((0, 2)) for each in (before, after)])
        return cls(list(map(str, after.result.network.zones.tolist())), trips, total)

    @property
    def per_trip(self) -> Floats:
        """Over the mean of the trips before and after, as in the rule of a half. NaN without trips."""
        trips = self.trips.mean(0)
        return self.total / np.where(trips > 0, trips, np.nan)


def totals(before: Accounts, after: Accounts, gained: Amounts, units: Units) -> dict[str, Any]:
    """The headline figures and the table of classes."""
    old, new = (np.vstack([rows, rows.sum(0)]) for rows in (before.by_class(), after.by_class()))
    change = without_noise(changes(old, new, np.append(gained.sum(1), gained.sum())), old)
    was, now, overall = (dict(zip(MEASURES, rows[-1].tolist(), strict=True)) for rows in (old, new, change))
    headings = {
        "trips": ("Trips", "vehicles"),
        "time": ("Travel time", units.time),
        "distance": ("Distance driven", units.distance),
        "revenue": ("Revenue", units.money),
        "surplus": ("Travellers' gain", units.money),
        "welfare": ("Net benefit", units.money),
    }
    remarks = {"surplus": "After what they pay", "welfare": "Gain plus revenue"}
    shown = [name for name in MEASURES if name != "distance" or np.isfinite(overall[name])]
    cards = [
        {
            "measure": name,
            "label": headings[name][0],
            "unit": headings[name][1],
            "change": figure(overall[name], signed=True) if overall[name] else "No change",
            "percent": "" if name in remarks else percent(overall[name], was[name]),
            "remark": "Not defined: see the note above"
            if np.isnan(overall[name])
            else remarks.get(name) or f"From {figure(was[name])} to {figure(now[name])}",
            "sign": _sign(overall[name]),
        }
        for name in shown
    ]
    trips = (old + new)[:, MEASURES.index("trips")] / 2
    per_trip = change[:, MEASURES.index("surplus")] / np.where(trips > 0, trips, np.nan)
    columns = [_column(change[:, MEASURES.index(name)]) for name in shown]
    names = after.result.class_names
    rows = list(zip([*(names or [""]), "Everyone"], *columns, _column(per_trip), strict=True))
    return {
        "verdict": _verdict(overall, was["time"], units),
        "cards": cards,
        "class_headings": [*(headings[name] for name in shown), ("Gain per trip", units.money)],
        "class_rows": rows if names else rows[-1:],
    }


def ranking(gains: ZoneGains) -> dict[str, Any]:
    """The zones from the one whose trips gain most, each with a bar that starts at a common zero."""
    per_trip = gains.per_trip
    order = [row for row in np.argsort(-per_trip, kind="stable").tolist() if np.isfinite(per_trip[row])]
    low, high = per_trip[order].min(initial=0), per_trip[order].max(initial=0)
    to_percent = 100 / (high - low or 1)
    columns = {"per_trip": _column(per_trip), "total": _column(gains.total)}
    columns |= {
        "before": _column(gains.trips[0], signed=False),
        "after": _column(gains.trips[1], signed=False),
    }
    rows = [
        {name: column[row] for name, column in columns.items()}
        | {
            "name": gains.names[row],
            "sign": _sign(per_trip[row]),
            "left": to_percent * (min(per_trip[row], 0) - low),
            "width": to_percent * abs(per_trip[row]),
        }
        for row in order
    ]
    ends = {"Best off": rows[:_RANKED], "Worst off": rows[::-1][:_RANKED]}
    return {
        "zone_rows": rows,
        "zone_ends": ends if len(rows) > 2 * _RANKED else {"From best off to worst off": rows},
        "gaining": int(np.sum(per_trip > 0)),
        "losing": int(np.sum(per_trip < 0)),
    }


def _verdict(change: dict[str, float], time_before: float, units: Units) -> str:
    def moves(name: str, up: str, down: str, still: str, amount: str = "") -> str:
        if not change[name]:
            return still
        return f"{up if change[name] > 0 else down} {amount or figure(abs(change[name]))}"

    part = percent(abs(change["time"]), time_before).lstrip("+")
    time = f"Total travel time {moves('time', 'rises by', 'falls by', 'does not change', part)}."
    if not np.isfinite(change["welfare"]):
        return time
    travellers = moves("surplus", "gain", "lose", "break even")
    if not change["revenue"]:
        return f"{time} Travellers {travellers}{f' {units.money}' * bool(change['surplus'])}."
    revenue, net = (
        moves("revenue", "rises by", "falls by", ""),
        moves("welfare", "benefit of", "loss of", "benefit of 0"),
    )
    return f"{time} Travellers {travellers} and revenue {revenue}, which leaves a net {net} {units.money}."


def _column(values: Floats, signed: bool = True) -> list[str]:
    """Figures with the same decimals, so that they line up."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return [figure(value, signed=signed, like=largest) for value in values.tolist()]


def _sign(value: float) -> str:
    return "gain" if value > 0 else "loss" if value < 0 else ""
