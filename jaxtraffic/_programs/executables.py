"""From a recipe to machine code: out of memory, out of the store, or by compiling it."""

import copyreg
import math
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.extend.backend
from jax.experimental import serialize_executable
from jaxtyping import Array

from .._forking import claim_jax
from . import store
from .compiler import compile_lowered, return_freed_memory
from .identity import identify
from .options import fits_one_core, options_for
from .recipes import ArrayType, Recipe, placeholder, types_of
from .waiting import waiting

_COMPILING = "compiling for a new size or kind of problem; the result is kept for next time"
# An executable holds up to a thousand memory maps, and Linux allows a process 65,530.
_MOST_IN_MEMORY = 96
_LARGE_ARRAY = 2**16
_one_at_a_time = threading.RLock()  # Threads that want the same program compile it once.
_compilers = ThreadPoolExecutor(thread_name_prefix="jaxtraffic-compiler")


def default_device() -> Any:
    claim_jax()
    return _device(jax.config.jax_default_device)  # type: ignore[attr-defined]


@cache
def _device(chosen: Any) -> Any:
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@dataclass(frozen=True)
class Request:
    """A recipe, and all else that decides its machine code."""

    recipe: Recipe
    types: tuple[ArrayType, ...]
    device: Any
    x64: bool

    @staticmethod
    def of(recipe: Recipe, arrays: Sequence[Any]) -> "Request":
        return Request(recipe, types_of(arrays), default_device(), jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def arguments(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(placeholder, self.types))

    def describe(self, part: object) -> str | None:
        device = self.device.id, self.device.device_kind, self.device.client.platform_version
        return identify((part, self.recipe, self.types, device, self.x64))


class Results(NamedTuple):
    structure: Any
    types: tuple[ArrayType, ...]


@lru_cache(maxsize=8 * _MOST_IN_MEMORY)
def results_of(request: Request) -> Results:
    """What a recipe returns. A derivative asks this of programs that it never runs."""
    name = request.describe("results")
    # A pytree pickles soundly, where its bare structure would lose Equinox's markers.
    if found := _recall(name, lambda tree, types: Results(jax.tree.structure(tree), types)):
        return found
    with waiting(_COMPILING):
        leaves, structure = jax.tree.flatten(jax.eval_shape(request.recipe, *request.arguments()))
    _keep(name, lambda: (jax.tree.unflatten(structure, range(len(leaves))), types_of(leaves)))
    return Results(structure, types_of(leaves))


def is_plain(request: Request, arrays: Sequence[Any]) -> bool:
    """Whether one device runs it. Anything else is left to `jit`."""
    elsewhere = [each.devices() != {request.device} for each in arrays if getattr(each, "committed", False)]
    return not (any(elsewhere) or jax.process_count() > 1 or jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def _load(device: Any, code: bytes, inputs: Any, outputs: Any) -> Any:
    if b"lapack_" in code:
        _bind_lapack()
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


@cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one. A program that calls one before then crashes."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(jax.lax.linalg.lu).trace(matrix).lower(lowering_platforms=("cpu",))


class Executable:
    """Machine code, which may still be compiling in another thread. It uses up the arguments `donated`."""

    def __init__(self, request: Request, donated: tuple[int, ...]):
        self.request, self.name, device = request, request.describe(donated), request.device
        self.compiled = _recall(self.name, partial(_load, device))
        if self.compiled is None:
            flat = jax.jit(lambda *arrays: jax.tree.leaves(request.recipe(*arrays)), donate_argnums=donated)
            with waiting(_COMPILING):
                traced = flat.trace(*request.arguments())
                lowered = traced.lower()
            options = options_for(device.platform, on_one_core=fits_one_core(traced.jaxpr.jaxpr))
            self.job = _compilers.submit(compile_lowered, lowered, options)
            if any(math.prod(shape) >= _LARGE_ARRAY for shape, *_ in request.types):
                self.job.add_done_callback(lambda _: return_freed_memory())

    @cached_property
    def structure(self) -> Any:
        """That of the flat results which a call returns."""
        return results_of(self.request).structure

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        is_fresh = False  # What JAX read from its own cache would be written without its machine code.
        if self.compiled is None:
            with waiting(_COMPILING):
                self.compiled, is_fresh = self.job.result()
        with jax.core.eval_context():  # Within a derivative rule, JAX would otherwise take its slow path.
            results = self.compiled(*arrays)
        if is_fresh:  # While it runs.
            _keep(self.name, lambda: serialize_executable.serialize(self.compiled))
        return results


_executable = lru_cache(maxsize=_MOST_IN_MEMORY)(Executable)


def prepare(request: Request, donated: tuple[int, ...]) -> Executable:
    with _one_at_a_time:
        return _executable(request, donated)


def _recall(name: str | None, unpack: Callable[..., Any]) -> Any:
    """Whatever is wrong with an entry costs no more than making it again."""
    if name and (content := store.read(name)):
        with suppress(Exception):
            return unpack(*pickle.loads(content))
    return None


def _keep(name: str | None, pack: Callable[[], tuple[Any, ...]]) -> None:
    if name:
        with suppress(Exception):
            store.write(name, pickle.dumps(pack()))


def _pickle_default_layout_by_name() -> None:
    """JAX 0.12 compares it by identity, so a copy would give a stored program's results a foreign type."""
    layout = getattr(jax.core.ShapedArray((), bool), "layout", None)
    if repr(layout) == "AutoLayout" and pickle.loads(pickle.dumps(layout)) != layout:
        copyreg.pickle(type(layout), repr)


_pickle_default_layout_by_name()
for _memory in (_device, results_of, _executable):
    jax.extend.backend.register_backend_cache(_memory, "jaxtraffic's programs")  # For `jax.clear_caches`.
