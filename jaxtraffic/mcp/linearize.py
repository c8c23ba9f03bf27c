"""Values, sparse Jacobians and the active set, for users' own algorithms. It is the paper's MPECLIB."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from .._programs import is_traced
from ..errors import InputError
from .linear.sparsity import chunk_size, find_pattern
from .problem import MCP, Variables, Vector, flatten_problem, just_inside

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True, repr=False)
class Linearization:
    """An MCP at one point, in NumPy and SciPy arrays.

    Vectors follow the leaves of `z`, each flattened, in the order of `jax.tree.leaves`.

    Attributes:
        z, value: The point, and F there.
        jacobian: F's derivative with respect to `z`.
        args_jacobian: F's derivative with respect to the real numbers in `args`, flattened like `z`.
        at_lower, at_upper: The variables that are within `tol` of a bound. A fixed variable is at both.
        degenerate: Those at a bound, and not fixed, whose F is also within `tol` of zero.
        residual: As in `solve_mcp`.
        unflatten: Gives a vector the structure of `z`.
    """

    z: NDArray[np.float64]
    value: NDArray[np.float64]
    jacobian: "csr_array"
    args_jacobian: "csr_array"
    at_lower: NDArray[np.bool_]
    at_upper: NDArray[np.bool_]
    degenerate: NDArray[np.bool_]
    residual: float
    unflatten: Callable[[Any], PyTree]

    def __repr__(self) -> str:
        return (
            f"Linearization({len(self.z):,} variables, {self.jacobian.nnz:,} Jacobian entries, "
            f"{np.sum(self.at_lower | self.at_upper):,} at a bound, residual={self.residual:.1e})"
        )


def linearize_mcp(
    F: Callable[[PyTree, Any], PyTree],
    z: PyTree,
    lower: PyTree = 0.0,
    upper: PyTree = np.inf,
    args: Any = None,
    *,
    tol: float = 1e-8,
) -> Linearization:
    """Evaluate an MCP, its sparse Jacobians and its active set at `z`, which need not be a solution.

    The arguments are those of `solve_mcp`. For an MPEC, pass the design variables as `args`. The sizes of
    the results depend on the values, so this runs outside `jit`, `vmap` and `grad`.
    """
    mcp, point, variables = flatten_problem(F, z, lower, upper, args)
    value, residual = _evaluate(mcp, point)
    if is_traced(value):
        raise InputError("linearize_mcp returns SciPy matrices, so call it outside jit, vmap and grad.")
    value = np.asarray(value)
    for position in np.flatnonzero(~np.isfinite(value))[:1]:
        raise InputError(f"F{variables.describe(position)} is {value[position]} at z, so it has no Jacobian.")
    parameters = Variables.of(mcp.parameters)
    numbers = np.concatenate([np.zeros(0), *map(np.ravel, mcp.parameters)]).astype(point.dtype)
    dtypes = [jnp.result_type(leaf) for leaf in mcp.parameters]

    def of_parameters(numbers: Vector, data: tuple[MCP, Vector]) -> Vector:
        leaves = [
            leaf.astype(dtype) for leaf, dtype in zip(parameters.unflatten(numbers), dtypes, strict=True)
        ]
        return replace(data[0], parameters=leaves).value(data[1])

    inside = point + np.asarray(just_inside(point, mcp.lower, mcp.upper, np.finfo(point.dtype).tiny ** 0.25))
    at_lower, at_upper = point <= mcp.lower + tol, point >= mcp.upper - tol
    chunk = min(chunk_size(mcp), 64)
    return Linearization(
        z=np.asarray(point),
        value=value,
        jacobian=_sparse_jacobian(lambda z, mcp: mcp.value(z), inside, mcp, mcp.size, chunk),
        args_jacobian=_sparse_jacobian(of_parameters, numbers, (mcp, inside), mcp.size, chunk),
        at_lower=np.asarray(at_lower),
        at_upper=np.asarray(at_upper),
        degenerate=np.asarray((at_lower | at_upper) & (mcp.lower < mcp.upper) & (np.abs(value) <= tol)),
        residual=float(residual),
        unflatten=variables.unflatten,
    )


@jax.jit
def _evaluate(mcp: MCP, z: Vector) -> tuple[Vector, Any]:
    value = mcp.value(z)
    return value, mcp.residual(z, value)


def _sparse_jacobian(
    function: Callable[..., Vector], x: Any, data: Any, rows: int, chunk: int
) -> "csr_array":
    """The Jacobian, from one product for each colour of its columns (Curtis, Powell and Reid, 1974)."""
    from scipy.sparse import csr_array

    if len(x) == 0 or rows == 0:
        return csr_array((rows, len(x)))
    x, data = jax.device_put((x, data))

    @jax.jit
    def batch(x: Vector, data: Any, seeds: Any) -> Any:
        return jax.vmap(jax.linearize(lambda x: function(x, data), x)[1])(seeds.astype(x.dtype))

    def products(colours: NDArray[Any], first: int) -> NDArray[Any]:
        return np.asarray(batch(x, data, (first + np.arange(chunk)[:, None] == colours).astype(x.dtype)))

    pattern = find_pattern(function, [x], data)
    if pattern is not None:
        matrix = _filled(pattern, products, chunk)
        probe = np.random.default_rng(0).uniform(1, 2, (chunk, len(x))).astype(x.dtype)
        error = np.abs(matrix @ probe[0] - np.asarray(batch(x, data, probe))[0])
        if np.all(error <= np.finfo(x.dtype).eps ** 0.5 * (abs(matrix) @ probe[0])):
            return matrix
    return _column_by_column(products, len(x), chunk)


def _filled(pattern: "csr_array", products: Callable[..., NDArray[Any]], chunk: int) -> "csr_array":
    colours = _colour_columns(pattern)
    matrix = pattern.astype(float)
    rows, entry_colours = (
        np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr)),
        colours[pattern.indices],
    )
    for first in range(0, colours.max() + 1, chunk):
        here = (first <= entry_colours) & (entry_colours < first + chunk)
        matrix.data[here] = products(colours, first)[entry_colours[here] - first, rows[here]]
    matrix.eliminate_zeros()
    return matrix


def _colour_columns(pattern: "csr_array") -> NDArray[np.intp]:
    """A greedy colouring in which columns that share a row differ. Sets of colours are held as bit masks."""
    by_column = pattern.tocsc()
    taken, colours = [0] * pattern.shape[0], np.zeros(pattern.shape[1], np.intp)
    for column, rows in enumerate(np.split(by_column.indices, by_column.indptr[1:-1])):
        forbidden = 0
        for row in rows.tolist():
            forbidden |= taken[row]
        lowest_free = ~forbidden & (forbidden + 1)
        colours[column] = lowest_free.bit_length() - 1
        for row in rows.tolist():
            taken[row] |= lowest_free
    return colours


def _column_by_column(products: Callable[..., NDArray[Any]], size: int, chunk: int) -> "csr_array":
    from scipy.sparse import csr_array, vstack

    blocks, entries = [], 0
    for first in range(0, size, chunk):
        blocks.append(csr_array(products(np.arange(size), first)[: size - first]))
        entries += blocks[-1].nnz
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"The Jacobian has more than {_MOST_ENTRIES:,} entries. Use its products, from jax.linearize."
            )
    return vstack(blocks).T.tocsr()
