"""Minimisation of a nonsmooth, nonconvex function under bounds and constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from .options import SearchOptions
from .result import Minimum
from .task import Task


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    lower: PyTree = -np.inf,
    upper: PyTree = np.inf,
    *,
    constraints: Callable[[PyTree], PyTree] | None = None,
    equalities: Callable[[PyTree], PyTree] | None = None,
    method: Any = "bundle",
    starts: int = 1,
    seed: int = 0,
    state: PyTree = None,
    **options: Any,
) -> Minimum:
    """Find a local minimum of `fun`, which may have kinks and need not be convex.

    The function is compiled once. A point where it is NaN or infinite, as after a failed equilibrium, is a
    rejected step. If a budget runs out or you interrupt the search, the best point so far is returned.

    Args:
        fun: A JAX function from the variables to a number. With `"dfo"` any Python function serves.
        x0: The start: an array or a pytree of arrays. It is moved within the bounds and linear constraints.
        lower, upper: Bounds, each a number or shaped like `x0`. Equal bounds fix a variable.
        constraints, equalities: JAX functions of the variables, whose entries must be at most zero, or zero.
            They may have kinks, be in any units, and be broken at the start.
        method: `"bundle"`, a bundle trust region method; `"dfo"`, a derivative-free trust region method
            for a few variables; an optax optimizer, whose steps are projected; or your own `Minimizer`.
        starts: How many runs to make. The first is from `x0`, the others from random points within the
            bounds, or within four times `scale` of `x0` where a bound is infinite.
        seed: For the random starts.
        state: A first state for warm starts. Then `fun(x, state)` returns `(value, new_state)`, and each
            call receives the state from the last one that succeeded.
        **options: Any of the following.

    Keyword Args:
        A, b, A_eq, b_eq: Linear constraints `A @ x <= b` and `A_eq @ x == b_eq` on the flattened variables.
        scale: The size of a typical change in each variable. By default it follows from `x0` and the bounds.
        tol: The stationarity at which to stop: 1e-9, or 1e-4 in float32.
        max_evaluations: The budget over all starts. With neither budget given, each start has 2,000.
        max_seconds: The budget in time, checked between evaluations.
        progress: Whether to show a progress bar.
        batch: Whether to evaluate all starts together under `vmap`. By default they are on an
            accelerator, and on a CPU if `fun` has no loop of unknown length.

    Raises:
        ConvergenceError: If `fun` fails at every start.
    """
    if not callable(fun):
        raise InputError(f"fun must be a function, not {type(fun).__name__}.")
    settings = SearchOptions.read(
        method=method, starts=starts, seed=seed, constraints=constraints, equalities=equalities, **options
    )

    def evaluate(x: PyTree, last: PyTree) -> tuple[Any, PyTree]:
        result = (fun(x), None) if state is None else fun(x, last)
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("With a state, fun(x, state) must return (value, new_state).")
        return settings.with_constraints(result[0], x), result[1]

    return Task(x0, lower, upper, settings).solve(evaluate, state)
