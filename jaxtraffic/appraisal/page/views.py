"""The states of the page's switches: each option, as a whole and in each period of its day."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...plot.quantities import read_quantity
from ...plot.style import Floats
from .figures import Totals
from .scheme import mean_where_open
from .sources import Compared, scenarios
from .wording import largest, without_noise
from .zones import ZoneGains


@dataclass(frozen=True, eq=False)
class View:
    """One option in one period. Period 0 is all that was modelled, and the day's periods follow."""

    comparison: Compared
    names: tuple[str, str]
    option: int
    period: int = 0
    period_name: str = ""
    hours: float = 1.0

    @classmethod
    def all_of(cls, options: Sequence[tuple[str, Compared]], base: str) -> Iterator["View"]:
        for option, (name, comparison) in enumerate(options):
            hours = dict(zip(comparison.after.period_names, comparison._accounts[1].hours, strict=True))
            yield cls(comparison, (base, name), option, hours=sum(hours.values()))
            for period, label in enumerate(comparison.before.period_names, 1):  # One order for all options.
                yield cls(comparison[label], (base, name), option, period, label, hours[label])

    @property
    def is_day(self) -> bool:
        return bool(self.comparison.after.period_names)

    @property
    def has_gains(self) -> bool:
        """Where travellers choose their time, gains belong to the whole day, and a period leaves them out."""
        return not self.period or bool(np.isfinite(self.totals.change["surplus"]).any())

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.comparison)

    @cached_property
    def zones(self) -> ZoneGains:
        return ZoneGains.of(self.comparison)

    @cached_property
    def links(self) -> dict[str, Floats]:
        """Figures as [before or after, link]: NaN where a link is absent, and infinite where it is closed."""
        sides = [scenarios(accounts) for accounts in self.comparison._accounts]

        def both(read: Any) -> Floats:
            old, new = (mean_where_open(np.array([read(each) for each in side])) for side in sides)
            return self.comparison._links.align(old, new)

        def shut(eq: Any) -> Floats:
            costs = np.asarray(eq.cost).reshape(-1, eq.network.num_links)  # By period and class.
            return np.where(np.isinf(costs).all(0), np.inf, 0)

        found = {
            name: both(lambda eq, name=name: read_quantity(eq, name).values)
            for name in ("flow", "time", "congestion", "toll")
        }
        found["toll"] = without_noise(found["toll"], largest(found["toll"]))
        found["delay"] = 100 * np.maximum(found.pop("congestion") - 1, 0)
        closed = both(shut)
        return {name: values + closed for name, values in found.items()}

    @property
    def flow_change(self) -> Floats:
        old, new = np.nan_to_num(self.links["flow"], posinf=0)
        return without_noise(new - old, largest([old, new]))
