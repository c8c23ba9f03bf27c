"""The compiler's options for the package's own programs. The user's other code keeps JAX's defaults.

On a CPU, JAX 0.10 compiles a solve in two thirds of the time if only its scatters go through the MLIR
emitters. XLA has that choice among its backend's extra options, which `compiler_options` cannot set.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend import core

_EXTRA = "jaxtraffic_backend_options"
_HAS_BACKEND_OPTIONS = jax.__version_info__ < (0, 11)  # Later versions lack the choice of emitters.
BACKEND_OPTIONS = {
    "xla_cpu_disable_new_fusion_emitters": "",
    "xla_cpu_disable_loop_unrolling": "",  # It costs a tenth of the wait, and gains 2 % of a solve.
    # A loop that touches no more than this in a pass becomes one kernel, not a call for each operation.
    "xla_cpu_small_while_loop_byte_threshold": "65536",
}
# On arrays with fewer elements than this, waking a second thread costs more than it saves.
_FITS_ONE_CORE = 2**21
# One cuts each sum into several kernels, and one makes kernels of what a loop could work out in passing.
# On small arrays, those lengthen the wait and make no solve quicker.
_PASSES_THAT_ADD_KERNELS = "tree_reduction_rewriter,while-loop-invariant-code-motion"
_ON_ONE_CORE = {
    "xla_disable_hlo_passes": f"cpu-parallel-task-assigner,{_PASSES_THAT_ADD_KERNELS}",
    "xla_cpu_experimental_ynn_fusion_type": "",  # That library's sums have threads of their own.
}
_ON_ALL_CORES = {"xla_cpu_prefer_vector_width": 512}  # Only long rows gain from the widest vectors.
# The numbers of the nested fields that lead from XLA's CompileOptionsProto to those options.
_BUILD_OPTIONS, _DEBUG_OPTIONS, _EXTRA_OPTIONS, _KEY, _VALUE = 3, 3, 500, 1, 2


def options_for(platform: str, *, on_one_core: bool = False) -> dict[str, Any]:
    """For `Lowered.compile`."""
    if platform != "cpu":
        return {}
    if not _HAS_BACKEND_OPTIONS:
        return {"xla_disable_hlo_passes": _PASSES_THAT_ADD_KERNELS} if on_one_core else {}
    _teach_jax()
    return {_EXTRA: True, "xla_llvm_disable_expensive_passes": True} | (
        _ON_ONE_CORE if on_one_core else _ON_ALL_CORES
    )


def fits_one_core(jaxpr: core.Jaxpr) -> bool:
    """Whether every argument and intermediate result is small."""
    variables = [*jaxpr.invars, *(each for equation in jaxpr.eqns for each in equation.outvars)]
    within = (inner for equation in jaxpr.eqns for inner in core.jaxprs_in_params(equation.params))
    are_small = (getattr(each.aval, "size", 0) < _FITS_ONE_CORE for each in variables)
    return all(are_small) and all(map(fits_one_core, within))


@cache
def _teach_jax() -> None:
    from jax._src import compiler

    compiler.get_compile_options = _with_backend_options(compiler.get_compile_options)


def _with_backend_options(get_options: Callable[..., Any]) -> Callable[..., Any]:
    """Teach JAX one more option. A compilation that does not name it is left as it was."""

    @wraps(get_options)
    def get(*args: Any, **settings: Any) -> Any:
        overrides = dict(settings.get("env_options_overrides") or {})
        if not overrides.pop(_EXTRA, False):
            return get_options(*args, **settings)
        options = get_options(*args, **settings | {"env_options_overrides": overrides})
        entries = b"".join(
            _field(_EXTRA_OPTIONS, _field(_KEY, key.encode()) + _field(_VALUE, value.encode()))
            for key, value in BACKEND_OPTIONS.items()
        )
        # Protocol buffers merge by concatenation. The later value wins, so the user's XLA_FLAGS do.
        ours = _field(_BUILD_OPTIONS, _field(_DEBUG_OPTIONS, entries))
        return type(options).ParseFromString(ours + options.SerializeAsString())

    return get


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
