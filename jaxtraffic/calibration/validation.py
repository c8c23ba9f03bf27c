"""How well an equilibrium matches counts and journey times, by the usual measures and their criteria."""

from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._programs import is_traced
from ..equilibrium.result import Equilibrium
from ..errors import InputError, warn
from .observations import Floats, Observations
from .reading import read_observations

if TYPE_CHECKING:
    import pandas as pd

CRITERIA = {
    "geh_below_5": ("above 0.85", lambda share: share > 0.85),
    "rmse_percent": ("below 30", lambda error: error < 30),
    "slope": ("0.9 to 1.1", lambda slope: 0.9 <= slope <= 1.1),
    "r2": ("above 0.9", lambda r2: r2 > 0.9),
    "screenlines_within_5_percent": ("all", lambda share: share == 1),
    "journeys_within_15_percent": ("above 0.85", lambda share: share > 0.85),
}
_ROUNDING = 1 + 1e-12  # A difference of exactly 15 % is within 15 %.


class Validation(eqx.Module):
    """An equilibrium beside what was observed. A measure without observations is NaN.

    Attributes:
        equilibrium: The result that is judged.
    """

    equilibrium: Equilibrium
    _counts: Observations
    _journeys: Observations

    @property
    def counts(self) -> "pd.DataFrame":
        """The counts with `modelled`, `difference` (modelled less observed) and `geh`."""
        return _with_geh(self._table(self._counts))

    @property
    def journeys(self) -> "pd.DataFrame":
        """The journeys with `modelled`, `difference` and `percent`. Times include the delay of turns."""
        return _with_percent(self._table(self._journeys))

    @property
    def screenlines(self) -> "pd.DataFrame":
        """Each count that covers more than one road, and the total of those that share a `screenline`."""
        import pandas as pd

        counts, network = self.counts, self.equilibrium.network
        sums, kept = ["observed", "modelled", "difference"], [c for c in ("class", "period") if c in counts]

        def roads(links: Any) -> int:
            rows = network.link_index(links if isinstance(links, list) else [links])
            return len({frozenset(network.ends[row]) for row in rows})

        names = counts.get("screenline", pd.Series(None, counts.index, object))
        is_whole = (counts["links"].map(roads) > 1).to_numpy(bool) & names.isna().to_numpy()
        whole = counts[is_whole]
        given = whole.get("name", [None] * len(whole))
        own: list[Any] = [
            f"row {label}" if pd.isna(name) else name for label, name in zip(whole.index, given, strict=True)
        ]
        parts = counts.assign(screenline=names.to_numpy())[names.notna().to_numpy()]
        totals = parts.groupby(["screenline", *kept], sort=False, dropna=False)[sums].sum().reset_index()
        tables = [whole[kept + sums].assign(screenline=own), totals]
        table = pd.concat([each for each in tables if len(each)] or tables[:1]).set_index("screenline")
        return _with_geh(_with_percent(table))

    def summary(self, *, minute: float | None = None) -> "pd.Series":
        """The numbers of observations, and the measures of the fit. Shares are from 0 to 1.

        `rmse_percent` is the root of the mean squared difference over the mean count. `slope` is that of
        modelled against observed through the origin, and `r2` their squared correlation.

        Args:
            minute: A minute in the network's unit of time. If it is given, a journey that is within one
                minute also passes.
        """
        import pandas as pd

        if not (minute is None or (isinstance(minute, Real) and 0 < minute < np.inf)):
            raise InputError(f"minute is a minute in the network's unit of time, such as 1, not {minute!r}.")
        journeys, screenlines = self.journeys, self.screenlines
        measures = _measures(self.counts) | {
            "screenlines": len(screenlines),
            "screenlines_within_5_percent": _share_within(screenlines, 0.05),
            "journeys": len(journeys),
            "journeys_within_15_percent": _share_within(journeys, 0.15, minute or 0),
        }
        return pd.Series(measures, dtype=float)

    def criteria(self, *, minute: float | None = None) -> "pd.DataFrame":
        """Each measure that is known beside its usual criterion, and whether it is `met`."""
        import pandas as pd

        values: dict[Any, float] = self.summary(minute=minute)[list(CRITERIA)].dropna().to_dict()
        rows = {name: (v, CRITERIA[name][0], bool(CRITERIA[name][1](v))) for name, v in values.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "criterion", "met"])

    def by_size(self, bounds: Any = (700, 2700)) -> "pd.DataFrame":
        """The measures for the counts below, between and above `bounds`, in vehicles an hour."""
        import pandas as pd

        edges, counts = np.r_[0, np.asarray(bounds, float), np.inf], self.counts
        if not (np.diff(edges) > 0).all():
            raise InputError(f"bounds must be positive and rise, such as (700, 2700), not {bounds!r}.")
        rows = {
            f"{low:,g} to {high:,g}" if high < np.inf else f"{low:,g} or more": _measures(
                counts[counts["observed"].between(low, high, inclusive="left")]
            )
            for low, high in pairwise(edges)
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("observed")

    def _table(self, observations: Observations) -> "pd.DataFrame":
        import pandas as pd

        modelled = observations.modelled(self.equilibrium) if len(observations) else np.empty(0)
        table = pd.DataFrame(observations.columns, index=pd.Index(observations.labels.tolist()))
        table = table.infer_objects().assign(modelled=np.asarray(modelled, float))
        return table.assign(difference=table["modelled"] - table["observed"])

    def __repr__(self) -> str:
        known = self.summary().dropna()
        return f"Validation({', '.join(f'{name}={value:.4g}' for name, value in known.items())})"

    def _repr_html_(self) -> str:
        return self.criteria().to_html(float_format="{:.3g}".format)


def validate(
    eq: Equilibrium,
    counts: Any,
    journeys: Any = None,
    *,
    columns: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Validation:
    """Compare an equilibrium with traffic counts and journey times.

    Each table has a row for an observation, with the columns `links` (a link, or a list of links that add
    up) and `observed`. It may have `error`, `class`, `period` and `name`.

    Args:
        eq: The result of `solve`, or a design.
        counts: Vehicles in an hour, not car units: a table, a file, or a Series or dict by link. Without
            a `class`, a count includes the background flow.
        journeys: Times in the network's unit: a table or a file. The links are in the order of travel.
        columns, encoding, decimal: As for `from_tables`. The key `"time"` names the journeys' `observed`.
    """
    eq = getattr(eq, "equilibrium", eq)
    if not isinstance(eq, Equilibrium):
        raise InputError(f"validate takes the result of jt.solve, not a {type(eq).__name__}.")
    if is_traced(eq):
        raise InputError("validate needs concrete values. Return the result from jit or grad first.")
    if eq.gap.ndim:
        raise InputError("This is a batch of results. Validate one member, as in results[0].")
    if not eq.converged:
        raise InputError(f"This solve failed, so there is no equilibrium to validate ({eq.status!r}).")
    if eq.background is None:
        warn("This result was saved without its background flow. If the problem has any, solve it again.")
    options = {"columns": columns, "encoding": encoding, "decimal": decimal}
    return Validation(eq, *read_observations(eq, counts, journeys, **options))


def geh(modelled: Floats, observed: Floats) -> Floats:
    """Zero where both are."""
    total = modelled + observed
    return np.sqrt(2 * (modelled - observed) ** 2 / np.where(total > 0, total, 1))


def _with_geh(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.assign(geh=geh(table["modelled"].to_numpy(float), table["observed"].to_numpy(float)))


def _with_percent(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.assign(percent=100 * table["difference"] / table["observed"])


def _share_within(table: "pd.DataFrame", part: float, least: float = 0) -> float:
    return (table["difference"].abs() <= _ROUNDING * np.maximum(part * table["observed"], least)).mean()


def _measures(counts: "pd.DataFrame") -> dict[str, float]:
    observed, modelled = counts["observed"], counts["modelled"]
    across, up = observed - observed.mean(), modelled - modelled.mean()
    varies = observed.nunique() > 1 and modelled.nunique() > 1
    return {
        "counts": len(counts),
        "geh_below_5": (counts["geh"] < 5).mean(),
        "rmse_percent": 100 * np.sqrt((counts["difference"] ** 2).mean()) / (observed.mean() or np.nan),
        "slope": (observed * modelled).sum() / ((observed**2).sum() or np.nan),
        "r2": (across * up).sum() ** 2 / ((across**2).sum() * (up**2).sum()) if varies else np.nan,
    }
