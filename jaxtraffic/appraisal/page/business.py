"""The business case in words, in a table, and as bars with their bands."""

from typing import Any

import numpy as np

from .sources import Case
from .tables import Label, Table
from .wording import Unit, Units, amount, count, figure, magnitude, series, sign

_NOT_STATED, _NOT_KNOWN = "Not stated", "Not known"
_LOW, _HIGH = "\N{EM SPACE}Low: 5th percentile", "\N{EM SPACE}High: 95th percentile"


def business_case(case: Case, units: Units) -> dict[str, Any]:
    summary = case.summary()
    columns = {str(name): summary[name].to_numpy(float) for name in summary}
    scenarios = len(case[next(iter(case))].scenarios)
    by_scenario = np.empty((len(summary), 0))
    if scenarios:  # The benefit has a band even where no cost is stated.
        gains = [[each.summary()["welfare"].iloc[-1] for each in case[name].scenarios] for name in case]
        band = case.per_year * np.percentile(gains, [5, 95], axis=1)
        by_scenario = case._annuity * case.per_year * np.array(gains) - columns["present_cost"][:, None]
        columns |= {"annual_low": band[0], "annual_high": band[1]}
    return {
        "lead": _lead(list(map(str, case)), columns["net_present_value"], by_scenario, units),
        "verdicts": [_verdict(summary.iloc[k], net, units) for k, net in enumerate(by_scenario)],
        "table": _table(case, columns, units),
        "bars": _bars(list(map(str, case)), columns, units),
        "terms": _terms(case, scenarios),
        # Notes on one option are said in its verdict, or stand beside it.
        "notes": [note for note in case.notes if not note.startswith(tuple(f"{name}: " for name in case))],
    }


def _lead(names: list[str], net: np.ndarray, by_scenario: np.ndarray, units: Units) -> str:
    """Which option is worth most. A single option's own verdict says all there is."""
    known = np.isfinite(net)
    if len(names) == 1 or not known.any():
        return ""
    best = int(np.nanargmax(net))
    among = "Of the options" + " whose costs and benefits are known" * (not known.all())
    if net[best] <= 0:
        return f"{among}, none has benefits that exceed its costs."
    lead = f"{among}, “{names[best]}” has the highest net present value: {amount(net[best], units.money)}."
    wins = by_scenario[best] >= by_scenario[known].max(0)
    return lead + f" It does best in {wins.sum():,} of {count(len(wins), 'scenario')}." * bool(len(wins))


def _verdict(row: Any, by_scenario: np.ndarray, units: Units) -> str:
    if np.isnan(row.annual_benefit):
        return "Its benefit is not defined, so it has no business case."
    kind = "benefit" if row.annual_benefit >= 0 else "loss"
    annual = (
        f"It brings a net {kind} of {amount(abs(row.annual_benefit), units.money)} a year, before its costs."
    )
    if np.isnan(row.present_cost):
        return f"{annual} Its cost is not stated, so whether it is worth its cost is not known."
    worth = f"{annual} After them, its net present value is {amount(row.net_present_value, units.money)}"
    if scenarios := len(by_scenario):
        low, high = row.net_present_value_low, row.net_present_value_high
        worth += f", in a band from {amount(low)} to {amount(high)}"
        if 0 < (paying := np.count_nonzero(by_scenario > 0)) < scenarios:
            worth += f". Its benefits exceed its costs in {paying:,} of {count(scenarios, 'scenario')}"
    ratio = row.benefit_cost_ratio
    return f"{worth}." + f" Its ratio of benefit to cost is {figure(ratio, like=1)}." * bool(
        np.isfinite(ratio)
    )


def _table(case: Case, columns: dict[str, np.ndarray], units: Units) -> Table:
    costs = {"cost": [case.cost.get(name, np.nan) for name in case]}
    costs |= {"running_cost": [case.running_cost.get(name, np.nan) for name in case]}
    money = {name: np.asarray(values) for name, values in (columns | costs).items()}
    ratios = money.pop("benefit_cost_ratio")
    labels = {
        "annual_benefit": ("Net benefit a year", "Not defined"),
        "annual_low": (_LOW, "Not defined"),
        "annual_high": (_HIGH, "Not defined"),
        "cost": ("Cost now", _NOT_STATED),
        "running_cost": ("Running cost a year", "None stated"),
        "present_benefit": ("Present value of benefits", "Not defined"),
        "present_cost": ("Present value of costs", _NOT_STATED),
        "net_present_value": ("Net present value", _NOT_KNOWN),
        "net_present_value_low": (_LOW, _NOT_KNOWN),
        "net_present_value_high": (_HIGH, _NOT_KNOWN),
    }
    unit = magnitude([*money.values()], units.money)
    rows = [
        (Label(text, unit.name), [missing if np.isnan(x) else figure(unit.factor * x) for x in money[name]])
        for name, (text, missing) in labels.items()
        if name in money
    ]
    ratio_cells = [
        figure(ratio, like=1) if np.isfinite(ratio) else "No cost" if cost <= 0 else _NOT_KNOWN
        for ratio, cost in zip(ratios, money["present_cost"], strict=True)
    ]
    headings = [Label(str(name)) for name in ("", *case)]
    return Table(headings, [*rows, (Label("Ratio of benefit to cost"), ratio_cells)], total=True)


def _bars(names: list[str], columns: dict[str, np.ndarray], units: Units) -> dict[str, Any] | None:
    """Each net present value from a common zero, in per cent of the chart's width."""
    net = columns["net_present_value"]
    ends = [columns[name] for name in ("net_present_value_low", "net_present_value_high") if name in columns]
    if not np.nan_to_num(net).any() or (len(names) == 1 and not ends):
        return None
    reach = np.nan_to_num([0 * net, net, *ends])
    zero, value, *band = 100 * (reach - reach.min()) / np.ptp(reach)
    unit = magnitude(net, units.money)
    _, cells = series("", net, Unit(""))
    rows = [
        {
            "name": name,
            "sign": sign(net[k]),
            "left": min(zero[k], value[k]),
            "width": abs(value[k] - zero[k]),
            "band": [end[k] for end in band if np.isfinite(net[k])],
            "figure": cells[k] if np.isfinite(net[k]) else _NOT_KNOWN,
        }
        for k, name in enumerate(names)
    ]
    return {"unit": unit.name, "rows": rows, "has_band": bool(ends)}


def _terms(case: Case, scenarios: int) -> str:
    modelled = "day" if case[next(iter(case))].after.period_names else "period"
    terms = (
        f"The modelled {modelled} occurs {case.per_year:,.6g} times a year. Benefits and running costs are "
        f"the same in each of {count(case.years, 'year')}, and are discounted at {100 * case.discount:.6g}% "
        "a year."
    )
    band = (
        f" Figures are means over {count(scenarios, 'scenario')}, which count as equally likely. A band runs "
        "from their 5th percentile to their 95th."
    )
    return terms + band * bool(scenarios)
