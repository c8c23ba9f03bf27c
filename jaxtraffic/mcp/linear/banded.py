"""LU factorisation of a block tridiagonal matrix, with row exchanges between neighbouring blocks.

The exchanges are what lets it solve optimality systems, whose diagonal blocks may be singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

Band = Float[Array, "block width 3*width"]
"""Each block of rows, with its entries in the previous, the same and the next block of columns."""

Blocked = Float[Array, "block width"]


class Factors(NamedTuple):
    panel: Float[Array, "block 2*width width"]  # L for two blocks of rows, and U's diagonal block.
    permutation: Int[Array, "block 2*width"]
    right: Float[Array, "block width 2*width"]  # The rest of U.


def from_colours(compressed: Band) -> Band:
    """Unpack a Jacobian compressed by column colouring, in which columns three blocks apart share a slot."""
    count, width, _ = compressed.shape
    thirds = (jnp.arange(count)[:, None] + jnp.arange(-1, 2)[None, :]) % 3
    band = jnp.take_along_axis(compressed.reshape(count, width, 3, width), thirds[:, None, :, None], axis=2)
    return band.at[0, :, 0].set(0).at[-1, :, 2].set(0).reshape(compressed.shape)


def add_diagonal(band: Band, diagonal: Blocked) -> Band:
    width = band.shape[1]
    return band + diagonal[:, :, None] * jnp.eye(width, 3 * width, width, band.dtype)[None]


def sizes(band: Band, rows: Blocked, columns: Blocked) -> tuple[Blocked, Blocked]:
    """The largest entry of each row and column, after scaling."""
    window = jnp.concatenate([jnp.roll(columns, 1, 0), columns, jnp.roll(columns, -1, 0)], axis=1)
    entries = jnp.abs(rows[:, :, None] * band * window[:, None, :])
    previous, same, following = jnp.split(entries.max(axis=1), 3, axis=1)
    return entries.max(axis=2), jnp.maximum(
        same, jnp.maximum(jnp.roll(previous, -1, 0), jnp.roll(following, 1, 0))
    )


def factor(band: Band) -> Factors:
    width = band.shape[1]

    def eliminate(pending: Array, following: Array) -> tuple[Array, Factors]:
        rows = jnp.concatenate([jnp.pad(pending, ((0, 0), (0, width))), following])
        # Fill-in decays into subnormal numbers, on which LAPACK is many times slower.
        rows = jnp.where(jnp.abs(rows) < jnp.finfo(rows.dtype).tiny ** 0.4, 0, rows)
        panel, _, permutation = jax.lax.linalg.lu(rows[:, :width])
        rest = rows[permutation, width:]
        right = solve_triangular(panel[:width], rest[:width], lower=True, unit_diagonal=True)
        return rest[width:] - panel[width:] @ right, Factors(panel, permutation, right)

    return jax.lax.scan(eliminate, band[0, :, width:], _shifted(band))[1]


def solve(factors: Factors, b: Blocked) -> Blocked:
    width = b.shape[1]

    def forward(pending: Array, step: tuple[Factors, Array]) -> tuple[Array, Array]:
        (panel, permutation, _), following = step
        rows = jnp.concatenate([pending, following])[permutation]
        y = solve_triangular(panel[:width], rows[:width], lower=True, unit_diagonal=True)
        return rows[width:] - panel[width:] @ y, y

    def backward(later: Array, step: tuple[Factors, Array]) -> tuple[Array, Array]:
        (panel, _, right), y = step
        x = solve_triangular(panel[:width], y - right @ later)
        return jnp.concatenate([x, later[:width]]), x

    _, y = jax.lax.scan(forward, b[0], (factors, _shifted(b)))
    return jax.lax.scan(backward, jnp.zeros(2 * width, b.dtype), (factors, y), reverse=True)[1]


def _shifted(blocks: Array) -> Array:
    """Each block's successor, and zeros after the last."""
    return jnp.concatenate([blocks[1:], jnp.zeros_like(blocks[:1])])
