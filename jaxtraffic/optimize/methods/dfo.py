"""Derivative-free search by SciPy's COBYQA, Ragonneau's trust region method with quadratic interpolation.

A quadratic model can shrink its trust region to nothing at a kink from which descent is still possible. So
the answer is checked by finite differences. If it is not stationary, the bundle method continues from there
with finite-difference gradients.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ..geometry.curvature import Vector
from .base import Minimizer, RunStatus, Sample, Subproblem
from .bundle import Bundle
from .magnitudes import FAR, Magnitudes

MOST_VARIABLES = 500


class _RanAway(Exception):
    pass


class DerivativeFree(Minimizer):
    """`method="dfo"`."""

    uses_gradient = False

    def run(self, start: Sample, problem: Subproblem) -> RunStatus:
        function, tol = _Sampler(start, problem), problem.tol
        try:
            _cobyqa(function, 2 * problem.radius, float(np.clip(np.sqrt(tol) / 100, 1e-12, 1e-2)))
            sides = [function.sample(function.point, direction) for direction in (1, -1)]
            if any(side.failed for side in sides):
                return RunStatus("stalled")
            typical = Magnitudes(sides[0], replace(problem, _highest=function.highest))
            stationarity = max(typical.stationarity(side, problem._region) for side in sides)
            return (
                RunStatus("converged", stationarity)
                if stationarity <= tol
                else _follow_kink(function, problem)
            )
        except _RanAway:
            return RunStatus("unbounded")

    def _require_size(self, variables: int) -> None:
        if variables > MOST_VARIABLES:
            raise InputError(
                f'method="dfo" would need {2 * variables + 1:,} evaluations before its first step in '
                f'{variables:,} variables. It takes at most {MOST_VARIABLES}: use method="bundle".'
            )


class _Sampler:
    """The objective, with a memory of its best feasible point and its range."""

    def __init__(self, start: Sample, problem: Subproblem):
        self.evaluate, self.region = problem.evaluate, problem._region
        self.origin = self.point = start.point
        self.lowest = self.highest = start.value
        self.spacing = float(jnp.finfo(float).eps) ** 0.5

    def __call__(self, point: Vector) -> float:
        if np.array_equal(point, self.point):
            return self.lowest
        if not np.isfinite(value := self.evaluate(point).value):
            return np.nan
        self.highest = max(self.highest, value)
        if value < self.lowest and self.region.contains(point):
            self.point, self.lowest = point.copy(), value
            if np.abs(point - self.origin).max() > FAR:
                raise _RanAway
        return value

    def finite(self, point: Vector) -> float:
        """A failure reads as worse than any value so far, so that the step is rejected."""
        value = self(point)
        return value if np.isfinite(value) else self.highest + (self.highest - self.lowest or 1)

    def sample(self, point: Vector, direction: int = 1) -> Sample:
        """The value with one-sided difference quotients."""
        if not np.isfinite(value := self(point)):
            return Sample(point, value, np.zeros_like(point))
        moved = self.region.points.neighbours(point, direction * self.spacing)
        values = [self(np.where(alone, moved, point)) for alone in np.eye(len(point), dtype=bool)]
        return Sample(point, value, (np.array(values) - value) / (moved - point))


def _cobyqa(function: _Sampler, first_radius: float, final_radius: float) -> None:
    from scipy.optimize import Bounds, LinearConstraint, minimize

    lower, upper, A, b, A_eq, b_eq = function.region.points
    sides = [(A, np.full_like(b, -np.inf), b), (A_eq, b_eq, b_eq)]
    minimize(
        function.finite,
        function.point,
        method="COBYQA",
        bounds=Bounds(lower, upper),
        constraints=[LinearConstraint(rows, least, most) for rows, least, most in sides if len(rows)],
        # A run that exceeds `maxfev` is usually making tiny steps along a kink.
        options={
            "initial_tr_radius": max(first_radius, final_radius),
            "final_tr_radius": final_radius,
            "maxfev": 100 + 50 * len(lower),
        },
    )


def _follow_kink(function: _Sampler, problem: Subproblem) -> RunStatus:
    # Differences across the kink would mix its two sides, so begin a little way off it.
    offset = function.spacing**0.5 * np.cos(np.arange(len(function.point)))
    start = function.sample(function.region.project(function.point + offset))
    if start.failed:
        return RunStatus("stalled")
    # Finite differences are accurate only to about `sqrt(eps)`, which limits the attainable stationarity.
    run = Bundle().run(
        start, replace(problem, tol=max(problem.tol, function.spacing), _highest=function.highest)
    )
    try:
        trial = next(run)
        while True:
            trial = run.send(function.sample(trial.point))
    except StopIteration as stop:
        return stop.value
