"""A limited-memory BFGS estimate of a Hessian, as a multiple of the identity plus a low-rank term."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]

_MAX_CONDITION = 1e6
_MEMORY = 20  # The number of pairs.


class Metric(NamedTuple):
    """The positive definite matrix `diagonal * I + factors.T @ diag(signs) @ factors`."""

    diagonal: float
    factors: Matrix
    signs: Vector

    @classmethod
    def uniform(cls, diagonal: float, size: int) -> "Metric":
        return cls(diagonal, np.empty((0, size)), np.empty(0))

    def __call__(self, step: Vector) -> Vector:
        return self.diagonal * step + (self.signs * (self.factors @ step)) @ self.factors

    def times(self, factor: float) -> "Metric":
        return Metric(factor * self.diagonal, np.sqrt(factor) * self.factors, self.signs)


class Curvature:
    """The latest steps, each with the change of gradient along it."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)

    def learn(self, step: Vector, change: Vector) -> bool:
        """Store the pair if its curvature is positive, and return whether it is.

        If not, drop the oldest pair.
        """
        convex = step @ change > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change)
        if convex:
            self.pairs.append((step, change))
        elif self.pairs:
            self.pairs.popleft()
        return bool(convex)

    def forget(self) -> None:
        self.pairs.clear()

    def metric(self, diagonal: float, size: int) -> Metric:
        """The BFGS updates of `diagonal * I`, made within the space that the pairs span."""
        if not self.pairs:
            return Metric.uniform(diagonal, size)
        basis, coordinates = np.linalg.qr(np.concatenate(self.pairs).T)
        hessian = diagonal * np.eye(len(coordinates))
        for step, change in coordinates.T.reshape(len(self.pairs), 2, -1):
            expected = hessian @ step
            # Rounding can make either one negative.
            if step @ expected > 0 and step @ change > 0:
                hessian += np.outer(change, change / (step @ change))
                hessian -= np.outer(expected, expected / (step @ expected))
        values, vectors = np.linalg.eigh(hessian)
        excess = np.clip(values, diagonal / _MAX_CONDITION, diagonal * _MAX_CONDITION) - diagonal
        kept = np.abs(excess) > 1e-3 * diagonal
        factors = basis @ (vectors[:, kept] * np.sqrt(np.abs(excess[kept])))
        return Metric(diagonal, factors.T, np.sign(excess[kept]))
