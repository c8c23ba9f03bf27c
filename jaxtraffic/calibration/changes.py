"""How far a calibration moved the matrix: its totals, its trip lengths and its cells."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..optimize.options import require_count
from .observations import Floats

if TYPE_CHECKING:
    import pandas as pd


def totals(before: Equilibrium, after: Equilibrium) -> "pd.DataFrame":
    import pandas as pd

    trips, (measure, lengths) = np.stack([_trips(before), _trips(after)]), _lengths(before)
    sums = trips.sum((3, 4))
    rows = {"trips": sums.sum((1, 2))}
    rows |= {f"trips, {name}": sums[:, k].sum(1) for k, name in enumerate(before.period_names)}
    rows |= {f"trips, {name}": sums[:, :, k].sum(1) for k, name in enumerate(before.class_names)}
    rows[f"mean {measure}"] = (trips * lengths).sum((1, 2, 3, 4)) / np.where(
        rows["trips"], rows["trips"], np.nan
    )
    return _with_change(pd.DataFrame.from_dict(rows, orient="index", columns=["before", "after"]))


def by_length(before: Equilibrium, after: Equilibrium, bins: Any) -> "pd.DataFrame":
    import pandas as pd

    (measure, lengths), trips = _lengths(before), {"before": _trips(before), "after": _trips(after)}
    if np.ndim(bins):
        edges = np.unique(np.r_[0, np.asarray(bins, float), np.inf])
    else:
        require_count("bins", bins, least=1)
        edges = _round_edges(lengths, trips["before"], bins)
    if np.isnan(edges).any():
        raise InputError(f"bins must be a count or the edges between the bins, not {bins!r}.")
    columns = {name: np.histogram(lengths, edges, weights=each)[0] for name, each in trips.items()}
    return _with_change(pd.DataFrame(columns, pd.IntervalIndex.from_breaks(edges, "left", name=measure)))


def largest(before: Equilibrium, after: Equilibrium, count: int) -> "pd.DataFrame":
    import pandas as pd

    require_count("count", count, least=1)
    old, new, zones = _trips(before), _trips(after), before.network.zones
    size = np.abs(new - old).ravel()
    cells = np.argsort(-size, kind="stable")[: min(count, np.count_nonzero(size))]
    axes = {"period": before.period_names, "class": before.class_names, "origin": zones, "destination": zones}
    places = zip(axes.items(), np.unravel_index(cells, old.shape), strict=True)
    index = pd.DataFrame({name: np.asarray(labels)[at] for (name, labels), at in places if len(labels)})
    columns = {"before": old.ravel()[cells], "after": new.ravel()[cells]}
    return _with_change(pd.DataFrame(columns, pd.MultiIndex.from_frame(index)))


def _trips(eq: Equilibrium) -> Floats:
    """By period, class, origin and destination. Those within a zone are never changed, and are left out."""
    zones = eq.network.num_zones
    hours = np.reshape(1.0 if eq.hours is None else np.asarray(eq.hours, float), (-1, 1, 1, 1))
    trips = hours * np.asarray(eq.demand, float).reshape(len(hours), -1, zones, zones)
    return np.where(np.eye(zones, dtype=bool), 0, trips)


def _lengths(eq: Equilibrium) -> tuple[str, Floats]:
    """What stands for length, and its values in the shape of `_trips`."""
    length, zones = eq.network.length, eq.network.num_zones
    has_lengths = length is not None and np.isfinite(length).all() and length.any()
    hours = [eq[name] for name in eq.period_names] or [eq]
    sums = np.array([hour.route_sum(length if has_lengths else "time") for hour in hours], float)
    sums = sums.reshape(len(hours), -1, zones, zones)
    return "length" if has_lengths else "time", np.nan_to_num(sums, posinf=0)


def _round_edges(lengths: Floats, trips: Floats, bins: int) -> Floats:
    """Round steps up to the longest trips but a few, and a last bin without an end."""
    most = np.quantile(lengths, 0.98, weights=trips, method="inverted_cdf") if trips.any() else 0
    if not most:
        return np.array([0, np.inf])
    steps = 10 ** np.floor(np.log10(most / bins)) * np.array([1, 2, 5, 10])
    return np.r_[np.arange(0, most, steps[np.argmin(np.abs(np.log(steps * bins / most)))]), np.inf]


def _with_change(table: "pd.DataFrame") -> "pd.DataFrame":
    change = table["after"] - table["before"]
    return table.assign(change=change, percent=100 * change / table["before"])
