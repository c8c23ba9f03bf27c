"""Least squares with far more variables than residuals, by the Levenberg-Marquardt method.

It minimises `|residuals(x)|**2 + weight * |x|**2`. Each Gauss-Newton step is solved in the space of the
residuals, by the Woodbury identity, from products with the Jacobian. The Jacobian itself is never formed.

The residuals may have kinks and steep ramps, at which the plain method stops far from a good minimum. So the
weight starts high and falls, as in Bakushinskii's iteratively regularised method, and a step that fails may
be followed by others before it is given up, as in the watchdog technique.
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


class Linearized(NamedTuple):
    """The residuals at a point, the products with their Jacobian, and a state for the next warm start."""

    residuals: Vector
    times: Product
    transposed_times: Product
    state: PyTree


class _Point(NamedTuple):
    x: Vector
    at: Linearized
    slope: Vector  # Half the gradient of the squared residuals.

    def value(self, weight: float) -> float:
        """NaN where the residuals or their derivatives failed."""
        value = self.at.residuals @ self.at.residuals + weight * self.x @ self.x
        return float(value) if np.isfinite(self.slope).all() else np.nan


class _Model:
    """The Gauss-Newton model at a point. Variables that press against their bound are held there."""

    def __init__(self, point: _Point, weight: float, lower: Any):
        self.point, self.weight, self.lower = point, weight, lower
        gradient, at = point.slope + weight * point.x, point.at
        is_free = (point.x > lower) | (gradient < 0)
        self.gradient = is_free * gradient
        self.image = at.times(self.gradient)
        self.back = lambda y: is_free * at.transposed_times(y)
        self.gram = Gram(at.times, self.back, len(at.residuals))

    def step(self, damping: float) -> tuple[Vector, float]:
        """The next point, and the gain that the model promises there. Both are NaN if a product fails."""
        shift, squared = self.weight + damping, self.gradient @ self.gradient

        def is_enough(y: Vector, remainder: Vector) -> bool:
            # The damped model gains at least `gain` by this Galerkin solution, and `loss` more at best.
            loss = remainder @ remainder / shift**2
            gain = (squared - self.image @ y) / shift - loss
            return bool(loss <= _FORGONE * gain)

        y, _ = self.gram.solve(self.image, shift, is_enough)
        x = np.maximum(self.point.x + (self.back(y) - self.gradient) / shift, self.lower)
        step = x - self.point.x
        change = self.point.at.times(step)
        return x, float(-2 * self.gradient @ step - change @ change - self.weight * step @ step)


class _Descent:
    def __init__(self, linearize: Callable[..., Linearized], ledger: Ledger, weight: float, lower: Any):
        self.linearize, self.ledger, self.weight, self.lower = linearize, ledger, weight, lower
        self.best: _Point
        self.stationarity = np.nan

    def evaluate(self, x: Vector, state: PyTree) -> _Point:
        self.ledger.require_budget()
        at = self.linearize(x, state)
        is_solved = np.isfinite(at.residuals).all()
        point = _Point(x, at, at.transposed_times(at.residuals) if is_solved else np.nan * x)
        found = Found(x, point.value(self.weight), 0.0, True, lambda: None)
        if found.beats(self.ledger.best):
            self.best = point
        self.ledger.record(0, Trial(x, self.stationarity), found, True, 1)
        return point

    def approach(self) -> float:
        """One step at each of a falling series of weights. Returns the size of the last."""
        point = self.best
        first = _Model(point, self.weight, self.lower)
        curvature = float(first.image @ first.image / (first.gradient @ first.gradient or 1)) or 1.0
        weight, last = _FIRST_WEIGHT * curvature, max(self.weight, _LEAST_WEIGHT * curvature)
        while weight > 2 * last and first.gradient.any():
            model = _Model(point, weight, self.lower)
            for damping in (0, 3 * weight):
                x, promise = model.step(damping)
                if promise > 0 and (trial := self.evaluate(x, point.at.state)).value(weight) < point.value(
                    weight
                ):
                    point = trial
                    break
            weight /= 3
        return last

    def converge(self, scale: float, tol: float) -> str:
        """Damped steps from the best point. `scale` is a damping that changes a step little."""
        model, damping, growth, is_trusted = _Model(self.best, self.weight, self.lower), 0.3 * scale, 3, True
        rounding = np.finfo(float).eps * self.ledger.first_value
        while True:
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
            trial = self.evaluate(x, model.point.at.state) if promise > 0 else None
            agreement = (value - trial.value(self.weight)) / promise if trial else 0
            if trial:
                self._persist(trial, value, damping)
            # A failed step that only gains a trifle from its further steps would otherwise repeat for ever.
            if not agreement > 0 and value - self.best.value(self.weight) <= negligible:
                damping, growth, is_trusted = growth * max(damping, 0.1 * scale), 2 * growth, False
                model = model if self.best is model.point else _Model(self.best, self.weight, self.lower)
                continue
            if agreement > 0:  # Nielsen's rule.
                damping = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), 1e-3 * scale)
            model, growth, is_trusted = _Model(self.best, self.weight, self.lower), 3, agreement > 0.75

    def _persist(self, point: _Point, to_beat: float, damping: float) -> None:
        """A step that ran up a ramp has gained in other directions, and the next one sees the ramp."""
        for _ in range(_FURTHER_STEPS):
            if not point.value(self.weight) >= to_beat:
                return
            x, promise = _Model(point, self.weight, self.lower).step(damping)
            if not promise > 0:
                return
            point = self.evaluate(x, point.at.state)


@one_blas_thread()
def least_squares(
    linearize: Callable[[Vector, PyTree], Linearized],
    size: int,
    state: PyTree,
    options: SearchOptions,
    *,
    weight: float = 1.0,
    lower: Any = -np.inf,
    default_tol: float,
) -> tuple[Minimum, Linearized]:
    """Descend from `x = 0`. Of the `options`, the tolerance, the budgets and the progress bar apply.

    `linearize(x, state)` gives NaN residuals where it fails. The search has converged when the longest step
    that the model can be trusted for promises less than `tol` of the value. So it also ends at a kink.
    """
    seconds = np.inf if options.max_seconds is None else options.max_seconds
    most = options.max_evaluations or (_MOST_EVALUATIONS if np.isinf(seconds) else np.inf)
    ledger = Ledger(most, seconds, options.progress)
    descent = _Descent(linearize, ledger, weight, lower)
    try:
        if np.isnan(descent.evaluate(np.zeros(size), state).value(weight)):
            raise ConvergenceError("The misfit, or its derivative, is not finite at the start.")
        status = descent.converge(descent.approach(), default_tol if options.tol is None else options.tol)
    except OutOfBudget as reason:
        status = reason.args[0]
    except KeyboardInterrupt:
        if ledger.best is None:
            raise
        status = "interrupted"
    finally:
        ledger.close()
    assert ledger.best is not None
    best, history = descent.best, ledger.history(ledger.best, 1)
    ending = StatusName(status), descent.stationarity, ledger.evaluations, history, best.at.state
    return Minimum(best.x, best.value(weight), *ending), best.at
