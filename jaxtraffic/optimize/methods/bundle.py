"""The bundle trust region method of Schramm and Zowe (1992), with a quasi-Newton metric.

The model around the centre is the maximum of a bundle of cutting planes, plus a quadratic term. A trial that
achieves enough of the predicted decrease becomes the new centre: a serious step. Otherwise its plane is added
to improve the model: a null step. Under an exact penalty a trial gives a plane for each of its `Pieces`.
"""

from collections.abc import Sequence

import numpy as np

from ..geometry.curvature import Curvature, Metric, Vector
from ..geometry.quadratic import Polyhedron, Step, best_step
from .base import Minimizer, RunStatus, Sample, Subproblem, Trial, Trials
from .magnitudes import Magnitudes
from .planes import Planes

_MOST_PLANES = 50
_SERIOUS = 0.01  # The fraction of the predicted decrease that makes a step serious.
_LOCALITY = 0.01  # The weight of distance in the locality measure, relative to the typical curvature.
_PAUSE = 30  # Stationarity is tested each time this many more steps have made no progress.
_PATIENCE = 200  # The run ends after this many steps without progress.
# A run to this tolerance or less takes one negligible step, if that promises this fraction of `tol`.
_POLISHED_TOL, _POLISH = 1e-7, 1e-3


class Bundle(Minimizer):
    """`method="bundle"`."""

    def run(self, start: Sample, problem: Subproblem) -> Trials:
        return (yield from _search(start, problem))


def _search(start: Sample, problem: Subproblem) -> Trials:
    """Descend from `start` until the planes near the centre predict only a negligible decrease.

    Noise, or more kinks than there are planes, can make that unattainable. So once the value has stopped
    falling, a stationarity of `tol ** (2 / 3)` is accepted.
    """
    points, typical = problem._region.points, Magnitudes(start, problem)
    model = _CuttingPlaneModel(start, points, typical, problem.radius)
    model.recall(problem._planes, problem._curvature)
    lowest, milestone, idle = start, start.value, 0
    wants_polish = problem.tol <= _POLISHED_TOL
    while not typical.ran_away:
        step = model.step()
        lost = idle > _PATIENCE or np.abs(step.step).max() < typical.rounding * typical.length
        if wants_polish and not lost and _POLISH * typical.negligible < step.promise <= typical.negligible:
            # Near a smooth minimum the point is good only to the root of `tol`, and one more step mends that.
            wants_polish = False
        elif lost or step.promise <= typical.negligible or (idle and idle % _PAUSE == 0):
            # A large metric or a small radius also makes the predicted decrease small, so test without them.
            check = model.unbiased_step()
            stationarity = check.promise / typical.height
            if stationarity <= typical.tol ** (2 / 3 if lost or idle >= _PAUSE else 1):
                if lowest.value >= model.centre.value - 10 * typical.negligible:
                    return RunStatus("converged", stationarity, check.weights @ model.planes.multipliers)
                # A null step found a lower point. It will be the answer, so continue from there.
                model, idle = _CuttingPlaneModel(lowest, points, typical, problem.radius), 0
                continue
            if lost:
                return RunStatus("stalled", stationarity)
            if step.promise <= typical.negligible:
                step = check
        target = np.clip(model.centre.point + step.step, points.lower, points.upper)
        sample = yield Trial(target, step.promise / typical.height)
        model.absorb(step, sample)
        lowest = sample if not sample.failed and sample.value < lowest.value else lowest
        idle += 1
        if model.centre.value < milestone - 10 * typical.negligible:
            milestone, idle = model.centre.value, 0
    return RunStatus("unbounded")


class _CuttingPlaneModel:
    """The planes, the metric and the trust region around the centre.

    Attributes:
        radius: The most that any variable may move.
        stiffness: The curvature assumed in directions that the metric has not seen.
        reach: Schramm and Zowe's `t`, which divides the metric. A metric learnt across a kink is too stiff.
        concavity: The strongest negative curvature seen lately.
    """

    stiffness: float
    reach: float

    def __init__(self, start: Sample, points: Polyhedron, typical: Magnitudes, radius: float):
        self.centre, self.points, self.typical = start, points, typical
        self.planes = Planes.through(start, start)
        self.curvature = Curvature()
        self.radius = radius
        self.concavity = 0.0
        self.after_null_step = False
        self._reset_metric()

    def recall(self, samples: Sequence[Sample], curvature: Curvature | None) -> None:
        """Start with the planes and the curvature that a run on a similar function left."""
        for sample in reversed(samples):
            planes = Planes.through(sample, self.centre)
            if len(self.planes) + len(planes) < _MOST_PLANES and (sample.point != self.centre.point).any():
                self.planes = planes.valid_at(self.centre, 0) + self.planes
        self.curvature = curvature or self.curvature
        if self.curvature.pairs:
            step, change = self.curvature.pairs[-1]
            self.stiffness = float(step @ change / (step @ step))

    def step(self) -> Step:
        """The best step in the trust region."""
        step = self._solve(self._localities(), self._metric(), self.radius)
        if self._predicted_gain(step) <= 0 and step.promise > self.typical.negligible:
            # The quadratic program was solved inaccurately, so the metric is badly conditioned.
            self._reset_metric()
            step = self._solve(self._localities(), self._metric(), self.radius)
        return step

    def unbiased_step(self) -> Step:
        """The step for a typical radius and a plain metric. Its predicted decrease measures stationarity."""
        stiffness = self.typical.stiffness
        localities = self.planes.localities(self.centre.point, _LOCALITY * stiffness)
        return self._solve(localities, Metric.uniform(stiffness, len(self.centre.point)), self.typical.length)

    def absorb(self, step: Step, sample: Sample) -> None:
        """Update the model with the result of trying `step`."""
        if sample.failed:
            self.radius = min(self.radius, np.abs(step.step).max()) / 4
            return
        predicted = max(self._predicted_gain(step), step.promise)
        success = (self.centre.value - sample.value) / predicted
        multipliers = step.weights @ self.planes.multipliers
        pieces = len(sample.pieces.values) if sample.pieces else 1
        self.planes = self.planes.thinned(step.weights, self.centre.point, _MOST_PLANES, pieces)
        if success >= _SERIOUS:
            self._serious_step(sample, success, multipliers)
        else:
            self._null_step(sample, predicted)
        self.after_null_step = success < _SERIOUS
        self.typical.update(self.centre, sample)

    def _serious_step(self, sample: Sample, success: float, multipliers: Vector) -> None:
        step, change = sample.point - self.centre.point, sample.gradient - self.centre.gradient
        if sample.pieces and self.centre.pieces:
            change = sample.pieces.change_since(self.centre.pieces, multipliers)
        # A parabola through the two values has its minimum at 1 / shortfall of the step.
        shortfall = 2 * (1 - success)
        if self.curvature.learn(step, change):
            self.stiffness = float(step @ change / (step @ step))
        elif success > 0.5 and not self.after_null_step:
            self.stiffness *= max(shortfall, 0.1)
        if not self.after_null_step and not 0.4 <= success <= 0.6:
            self.reach = float(np.clip(self.reach / max(shortfall, 0.5), 1, 1e6))
        if success > 0.5:
            self.radius = max(self.radius, 3 * np.abs(step).max())
        planes = self.planes.recentred(self.centre, sample)
        bends = -planes.errors / np.maximum(planes.distances(sample.point) ** 2, 1e-100)
        self.concavity = max(self.concavity / 2, bends.max())
        self.planes = planes.valid_at(sample, 1e-3 * self.typical.negligible) + Planes.through(sample, sample)
        self.centre = sample

    def _null_step(self, sample: Sample, predicted: float) -> None:
        step = sample.point - self.centre.point
        size = np.abs(step).max()
        self.planes += Planes.through(sample, self.centre)
        # Of the sample's pieces, the highest there is the function's own.
        locality = self._localities()[
            sample.pieces.values.argmax() - len(sample.pieces.values) if sample.pieces else -1
        ]
        if sample.gradient @ step - locality < -predicted / 2:
            # The new plane does not rule this step out, as happens beyond a concave kink.
            self.radius = min(self.radius, 0.3 * size)
        elif locality > 3 * predicted:
            self.radius = min(self.radius, max(size / 2, self.radius / 10))
            self.stiffness *= 1.5 if self.reach == 1 else 1
        else:
            return
        self.reach = max(1, self.reach / 2)

    def _reset_metric(self) -> None:
        self.curvature.forget()
        self.stiffness = np.abs(self.centre.gradient).max() / self.radius or self.typical.stiffness
        self.reach = 1.0

    def _metric(self) -> Metric:
        slope = np.abs(self.centre.gradient).max()
        self.stiffness = max(
            self.stiffness, 1e-7 * self.reach * slope / max(self.radius, self.typical.length)
        )
        return self.curvature.metric(self.stiffness, len(self.centre.point)).times(1 / self.reach)

    def _localities(self) -> Vector:
        return self.planes.localities(
            self.centre.point, max(_LOCALITY * self.typical.stiffness, self.concavity)
        )

    def _predicted_gain(self, step: Step) -> float:
        return float((self._localities() - self.planes.slopes @ step.step).min())

    def _solve(self, localities: Vector, metric: Metric, radius: float) -> Step:
        steps = self.points.steps_from(self.centre.point, radius)
        return best_step(self.planes.slopes, localities, metric, steps, 1e-3 * self.typical.negligible)
