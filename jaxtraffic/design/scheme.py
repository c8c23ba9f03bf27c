"""Any scheme that a function builds: named prices, tariffs, or tolls and capacities together."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..equilibrium.arguments import as_tolls
from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..model.problem import Problem
from ..optimize.options import SearchOptions
from ..optimize.task import Task
from .bilevel import Bilevel, Design, require_concrete
from .objectives import read_objective, warn_if_travel_counts_as_loss
from .search.plan import SearchPlan


def design_scheme(
    build: Callable[[PyTree], Problem | tuple[Problem, Any]],
    x0: PyTree,
    *,
    objective: str | Callable[[Equilibrium], Any] | None = None,
    lower: PyTree = -np.inf,
    upper: PyTree = np.inf,
    investment: Callable[[PyTree], Any] | None = None,
    constraints: Callable[[Equilibrium], Any] | None = None,
    equalities: Callable[[Equilibrium], Any] | None = None,
    starts: int = 1,
    method: Any = "bundle",
    solver_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Design:
    """Find the best values for the variables of a scheme, once drivers have responded to it.

    The result's `x` has the form of `x0`, and its `problem` is the one that `build` makes from it. Each
    equilibrium starts from the one before.

    Args:
        build: A JAX function from the variables to a problem, or to `(problem, tolls)`. It may change any
            number in the problem, but not its links or zones.
        x0: The start: an array, or a pytree such as a dict of named prices.
        objective: As for `design_tolls`.
        lower, upper: Bounds, each a number or shaped like `x0`. Pass `lower=0` to rule out subsidies.
        investment: A JAX function from the variables to the scheme's own cost, as for `design_capacity`.
        constraints, equalities: JAX functions of the equilibrium whose entries must be at most zero, or zero.
        starts, method: As for `minimize`.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.
        **options: As for `minimize`. Give `scale` if a variable starts at zero and has no upper bound.
    """
    if not callable(build):
        raise InputError("build must be a function from the variables to a problem, or to (problem, tolls).")
    if not (investment is None or callable(investment)):
        raise InputError("investment must be a function of the variables.")

    def scenario(x: PyTree) -> tuple[Problem, Any]:
        built = build(x)
        problem, tolls = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
        if not isinstance(problem, Problem):
            raise InputError(
                f"build must return a problem or (problem, tolls), not {type(problem).__name__}."
            )
        return problem, as_tolls(tolls, problem)

    settings = SearchOptions.read(
        method=method, starts=starts, constraints=constraints, equalities=equalities, **options
    )
    task = Task(x0, lower, upper, settings)
    bilevel = Bilevel(task, scenario, solver_options)
    require_concrete(bilevel.problem)
    goal = read_objective(objective, bilevel.problem)
    warn_if_travel_counts_as_loss(goal, bilevel.problem)
    plan = SearchPlan(task, classes_tie=len(bilevel.problem.classes) > 1)
    return bilevel.optimize(goal.net_of(investment), maximize=goal.maximize, plan=plan.descend)
