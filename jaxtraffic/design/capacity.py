"""Continuous network design: how much capacity to add, and where."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..equilibrium.arguments import as_tolls
from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..labels.links import beside
from ..model.alignment.changes import raised
from ..model.cost import PerLink
from ..model.problem import Problem
from ..optimize.options import SearchOptions
from ..optimize.task import Task
from .bilevel import Bilevel, Design, require_concrete
from .day import with_period_axis
from .objectives import read_objective
from .variables import align_options, distinct_links


def design_capacity(
    problem: Problem,
    links: Any = None,
    *,
    investment: Callable[[Array], Any],
    objective: str | Callable[[Equilibrium], Any] | None = None,
    tolls: Any = None,
    upper: Any = np.inf,
    starts: int = 1,
    method: Any = "bundle",
    constraints: Callable[[Equilibrium], Any] | None = None,
    equalities: Callable[[Equilibrium], Any] | None = None,
    x0: Any = 0.0,
    solver_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Design:
    """Find the capacity to add to `links` that serves the objective best, net of `investment(added)`.

    The result's `x` is the capacity added to each of `links`, in the order given, and its `problem` has the
    new capacities. What is added serves all day, also on top of a period's own capacity.

    Args:
        problem: Its cost must have a `capacity`, as the built-in costs do.
        links: The links that may be widened. By default all of them.
        investment: A JAX function from the added capacities to their cost, in the objective's units.
            A cost for each link is summed.
        objective: As for `design_tolls`. The investment is added to one that is minimised, such as total
            time, and taken from welfare or revenue.
        tolls: Any beside the problem's own, as for `solve`. To choose them too, use `design_scheme`.
        upper: The most to add: a number, one for each of `links`, or a Series or dict by link.
        starts, method: As for `minimize`. Local optima are common, so use several starts.
        constraints, equalities: JAX functions of the equilibrium whose entries must be at most zero, or zero.
        x0: The additions to start from.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.
        **options: As for `minimize`. For a budget, pass `A=unit_costs, b=budget`.
    """
    require_concrete(problem)
    if not callable(investment):
        raise InputError("investment must be a function, such as lambda added: unit_costs @ added.")
    if not (hasattr(problem.cost, "capacity") and hasattr(problem.cost, "replace")):
        raise InputError(
            "The problem's cost has no capacity to add to. Use a built-in cost, or call jt.minimize with "
            "a function that builds your cost and solves."
        )
    goal, network, tolls = read_objective(objective, problem), problem.network, as_tolls(tolls, problem)
    rows = distinct_links(network, links)

    def describe(variable: int) -> str:
        return f"the capacity added to {network.describe_link(rows[variable])}"

    def scenario(added: Array) -> tuple[Problem, Array]:
        return widened(problem, jnp.zeros(network.num_links).at[rows].set(added)), tolls

    def align(values: Any, name: str, fill: float | None) -> Any:
        return network.in_link_order(beside(links, values), name, fill=fill, among=rows)

    options = align_options(options, align)
    settings = SearchOptions.read(
        method=method, starts=starts, constraints=constraints, equalities=equalities, **options
    )
    x0, upper = align(x0, "x0", 0.0), align(upper, "upper", np.inf)
    task = Task(x0, 0.0, upper, settings, describe=describe, shape=rows.shape)
    bilevel = Bilevel(task, scenario, solver_options)
    busiest = with_period_axis(bilevel.baseline, bilevel.baseline.flow).max(0)
    task.suggest_scale(_typical_addition(np.asarray(problem.cost.capacity), busiest)[rows])
    design = bilevel.optimize(goal.net_of(investment), maximize=goal.maximize)
    return replace(design, labels=(("link", tuple(network.link_ids[rows].tolist())),))


def widened(problem: Problem, added: PerLink) -> Problem:
    """With more capacity all day, also where a period has its own."""
    periods = [
        period._copy(cost=own | {"capacity": raised(own["capacity"], added, problem.network)})
        if "capacity" in (own := period.cost or {})
        else period
        for period in problem.periods
    ]
    return problem.replace(cost=problem.cost.replace(capacity=problem.cost.capacity + added), periods=periods)


def _typical_addition(capacity: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Half of the link's capacity or flow, whichever is more."""
    size = np.maximum(np.where(np.isinf(capacity), 0, capacity), flow) / 2
    return np.where(size > 0, size, 1)
