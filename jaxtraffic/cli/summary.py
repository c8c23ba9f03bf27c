"""Results in a planner's words and digits."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..appraisal.comparison import Comparison
from ..design.bilevel import Design
from ..equilibrium.result import Equilibrium
from ..model.problem import Problem
from ..projects.selection import Selection
from .reading import with_flags

_DIGITS, _MOST_DECIMALS = 4, 9
_TOLLS_LISTED = 20
_ENDINGS = {
    "converged": "No small change to these tolls does better.",
    "stalled": "The search could not improve on these tolls.",
    "unbounded": "The result keeps improving as the tolls grow. Limit them with --lower and --upper.",
    "max_evaluations": "These are the best of the tolls tried. Raise --max-evaluations to look further.",
    "max_seconds": "These are the best tolls found in the time allowed. Raise --max-seconds to look further.",
    "interrupted": "These are the best tolls found before the interruption.",
}


def heading(problem: Problem) -> str:
    """The problem's size, and what the reader assumed."""
    network = problem.network
    trips = "elastic demand"
    if not problem.is_elastic:
        demands = [period._trips(users) for period in problem.periods for users in problem._users]
        trips = f"{_figures([float(np.sum(demands or problem.demand))], 1)[0]} trips"
    if problem.periods:
        trips += " in " + ", ".join(
            f"{period.name} ({float(period.hours):g} h)" for period in problem.periods
        )
    sizes = f"{network.num_links:,} links, {network.num_zones:,} zones, {trips}"
    notes = (f"  {with_flags(note)}" for note in problem.notes)
    return "\n".join([f"{problem.name}: {sizes}" if problem.name else sizes, *notes])


def assignment(eq: Equilibrium) -> str:
    converged = f"Converged to a relative gap of {float(eq.gap):.1e} in {int(eq.steps)} steps."
    total = f"Total travel time: {float(eq.total_time):,.10g}"
    return "\n".join([converged, *left_out(eq), total, *([by_period(eq)] if eq.period_names else [])])


def by_period(*days: Equilibrium) -> str:
    """A row for each period of one day, or of a day before and after. Sums are for the whole period."""
    names, columns = days[0].period_names, {}
    for eq, suffix in zip(days, ["", ""] if len(days) == 1 else [" before", " after"], strict=False):
        hours = dict(zip(eq.period_names, np.asarray(eq.hours).tolist(), strict=True))
        rows = [(hours[name], eq[name]) for name in names]
        columns["trips" + suffix] = [length * _trips(hour) for length, hour in rows]
        columns["mean time" + suffix] = [_mean_time(hour) for _, hour in rows]
        if eq is days[-1] and float(eq.revenue):
            columns["revenue" + suffix] = [length * float(hour.revenue) for length, hour in rows]
    headings = sorted(columns, key=lambda heading: "tmr".index(heading[0]))
    figures = zip(names, *(_figures(columns[heading]) for heading in headings), strict=True)
    return _aligned([["", *headings], *map(list, figures)])


def left_out(eq: Equilibrium) -> list[str]:
    skipped = eq._in_all(eq.unassigned)
    return [f"{skipped:,.7g} trips have no route and were left out."] if skipped else []


def totals(before: Equilibrium, after: Equilibrium, objective: str | None = None) -> str:
    """A table of the two. The objective has a row even if it is seldom of interest."""
    rows = [["", "before", "after", "change"]]
    olds, news = _totals(before, objective), _totals(after, objective)
    for name, old, new in [(name, olds[name], news[name]) for name in olds if name in news]:
        if name == "Trips" and math.isclose(old, new):
            continue
        figures = [f"{old:,}", f"{new:,}"] if isinstance(old, int) else _figures([old, new])
        rows.append([name, *figures, f"{100 * (new - old) / abs(old):+z.2f} %" if old else ""])
    return _aligned(rows)


def changes(comparison: Comparison) -> str:
    """The totals, with those of welfare only if their difference is the gain, and then any notes."""
    before, after = comparison.before, comparison.after
    gained = float(comparison.summary()["welfare"].iloc[-1])
    periods = [by_period(before, after)] if comparison.period_names else []
    if math.isclose(float(before.welfare) + gained, float(after.welfare), rel_tol=1e-6):
        return "\n".join([totals(before, after, "welfare"), *periods, *comparison.notes])
    figure = "not defined" if math.isnan(gained) else _figures([gained])[0]
    return "\n".join([totals(before, after), f"Change in welfare: {figure}", *periods, *comparison.notes])


def gain(before: Equilibrium, design: Design, objective: str = "total_time") -> list[str]:
    """How much of the possible gain a design reached, if that is known."""
    if np.isnan(design.bound):
        return []
    start = float(before.welfare if objective == "welfare" else before.total_time)
    possible = start - design.bound
    if abs(possible) <= 1e-9 * abs(start):
        return ["There is no possible gain: drivers already choose the routes that are best for all."]
    most = _figures([abs(possible)])[0]
    change = f"add {most} to welfare" if objective == "welfare" else f"take {most} off the total travel time"
    return [
        f"The tolls reach {100 * (start - design.value) / possible:z.1f} % of the possible gain.",
        f"Routing everyone for the common good would {change}.",
    ]


def ending(design: Design) -> str:
    return _ENDINGS.get(design.status, f"{design.message.capitalize()}.")


def prices(names: Sequence[str], values: ArrayLike, unit: str, periods: Sequence[str] = ()) -> str:
    """The prices in use, from the highest. If they have a row for each period, each gets a column."""
    ranked = sorted(
        (pair for pair in zip(names, np.atleast_2d(values).T.tolist(), strict=True) if any(pair[1])),
        key=lambda pair: -max(map(abs, pair[1])),
    )
    if not ranked:
        return "No toll is charged."
    shown = ranked[:_TOLLS_LISTED] if len(ranked) <= 2 * _TOLLS_LISTED else ranked[: _TOLLS_LISTED // 2]
    heading = "Tolls" if shown == ranked else f"The {len(shown)} highest of {len(ranked):,} tolls"
    figures = _figures([value for _, row in shown for value in row])
    columns = list(periods) if np.ndim(values) > 1 else []
    width, rows = max(map(len, [*figures, *columns])), np.reshape(figures, (len(shown), -1)).tolist()
    header, *cells = ("".join(f"  {cell:>{width}}" for cell in row) for row in [columns, *rows])
    lines = (f"{row} on {name}" for row, (name, _) in zip(cells, shown, strict=True))
    all_day = " all day" * bool(periods and not columns)
    return "\n".join([f"{heading}{all_day}, in {unit}:", *([header] if columns else []), *lines])


def _trips(eq: Equilibrium) -> float:
    return eq._in_all(eq.demand)


def _mean_time(eq: Equilibrium) -> float:
    return float(eq.total_time) / trips if (trips := _trips(eq)) else 0.0


def projects(selection: Selection) -> str:
    gains = _figures([*selection.gain_alone, *selection.gain_beside])
    alone, beside = np.reshape([figure.replace("nan", "unknown") for figure in gains], (2, -1)).tolist()
    costs, chosen = [f"{cost:,.10g}" for cost in selection.costs], np.where(selection.x, "yes", "no").tolist()
    rows = zip(selection.names, costs, chosen, alone, beside, strict=True)
    return _aligned([["Project", "cost", "chosen", "gain alone", "gain beside"], *map(list, rows)])


def _totals(eq: Equilibrium, objective: str | None) -> dict[str, float]:
    time = np.asarray(eq.time)
    rows = {
        "Trips": _trips(eq),
        "Total travel time": float(eq.total_time),
        "Mean time per trip": _mean_time(eq),
        "Sum of link times": float(time[np.isfinite(time)].sum()),
        "Revenue": float(eq.revenue),
        "Welfare": float(eq.welfare),
        "Tolled links": int(np.reshape(eq.class_tolls, (-1, eq.network.num_links)).any(0).sum()),
    }
    is_shown = {
        "Welfare": objective == "welfare",
        "Sum of link times": objective == "link_time_sum" or not eq.period_names,
    }
    return {name: value for name, value in rows.items() if is_shown.get(name, True)}


def _figures(values: Sequence[float], digits: int = _DIGITS) -> list[str]:
    """With the same decimals, enough for a few digits of the largest, and never an exponent."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    decimals = min(max(digits - 1 - math.floor(math.log10(largest)), 0), _MOST_DECIMALS) if largest else 0
    return [f"{value:z,.{decimals}f}" for value in values]


def _aligned(rows: list[list[str]]) -> str:
    """The first column to the left, and the others to the right."""
    first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        name.ljust(first) + "".join(cell.rjust(width + 3) for cell, width in zip(cells, rest, strict=True))
        for name, *cells in rows
    )
    return "\n".join(line.rstrip() for line in lines)
