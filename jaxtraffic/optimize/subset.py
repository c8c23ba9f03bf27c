"""Minimisation with few nonzero variables, by greedy forward selection and then single swaps."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .geometry.curvature import Vector
from .geometry.region import FeasibleRegion
from .search import Outcome, Search
from .task import Task

SHORTLIST = 8  # The number of columns that are tried for each addition.
_TRIAL_STEPS = 25
Nudge = Callable[[Vector, FeasibleRegion], Vector]


class Subsets:
    """Short runs with all but a few columns of the variables fixed at zero.

    The variables form rows of `width` columns, and a column is chosen as a whole. `nudge` moves a start
    slightly, away from kinks at which the gradient would mislead.
    """

    def __init__(self, search: Search, task: Task, width: int, most: int, nudge: Nudge):
        self.search, self.task, self.width, self.nudge = search, task, width, nudge
        self.candidates = self.support(np.abs(task.limits.lower) + np.abs(task.limits.upper))
        self.most = min(most, len(self.candidates))

    def support(self, x: Vector) -> list[int]:
        """The columns in use."""
        return np.flatnonzero(self.columns(x)).tolist()

    def columns(self, values: Vector) -> Vector:
        """The size of each column."""
        return np.linalg.norm(values.reshape(-1, self.width), axis=0)

    def bounds(self, chosen: list[int]) -> tuple[Vector, Vector]:
        limits = self.task.limits
        used = np.isin(np.arange(len(limits.lower)) % self.width, chosen)
        return np.where(used, limits.lower, 0), np.where(used, limits.upper, 0)

    def region(self, chosen: list[int]) -> FeasibleRegion:
        lower, upper = self.bounds(chosen)
        return FeasibleRegion(
            self.task.limits._replace(lower=lower, upper=upper), self.task.region.full_scale
        )

    def steepness(self, gradient: Vector, scale: Vector) -> Vector:
        """How fast the objective falls as each column leaves zero. It is negative if it can only rise."""
        limits = self.task.limits
        has_room = np.where(gradient < 0, limits.upper > 0, limits.lower < 0)
        falls = self.columns(np.where(has_room, gradient * scale, 0))
        return np.where(falls > 0, falls, -self.columns(gradient * scale))

    def optimum(self, chosen: list[int], x: Vector, steps: int = _TRIAL_STEPS, starts: int = 1) -> Outcome:
        """A short run from `x`, and from more `starts`."""
        region = self.region(chosen)
        if not region.is_feasible:
            return Outcome(x, np.inf)
        return self.search.explore(region, self.task.starts(self.nudge(x, region), region)[:starts], steps)

    def shortlist(self, x: Vector, barred: list[int], length: int) -> list[int]:
        """The columns along which the objective falls fastest, or all of them without a gradient."""
        candidates = np.setdiff1d(self.candidates, barred)
        at = self.nudge(x, self.region(self.candidates))
        if (gradient := self.search.probe(at, feasible=False).gradient) is None:
            return candidates.tolist()
        steepness = self.steepness(gradient, self.task.region.full_scale)
        return candidates[np.argsort(-steepness[candidates], kind="stable")[:length]].tolist()

    def select(self, x: Vector, chosen: list[int]) -> None:
        """Add the best column until `most` are in use, then swap one at a time while that gains."""
        best, unchanged = self.optimum(chosen, x), 0
        while len(chosen) < self.most:
            added, best = self._best_addition(chosen, best, barred=chosen)
            chosen, unchanged = [*chosen, added], 1  # No swap can improve on the one just added.
        while unchanged < len(chosen) < len(self.candidates):
            dropped, *rest = chosen
            added, swapped = self._best_addition(rest, self.optimum(rest, best.x), barred=chosen)
            margin = 1 + np.sqrt(self.search.tol) * 1e-2 * np.sign(swapped.rank)
            if tuple(margin * swapped.rank) < best.rank:
                chosen, best, unchanged = [*rest, added], swapped, 1
            else:
                chosen, unchanged = [*rest, dropped], unchanged + 1

    def polish(self) -> None:
        """A full run on the columns of the best point so far."""
        if (best := self.search.ledger.best) is None:
            if not self.task.region.is_box:
                raise InputError(
                    f"No choice of {self.most} variables was found that meets the linear constraints."
                )
            return
        region = self.region(self.support(best.x))
        self.search.explore(region, self.task.starts(best.x, region))

    def _best_addition(self, chosen: list[int], current: Outcome, barred: list[int]) -> tuple[int, Outcome]:
        trials = [
            (added, self.optimum([*chosen, added], current.x, starts=self.task.options.starts))
            for added in self.shortlist(current.x, barred, SHORTLIST)
        ]
        return min(trials, key=lambda trial: trial[1].rank)
