"""One run of a local method from one start: its trials, its share of the budget and its best point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from .constraints.multipliers import BudgetNearlySpent, MethodOfMultipliers
from .constraints.penalty import Penalty
from .constraints.scaling import Visit
from .constraints.visits import Visits
from .geometry.curvature import Vector
from .geometry.region import FeasibleRegion
from .ledger import Found, Ledger
from .methods.base import Minimizer, RunStatus, Sample, Subproblem, Trial, Trials, descend
from .objective import Evaluation, Objective

# Evaluations kept in reserve to restore feasibility, so that a search that is cut short still ends feasible.
_RESTORATION_STEPS = 12


class _Exhausted(Exception):
    """This run has used up its share of the evaluations."""


class LocalRun:
    """One run, driven in either of two ways.

    `alone` evaluates the trials itself. For a batch of runs, the caller evaluates each `trial`, and then
    calls `record` and `advance`.

    Attributes:
        allowance: The evaluations left to it.
        ending: None until it has ended.
    """

    def __init__(
        self,
        number: int,
        point: Vector,
        region: FeasibleRegion,
        tol: float,
        method: Minimizer,
        objective: Objective,
        ledger: Ledger,
        final_tol: float,
        radius: float,
        until: Callable[[Vector], bool] | None,
    ):
        self.radius, self.until = min(radius, Subproblem.radius), until
        self.number, self.region, self.tol, self.method = number, region, tol, method
        self.objective, self.ledger = objective, ledger
        self.best: Found | None = None
        self.ending: RunStatus | None = None
        self.rounds = None
        if objective.is_equality is not None and len(objective.is_equality):
            visits = Visits(objective.is_equality, region, final_tol)
            self.rounds = MethodOfMultipliers(method, visits, self._subproblem)
        self.trials = self._trials(point)
        self.trial = next(self.trials)
        self.allow(np.inf)

    @property
    def x(self) -> Vector:
        return self.region.expand(self.trial.point)

    @property
    def penalty(self) -> Penalty | None:
        return self.rounds.visits.penalty if self.rounds else None

    def allow(self, evaluations: float, batch_size: int = 1) -> None:
        """Set the allowance. `batch_size` runs draw on the ledger's budget at once."""
        self.allowance, self.batch_size = evaluations, batch_size
        wanted = _RESTORATION_STEPS * (1 if self.method.uses_gradient else 1 + len(self.region.scale))
        self.reserve = min(wanted, min(evaluations, self.ledger.remaining / batch_size) / 2)

    def alone(self, state: PyTree) -> None:
        """Run to the end, with warm starts from `state`."""
        self.state = state
        try:
            while self.ending is None:
                self.advance(self._evaluate_trial())
        except _Exhausted:
            self.ending = RunStatus("max_evaluations")
        finally:
            self.state = None

    def record(self, result: Evaluation, state: Callable[[], PyTree]) -> Sample:
        """Enter the evaluation of the trial in the ledger, and return it as the method sees it."""
        point, region = self.trial.point, self.region
        gradient = np.empty(0) if result.gradient is None else result.gradient[region.free] * region.scale
        sample, feasible = Sample(point, result.value, gradient), True
        if self.rounds:
            jacobian = None if result.jacobian is None else result.jacobian[:, region.free] * region.scale
            visit = Visit(point, result.value, result.constraints, gradient, jacobian)
            sample, feasible = self.rounds.visits.observe(visit)
        found, inside = Found(self.x, result.value, result.violation, feasible, state), region.contains(point)
        if inside and found.beats(self.best):
            self.best = found
        self.allowance -= 1 + self.trial.extra_evaluations
        self.ledger.record(self.number, self.trial, found, inside, self.objective.sign)
        return sample if np.isfinite(sample.value) else sample._replace(value=np.nan)

    def advance(self, sample: Sample) -> None:
        """Tell the method what its trial gave, and take its next one."""
        try:
            self._take(self.trials.send(sample))
            if call := self._budget_warning():
                self._take(self.trials.throw(call))
        except StopIteration as stop:
            self.ending = stop.value
        else:
            if self.allowance <= 0:
                self.ending = RunStatus("max_evaluations", self.trial.stationarity)
            elif self.until and self.until(self.x):
                self.ending = RunStatus("stalled")

    def _trials(self, point: Vector) -> Trials:
        if self.rounds:
            return (yield from self.rounds.run(point))
        start = yield Trial(point)
        return (yield from descend(self.method, start, self._subproblem()))

    def _subproblem(self) -> Subproblem:
        traceable, unflatten = self.objective.traceable(self.penalty), self.objective.layout.unflatten
        return Subproblem(
            self._evaluate, self.tol, self.region, traceable, unflatten, self.ledger.first_value, self.radius
        )

    def _evaluate(self, point: Vector) -> Sample:
        if self.batch_size > 1:
            raise InputError(
                f"{type(self.method).__name__}.run both yields and calls evaluate, so its starts cannot be "
                "evaluated together. Yield every point, or pass batch=False."
            )
        if call := self._budget_warning():
            raise call
        if self.allowance <= 0:
            self.ledger.require_budget()
            raise _Exhausted
        self._take(point)
        return self._evaluate_trial()

    def _evaluate_trial(self) -> Sample:
        self.ledger.require_budget()
        result = self.objective(self.x, self.state, self.penalty)
        self.state = result.state
        return self.record(result, lambda: result.state)

    def _take(self, trial: Any) -> None:
        trial = trial if isinstance(trial, Trial) else Trial(trial)
        point, (lower, upper, *_) = np.asarray(trial.point, float), self.region.points
        if point.shape != lower.shape:
            raise InputError(
                f"{type(self.method).__name__}.run asked for a point of shape {point.shape}, "
                f"but its start has shape {lower.shape}."
            )
        self.trial = trial._replace(point=np.clip(point, lower, upper))

    def _budget_warning(self) -> BudgetNearlySpent | None:
        if not (self.rounds and self.rounds.in_round):
            return None
        if min(self.allowance, self.ledger.remaining / self.batch_size) <= self.reserve:
            return BudgetNearlySpent("max_evaluations")
        return (
            None
            if self.ledger.seconds_suffice(self.reserve * self.batch_size)
            else BudgetNearlySpent("max_seconds")
        )
