"""Linear systems in the space of the residuals, for a Jacobian that is known only by its products."""

from collections.abc import Callable

import numpy as np

from .geometry.curvature import Vector

Product = Callable[[Vector], Vector]


class Gram:
    """Solves `(J J' + shift) y = rhs` on a Krylov subspace, which later systems reuse and extend.

    The basis is kept orthogonal, so no system takes more products than there are residuals. Its vectors are
    as long as the residuals, however many variables there are.
    """

    def __init__(self, times: Product, transposed_times: Product, size: int):
        self._product = lambda vector: times(transposed_times(vector))
        self._basis, self._image = np.empty((0, size)), np.empty((0, size))
        self._projected = np.empty((0, 0))

    def solve(
        self, rhs: Vector, shift: float, is_enough: Callable[[Vector, Vector], bool]
    ) -> tuple[Vector, Vector]:
        """The Galerkin solution and its remainder, once `is_enough` of these two. `rhs` may have columns.

        Both are NaN if a product is.
        """
        while True:
            matrix = self._projected + shift * np.eye(len(self._basis))
            weights = np.linalg.solve(matrix, self._basis @ rhs)
            solution = self._basis.T @ weights
            remainder = rhs - self._image.T @ weights - shift * solution
            if not np.isfinite(remainder).all() or is_enough(solution, remainder):
                return solution, remainder
            columns = remainder.reshape(len(rhs), -1).T
            if not self._extend(max(columns, key=np.linalg.norm)):
                return solution, remainder

    def _extend(self, direction: Vector) -> bool:
        """False if only rounding error lies outside the subspace."""
        size = np.linalg.norm(direction)
        for _ in range(2):  # One pass of Gram-Schmidt leaves too much rounding error.
            direction = direction - self._basis.T @ (self._basis @ direction)
        if np.linalg.norm(direction) <= 1e-3 * size:
            return False
        direction = direction / np.linalg.norm(direction)
        image = self._product(direction)
        self._basis, self._image = np.vstack([self._basis, direction]), np.vstack([self._image, image])
        self._projected = np.pad(self._projected, (0, 1))
        self._projected[-1] = self._projected[:, -1] = self._basis @ image
        return True
