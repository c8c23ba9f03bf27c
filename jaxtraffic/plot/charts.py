"""Charts of a day's traffic, a solve's convergence, a search's progress, and the flows after a failure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..equilibrium.result import Equilibrium
from ..errors import InputError, listing
from ..optimize.result import History
from ..robust.result import RobustPlan
from .quantities import caveat, gaps_by_step, unwrap
from .style import FAINT, MUTED, VERBATIM, add_legend, new_axes, number, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOTE: dict[str, Any] = {"ha": "center", "va": "top", "size": "x-small", "color": MUTED}
_NAMED = "jaxtraffic-series"
"""Marks the lines that belong in the legend, which grows as calls share an axis."""


def day(eq: Any, links: Any = None, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """Chart traffic through a day: a step for each period, as wide as it is long.

    To compare days, draw them on one `ax`, each with a `label`. A batch is drawn as its mean, in a band from
    the 5th to the 95th percentile.

    Args:
        eq: A result or a design of a problem with periods.
        links: Ids, `(tail, head)` pairs or a mask, to chart the vehicles on those links together, as across a
            cordon. By default the chart shows all trips.
    """
    eq = unwrap(eq)
    if not getattr(eq, "period_names", ()):
        raise InputError("Expected the result of jt.solve for a problem with periods.")
    hours = np.asarray(eq.hours, float).reshape(-1, len(eq.period_names))[0]
    counted = (
        np.asarray(eq.demand)
        if links is None
        else np.asarray(eq.class_flow)[..., eq.network.link_index(links)]
    )
    rates = counted.reshape(np.size(eq.gap), len(hours), -1).sum(-1)  # [scenario, period]
    edges, rates = np.r_[0, np.cumsum(hours)], np.c_[rates, rates[:, -1]]
    ax = _chart(ax, "", "Trips an hour" if links is None else "Vehicles an hour")
    (line,) = ax.plot(edges, rates.mean(0), drawstyle="steps-post", linewidth=2)
    if len(rates) > 1:
        low, high = np.percentile(rates, [5, 95], axis=0)
        ax.fill_between(edges, low, high, step="post", color=line.get_color(), alpha=0.15, linewidth=0)
    line.sticky_edges.y.append(0)  # type: ignore[union-attr]
    ax.update_datalim([(0, 0)])
    ax.autoscale(axis="y")
    ax.set_xlim(0, edges[-1])
    names = [f"{name}\n{length:.3g} h" for name, length in zip(eq.period_names, hours, strict=True)]
    ax.set_xticks(edges[:-1] + hours / 2, names, size="small" if len(names) <= 12 else "xx-small", **VERBATIM)
    ax.set_xticks(edges, minor=True)
    ax.tick_params(axis="x", which="major", length=0, pad=6)
    ax.yaxis.set_major_formatter(number)
    _name(ax, line, " \N{EM DASH} ".join(filter(None, [label, caveat(eq)])))
    return ax


def convergence(eq: Equilibrium, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """Chart the relative gap at each step of a solve, or of each solve in a batch.

    To compare solves, draw them on one `ax`, each with a `label`. A gap below rounding error is drawn at
    that error.
    """
    eq = unwrap(eq)
    if not isinstance(eq, Equilibrium):
        raise InputError(f"Expected the result of jt.solve, not a {type(eq).__name__}.")
    gaps = gaps_by_step(eq)
    ax = _chart(ax, "Step", "Relative gap")
    style = {"marker": "o", "markersize": 3.5} if len(gaps) == 1 else {"linewidth": 0.8, "alpha": 0.5}
    (line,) = ax.plot(gaps[0], **style)  # type: ignore[arg-type]
    for others in gaps[1:]:
        ax.plot(others, color=line.get_color(), **style)  # type: ignore[arg-type]
    if np.isfinite(gaps).any():
        ax.set_yscale("log")
    _name(ax, line, " \N{EM DASH} ".join(filter(None, [label, caveat(eq)])))
    return ax


def history(result: Any, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """Chart a search: the best objective so far as a line, and the points tried as dots.

    `result` comes from `minimize`, `solve_mpec` or a design function. To compare searches, draw them on one
    `ax`, each with a `label`. Trials far worse than the start lie off the chart.
    """
    record = getattr(result, "history", result)
    if not isinstance(record, History):
        raise InputError(f"Expected the result of a search, with a history, not {type(result).__name__}.")
    ax = _chart(ax, "Evaluations", "Objective")
    (line,) = ax.plot(record.evaluations, record.best, drawstyle="steps-post", linewidth=1.8)
    # Added as an artist, the dots do not affect the axis limits.
    dots = type(line)(record.evaluations, record.value, linestyle="", marker="o", color=line.get_color())
    dots.set(markersize=3.5, alpha=0.35, markeredgewidth=0, in_layout=False)
    ax.add_artist(dots)
    ax.yaxis.set_major_formatter(number)
    _name(ax, line, label)
    return ax


def rerouting(plan: RobustPlan, links: Any, failure: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Chart the flow that enters `links` after a failure, under a plan and under its baseline.

    Args:
        plan: From `robust_plan`.
        links: Ids, `(tail, head)` pairs or a mask.
        failure: Its name, which by default is its position from 1. If left out, the failure that costs
            the plan most.
        ax: The axis to draw on.
    """
    if not isinstance(plan, RobustPlan):
        raise InputError(f"Expected the result of jt.robust_plan, not {type(plan).__name__}.")
    position, network = _find_failure(plan, failure), plan.network
    rows = network.link_index(links)
    ax = _chart(ax, "Time since the failure", "Flow entering the link")
    shown = min(plan.horizon, round(1.15 * plan.settle) + 1) + 1
    time = plan.time_step * np.arange(-1, shown)
    for row in rows:
        colour = None
        for each, remark in ((plan, ""), (plan.baseline, ", ignoring failures")):
            if each is None:
                continue
            flow = np.r_[each.flow[row], each.rerouting[position, :shown, row]]
            style: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1} if remark else {"linewidth": 2}
            (line,) = ax.plot(time, flow, drawstyle="steps-post", color=colour, **style)
            colour = line.get_color()
            infeasible = " (infeasible)" if np.isnan(flow).any() else ""
            _name(ax, line, f"{network.tail[row]} → {network.head[row]}{remark}{infeasible}")
    ax.axvspan(plan.settle * plan.time_step, time[-1], color=FAINT, alpha=0.3, linewidth=0)
    middle = (plan.settle * plan.time_step + time[-1]) / 2
    ax.text(middle, 0.98, "Steady\nstate", transform=ax.get_xaxis_transform(), **_NOTE)
    ax.set_xlim(time[0], time[-1])
    ax.xaxis.get_major_locator().set_params(integer=plan.time_step >= 1)  # type: ignore[call-arg]
    ax.yaxis.set_major_formatter(number)
    set_title(ax, f"After failure {plan.failure_names[position]}")
    return ax


def _find_failure(plan: RobustPlan, failure: Any) -> int:
    names = plan.failure_names
    if not names:
        raise InputError("This plan has no failures.")
    if failure is None:
        return int(np.argmax(plan.rerouting_cost))
    if str(failure) not in names:
        raise InputError(f"No failure is called {failure!r}. The names are {listing(names, len(names))}.")
    return names.index(str(failure))


def _chart(ax: "Axes | None", across: str, up: str) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    chart = new_axes((6.4, 3.8)) if ax is None else ax
    chart.set(xlabel=across, ylabel=up, axisbelow=True)
    if chart.get_xscale() == "linear":
        chart.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    chart.grid(axis="y", color=FAINT, linewidth=0.5)
    chart.spines[["top", "right"]].set_visible(False)
    chart.spines[["left", "bottom"]].set_color(MUTED)
    chart.tick_params(color=MUTED)
    return chart


def _name(ax: "Axes", line: Any, label: str | None) -> None:
    if label:
        line.set(label=label, gid=_NAMED)
        named = [each for each in ax.lines if each.get_gid() == _NAMED]
        add_legend(ax, named, [str(each.get_label()) for each in named])
