"""Holding BLAS to one thread: on a search's matrices more gain little, and on a busy machine cost much."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock, Thread

from threadpoolctl import ThreadpoolController

_lock = Lock()
_holders = 0
_restore: list[Callable[[], None]] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Uses may nest, and may overlap in several threads. After the last, all settings are as they were.

    Some libraries have one setting for the process, which the first holder lowers and the last restores.
    Others have one for each thread, which every holder lowers and restores for itself.
    """
    global _holders
    try:
        with _lock:
            _holders += 1
            libraries = _libraries()
            if _holders == 1:
                _for_the_process(lambda: _restore.append(libraries.limit(limits=1).restore_original_limits))
        with libraries.limit(limits=1):
            yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders and _restore:
                _for_the_process(_restore.pop())


def _for_the_process(change: Callable[[], None]) -> None:
    """Make the change in a passing thread, so that only its effect on the whole process lasts."""
    thread = Thread(target=change)
    thread.start()
    thread.join()


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # It has a BLAS of its own, and only those already loaded are found.
    return ThreadpoolController().select(user_api="blas")
