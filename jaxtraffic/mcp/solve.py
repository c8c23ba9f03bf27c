"""`solve_mcp`: from a user's function to a differentiable solution."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._programs import is_traced, program
from ..errors import ConvergenceError, InputError
from ..status import Status
from .implicit import Piece, differentiable
from .linear.jacobian import JacobianLayout
from .linear.sparsity import choose_layout
from .newton.reformulation import Reformulation
from .problem import MCP, Variables, Vector, as_real, flatten_problem
from .strategy import METHODS, run_attempts, status_of


class MCPSolution(eqx.Module):
    """The result of `solve_mcp`.

    Attributes:
        z: The solution, with the structure of `z0`. It lies within the bounds.
        residual: `max|z - clip(z - F(z), lower, upper)|`.
        converged, status: How the solve ended.
        steps: Newton steps, over all restarts.
    """

    z: PyTree
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not isinstance(self.residual, jax.Array | np.ndarray):
            return f"{name}(traced)"
        if self.residual.ndim:
            return f"{name}(batch of shape {self.residual.shape}: {self.status!r})"
        return f"{name}({self.status.name}, residual={self.residual:.1e}, steps={self.steps})"


def solve_mcp(
    F: Callable[[PyTree, Any], PyTree],
    z0: PyTree,
    lower: PyTree = 0.0,
    upper: PyTree = np.inf,
    args: Any = None,
    *,
    method: str | Reformulation = "auto",
    tol: float | None = None,
    max_steps: int | None = None,
    jacobian: str = "auto",
    strict: bool = True,
) -> MCPSolution:
    """Solve a mixed complementarity problem.

    Finds `z` within the bounds where each entry of `F(z, args)` is zero, or is positive with its variable at
    the lower bound, or is negative with its variable at the upper bound. `z` is differentiable with respect
    to `args`, the bounds, and whatever `F` closes over.

    Args:
        F: A JAX function that returns one condition per variable, in the structure of `z0`. It is evaluated
            only within the bounds, and may be NaN in places.
        z0: The start: an array or a pytree of arrays. An earlier solution makes a warm start.
        lower, upper: Numbers, or pytrees like `z0`. Infinity frees a variable, and equal bounds fix it.
        args: Passed to `F`.
        method: `"fischer_burmeister"`, `"normal_map"`, `"path"`, or `"auto"`, which tries them in turn with
            smoothing, proximal perturbation and restarts. Or your own `Reformulation`.
        tol: The residual to reach. By default 1e-10, or 1e-4 in float32.
        max_steps: A limit on Newton steps. Without one, a method stops when it makes no more progress.
        jacobian: `"dense"`, `"sparse"`, `"matrix_free"`, or `"auto"` to choose by size and structure.
        strict: Whether a failure raises, or under a JAX transformation gives NaN. If False, the best iterate
            comes back with `converged` False.

    Raises:
        InputError: The bounds cross, or the shapes of `F`, `z0` and the bounds differ.
        ConvergenceError: The solve failed, outside any JAX transformation.
    """
    mcp, start, variables = flatten_problem(F, z0, lower, upper, args)
    solution = solve_flat(
        mcp, start, variables, method=method, tol=tol, max_steps=max_steps, jacobian=jacobian, strict=strict
    )
    return checked(solution, strict)


def solve_flat(
    mcp: MCP,
    start: Vector,
    variables: Variables,
    *,
    method: str | Reformulation,
    tol: Any,
    max_steps: Any,
    jacobian: str,
    strict: bool,
) -> MCPSolution:
    """Check the options and solve, without raising for a failure."""
    if not isinstance(method, Reformulation) and not (isinstance(method, str) and method in METHODS):
        raise InputError(
            f"method must be one of {', '.join(map(repr, METHODS))} or an instance of a subclass of "
            f"jt.Reformulation, not {method!r}."
        )
    if tol is None:
        tol = 1e-10 if start.dtype == np.float64 else 1e-4
    if not is_traced(tol) and not (eqx.is_array_like(tol) and np.ndim(tol) == 0 and 0 <= float(tol) < np.inf):
        raise InputError(f"tol must be a number, zero or more, not {tol!r}.")
    if max_steps is None:
        max_steps = 2**30
    if not eqx.is_array(max_steps) and not (isinstance(max_steps, int) and max_steps >= 0):
        raise InputError(f"max_steps must be a whole number, zero or more, not {max_steps!r}.")
    layout = choose_layout(mcp, start, jacobian)
    arrays, method = eqx.partition(method, eqx.is_array)
    inputs = mcp, layout, start, as_real(tol, "tol"), max_steps, arrays
    solution, piece = _solve(*without_derivatives(inputs), variables=variables, method=method)
    if not is_traced((inputs, solution)):
        return solution
    return _differentiable(solution, mcp, piece, variables, bool(strict))


def without_derivatives(tree: PyTree) -> Any:
    """`stop_gradient` on the traced leaves only. Outside `jit` and `vmap`, every leaf comes back concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def checked(solution: Any, strict: bool) -> Any:
    """`solution`, unless it is a concrete failure that `strict` turns into an error."""
    if strict and not is_traced(solution) and not solution.converged:
        raise ConvergenceError(
            f"The solve ended at a residual of {solution.residual:.2e} after {solution.steps} steps "
            f"({solution.status.name}): {solution.status.message}. strict=False returns the best iterate.",
            solution,
        )
    return solution


@program
def _solve(
    mcp: MCP,
    layout: JacobianLayout,
    start: Vector,
    tol: Array,
    max_steps: Any,
    arrays: Any,
    *,
    variables: Variables,
    method: Any,
) -> tuple[MCPSolution, Piece]:
    """`arrays` are the array fields of a user's `method`, which is itself a static argument."""
    best = run_attempts(mcp, layout, start, eqx.combine(arrays, method), tol, max_steps)
    status = status_of(best, tol, max_steps, thorough=isinstance(method, str) and method == "auto")
    converged = status == "converged"
    z = variables.unflatten(best.z)
    active_set = mcp.active_set(best.z, best.value, 10 * best.residual)
    piece = Piece(best.z, *active_set, converged, layout)
    return MCPSolution(z, best.residual, converged, status, best.steps), piece


@partial(jax.jit, static_argnames=("variables", "strict"))
def _differentiable(
    solution: MCPSolution, mcp: MCP, piece: Piece, variables: Variables, strict: bool
) -> MCPSolution:
    """Attach the implicit derivative.

    This is separate from `_solve`, so that `grad` need not recompile it.
    """
    z = differentiable(mcp, piece)
    if strict:
        z = z * jnp.where(solution.converged, 1, jnp.nan)
    return dataclasses.replace(solution, z=variables.unflatten(z))
