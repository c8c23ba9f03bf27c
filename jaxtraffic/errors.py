"""What the package raises and warns with."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
_handler: ContextVar[Callable[[str], object] | None] = ContextVar("handler", default=None)


class InputError(ValueError):
    """The input cannot be used. The message names the place and the remedy."""


class InputWarning(UserWarning):
    """The input was used, with a default applied or a part left out."""


class ConvergenceError(RuntimeError):
    """A solve failed. `result` is its last iterate, as `strict=False` would return it."""

    def __init__(self, message: str, result: Any = None):
        super().__init__(message)
        self.result = result


def warn(message: str) -> None:
    """Give an `InputWarning` that points at the first line outside the package."""
    if (handler := _handler.get()) is not None:
        handler(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


@contextmanager
def warnings_to(handler: Callable[[str], object]) -> Iterator[None]:
    """Divert `warn` in this thread alone. Python's warning filters would act on every thread."""
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def listing(items: Iterable[object], total: int, most: int = 5) -> str:
    """The first few of `total` items, for a message."""
    shown = ", ".join(map(str, islice(items, most)))
    return shown if total <= most else f"{shown} and {total - most:,} more"


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Begin any `InputError` with what it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
