"""Short descents from other points than the best, which end as soon as they head back to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...optimize.search import Search
from ...optimize.task import Task
from ..variables import Floats

ROUGH_STEPS, _ROUGH_TOL = 15, 1e-4
# Two points belong to one optimum if they differ by this fraction of the way from the start, kept within
# these multiples of `scale`.
_SAME, _SAME_AT_LEAST, _SAME_AT_MOST = 0.1, 0.01, 0.05
# Random sampling helps only when there are few variables.
_MOST_SAMPLED, _SAMPLES_PER_VARIABLE, _MOST_SAMPLES, _WIDE_FOLLOWED = 20, 6, 24, 3
# A toll objective is typically one bowl with several dips at its bottom, this far apart in units of `scale`.
_NEAR_DISTANCES, _NEAR_FOLLOWED = np.geomspace(0.4, 0.04, 4), 2


@dataclass(frozen=True)
class Restarts:
    """Attempts to find a better optimum than the search's best."""

    search: Search
    task: Task

    def is_near_best(self, x: Floats) -> bool:
        """Whether a descent from `x` can be taken to end at the best point."""
        if not ((best := self.search.ledger.best) and best.feasible):
            return False
        reach = np.clip(_SAME * self._distance(best.x, self.task.x0), _SAME_AT_LEAST, _SAME_AT_MOST)
        return bool(self._distance(x, best.x) <= reach)

    def descend(self, x: Floats) -> None:
        ledger, region = self.search.ledger, self.task.region
        best, starts = ledger.best, [region.project(region.reduce(x))]
        if best is None or np.array_equal(best.x, x):  # A probe has found it, so it is no optimum yet.
            self.search.explore(region, starts, ROUGH_STEPS, _ROUGH_TOL)
            return
        # The first step must not jump over an optimum that lies between the two.
        radius = max(self._distance(x, best.x) / 2, _SAME_AT_LEAST)
        self.search.explore(
            region,
            starts,
            ROUGH_STEPS,
            _ROUGH_TOL,
            radius=radius,
            until=lambda trial: ledger.best is best and self.is_near_best(trial),
        )

    def sample(self) -> None:
        """Descend from the best of some random points: first anywhere, and then around the best point."""
        region, size = self.task.region, len(self.task.region.scale)
        if size > _MOST_SAMPLED:
            return
        random = np.random.default_rng([self.task.options.seed, 1])
        count = min(_SAMPLES_PER_VARIABLE * size, _MOST_SAMPLES)
        wide = region.draw(region.reduce(self.task.x0), count, random)
        # On a line, a descent from afar could only end among the near points.
        self._descend_from_best(wide, min(size, _WIDE_FOLLOWED) if size > 1 else 0)
        if best := self.search.ledger.best:
            directions = random.normal(size=(len(_NEAR_DISTANCES), size))
            steps = directions * (_NEAR_DISTANCES / np.abs(directions).max(1))[:, None]
            near = [region.project(region.reduce(best.x) + step) for step in (*steps, *-steps)]
            self._descend_from_best(near, _NEAR_FOLLOWED)

    def _descend_from_best(self, points: Sequence[Floats], count: int) -> None:
        """Descend from `count` of the points, or at least from one that beats the best so far."""
        ledger, before = self.search.ledger, self.search.ledger.best
        xs = [x for x in map(self.task.region.expand, np.unique(points, axis=0)) if not self.is_near_best(x)]
        ranks = [(found.violation, found.value) for found in map(self.search.probe, xs)]
        finite = sorted((rank, number) for number, rank in enumerate(ranks) if np.isfinite(rank).all())
        for _, number in finite[: max(count, ledger.best is not before)]:
            self.descend(xs[number])

    def _distance(self, x: Floats, other: Floats) -> float:
        return float(np.abs(self.task.region.reduce(x - other)).max())
