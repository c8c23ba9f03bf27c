"""The stages of a design's search: local descent, attempts at better optima, and the choice of links."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...equilibrium.result import Equilibrium
from ...model.problem import Problem
from ...optimize.geometry.region import FeasibleRegion
from ...optimize.ledger import OutOfBudget
from ...optimize.search import Search
from ...optimize.subset import SHORTLIST, Subsets
from ...optimize.task import Task
from ..variables import Floats
from .continuation import Continuation
from .exchange import Exchange
from .relaxation import Relaxation
from .repricing import descend_and_reprice
from .restarts import ROUGH_STEPS, Restarts

# The search ends once the gap to the bound is this fraction of what it was at the start.
_AT_BOUND = 1e-6
# The relaxation's first weight when starting from `x0`, and from marginal-cost tolls.
_LOOSE, _MODERATE = 3.2, 0.2
# The relaxation ignores constraints. If any binds, it is of use only with too many variables to sample well.
_MOST_SAMPLED_WELL = 4
# A step of this fraction of a variable's `scale` is enough to break a tie between classes.
_NUDGE = 1e-3
_MOST_NUDGES = 16


def values_of_time_differ(problem: Problem) -> bool:
    return len({float(users.value_of_time) for users in problem._users}) > 1


@dataclass(frozen=True)
class SearchPlan:
    """The search for one design, with what is known about it beside its objective.

    Attributes:
        classes_tie: Whether classes face equal costs at zero prices and different costs at any others. The
            objective then has a kink at zero, where the gradient is wrong in every direction: it moves all
            classes in proportion, while a real toll sorts them.
        marginal_prices: From an equilibrium to the variables that best match its marginal-cost tolls.
        relaxation: The smooth approximation of the objective, for toll problems.
    """

    task: Task
    classes_tie: bool
    marginal_prices: Callable[[Equilibrium], Floats] | None = None
    relaxation: Relaxation | None = None

    def descend(self, search: Search) -> None:
        """Find a local optimum, and then look for better ones."""
        task, x = self.task, self.task.x0
        if self.classes_tie:
            search.probe(x)
            x = self._nudge(x, task.region)
        # With one variable, sampling finds what repricing and the relaxation would, for fewer solves.
        if self.marginal_prices and len(task.region.scale) > 1 and not task.options.constrained:
            x = descend_and_reprice(search, task, self.marginal_prices, x)
        search.explore(task.region, task.starts(x))
        # These stages are optional. If the budget ends during them, the best run still keeps its own status.
        with suppress(OutOfBudget):
            for look in (self._follow_relaxation, self._sample, self._leave_ties):
                if len(task.region.scale) and not self._is_at_bound(search):
                    look(search)

    def descend_from_optimum(self, search: Search) -> None:
        """Try the system optimum's tolls first. If they reach the bound, nothing is left to search for."""
        relaxation, region = self.relaxation, self.task.region
        if relaxation and self.marginal_prices and relaxation.is_exact:
            search.probe(self.task.x0)
            start = region.project(region.reduce(self.marginal_prices(relaxation.optimum)))
            search.probe(region.expand(start))
            if self._is_at_bound(search):
                search.explore(region, [start])
                return
        self.descend(search)

    def choose(self, search: Search, width: int, most: int) -> None:
        """Use at most `most` of the `width` prices."""
        subsets = Subsets(search, self.task, width, most, self._nudge)
        relaxation, x0 = self.relaxation, self.task.x0
        if not (relaxation and relaxation.is_usable and subsets.most):
            subsets.select(x0, [])
        elif relaxation.is_like_goal and self._has_only_bounds():
            start = np.where(self._is_given(x0), x0, 0)
            self._first_guess(subsets, start)
            self._exchange(subsets, relaxation, start)
            if not relaxation.is_exact:
                self._swap_from_best(subsets)
        else:
            subsets.select(x0, [])
            selected = search.ledger.best
            self._exchange(subsets, relaxation, np.zeros_like(x0))
            if search.ledger.best is not selected:
                self._swap_from_best(subsets)
        subsets.polish()

    def runs_to_choose(self, width: int, most: int) -> int:
        """About how many descents on the objective itself `choose` makes."""
        is_relaxed = self.relaxation and self.relaxation.is_usable and self.relaxation.is_exact
        return 1 if is_relaxed and self._has_only_bounds() else most * min(width, SHORTLIST)

    def _first_guess(self, subsets: Subsets, start: Floats) -> None:
        """Find a quick answer, in case the budget ends before the first round of exchanges does."""
        given = subsets.support(start)[: subsets.most]
        subsets.optimum(given, start, ROUGH_STEPS)
        wanted = subsets.most - len(given)
        subsets.optimum(given + subsets.shortlist(start, given, wanted)[:wanted], start, ROUGH_STEPS)

    def _exchange(self, subsets: Subsets, relaxation: Relaxation, start: Floats) -> None:
        is_exact = relaxation.is_exact and self._has_only_bounds()
        exchange = Exchange(subsets, Continuation(relaxation, subsets.search.ledger), is_exact)
        exchange.run(start, lambda: self._is_at_bound(subsets.search))

    def _swap_from_best(self, subsets: Subsets) -> None:
        if (best := subsets.search.ledger.best) and not self._is_at_bound(subsets.search):
            subsets.select(best.x, subsets.support(best.x))

    def _follow_relaxation(self, search: Search) -> None:
        """Follow the relaxation's minimum from the start, and from the system optimum's tolls."""
        relaxation, limits, size = self.relaxation, self.task.limits, len(self.task.region.scale)
        if not (relaxation and relaxation.is_usable and self.marginal_prices):
            return
        rounds = search.leader.rounds if search.leader else None
        if size == 1 or (size <= _MOST_SAMPLED_WELL and rounds and rounds.multipliers.any()):
            return
        continuation, cutoff = Continuation(relaxation, search.ledger), np.inf
        restarts = Restarts(search, self.task)
        if relaxation.is_exact and search.ledger.best and search.ledger.best.feasible:
            cutoff = continuation.evaluate(search.ledger.best.x).value
        for x, weight in [(self.task.x0, _LOOSE), (self.marginal_prices(relaxation.optimum), _MODERATE)]:
            start = self._nudge(x, self.task.region)
            found = continuation.tighten(
                start, limits.lower, limits.upper, weight, cutoff, restarts.is_near_best
            )
            if found:
                cutoff = found.value if self._has_only_bounds() else cutoff
                restarts.descend(found.x)

    def _sample(self, search: Search) -> None:
        Restarts(search, self.task).sample()

    def _leave_ties(self, search: Search) -> None:
        """Try a small step in each price at zero, where tied classes give a different slope on each side."""
        if not self.classes_tie or (best := search.ledger.best) is None:
            return
        region, limits = self.task.region, self.task.limits
        gradient = search.probe(best.x).gradient
        slopes = np.zeros_like(best.x) if gradient is None else gradient * region.full_scale
        sides = [(1, limits.upper > 0), (-1, limits.lower < 0)]
        moves = [
            (sign * slopes[k], k, sign) for sign, room in sides for k in np.flatnonzero(room & (best.x == 0))
        ]
        for _, variable, sign in sorted(moves)[:_MOST_NUDGES]:
            before = search.ledger.best or best
            x = before.x.copy()
            x[variable] += sign * _NUDGE * region.full_scale[variable]
            search.probe(x := region.expand(region.project(region.reduce(x))))
            if search.ledger.best is not before:
                Restarts(search, self.task).descend(x)

    def _nudge(self, x: Floats, region: FeasibleRegion) -> Floats:
        """If classes tie at zero prices, move each such price by a different small amount."""
        if not self.classes_tie:
            return x
        lower, upper = region.limits.lower, region.limits.upper
        sizes = np.random.default_rng(self.task.options.seed).uniform(0.1, 1, len(x))
        step = _NUDGE * sizes * region.full_scale * np.where(upper > 0, 1, -1)
        return np.where(x == 0, np.clip(step, np.minimum(lower, 0), np.maximum(upper, 0)), x)

    def _is_given(self, x0: Floats) -> Floats:
        """Where the start is the user's choice, and not zero moved within the bounds."""
        return x0 != np.clip(0, self.task.limits.lower, self.task.limits.upper)

    def _has_only_bounds(self) -> bool:
        return self.task.region.is_box and not self.task.options.constrained

    def _is_at_bound(self, search: Search) -> bool:
        best = search.ledger.best
        if not (self.relaxation and best and best.feasible):
            return False
        bound = search.objective.sign * self.relaxation.bound
        return best.value - bound <= _AT_BOUND * (search.ledger.first_value - bound) + search.tol * abs(bound)
