"""`program`: like `jax.jit`, but an eager call, its derivatives and its batches reuse kept machine code.

JAX's own cache still traces and lowers, which is a quarter of a first solve. A program is instead a
primitive whose every rule names another program, so that nothing is traced if the store has them all.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .executables import Request, default_device, is_plain, prepare, results_of
from .options import options_for
from .recipes import Call, Mapped, Recipe, Tangent, Transposed, types_of
from .rehearsal import is_rehearsal, rehearse, stand_in
from .tracing import is_staging, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


def program(function: Function, *, in_place: bool = False) -> Function:
    """Compile a function of the package's own, which closes over nothing. Keyword arguments are static.

    Its derivative computes its value again, so one that is slow needs a `custom_jvp` around it.
    With `in_place`, it returns new values for its first argument, whose memory a concrete call uses up.
    """
    parameters = inspect.signature(function).parameters
    static = [name for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY]
    # A GPU would otherwise multiply float32 matrices with ten bits.
    jitted = jax.jit(jax.default_matmul_precision("highest")(function), static_argnames=static)

    @wraps(function)
    def call(*args: PyTree, **options: Any) -> PyTree:
        if is_staging():
            return jitted(*args, **options)
        arrays, structure = jax.tree.flatten(args)
        recipe = Call(jitted, structure, tuple(sorted(options.items())))
        if is_traced(arrays):
            return _bind(recipe, arrays)
        request = Request.of(recipe, arrays)
        if not is_plain(request, arrays):
            return jitted(*args, **options)
        compile_it = partial(
            prepare, request, tuple(range(len(jax.tree.leaves(args[0])))) if in_place else ()
        )
        if is_rehearsal():
            return stand_in(compile_it, request, like=args[0] if in_place else None)
        executable = compile_it()
        if executable.compiled is None:
            rehearse()
        return executable.structure.unflatten(executable(arrays))

    return cast(Function, call)


def quick_jit(function: Function, **settings: Any) -> Function:
    """`jax.jit` with the options of a program, for what spans devices or is a user's and cannot be kept."""
    nested = jax.jit(function, **settings)  # JAX takes options only from the outermost.

    @cache
    def outermost(platform: str) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=options_for(platform), **settings)

    @wraps(function)
    def call(*args: PyTree, **named: Any) -> PyTree:
        is_nested = is_staging() or is_traced((args, named))
        return (nested if is_nested else outermost(default_device().platform))(*args, **named)

    return cast(Function, call)


def _bind(recipe: Recipe, arrays: Sequence[Array]) -> PyTree:
    structure = results_of(Request.of(recipe, arrays)).structure
    return structure.unflatten(_program_p.bind(*arrays, recipe=recipe))


def _evaluate(*arrays: Array, recipe: Recipe) -> list[Array]:
    request = Request.of(recipe, arrays)
    return prepare(request, ())(arrays) if is_plain(request, arrays) else _inline(*arrays, recipe=recipe)


def _result_types(*avals: Any, recipe: Recipe) -> list[Any]:
    request = Request.of(recipe, avals)
    return [jax.core.ShapedArray(*each) for each in results_of(request).types]


def _inline(*arrays: Array, recipe: Recipe) -> list[Array]:
    return jax.tree.leaves(recipe(*arrays))


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, recipe: Recipe) -> tuple[list, list]:
    results = _program_p.bind(*primals, recipe=recipe)
    varied, tangents = _nonzero(tangents)
    changes = _bind(Tangent(recipe, varied), [*primals, *tangents])
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *arguments: Any, recipe: Recipe) -> list[Array | None]:
    used, cotangents = _nonzero(cotangents)
    if not cotangents:
        return [None] * len(arguments)
    linear = tuple(map(ad.is_undefined_primal, arguments))
    types = types_of(each.aval for each in arguments if ad.is_undefined_primal(each))
    known = [each for each in arguments if not ad.is_undefined_primal(each)]
    found = iter(_bind(Transposed(recipe, linear, types, used), [*known, *cotangents]))
    return [next(found) if is_linear else None for is_linear in linear]


def _nonzero(tangents: Sequence[Any]) -> tuple[tuple[bool, ...], list[Array]]:
    mask = tuple(
        not isinstance(each, ad.Zero) and jax.typeof(each).dtype != jax.dtypes.float0 for each in tangents
    )
    return mask, [each for each, counts in zip(tangents, mask, strict=True) if counts]


def _vectorize(_axis: Any, arrays: Sequence[Array], axes: Sequence[int | None], *, recipe: Recipe) -> tuple:
    is_mapped = any(axis is not None for axis in axes)
    results = _program_p.bind(*arrays, recipe=Mapped(recipe, tuple(axes)) if is_mapped else recipe)
    return results, [0 if is_mapped else None] * len(results)


_program_p = core.Primitive("program")
_program_p.multiple_results = True
_program_p.def_impl(_evaluate)
_program_p.def_abstract_eval(_result_types)
mlir.register_lowering(_program_p, mlir.lower_fun(_inline, multiple_results=True))
ad.primitive_jvps[_program_p] = _differentiate
ad.primitive_transposes[_program_p] = _transpose
batching.fancy_primitive_batchers[_program_p] = _vectorize
