"""Least squares with far more variables than residuals, by the Levenberg-Marquardt method.

It minimises `|residuals(x)|**2 + weight * |x|**2`. Each Gauss-Newton step is solved in the space of the
residuals, by the Woodbury identity, from products with the Jacobian. The Jacobian itself is never formed.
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
_FORGONE = 0.2  # A step may fall short of the exact one's gain by this part of its own.
_LEAST_DAMPING = 1e-10  # As a part of the first.


class Linearized(NamedTuple):
    """The residuals at a point, the products with their Jacobian, and a state for the next warm start."""

    residuals: Vector
    times: Product
    transposed_times: Product
    state: PyTree


class _Model:
    """The Gauss-Newton model at a point. Variables that press against their bound are held there."""

    def __init__(self, x: Vector, at: Linearized, weight: float, lower: Any):
        self.x, self.at, self.weight, self.lower = x, at, weight, lower
        gradient = at.transposed_times(at.residuals) + weight * x  # Half the objective's.
        self.is_free = (x > lower) | (gradient < 0)
        self.gradient = self.is_free * gradient
        self.image = at.times(self.gradient)
        self.gram = Gram(at.times, lambda y: self.is_free * at.transposed_times(y), len(at.residuals))

    def step(self, damping: float) -> tuple[Vector, float]:
        """The next point, and the gain that the model promises there."""
        shift, squared = self.weight + damping, self.gradient @ self.gradient

        def is_enough(y: Vector, remainder: Vector) -> bool:
            # With a Galerkin solution, the damped model gains at least `gain`, and `loss` more at best.
            loss = remainder @ remainder / shift**2
            gain = (squared - self.image @ y) / shift - loss
            return bool(loss <= _FORGONE * gain)

        y, _ = self.gram.solve(self.image, shift, is_enough)
        step = (self.is_free * self.at.transposed_times(y) - self.gradient) / shift
        step = np.maximum(self.x + step, self.lower) - self.x
        change = self.at.times(step)
        gain = -2 * self.gradient @ step - change @ change - self.weight * step @ step
        return np.maximum(self.x + step, self.lower), float(gain)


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
    tol = default_tol if options.tol is None else options.tol
    seconds = np.inf if options.max_seconds is None else options.max_seconds
    most = options.max_evaluations or (_MOST_EVALUATIONS if np.isinf(seconds) else np.inf)
    ledger, stationarity = Ledger(most, seconds, options.progress), np.nan

    def evaluate(x: Vector, state: PyTree, to_beat: float) -> tuple[float, _Model | None]:
        """The value, and a model if the point is better and has derivatives."""
        ledger.require_budget()
        at = linearize(x, state)
        value = float(at.residuals @ at.residuals + weight * x @ x)
        model = _Model(x, at, weight, lower) if value < to_beat else None
        model = model if model and np.isfinite(model.image).all() else None
        found = Found(x, value, 0.0, True, lambda: None)
        ledger.record(0, Trial(x, stationarity), found, model is not None, 1)
        return value, model

    try:
        value, model = evaluate(np.zeros(size), state, np.inf)
        if model is None:
            raise ConvergenceError("The misfit, or its derivative, is not finite at the start.")
        damping = 1e-3 * float(model.image @ model.image / (model.gradient @ model.gradient or 1)) or 1.0
        least_damping, least_gain = _LEAST_DAMPING * damping, np.finfo(float).eps * value
        growth, is_trusted = 2.0, True
        try:
            while True:
                x, promise = model.step(damping)
                stationarity = abs(promise) / (value or 1)
                if not np.isfinite(promise):
                    status = "stalled"
                    break
                if abs(promise) <= max(tol * value, least_gain):
                    if not is_trusted or damping <= max(least_damping, 0.1 * weight):
                        status = "converged"
                        break
                    damping /= 10
                    continue
                # Cutting a step back to the bounds can cost it all its gain.
                new_value, new_model = evaluate(x, model.at.state, value) if promise > 0 else (value, None)
                if new_model is None:
                    damping, growth, is_trusted = growth * max(damping, 0.1 * weight), 2 * growth, False
                    continue
                agreement = (value - new_value) / promise
                damping = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), least_damping)  # Nielsen's.
                value, model, growth, is_trusted = new_value, new_model, 2.0, agreement > 0.75
        except OutOfBudget as reason:
            status = reason.args[0]
        except KeyboardInterrupt:
            status = "interrupted"
    finally:
        ledger.close()
    history = ledger.history(Found(model.x, value, 0.0, True, lambda: None), 1)
    ending = StatusName(status), stationarity, ledger.evaluations, history, model.at.state
    return Minimum(model.x, value, *ending), model.at
