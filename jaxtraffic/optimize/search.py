"""Running a method from several starts, one after another or as a batch, under one budget."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..errors import ConvergenceError
from ..status import StatusName
from .constraints.penalty import Penalty
from .geometry.curvature import Vector
from .geometry.region import FeasibleRegion
from .ledger import Found, Ledger, OutOfBudget
from .methods.base import Minimizer, RunStatus, Trial, can_batch
from .objective import Evaluation, Objective
from .result import Minimum
from .run import LocalRun

_EVALUATIONS_PER_START = 2000
_EVALUATIONS_PER_VARIABLE = 500  # For a method without gradients.
_ROUNDS = 3  # About how many times as long a run takes under constraints.
_REFINING_RADIUS = 0.03  # The first step from a point that is probably close to an optimum.


class Outcome(NamedTuple):
    """Where one start led.

    Attributes:
        value: The objective as minimised. It is infinite if no evaluation succeeded.
        violation: The largest violation of the constraints, or zero if they count as met.
    """

    x: Vector
    value: float
    violation: float = 0.0

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better."""
        return self.violation if np.isfinite(self.value) else np.inf, self.value


class Search:
    """An objective, a method and a ledger. `explore` may be called many times before `finish`.

    Attributes:
        runs: Those of the latest exploration.
        leader: The run with the best point. A probe may have found a better one.
        thorough: The best run that was neither kept short nor given a rough tolerance.
        converged: The best run that converged to the full tolerance.
    """

    def __init__(
        self, objective: Objective, method: Minimizer, ledger: Ledger, tol: float, batch: bool | None
    ):
        self.objective, self.method, self.ledger, self.tol = objective, method, ledger, tol
        self.batch = batch
        self.runs: list[LocalRun] = []
        self.leader: LocalRun | None = None
        self.thorough: LocalRun | None = None
        self.converged: LocalRun | None = None

    def explore(
        self,
        region: FeasibleRegion,
        points: Sequence[Vector],
        steps: float = np.inf,
        tol: float = 0,
        *,
        radius: float = np.inf,
        until: Callable[[Vector], bool] | None = None,
    ) -> Outcome:
        """Run from each point and return the best outcome. Few `steps` or a larger `tol` make it rough.

        `radius` limits the first step. A run is given up once `until` holds for its next trial's variables.
        """
        self.method._require_size(len(region.scale))
        most, tol = self._allowance(steps, len(region.scale)), max(tol, self.tol)
        shared = self.method, self.objective, self.ledger, self.tol, radius, until
        self.runs = runs = [
            LocalRun(number, point, region, tol, *shared) for number, point in enumerate(points)
        ]
        try:
            if len(runs) > 1 and self._batches():
                self._run_batched(most)
            else:
                for done, run in enumerate(runs):
                    run.allow(min(most, np.ceil(self.ledger.remaining / (len(runs) - done))))
                    run.alone(self.best_state())
        finally:
            self._remember_best_runs(runs, thorough=np.isinf(steps))
        if (winner := _best_of(runs)) is None or winner.best is None:
            return Outcome(region.expand(points[0]), np.inf)
        return Outcome(winner.best.x, winner.best.value, winner.best.rank[0])

    def probe(self, x: Vector, feasible: bool = True) -> Evaluation:
        """One evaluation outside any run. It counts towards the first start.

        Unless `feasible`, `x` cannot be the answer. Under constraints the gradient is the Lagrangian's.
        """
        self.ledger.require_budget()
        result = self.objective(x, self.best_state(), self._lagrangian())
        found = Found(x, result.value, result.violation, result.violation == 0, lambda: result.state)
        self.ledger.record(0, Trial(x), found, feasible, self.objective.sign)
        return result

    def finish(self, plan: Callable[["Search"], object]) -> Minimum:
        """Carry out `plan(self)` for as long as the budget and the user allow, and report the best point."""
        cut_short = None
        try:
            plan(self)
            self._refine_best()
        except OutOfBudget as reason:
            cut_short = RunStatus(reason.args[0], self.ledger.rows[-1].stationarity)
        except KeyboardInterrupt:
            if self.ledger.best is None:
                raise
            cut_short = RunStatus("interrupted")
        finally:
            self.ledger.close()
        if (best := self.ledger.best) is None:
            what = "The objective" if self.objective.is_equality is None else "The objective or a constraint"
            raise ConvergenceError(
                f"{what} is not finite at any start, or the equilibrium that it needs could not be "
                "solved there. Evaluate it at the start to see why, or try more starts."
            )
        run = None if cut_short else self._run_to_report()
        if run and run.best and not np.array_equal(run.best.x, best.x):
            best = run.best
        return self._report(
            best, run or self.leader, cut_short or (run and run.ending) or RunStatus("stalled")
        )

    def best_state(self) -> PyTree:
        """The objective's state at the best point so far, or its first state."""
        return self.ledger.best.state() if self.ledger.best else self.objective.state

    def _remember_best_runs(self, runs: list[LocalRun], thorough: bool) -> None:
        self.leader = _best_of([self.leader, *runs])
        ended = [(run, run.ending.status) for run in runs if run.ending and run.tol == self.tol]
        self.converged = _best_of([self.converged, *(run for run, status in ended if status == "converged")])
        self.thorough = _best_of([self.thorough, *(run for run, _ in ended if thorough)])

    def _run_to_report(self) -> LocalRun | None:
        """A full run whose point is the best or ties with it, so that its status can be reported."""
        if (best := self.ledger.best) is None:
            return None
        gain = abs(self.ledger.first_value - best.value)
        tol = self.tol if self.objective.is_equality is None else self.tol ** (2 / 3)
        tied = best.rank[0], best.value + tol * max(abs(best.value), min(gain, 1))
        runs = (run for run in (self.converged, self.thorough) if run and run.best and run.best.rank <= tied)
        return next(runs, None)

    def _refine_best(self) -> None:
        """Run again from the best point if a probe or a rough run found it, as it may not be stationary."""
        if (best := self.ledger.best) is None or not best.feasible or self._run_to_report():
            return
        for run in filter(None, [self.leader, *self.runs[:1]]):
            limits = run.region.limits
            if ((limits.lower <= best.x) & (best.x <= limits.upper)).all():
                self.explore(run.region, [run.region.reduce(best.x)], radius=_REFINING_RADIUS)
                return

    def _report(self, best: Found, run: LocalRun | None, ending: RunStatus) -> Minimum:
        entries = 0 if self.objective.is_equality is None else len(self.objective.is_equality)
        rounds = (
            run.rounds if run and run.best and best.feasible and np.array_equal(run.best.x, best.x) else None
        )
        return Minimum(
            x=self.objective.layout.to_jax(best.x),
            value=self.objective.sign * best.value,
            status=StatusName(ending.status if best.feasible else "infeasible"),
            stationarity=ending.stationarity if best.feasible else np.nan,
            evaluations=self.ledger.evaluations,
            history=self.ledger.history(best, self.objective.sign),
            state=best.state(),
            violation=best.violation,
            multipliers=rounds.multipliers if rounds and rounds.is_settled else np.full(entries, np.nan),
        )

    def _allowance(self, steps: float, variables: int) -> float:
        """The evaluations that one run may take."""
        default = _EVALUATIONS_PER_START
        if not self.method.uses_gradient:
            steps, default = steps * (1 + variables), max(default, _EVALUATIONS_PER_VARIABLE * variables)
        if np.isinf(self.ledger.max_evaluations) and np.isinf(self.ledger.max_seconds):
            steps = min(steps, default)
        return steps if self.objective.is_equality is None else _ROUNDS * steps

    def _batches(self) -> bool:
        return can_batch(self.method) and self.objective.batches_well if self.batch is None else self.batch

    def _lagrangian(self) -> Penalty | None:
        if (is_equality := self.objective.is_equality) is None or not len(is_equality):
            return None
        rounds = self.leader.rounds if self.leader else None
        multipliers = rounds.multipliers if rounds else np.zeros(len(is_equality))
        return Penalty(multipliers, np.full(len(is_equality), 1e-30), is_equality)

    def _run_batched(self, allowance: float) -> None:
        """Evaluate all the runs' trials as one batch.

        Finished runs repeat their last point, to keep its shape.
        """
        for run in self.runs:
            run.allow(allowance, batch_size=len(self.runs))
        states = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(self.runs)), self.best_state())
        while any(run.ending is None for run in self.runs):
            self.ledger.require_budget()
            xs, penalties = np.stack([run.x for run in self.runs]), [run.penalty for run in self.runs]
            results, states = self.objective.batch(xs, states, penalties)
            for row, (run, result) in enumerate(zip(self.runs, results, strict=True)):
                if run.ending is None:
                    self.ledger.require_budget()
                    run.advance(run.record(result, partial(_member, states, row)))


def _best_of(runs: Sequence[LocalRun | None]) -> LocalRun | None:
    ranked = [(run.best.rank, place) for place, run in enumerate(runs) if run and run.best]
    return runs[min(ranked)[1]] if ranked else None


def _member(batch: PyTree, row: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[row], batch)
