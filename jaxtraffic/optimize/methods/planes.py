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
        multipliers: Those of the piece that each belongs to. Without pieces there are no columns.
    """

    slopes: Matrix
    errors: Vector
    sources: Matrix
    spreads: Vector
    multipliers: Matrix

    @classmethod
    def through(cls, sample: Sample, centre: Sample) -> "Planes":
        """The plane of each of the sample's pieces."""
        values, slopes, multipliers = np.array([sample.value]), sample.gradient[None], np.empty((1, 0))
        if pieces := sample.pieces:
            values, slopes, multipliers = pieces.values, pieces.gradients, pieces.multipliers
        errors = centre.value - values - slopes @ (centre.point - sample.point)
        return cls(
            slopes, errors, np.tile(sample.point, (len(errors), 1)), np.zeros(len(errors)), multipliers
        )

    def __len__(self) -> int:
        return len(self.errors)

    def __getitem__(self, rows: np.ndarray) -> "Planes":
        return Planes(*(array[rows] for array in vars(self).values()))

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def valid_at(self, centre: Sample, noise: float) -> "Planes":
        """Without those that pass above their own piece: they come from nonconvexity, and block descent."""
        least = np.zeros(len(self))
        if pieces := centre.pieces:
            least = centre.value - pieces.value - self.multipliers @ pieces.constraints
        return self[self.errors >= least - noise]

    def distances(self, point: Vector) -> Vector:
        return np.linalg.norm(self.sources - point, axis=1) + self.spreads

    def localities(self, point: Vector, curvature: float) -> Vector:
        """Kiwiel's locality measures: a distant plane counts for little, even if its error is small."""
        return np.maximum(np.abs(self.errors), curvature * self.distances(point) ** 2)

    def recentred(self, old: Sample, new: Sample) -> "Planes":
        errors = self.errors + new.value - old.value - self.slopes @ (new.point - old.point)
        return Planes(self.slopes, errors, self.sources, self.spreads, self.multipliers)

    def aggregate(self, weights: Vector) -> "Planes":
        """The aggregate plane: the mean of these under `weights`, their multipliers in the last step."""
        weights = weights[None] / weights.sum()
        source = weights @ self.sources
        spread = weights @ self.distances(source[0])
        return Planes(
            weights @ self.slopes, weights @ np.abs(self.errors), source, spread, weights @ self.multipliers
        )

    def thinned(self, weights: Vector, centre: Vector, most: int, pieces: int) -> "Planes":
        """Make room for the `pieces` of a sample.

        Drop the oldest planes that have no weight in the last step, or else aggregate the oldest.
        """
        if (excess := len(self) + pieces - most) <= 0:
            return self
        rows = np.arange(len(self))
        # The planes nearest to the centre stay: one for each piece.
        nearest = np.argsort(self.distances(centre), kind="stable")[:pieces]
        others = np.delete(rows, nearest)
        if len(idle := others[weights[others] < 1e-6]) >= excess:
            return self[np.delete(rows, idle[:excess])]
        oldest = others[: excess + 1]
        return self[np.delete(rows, oldest)] + self[oldest].aggregate(weights[oldest])
