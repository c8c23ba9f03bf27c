"""What a search for projects knows so far: the values of choices, the best, the bound and the time."""

import os
import time
from collections.abc import Iterator

import numpy as np

from ..optimize.ledger import OutOfBudget
from ..optimize.result import History
from .candidates import Choice, Floats
from .rules import Rules
from .values import Values

TIE = 1e-10  # Values this close, relative to their size, differ only by what their solves left.
_SMALL_BATCH, _LARGE_BATCH = 32, 256
# A large batch solves three times as fast, but has a program of its own. This many solves repay compiling it.
_LONG_SEARCH = 1000
_BATCH_CELLS = 8_000_000  # Links times zones, classes and members: a few seconds' work.


class Record:
    """Solves each choice once. All values are as minimised.

    Attributes:
        best: The best allowed choice so far. Of those that tie, it is the cheapest.
        value: Its value, or infinity.
        bound: What no allowed choice can beat, or NaN.
    """

    def __init__(self, values: Values, rules: Rules, began: float, max_seconds: float, progress: bool):
        self.values, self.rules, self.began, self.max_seconds = values, rules, began, max_seconds
        self.best: Choice | None = None
        self.value, self.bound, self.solves = np.inf, np.nan, 0
        network = values.start.network
        cells = values.start.class_flow.size * network.num_zones
        self._most_in_batch = max(_BATCH_CELLS // cells, os.cpu_count() or 1, 2)
        self._known: dict[bytes, float] = {}
        self._rows: list[tuple[int, float, float, float]] = []
        self._bar = None
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="Projects", unit=" solves")

    @property
    def centre(self) -> Choice:
        """The best choice, or every project while there is none."""
        return np.ones(len(self.values.candidates), bool) if self.best is None else self.best

    @property
    def batch_size(self) -> int:
        return min(self._most_in_batch, _LARGE_BATCH if self.solves > _LONG_SEARCH else _SMALL_BATCH)

    def parts(self, count: int, size: int | None = None) -> Iterator[slice]:
        """Batches of so many solves. Raises `OutOfBudget` once time is up and there is a choice to show."""
        size = size or self.batch_size
        for first in range(0, count, size):
            self.require_time()
            yield slice(first, first + size)
            self.solves += min(size, count - first)
            self._show()

    def require_time(self) -> None:
        if self.best is not None and time.monotonic() - self.began >= self.max_seconds:
            raise OutOfBudget("max_seconds")

    def evaluate(self, choices: Choice) -> Floats:
        """The values of these choices. Any that the rules allow may become the best."""
        unknown = np.array(list({y.tobytes(): y for y in choices if y.tobytes() not in self._known}.values()))
        for part in self.parts(len(unknown), None if self.values.are_batched else 1):
            found = zip(unknown[part], self.values(unknown[part]).tolist(), strict=True)
            for solves, (choice, value) in enumerate(found, self.solves + 1):
                self._enter(choice, value, solves)
        return self.known(choices)

    def known(self, choices: Choice) -> Floats:
        """The same without a solve, and so NaN for a choice that has had none."""
        return np.array([self._known.get(choice.tobytes(), np.nan) for choice in choices])

    def history(self) -> History:
        solves, seconds, value, best = map(np.array, zip(*self._rows, strict=True))
        value, best = (self.values.sign * np.where(np.isinf(each), np.nan, each) for each in (value, best))
        return History(solves, seconds, value, best, np.zeros_like(solves), np.full(len(solves), np.nan))

    def close(self) -> None:
        if self._bar is not None:
            self._show()
            self._bar.close()

    def _enter(self, choice: Choice, value: float, solves: int) -> None:
        self._known[choice.tobytes()] = value
        if self.rules.allow(choice):
            is_best = value < np.inf and self._beats_best(choice, value)
            self._rows.append(
                (solves, time.monotonic() - self.began, value, value if is_best else self.value)
            )
            if is_best:
                self.best, self.value = choice, value

    def _beats_best(self, choice: Choice, value: float) -> bool:
        if self.best is None or abs(value - self.value) > TIE * abs(self.value):
            return value < self.value
        costs = self.values.candidates.costs
        return bool((costs @ choice, choice.sum()) < (costs @ self.best, self.best.sum()))

    def _show(self) -> None:
        if self._bar is not None:
            gap = relative_gap(self.value, min(self.bound, self.value))
            left = "no bound" if np.isnan(gap) else f"gap {100 * gap:.3g} %"
            self._bar.set_postfix_str(f"best {self.values.sign * self.value:.9g}, {left}", refresh=False)
            self._bar.update(self.solves - self._bar.n)


def relative_gap(value: float, bound: float) -> float:
    distance = abs(value - bound)
    return distance / abs(value) if value else distance and distance * np.inf
