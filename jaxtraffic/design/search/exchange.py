"""Choosing which links to toll, by an iterated local search on the relaxation.

Each round removes a few prices at random, and adds those along which the relaxation falls fastest. An L1
penalty then thins them to the number allowed, and the weight is lowered towards the true objective. With a
large weight the relaxation accounts for changes in several routes at once, so one round can make an exchange
that no sequence of single swaps would find.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from ...optimize.subset import Subsets
from ..variables import Floats
from .continuation import Continuation, RelaxedPoint

_WEIGHTS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # Each round starts from one of these, at random.
_FIRST_WEIGHT = 0.8
_MOST_DROPPED = 2
_LEAST_OPENED = 4
# Each candidate's slope is multiplied by a random factor between this and one, to vary the choice.
_LEAST_RANDOM_FACTOR = 0.3
_THINNING_STEPS = 8
_KEPT = 0.7  # The fraction of the prices that survive one thinning.
# As fractions of what one price gains: how much worse than the best a round may be and still be accepted, and
# the least gain that counts as progress.
_TOLERATED, _PROGRESS = 0.3, 0.02
# The search ends after this many rounds without progress: a base, an addition per price, and a maximum.
_PATIENCE, _PATIENCE_PER_PRICE, _MOST_PATIENCE = 16, 4, 36
# After this many rounds without progress, restart from no tolls. Larger random changes do not help, as they
# lead back to the same choice.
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
    """The local search. It runs on the relaxation, and tries each good choice on the true objective."""

    def __init__(self, subsets: Subsets, continuation: Continuation, is_exact: bool):
        self.subsets, self.continuation, self.is_exact = subsets, continuation, is_exact
        self.random = np.random.default_rng(subsets.task.options.seed)
        self.seen: set[tuple[int, ...]] = set()

    def run(self, x: Floats, is_done: Callable[[], bool]) -> None:
        """Search from the prices `x`, with restarts from zero, until progress stops.

        `x` may have more nonzero prices than are allowed.
        """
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
        """The prices that a round may use: the nonzero ones less a few, and about as many new candidates."""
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
