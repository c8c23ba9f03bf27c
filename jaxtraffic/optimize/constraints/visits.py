"""The points that one constrained run has evaluated, and how it gets from them to a feasible point."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from ..geometry.curvature import Vector
from ..geometry.region import FeasibleRegion
from ..methods.base import Sample, Trial
from ..methods.magnitudes import rounding
from ..methods.pieces import Pieces
from .penalty import Penalty, breaches
from .restoration import Target, restore
from .scaling import Asking, Slopes, Visit, known_slopes, measure_slopes

NEAR = 0.03  # Within this distance, slopes need not be measured again.
_REMEMBERED = 60


class Visits:
    """The run's record. The caller evaluates each trial with `penalty`, and passes the result to `observe`.

    Attributes:
        best: The visit with the least violation, and among those the lowest objective.
        lowest: The visit with the lowest merit (penalised objective) since `begin_round`.
        recent: The latest visits that have a gradient, each with its penalty.
        tolerance: The violation that still counts as feasible. It is zero except within `_accept`, because it
            needs the slopes at the point.
    """

    best: Visit
    lowest: Visit
    slopes: Slopes

    def __init__(self, is_equality: NDArray[np.bool_], region: FeasibleRegion, tol: float):
        self.is_equality, self.region = is_equality, region
        self.tolerance = np.zeros(len(is_equality))
        self.penalty = Penalty(self.tolerance, np.ones(len(is_equality)), is_equality)
        self.accuracy = float(np.clip(tol, max(1e-8, 10 * rounding()), 1e-4))
        self.best_rank, self.least_merit = (np.inf, np.inf), np.inf
        self.recent: deque[tuple[Visit, Penalty]] = deque(maxlen=_REMEMBERED)

    @property
    def any_feasible(self) -> bool:
        return self.best_rank[0] == 0

    def breaches(self, visit: Visit) -> Vector:
        return breaches(visit.constraints, self.is_equality)

    def sample(self, visit: Visit) -> Sample:
        """The visit as a method sees it under the present penalty."""
        with np.errstate(over="ignore", invalid="ignore"):
            merit = float(self.penalty.merit(visit.value, visit.constraints))
        if visit.jacobian is None or not np.isfinite(merit):
            return Sample(visit.point, merit, visit.gradient)
        pieces = Pieces.of(
            visit.value,
            visit.constraints,
            visit.gradient,
            visit.jacobian,
            self.penalty.weights,
            self.is_equality,
        )
        highest = pieces.values.argmax()
        # The largest violation may be that of an entry whose gradient is not known.
        is_known = merit - pieces.values[highest] <= rounding() * (abs(merit) + abs(visit.value))
        return Sample(visit.point, merit, pieces.gradients[highest] * (1 if is_known else np.nan), pieces)

    def observe(self, visit: Visit) -> tuple[Sample, bool]:
        """Take note of an evaluation. Returns its sample, and whether it is feasible."""
        self.latest, sample = visit, self.sample(visit)
        if not np.isfinite(visit.value):
            return sample, False
        if (
            len(visit.gradient)
            and not sample.failed
            and (self.penalty.on_objective or not self.penalty.on_violation)
        ):
            self.recent.append((visit, self.penalty))
        feasible = bool((self.breaches(visit) <= self.tolerance).all())
        if self.region.contains(visit.point):
            if (rank := (0 if feasible else self.breaches(visit).max(), visit.value)) < self.best_rank:
                self.best, self.best_rank = visit, rank
            if sample.value < self.least_merit:
                self.lowest, self.least_merit = visit, sample.value
        return sample, feasible

    def ask(self, point: Vector, penalty: Penalty | None = None) -> Asking[Visit]:
        self.penalty = penalty or self.penalty
        yield Trial(point)
        return self.latest

    def begin(self, start: Visit) -> Asking[None]:
        """Measure the slopes at the start, and accept it if it is feasible within the tolerance.

        A start often violates its constraints by noise alone, as when they compare with values at the start.
        """
        self.best = self.lowest = start
        self._keep((yield from measure_slopes(start, self.region, self.ask)), start, least_objective=0.0)
        yield from self._accept(start)

    def begin_round(self, origin: Visit, penalty: Penalty) -> None:
        self.penalty, self.lowest, self.least_merit = penalty, origin, np.inf

    def planes(self) -> list[Sample]:
        """Cutting planes of the present merit, from the visits under penalties of its kind.

        An augmented Lagrangian is the maximum over `m` of the Lagrangian `value + m @ constraints`, less
        `sum((m - multipliers)**2 / weights) / 2`. Each visit's gradient is that of one such term.
        """
        now, planes = self.penalty, []
        for visit, then in self.recent:
            if then.is_exact and now.is_exact:
                planes.append(self.sample(visit))
            elif then.on_objective and not (then.on_violation or now.on_violation):
                m = then.next_multipliers(visit.constraints)
                terms = (
                    m * np.where(m == 0, 0, visit.constraints) - (m - now.multipliers) ** 2 / now.weights / 2
                )
                planes.append(Sample(visit.point, visit.value + terms.sum(), visit.gradient))
        return [plane for plane in planes if not plane.failed]

    def follow(self, at: Visit) -> Asking[None]:
        """Measure the slopes again if `at` is far from where they were last measured."""
        if np.abs(at.point - self.slopes.point).max(initial=0) > NEAR:
            # The objective's slope is zero at an unconstrained minimum, and the penalty is scaled by it. So
            # the estimate may fall only gradually, and not below the size of the multipliers' terms.
            last = self.slopes.objective
            slopes = known_slopes(at) or (yield from measure_slopes(at, self.region, self.ask))
            self._keep(slopes, at, least_objective=last / 100)
            pull = np.abs(self.penalty.next_multipliers(at.constraints) * self.slopes.constraints).max()
            self.slopes = self.slopes._replace(objective=max(self.slopes.objective, min(pull, last)))

    def restore(self, at: Visit, binding: NDArray[np.bool_] | None = None) -> Asking[None]:
        """Visit a feasible point near `at`, if possible one where the `binding` entries are zero."""
        yield from self.follow(at)
        slopes, inequality = self.slopes.constraints, ~self.is_equality
        fine = slopes * max(1e-10, rounding() / 10)
        targets = []
        if binding is not None and (binding & inequality).any():
            targets.append(Target(self.is_equality | binding, fine * inequality, fine))
        if self.breaches(at).any():
            # Aiming well inside the feasible set takes fewer steps, if it has an interior.
            if inequality.any():
                depth = np.maximum(fine, slopes * (self.breaches(at) / slopes).max() / 10)
                targets.append(
                    Target(self.is_equality, depth * inequality, np.where(inequality, depth, fine))
                )
            targets.append(Target(self.is_equality, 0 * fine, fine))
        for target in targets:
            found = yield from restore(at.point, target, slopes, self.region.points, self.ask)
            if (yield from self._accept(found)):
                return

    def _accept(self, at: Visit) -> Asking[bool]:
        """Whether `at` is feasible within the tolerance. If only just, it is recorded again as feasible."""
        tolerance = self.accuracy * self.slopes.constraints
        if not (np.isfinite(at.value) and (self.breaches(at) <= tolerance).all()):
            return False
        if self.breaches(at).any():
            self.tolerance = tolerance
            yield Trial(at.point)
            self.tolerance = 0 * tolerance
        return True

    def _keep(self, slopes: Slopes, at: Visit, least_objective: float) -> None:
        objective = max(slopes.objective, least_objective, rounding() ** 0.5 * abs(at.value))
        self.slopes = slopes._replace(objective=objective or 1.0)
