"""jaxtraffic's own measurements, through its public interface. Each function wants a fresh process."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import best_of, in_units_of, peak_gb, timed, use_cache

import jaxtraffic as jt

from .cases import Case
from .run import Run

FIRST_CALL, CACHED_CALL = "jaxtraffic, first call", "jaxtraffic, first call from the cache"
COLD, WARM, GRADIENT = "jaxtraffic, cold solve", "jaxtraffic, warm solve", "jaxtraffic, value and gradient"
COMPILATION, GRADIENT_ALONE = "jaxtraffic, compilation", "jaxtraffic, gradient at the solution"
CHANGED_TOLLS, TOLL_SHARE = 40, 0.01


def first_call(case: Case, cache: Path, launched: float, name: str) -> Iterator[Run]:
    """The first solve of a process that was `launched` at that time of day."""
    use_cache(cache)
    problem = case.load()
    result, seconds = timed(partial(jt.solve, problem, gap=case.gap, strict=False))
    whole = f"; {time.time() - launched:.1f} s with Python's start, imports and reading"
    run = _as_run(name, result, seconds)
    yield run._replace(peak_gb=peak_gb(), note=run.note + whole)


def measure(case: Case, cache: Path, launched: float, parts: list[str]) -> Iterator[Run]:
    (first,) = first_call(case, cache, launched, FIRST_CALL)
    yield first
    problem = case.load()
    solve = partial(jt.solve, problem, gap=case.gap, strict=False)
    result, seconds = best_of(solve)
    cold = _as_run(COLD, result, seconds)._replace(peak_gb=peak_gb())
    yield cold._replace(earlier=_fewer_steps(solve, int(result.steps)) if "figure" in parts else ())
    yield Run(COMPILATION, first.seconds - seconds, note="the first call less the cold solve")
    if "warm" in parts:
        # Its flows answer a tolled problem, which is not the one that the check holds.
        yield _warm(solve, result)._replace(flow=None)
    del result
    if "gradient" in parts:
        yield _gradient(problem, case.gap, unit=solve)


def measure_once(case: Case, cache: Path, launched: float, parts: list[str]) -> Iterator[Run]:
    """One solve from no flow, after a solve without steps has compiled it."""
    use_cache(cache)
    problem = case.load()
    solve = partial(jt.solve, problem, gap=case.gap, strict=False)
    yield Run(
        COMPILATION, timed(partial(solve, max_steps=0))[1], note="with the hierarchy and the first flows"
    )
    result, seconds = timed(solve)
    yield _as_run(COLD, result, seconds)._replace(peak_gb=peak_gb())
    if "gradient" in parts:
        yield _gradient_at(result, solve)


def _gradient_at(result: jt.Equilibrium, solve: Callable) -> Run:
    """A bare gradient from the solution, checked along the warm solve's tolls by a central difference."""
    gradient_from = partial(
        jax.grad(lambda tolls, start: solve(tolls, start=start).total_time), np.zeros(len(result.flow))
    )
    gradient = partial(gradient_from, result)
    first, seconds = (timed(gradient)[1] for _ in range(2))
    peak = peak_gb()
    solves, warm = in_units_of(solve, gradient), in_units_of(gradient, partial(solve, start=result))
    # A congested region's kinks lie close together, so the check needs a tight gap and a short step.
    polish, step = partial(solve, gap=2e-15, max_steps=12), _small_tolls(result) / 1000
    exact = polish(start=result)
    after, before = (polish(tolls, start=exact).total_time for tolls in (step, -step))
    error = (after - before) / (2 * gradient_from(exact) @ step) - 1
    note = f"{first:.0f} s at first; {warm:.0%} is a warm solve; {abs(error):.0e} from a central difference"
    return Run(GRADIENT_ALONE, seconds, peak_gb=peak, note=note, solves=solves)


def _as_run(name: str, result: jt.Equilibrium, seconds: float) -> Run:
    note = f"{result.steps} steps" + ("" if result.converged else f", not converged: {result.status}")
    flow = result.class_flow if result.class_names else result.flow
    return Run(name, seconds, np.asarray(flow), float(result.gap), note=note)


def _fewer_steps(solve, steps: int) -> tuple[Run, ...]:
    """The step limit is a value, so these solves share one compiled program."""
    limits = sorted({steps * eighths // 8 for eighths in (0, 1, 2, 4, 6)})
    return tuple(_as_run(COLD, *best_of(partial(solve, max_steps=limit), budget=0.5)) for limit in limits)


def _warm(solve: Callable, start: jt.Equilibrium) -> Run:
    warm = partial(solve, _small_tolls(start), start=start)
    return _as_run(WARM, *best_of(warm))._replace(solves=in_units_of(solve, warm))


def _small_tolls(result: jt.Equilibrium) -> np.ndarray:
    """A share of each link's cost, on the links where the most time is lost to congestion."""
    delay = np.asarray(result.flow) * (np.asarray(result.time) - np.asarray(result.free_time))
    rank = np.argsort(np.argsort(-delay))
    return np.where(rank < CHANGED_TOLLS, TOLL_SHARE * np.asarray(result.cost), 0)


def _gradient(problem: jt.Problem, gap: float, unit: Callable) -> Run:
    def total_time(tolls, problem):
        return jt.solve(problem, tolls, gap=gap).total_time

    arguments = jnp.zeros(problem.network.num_links), problem
    program, compiling = timed(lambda: jax.jit(jax.value_and_grad(total_time)).lower(*arguments).compile())
    (_, gradient), seconds = best_of(partial(program, *arguments))
    if not np.isfinite(gradient).all():
        return Run(GRADIENT, note="failed: the gradient is not finite")
    run = Run(GRADIENT, seconds, peak_gb=peak_gb(), note=f"compiled in {compiling:.1f} s")
    return run._replace(solves=in_units_of(unit, partial(program, *arguments)))
