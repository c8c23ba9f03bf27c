"""Minimise the relaxation for ever smaller weights, and make prices sparse by reweighted L1 penalties."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from ...optimize.ledger import Ledger
from ..variables import Floats
from .relaxation import Relaxation

_TIGHTENING = (0.1, 0.01, 0.001)  # The weights, in order. The last is close to the true objective.
# A descent only has to rank choices of links, so it takes few steps and has a loose tolerance.
_STEPS = 12
_TOLERANCE = 1e-3
# L-BFGS-B's first step has a length of at most one. In units of this many `scale`, that seldom binds.
_STRETCH = 10
# The penalty on each price, as a multiple of the gain that one more price would bring.
_PENALTY_FACTOR = 0.5
# A price below this fraction of its `scale` is penalised as if it were zero.
_SMALL = 0.1
# The least remaining loss to assume, as a fraction of the untolled loss. Otherwise the penalty would vanish
# once the optimum is reached, and could not remove the prices that are not needed.
_LEAST_LOSS = 0.02


class RelaxedPoint(NamedTuple):
    """Prices, with the relaxation's value and gradient there."""

    x: Floats
    value: float
    gradient: Floats


class _Done(Exception):
    """A descent has gone far enough."""


class Continuation:
    """Descents that charge their solves to a search's budget."""

    def __init__(self, relaxation: Relaxation, ledger: Ledger):
        self.relaxation, self.ledger, self.scale = relaxation, ledger, relaxation.scale
        self.untolled = cache(lambda weight: self.evaluate(np.zeros_like(self.scale), weight).value)

    def evaluate(self, x: Floats, weight: float = _TIGHTENING[-1]) -> RelaxedPoint:
        """The value is infinite where a solve fails."""
        self.ledger.spend()
        self.ledger.spend()
        return RelaxedPoint(x, *self.relaxation(x, weight) or (np.inf, np.zeros_like(x)))

    def tighten(
        self,
        x: Floats,
        lower: Floats,
        upper: Floats,
        weight: float,
        cutoff: float,
        is_known: Callable[[Floats], bool] = lambda _: False,
    ) -> RelaxedPoint | None:
        """Follow the minimum as `weight` falls.

        Its value can only rise, so return None once it passes `cutoff`, or reaches a place that `is_known`.
        """
        for each in (weight, *(tighter for tighter in _TIGHTENING if tighter < weight)):
            point = self.descend(x, lower, upper, each)
            if point.value >= cutoff or (each in _TIGHTENING and is_known(point.x)):
                return None
            x = point.x
        return point

    def thin(
        self, at: RelaxedPoint, lower: Floats, upper: Floats, weight: float, count: int, steps: int
    ) -> RelaxedPoint:
        """Descend with a reweighted L1 penalty that approximates the number of prices, now `count`."""
        # If the loss falls exponentially with the number of prices, the last gains `gain_scale / count`.
        penalty = (
            _PENALTY_FACTOR * self.gain_scale(at.value, weight) / count / (np.abs(at.x) + _SMALL * self.scale)
        )
        # Each price is confined to one sign, so that its L1 penalty is linear.
        negative = (at.x < 0) | ((at.x == 0) & ((upper <= 0) | ((lower < 0) & (at.gradient > 0))))
        lower, upper = np.where(negative, lower, 0), np.where(negative, 0, upper)
        return self.descend(at.x, lower, upper, weight, np.where(negative, -penalty, penalty), steps)

    def gain_scale(self, value: float, weight: float = _TIGHTENING[-1]) -> float:
        """The scale on which gains are judged: `value * log(untolled / value)`.

        That is about the gain so far while the gain is small, and a few times the remaining loss once that is
        small.
        """
        untolled = self.untolled(weight)
        if not 0 < untolled < np.inf:
            return 0.0
        left = np.clip(value / untolled, _LEAST_LOSS, 1 - _LEAST_LOSS)
        return float(-untolled * left * np.log(left))

    def descend(
        self,
        x: Floats,
        lower: Floats,
        upper: Floats,
        weight: float,
        penalty: Floats | None = None,
        steps: int = _STEPS,
    ) -> RelaxedPoint:
        """The best point that L-BFGS-B finds for the relaxation plus `penalty @ x`."""
        from scipy.optimize import Bounds, minimize

        start, free = np.clip(x, lower, upper), lower < upper
        if not free.any():
            return self.evaluate(start, weight)
        slopes = np.zeros_like(x) if penalty is None else penalty
        length, height = _STRETCH * self.scale[free], _STRETCH**2 * self.relaxation.curvature(weight)
        tried: list[tuple[float, RelaxedPoint]] = []
        previous = np.inf

        def penalised(scaled: Floats) -> tuple[float, Floats]:
            x = start.copy()
            x[free] = scaled * length
            point = self.evaluate(np.clip(x, lower, upper), weight)
            tried.append((point.value + float(slopes @ x), point))
            if len(tried) >= steps or np.isinf(point.value):
                raise _Done
            return tried[-1][0] / height, (point.gradient + slopes)[free] * length / height

        def stop_if_slow(_: Floats) -> None:
            nonlocal previous
            value, point = tried[-1]
            if previous - value < _TOLERANCE * min(abs(point.value), self.gain_scale(point.value, weight)):
                raise _Done
            previous = value

        with suppress(_Done):
            minimize(
                penalised,
                start[free] / length,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(lower[free] / length, upper[free] / length),
                callback=stop_if_slow,
                options={"gtol": 1e-12, "ftol": 0},
            )
        return min(tried, key=lambda pair: pair[0])[1]
