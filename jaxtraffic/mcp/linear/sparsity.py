"""Detect a Jacobian's sparsity pattern, and choose from it how to store the Jacobian.

The pattern comes from group testing. NaN in some entries of a tangent propagates to exactly the rows that
depend on those columns, even through a zero coefficient. The columns are partitioned into groups in several
ways, and an entry is kept only if its row depends on its column's group in every partition. Unlike an
analysis of the traced program, this needs no rule per operation, and it gives up on a dense Jacobian before
listing its entries.
"""

import hashlib
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..._programs import is_traced
from ...errors import InputError, require_choice
from ..problem import MCP, Vector
from .jacobian import JacobianLayout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = NDArray[np.integer]
Test = Callable[[NDArray[np.bool_]], NDArray[np.bool_]]
"""From a set of columns to the rows that depend on any of them."""

SMALL = 500
"""Up to this many variables, a dense Jacobian costs less than looking for structure."""

DENSE_LIMIT = 5_000
"""The most variables for which a Jacobian without a narrow band is still factorised: 200 MB a copy."""

_FORCED_DENSE_LIMIT = 12_000
_BAND_ENTRIES = 4_000_000  # The largest band to factorise, as variables times bandwidth.
_CANDIDATES = 20_000_000  # With more possible entries than this, the Jacobian counts as dense.
_GROUPS = 128  # The groups in each random partition of the columns.
_MOST_SPLITS = 12  # The most random partitions to test.
_CHUNK_ENTRIES = 2**22  # The largest array to allow when Jacobian products are batched.
_KINDS = ("auto", "dense", "sparse", "matrix_free")
_REMEMBERED = 32  # The number of functions whose band is cached.
_bands: dict[Any, tuple[NDArray[np.int32], int] | None] = {}


def choose_layout(mcp: MCP, start: Vector, kind: str) -> JacobianLayout:
    """The layout for F's Jacobians. It does not depend on the values of F's floating-point inputs."""
    require_choice("jacobian", kind, _KINDS)
    size, chunk = mcp.size, chunk_size(mcp)
    if kind == "dense" and size > _FORCED_DENSE_LIMIT:
        raise InputError(
            f"A dense Jacobian of {size:,} variables takes {8e-9 * size**2:,.1f} GB a copy. "
            "Use jacobian='auto'."
        )
    if kind == "sparse" or (kind == "auto" and size > SMALL):
        order, width = _remembered_band(mcp, start) or (None, size)
        if order is not None and size * width <= _BAND_ENTRIES and (kind == "sparse" or 8 * width <= size):
            return JacobianLayout("sparse", chunk, width, order)  # type: ignore[arg-type]
        if kind == "sparse":
            raise InputError(
                "No order of the variables was found that gives F's Jacobian a narrow band. "
                "Use jacobian='auto'."
            )
    return JacobianLayout(
        "dense" if kind == "dense" or (kind == "auto" and size <= DENSE_LIMIT) else "matrix_free", chunk
    )


def chunk_size(mcp: MCP) -> int:
    """How many Jacobian products to evaluate at once, given the largest array that F makes."""
    largest = max(1, mcp.size, mcp.function.largest_array)
    return max(1, min(SMALL, _CHUNK_ENTRIES // largest))


def find_pattern(function: Callable[[Any, Any], Vector], points: list[Any], data: Any) -> "csr_array | None":
    """The entries of `function(x, data)`'s Jacobian at any of `points`, or None if they are too many.

    A few zeros may be among them. A branch of `where` that none of the points takes is missed.
    """
    from scipy.sparse import csr_array

    @jax.jit
    def reached(x: Vector, data: Any, members: Any) -> Any:
        _, product = jax.linearize(lambda x: function(x, data), x)
        undefined = jnp.isnan(product(jnp.zeros_like(x)))
        return jnp.isnan(product(jnp.where(members, jnp.nan, jnp.zeros_like(x)))) & ~undefined

    def test(members: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.any([reached(x, data, members) for x in points], axis=0)

    size = len(points[0])
    try:
        with jax.debug_nans(False):
            rows, columns = _survivors(test, size, *_candidates(test, size))
            return csr_array(
                (np.ones(len(rows), bool), (rows, columns)), (len(test(np.zeros(size, bool))), size)
            )
    except _TooDense:
        return None


class _TooDense(Exception):
    """The entries would not fit."""


def _test_groups(test: Test, groups: Indices) -> "csr_array":
    """Which rows depend on which groups of columns."""
    from scipy.sparse import csc_array

    rows, ends = [], [0]
    for group in range(groups.max() + 1):
        reached = test(groups == group)
        rows.append(np.flatnonzero(reached))
        ends.append(ends[-1] + len(rows[-1]))
        if ends[-1] > _CANDIDATES // 4:
            raise _TooDense
    return csc_array((np.ones(ends[-1], bool), np.concatenate(rows), ends), (len(reached), len(rows))).tocsr()


def _candidates(test: Test, size: int) -> tuple[Indices, Indices]:
    """A superset of the entries, as rows and columns, from about `2 * sqrt(size)` tests.

    Each column number is written with two digits in base `sqrt(size)`, and the columns are grouped by each
    digit in turn. A row's candidates are all the pairs of a first and a second digit on which it depends.
    """
    base = math.isqrt(size - 1) + 1
    high, low = (_test_groups(test, digits) for digits in np.divmod(np.arange(size), base))
    rows, first_digits = high.nonzero()
    repeats = np.diff(low.indptr)[rows]
    if repeats.sum(dtype=np.int64) > _CANDIDATES:
        raise _TooDense
    rows = np.repeat(rows, repeats)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    columns = np.repeat(first_digits, repeats) * base + low.indices[low.indptr[rows] + within]
    return rows[columns < size], columns[columns < size]


def _survivors(test: Test, size: int, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Test random partitions until they rule out no more candidates. One false entry can widen the band."""
    random, quiet = np.random.default_rng(0), 0
    for _ in range(_MOST_SPLITS):
        if quiet == 2 or len(rows) == 0:
            break
        groups = random.permutation(size) % _GROUPS
        keep = _test_groups(test, groups)[rows, groups[columns]]
        rows, columns, quiet = rows[keep], columns[keep], quiet + 1 if keep.all() else 0
    return rows, columns


def _remembered_band(mcp: MCP, start: Vector) -> tuple[NDArray[np.int32], int] | None:
    """`_find_band`, cached by F's traced program and by its integer arrays, which may be indices."""
    arrays = [leaf for leaf in jax.tree.leaves(mcp) if eqx.is_array(leaf)]
    indices = [leaf for leaf in arrays if jnp.issubdtype(leaf.dtype, jnp.integer) and leaf.ndim]
    random_keys = [leaf for leaf in arrays if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)]
    if is_traced((indices, random_keys)):
        return None
    digest = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in indices))
    key = mcp.function.program, digest.digest()
    if key not in _bands:
        if len(_bands) >= _REMEMBERED:
            del _bands[next(iter(_bands))]
        _bands[key] = _outside_any_trace(_find_band, *_stand_ins(mcp, start))
    return _bands[key]


def _stand_ins(mcp: MCP, start: Vector) -> tuple[MCP, list[Any]]:
    """The problem with arbitrary numbers for its traced ones, and two points in its box."""
    random = np.random.default_rng(0)

    def concrete(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        return random.uniform(1, 2, leaf.shape).astype(leaf.dtype)

    lower = -np.inf if is_traced(mcp.lower) else mcp.lower
    upper = np.inf if is_traced(mcp.upper) else mcp.upper
    points = [concrete(start) + random.uniform(0, 1, mcp.size), random.normal(0, 10, mcp.size)]
    return jax.tree.map(concrete, mcp), [np.clip(z, lower, upper).astype(start.dtype) for z in points]


def _outside_any_trace(function: Callable[..., Any], *args: Any) -> Any:
    """JAX keeps its trace per thread, so a new thread computes concrete values even under `jit`."""
    x64 = jnp.result_type(float) == jnp.float64

    def run() -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def _find_band(mcp: MCP, points: list[Any]) -> tuple[NDArray[np.int32], int] | None:
    """An order of the variables (reverse Cuthill-McKee) and a block width that holds the band."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = find_pattern(lambda z, mcp: mcp.value(z), *jax.device_put((points, mcp)))
    if pattern is None or pattern.nnz == 0:
        return None
    rows, columns = pattern.nonzero()

    def bandwidth(order: NDArray[np.int32]) -> int:
        rank = np.argsort(order)
        return int(np.abs(rank[rows] - rank[columns]).max())

    given = np.arange(mcp.size, dtype=np.int32)
    order = min(given, reverse_cuthill_mckee((pattern + pattern.T).tocsr(), True).copy(), key=bandwidth)
    return order, 8 * (bandwidth(order) // 8 + 1)
