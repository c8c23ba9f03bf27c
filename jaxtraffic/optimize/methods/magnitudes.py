"""The typical sizes of steps and gains, and with them what counts as stationary."""

import jax.numpy as jnp
import numpy as np

from ..geometry.region import FeasibleRegion
from .base import Sample, Subproblem

FAR = 1e15  # A run that moves this far from its start is unbounded.


def rounding() -> float:
    """The relative error to expect in a function's value."""
    return 50 * float(jnp.finfo(float).eps)


class Magnitudes:
    """The sizes against which steps and gains are judged, so that the objective's units do not matter.

    Attributes:
        length: The distance from the start, and at least one.
        height: The range of the values seen, but at most `max(abs(value), 1)` for the current value.
            It never falls so low that `tol * height` is lost in rounding.
    """

    def __init__(self, start: Sample, problem: Subproblem):
        self.origin, self.tol, self.highest = start.point, problem.tol, problem._highest
        self.most_height = problem._most_height
        self.rounding = rounding()
        self.update(start, start)

    def update(self, centre: Sample, latest: Sample) -> None:
        self.highest = max(self.highest, latest.value)
        self.length = max(1.0, float(np.linalg.norm(centre.point - self.origin)))
        noise = self.rounding * max(abs(centre.value), np.abs(centre.gradient).max() * self.length)
        seen = min(self.highest - centre.value, max(abs(centre.value), 1), self.most_height)
        self.height = max(seen, noise / max(self.tol, self.rounding), 1e-100)

    @property
    def negligible(self) -> float:
        """A gain too small to pursue."""
        return self.tol * self.height

    @property
    def stiffness(self) -> float:
        """The curvature of a function that changes by `height` over `length`."""
        return self.height / self.length**2

    @property
    def ran_away(self) -> bool:
        return self.length > FAR

    def stationarity(self, at: Sample, region: FeasibleRegion) -> float:
        """The relative decrease that one projected gradient step predicts, as for a bundle of one plane."""
        stiffness = max(self.stiffness, np.abs(at.gradient).max() / (1e3 * self.length))
        step = region.project(at.point - at.gradient / stiffness) - at.point
        return max(0.0, float(-at.gradient @ step - stiffness * step @ step / 2) / self.height)
