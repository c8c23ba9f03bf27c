"""Leave the plateaus of a toll problem by stepping towards the marginal-cost tolls of the current flows.

A gradient says nothing about unused routes, so descent ends with the best flows on the routes already in use.
From there, a step towards marginal-cost tolls changes no flow until a useful new route becomes attractive. If
every link can be tolled, such steps lead to the system optimum. If few can, they soon fail and stop.
"""

from collections.abc import Callable

import numpy as np

from ...equilibrium.result import Equilibrium
from ...optimize.geometry.curvature import Vector
from ...optimize.search import Search
from ...optimize.task import Task

_ROUGH_STEPS = 30
_ROUGH_TOL = 1e-4
_LONGEST, _SHORTEST = 0.3, 0.02  # A step, as a fraction of the way to the marginal-cost tolls.
_PATIENCE = 10


def descend_and_reprice(
    search: Search, task: Task, marginal_prices: Callable[[Equilibrium], Vector], start: Vector
) -> Vector:
    """Descend roughly and reprice. The result is a start for a full descent."""
    found = search.explore(task.region, task.starts(start)[:1], _ROUGH_STEPS, _ROUGH_TOL)
    if np.isfinite(found.value):
        return _reprice(search, task, marginal_prices, found.x, found.value)
    return found.x


def _reprice(
    search: Search, task: Task, marginal_prices: Callable[[Equilibrium], Vector], x: Vector, value: float
) -> Vector:
    region, eq = task.region, search.best_state()
    fraction, idle = _LONGEST, 0
    while fraction >= _SHORTEST and idle < _PATIENCE:
        trial = region.expand(region.project(region.reduce(x + fraction * (marginal_prices(eq) - x))))
        found = search.probe(trial)
        new_value, new_eq = found.value, found.state
        negligible = _ROUGH_TOL * (search.ledger.first_value - value)
        idle = 0 if new_value < value - negligible else idle + 1
        if new_value <= value + negligible + search.tol * abs(value):
            x, value, eq = trial, min(value, new_value), new_eq
            fraction = min(1.5 * fraction, _LONGEST)
        else:
            fraction /= 2
    return search.ledger.best.x if search.ledger.best else x
