"""What an option does, as far as two results tell: the charges it sets, and the links it changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...equilibrium.result import Equilibrium
from ...plot.quantities import charges
from ...plot.style import Floats
from .sources import Compared
from .wording import Units, count, figure, joined, largest, without_noise

_WORKS = {"added": "adds {}", "removed": "removes {}", "closed": "closes {}", "altered": "alters {}"}
_WORKS |= {"restricted": "closes {} to some vehicles"}
_MOST_STREETS = 4


@dataclass(frozen=True, eq=False)
class Scheme:
    """The differences between the two sides of a comparison, over the links of both.

    Attributes:
        charge: The change in what a vehicle pays, by period, class and link.
        works: For each link a key of `_WORKS`, or nothing.
        was_free: Whether none of the links whose charge changes had one before.
    """

    comparison: Compared
    charge: Floats
    works: np.ndarray
    was_free: bool

    @classmethod
    def of(cls, comparison: Compared, altered: Any) -> "Scheme":
        """`altered` names links to count as such, since a result does not record capacities."""
        links = comparison._links

        def both(read: Any) -> Floats:
            """[before or after, period, class, link], and NaN where a side lacks the link."""
            sides = []
            for accounts, rows in zip(comparison._accounts, links.rows, strict=True):
                result = accounts.result
                order = [result.period_names.index(name) for name in comparison.after.period_names] or [0]
                values = read(result).reshape(np.size(result.gap), len(order), len(accounts.classes), -1)
                values = values[:, order][:, :, accounts.classes]
                sides.append(np.where(rows < 0, np.nan, mean_where_open(values)[..., rows]))
            return np.stack(sides)

        paid, free_time = both(charges), both(_free_time)
        times = free_time[np.isfinite(free_time) & (free_time > 0)]
        money = largest(comparison.after.value_of_time) * (np.median(times) if times.size else 0)
        old, new = np.where(np.isfinite(paid), paid, 0)
        charge = without_noise(np.where(np.isfinite(paid[1]), new - old, 0), money)
        was_shut, is_shut = np.isinf(paid) | np.isinf(free_time)
        is_altered = (~np.isclose(free_time[0], free_time[1], rtol=1e-6) | (was_shut & ~is_shut)).any((0, 1))
        if altered is not None:
            is_altered[comparison.after.network.link_index(altered)] = True
        newly = (is_shut & ~was_shut).any(1)
        kinds = {
            "added": links.edit == "added",
            "removed": links.edit == "removed",
            "closed": (newly & is_shut.all(1)).any(0),
            "restricted": newly.any(0),
            "altered": is_altered,
        }
        return cls(
            comparison, charge, np.select(list(kinds.values()), list(kinds), ""), not old[charge != 0].any()
        )

    @property
    def greatest_charge(self) -> Floats:
        """For each link, the largest change for any class in any period."""
        changes = self.charge.reshape(-1, len(self.works))
        return changes[np.abs(changes).argmax(0), np.arange(len(self.works))]

    def priced(self, charge: Floats, units: Units) -> tuple[Floats, str]:
        """Charges by [..., link] with their unit, or their rates if each row is in proportion to length."""
        length, unit = self.comparison.network.length, units.total_distance
        is_charged = charge != 0
        if length is None or not np.all(np.broadcast_to(length > 0, charge.shape)[is_charged]):
            return charge, units.money
        rates = charge / (unit.factor * np.where(length > 0, length, 1))
        if _is_one_price(charge) or not _is_one_price(rates):
            return charge, units.money
        return rates, f"{units.money} / {'mile' if unit.name == 'miles' else unit.name}"

    @property
    def is_empty(self) -> bool:
        return not self.charge.any() and not (self.works != "").any()

    def description(self, units: Units, has_effect: bool) -> str:
        if self.is_empty:
            tolled = np.any(np.asarray(self.comparison.before.revenue))
            nothing = "No charge changes" if tolled else "Nothing is charged"
            hidden = (
                " The difference lies in something that the map cannot show, such as capacities or demand."
            )
            return f"{nothing}, and no link is added or closed.{hidden * has_effect}"
        works = [
            phrase.format(self._links(self.works == kind))
            for kind, phrase in _WORKS.items()
            if (self.works == kind).any()
        ]
        sentences = [self._charges(units)] if self.charge.any() else []
        return " ".join(sentences + [f"It {joined(works)}."] * bool(works))

    def _charges(self, units: Units) -> str:
        after, links = self.comparison.after, self._links(self.greatest_charge != 0)
        prices = [self._price(charge, units) for charge in self.charge]
        price = prices[0]
        if len(set(prices)) > 1:
            periods = {each: np.compress(np.equal(prices, each), after.period_names) for each in prices}
            price = "; ".join(
                f"{each} in {joined([f'“{name}”' for name in names])}" for each, names in periods.items()
            )
        text = f"It sets a charge on {links}: {price}."
        if not self.was_free:
            text = f"It changes the charge on {links}: {price}."
        if not np.allclose(self.charge, self.charge[:, :1]):
            text += " The charge differs by class, and the map shows the largest."
        if after.tariff_fees is not None and np.any(np.asarray(after.tariff_fees)):
            text += (
                " That includes a fee, which is paid once for a trip, however many of these links it uses."
            )
        return text

    def _price(self, charge: Floats, units: Units) -> str:
        """The range of one period's charges, or their rate if they are in proportion to length."""
        if not charge.any():
            return "nothing" if self.was_free else "no change"
        prices, unit = self.priced(charge, units)
        sizes = prices[charge != 0]
        low, high = (
            figure(end, signed=not self.was_free, like=1 if np.isclose(end, round(end, 2), atol=0) else None)
            for end in (sizes.min(), sizes.max())
        )
        start = "" if low == high else "up to " if 0 < sizes.min() < sizes.max() / 100 else f"{low} to "
        return f"{start}{high} {unit}"

    def _links(self, chosen: np.ndarray) -> str:
        """How many, and on which streets if those are few."""
        names = self.comparison.network.attributes.get("name", np.full(len(chosen), None))[chosen].tolist()
        streets = list(dict.fromkeys(names))
        are_few = len(streets) <= _MOST_STREETS and all(isinstance(name, str) and name for name in streets)
        links = "every link" if chosen.all() and len(names) > 1 else count(len(names), "link")
        return links + (f" ({', '.join(streets)})" if are_few else "")


def _is_one_price(prices: Floats) -> bool:
    """Whether the links that are charged have the same price, within each row."""
    rows = (row[row != 0] for row in prices.reshape(-1, prices.shape[-1]))
    return all(np.ptp(row) <= 1e-6 * largest(row) for row in rows if row.size)


def mean_where_open(values: Floats) -> Floats:
    """The mean over scenarios, along the first axis. It is infinite only for a link that is closed in all."""
    is_open = ~np.isinf(values)
    mean = np.where(is_open, values, 0).sum(0) / np.maximum(is_open.sum(0), 1)
    return np.where(is_open.any(0), mean, np.inf)


def _free_time(eq: Equilibrium) -> Floats:
    """[..., class, link], and infinite where the link is closed to the class."""
    cost = np.asarray(eq.cost).reshape(eq.class_flow.shape)
    return np.where(np.isinf(cost), np.inf, np.asarray(eq.free_time, float)[..., None, :])
