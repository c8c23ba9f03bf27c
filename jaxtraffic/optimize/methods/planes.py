"""The bundle itself: cutting planes, their locality measures and their aggregation."""

from dataclasses import dataclass

import numpy as np

from ..geometry.curvature import Matrix, Vector
from .base import Sample


@dataclass(frozen=True)
class Planes:
    """Linearisations of the objective, oldest first.

    Attributes:
        slopes: Their gradients.
        errors: How far each passes below the objective at the centre. Negative shows nonconvexity.
        sources: Where each was taken; for an aggregate, the mean of its members' sources.
        spreads: For an aggregate, its members' mean distance from that mean.
    """

    slopes: Matrix
    errors: Vector
    sources: Matrix
    spreads: Vector

    @classmethod
    def through(cls, sample: Sample, centre: Sample) -> "Planes":
        error = centre.value - sample.value - sample.gradient @ (centre.point - sample.point)
        return cls(sample.gradient[None], np.array([error]), sample.point[None], np.zeros(1))

    def __len__(self) -> int:
        return len(self.errors)

    def __getitem__(self, rows: np.ndarray) -> "Planes":
        return Planes(*(array[rows] for array in vars(self).values()))

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def distances(self, point: Vector) -> Vector:
        return np.linalg.norm(self.sources - point, axis=1) + self.spreads

    def localities(self, point: Vector, curvature: float) -> Vector:
        """Kiwiel's locality measures: a distant plane counts for little, even if its error is small."""
        return np.maximum(np.abs(self.errors), curvature * self.distances(point) ** 2)

    def recentred(self, old: Sample, new: Sample) -> "Planes":
        errors = self.errors + new.value - old.value - self.slopes @ (new.point - old.point)
        return Planes(self.slopes, errors, self.sources, self.spreads)

    def aggregate(self, weights: Vector) -> "Planes":
        """The aggregate plane: the mean of these under `weights`, their multipliers in the last step."""
        weights = weights[None] / weights.sum()
        source = weights @ self.sources
        spread = weights @ self.distances(source[0])
        return Planes(weights @ self.slopes, weights @ np.abs(self.errors), source, spread)

    def thinned(self, weights: Vector, centre: Vector) -> "Planes":
        """Drop the oldest plane that has no weight in the last step, or else aggregate the two oldest."""
        rows = np.arange(len(self))
        others = np.delete(rows, self.distances(centre).argmin())
        if len(idle := others[weights[others] < 1e-6]):
            return self[rows != idle[0]]
        oldest = others[:2]
        return self[np.delete(rows, oldest)] + self[oldest].aggregate(weights[oldest])
