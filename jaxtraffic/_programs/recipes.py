"""Functions of flat lists of arrays, described so that another process can recognise them without tracing."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Protocol

import jax
from jax.extend import core
from jaxtyping import Array, PyTree

Mask = tuple[bool, ...]
ArrayType = tuple[tuple[int, ...], Any, bool]
"""A shape, a dtype, and whether that is weak. Unlike JAX's own types, it is quick to make and to hash."""


def types_of(arrays: Iterable[Any]) -> tuple[ArrayType, ...]:
    # A JAX array would look up each of the three in its `aval`, which takes longer than all the rest.
    kinds = [getattr(each, "aval", each) for each in arrays]
    kinds = [each if hasattr(each, "shape") else jax.typeof(each) for each in kinds]
    return tuple([(each.shape, each.dtype, getattr(each, "weak_type", False)) for each in kinds])


def placeholder(kind: ArrayType) -> jax.ShapeDtypeStruct:
    shape, dtype, is_weak = kind
    return jax.ShapeDtypeStruct(
        shape, jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True), weak_type=is_weak
    )


class Recipe(Protocol):
    """A frozen dataclass whose fields say all that the function depends on beside the package's source."""

    def __call__(self, *arrays: Array) -> PyTree: ...


@dataclass(frozen=True)
class Call:
    """One of the package's jitted functions, with the structure of its arguments."""

    function: Any
    structure: Any
    options: tuple[tuple[str, Any], ...]

    def __call__(self, *arrays: Array) -> PyTree:
        return self.function(*self.structure.unflatten(arrays), **dict(self.options))


@dataclass(frozen=True)
class Tangent:
    """From the arguments of `base` and the tangents of those `varied`, to the tangents of its results."""

    base: Recipe
    varied: Mask

    def __call__(self, *arrays: Array) -> list[Array | None]:
        primals, tangents = arrays[: len(self.varied)], arrays[len(self.varied) :]
        fixed = [primal for primal, varies in zip(primals, self.varied, strict=True) if not varies]

        def results(*moving: Array) -> list[Array]:
            return jax.tree.leaves(self.base(*interleave(self.varied, moving, fixed)))

        moving = tuple(compress(primals, self.varied))
        return _without_zeros(lambda *tangents: jax.jvp(results, moving, tangents)[1], tangents)


@dataclass(frozen=True)
class Transposed:
    """From the other arguments of `base` and the cotangents of results `used`, to those of the `linear`."""

    base: Recipe
    linear: Mask
    types: tuple[ArrayType, ...]  # Of the linear arguments.
    used: Mask

    def __call__(self, *arrays: Array) -> list[Array | None]:
        known, cotangents = arrays[: self.linear.count(False)], arrays[self.linear.count(False) :]

        def results(*moving: Array) -> tuple[Array, ...]:
            everything = jax.tree.leaves(self.base(*interleave(self.linear, moving, known)))
            return tuple(compress(everything, self.used))

        transpose = jax.linear_transpose(results, *map(placeholder, self.types))
        return _without_zeros(lambda *cotangents: transpose(cotangents), cotangents)


@dataclass(frozen=True)
class Mapped:
    """`base` under `vmap`."""

    base: Recipe
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Array) -> PyTree:
        return jax.vmap(self.base, self.axes)(*arrays)


def interleave(mask: Mask, where_true: Sequence[Any], where_false: Sequence[Any]) -> list[Any]:
    sources = iter(where_false), iter(where_true)
    return [next(sources[chosen]) for chosen in mask]


def _without_zeros(linear: Callable[..., Sequence[Array]], arguments: Sequence[Array]) -> list[Array | None]:
    """None for each result that no argument reaches, so that the next program can skip the work."""
    closed = jax.make_jaxpr(linear)(*arguments)
    reached = set(closed.jaxpr.invars)

    def is_reached(atom: Any) -> bool:
        return isinstance(atom, core.Var) and atom in reached and atom.aval.dtype != jax.dtypes.float0  # type: ignore[attr-defined]

    for equation in closed.jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    results = core.jaxpr_as_fun(closed)(*arguments)
    return [
        value if is_reached(atom) else None for value, atom in zip(results, closed.jaxpr.outvars, strict=True)
    ]
