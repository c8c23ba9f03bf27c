"""Who gains, by the zone where their trips start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...plot.style import Floats
from .sources import Compared
from .tables import Label, Table
from .wording import Unit, Units, count, series, sign, without_noise

_RANKED = 6
"""The zones that are named at each end of the ranking."""


@dataclass(frozen=True, eq=False)
class ZoneGains:
    """The change in surplus of the trips from each zone."""

    names: list[str]
    trips: Floats  # [before or after, zone]
    total: Floats

    @classmethod
    def of(cls, comparison: Compared) -> "ZoneGains":
        total = without_noise(comparison._gains.sum(0), comparison._accounts[0].surplus.sum(0))
        trips = np.stack([each.demand.sum((0, 2)) for each in comparison._accounts])
        return cls(list(map(str, comparison.after.network.zones.tolist())), trips, total)

    @property
    def per_trip(self) -> Floats:
        """Over the mean of the trips before and after, as in the rule of a half. NaN without trips."""
        trips = self.trips.mean(0)
        return self.total / np.where(trips > 0, trips, np.nan)

    def ranking(self, units: Units) -> dict[str, Any]:
        """A sentence, and the zones that gain and lose most, each with a bar that starts at a common zero."""
        per_trip = self.per_trip
        order = [row for row in np.argsort(-per_trip, kind="stable").tolist() if np.isfinite(per_trip[row])]
        gaining = [row for row in order if per_trip[row] > 0]
        losing = [row for row in order[::-1] if per_trip[row] < 0]
        low, high = per_trip[order].min(initial=0), per_trip[order].max(initial=0)
        label, cells = series("Gain per trip", per_trip, Unit(units.money))

        def bar(row: int) -> dict[str, Any]:
            left, width = 100 * np.array([min(per_trip[row], 0) - low, abs(per_trip[row])]) / (high - low)
            place = {"sign": sign(per_trip[row]), "left": left, "width": width}
            return place | {"name": f"Zone {self.names[row]}", "figure": cells[row]}

        ends = {"Gain most": gaining[:_RANKED], "Lose most": losing[:_RANKED]}
        return {
            "sentence": _tally(len(gaining), len(losing)) if order else "No zone has a known gain or loss.",
            "unit": label.unit,
            "ends": {heading: list(map(bar, rows)) for heading, rows in ends.items() if rows},
        }

    def table(self, names: tuple[str, str], units: Units) -> Table:
        """Each zone where trips start, in the network's order."""
        rows, money = np.flatnonzero(self.trips.any(0)), Unit(units.money)
        trips = [
            (Label("Trips", name), series("", each[rows], Unit(""), signed=False, beside=0)[1])
            for name, each in zip(names, self.trips, strict=True)
        ]
        gains = [
            series("Gain in all", self.total[rows], money),
            series("Per trip", self.per_trip[rows], money),
        ]
        return Table.by_column("Zone", [self.names[row] for row in rows], trips + gains)


def _tally(gaining: int, losing: int) -> str:
    if not gaining and not losing:
        return "No zone gains or loses."
    if gaining and losing:
        return f"Travellers from {count(gaining, 'zone')} gain, and those from {losing:,} lose."
    verb, other = ("gain", "loses") if gaining else ("lose", "gains")
    return f"Travellers from {count(gaining or losing, 'zone')} {verb}. No zone {other}."
