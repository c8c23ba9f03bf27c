"""Cost-benefit analysis: several options against one base, discounted over the years of a scheme's life."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, listing, naming, warn, warnings_to
from ..io.output import atomic
from ..labels.index import is_series
from .accounts import is_same
from .comparability import EVERYONE, usable
from .comparison import Comparison, compared

if TYPE_CHECKING:
    import pandas as pd

_BAND = {"net_present_value_low": 5, "net_present_value_high": 95}


def appraise(
    base: Any,
    options: Mapping[str, Any],
    *,
    cost: Mapping[str, float] | None = None,
    running_cost: Mapping[str, float] | None = None,
    per_year: float = 250,
    years: int = 30,
    discount: float = 0.035,
) -> "BusinessCase":
    """Set several options against one base: annual benefit, present values, and benefit over cost.

    The benefit is the change in welfare, so all money is in the units of the problems' value of time.

    Args:
        base: The equilibrium without a scheme, or a batch of scenarios.
        options: By name, each option's equilibrium or design, or its batch of the same scenarios.
        cost: By name, what an option costs now. Without an entry its cost is unknown, so its present cost,
            net present value and ratio are NaN. Give 0 for one that is free.
        running_cost: By name, what an option costs each year. Without an entry, nothing.
        per_year: How often the modelled hour or day occurs in a year.
        years: Benefits and running costs fall at the end of each of the years 1 to `years`.
        discount: The real discount rate: 0.035 for 3.5 % a year.
    """
    options = _by_name(options, "options", "each option's result")
    if not options:
        raise InputError("options is empty. Give at least one, as in {'Cordon': eq}.")
    terms = {
        "cost": _money(cost, "cost", options, least=0),
        "running_cost": _money(running_cost, "running_cost", options, least=-np.inf),
        "per_year": _number(per_year, "per_year", lambda x: x > 0, "positive"),
        "years": int(_number(years, "years", lambda x: x >= 1 and x % 1 == 0, "a whole number, one or more")),
        "discount": _number(discount, "discount", lambda x: 0 <= x < 1, "from 0 to below 1: 3.5 % is 0.035"),
    }
    usable(base, "base")
    comparisons = {name: _against(base, option, name) for name, option in options.items()}
    _require_one_money(comparisons)
    return BusinessCase(comparisons, **terms)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, repr=False)
class BusinessCase:
    """The result of `appraise`. `case[name]` is an option's `Comparison`, and iterating gives the names.

    Attributes:
        comparisons: Each option's, by name.
        cost, running_cost, per_year, years, discount: As given to `appraise`.
    """

    comparisons: dict[str, Comparison]
    cost: dict[str, float]
    running_cost: dict[str, float]
    per_year: float
    years: int
    discount: float

    @property
    def notes(self) -> tuple[str, ...]:
        """Why a figure is NaN, and each comparison's own notes."""
        return (*self._own_notes(), *(f"{name}: {note}" for name in self for note in self[name].notes))

    def summary(self) -> "pd.DataFrame":
        """A row for each option, in money.

        The columns are `annual_benefit`, `present_benefit`, `present_cost`, `net_present_value` and
        `benefit_cost_ratio`. For batches they are means over the scenarios, and `net_present_value_low` and
        `net_present_value_high` are the 5th and 95th percentiles.
        """
        import pandas as pd

        return pd.DataFrame([self._row(name) for name in self], pd.Index(list(self), name="option"))

    def write_html(
        self,
        path: Any,
        *,
        title: str = "Business case",
        base: str = "No scheme",
        units: Mapping[str, str] | None = None,
        text: Any = None,
        tables: Any = None,
        figures: Any = None,
        altered: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one page that opens offline: each option, the business case, maps, and who gains.

        The arguments are those of `Comparison.write_html`, except that `base` names the base, and `altered`
        is a dict by option. Text whose heading is an option's name describes that option.
        """
        from .page.render import render

        with atomic(path, overwrite) as draft:
            contents = (title, units, text, tables, figures, altered)
            draft.write_bytes(render([*self.comparisons.values()], self, [base, *self], *contents).encode())

    def __getitem__(self, name: str) -> Comparison:
        if name not in self.comparisons:
            raise InputError(f"There is no option {name!r}. The options are {list(self)}.")
        return self.comparisons[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.comparisons)

    def __len__(self) -> int:
        return len(self.comparisons)

    @property
    def _annuity(self) -> float:
        """The present value of 1 at the end of each year."""
        rate = self.discount
        return float(-np.expm1(-self.years * np.log1p(rate)) / rate) if rate else self.years

    def _present_cost(self, name: str) -> float:
        return self.cost.get(name, np.nan) + self._annuity * self.running_cost.get(name, 0)

    def _row(self, name: str) -> dict[str, float]:
        scenarios, cost = self[name].scenarios, self._present_cost(name)
        gains = [each.summary().loc[EVERYONE, "welfare"] for each in scenarios or [self[name]]]
        annual = self.per_year * np.array(gains)
        present = self._annuity * annual
        row = {
            "annual_benefit": annual.mean(),
            "present_benefit": present.mean(),
            "present_cost": cost,
            "net_present_value": present.mean() - cost,
            "benefit_cost_ratio": present.mean() / cost if cost > 0 else np.nan,
        }
        return row | {column: np.percentile(present - cost, q) for column, q in _BAND.items() if scenarios}

    def _own_notes(self) -> Iterator[str]:
        for name in self:
            if name not in self.cost:
                yield f"{name}: No cost is given, so its net present value and ratio are not known."
            elif self._present_cost(name) <= 0:
                yield f"{name}: It costs nothing, so it has no ratio of benefit to cost."
        if self.cost and all(np.all(_worth(self[name]) == 1) for name in self):
            yield "The value of time is 1, so benefits are in units of time. The costs must be in those too."

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(float_format=_figure), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return self.summary().to_html(float_format=_figure) + notes


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _against(base: Any, option: Any, name: str) -> Comparison:
    """The comparison, with the option's name in any error or warning."""
    doubts: list[str] = []
    usable(option, f"The option {name!r}")
    with naming(f"From the base (before) to {name!r} (after)"), warnings_to(doubts.append):
        comparison = compared(base, option)
    for doubt in doubts:
        warn(f"{name}: {doubt}")
    return comparison


def _worth(comparison: Comparison) -> np.ndarray:
    """The values of time at which the base is counted."""
    base = comparison._accounts[0]
    return base.exchange_rate * np.asarray(base.result.value_of_time)


def _require_one_money(comparisons: dict[str, Comparison]) -> None:
    """A base without a value of time takes that of each tolled option, and these may differ."""
    (first, reference), *others = comparisons.items()
    for name, comparison in others:
        if not is_same(_worth(comparison), _worth(reference)):
            raise InputError(
                f"The options {first!r} and {name!r} have different values of time, so their benefits are "
                "not in the same money. Give the base and every option the same value_of_time."
            )


def _by_name(values: Any, argument: str, what: str) -> dict[str, Any]:
    if not (isinstance(values, Mapping) or is_series(values)):
        raise InputError(f"{argument} must be a dict from names to {what}, not {type(values).__name__}.")
    if len(named := dict(values.items())) < len(values):
        raise InputError(f"{argument} lists a name twice. List it once.")
    return named


def _money(values: Any, argument: str, options: dict[str, Any], least: float) -> dict[str, float]:
    given = {} if values is None else _by_name(values, argument, "amounts of money")
    if strangers := [repr(name) for name in given if name not in options]:
        raise InputError(
            f"{argument} names {listing(strangers, len(strangers))}, but the options are {list(options)}."
        )
    rule = "finite" if least else "zero or more"
    return {
        name: _number(amount, f"{argument}[{name!r}]", lambda x: x >= least, rule)
        for name, amount in given.items()
    }


def _number(value: Any, name: str, holds: Any, rule: str) -> float:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, not {value!r}.")
    if not (np.isfinite(array) and holds(float(array))):
        raise InputError(f"{name} is {float(array):g}. It must be {rule}.")
    return float(array)
