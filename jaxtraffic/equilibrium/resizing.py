"""Padding and cutting arrays without compiling, wherever their values are known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._programs import program
from .._tracing import is_traced

EDGE = "edge"
_ALIGNMENT, _CHEAP_TO_COPY = 64, 4096


@dataclass(frozen=True)
class Fit:
    """An array to be given another shape. A tuple of arrays is joined first."""

    values: Any
    shape: tuple[int, ...]
    fill: Any = 0  # Or EDGE, to repeat the last entry.
    broadcast: tuple[int, ...] = ()  # The shape that a number stands for.
    skip: int = 0  # Entries to leave out at the start of the last axis.

    def kept(self, xp: Any) -> Any:
        values = xp.concatenate(self.values) if isinstance(self.values, tuple) else xp.asarray(self.values)
        values = values if values.ndim else xp.broadcast_to(values, self.broadcast)
        return values[..., self.skip :][tuple(map(slice, self.shape))]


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
