"""A mixed complementarity problem on flat vectors, and the translation from users' pytrees."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._forking import claim_jax
from .._programs import Hoisted, hoist, is_traced
from ..errors import InputError

Vector = Float[Array, " variable"]
Mask = Bool[Array, " variable"]
Scalar = Float[Array, ""]


class MCP(eqx.Module):
    """Equations (1)-(3) of the paper. Every array that F depends on is a leaf."""

    function: Hoisted
    parameters: list[Array]
    lower: Vector
    upper: Vector

    @property
    def size(self) -> int:
        return len(self.lower)

    def value(self, z: Vector) -> Vector:
        return self.function(z, self.parameters)

    def violation(self, z: Vector, value: Vector) -> Vector:
        """`|z - clip(z - F, lower, upper)|`, rearranged so that a huge `z` does not round `F` away."""
        return jnp.abs(jnp.clip(value, z - self.upper, z - self.lower))

    def residual(self, z: Vector, value: Vector) -> Scalar:
        """The largest violation. It is infinite if any is NaN, so that it can be compared."""
        violation = self.violation(z, value)
        return jnp.max(jnp.where(jnp.isnan(violation), jnp.inf, violation), initial=0)

    def active_set(self, z: Vector, value: Vector, margin: ArrayLike) -> tuple[Mask, Mask]:
        """The variables that `z - F` puts at their lower and upper bounds, or that are within `margin`."""
        below, above = z - self.lower, self.upper - z
        leans_up = (above < below) | ((above == below) & (value < 0))
        at_lower = ~leans_up & (below <= jnp.maximum(value, margin))
        at_upper = leans_up & (above <= jnp.maximum(-value, margin))
        return at_lower, at_upper


def just_inside(z: Vector, lower: Vector, upper: Vector, distance: float) -> Vector:
    """The offset that moves `z` just off its bounds. A slope such as that of `sqrt(z)` is finite there."""
    z, lower, upper = jax.lax.stop_gradient((z, lower, upper))
    step = jnp.minimum(jnp.maximum(distance, jnp.finfo(z.dtype).eps * jnp.abs(z)), (upper - lower) / 2)
    return jnp.where(z <= lower, step, jnp.where(z >= upper, -step, 0))


def noise(size: int, seed: ArrayLike) -> Vector:
    """Pseudo-random numbers in [0, 1). `jax.random` would take longer to compile than the solver does."""
    return (437.585453 * jnp.sin(12.9898 * jnp.arange(1.0, size + 1) + 78.233 * seed)) % 1


@dataclass(frozen=True)
class Variables:
    """Where each leaf of the user's pytree lies in the flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Variables":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    def unflatten(self, vector: Any) -> PyTree:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        pieces = zip(ends[:-1], ends[1:], self.shapes, strict=True)
        return self.structure.unflatten([vector[start:end].reshape(shape) for start, end, shape in pieces])

    def flatten(self, tree: PyTree, name: str) -> Vector:
        """A start or a bound as a vector. One number may stand for a whole branch of the pytree."""
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(self._as_tree(tree), self._skeleton()))
        except ValueError:
            leaves = []
        if len(leaves) != len(self.shapes):
            raise InputError(
                f"{name} must be a number or have the structure of z0, {self.structure}, but it has "
                f"{jax.tree.structure(tree)}. Write inf or -inf where there is no bound."
            )
        backend: Any = jnp if is_traced(leaves) else np
        pieces = []
        for leaf, shape, label in zip(leaves, self.shapes, self._labels(), strict=True):
            try:
                pieces.append(backend.broadcast_to(as_real(leaf, name), shape).ravel())
            except InputError:
                raise
            except ValueError:
                raise InputError(
                    f"{name}{label} has shape {np.shape(leaf)}, but z0{label} has shape {shape}."
                ) from None
        return backend.concatenate(pieces)

    def flatten_value(self, value: PyTree) -> Vector:
        """What F returned, as a vector. Each variable has exactly one condition."""
        leaves, structure = jax.tree.flatten(self._as_tree(value))
        if structure != self.structure and not (_is_sequence(value) and self._is_flat_sequence(leaves)):
            raise InputError(f"F must return the structure of z0, {self.structure}, not {structure}.")
        for leaf, shape, label in zip(leaves, self.shapes, self._labels(), strict=True):
            if np.shape(leaf) != shape:
                raise InputError(
                    f"F returns shape {np.shape(leaf)} for z{label}, whose shape is {shape}. "
                    "Pair each variable with one condition."
                )
        return jnp.concatenate([jnp.ravel(as_real(leaf, "F's value")) for leaf in leaves])

    def describe(self, position: int) -> str:
        """An entry of the flat vector as the user would index it, such as `['price'][2]`."""
        for shape, label in zip(self.shapes, self._labels(), strict=True):
            if position < math.prod(shape):
                return label + (str(list(map(int, np.unravel_index(position, shape)))) if shape else "")
            position -= math.prod(shape)
        raise IndexError(position)

    def _skeleton(self) -> PyTree:
        return self.structure.unflatten(range(len(self.shapes)))

    def _labels(self) -> Iterator[str]:
        return (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self._skeleton()))

    def _is_flat_sequence(self, leaves: list[Any]) -> bool:
        return _is_sequence(self._skeleton()) and len(leaves) == len(self.shapes)

    def _as_tree(self, tree: PyTree) -> PyTree:
        """A list that stands where z0 has an array is read as an array."""
        try:
            branches = self.structure.flatten_up_to(tree)
            return self.structure.unflatten([_stacked(b) if _is_sequence(b) else b for b in branches])
        except (ValueError, TypeError):
            return tree


def _is_sequence(tree: PyTree) -> bool:
    return type(tree) in (list, tuple)


def _stacked(values: Any) -> Any:
    return (jnp if is_traced(values) else np).asarray(values)


def _is_list_of_numbers(tree: PyTree) -> bool:
    if not _is_sequence(tree) or not tree:
        return False
    return all(isinstance(item, int | float | np.number) for item in tree)


def as_real(values: Any, name: str) -> Any:
    """An array of the default float type. Concrete values stay in NumPy, where they can be checked."""
    array = _stacked(values)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array.astype(jnp.result_type(float))


def as_start(z0: PyTree) -> PyTree:
    """`z0` with each list of plain numbers read as an array."""
    z0 = jax.tree.map(lambda z: np.array(z) if _is_sequence(z) else z, z0, is_leaf=_is_list_of_numbers)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(z0)):
        raise InputError("z0 holds no variable. Pass an array, or a pytree of arrays.")
    return z0


def is_parameter(leaf: Any) -> bool:
    """Whether a leaf of `args` is a real number or array. Other leaves reach F as they are."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def flatten_problem(
    F: Callable[[PyTree, Any], PyTree], z0: PyTree, lower: PyTree, upper: PyTree, args: Any
) -> tuple[MCP, Vector, Variables]:
    """The user's problem and start on flat vectors. Values that are not traced are validated."""
    claim_jax()
    _check_signature(F)
    z0 = as_start(z0)
    variables = Variables.of(z0)
    start = variables.flatten(z0, "z0")
    lower, upper = variables.flatten(lower, "lower"), variables.flatten(upper, "upper")
    _check(variables, start, lower, upper)

    numbers, rest = eqx.partition(args, is_parameter)
    parameters, structure = jax.tree.flatten(numbers)

    def function(z: Vector, parameters: list[Array]) -> Vector:
        value = F(variables.unflatten(z), eqx.combine(jax.tree.unflatten(structure, parameters), rest))
        return variables.flatten_value(value)

    example = jax.ShapeDtypeStruct(start.shape, start.dtype)
    return MCP(hoist(function, example, parameters), parameters, lower, upper), start, variables


def is_empty(lower: Any, upper: Any) -> Mask:
    """Where no finite number lies between the bounds."""
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def _check_signature(F: Any) -> None:
    if not callable(F):
        raise InputError(f"F must be a function F(z, args), not {type(F).__name__}.")
    try:
        inspect.signature(F, follow_wrapped=False).bind("z", "args")
    except TypeError:
        raise InputError("F must take two arguments, F(z, args), even if it ignores the second.") from None
    except ValueError:  # A compiled function may not tell its signature.
        pass


def _check(variables: Variables, start: Vector, lower: Vector, upper: Vector) -> None:
    if not is_traced(start):
        for position in np.flatnonzero(~np.isfinite(start))[:1]:
            raise InputError(f"z0{variables.describe(position)} is {start[position]}. Start from a number.")
    if not is_traced((lower, upper)):
        for position in np.flatnonzero(is_empty(lower, upper))[:1]:
            raise InputError(
                f"No value of z{variables.describe(position)} lies between its lower bound "
                f"{lower[position]} and its upper bound {upper[position]}."
            )
