"""A user's variables, bounds and linear constraints as flat vectors, checked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._programs import is_traced
from ...errors import InputError
from ...mcp.problem import Variables, as_start, is_empty
from .curvature import Matrix, Vector
from .quadratic import Polyhedron


class Flattener:
    """The translation between a pytree of variables and one flat vector of concrete numbers."""

    def __init__(self, example: PyTree):
        if not jax.tree.leaves(example):
            raise InputError("The start holds no variable. Pass an array, or a pytree of arrays.")
        self.variables = Variables.of(example if isinstance(example, np.ndarray) else as_start(example))
        self.unflatten = self.variables.unflatten

    def flatten(self, tree: PyTree, name: str) -> Vector:
        """`tree` as a vector. A number stands for the whole subtree in its place."""
        if is_traced(tree):
            raise InputError(f"{name} is being traced. A search runs in Python, outside jit, vmap and grad.")
        try:
            vector = np.array(self.variables.flatten(tree, name), float)
        except InputError:
            shapes = ", ".join(map(str, self.variables.shapes))
            raise InputError(
                f"{name} must be a number, or numbers in the variables' shape: {shapes}."
            ) from None
        if np.isnan(vector).any():
            raise InputError(f"{name}{self.variables.describe(int(np.isnan(vector).argmax()))} is NaN.")
        return vector

    def to_jax(self, vector: Vector) -> PyTree:
        return jax.tree.map(jnp.asarray, self.unflatten(vector))


def read_limits(
    flattener: Flattener,
    lower: PyTree,
    upper: PyTree,
    describe: Callable[[int], str],
    A: Any = None,
    b: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
) -> Polyhedron:
    """The user's constraints, checked. `describe` names a variable by its position."""
    lower = flattener.flatten(-np.inf if lower is None else lower, "lower")
    upper = flattener.flatten(np.inf if upper is None else upper, "upper")
    if (empty := is_empty(lower, upper)).any():
        at = int(empty.argmax())
        raise InputError(
            f"The bounds on {describe(at)} leave no value: lower {lower[at]:g}, upper {upper[at]:g}."
        )
    return Polyhedron(
        lower, upper, *_read_rows(A, b, len(lower), ""), *_read_rows(A_eq, b_eq, len(lower), "_eq")
    )


def _read_rows(rows: Any, limits: Any, size: int, suffix: str) -> tuple[Matrix, Vector]:
    names = f"A{suffix} and b{suffix}"
    if rows is None and limits is None:
        return np.empty((0, size)), np.empty(0)
    if rows is None or limits is None:
        raise InputError(f"{names} go together: give both or neither.")
    try:
        rows = np.atleast_2d(np.asarray(rows.toarray() if hasattr(rows, "toarray") else rows, float))
        limits = np.atleast_1d(np.asarray(limits, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{names} must be arrays of numbers: {error}") from None
    if limits.ndim != 1 or rows.shape != (len(limits), size):
        raise InputError(
            f"{names} have shapes {rows.shape} and {limits.shape}. They need one row and one entry for each "
            f"constraint, and A{suffix} one column for each of the {size:,} variables."
        )
    binding = (limits != np.inf) | bool(suffix)
    if not (np.isfinite(rows).all() and np.isfinite(limits[binding]).all()):
        raise InputError(f"{names} must be finite.")
    return rows[binding], limits[binding]
