"""Calling XLA's compiler."""

import ctypes
import threading
from contextlib import suppress
from typing import Any

import jax

_cache_events = threading.local()


def compile_lowered(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    """The executable, and whether it is known not to have come from JAX's own cache."""
    seen: set[str] = set()
    _cache_events.seen = seen
    compiled = lowered.compile(options)
    if not (jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache):  # type: ignore[attr-defined]
        return compiled, "cache_hits" not in seen
    return compiled, "compile_requests_use_cache" in seen and "cache_hits" not in seen


def return_freed_memory() -> None:
    """The compiler frees some hundred megabytes, which glibc would keep until the process ends."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)


def _note_event(event: str, **_: Any) -> None:
    if hasattr(_cache_events, "seen"):
        _cache_events.seen.add(event.rpartition("/")[2])


jax.monitoring.register_event_listener(_note_event)
