"""The objectives that a design may ask for by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..equilibrium.result import Equilibrium
from ..errors import InputError, warn
from ..model.cost import finite_or_zero
from ..model.problem import Problem
from .day import over_day


class Goal(NamedTuple):
    """A measure of the equilibrium and its direction. A user's own function has no name."""

    name: str | None
    measure: Callable[[Equilibrium], Any]
    maximize: bool = False

    def net_of(self, investment: Callable[[PyTree], Any] | None) -> Callable[[PyTree, Equilibrium], Any]:
        """The objective as a function of the variables and their equilibrium."""
        if investment is None:
            return lambda _, eq: self.measure(eq)
        return lambda x, eq: self.measure(eq) + (-1 if self.maximize else 1) * jnp.sum(investment(x))


_GOALS = (
    Goal("total_time", lambda eq: eq.total_time),
    Goal("link_time_sum", lambda eq: over_day(eq, finite_or_zero(eq.time)).sum()),
    Goal("revenue", lambda eq: eq.revenue, maximize=True),
    Goal("welfare", lambda eq: eq.welfare, maximize=True),
)
NAMED = {goal.name: goal for goal in _GOALS}


def default_objective(problem: Problem) -> str:
    """Welfare, wherever least time would price everyone off the road or ignore costs that were stated."""
    return "welfare" if problem.is_elastic or problem._has_money_costs else "total_time"


def read_objective(objective: Any, problem: Problem) -> Goal:
    if objective is None:
        return NAMED[default_objective(problem)]
    if callable(objective):
        return Goal(None, objective)
    if not (isinstance(objective, str) and objective in NAMED):
        raise InputError(
            f"objective must be one of {', '.join(map(repr, NAMED))} or a function of the equilibrium, "
            f"not {objective!r}."
        )
    return NAMED[objective]


def warn_if_travel_counts_as_loss(goal: Goal, problem: Problem) -> None:
    choice = problem.time_choice
    trips_fall = problem.is_elastic if choice is None else np.any(np.asarray(choice.slope))
    if goal.name in ("total_time", "link_time_sum") and trips_fall:
        warn(
            f"Demand is elastic, so {goal.name} is least when everyone is priced off the road. The "
            "default, welfare, counts the worth of the trips. To keep this objective without the "
            "warning, write it as a function of the equilibrium."
        )
