"""The quadratic program behind a bundle step, by Mehrotra's predictor-corrector interior point method.

    minimise  max(slopes @ step - errors) + step @ metric(step) / 2   over a bounded polyhedron

The bounds are eliminated and the metric has low rank, so the work is linear in the number of variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .curvature import Matrix, Metric, Vector

_MAX_ITERATIONS = 60
_FEASIBILITY = 1e-12


class Polyhedron(NamedTuple):
    """The points with `lower <= x <= upper`, `A @ x <= b` and `A_eq @ x == b_eq`."""

    lower: Vector
    upper: Vector
    A: Matrix
    b: Vector
    A_eq: Matrix
    b_eq: Vector

    def around(self, centre: Vector, radius: float) -> "Polyhedron":
        """The steps from `centre` that stay inside and move no variable by more than `radius`."""
        return self._replace(
            lower=np.maximum(self.lower - centre, -radius),
            upper=np.minimum(self.upper - centre, radius),
            b=self.b - self.A @ centre,
            b_eq=self.b_eq - self.A_eq @ centre,
        )

    def steps_from(self, centre: Vector, radius: float) -> "Polyhedron":
        """As `around`, but a zero step is feasible even if rounding has left `centre` just outside."""
        steps = self.around(centre, radius)
        return steps._replace(b=np.maximum(steps.b, 0), b_eq=np.zeros_like(steps.b_eq))

    def neighbours(self, point: Vector, spacing: float) -> Vector:
        """Where to move each variable for a difference quotient: the other way if a bound is near."""
        wanted = spacing * np.maximum(np.abs(point), 1)
        ahead, behind = (np.clip(point + sign * wanted, self.lower, self.upper) for sign in (1, -1))
        return np.where(2 * np.abs(ahead - point) >= np.abs(behind - point), ahead, behind)

    def violation(self, x: Vector) -> float:
        """The most by which `x` breaks a linear constraint."""
        excess = np.concatenate([self.A @ x - self.b, np.abs(self.A_eq @ x - self.b_eq)])
        return float(excess.max(initial=0))


class Step(NamedTuple):
    """A solution of the quadratic program.

    Attributes:
        weights: The cutting planes' multipliers, which sum to one.
        promise: An upper bound on the decrease that the model predicts for any step.
    """

    step: Vector
    weights: Vector
    promise: float


def best_step(
    slopes: Matrix,
    errors: Vector,
    metric: Metric,
    steps: Polyhedron,
    accuracy: float,
    relative_gap: float = 1e-9,
) -> Step:
    """Solve the program until its duality gap is negligible beside its value, or below `accuracy`."""
    # Scale so that the box, and the change across it of the plane with the least error, are of order one.
    length = max(-steps.lower.min(), steps.upper.max())
    height = length * np.abs(slopes[errors.argmin()]).max() or length**2 * metric.diagonal
    program = _QuadraticProgram(
        slopes * (length / height),
        errors / height,
        metric.times(length**2 / height),
        steps._replace(
            lower=steps.lower / length,
            upper=steps.upper / length,
            b=steps.b / length,
            b_eq=steps.b_eq / length,
        ),
    )
    point = program.solve(accuracy / height, relative_gap)
    step = program.snapped(point.step)
    weights = point.dual[: len(errors)]
    step = np.where(step <= program.steps.lower, steps.lower, length * step)
    step = np.where(step >= length * program.steps.upper, steps.upper, step)
    return Step(step, weights / weights.sum(), height * program.promise(point))


class _PrimalDual(NamedTuple):
    """An iterate or a direction. Inequalities are ordered: planes, rows of A, lower and upper bounds."""

    step: Vector
    level: float
    slack: Vector
    dual: Vector
    dual_eq: Vector

    def moved(self, direction: "_PrimalDual", length: float) -> "_PrimalDual":
        return _PrimalDual._make(old + length * change for old, change in zip(self, direction, strict=True))  # type: ignore[operator]

    def room(self, direction: "_PrimalDual") -> float:
        """How far along `direction` the slacks and duals stay positive."""
        fastest = min((direction.slack / self.slack).min(), (direction.dual / self.dual).min())
        return 1 / max(-fastest, 1e-3)


class _QuadraticProgram:
    """The program with the maximum replaced by a `level` that lies above every plane."""

    def __init__(self, slopes: Matrix, errors: Vector, metric: Metric, steps: Polyhedron):
        self.slopes, self.errors, self.metric, self.steps = slopes, errors, metric, steps
        self.rows = np.vstack([slopes, steps.A])
        self.limits = np.concatenate([errors, steps.b, -steps.lower, steps.upper])
        self.dense = np.vstack([self.rows, steps.A_eq, metric.factors])
        self.is_plane = (np.arange(len(self.dense)) < len(errors)).astype(float)
        self.planes = slice(len(errors))
        self.general = slice(len(self.rows))
        self.below = slice(len(self.rows), len(self.rows) + len(steps.lower))
        self.above = slice(self.below.stop, None)

    def solve(self, accuracy: float, relative_gap: float) -> _PrimalDual:
        point = best = self._start()
        least, idle = float("inf"), 0
        for _ in range(_MAX_ITERATIONS):
            residual = self._residual(point)
            gap = float(point.slack @ point.dual)
            infeasibility = max(np.abs(residual.slack).max(), np.abs(residual.dual_eq).max(initial=0))
            wanted = max(accuracy, relative_gap * abs(self.value(point.step)), 1e-30)
            suboptimality = gap + abs(float(residual.step @ point.step))
            distance = max(suboptimality / wanted, infeasibility / _FEASIBILITY)
            best, least, idle = (point, distance, 0) if distance < least else (best, least, idle + 1)
            if not 1 < distance < np.inf or idle > 8:
                break
            point = self._advance(point, residual, gap)
        return best

    def value(self, step: Vector) -> float:
        return float((self.slopes @ step - self.errors).max() + step @ self.metric(step) / 2)

    def promise(self, point: _PrimalDual) -> float:
        return float(point.slack @ point.dual - self.value(point.step))

    def snapped(self, step: Vector) -> Vector:
        """`step` with nearly active bounds made exact, as interior-point iterates never quite reach them."""
        lower, upper = self.steps.lower, self.steps.upper
        step = np.clip(step, lower, upper)
        value, violation = self.value(step), max(self.steps.violation(step), _FEASIBILITY)
        nearest = np.where(step - lower <= upper - step, lower, upper)
        for reach in (1e-2, 1e-4, 1e-8):
            snapped = np.where(np.abs(step - nearest) <= reach * np.abs(step).max(), nearest, step)
            if (
                self.value(snapped) <= value + 1e-6 * abs(value)
                and self.steps.violation(snapped) <= violation
            ):
                return snapped
        return step

    def _start(self) -> _PrimalDual:
        step, level = np.zeros_like(self.steps.lower), 1.0
        slack = np.maximum(self.limits - self._left_sides(step, level), 0.1)
        dual = 0.1 / slack
        dual[self.planes] /= dual[self.planes].sum()
        return _PrimalDual(step, level, slack, dual, np.zeros_like(self.steps.b_eq))

    def _left_sides(self, step: Vector, level: float) -> Vector:
        return np.concatenate([self.rows @ step - level * self.is_plane[self.general], -step, step])

    def _residual(self, point: _PrimalDual) -> _PrimalDual:
        """The residuals of the KKT conditions, each stored in the field of its own variable."""
        step, level, slack, dual, dual_eq = point
        forces = (
            dual[self.general] @ self.rows + dual_eq @ self.steps.A_eq + dual[self.above] - dual[self.below]
        )
        return _PrimalDual(
            self.metric(step) + forces,
            1 - dual[self.planes].sum(),
            self._left_sides(step, level) + slack - self.limits,
            slack * dual,
            self.steps.A_eq @ step - self.steps.b_eq,
        )

    def _advance(self, point: _PrimalDual, residual: _PrimalDual, gap: float) -> _PrimalDual:
        newton = self._newton(point)
        predictor = newton(residual)
        predicted = point.moved(predictor, min(1, point.room(predictor)))
        target = (predicted.slack @ predicted.dual / gap) ** 3 * gap / len(point.slack)
        corrector = newton(residual._replace(dual=residual.dual + predictor.slack * predictor.dual - target))
        return point.moved(corrector, min(1, 0.995 * point.room(corrector)))

    def _newton(self, point: _PrimalDual) -> Callable[[_PrimalDual], _PrimalDual]:
        """Factorise the Newton system, reduced to one unknown for each dense row and one for the level."""
        from scipy.linalg.lapack import dgetrf, dgetrs

        general, below, above = self.general, self.below, self.above
        equalities = slice(general.stop, general.stop + len(point.dual_eq))
        stiffness = point.dual / point.slack
        diagonal = self.metric.diagonal + stiffness[below] + stiffness[above]
        scaled = self.dense / diagonal
        system = np.zeros((len(scaled) + 1,) * 2)
        system[:-1, :-1] = scaled @ self.dense.T
        system[-1, :-1] = system[:-1, -1] = self.is_plane
        give = np.concatenate([1 / stiffness[general], np.zeros_like(point.dual_eq), self.metric.signs, [0]])
        # The relative shift keeps repeated planes and dependent equalities solvable.
        np.fill_diagonal(system, system.diagonal() * (1 + 1e-15) + give)
        factors, pivots, _ = dgetrf(system)

        def direction(residual: _PrimalDual) -> _PrimalDual:
            excess = residual.slack - residual.dual / point.dual
            push = stiffness[below] * excess[below] - stiffness[above] * excess[above] - residual.step
            right = np.append(scaled @ push, residual.level)
            right[general] += excess[general]
            right[equalities] += residual.dual_eq
            solution, _ = dgetrs(factors, pivots, right)
            step, level = push / diagonal - solution[:-1] @ scaled, solution[-1]
            change = self._left_sides(step, level)
            dual = stiffness * (change + excess)
            dual[general] = solution[general]
            return _PrimalDual(step, level, -residual.slack - change, dual, solution[equalities])

        return direction
