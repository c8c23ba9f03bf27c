"""Choosing which links to toll: an iterated local search on the relaxation.

A round drops a few prices at random, opens those that the relaxed gradient favours, thins them back to the
number allowed, and tightens the relaxation. A loose relaxation sees several routes change at once, so one
round can make an exchange that no sequence of single swaps would.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from ...optimize.subset import Subsets
from ..variables import Floats
from .continuation import Continuation, RelaxedPoint

_WEIGHTS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
_FIRST_WEIGHT = 0.8
_MOST_DROPPED = 2
_LEAST_OPENED = 4
# The random factor on each candidate's promise is between this and one.
_LEAST_RANDOM_FACTOR = 0.3
_THINNING_STEPS = 8
_KEPT = 0.7
# In units of one price's worth: how much worse than the best a round may be and still be built on, and
# the least gain that counts as progress.
_TOLERATED, _PROGRESS = 0.3, 0.02
# The rounds without progress after which to stop: some, more for each price, and at most.
_PATIENCE, _PATIENCE_PER_PRICE, _MOST_PATIENCE = 16, 4, 36
# Larger kicks lead back to the same choice. A fresh walk does not.
_WALK_PATIENCE = 8
_INCUMBENT_STEPS = 12


@dataclass
class _Incumbent:
    """The least value so far, what one price is worth there, and the rounds since the last real gain."""

    value: float = np.inf
    worth: float = 0.0
    idle: int = 0

    def update(self, value: float, worth: float) -> None:
        if value < self.value - _PROGRESS * self.worth:
            self.idle = 0
        if value < self.value:
            self.value, self.worth = value, worth


class Exchange:
    """The rounds. They walk on the relaxation, and hand each good choice to the search for the true goal."""

    def __init__(self, subsets: Subsets, continuation: Continuation, is_exact: bool):
        self.subsets, self.continuation, self.is_exact = subsets, continuation, is_exact
        self.random = np.random.default_rng(subsets.task.options.seed)
        self.seen: set[tuple[int, ...]] = set()

    def run(self, x: Floats, is_done: Callable[[], bool]) -> None:
        """Walk from the prices `x`, however many are in use, and then from none, until nothing is gained."""
        subsets = self.subsets
        patience = subsets.task.options.starts * min(
            _PATIENCE + _PATIENCE_PER_PRICE * subsets.most,
            _MOST_PATIENCE,
            2 * comb(len(subsets.candidates), subsets.most),
        )
        overall, walk, weight = _Incumbent(), _Incumbent(), _FIRST_WEIGHT
        while overall.idle < patience and not is_done():
            if walk.idle >= _WALK_PATIENCE:
                x, walk = np.zeros_like(x), _Incumbent()
            found = self._round(x, weight, cutoff=walk.value + _TOLERATED * walk.worth)
            weight = float(self.random.choice(_WEIGHTS))
            overall.idle, walk.idle = overall.idle + 1, walk.idle + 1
            if found is None:
                continue
            x, worth = found.x, self.continuation.gain_scale(found.value) / subsets.most
            if found.value < overall.value or not self.is_exact:
                subsets.optimum(subsets.support(x), x, _INCUMBENT_STEPS)
            overall.update(found.value, worth)
            walk.update(found.value, worth)

    def _round(self, x: Floats, weight: float, cutoff: float) -> RelaxedPoint | None:
        subsets, continuation = self.subsets, self.continuation
        opened = self._opened(x, weight)
        lower, upper = self._bounds_with_zero(opened)
        start = subsets.nudge(np.clip(x, lower, upper), subsets.region(opened))
        point = continuation.descend(start, lower, upper, weight, steps=_THINNING_STEPS)
        while len(opened) > subsets.most and np.isfinite(point.value):
            lower, upper = self._bounds_with_zero(opened)
            point = continuation.thin(point, lower, upper, weight, len(opened), _THINNING_STEPS)
            opened = self._largest(point.x, opened)
        if np.isinf(point.value) or tuple(opened) in self.seen:
            return None
        self.seen.add(tuple(opened))
        return continuation.tighten(point.x, *subsets.bounds(opened), weight, cutoff)

    def _opened(self, x: Floats, weight: float) -> list[int]:
        """The prices in use but for a few, and about as many again."""
        subsets, used = self.subsets, self.subsets.support(x)
        dropped = self.random.permutation(used)[: self.random.integers(_MOST_DROPPED + 1)]
        gradient = self.continuation.evaluate(x, weight).gradient
        unused = np.setdiff1d(subsets.candidates, used)
        promise = subsets.steepness(gradient, self.continuation.scale)[unused]
        ranked = unused[
            np.argsort(-promise * self.random.uniform(_LEAST_RANDOM_FACTOR, 1, len(unused)), kind="stable")
        ]
        count = max(_LEAST_OPENED, subsets.most) + max(subsets.most - len(used), 0)
        return np.union1d(np.setdiff1d(used, dropped), ranked[:count]).astype(int).tolist()

    def _largest(self, x: Floats, opened: list[int]) -> list[int]:
        """Those that survive one thinning. Prices at zero stay only to make up the number allowed."""
        sizes = self.subsets.columns(x / self.continuation.scale)[opened]
        count = max(self.subsets.most, min(int(_KEPT * len(opened)), np.count_nonzero(sizes)))
        return sorted(np.array(opened)[np.argsort(-sizes, kind="stable")[:count]].tolist())

    def _bounds_with_zero(self, opened: list[int]) -> tuple[Floats, Floats]:
        lower, upper = self.subsets.bounds(opened)
        return np.minimum(lower, 0), np.maximum(upper, 0)
