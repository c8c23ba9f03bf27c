"""Telling traced values from concrete ones, and tangents from symbolic zeros."""

from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()

# An operation that does nothing. Any of JAX's own would take far longer to run, or have to be compiled.
_probe_p = core.Primitive("probe")
_probe_p.def_impl(lambda: False)
_probe_p.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_probe_p, mlir.lower_fun(lambda: False, multiple_results=False))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or a derivative."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_staging() -> bool:
    """Whether operations are recorded, as under `jit`, and not run, as under a bare `grad` or `vmap`."""
    return core.get_opaque_trace_state() != _UNTRANSFORMED and is_traced(_probe_p.bind())


def tangent_or_none(tangent: Any) -> Array | None:
    """Within a `custom_jvp` rule with symbolic zeros: None for a tangent that is known to be zero."""
    return None if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0 else tangent


def zero_tangent(value: Array) -> Any:
    """What such a rule returns for a result that has no derivative."""
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
