"""A comparison's totals: as a verdict, as headline figures, and in tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..comparability import EVERYONE
from .sources import Compared
from .tables import Label, Table
from .wording import (
    BLANK,
    Unit,
    Units,
    amount,
    figure,
    joined,
    largest,
    magnitude,
    percent,
    series,
    sign,
    without_noise,
)

_MONEY = ("revenue", "surplus", "operating_cost", "external_cost", "welfare")


@dataclass(frozen=True, eq=False)
class Totals:
    """Each column of the summary and the time per trip, as arrays over the classes and then everyone."""

    was: dict[str, np.ndarray]
    now: dict[str, np.ndarray]
    change: dict[str, np.ndarray]
    per_trip: np.ndarray  # The change in time per trip.
    trip_times: np.ndarray  # [before or after, class]
    classes: list[str]
    value_of_time: np.ndarray
    externalities: list[str]

    @classmethod
    def of(cls, comparison: Compared) -> "Totals":
        frames = [comparison.summary(of) for of in ("before", "after", "change")]
        was, now, change = ({str(name): frame[name].to_numpy(float) for name in frame} for frame in frames)
        spent = np.fmax(np.abs(was["surplus"]), np.abs(was["revenue"]))
        change = {
            name: without_noise(change[name], spent if name in _MONEY else was[name]) for name in change
        }
        times = np.array(
            [each["time"] / np.where(each["trips"] > 0, each["trips"], np.nan) for each in (was, now)]
        )
        after = comparison._accounts[1]
        worth = after.exchange_rate * np.asarray(after.result.value_of_time, float)
        names = [name for name in frames[0].index if name != EVERYONE]
        others = [name for name in change if name not in ("trips", "time", "distance", *_MONEY)]
        worth = worth.reshape(-1, worth.shape[-1]).mean(0)
        return cls(
            was, now, change, without_noise(times[1] - times[0], times[0]), times, names, worth, others
        )

    def __getitem__(self, name: str) -> float:
        """The change for everyone."""
        return float(self.change[name][-1]) if name in self.change else 0.0

    def part(self, name: str, row: int = -1) -> str:
        """The change in per cent."""
        if name == "per_trip":
            return percent(self.per_trip[row], self.trip_times[0, row])
        return percent(self.change[name][row], self.was[name][row]) if name in self.change else ""

    @property
    def is_still(self) -> bool:
        return not any(np.any(np.nan_to_num(values)) for values in self.change.values())


def verdict(totals: Totals, units: Units) -> str:
    """Total time alone would pass off trips that are no longer made as time saved."""
    if totals.is_still and np.isfinite(totals["welfare"]):
        return "Trips, travel time and what travellers pay do not change."

    def moves(change: float, size: str) -> str:
        return f"{'rises' if change > 0 else 'falls'} {size and f'by {size[1:]}'}".strip()

    def trend(change: float, name: str) -> str:
        return moves(change, totals.part(name)) if change else "does not change"

    time = f"Total travel time {trend(totals['time'], 'time')}"
    if totals["trips"]:
        time = f"The number of trips {trend(totals['trips'], 'trips')}, and {time[0].lower()}{time[1:]}"
    else:
        time += ", for the same number of trips"
    sentences = [f"{time}."]
    if np.isfinite(totals.per_trip[-1]):
        ends = _from_to(totals.trip_times[:, -1], units.trip_time) if totals.per_trip[-1] else ""
        sentences.append(
            f"Time per trip {trend(totals.per_trip[-1], 'per_trip')}{ends and f', from {ends}'}."
        )
    if np.isfinite(totals["welfare"]):
        sentences.append(_balance(totals, units))
    return " ".join(sentences)


def _balance(totals: Totals, units: Units) -> str:
    def clause(name: str, up: str, down: str) -> str:
        return f"{up if totals[name] > 0 else down} {amount(abs(totals[name]), units.money)}" * bool(
            totals[name]
        )

    travellers = clause("surplus", "Travellers gain", "Travellers lose") or "Travellers break even"
    revenue = clause("revenue", "revenue rises by", "revenue falls by")
    harm = clause("external_cost", "harm to others rises by", "harm to others falls by")
    if not revenue and not harm:
        return f"{travellers}."
    net = clause("welfare", "a net benefit of", "a net loss of") or "no net benefit"
    return f"{joined(list(filter(None, [travellers, revenue, harm])))}, which leaves {net}."


def cards(totals: Totals, units: Units, with_gains: bool) -> list[dict[str, Any]]:
    """The headline figures: those of traffic, and then those of money."""

    def card(name: str, label: str, change: float, unit: Unit, remark: str) -> dict[str, Any]:
        heading, (cell,) = series(label, [change], unit)
        return {
            "name": name,
            "label": heading,
            "change": cell if change else "No change",
            "percent": "" if name in _MONEY else totals.part(name),
            "remark": "Not defined: see the note above" if np.isnan(change) else remark,
            "sign": sign(change),
        }

    def measured(name: str, label: str, unit: Unit) -> dict[str, Any]:
        ends = (
            totals.trip_times[:, -1] if name == "per_trip" else [totals.was[name][-1], totals.now[name][-1]]
        )
        change = totals.per_trip[-1] if name == "per_trip" else totals[name]
        remark = (
            f"From {_from_to(ends, unit)}" if change else f"Still {amount(unit.factor * ends[0], unit.name)}"
        )
        unit = units.change_in_trip_time(change) if name == "per_trip" else unit
        return card(name, label, change, unit, remark)

    money, has_harm = Unit(units.money), "external_cost" in totals.change
    found = [measured(name, label, unit) for name, label, unit in _traffic(totals, units)]
    found += [
        card("surplus", "Travellers' gain", totals["surplus"], money, "After what they pay"),
        measured("revenue", "Revenue", money),
    ]
    if has_harm:
        found.append(
            card("external_cost", "Harm to others", totals["external_cost"], money, "At the prices given")
        )
    remark = "Gain plus revenue" + ", less harm" * has_harm
    found.append(card("welfare", "Net benefit", totals["welfare"], money, remark))
    return [each for each in found if with_gains or each["name"] not in ("surplus", "welfare")]


def side_by_side(columns: Sequence[tuple[str, Totals]], units: Units) -> Table:
    """The accounts of several options or periods, or of one, down to the net benefit."""
    every = [totals for _, totals in columns]
    rows: list[tuple[Label, Sequence[str]]] = []
    if len(every) > 1:
        rows += [
            (Label(label), [each.part(name) or _no_part(each, name) for each in every])
            for name, label, _ in _traffic(every[0], units)
        ]
    for name in dict.fromkeys(name for each in every for name in each.externalities):
        amounts = [each[name] if name in each.change else np.nan for each in every]
        label, cells = series(name, amounts, Unit(units.of_amount(name)))
        parts = [each.part(name) for each in every]
        rows.append(
            (label, [f"{cell} ({part})" if part else cell for cell, part in zip(cells, parts, strict=True)])
        )
    # All are signed as benefits, so that each column adds up.
    within = (
        "\N{EM SPACE}Of which, " if any(np.isfinite(each["surplus"]) for each in every) else "Travellers' "
    )
    accounts = {
        "surplus": ("Travellers' gain, after what they pay", 1),
        "operating_cost": (within + "savings in operating costs", -1),
        "revenue": ("Revenue", 1),
        "external_cost": ("Harm to others avoided", -1),
        "welfare": ("Net benefit", 1),
    }
    money = {
        text: [towards * each[name] for each in every]
        for name, (text, towards) in accounts.items()
        if any(name in each.change and np.isfinite(each[name]) for each in every)
    }
    rows += [series(text, row, Unit(units.money), beside=[*money.values()]) for text, row in money.items()]
    return Table(
        [Label("Change in"), *(Label(name) for name, _ in columns)], rows, total="Net benefit" in money
    )


def by_class(totals: Totals, units: Units) -> Table:
    """What each class's own travellers gain. Revenue is not theirs, so no net benefit is shown."""
    money, change = Unit(units.money), totals.change
    rows = range(len(totals.per_trip))
    trips = (totals.was["trips"] + totals.now["trips"]) / 2
    worth = np.append(totals.value_of_time, np.nan) if totals.classes else totals.value_of_time
    columns = [
        series("Gain per trip", change["surplus"] / np.where(trips > 0, trips, np.nan), money),
        series("Gain in all", change["surplus"], money),
        (Label("Trips"), [totals.part("trips", row) or _no_part(totals, "trips", row) for row in rows]),
        series("Time per trip", totals.per_trip, units.change_in_trip_time(totals.per_trip)),
        series("Charges paid", change["revenue"], money),
    ]
    if "operating_cost" in change:
        columns.append(series("Operating costs", change["operating_cost"], money))
    if units.money != units.time:
        columns.append(series("Value of time", worth, units.value_of_time, signed=False))
    return Table.by_column("Class", [*totals.classes, "Everyone"], columns, total=bool(totals.classes))


def _traffic(totals: Totals, units: Units) -> list[tuple[str, str, Unit]]:
    measures = [
        ("trips", "Trips", Unit("trips")),
        ("per_trip", "Time per trip", units.trip_time),
        ("time", "Total travel time", units.total_time),
        ("distance", "Distance driven", units.total_distance),
    ]
    return measures if np.isfinite(totals["distance"]) else measures[:-1]


def _no_part(totals: Totals, name: str, row: int = -1) -> str:
    """What stands for a change that is no part of anything."""
    return BLANK if (totals.per_trip if name == "per_trip" else totals.change[name])[row] else "0"


def _from_to(ends: Any, unit: Unit) -> str:
    """With as many decimals as it takes to tell the two apart, up to two more than usual."""
    ends = unit.factor * np.asarray(ends)
    shown = magnitude(ends, unit.name)
    old, new = shown.factor * ends
    like = np.clip(100 * abs(new - old), largest([old, new]) / 100, largest([old, new]))
    return f"{figure(old, like=like)} to {figure(new, like=like)} {shown.name}"
