"""One hour as a day with a single period of length one, so that the designs are written once for both."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..equilibrium.result import Equilibrium
from ..model.problem import Problem


def average_hours(problem: Problem) -> list[Problem]:
    """The problem of an average hour of each period."""
    return [problem.during(name) for name in problem.period_names] or [problem]


def hours_of(problem: Problem) -> NDArray[np.float64]:
    return np.array([float(period.hours) for period in problem.periods] or [1.0])


def with_period_axis(eq: Equilibrium, values: Any) -> NDArray[np.float64]:
    """One of the arrays of `eq`, on the host."""
    return np.asarray(values, float) if eq.period_names else np.asarray(values, float)[None]


def over_day(eq: Equilibrium, per_hour: Any) -> Array:
    """An array like those of `eq`, added up over the hours of the day."""
    return per_hour if eq.hours is None else jnp.tensordot(eq.hours, per_hour, 1)
