"""Variational inequalities over a polyhedron, by the multiplier reduction in section 2 of the paper."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._programs import is_traced
from ..errors import InputError
from .newton.reformulation import Reformulation
from .problem import MCP, Vector, as_real, flatten_problem
from .solve import MCPSolution, checked, solve_flat


class VISolution(MCPSolution):
    """The result of `solve_vi`. Its `residual` covers the constraints too.

    Attributes:
        multipliers: One for each row of `A`, zero or more.
        eq_multipliers: One for each row of `A_eq`. With both, `F + A.T @ multipliers + A_eq.T @
            eq_multipliers` is complementary to the bounds on `z`.
    """

    multipliers: Float[Array, " inequality"]
    eq_multipliers: Float[Array, " equality"]

    def __repr__(self) -> str:  # Equinox would otherwise generate one for the subclass.
        return super().__repr__()


class Constraints(eqx.Module):
    """A matrix and its right-hand side. A sparse matrix has its entries' rows and columns in `cells`."""

    entries: Float[Array, "..."]
    cells: tuple[Int[Array, " entry"], Int[Array, " entry"]] | None
    limit: Float[Array, " row"]

    def slack(self, z: Vector) -> Float[Array, " row"]:
        """`b - A z`."""
        if self.cells is None:
            return self.limit - self.entries @ z
        rows, columns = self.cells
        return self.limit.at[rows].add(-self.entries * z[columns])

    def added_to(self, value: Vector, multipliers: Float[Array, " row"]) -> Vector:
        """`value + A' multipliers`."""
        if self.cells is None:
            return value + multipliers @ self.entries
        rows, columns = self.cells
        return value.at[columns].add(self.entries * multipliers[rows])


def solve_vi(
    F: Callable[[PyTree, Any], PyTree],
    z0: PyTree,
    lower: PyTree = -np.inf,
    upper: PyTree = np.inf,
    args: Any = None,
    *,
    A: Any = None,
    b: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    method: str | Reformulation = "auto",
    tol: float | None = None,
    max_steps: int | None = None,
    jacobian: str = "auto",
    strict: bool = True,
) -> VISolution:
    """Find `z` in a polyhedron such that `F(z, args) · (y - z) >= 0` for every `y` in it.

    The polyhedron is `lower <= z <= upper`, `A @ z <= b` and `A_eq @ z == b_eq`. The solution and the
    multipliers are differentiable with respect to all of these, to `args`, and to what `F` closes over.

    Args:
        A, A_eq: Arrays or SciPy sparse matrices. If `z0` is a pytree, their columns follow its leaves,
            each flattened, in the order of `jax.tree.leaves`.
        b, b_eq: One number per row, or one for all. An infinite entry of `b` lifts its constraint.

    The other arguments are those of `solve_mcp`. `F` is evaluated only within the bounds, but also at
    points that break the other constraints.
    """
    mcp, start, variables = flatten_problem(F, z0, lower, upper, args)
    below = _constraints(A, b, "A", "b", mcp.size)
    equal = _constraints(A_eq, b_eq, "A_eq", "b_eq", mcp.size)
    if not is_traced(equal.limit) and np.isinf(equal.limit).any():
        raise InputError("b_eq must be finite.")
    backend: Any = jnp if is_traced(below.limit) else np
    reduction = flatten_problem(
        _reduced,
        (start, np.zeros(len(below.limit)), np.zeros(len(equal.limit))),
        (mcp.lower, 0.0, -np.inf),
        (mcp.upper, backend.where(below.limit == np.inf, 0.0, np.inf), np.inf),
        (mcp, below, equal),
    )
    solution = solve_flat(
        *reduction, method=method, tol=tol, max_steps=max_steps, jacobian=jacobian, strict=strict
    )
    z, multipliers, eq_multipliers = solution.z
    fields = vars(dataclasses.replace(solution, z=variables.unflatten(z)))
    return checked(VISolution(**fields, multipliers=multipliers, eq_multipliers=eq_multipliers), strict)


def _reduced(unknowns: tuple[Array, ...], args: tuple[MCP, Constraints, Constraints]) -> tuple[Array, ...]:
    """The paper's function H."""
    (z, u, v), (mcp, below, equal) = unknowns, args
    slack = jnp.where(below.limit == jnp.inf, 1, below.slack(z))
    return equal.added_to(below.added_to(mcp.value(z), u), v), slack, equal.slack(z)


def _constraints(matrix: Any, limit: Any, name: str, limit_name: str, size: int) -> Constraints:
    if (matrix is None) != (limit is None):
        raise InputError(f"{name} and {limit_name} go together: pass both or neither.")
    if matrix is None:
        matrix, limit = np.zeros((0, size)), 0.0
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        entries, cells, shape = as_real(matrix.data, name), (matrix.row, matrix.col), matrix.shape
    else:
        entries, cells = as_real(matrix, name), None
        entries = entries[None] if entries.ndim == 1 else entries
        shape = entries.shape
    if shape[1:] != (size,):
        raise InputError(
            f"{name} has shape {shape}, but it needs a column for each of the {size:,} variables."
        )
    limit = as_real(limit, limit_name)
    if limit.shape not in ((), shape[:1]):
        raise InputError(f"{limit_name} has shape {limit.shape}, but {name} has {shape[0]:,} rows.")
    if not is_traced(entries) and not np.isfinite(entries).all():
        raise InputError(f"{name} must be finite.")
    if not is_traced(limit) and not (limit > -np.inf).all():
        raise InputError(f"{limit_name} holds NaN or -inf, which no z can meet.")
    return Constraints(entries, cells, limit + np.zeros(shape[0], limit.dtype))
