"""The objective at choices of projects, each from an equilibrium that has converged."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..design.day import average_hours
from ..design.objectives import Goal
from ..equilibrium.batch.solve import solve_batch
from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import InputError
from ..model.values import Editable
from .candidates import Candidates, Choice, Floats, has_own_capacity

_TOTALS = ("total_time", "welfare", "revenue")


class Values:
    """Values as they are minimised: NaN after a failed solve, and infinite for a choice that is ruled out.

    That is one which breaks a cap, or which leaves trips without a route that other projects would give them.

    Attributes:
        start: The equilibrium with every project, from which the solves start.
        settings: The user's keywords for each solve.
    """

    def __init__(self, candidates: Candidates, goal: Goal, settings: Mapping[str, Any]):
        self.candidates, self.goal, self.sign = candidates, goal, -1.0 if goal.maximize else 1.0
        # This solve names any bad input, and the trips that no choice gives a route.
        self.start = solve(candidates.built(np.ones(len(candidates), bool)), strict=False, **settings)
        self.settings = {**settings, "unreachable": "skip", "strict": False}
        whole = candidates.whole
        # A closed link is as good as absent, unless the objective reads its time or others feel its flow.
        self.are_batched = (
            goal.name in _TOTALS
            and isinstance(whole.cost, Editable)
            and not any(np.asarray(hour.background)[candidates.new].any() for hour in average_hours(whole))
            # A batch cannot vary the capacity that a period states for itself.
            and not (len(candidates.widened) and any(map(has_own_capacity, whole.periods)))
        )

    def __call__(self, choices: Choice) -> Floats:
        if not self.are_batched:
            return np.array([self.of(self.equilibrium(choice)) for choice in choices])
        candidates = self.candidates
        batch = solve_batch(
            candidates.whole,
            closed=candidates.closed(choices),
            cost={"capacity": candidates.capacity(choices)} if len(candidates.widened) else None,
            start=self.start,
            **self.settings,
        )
        return self.of(batch)

    def equilibrium(self, choice: Choice) -> Equilibrium:
        return solve(self.candidates.built(choice), start=self.start, **self.settings)

    def of(self, eq: Equilibrium) -> Floats:
        """The value of an equilibrium, or of each in a batch."""
        status = np.asarray(eq.status.name)
        unassigned, value = (
            np.asarray(eq.unassigned).reshape(*status.shape, -1),
            np.full(status.shape, np.nan),
        )
        is_ruled_out = exceeds(unassigned.sum(-1), self.start) | (status == "infeasible")
        if status.ndim or (status == "converged" and not is_ruled_out):
            value = np.asarray(self.goal.measure(eq), float)
        if value.shape != status.shape:
            raise InputError(f"The objective must return one number, not an array of shape {value.shape}.")
        return np.where(is_ruled_out, np.inf, np.where(status == "converged", self.sign * value, np.nan))


def exceeds(unassigned: Any, start: Equilibrium) -> Choice:
    """Whether these are more trips without a route than there are with every project."""
    return unassigned > float(np.sum(start.unassigned)) * (1 + 64 * np.finfo(start.flow.dtype).eps)
