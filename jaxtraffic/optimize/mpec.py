"""Mathematical programs with equilibrium constraints, by the implicit approach: form (21) as program (22)."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..mcp.solve import solve_mcp
from .geometry.limits import Flattener, read_limits
from .options import SearchOptions, read_solver_options
from .result import Minimum
from .task import Task


class MPECSolution(Minimum):
    """The result of `solve_mpec`: a `Minimum` with the equilibrium `y` at `x`."""

    @property
    def y(self) -> PyTree:
        """The state variables, shaped like `y0`."""
        return self.state


def solve_mpec(
    objective: Callable[[PyTree, PyTree], Any],
    F: Callable[[PyTree, PyTree], PyTree],
    x0: PyTree,
    y0: PyTree,
    *,
    x_bounds: tuple[PyTree, PyTree] = (-np.inf, np.inf),
    y_bounds: tuple[PyTree, PyTree] = (0.0, np.inf),
    constraints: Callable[[PyTree, PyTree], PyTree] | None = None,
    equalities: Callable[[PyTree, PyTree], PyTree] | None = None,
    method: Any = "bundle",
    starts: int = 1,
    solver_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> MPECSolution:
    """Minimise `objective(x, y)` over `x`, where `y` solves the complementarity problem `F(y, x)`.

    Each `y` is found by `solve_mcp` from the last, and should be locally unique. An `x` for which none is
    found is a rejected step.

    Args:
        objective: A JAX function of the design variables and the state variables.
        F: The conditions on `y`, as for `solve_mcp`.
        x0, y0: The starts: arrays or pytrees of arrays.
        x_bounds, y_bounds: Each `(lower, upper)`.
        constraints, equalities: JAX functions of `(x, y)` whose entries must be at most zero, or zero: the
            joint constraints of the paper's form (18).
        method, starts: As for `minimize`.
        solver_options: Keywords for `solve_mcp`, such as `tol`.
        **options: As for `minimize`. `A` and `b` constrain `x`, for instance to a budget.
    """
    if not (callable(objective) and callable(F)):
        raise InputError("objective and F must be functions: objective(x, y) and F(y, x).")
    options |= {"method": method, "starts": starts, "constraints": constraints, "equalities": equalities}
    task = Task(x0, *_pair(x_bounds, "x_bounds"), SearchOptions.read(**options))
    settings = read_solver_options(solver_options, ("method", "tol", "max_steps", "jacobian"))
    states = Flattener(y0)
    limits = read_limits(states, *_pair(y_bounds, "y_bounds"), lambda at: f"y{states.variables.describe(at)}")
    lower, upper = states.unflatten(limits.lower), states.unflatten(limits.upper)

    def implicit(x: PyTree, last: PyTree) -> tuple[Any, PyTree]:
        solution = solve_mcp(F, last, lower, upper, x, strict=False, **settings)
        value = task.options.with_constraints(objective(x, solution.z), x, solution.z)
        return jax.tree.map(lambda v: jnp.where(solution.converged, v, jnp.nan), value), solution.z

    return MPECSolution(**vars(task.solve(implicit, states.to_jax(states.flatten(y0, "y0")))))


def _pair(bounds: Any, name: str) -> tuple[PyTree, PyTree]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"{name} must be a pair (lower, upper).")
    return bounds[0], bounds[1]
