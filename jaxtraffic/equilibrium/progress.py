"""Optional progress bars. Under `jit` they are the only host callbacks, and absent unless asked for."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from .._programs import is_staging, is_traced

Report = Callable[..., None]
"""Told a solve's steps and gap: by each step under `jit`, and otherwise about once a second."""

_bars: dict[str, Any] = {}
_lock = threading.Lock()  # Devices report from their own threads.


def silent(step: Array, gap: Array, finished: Array | bool = False) -> None:
    """Reports nothing."""


def show(step: Array, gap: Array, finished: Array | bool = False) -> None:
    """Reports a step of a solve."""
    _on_host(_show_step, step, gap, finished)


def count_scenarios(steps: ArrayLike, total: int) -> None:
    """Reports that the solves which took these `steps` have ended, out of `total`."""
    _on_host(partial(_count_scenarios, total), steps)


def _on_host(function: Callable[..., None], *args: Any) -> None:
    if is_staging() or is_traced(args):
        jax.debug.callback(function, *args)
    else:
        function(*args)


def _show_step(step: Array, gap: Array, finished: Array) -> None:
    with _lock:
        bar = _bar("Equilibrium", unit=" steps")
        bar.set_postfix_str(f"gap {float(gap):.1e}", refresh=False)
        bar.update(int(step) - bar.n)
        if finished:
            _bars.pop("Equilibrium").close()


def _count_scenarios(total: int, steps: Array) -> None:
    with _lock:
        bar = _bar("Scenarios", total=total)
        bar.update(steps.size)
        if bar.n >= total:
            _bars.pop("Scenarios").close()


def _bar(title: str, **options: Any) -> Any:
    from tqdm.auto import tqdm

    if title not in _bars:
        _bars[title] = tqdm(desc=title, **options)
    return _bars[title]
