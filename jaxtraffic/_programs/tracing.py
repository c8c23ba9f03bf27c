"""Telling traced values from concrete ones, and tangents from symbolic zeros."""

from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jaxtyping import Array, PyTree

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or a derivative."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_staging() -> bool:
    """Whether operations are recorded, as under `jit`, and not run, as under a bare `grad` or `vmap`."""
    return core.get_opaque_trace_state() != _UNTRANSFORMED and is_traced(jax.device_put(np.int32(0)))


def tangent_or_none(tangent: Any) -> Array | None:
    """Within a `custom_jvp` rule with symbolic zeros: None for a tangent that is known to be zero."""
    return None if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0 else tangent


def zero_tangent(value: Array) -> Any:
    """What such a rule returns for a result that has no derivative."""
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
