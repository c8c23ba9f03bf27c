"""Least-squares estimates of the multipliers, from gradients that a run has already evaluated.

Each gradient is that of a Lagrangian with known multipliers. Near a solution, some combination of the
gradients vanishes, even at a kink. The same combination of their multipliers estimates the solution's. The
usual update at the end of a round is less precise, because the penalty magnifies any error in the point.
"""

from collections.abc import Sequence

import numpy as np

from ..geometry.curvature import Vector
from ..geometry.quadratic import Polyhedron
from .penalty import Penalty
from .scaling import Slopes, Visit

_REACH = 1e-2  # Gradients from farther away are left out.
_BENDING = 30.0  # The assumed error of a gradient, per unit of squared distance from the solution.
_MOST_CHANGE = 0.1  # An estimate that differs from the usual update by a larger fraction is rejected.


def refine_multipliers(
    multipliers: Vector,
    point: Vector,
    seen: Sequence[tuple[Visit, Penalty]],
    slopes: Slopes,
    points: Polyhedron,
) -> Vector:
    """A better estimate than `multipliers` for the solution at `point`, if the gradients `seen` give one."""
    near = [(visit, penalty) for visit, penalty in seen if np.abs(visit.point - point).max() < _REACH]
    shares = np.array([penalty.on_objective for _, penalty in near])
    if not shares.any() or not multipliers.any():
        return multipliers
    gradients = np.array([visit.gradient for visit, _ in near]) / slopes.objective
    estimates = np.array([penalty.next_multipliers(visit.constraints) for visit, penalty in near])
    offsets = np.array([visit.point - point for visit, _ in near])
    units = slopes.constraints / slopes.objective
    # Gradients from restoration leave out the objective and may be of any size, so they are normalised.
    sizes = np.where(shares > 0, 1, np.maximum(np.abs(estimates * units[None]).max(1), 1e-100))[:, None]
    gradients, estimates = gradients / sizes, estimates / sizes

    doubts = _BENDING * (offsets**2).sum(1) + (1 - shares) * np.linalg.norm(offsets, axis=1) + 1e-8
    errors = np.vstack([_unopposed(gradients.T, point, points), offsets.T, np.diag(doubts)])
    # The last row makes the weights on the objective's gradient sum to one.
    rows = np.vstack([errors, shares])
    weights = np.linalg.lstsq(rows, np.append(np.zeros(len(errors)), 1))[0]
    refined = np.where(multipliers != 0, weights @ estimates / (weights @ shares), 0)
    refined = np.where(near[0][1].is_equality, refined, np.maximum(refined, 0))
    plausible = (
        np.abs((refined - multipliers) * units).max() <= _MOST_CHANGE * np.abs(multipliers * units).max()
    )
    return refined if plausible else multipliers


def _unopposed(gradients: np.ndarray, point: Vector, points: Polyhedron) -> np.ndarray:
    """The part of each column that the bounds and linear constraints active at `point` cannot balance."""
    free = np.minimum(point - points.lower, points.upper - point) > 1e-6
    normals = np.vstack([points.A[points.b - points.A @ point < 1e-6], points.A_eq])[:, free].T
    return gradients[free] - normals @ np.linalg.lstsq(normals, gradients[free])[0]
