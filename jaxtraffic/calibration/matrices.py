"""A problem's trips as one array of matrices, and the factors that a calibration puts on them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..model.alignment.aligned import function_name
from ..model.demand import ElasticDemand, share_of
from ..model.problem import Problem
from ..model.values import as_floats
from .observations import Floats

SPREAD = {"total": 0.2, "origin": 0.15, "destination": 0.15, "cell": 0.25}
"""The prior standard deviations of the factors' logarithms."""


def stated_trips(problem: Problem) -> Floats:
    """The matrices, after any axes for periods and classes. Of a demand function, the `potential`."""
    size = (problem.network.num_zones,) * 2
    matrices = [np.broadcast_to(getattr(each, "potential", each), size) for each in _demands(problem)]
    axes = [len(axis) for axis in (problem.periods, problem.classes) if axis]
    return np.array(matrices, float).reshape(*axes, *size)


def require_matrices(problem: Problem, remedy: str) -> None:
    for demand in _demands(problem):
        if callable(demand) and not isinstance(demand, ElasticDemand):
            raise InputError(f"The demand function {function_name(demand)} has no matrix to adjust. {remedy}")


def with_demand(problem: Problem, matrices: Sequence[Array], change: Callable[[Any, Array], Any]) -> Problem:
    """The problem with `change(demand, matrix)` for each of its demands, by period and then by class."""
    changed = [change(*pair) for pair in zip(_demands(problem), matrices, strict=True)]
    if not problem.periods:
        return problem._with_demands(changed)
    names, each = [str(users.name) for users in problem.classes], iter(changed)
    periods = [
        period._copy(demand={name: next(each) for name in names} if names else next(each))
        for period in problem.periods
    ]
    return problem.replace(periods=periods)


def following_periods(day: Problem, before: Problem) -> Problem:
    """A day whose own demand, which its periods no longer read, has changed as their total has."""
    if not day.periods or any(
        callable(u.demand) and not isinstance(u.demand, ElasticDemand) for u in day._users
    ):
        return day
    zones = day.network.num_zones
    old, new = (stated_trips(each).sum(0).reshape(-1, zones, zones) for each in (before, day))
    ratios = np.divide(new, old, out=np.ones_like(new), where=old > 0)
    pairs = zip(day._users, ratios, strict=True)
    return day._with_demands([share_of(users.demand, as_floats(ratio)) for users, ratio in pairs])


def _demands(problem: Problem) -> list[Any]:
    if not problem.periods:
        return [users.demand for users in problem._users]
    return [period._trips(users) for period in problem.periods for users in problem._users]


class DemandFactors:
    """A factor on all trips, and on each origin's, destination's and cell's, from standard normal variables.

    Where there are several matrices, half of each variance is common to all, as is an error in a zone's data.
    Otherwise their errors would cancel, and the prior would tighten with every further class.
    """

    def __init__(self, problem: Problem, spread: Any):
        remedy = "Calibrate with fixed trips and then fit the function to the result, or pass demand=False."
        require_matrices(problem, remedy)
        self.spread, self.zones = np.array(list(_read_spread(spread).values())), problem.network.num_zones
        # Under a choice of time only the day's total counts, so the periods share their factors.
        self.repeats = 1 if problem.time_choice is None else len(problem.periods)
        matrices = len(_demands(problem)) // self.repeats
        self.size = (matrices + (matrices > 1)) * (self.zones + 1) ** 2

    def applied(self, problem: Problem, variables: Any) -> Problem:
        """A demand function is scaled as a whole, which keeps its elasticity."""
        return with_demand(problem, self.repeats * _factors(variables, self.spread, self.zones), share_of)


@partial(jax.jit, static_argnums=2)
def _factors(variables: Array, spread: Array, zones: int) -> list[Array]:
    """The variables are matrices with a further row and column, for the destinations and the origins."""
    own = variables.reshape(-1, zones + 1, zones + 1)
    own = own if len(own) == 1 else (own[:1] + own[1:]) / np.sqrt(2)
    parts = own[:, -1:, -1:], own[:, :-1, -1:], own[:, -1:, :-1], own[:, :-1, :-1]
    logarithm = sum(size * part for size, part in zip(spread, parts, strict=True))
    return list(jnp.exp(jnp.where(jnp.eye(zones, dtype=bool)[None], 0, logarithm)))


def _read_spread(given: Any) -> dict[str, float]:
    given = {} if given is None else given
    if not (isinstance(given, Mapping) and given.keys() <= SPREAD.keys()):
        raise InputError(f"spread must be a dict with any of {', '.join(SPREAD)}, not {given!r}.")
    for name, value in given.items():
        if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise InputError(f"The spread of {name} must be a finite number, zero or more, not {value!r}.")
    return SPREAD | {name: float(value) for name, value in given.items()}
