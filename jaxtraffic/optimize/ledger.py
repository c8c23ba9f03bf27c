"""The bookkeeping of a search: its budgets, its history, its best point and its progress bar."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .geometry.curvature import Vector
from .methods.base import Trial
from .result import History


class OutOfBudget(Exception):
    """No more evaluations are allowed. The argument is the status to report."""


class Found(NamedTuple):
    """A point within the bounds and linear constraints, and a way to get the objective's state there.

    Attributes:
        value: The objective as minimised.
        violation: The largest violation of the nonlinear constraints.
        feasible: Whether that is small enough to count as none.
    """

    x: Vector
    value: float
    violation: float
    feasible: bool
    state: Callable[[], PyTree]

    @property
    def rank(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.violation, self.value

    def beats(self, other: "Found | None") -> bool:
        return bool(np.isfinite(self.value)) and (other is None or self.rank < other.rank)


class _Row(NamedTuple):
    evaluations: int
    seconds: float
    value: float
    best: float
    start: int
    stationarity: float


class Ledger:
    """Records every evaluation. Values come in as minimised, and are shown multiplied by `sign`."""

    def __init__(self, max_evaluations: float, max_seconds: float, progress: bool):
        self.max_evaluations, self.max_seconds = max_evaluations, max_seconds
        self.began = time.monotonic()
        self.evaluations = 0
        self.best: Found | None = None
        self.first_value = -np.inf
        self.rows: list[_Row] = []
        self.bar = None
        if progress:
            from tqdm.auto import tqdm

            total = max_evaluations if np.isfinite(max_evaluations) else None
            self.bar = tqdm(total=total, unit=" evaluations")

    @property
    def remaining(self) -> float:
        return self.max_evaluations - self.evaluations

    def require_budget(self) -> None:
        """Raise `OutOfBudget` unless another evaluation is allowed. The objective's first always is."""
        if self.rows and self.remaining <= 0:
            raise OutOfBudget("max_evaluations")
        if self.rows and time.monotonic() - self.began >= self.max_seconds:
            raise OutOfBudget("max_seconds")

    def spend(self) -> None:
        """Count an evaluation that a plan makes for itself, of something other than the objective."""
        self.require_budget()
        self.evaluations += 1
        if self.bar is not None:
            self.bar.update(1)

    def seconds_suffice(self, evaluations: float) -> bool:
        """Whether `evaluations` more fit in the time left, at the recent pace.

        The first includes compilation.
        """
        if len(self.rows) < 4:
            return True
        recent = self.rows[max(1, len(self.rows) - 8) :]
        pace = (recent[-1].seconds - recent[0].seconds) / (len(recent) - 1)
        return recent[-1].seconds + min(evaluations * pace, self.max_seconds / 3) < self.max_seconds

    def record(self, start: int, trial: Trial, found: Found, eligible: bool, sign: float) -> None:
        """Enter an evaluation. Only an `eligible` point can be the answer."""
        value = found.value if np.isfinite(found.value) else np.nan
        if eligible and found.beats(self.best):
            self.first_value = self.first_value if self.best else value
            self.best = found
        best = sign * self.best.value if self.best and self.best.feasible else np.nan
        self.evaluations += 1 + trial.extra_evaluations
        seconds = time.monotonic() - self.began
        self.rows.append(_Row(self.evaluations, seconds, sign * value, best, start, trial.stationarity))
        if self.bar is not None:
            self.bar.set_postfix_str(f"best {best:.9g}, start {start}", refresh=False)
            self.bar.update(1 + trial.extra_evaluations)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def history(self, answer: Found, sign: float) -> History:
        """`best` ends at the answer, which may be a converged point that ties with the lowest."""
        evaluations, seconds, value, best, *rest = map(np.array, zip(*self.rows, strict=True))
        return History(evaluations, seconds, value, sign * np.maximum(sign * best, answer.value), *rest)
