"""Linear programs, solved by HiGHS through SciPy."""

from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ConvergenceError
from .inputs import Floats

FINE, COARSE = 1e-9, 1e-7
"""Feasibility tolerances.

A plan is solved to the fine one, so that it passes the coarse one when evaluated.
"""

_OPTIMAL, _INFEASIBLE = 0, 2


def solve_lp(
    cost: Floats,
    matrix: sparse.sparray,
    rhs: Floats,
    upper: Floats,
    *,
    lower: Floats | None = None,
    at_most: tuple[Any, Floats] | tuple[None, None] = (None, None),
    tolerance: float = FINE,
) -> Any:
    """Minimise `cost @ x` with `matrix @ x == rhs`, bounds, and `at_most[0] @ x <= at_most[1]`.

    Returns SciPy's result, or None if no `x` is feasible.
    """
    from scipy.optimize import OptimizeResult, linprog

    if not len(cost):  # SciPy refuses a program without variables.
        empty = OptimizeResult(x=cost, eqlin=OptimizeResult(marginals=np.zeros(len(rhs))))
        return empty if np.all(np.abs(rhs) <= tolerance) else None
    lower = np.zeros(len(cost)) if lower is None else lower
    options = {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": FINE}
    # Presolve takes longer than it saves on these networks, but may rescue a solve that fails without it.
    for presolve in (False, True):
        result = linprog(
            cost,
            *at_most,
            matrix,
            rhs,
            np.c_[lower, upper],
            "highs-ds",
            options=options | {"presolve": presolve},
        )
        if result.status == _OPTIMAL:
            result.x = np.clip(result.x, lower, upper) + 0.0  # Adding zero turns -0.0 into 0.0.
            return result
        if result.status == _INFEASIBLE:
            return None
    raise ConvergenceError(f"HiGHS could not solve a linear program of the robust plan: {result.message}")


def least_violation(
    matrix: sparse.sparray, rhs: Floats, upper: Floats, lower: Floats | None = None
) -> tuple[Floats, Floats, Any]:
    """Come as near to `matrix @ x == rhs` as the bounds allow, in the 1-norm.

    Returns `x`, `rhs - matrix @ x` and SciPy's result.
    """
    rows, columns = matrix.shape
    slack = sparse.eye_array(rows)
    result = solve_lp(
        np.r_[np.zeros(columns), np.ones(2 * rows)],
        sparse.hstack([matrix, slack, -slack]),
        rhs,
        np.r_[upper, np.full(2 * rows, np.inf)],
        lower=None if lower is None else np.r_[lower, np.zeros(2 * rows)],
    )
    x, left_over, missing = np.split(result.x, [columns, columns + rows])
    return x, left_over - missing, result
