"""Second-best tolls: the MPEC of section 4 of the paper, for any objective and any set of links."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..model.problem import Problem
from ..optimize.options import SearchOptions, require_count
from ..optimize.task import Task
from .bilevel import Bilevel, Design, require_concrete
from .day import average_hours, with_period_axis
from .external_costs import marginal_harm
from .objectives import read_objective, warn_if_travel_counts_as_loss
from .optimum import external_delay
from .scales import Congestion, in_money, trip_price
from .search.plan import SearchPlan, values_of_time_differ
from .search.relaxation import Relaxation
from .variables import Floats, TollVariables, align_options


def design_tolls(
    problem: Problem,
    links: Any = None,
    *,
    objective: str | Callable[[Equilibrium], Any] | None = None,
    lower: Any = 0.0,
    upper: Any = np.inf,
    method: Any = "bundle",
    starts: int = 1,
    groups: Sequence[Any] | None = None,
    max_tolled: int | None = None,
    by_class: bool = False,
    by_period: bool = False,
    constraints: Callable[[Equilibrium], Any] | None = None,
    equalities: Callable[[Equilibrium], Any] | None = None,
    x0: Any = 0.0,
    solver_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Design:
    """Find the tolls that are best once drivers have responded to them.

    The result's `x` has one price for each of `links`, in the order given, and then one for each group.
    Its `equilibrium.tolls` has them by link; they come on top of the problem's own. For total time and
    welfare, its `bound` is the value that even the system optimum cannot beat.

    Args:
        problem: What is being tolled.
        links: The links with a price of their own. By default all of them, or none if `groups` is given.
        objective: `"total_time"` or `"link_time_sum"` to minimise, `"revenue"` or `"welfare"` to maximise,
            or a JAX function of the equilibrium to minimise. By default welfare if demand responds to
            cost or there are operating costs or externalities, and otherwise total time.
        lower, upper: Bounds: a number, one for each price, or a Series or dict by link.
        method, starts: As for `minimize`. The search looks past local optima, and more starts look further.
        groups: Lists of links that each share one price, such as a cordon. A link in several pays them all.
            One mask is one group.
        max_tolled: Use at most this many of the prices, and leave the others at zero whatever their
            bounds. The choice is good but not proven best.
        by_class: Give each class prices of its own, as a row of `x`. `max_tolled` then counts the columns.
        by_period: Give each period prices of its own, along the first axis of `x`, and not one charge all
            day. Bounds and `x0` may then be a dict by period, and `max_tolled` counts the columns.
        constraints, equalities: JAX functions of the equilibrium whose entries must be at most zero, or zero.
        x0: The prices to start from. They are moved within the bounds.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.
        **options: As for `minimize`: budgets, `progress`, `seed`, `tol`, and `A` and `b` for the prices.
    """
    require_concrete(problem)
    goal = read_objective(objective, problem)
    prices = TollVariables(problem, links, groups, by_class, by_period)
    if max_tolled is not None:
        require_count("max_tolled", max_tolled, least=0)
    options = align_options(options, prices.align)
    task = Task(
        prices.align(x0, "x0", 0.0),
        prices.align(lower, "lower", 0.0),
        prices.align(upper, "upper", np.inf),
        SearchOptions.read(
            method=method, starts=starts, constraints=constraints, equalities=equalities, **options
        ),
        describe=prices.describe,
        shape=prices.shape,
    )
    warn_if_travel_counts_as_loss(goal, problem)
    bilevel = Bilevel(task, lambda x: (problem, prices.tolls(x)), solver_options)
    if goal.name == "revenue":
        _require_limited_revenue(prices, bilevel)
    if goal.name in ("revenue", None):
        task.suggest_scale(prices.mean(trip_price(problem, bilevel.baseline)))
    else:
        task.suggest_scale(prices.mean(Congestion(problem, bilevel.baseline).prices))

    periods, counts_harm = average_hours(problem), bool(problem.externalities) and goal.name == "welfare"

    def marginal_prices(eq: Equilibrium) -> Floats:
        flows = with_period_axis(eq, eq.flow), with_period_axis(eq, eq.class_flow)
        return prices.mean(np.stack(list(map(partial(_marginal_tolls, counts_harm), periods, *flows))))

    relaxation = Relaxation(bilevel, prices, goal)
    classes_tie = by_class or values_of_time_differ(problem)
    plan = SearchPlan(task, classes_tie, None if goal.name == "revenue" else marginal_prices, relaxation)
    optimize = partial(bilevel.optimize, goal.net_of(None), maximize=goal.maximize, bound=relaxation.bound)
    if max_tolled is None or not _leaves_a_choice(task, prices.count, max_tolled):
        # A step costs a solve of every period, so it pays to try the answer that theory gives.
        is_first_best = by_period and len(prices.single) == prices.count == problem.network.num_links
        design = optimize(plan=plan.descend_from_optimum if is_first_best else plan.descend)
    else:
        design = optimize(
            plan=partial(plan.choose, width=prices.count, most=max_tolled),
            runs_per_start=plan.runs_to_choose(prices.count, max_tolled),
        )
    return replace(design, labels=prices.labels)


def _marginal_tolls(counts_harm: bool, hour: Problem, flow: Floats, class_flow: Floats) -> Floats:
    """By class and link, what must be added to the tolls in force for each vehicle to pay what it causes."""
    tolls = in_money(hour, np.asarray(external_delay(hour.cost, jnp.asarray(flow), hour.background)))
    for own, users in zip(tolls, hour._users, strict=True):
        own -= sum(np.nan_to_num(each, posinf=0) for each in (hour.tolls, users.tolls) if each is not None)
    return tolls + np.asarray(marginal_harm(hour, jnp.asarray(class_flow))) if counts_harm else tolls


def _leaves_a_choice(task: Task, count: int, most: int) -> bool:
    """Whether links must be chosen.

    A price whose bounds exclude zero may be left out even if all would fit.
    """
    return most < count or bool(((task.limits.lower > 0) | (task.limits.upper < 0)).any())


def _require_limited_revenue(prices: TollVariables, bilevel: Bilevel) -> None:
    """Refuse to maximise revenue if some fixed demand cannot avoid a toll that has no upper bound."""
    task, usual = bilevel.task, bilevel.baseline
    unlimited = np.isinf(task.limits.upper)
    if not unlimited.any() or not task.region.is_box or task.options.constrained:
        return
    closures = prices.host_tolls(np.where(unlimited, np.inf, 0))
    closed = bilevel.try_solve(bilevel.problem, closures, usual, unreachable="skip", max_steps=0)
    if (captive := closed._in_all(closed.unassigned) - usual._in_all(usual.unassigned)) > 0:
        raise InputError(
            f"Revenue has no maximum: {captive:,.6g} trips cannot avoid the tolled links, and demand is "
            "fixed. Give an upper bound, toll fewer links, or make demand elastic."
        )
