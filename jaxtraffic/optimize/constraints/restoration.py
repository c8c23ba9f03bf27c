"""Feasibility restoration: Newton steps from a point that nearly meets the constraints to one that does.

Each evaluation linearises a weighted sum of the violations, and the next point is the nearest that meets all
the recent linearisations. For one constraint this is Newton's method. For several it acts like conjugate
gradients, and at a kink like cutting planes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..geometry.curvature import Metric, Vector
from ..geometry.quadratic import Polyhedron, best_step
from .penalty import Penalty
from .scaling import Ask, Asking, Visit

_MOST_STEPS = 100
_MOST_CUTS = 40
_PATIENCE = 4
_LONGEST_STEP = 1.0


class Target(NamedTuple):
    """The values that restoration aims to give the constraints.

    Attributes:
        held: The constraints to treat as equalities.
        depth: How far below zero to aim for each.
        accuracy: The tolerance around that aim.
    """

    held: NDArray[np.bool_]
    depth: Vector
    accuracy: Vector


class _Cut(NamedTuple):
    """The half-space `normal @ (x - source) + distance <= 0`, from a point where the error was `error`."""

    normal: Vector
    source: Vector
    distance: float
    error: float


def restore(point: Vector, target: Target, slopes: Vector, points: Polyhedron, ask: Ask) -> Asking[Visit]:
    """The point nearest to `target` that the steps from `point` reach."""
    weights = slopes**-2.0
    penalty = Penalty(weights * target.depth, weights, target.held, on_objective=np.float64(0))
    cuts: list[_Cut] = []
    best, least, idle = None, np.inf, 0
    for _ in range(_MOST_STEPS):
        at = yield from ask(point, penalty)
        excess = penalty.residuals(at.constraints) + target.depth
        error = float(np.linalg.norm(excess / slopes)) if np.isfinite(at.value) else np.inf
        if error < np.inf and (np.abs(excess) <= target.accuracy).all():
            return at
        idle = 0 if error < 0.7 * least else idle + 1
        best, least = (at, error) if best is None or error < least else (best, least)
        if idle > _PATIENCE + min(int(np.count_nonzero(excess)) // 2, 10) or error == np.inf:
            break
        gradient = at.gradient if len(at.gradient) else (yield from _differences(at, penalty, points, ask))
        if not 0 < (size := float(np.linalg.norm(gradient))) < np.inf:
            break
        # A cut is accurate to about the square of the error where it was made, so old ones are dropped.
        cuts = [cut for cut in cuts[-_MOST_CUTS:] if cut.error**2 < error]
        cuts.append(_Cut(gradient / size, point, error**2 / size, error))
        step = _shortest_step(point, cuts, points)
        if np.abs(step).max() < 1e-3 * min(cuts[-1].distance, 1) / len(step):
            break
        point = np.clip(point + step, points.lower, points.upper)
    assert best is not None
    return best


def _shortest_step(point: Vector, cuts: list[_Cut], points: Polyhedron) -> Vector:
    """The cuts enter as an exact penalty, so that there is a step even if they contradict each other."""
    normals = np.array([cut.normal for cut in cuts])
    distances = np.array([cut.distance + cut.normal @ (point - cut.source) for cut in cuts])
    radius = min(100 * distances.max(), _LONGEST_STEP)
    slopes, errors = np.vstack([normals, 0 * point]), np.append(-distances, 0)
    metric = Metric.uniform(1 / (100 * radius), len(point))
    return best_step(slopes, errors, metric, points.steps_from(point, radius), 0.0).step


def _differences(at: Visit, penalty: Penalty, points: Polyhedron, ask: Ask) -> Asking[Vector]:
    """The merit's gradient from finite differences of the constraints. The merit itself is too curved."""
    forces = penalty.next_multipliers(at.constraints)
    used = forces != 0
    moved = points.neighbours(at.point, float(jnp.finfo(float).eps) ** 0.5)
    changes = []
    for alone in np.eye(len(moved), dtype=bool):
        near = yield from ask(np.where(alone, moved, at.point), penalty)
        changes.append(forces[used] @ (near.constraints[used] - at.constraints[used]))
    return np.array(changes) / (moved - at.point)
