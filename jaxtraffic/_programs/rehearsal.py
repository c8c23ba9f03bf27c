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

from .tracing import is_traced

Result = TypeVar("Result")

_unrehearsed: ContextVar[list[Callable[[], Any]] | None] = ContextVar("unrehearsed", default=None)
_is_rehearsal = ContextVar("is_rehearsal", default=False)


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
    return _is_rehearsal.get()


def rehearse() -> None:
    """Rehearse the function that is running, unless that has been done."""
    if waiting := _unrehearsed.get():
        copy_context().run(_rehearse, waiting.pop())


def _rehearse(function: Callable[[], Any]) -> None:
    _is_rehearsal.set(True)
    # It ends early at any operation that needs a value. A real error comes again in the real run.
    with suppress(Exception):
        function()
