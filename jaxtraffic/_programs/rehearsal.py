"""Compiling a function's programs side by side, without a list of them.

Much of one compilation keeps only one core busy. So when a function first has to wait for the compiler, it is
rehearsed: it runs once more, and each program that it calls starts compiling and returns placeholders.
"""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from .executables import Request, results_of
from .recipes import placeholder, types_of
from .tracing import is_traced

Result = TypeVar("Result")

_unrehearsed: ContextVar[list[Callable[[], Any]] | None] = ContextVar("unrehearsed", default=None)
_postponed: ContextVar[list[Callable[[], Any]] | None] = ContextVar("postponed", default=None)


def compiling_together(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, which has no effects and calls programs."""
    if _unrehearsed.get() is not None or is_traced(args):
        return function(*args)
    token = _unrehearsed.set([partial(function, *args)])
    try:
        return function(*args)
    finally:
        _unrehearsed.reset(token)


def is_true(flag: Any) -> bool:
    """Wait for a flag that a program returned. A placeholder is false, so a rehearsal runs each loop once."""
    # Unlike reading the flag, this wait ends on Ctrl-C.
    return not isinstance(flag, jax.ShapeDtypeStruct) and bool(jax.block_until_ready(flag))


def is_rehearsal() -> bool:
    return _postponed.get() is not None


def stand_in(compile_it: Callable[[], Any], request: Request, *, like: PyTree) -> PyTree:
    """Placeholders for a program's results. They are shaped `like` that tree, unless it is None.

    Such a program need not be traced yet. A run of them is started from the last, because a loop takes longer
    to compile than what prepares for it.
    """
    postponed = _postponed.get()
    assert postponed is not None
    if like is not None:
        postponed.append(compile_it)
        leaves, structure = jax.tree.flatten(like)
        return jax.tree.unflatten(structure, map(placeholder, types_of(leaves)))
    while postponed:
        postponed.pop()()
    compile_it()
    results = results_of(request)
    return results.structure.unflatten(map(placeholder, results.types))


def rehearse() -> None:
    """Rehearse the function that is running, unless that has been done."""
    if waiting := _unrehearsed.get():
        copy_context().run(_rehearse, waiting.pop())


def _rehearse(function: Callable[[], Any]) -> None:
    _postponed.set([])
    # It ends early at any operation that needs a value. A real error comes again in the real run.
    with suppress(Exception):
        function()
