"""An eager batch on one device, in short calls that share the cores and can be interrupted."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._programs import Hoisted, is_traced, program
from .. import progress as progress_bar
from ..assignment import Assignment
from ..driver import stack_members
from ..stages import solve_assignment
from .at_once import Batch, BatchPlan, solve_at_once, solve_share
from .scenarios import Scenarios

# Up to this many scenarios run one by one, through the programs of `solve`. More of them on a small network
# repay a program of their own, which takes this many in each call.
_FEW = 32

_solve_several = program(solve_share)


def solve_in_parts(batch: Batch, plan: BatchPlan, *, most_at_once: int) -> dict[str, Any]:
    """A GPU takes the parts in turn, each as one chunk. A CPU runs a part on each core, as JAX would not."""
    size, traced, on_gpu = len(batch.scenarios), is_traced(batch), plan.chunk > 1
    if traced and (size > _FEW or plan.recompute or on_gpu):
        return solve_at_once(batch, plan=plan)
    if on_gpu:
        # Powers of two, so that batches of many sizes share a few programs.
        part = min(2 ** (max(size, _FEW) - 1).bit_length(), 2 ** (most_at_once.bit_length() - 1))
    else:
        part = (
            _FEW if size > _FEW and not batch.graph.is_large(jax.tree.leaves(batch.start)[0].shape[1]) else 1
        )
    stopped = threading.Event()

    def check(*_: Any) -> None:
        if stopped.is_set():
            raise CancelledError

    def solve_part(first: int) -> dict[str, Any]:
        if part > 1:
            members = _pick(batch.scenarios, np.minimum(first + np.arange(part), size - 1))
            alone = plan._replace(devices=(), chunk=part if on_gpu else 1, recompute=False, progress=False)
            fields = _solve_several(batch._replace(scenarios=members), plan=alone)
        else:
            assignment = replace(
                _build(batch.build, _pick(batch.scenarios, np.int32(first))), graph=batch.graph
            )
            report = progress_bar.silent if traced else check
            fields = plan.kept(
                solve_assignment(assignment, batch.start, batch.limits, report, by_class=plan.by_class)
            )
        if plan.progress:
            progress_bar.count_scenarios(
                fields["steps"] if traced else np.ravel(fields["steps"])[: size - first], size
            )
        return fields if traced else jax.block_until_ready(fields)

    firsts = range(0, size, part)
    if traced:
        return stack_members(list(map(solve_part, firsts)))
    parts = _in_threads(solve_part, firsts, 1 if on_gpu else min(most_at_once, _available_cores()), stopped)
    if on_gpu:
        return _concatenate(parts, size=size)
    # On the host, so that a batch of another size compiles nothing.
    join = np.concatenate if part > 1 else np.stack
    return jax.device_put(jax.tree.map(lambda *values: join(values)[:size], *parts))


def _in_threads(
    work: Callable[[int], Any], items: Iterable[int], threads: int, stopped: threading.Event
) -> list[Any]:
    pool = ThreadPoolExecutor(threads)
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def in_callers_settings(item: int) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(item)

    try:
        futures = [pool.submit(copy_context().run, in_callers_settings, item) for item in items]
        return [future.result() for future in futures]
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pick(scenarios: Scenarios, members: Any) -> Scenarios:
    """On the host where the values are known, so that a batch of another length compiles nothing."""
    return jax.tree.map(
        lambda values: (values if is_traced(values) else np.asarray(values))[members], scenarios
    )


@program
def _build(build: Hoisted, scenario: Scenarios) -> Assignment:
    return build(scenario)


@program
def _concatenate(parts: list[PyTree], *, size: int) -> PyTree:
    return jax.tree.map(lambda *values: jnp.concatenate(values)[:size], *parts)
