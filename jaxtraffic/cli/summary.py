"""Results in a planner's words and digits."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..appraisal.comparison import Comparison
from ..design.bilevel import Design
from ..equilibrium.result import Equilibrium
from ..model.problem import Problem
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
    trips = (
        "elastic demand" if problem.is_elastic else f"{_figures([float(np.sum(problem.demand))], 1)[0]} trips"
    )
    sizes = f"{network.num_links:,} links, {network.num_zones:,} zones, {trips}"
    notes = (f"  {with_flags(note)}" for note in problem.notes)
    return "\n".join([f"{problem.name}: {sizes}" if problem.name else sizes, *notes])


def assignment(eq: Equilibrium) -> str:
    converged = f"Converged to a relative gap of {float(eq.gap):.1e} in {int(eq.steps)} steps."
    return "\n".join([converged, *left_out(eq), f"Total travel time: {float(eq.total_time):,.10g}"])


def left_out(eq: Equilibrium) -> list[str]:
    skipped = float(np.sum(eq.unassigned))
    return [f"{skipped:,.7g} trips have no route and were left out."] if skipped else []


def totals(before: Equilibrium, after: Equilibrium, objective: str | None = None) -> str:
    """A table of the two. The objective has a row even if it is seldom of interest."""
    rows = [["", "before", "after", "change"]]
    for (name, old), new in zip(
        _totals(before, objective).items(), _totals(after, objective).values(), strict=True
    ):
        figures = [f"{old:,}", f"{new:,}"] if isinstance(old, int) else _figures([old, new])
        rows.append([name, *figures, f"{100 * (new - old) / abs(old):+z.2f} %" if old else ""])
    return _aligned(rows)


def changes(comparison: Comparison) -> str:
    """The totals, with those of welfare only if their difference is the gain, and then any notes."""
    before, after = comparison.before, comparison.after
    gained = float(comparison.summary()["welfare"].iloc[-1])
    if math.isclose(float(before.welfare) + gained, float(after.welfare), rel_tol=1e-6):
        return "\n".join([totals(before, after, "welfare"), *comparison.notes])
    figure = "not defined" if math.isnan(gained) else _figures([gained])[0]
    return "\n".join([totals(before, after), f"Change in welfare: {figure}", *comparison.notes])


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


def prices(names: Sequence[str], values: ArrayLike, unit: str) -> str:
    """The prices in use, from the highest."""
    ranked = sorted(
        (pair for pair in zip(names, np.asarray(values).tolist(), strict=True) if pair[1]),
        key=lambda pair: -abs(pair[1]),
    )
    if not ranked:
        return "No toll is charged."
    shown = ranked[:_TOLLS_LISTED] if len(ranked) <= 2 * _TOLLS_LISTED else ranked[: _TOLLS_LISTED // 2]
    heading = "Tolls" if shown == ranked else f"The {len(shown)} highest of {len(ranked):,} tolls"
    figures = _figures([value for _, value in shown])
    width = max(map(len, figures))
    lines = (f"  {figure:>{width}} on {name}" for figure, (name, _) in zip(figures, shown, strict=True))
    return "\n".join([f"{heading}, in {unit}:", *lines])


def _totals(eq: Equilibrium, objective: str | None) -> dict[str, float]:
    time, trips = np.asarray(eq.time), float(np.sum(eq.demand))
    rows = {
        "Total travel time": float(eq.total_time),
        "Mean time per trip": float(eq.total_time) / trips if trips else 0.0,
        "Sum of link times": float(time[np.isfinite(time)].sum()),
        "Revenue": float(eq.revenue),
        "Welfare": float(eq.welfare),
        "Tolled links": int(np.atleast_2d(eq.class_tolls).any(0).sum()),
    }
    return {name: value for name, value in rows.items() if name != "Welfare" or objective == "welfare"}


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
