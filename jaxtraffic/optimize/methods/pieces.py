"""An exact penalty as a maximum of pieces: the objective alone, and with each weighted constraint added."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry.curvature import Matrix, Vector


class Pieces(NamedTuple):
    """The pieces, linearised at one point. Each gives the bundle method a cutting plane.

    Attributes:
        multipliers: A row for each piece, which is the objective plus this combination of the constraints.
        value, constraints: The objective and the constraints, with zero for one that is infinitely slack.
        jacobian: The gradient of the objective and then of each constraint, or NaN where it was not taken.
    """

    multipliers: Matrix
    value: float
    constraints: Vector
    jacobian: Matrix

    @classmethod
    def of(
        cls,
        value: float,
        constraints: Vector,
        gradient: Vector,
        jacobian: Matrix,
        weights: Vector,
        is_equality: NDArray[np.bool_],
    ) -> "Pieces":
        """Those of the constraints whose gradient is known. An equality has a piece for each sign."""
        is_known = np.isfinite(jacobian).all(1) & np.isfinite(constraints)
        entries = np.flatnonzero(is_known)
        rows = weights * (entries[:, None] == np.arange(len(weights)))
        multipliers = np.vstack([0 * weights, rows, -rows[is_equality[entries]]])
        return cls(multipliers, value, np.nan_to_num(constraints, neginf=0), np.vstack([gradient, jacobian]))

    @property
    def values(self) -> Vector:
        return self.value + self.multipliers @ self.constraints

    @property
    def gradients(self) -> Matrix:
        return _of_lagrangian(self.multipliers, self.jacobian)

    def change_since(self, earlier: "Pieces", multipliers: Vector) -> Vector:
        """The change in the Lagrangian's gradient. Unlike the maximum's, it does not jump between pieces."""
        return _of_lagrangian(multipliers, self.jacobian - earlier.jacobian)


def _of_lagrangian(multipliers: Matrix, jacobian: Matrix) -> Matrix:
    return jacobian[0] + multipliers @ np.nan_to_num(jacobian[1:], posinf=0, neginf=0)
