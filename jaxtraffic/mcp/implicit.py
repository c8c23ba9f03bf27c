"""The derivative of a solution, by the implicit function theorem on its active set.

A variable at a bound moves with the bound, and the others keep their entries of F at zero. Where the solution
is not unique, that linear system is singular but consistent, and any of its solutions gives the right
derivative of every quantity that is unique. The JVP rule uses a linear solve that JAX can transpose, so the
one rule serves forward mode, reverse mode and higher derivatives.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..status import nan_unless
from .linear.jacobian import Dense, JacobianLayout, LinearMap
from .linear.sparsity import SMALL
from .problem import MCP, Mask, Vector, just_inside

_REFINEMENTS = 30  # The most steps of iterative refinement.


class Piece(eqx.Module):
    """A solution and the smooth piece of the solution map on which it is differentiated."""

    z: Vector
    at_lower: Mask
    at_upper: Mask
    converged: Bool[Array, ""]
    layout: JacobianLayout


@eqx.filter_custom_jvp
def differentiable(mcp: MCP, piece: Piece) -> Vector:
    """`piece.z`, as a function of `mcp`. The derivative is NaN unless the solve converged."""
    return piece.z


@differentiable.def_jvp
def _differentiable_jvp(primals: tuple[MCP, Piece], tangents: tuple[Any, Any]) -> tuple[Vector, Vector]:
    mcp, piece = primals
    z = differentiable(mcp, piece)
    free = ~(piece.at_lower | piece.at_upper)
    offset = just_inside(z, mcp.lower, mcp.upper, float(jnp.finfo(z.dtype).tiny ** 0.25))

    def equations(z: Vector, mcp: MCP) -> Vector:
        bound = jnp.where(piece.at_lower, mcp.lower, jnp.where(piece.at_upper, mcp.upper, 0))
        return jnp.where(free, mcp.value(jnp.where(free, z, bound) + offset), z - bound)

    # After a failed solve, both the input and the output tangent are made NaN. With only one of them, a
    # variable at its bound would turn the NaN into a zero in forward or in reverse mode.
    moved = nan_unless(piece.converged, tangents[0])
    _, change = eqx.filter_jvp(partial(equations, z), (mcp,), (moved,))
    if change is None:
        return z, jnp.zeros_like(z)
    _, product = jax.linearize(lambda z: equations(z, mcp), z)
    solve = partial(_solve_singular, piece.layout)
    dz = jax.lax.custom_linear_solve(product, -change, solve, transpose_solve=solve)
    return z, nan_unless(piece.converged, dz)


def _solve_singular(layout: JacobianLayout, product: LinearMap, b: Vector) -> Vector:
    """A solution of `product(x) = b`, ignoring any component of `b` outside the matrix's range."""
    jacobian = layout.assemble(product, b)
    rows, columns = jacobian.equilibrate()
    eps = jnp.finfo(b.dtype).eps
    if isinstance(jacobian, Dense) and len(b) <= SMALL:
        inverse = jnp.linalg.pinv(rows[:, None] * jacobian.matrix * columns[None, :])
        # The dense matrix stores undefined slopes as zeros. The last term is NaN in those rows and zero
        # elsewhere, so that they cannot pass for a derivative.
        return columns * (inverse @ (rows * b)) + product(jnp.zeros_like(b))
    shifted = jacobian.solver(eps**0.7 / columns, rows, eps**0.5)
    return columns * _refined(lambda y: rows * product(columns * y), lambda r: shifted(r) / columns, rows * b)


def _refined(product: LinearMap, shifted_solve: LinearMap, b: Vector) -> Vector:
    """Solve by iterative refinement with a slightly shifted matrix (iterated Tikhonov regularisation).

    A residual that stops shrinking and lies in the matrix's null space is taken to be outside its range. It
    is subtracted from `b`, and the refinement starts again. The result is NaN if that does not converge.
    """
    eps = jnp.finfo(b.dtype).eps
    norm = jnp.linalg.norm

    def solved(x: Vector, residual: Vector) -> Array:
        return norm(residual) <= eps**0.8 * norm(b) + 10 * eps * jnp.minimum(norm(x), norm(b) / eps**0.6)

    def unfinished(state: tuple[Vector, Vector, Vector, Array]) -> Array:
        x, _, residual, count = state
        return ~solved(x, residual) & jnp.isfinite(norm(residual)) & (count < _REFINEMENTS)

    def refine(state: tuple[Vector, Vector, Vector, Array]) -> tuple[Vector, Vector, Vector, Array]:
        x, target, previous, count = state
        x = x + shifted_solve(previous)
        residual = target - product(x)
        stuck = norm(residual - previous) < 1e-3 * norm(residual)
        beyond = stuck & (norm(product(residual)) < eps**0.25 * norm(residual))
        target = jnp.where(beyond, target - residual, target)
        return jnp.where(beyond, 0, x), target, jnp.where(beyond, target, residual), count + 1

    x, _, residual, _ = jax.lax.while_loop(unfinished, refine, (jnp.zeros_like(b), b, b, jnp.array(0)))
    return jnp.where(solved(x, residual), x, jnp.nan)
