"""Three ways to hold a Jacobian and solve with it: dense, banded after reordering, and matrix-free."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import bicgstab, gmres
from jaxtyping import Array, ArrayLike, Float, Int

from ..problem import Vector, noise
from . import banded

LinearMap = Callable[[Vector], Vector]

_EQUILIBRATION_SWEEPS = 6
_ROW_PROBES = 8  # Random products from which the norms of the rows are estimated.
_NARROW = 32  # A band up to this wide is factorised at once, without trying an iterative method.


class Jacobian(abc.ABC):
    """A square matrix J, known through `product`."""

    def __init__(self, product: LinearMap, like: Vector):
        self.product = product
        self.ones = jnp.ones_like(like)

    @abc.abstractmethod
    def solver(self, diagonal: Vector, rows: Vector, accuracy: ArrayLike) -> LinearMap:
        """A function that solves `diagonal * d + rows * (J @ d) = b`, to `accuracy` if it iterates."""

    @abc.abstractmethod
    def sizes(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        """The size of each row and column of `diag(rows) J diag(columns)`."""

    def equilibrate(self) -> tuple[Vector, Vector]:
        """Row and column factors that bring J's entries near one (Ruiz, 2001).

        They are powers of two, so scaling by them causes no rounding error.
        """

        def sweep(_: int, factors: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            return jax.tree.map(lambda f, size: f / jnp.sqrt(_or_one(size)), factors, self.sizes(*factors))

        factors = jax.lax.fori_loop(0, _EQUILIBRATION_SWEEPS, sweep, (self.ones, self.ones))
        return jax.tree.map(_power_of_two, factors)

    def _system(self, diagonal: Vector, rows: Vector) -> LinearMap:
        return lambda d: diagonal * d + jnp.where(rows == 0, 0, rows * self.product(d))


class Dense(Jacobian):
    """Every entry, solved by LU factorisation."""

    def __init__(self, product: LinearMap, like: Vector, chunk: int):
        positions = jnp.arange(len(like))
        columns = _chunked(lambda j: product((positions == j).astype(like.dtype)), len(like), chunk)
        self.matrix = _finite(columns.T)
        super().__init__(lambda d: self.matrix @ d, like)

    def solver(self, diagonal: Vector, rows: Vector, accuracy: ArrayLike) -> LinearMap:
        factors = lu_factor(jnp.diag(diagonal) + rows[:, None] * self.matrix)
        return lambda b: lu_solve(factors, b)

    def sizes(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        entries = jnp.abs(rows[:, None] * self.matrix * columns[None, :])
        return entries.max(axis=1), entries.max(axis=0)


class MatrixFree(Jacobian):
    """No entry is stored. Solved by BiCGStab, and where that breaks down by GMRES."""

    def solver(self, diagonal: Vector, rows: Vector, accuracy: ArrayLike) -> LinearMap:
        weights, system = self._balanced(diagonal, rows)
        limit = 200 + 10 * int(len(rows) ** 0.5)

        def solve(b: Vector) -> Vector:
            guess, _ = _bicgstab(system, weights * b, accuracy, limit)
            return _gmres(system, weights * b, guess, accuracy, restart=40, cycles=limit // 40)

        return solve

    def sizes(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        # Products give no estimate of the columns' norms, so only rows are scaled. `equilibrate` divides by
        # the square root of each size, so returning the square completes the scaling in one sweep.
        return (rows * _or_one(self._row_sizes())) ** 2, self.ones

    def _balanced(self, diagonal: Vector, rows: Vector) -> tuple[Vector, LinearMap]:
        """Weights that give all the system's rows the same norm, and the system scaled by them."""
        weights = 1 / _or_one(jnp.abs(diagonal) + jnp.abs(rows) * self._row_sizes())
        return weights, self._system(weights * diagonal, weights * rows)

    def _row_sizes(self) -> Vector:
        """Each row's Euclidean norm, estimated from products with random signs."""

        def add_probe(seed: Array, total: Vector) -> Vector:
            signs = jnp.where(noise(len(self.ones), seed) < 0.5, -self.ones, self.ones)
            return total + _finite(self.product(signs)) ** 2

        return jnp.sqrt(jax.lax.fori_loop(0, _ROW_PROBES, add_probe, 0 * self.ones) / _ROW_PROBES)


class Banded(MatrixFree):
    """A sparse matrix that `order` makes block tridiagonal, solved by banded LU factorisation."""

    def __init__(self, product: LinearMap, like: Vector, chunk: int, order: Array, width: int):
        super().__init__(product, like)
        self.chunk, self.order, self.width = chunk, order, width
        self.rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))

    def solver(self, diagonal: Vector, rows: Vector, accuracy: ArrayLike) -> LinearMap:
        if self.width <= _NARROW:
            return self._factorised(diagonal, rows, accuracy)
        weights, system = self._balanced(diagonal, rows)

        def solve(b: Vector) -> Vector:
            # A wide band costs more to factorise than a well-conditioned system costs to iterate on.
            d, solved = _bicgstab(system, weights * b, accuracy, 5 * self.width)
            return jax.lax.cond(solved, lambda: d, lambda: self._factorised(diagonal, rows, accuracy)(b))

        return solve

    def sizes(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        sizes = banded.sizes(self._band(), self._blocked(rows), self._blocked(columns))
        return jax.tree.map(self._unblocked, sizes)

    def _factorised(self, diagonal: Vector, rows: Vector, accuracy: ArrayLike) -> LinearMap:
        scaled = self._blocked(rows)[:, :, None] * self._band()
        factors = banded.factor(banded.add_diagonal(scaled, self._blocked(diagonal, padding=1)))
        system = self._system(diagonal, rows)

        def direct(b: Vector) -> Vector:
            return self._unblocked(banded.solve(factors, self._blocked(b)))

        # The sparsity pattern was detected at other points, so this Jacobian may have entries outside the
        # band. GMRES, preconditioned by the factors, corrects for them. Without any, it stops at once.
        return lambda b: direct(_gmres(lambda y: system(direct(y)), b, b, accuracy, restart=20, cycles=3))

    def _band(self) -> banded.Band:
        """Columns three blocks apart share no row, so `3 * width` products give every entry."""
        colours = 3 * self.width
        colour = self.rank % colours
        compressed = _chunked(lambda c: self.product(self.ones * (colour == c)), colours, self.chunk)
        return banded.from_colours(self._blocked(_finite(compressed.T)))

    def _blocked(self, array: Array, padding: float = 0) -> Array:
        widths = [(0, -len(array) % self.width)] + [(0, 0)] * (array.ndim - 1)
        padded = jnp.pad(array[self.order], widths, constant_values=padding)
        return padded.reshape(-1, self.width, *array.shape[1:])

    def _unblocked(self, blocks: Float[Array, "block width"]) -> Vector:
        return blocks.ravel()[self.rank]


class JacobianLayout(eqx.Module):
    """How one problem's Jacobians are held. `chunk` products are evaluated at a time."""

    kind: str = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    width: int = eqx.field(static=True, default=0)
    order: Int[Array, " variable"] | None = None

    def assemble(self, product: LinearMap, like: Vector) -> Jacobian:
        if self.kind == "dense":
            return Dense(product, like, self.chunk)
        if self.order is not None:
            return Banded(product, like, self.chunk, self.order, self.width)
        return MatrixFree(product, like)


def _bicgstab(system: LinearMap, b: Vector, accuracy: ArrayLike, limit: int) -> tuple[Vector, Array]:
    """An approximate solution that is no worse than zero, and whether it is accurate."""
    length = _or_one(jnp.linalg.norm(b))
    d, _ = bicgstab(system, b / length, tol=accuracy / 2, maxiter=limit)
    error = jnp.linalg.norm(system(d) - b / length)
    return jnp.where(error < 1, length * d, 0), error <= accuracy


def _gmres(
    system: LinearMap, b: Vector, guess: Vector, accuracy: ArrayLike, restart: int, cycles: int
) -> Vector:
    # JAX tests for breakdown with absolute tolerances, so the right-hand side is normalised.
    length = _or_one(jnp.linalg.norm(b))
    d, _ = gmres(
        system, b / length, guess / length, tol=accuracy, restart=restart, maxiter=cycles,
        solve_method="incremental",
    )  # fmt: skip
    return length * d


def _chunked(function: Callable[[Array], Vector], count: int, chunk: int) -> Float[Array, "count variable"]:
    """`function` of 0, 1, ... in equal chunks; a shorter last chunk would compile it a second time."""
    if count <= chunk:
        return jax.vmap(function)(jnp.arange(count))
    chunks = -(-count // chunk)
    indices = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)
    return jax.lax.map(jax.vmap(function), indices).reshape(indices.size, -1)[:count]


def _finite(entries: Array) -> Array:
    return jnp.where(jnp.isfinite(entries), entries, 0)


def _or_one(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def _power_of_two(factor: Vector) -> Vector:
    limit = jnp.finfo(factor.dtype).nmant // 2 + 4
    # From a table, since a GPU's `pow`, to which `ldexp` lowers, is not exact.
    powers = jnp.asarray(2.0 ** np.arange(-limit, limit + 1), factor.dtype)
    return powers[limit + jnp.clip(jnp.round(jnp.log2(factor)), -limit, limit).astype(int)]
