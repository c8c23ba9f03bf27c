"""A problem's trips as one array of matrices, and the factors that a calibration puts on them."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..model.demand import ElasticDemand
from ..model.problem import Problem
from .observations import Floats

SPREAD = {"total": 0.2, "origin": 0.15, "destination": 0.15, "cell": 0.25}
"""The prior standard deviations of the factors' logarithms."""


def stated_trips(problem: Problem, remedy: str) -> Floats:
    """The matrix, after an axis for classes if there are any. For a demand function it is the `potential`."""
    matrices = []
    for users in problem._users:
        if callable(users.demand) and not isinstance(users.demand, ElasticDemand):
            raise InputError(f"This demand function has no matrix to adjust. {remedy}")
        matrix = getattr(users.demand, "potential", users.demand)
        matrices.append(np.broadcast_to(np.asarray(matrix, float), (problem.network.num_zones,) * 2))
    return np.stack(matrices) if problem.classes else matrices[0]


def with_demand(problem: Problem, matrices: Array, change: Callable[[Any, Array], Any]) -> Problem:
    """The problem with `change(demand, matrix)` for each demand. `matrices` are shaped like its trips."""
    if not problem.classes:
        return problem.replace(demand=change(problem.demand, matrices))
    pairs = zip(problem.classes, matrices, strict=True)
    return problem.replace(classes=[users.replace(demand=change(users.demand, new)) for users, new in pairs])


class DemandFactors:
    """A factor on all trips, and on each origin's, destination's and cell's, from standard normal variables.

    Where there are several matrices, half of each variance is common to all, as is an error in a zone's data.
    Otherwise their errors would cancel, and the prior would tighten with every further class.
    """

    def __init__(self, problem: Problem, spread: Any):
        remedy = "Calibrate with fixed trips and then fit the function to the result, or pass demand=False."
        self.shape = stated_trips(problem, remedy).shape
        self.spread = np.array(list(_read_spread(spread).values()))
        matrices, zones = int(np.prod(self.shape[:-2])), self.shape[-1]
        self.size = (matrices + (matrices > 1)) * (zones + 1) ** 2

    def applied(self, problem: Problem, variables: Any) -> Problem:
        """A demand function is scaled as a whole, which keeps its elasticity."""
        factors = _factors(variables, self.spread, self.shape)
        return with_demand(problem, factors, lambda old, f: old._scaled(f) if callable(old) else old * f)


@partial(jax.jit, static_argnums=2)
def _factors(variables: Array, spread: Array, shape: tuple[int, ...]) -> Array:
    """The variables are matrices with a further row and column, for the destinations and the origins."""
    zones = shape[-1]
    own = variables.reshape(-1, zones + 1, zones + 1)
    own = own if len(own) == 1 else (own[:1] + own[1:]) / np.sqrt(2)
    parts = own[:, -1:, -1:], own[:, :-1, -1:], own[:, -1:, :-1], own[:, :-1, :-1]
    logarithm = sum(size * part for size, part in zip(spread, parts, strict=True))
    return jnp.exp(jnp.where(jnp.eye(zones, dtype=bool)[None], 0, logarithm)).reshape(shape)


def _read_spread(given: Any) -> dict[str, float]:
    given = {} if given is None else given
    if not (isinstance(given, Mapping) and given.keys() <= SPREAD.keys()):
        raise InputError(f"spread must be a dict with any of {', '.join(SPREAD)}, not {given!r}.")
    for name, value in given.items():
        if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise InputError(f"The spread of {name} must be a finite number, zero or more, not {value!r}.")
    return SPREAD | {name: float(value) for name, value in given.items()}
