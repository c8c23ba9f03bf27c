"""Least squares with far more variables than residuals, by the Levenberg-Marquardt method.

It minimises `|residuals(x)|**2 + weight * |x|**2`. Each Gauss-Newton step is solved in the space of the
residuals, by the Woodbury identity, from products with the Jacobian. The Jacobian itself is never formed.

The residuals may have kinks and steep ramps, at which the plain method stops far from a good minimum. So the
weight starts high and falls, as in Bakushinskii's iteratively regularised method, and a step that fails may
be followed by others before it is given up, as in the watchdog technique. A value that is
still too high leads to further starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..errors import ConvergenceError
from ..status import StatusName
from .blas import one_blas_thread
from .geometry.curvature import Vector
from .gram import Gram, Product
from .ledger import Found, Ledger, OutOfBudget
from .methods.base import Trial
from .options import SearchOptions
from .result import Minimum

_MOST_EVALUATIONS = 500  # If the user sets no budget.
_FORGONE = 0.2  # An inexact step may fall short of the exact one's gain by this part of its own.
_FIRST_WEIGHT, _LEAST_WEIGHT = 0.03, 1e-6  # As parts of the curvature along the first gradient.
_FURTHER_STEPS = 2  # From a point that is worse than the best.
_MOST_RESTARTS, _ROUGH_EVALUATIONS = 9, 90  # The evaluations are for all starts together.
_ROUGH_TOL = 0.02  # Enough to tell one local minimum from another.


class Linearized(NamedTuple):
    """The residuals at a point, the products with their Jacobian, and a state for the next warm start."""

    residuals: Vector
    times: Product
    transposed_times: Product
    state: PyTree


class _Limits(NamedTuple):
    """The variables' lower bounds, and the most that one step may change any of them."""

    lower: Any = -np.inf
    reach: float = np.inf


class Restarts(NamedTuple):
    """How to leave a local minimum.

    Attributes:
        above: The value above which a minimum is probably only a local one.
        draw: From the best point to a random start.
        emphasis: Factors on the residuals, under which there are fewer local minima. A descent starts so.
    """

    above: float
    draw: Callable[[Vector], Vector]
    emphasis: Vector


class _Point(NamedTuple):
    x: Vector
    at: Linearized
    emphasis: Any  # Factors on the residuals.
    slope: Vector  # Half the gradient of their squares.

    @classmethod
    def of(cls, x: Vector, at: Linearized, emphasis: Any = 1.0) -> "_Point":
        is_solved = np.isfinite(at.residuals).all()
        return cls(
            x, at, emphasis, at.transposed_times(emphasis**2 * at.residuals) if is_solved else np.nan * x
        )

    def value(self, weight: float, emphasis: Any = None) -> float:
        """NaN where the residuals or their derivatives failed."""
        residuals = (self.emphasis if emphasis is None else emphasis) * self.at.residuals
        value = residuals @ residuals + weight * self.x @ self.x
        return float(value) if np.isfinite(self.slope).all() else np.nan


class _Model:
    """The Gauss-Newton model at a point. Variables that press against their bound are held there."""

    def __init__(self, point: _Point, weight: float, limits: _Limits):
        self.point, self.weight, self.limits = point, weight, limits
        gradient, at = point.slope + weight * point.x, point.at
        is_free = (point.x > limits.lower) | (gradient < 0)
        self.times = lambda step: point.emphasis * at.times(step)
        self.back = lambda y: is_free * at.transposed_times(point.emphasis * y)
        self.gradient = is_free * gradient
        self.image = self.times(self.gradient)
        self.gram = Gram(self.times, self.back, len(at.residuals))

    def step(self, damping: float) -> tuple[Vector, float]:
        """The next point, and the gain that the model promises there. Both are NaN if a product fails."""
        shift, squared = self.weight + damping, self.gradient @ self.gradient

        def is_enough(y: Vector, remainder: Vector) -> bool:
            # The damped model gains at least `gain` by this Galerkin solution, and `loss` more at best.
            loss = remainder @ remainder / shift**2
            gain = (squared - self.image @ y) / shift - loss
            return bool(loss <= _FORGONE * gain)

        y, _ = self.gram.solve(self.image, shift, is_enough)
        step = (self.back(y) - self.gradient) / shift
        step /= max(np.abs(step).max() / self.limits.reach, 1)
        x = np.maximum(self.point.x + step, self.limits.lower)
        step = x - self.point.x
        change = self.times(step)
        return x, float(-2 * self.gradient @ step - change @ change - self.weight * step @ step)


class _Descent:
    """`best` is the lowest point of the current descent, and `answer` the lowest of all without emphasis."""

    def __init__(self, linearize: Callable[..., Linearized], ledger: Ledger, weight: float, limits: _Limits):
        self.linearize, self.ledger, self.weight, self.limits = linearize, ledger, weight, limits
        self.best: _Point
        self.answer: _Point
        self.start, self.stationarity = 0, np.nan

    def begin(self, x: Vector, state: PyTree, emphasis: Any) -> bool:
        """False if the residuals fail at `x`."""
        self.best = self._record(x, state, emphasis)
        return not np.isnan(self.best.value(self.weight))

    def evaluate(self, x: Vector, near: _Point) -> _Point:
        point = self._record(x, near.at.state, near.emphasis)
        if point.value(self.weight) < self.best.value(self.weight):
            self.best = point
        return point

    def _record(self, x: Vector, state: PyTree, emphasis: Any) -> _Point:
        self.ledger.require_budget()
        point = _Point.of(x, self.linearize(x, state), emphasis)
        found = Found(x, point.value(self.weight, 1.0), 0.0, True, lambda: None)
        if found.beats(self.ledger.best):
            self.answer = point
        self.ledger.record(self.start, Trial(x, self.stationarity), found, True, 1)
        return point

    def resume(self, point: _Point) -> None:
        """Go on from `point` without emphasis."""
        self.best = _Point.of(point.x, point.at)

    def explore(self, restarts: Restarts, scale: float) -> None:
        """Finish this descent roughly, and make others from random starts while the answer is too high."""
        until = min(_ROUGH_EVALUATIONS, 0.6 * self.ledger.max_evaluations)
        self.resume(self.best)
        self.converge(scale, _ROUGH_TOL, until)
        while self.start < _MOST_RESTARTS and self.ledger.evaluations < until:
            if self.answer.value(self.weight, 1.0) <= restarts.above:
                return
            self.start += 1
            if self.begin(restarts.draw(self.answer.x), self.answer.at.state, restarts.emphasis):
                self.converge(scale, _ROUGH_TOL, until)
                self.resume(self.best)
                self.converge(scale, _ROUGH_TOL, until)

    def approach(self) -> float:
        """One step at each of a falling series of weights. Returns the size of the last."""
        point = self.best
        first = _Model(point, self.weight, self.limits)
        curvature = float(first.image @ first.image / (first.gradient @ first.gradient or 1)) or 1.0
        weight, last = _FIRST_WEIGHT * curvature, max(self.weight, _LEAST_WEIGHT * curvature)
        while weight > 2 * last and first.gradient.any():
            model = _Model(point, weight, self.limits)
            for damping in (0, 3 * weight):
                x, promise = model.step(damping)
                if promise > 0 and (trial := self.evaluate(x, point)).value(weight) < point.value(weight):
                    point = trial
                    break
            weight /= 3
        return last

    def converge(self, scale: float, tol: float, until: float = np.inf) -> str:
        """Damped steps from the best point, for at most about `until` evaluations in all.

        `scale` is a damping that changes a step little.
        """
        model, damping, growth, is_trusted = _Model(self.best, self.weight, self.limits), 0.3 * scale, 3, True
        rounding = np.finfo(float).eps * self.ledger.first_value
        while self.ledger.evaluations < until:
            value, (x, promise) = model.point.value(self.weight), model.step(damping)
            negligible, self.stationarity = max(tol * value, rounding), abs(promise) / (value or 1)
            if not np.isfinite(promise):
                return "stalled"
            if abs(promise) <= negligible:
                if not is_trusted or damping <= 0.1 * scale:
                    return "converged"
                damping /= 10
                continue
            # Cutting a step back to the bounds can cost it all its gain.
            trial = self.evaluate(x, model.point) if promise > 0 else None
            agreement = (value - trial.value(self.weight)) / promise if trial else 0
            if trial:
                self._persist(trial, value, damping)
            # A failed step that only gains a trifle from its further steps would otherwise repeat for ever.
            if not agreement > 0 and value - self.best.value(self.weight) <= negligible:
                damping, growth, is_trusted = growth * max(damping, 0.1 * scale), 2 * growth, False
                model = model if self.best is model.point else _Model(self.best, self.weight, self.limits)
                continue
            if agreement > 0:  # Nielsen's rule.
                damping = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), 1e-3 * scale)
            model, growth, is_trusted = _Model(self.best, self.weight, self.limits), 3, agreement > 0.75
        return "max_evaluations"

    def _persist(self, point: _Point, to_beat: float, damping: float) -> None:
        """A step that ran up a ramp has gained in other directions, and the next one sees the ramp."""
        for _ in range(_FURTHER_STEPS):
            if not point.value(self.weight) >= to_beat:
                return
            x, promise = _Model(point, self.weight, self.limits).step(damping)
            if not promise > 0:
                return
            point = self.evaluate(x, point)


@one_blas_thread()
def least_squares(
    linearize: Callable[[Vector, PyTree], Linearized],
    size: int,
    state: PyTree,
    options: SearchOptions,
    *,
    weight: float = 1.0,
    lower: Any = -np.inf,
    reach: float = np.inf,
    restarts: Restarts | None = None,
    default_tol: float,
) -> tuple[Minimum, Linearized]:
    """Descend from `x = 0`. Of the `options`, the tolerance, the budgets and the progress bar apply.

    `linearize(x, state)` gives NaN residuals where it fails. The search has converged when the longest step
    that the model can be trusted for promises less than `tol` of the value. So it also ends at a kink.
    No step changes a variable by more than `reach`.
    """
    seconds = np.inf if options.max_seconds is None else options.max_seconds
    most = options.max_evaluations or (_MOST_EVALUATIONS if np.isinf(seconds) else np.inf)
    ledger = Ledger(most, seconds, options.progress)
    descent = _Descent(linearize, ledger, weight, _Limits(lower, reach))
    tol = default_tol if options.tol is None else options.tol
    try:
        if not descent.begin(np.zeros(size), state, restarts.emphasis if restarts else 1.0):
            raise ConvergenceError("The misfit, or its derivative, is not finite at the start.")
        scale = descent.approach()
        if restarts:
            descent.explore(restarts, scale)
        descent.resume(descent.answer)
        status = descent.converge(scale, tol)
    except OutOfBudget as reason:
        status = reason.args[0]
    except KeyboardInterrupt:
        if ledger.best is None:
            raise
        status = "interrupted"
    finally:
        ledger.close()
    assert ledger.best is not None
    best, history = descent.answer, ledger.history(ledger.best, 1)
    ending = StatusName(status), descent.stationarity, ledger.evaluations, history, best.at.state
    return Minimum(best.x, best.value(weight, 1.0), *ending), best.at
