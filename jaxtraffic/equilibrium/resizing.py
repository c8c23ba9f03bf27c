"""Padding and cutting arrays without compiling, wherever their values are known."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._programs import is_traced, program

EDGE = "edge"
_ALIGNMENT, _CHEAP_TO_COPY = 64, 4096


@dataclass(frozen=True)
class Fit:
    """An array to be given another shape."""

    values: Any
    shape: tuple[int, ...]
    fill: Any = 0  # Or EDGE, to repeat the last entry.
    broadcast: tuple[int, ...] = ()  # The shape that a number stands for.

    def kept(self, xp: Any) -> Any:
        values = xp.asarray(self.values)
        values = values if values.ndim else xp.broadcast_to(values, self.broadcast)
        return values[tuple(map(slice, self.shape))]


def fits_of(
    record: type,
    values: dict[str, Any],
    sizes: dict[str, int],
    broadcast: dict[str, int] | None = None,
    fills: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """A `Fit` for each of the `values` whose field in `record` is annotated with an axis in `sizes`.

    A number stands for an array of the sizes in `broadcast`. Padding is zero, unless `fills` names it.
    """

    def fit(name: str, axes: tuple[str, ...], array: Any) -> Fit:
        own = np.shape(array) or tuple((broadcast or {})[axis] for axis in axes)
        shape = own[: -len(axes)] + tuple(map(sizes.get, axes, own[-len(axes) :]))
        return Fit(array, shape, (fills or {}).get(name, 0), own)

    return {
        name: jax.tree.map(partial(fit, name, axes), values[name])
        for name, axes in _axes(record).items()
        if name in values and not sizes.keys().isdisjoint(axes)
    }


@cache
def _axes(record: type) -> dict[str, tuple[str, ...]]:
    """Each field's last axes, from an annotation that its module leaves unevaluated."""
    shapes = {field.name: re.search("'(.*)'", field.type) for field in fields(record)}  # type: ignore[arg-type]
    return {name: tuple(re.sub(r"\*\w+", "", shape[1]).split()) for name, shape in shapes.items() if shape}


def fit_all(tree: PyTree, from_host: Callable[[PyTree], PyTree] = dict) -> PyTree:
    """`tree` with each `Fit` carried out: in one program for all that are traced, and otherwise on the host.

    The latter pass through `from_host`. Programs take NumPy's arrays sooner than `device_put` converts them.
    """
    leaves, structure = jax.tree.flatten(tree)
    fits = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, Fit)}
    traced = {place: fit for place, fit in fits.items() if is_traced(fit.values)}
    done = from_host({place: _on_host(fit) for place, fit in fits.items() if place not in traced})
    if traced:
        plans = tuple(replace(fit, values=None) for fit in traced.values())
        done |= zip(traced, _fit_traced([fit.values for fit in traced.values()], plans=plans), strict=True)
    return jax.tree.unflatten(structure, (done.get(place, leaf) for place, leaf in enumerate(leaves)))


def _on_host(fit: Fit) -> Any:
    if isinstance(fit.values, jax.Array) and fit.values.shape == fit.shape:
        return fit.values
    kept = fit.kept(np)
    if kept.shape == fit.shape:
        return kept
    padded = (aligned_zeros if math.prod(fit.shape) > _CHEAP_TO_COPY else np.zeros)(fit.shape, kept.dtype)
    if fit.fill:  # Zeros that nobody writes take no memory, and a cold start's flows are all zeros.
        for axis, length in enumerate(kept.shape):
            padded[(slice(None),) * axis + (slice(length, None),)] = (
                kept[-1] if fit.fill is EDGE else fit.fill
            )
    padded[tuple(map(slice, kept.shape))] = kept
    return padded


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over such an array without copying it."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


@program
def _fit_traced(arrays: list[Any], *, plans: tuple[Fit, ...]) -> list[Array]:
    def carry_out(fit: Fit) -> Array:
        kept = fit.kept(jnp)
        widths = [(0, new - old) for old, new in zip(kept.shape, fit.shape, strict=True)]
        return (
            jnp.pad(kept, widths, EDGE)
            if fit.fill is EDGE
            else jnp.pad(kept, widths, constant_values=fit.fill)
        )

    return [carry_out(replace(plan, values=values)) for plan, values in zip(plans, arrays, strict=True)]
