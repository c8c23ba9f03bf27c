"""The page put together from its templates, its figures and its scripts."""

import base64
import gzip
import json
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ...errors import InputError
from ...plot.charts import convergence
from .business import business_case
from .contents import picture, sections
from .figures import by_class, cards, side_by_side, verdict
from .layers import layout_of, map_data
from .scheme import Scheme
from .sources import Case, Compared, scenarios
from .tables import Label, Table
from .views import View
from .wording import Units, amount, count, figure, joined

_RUN_COLOURS = ("#8a94a0", "#2a6cb0", "#d3412f", "#147a70", "#d08a35", "#7a3fb0")


def render(
    comparisons: Sequence[Compared],
    case: Case | None,
    names: Sequence[str],
    title: str,
    units: Any = None,
    text: Any = None,
    tables: Any = None,
    figures: Any = None,
    altered: Any = None,
) -> str:
    """The page of one comparison, or of a case's. `names` are those of the base and then of each option."""
    base, *labels = map(str, names)
    views = list(View.all_of(list(zip(labels, comparisons, strict=True)), base))
    wholes = [view for view in views if not view.period]
    stated = Units.of(units, [name for view in wholes for name in view.totals.externalities])
    schemes = list(map(Scheme.of, comparisons, [altered] if case is None else _by_option(altered, case)))
    own = sections(text, "text")
    options = [
        {
            "name": view.names[1],
            "view": views.index(view),
            "text": own.pop(view.names[1], []),
            "description": scheme.description(stated, has_effect=not view.totals.is_still),
            "verdict": verdict(view.totals, stated),
            "notes": view.comparison.notes,
            "remark": layout_of(view.comparison).remark,
        }
        for view, scheme in zip(wholes, schemes, strict=True)
    ]
    return (
        _templates()
        .get_template("page.html")
        .render(
            title=title,
            base=base,
            scope=_scope(comparisons[0]),
            span=_span(wholes[0]),
            unstated=_unstated(stated, wholes[0]),
            text=own,
            prices=_prices(comparisons[0], stated),
            options=options,
            case=case and business_case(case, stated),
            together=side_by_side([(view.names[1], view.totals) for view in wholes], stated),
            periods=[view.period_name for view in views if view.period and not view.option],
            views=[_view(view, views, stated) for view in views],
            extras=[*sections(tables, "tables").items(), *sections(figures, "figures").items()],
            **_solves(wholes),
            data=_packed(map_data(views, schemes, stated)),
        )
    )


def _view(view: View, views: list[View], units: Units) -> dict[str, Any]:
    whole, *periods = (each for each in views if each.option == view.option)
    hourly = [(each.period_name, each.totals) for each in periods]
    has_accounts = {"operating_cost", "external_cost"} & view.totals.change.keys()
    shown = {
        "name": view.names[1],
        "names": view.names,
        "period": view.period_name,
        "span": _span(view),
        "verdict": verdict(view.totals, units),
        "notes": [note for note in view.comparison.notes if note not in whole.comparison.notes],
        "cards": cards(view.totals, units, view.has_gains),
        "was_tolled": bool(np.nan_to_num(view.links["toll"][0], posinf=0).any()),
        "day": periods and {"bars": _day_chart(periods), "table": side_by_side(hourly, units)},
    }
    gains = {
        "accounts": has_accounts and side_by_side([(view.names[1], view.totals)], units),
        "classes": by_class(view.totals, units),
        "ranking": view.zones.ranking(units),
        "zones": view.zones.table(view.names, units),
    }
    return shown | (gains if view.has_gains else dict.fromkeys(gains))


def _day_chart(periods: list[View]) -> list[dict[str, Any]]:
    """A pair of columns for each period, as wide as it is long and as high as its trips in an hour."""
    trips = np.array([[each.totals.was["trips"][-1], each.totals.now["trips"][-1]] for each in periods])
    return [
        {
            "name": period.period_name,
            "hours": period.hours,
            "heights": 100 * pair / (trips.max() or 1),
            "figures": [amount(each) for each in pair],
        }
        for period, pair in zip(periods, trips, strict=True)
    ]


def _by_option(altered: Any, case: Case) -> list[Any]:
    altered = {} if altered is None else altered
    if not isinstance(altered, Mapping) or altered.keys() - set(case):
        raise InputError(f"altered must be a dict from some of the options {list(case)} to their links.")
    return [altered.get(name) for name in case]


def _scope(comparison: Compared) -> list[str]:
    network, size = comparison.before.network, len(comparison.scenarios)
    scope = [count(network.num_links, "link"), count(network.num_zones, "zone")]
    return scope + [f"Means over {count(size, 'scenario')}"] * bool(size)


def _span(view: View) -> str:
    """The time that a view's totals cover."""
    if view.is_day:
        return f"the modelled day of {view.hours:.4g} hours"
    return f"an average hour of “{view.period_name}”" if view.period else "the modelled period"


def _prices(comparison: Compared, units: Units) -> str:
    """What harm to others consists of, and at what prices."""
    base = comparison._accounts[0].result
    prices = [
        f"{name}, at {price:,.6g} {units.money} / {units.of_amount(name)}"
        for name, price in zip(
            base.externality_names, np.ravel(np.asarray(base.externality_price)), strict=False
        )
    ]
    return f"Harm to others is what drivers do not pay for: {'; '.join(prices)}." * bool(prices)


def _unstated(units: Units, view: View) -> str:
    """What a reader must know so as not to take the model's units for minutes or euros."""
    missing = [name for name in units.unstated if name != "distance" or np.isfinite(view.totals["distance"])]
    if not missing:
        return ""
    text = (
        f"The study does not state its units of {joined(missing)}, so those figures are in the model's own."
    )
    is_time = "money" in missing and np.all(view.totals.value_of_time == 1)
    return text + " The value of time is 1, so a unit of money is a unit of time." * bool(is_time)


def _solves(wholes: list[View]) -> dict[str, Any]:
    names = [wholes[0].names[0], *(view.names[1] for view in wholes)]
    sides = [wholes[0].comparison._accounts[0], *(view.comparison._accounts[1] for view in wholes)]
    runs = list(map(scenarios, sides))
    colours = [_RUN_COLOURS[k % len(_RUN_COLOURS)] for k in range(len(runs))]
    chart = Figure(figsize=(4.8, 2.6))
    ax = chart.subplots()
    ax.set_prop_cycle(color=colours)
    for run in runs:
        convergence(run[0], ax=ax)
    skipped = [max(each._in_all(each.unassigned) for each in run) for run in runs]
    columns = [
        (Label("Steps"), [str(max(int(each.steps) for each in run)) for run in runs]),
        (Label("Final gap"), [f"{max(abs(float(each.gap)) for each in run):.1e}" for run in runs]),
        (Label("Trips without a route"), list(map(figure, skipped))),
    ]
    table = Table.by_column("", names, columns)
    return {"runs": table, "colours": colours, "gaps": picture(chart), "is_batch": len(runs[0]) > 1}


def _packed(data: dict[str, Any]) -> str:
    """Compressed to keep the page small, and in base 64, in which no user's text can end a script."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
