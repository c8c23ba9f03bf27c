"""The changes from one equilibrium to another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ..equilibrium.result import Equilibrium
from ..errors import InputError, require_choice, warn
from ..io.output import atomic
from ..model.alignment.overlay import Overlay
from ..model.network import Network
from .accounts import MEASURES, Accounts, Amounts, changes
from .comparability import EVERYONE, aligned_accounts, class_names, search_notes, usable
from .gains import Gains, has_time_choice
from .money import price_notes, with_costs

if TYPE_CHECKING:
    import pandas as pd

_TITLE, _NAMES = "Traffic appraisal", ("Before", "After")
_NO_GAIN_BY_PERIOD = (
    "Travellers choose when to travel, so their gain and the change in welfare belong to the whole day, and "
    "not to one period."
)


def compare(before: Any, after: Any) -> "Comparison":
    """Who gains and who loses between two equilibria, or the equilibria of two designs.

    The two need the same zones, classes and periods, in any order. Links may differ, and are matched by id.
    """
    for role, source in (("before", before), ("after", after)):
        if np.ndim(usable(source, role).gap):
            raise InputError(
                f"{role} is a batch of results. Pick a member first, as in results[0], or use jt.appraise."
            )
    return compared(before, after)


def compared(before: Any, after: Any) -> "Comparison":
    """As `compare`, but also for two batches of the same scenarios."""
    accounts = aligned_accounts(before, after)
    links = Overlay.of(accounts[0].result.network, accounts[1].result.network)
    gains = Gains.of(*accounts)
    unknown = [*gains.notes, *price_notes(accounts[0].result, accounts[1].result)]
    notes = tuple(filter(None, [*unknown, *search_notes(before=before, after=after), links.doubt]))
    for note in filter(None, [*unknown, links.doubt]):
        warn(note)
    return Comparison(accounts[0].result, accounts[1].result, gains.by_origin, notes, gains.by_period)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. Its tables hold changes, after less before.

    `trips`, `time` and `distance` count vehicles, and `distance` is NaN on a network without lengths.
    `revenue`, `surplus` and `welfare`, their sum, are in money. The last two are NaN where they would mean
    nothing, as when a fixed demand differs. If `appraise` was given batches, the tables hold means.

    Where the problems have them, `operating_cost` is a part of what `surplus` allows for, each externality
    has a column in its own unit, and `welfare` is less by their `external_cost`.

    For two days, the tables are for the whole day, and `comparison["am"]` is an average hour of a period.

    Attributes:
        before, after: The two equilibria, or batches.
        surplus_change: What travellers gain, by class and origin, after any axis of scenarios.
        hourly_change: For days, the same in an hour of each period, whose axis comes before the class's.
        notes: Why a figure is NaN or an estimate, how links were matched, and if a search was cut short.
    """

    before: Equilibrium
    after: Equilibrium
    surplus_change: Amounts
    notes: tuple[str, ...]
    hourly_change: Amounts | None = None

    @property
    def period_names(self) -> tuple[str, ...]:
        """The periods of the two days. Otherwise empty."""
        return self.after.period_names

    def __getitem__(self, period: str) -> "Comparison":
        if period not in self.period_names or self.hourly_change is None:
            raise InputError(
                f"There is no period {period!r}. The periods are {list(self.period_names) or 'none'}."
            )
        gains = self.hourly_change[..., self.period_names.index(period), :, :]
        notes = self.notes + (_NO_GAIN_BY_PERIOD,) * has_time_choice(self.before, self.after)
        return Comparison(self.before[period], self.after[period], gains, notes)

    @cached_property
    def scenarios(self) -> tuple["Comparison", ...]:
        """For batches, the comparison of each scenario. Otherwise empty."""
        pairs = zip(*(accounts.scenarios for accounts in self._accounts), strict=True)
        hourly = self.hourly_change
        return tuple(
            Comparison(
                old.result,
                new.result,
                self.surplus_change[k],
                self.notes,
                None if hourly is None else hourly[k],
            )
            for k, (old, new) in enumerate(pairs)
        )

    @property
    def network(self) -> Network:
        """The links of both, as in `link_table`: those of `after`, and then any that were removed."""
        return self._links.network

    def summary(self, of: str = "change") -> "pd.DataFrame":
        """A row for each class and one for `"all"`. With `of="before"` or `"after"`, the totals there."""
        require_choice("of", of, ("change", "before", "after"))
        old, new = (accounts.by_class() for accounts in self._accounts)
        amounts = {"change": changes(old, new, self._gains.sum(1)), "before": old, "after": new}[of]
        names = list(dict.fromkeys([*class_names(self.after), EVERYONE]))

        def with_total(by_class: Amounts) -> Amounts:
            return np.vstack([by_class, by_class.sum(0)])[: len(names)]

        costs = [with_total(accounts.costs_by_class()) for accounts in self._accounts]
        return with_costs(_table(with_total(amounts), names, "class"), of, self._accounts, costs)

    def by_origin(self, user_class: str | None = None) -> "pd.DataFrame":
        """A row for the trips that start in each zone, of all classes or of one. They add up to `summary`."""
        names = class_names(self.after)
        if user_class not in (None, EVERYONE, *names):
            known = list(self.after.class_names) or "none"
            raise InputError(f"user_class is {user_class!r}, but the classes are {known}.")
        chosen = [user_class in (None, EVERYONE, name) for name in names]
        table = _table(self._origin_changes[chosen].sum(0), self.after.network.zones, "origin")
        return with_costs(
            table, "change", self._accounts, [each[chosen].sum(0) for each in self._origin_costs]
        )

    def link_table(self) -> "pd.DataFrame":
        """Each column of `Equilibrium.link_table` in three, as `flow_before`, `flow_after`, `flow_change`.

        The column `edit` says whether a link was `"kept"`, `"added"` or `"removed"`. Where a link does not
        exist its flows are zero and the rest is NaN. For days, flows and externalities are those of the whole
        day, and the rest are means over its hours.
        """
        import pandas as pd

        network, (old, new) = self.network, (accounts.link_table() for accounts in self._accounts)
        columns = {"tail": network.tail, "head": network.head, "edit": self._links.edit}
        is_used = sum(self._links.align(old["flow"], new["flow"], 0.0)) > 0
        for name in new.columns.intersection(old.columns):
            adds_up = name == "flow" or name.startswith(("vehicles_", "externality_"))
            per, absent = (1, 0.0) if adds_up else (sum(self._accounts[1].hours) or 1, np.nan)
            was, now = self._links.align(old[name] / per, new[name] / per, absent)
            change = np.subtract(now, was, out=np.zeros_like(now), where=now != was)  # Closed in both: zero.
            change[np.isinf(was) & np.isinf(now) & is_used] = np.nan  # Closed only at times.
            columns |= {f"{name}_before": was, f"{name}_after": now, f"{name}_change": change}
        return pd.DataFrame(columns, pd.Index(network.link_ids, name="link"))

    def write_html(
        self,
        path: Any,
        *,
        title: str = _TITLE,
        names: Sequence[str] = _NAMES,
        units: Mapping[str, str] | None = None,
        text: Any = None,
        tables: Any = None,
        figures: Any = None,
        altered: Any = None,
        overwrite: bool = False,
    ) -> None:
        """Write one page that opens offline: the scheme, headline figures, maps, and who gains.

        Args:
            path: The file to write.
            title: The page's heading.
            names: What to call the two situations.
            units: The model's units, as in `{"time": "minutes", "distance": "km", "money": "euros"}`, and
                those of externalities by name. The page says which were not stated.
            text: Paragraphs to open with: a string, a list, or a dict by heading. They are never markup.
            tables, figures: pandas tables, and matplotlib figures or axes, to follow the results.
            altered: Links to mark as part of the scheme, such as widened ones. A result holds no capacities.
            overwrite: Whether to replace a file that exists.
        """
        from .page.render import render

        if not isinstance(names, list | tuple) or len(names) != 2:
            raise InputError(f"names must be two, such as ('Today', 'With the charge'), not {names!r}.")
        with atomic(path, overwrite) as draft:
            draft.write_bytes(
                render([self], None, names, title, units, text, tables, figures, altered).encode()
            )

    def _repr_html_(self) -> str:
        from .page.render import render

        # A frame keeps the page's styles and scripts apart from the notebook's.
        return (
            f'<iframe sandbox="allow-scripts" title="{_TITLE}" style="width:100%;height:860px;border:0" '
            f'srcdoc="{escape(render([self], None, _NAMES, _TITLE))}"></iframe>'
        )

    @cached_property
    def _accounts(self) -> tuple[Accounts, Accounts]:
        return aligned_accounts(self.before, self.after)

    @cached_property
    def _links(self) -> Overlay:
        return Overlay.of(self.before.network, self.after.network)

    @property
    def _gains(self) -> Amounts:
        """[class, origin]"""
        return self.surplus_change.mean(0) if np.ndim(self.after.gap) else self.surplus_change

    @cached_property
    def _origin_changes(self) -> Amounts:
        old, new = (accounts.by_origin() for accounts in self._accounts)
        return changes(old, new, self._gains)

    @cached_property
    def _origin_costs(self) -> list[Amounts]:
        return [accounts.costs_by_origin() for accounts in self._accounts]

    def __repr__(self) -> str:
        overall = self.summary().iloc[-1].dropna()
        figures = ", ".join(f"{name}={change:+,.8g}" for name, change in overall.items())
        return "\n".join([f"Comparison({figures})", *self.notes])


def _table(amounts: Amounts, rows: Any, name: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(amounts, pd.Index(rows, name=name), list(MEASURES))
