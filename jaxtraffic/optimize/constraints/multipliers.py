"""The method of multipliers: each round runs a local method on the objective plus a penalty.

If few constraints can bind, the bundle method gets an exact penalty and the gradient of each constraint. Its
steps are then those of sequential quadratic programming, with more cutting planes at a kink. Otherwise, or if
that fails, the penalty is an augmented Lagrangian's, which takes more rounds but one gradient per evaluation.

A round's minimum is a lower estimate of the constrained minimum, and restoring its point to feasibility gives
an upper one. The rounds end when the two agree.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.curvature import Curvature, Vector
from ..methods.base import Minimizer, RunStatus, Subproblem, Trial, Trials, descend
from ..methods.bundle import Bundle
from ..methods.magnitudes import rounding
from .estimate import refine_multipliers
from .penalty import MOST_LINEARISED, Penalty
from .scaling import Asking, Visit, nearby
from .visits import NEAR, Visits

_FIRST_STIFFNESS = 30.0  # The first round then violates the constraints by a few per cent of a typical step.
_MOST_STIFFNESS = 1e10  # Beyond it the objective is lost in rounding.
_MOST_ROUNDS = 30
_FIRST_TOL = 1e-4  # The first round can be loose, as its multipliers are only a guess.
# After this many rounds with no feasible point and no progress, there is probably no such point.
_HOPELESS_ROUNDS = 4
# A round that moves this far is unbounded. A stiff penalty can stall the method before its own test says so.
_FAR = 1e10
_SETTLED = 1e-3  # Below this residual, the multipliers show which constraints are active.
# An exact penalty starts steep, so that the first steps go straight to the feasible set. The unit is the
# ratio of the objective's slope to the constraint's. A round that ends infeasible raises the weights.
_FIRST_WEIGHT, _RAISE, _MOST_RAISES = 30.0, 20.0, 4
_FIRST_EXACT_TOL = 1e-2


class BudgetNearlySpent(Exception):
    """Only enough of the budget is left to restore feasibility. The argument is the status to report."""


@dataclass
class _RoundSettings:
    """What changes from round to round, apart from the multipliers.

    Attributes:
        stiffness: The penalty parameter, in units where the objective and each constraint have a slope of
            one.
        stuck: The number of consecutive rounds that came no nearer to a first feasible point.
        gap: The difference between the last round's upper and lower estimates, if it ran to the final
            tolerance, and otherwise infinity.
    """

    final_tol: float
    tol: float
    radius: float
    stiffness: float = _FIRST_STIFFNESS
    stuck: int = 0
    gap: float = np.inf

    def is_closed(self, gap: float) -> bool:
        """Whether the estimates agree. Once the gap stops falling, `tol ** (2 / 3)` is enough."""
        enough = self.final_tol ** (2 / 3) if gap > self.gap / 4 else 10 * self.final_tol
        return self.tol == self.final_tol and gap <= enough

    def tighten(self, residual: float, last_residual: float, gap: float) -> None:
        is_final = self.tol == self.final_tol
        if residual > 0.1 * last_residual or (is_final and gap > self.gap / 4):
            self.stiffness *= 10
        self.gap = gap if is_final else np.inf
        self.tol = max(self.final_tol, min(self.tol / 10, residual**2 / 100))
        self.radius = max(residual, self.tol**0.5, 1e-6)


class MethodOfMultipliers:
    """One run under constraints. `subproblem` describes the function with the penalty that `visits` holds.

    Attributes:
        in_round: Whether the local method is running, and so can be stopped by `BudgetNearlySpent`.
        is_settled: Whether `multipliers` estimate the solution's. Until then they only steer the search.
    """

    def __init__(self, method: Minimizer, visits: Visits, subproblem: Callable[[], Subproblem]):
        self.method, self.visits, self.subproblem = method, visits, subproblem
        self.multipliers = np.zeros(len(visits.is_equality))
        self.in_round = self.is_settled = False
        self.curvature = Curvature()
        # No more constraints can bind independently than there are variables.
        binding = min(len(self.multipliers), len(visits.region.scale))
        if isinstance(method, Bundle) and 0 < binding <= MOST_LINEARISED:
            visits.penalty = Penalty.exact(*visits.penalty[:3])

    def run(self, point: Vector) -> Trials:
        start = yield from self.visits.ask(point)
        if not np.isfinite(start.value):
            return RunStatus("stalled")
        yield from self.visits.begin(start)
        try:
            if self.visits.penalty.is_exact and not self.visits.slopes.any_is_noise:
                slopes = self.visits.slopes
                if ending := (yield from self._exact_rounds(start)):
                    return ending
                self.multipliers, self.is_settled = 0 * self.multipliers, False
                self.visits.slopes, self.curvature = slopes, Curvature()
            return (yield from self._rounds(start))
        except BudgetNearlySpent as call:
            yield from self.visits.restore(self.visits.lowest)
            return RunStatus(call.args[0])

    def _exact_rounds(self, start: Visit) -> Asking[RunStatus | None]:
        """Minimise an exact penalty, whose weights follow the multipliers. None if that finds no solution."""
        visits, whole = self.visits, self.subproblem()
        weights = _FIRST_WEIGHT * visits.slopes.objective / visits.slopes.constraints
        at, tol, radius, raises = start, max(_FIRST_EXACT_TOL, whole.tol), whole.radius, 0
        while raises <= _MOST_RAISES:
            penalty = Penalty.exact(self.multipliers, weights, visits.is_equality)
            ending = yield from self._round(at, penalty, tol, radius)
            at, floor = visits.lowest, visits.least_merit
            if far := [visit for visit, _ in visits.recent if _is_far(visit, start)]:
                yield from visits.restore(far[0])
                is_unbounded = visits.any_feasible and _is_far(visits.best, start)
                return RunStatus("unbounded") if is_unbounded else None
            if ending.multipliers is None:
                return None
            # The pieces' shares sum to one. If the objective's own piece has none, the point is infeasible.
            if np.abs(ending.multipliers / weights).sum() > 0.99:
                weights, radius, raises, self.is_settled = _RAISE * weights, whole.radius, raises + 1, False
                continue
            yield from visits.follow(at)
            binds = np.abs(ending.multipliers) * visits.slopes.constraints > 1e-6 * visits.slopes.objective
            self.multipliers = np.where(binds, ending.multipliers, 0)
            self.is_settled = tol <= max(_SETTLED, whole.tol)
            if tol == whole.tol:
                if visits.breaches(at).any():
                    yield from visits.restore(at, binding=self.multipliers > 0)
                return ending if self._gap(floor, tol) <= tol ** (2 / 3) else None
            # Needlessly large weights reject steps along a curved constraint (the Maratos effect).
            weights = np.where(binds, 2 * binds.sum() * np.abs(self.multipliers), weights)
            radius, tol = min(3 * tol**0.5, whole.radius), max(tol / 1000, whole.tol)
        return None

    def _rounds(self, at: Visit) -> Trials:
        visits, whole = self.visits, self.subproblem()
        settings = _RoundSettings(whole.tol, max(_FIRST_TOL, whole.tol), whole.radius)
        last_residuals, ending = visits.breaches(at), RunStatus("stalled")
        for _ in range(_MOST_ROUNDS):
            if settings.stuck >= _HOPELESS_ROUNDS or settings.stiffness > _MOST_STIFFNESS:
                if not (yield from self._becomes_feasible()) or settings.stiffness > _MOST_STIFFNESS:
                    break
                at, self.multipliers, settings.stuck = visits.best, 0 * self.multipliers, 0
                self.is_settled = False
            penalty = self._penalty(at, settings.stiffness)
            origin = yield from self._origin(at, penalty, settings.stuck)
            ending = yield from self._round(origin, penalty, settings.tol, min(settings.radius, whole.radius))
            if ending.status == "unbounded" or _is_far(visits.lowest, origin):
                ending = RunStatus("unbounded")
                if visits.any_feasible and _is_far(visits.best, origin):
                    break
                settings.stiffness *= 100
                continue

            at, floor = visits.lowest, visits.least_merit
            self._update_multipliers(at, penalty)
            yield from visits.follow(at)
            residuals = np.abs(penalty.residuals(at.constraints))
            residual, last = (
                (each / visits.slopes.constraints).max() for each in (residuals, last_residuals)
            )
            self.is_settled = bool(residual < _SETTLED)
            if settings.tol == whole.tol or not visits.any_feasible:
                yield from visits.restore(at, binding=(self.multipliers > 0) & self.is_settled)
            if settings.is_closed(gap := self._gap(floor, whole.tol)):
                recent = [(visit, then) for visit, then in visits.recent if not then.is_exact]
                seen = recent, visits.slopes, visits.region.points
                self.multipliers = refine_multipliers(self.multipliers, at.point, *seen)
                self.is_settled = True
                return ending
            settings.stuck = settings.stuck + 1 if residual > 0.9 * last and not visits.any_feasible else 0
            settings.tighten(residual, last, gap)
            last_residuals = residuals
        return ending if ending.status == "unbounded" else RunStatus("stalled")

    def _penalty(self, at: Visit, stiffness: float) -> Penalty:
        """The next penalty.

        A constraint far from zero gets a low weight, as its local slope is a poor guide.
        """
        slopes = self.visits.slopes
        sizes = np.clip(np.abs(at.constraints), slopes.constraints, 1e6 * slopes.constraints)
        return Penalty(self.multipliers, stiffness * slopes.objective / sizes**2, self.visits.is_equality)

    def _origin(self, at: Visit, penalty: Penalty, stuck: int) -> Asking[Visit]:
        origin = min(at, self.visits.best, key=lambda visit: penalty.merit(visit.value, visit.constraints))
        if not stuck:
            return origin
        # The violation may have a saddle point here, as at the centre of a symmetric problem, so step aside.
        aside = yield from self.visits.ask(
            nearby(origin.point, self.visits.region, NEAR, seed=stuck), penalty
        )
        return aside if np.isfinite(aside.value) else origin

    def _round(self, origin: Visit, penalty: Penalty, tol: float, radius: float) -> Trials:
        self.visits.begin_round(origin, penalty)
        planes = self.visits.planes()
        start = self.visits.sample(origin)
        if penalty.is_exact and not start.failed:
            self.visits.least_merit = start.value
        else:
            start = yield Trial(origin.point)
        problem = replace(self.subproblem(), tol=tol, radius=radius, _highest=start.value)
        if penalty.on_objective:
            height = self.visits.slopes.objective
            problem = replace(problem, _highest=start.value + height, _most_height=height)
            problem = replace(problem, _planes=planes, _curvature=self.curvature)
        self.in_round = True
        try:
            return (yield from descend(self.method, start, problem))
        finally:
            self.in_round = False

    def _update_multipliers(self, at: Visit, penalty: Penalty) -> None:
        is_noise = np.abs(at.constraints) <= 1e-10 * self.visits.slopes.constraints
        self.multipliers = penalty.next_multipliers(np.where(is_noise, 0, at.constraints))

    def _gap(self, floor: float, tol: float) -> float:
        """The best feasible value minus the round's minimum, on a scale like `Magnitudes.height`."""
        if not self.visits.any_feasible:
            return np.inf
        value, slope = self.visits.best.value, self.visits.slopes.objective
        noise = rounding() * max(abs(value), slope)
        return abs(value - floor) / max(min(slope, max(abs(value), 1)), noise / max(tol, rounding()))

    def _becomes_feasible(self) -> Asking[bool]:
        """Minimise the violation alone. That finds a feasible point, or else the least infeasible one."""
        visits, whole = self.visits, self.subproblem()
        if not visits.any_feasible:
            ones = np.ones(len(self.multipliers))
            penalty = Penalty.exact(0 * ones, ones, visits.is_equality)._replace(on_objective=np.float64(0))
            origin = yield from self._origin(visits.best, penalty, _HOPELESS_ROUNDS)
            with suppress(BudgetNearlySpent):
                yield from self._round(origin, penalty, whole.tol, whole.radius)
            yield from visits.restore(visits.best)
        return visits.any_feasible


def _is_far(visit: Visit, origin: Visit) -> bool:
    return bool(np.abs(visit.point - origin.point).max(initial=0) > _FAR)
