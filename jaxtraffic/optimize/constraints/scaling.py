"""Estimate the slopes of the objective and of each constraint, so that their units do not matter.

It takes up to three evaluations near the point, however many constraints there are, and needs no gradients.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from ..geometry.curvature import Matrix, Vector
from ..geometry.region import FeasibleRegion
from ..methods.base import Sample, Trial
from .penalty import Penalty

T = TypeVar("T")
Asking = Generator[Trial, Sample, T]
"""A coroutine that yields the points to evaluate, is sent their samples, and returns a `T`."""


class Visit(NamedTuple):
    """An evaluated point, with the fields of its `Evaluation` in the variables that a method sees."""

    point: Vector
    value: float
    constraints: Vector
    gradient: Vector
    jacobian: Matrix | None


Ask = Callable[[Vector, Penalty], Asking[Visit]]


class Slopes(NamedTuple):
    """The size of the change in the objective and in each constraint, for a step of one from `point`.

    Attributes:
        any_is_noise: Whether some constraint differs from zero by noise alone, so that its gradient misleads.
    """

    point: Vector
    objective: float
    constraints: Vector
    any_is_noise: bool = False


def known_slopes(at: Visit) -> Slopes | None:
    """The slopes from the gradients, if the visit has them all and none is zero."""
    if at.jacobian is None or not ((norms := np.linalg.norm(at.jacobian, axis=1)) > 0).all():
        return None
    return Slopes(at.point, float(np.linalg.norm(at.gradient)), norms)


def measure_slopes(
    at: Visit, region: FeasibleRegion, ask: Callable[[Vector], Asking[Visit]]
) -> Asking[Slopes]:
    eps = float(jnp.finfo(float).eps)
    spacing = eps**0.2

    def changes(point: Vector) -> Asking[Vector]:
        near = yield from ask(point)
        with np.errstate(invalid="ignore"):
            change = np.append(near.value - at.value, near.constraints - at.constraints)
        return np.nan_to_num(change, posinf=0, neginf=0)

    points = [nearby(at.point, region, spacing, seed) for seed in range(min(len(at.point), 2))]
    found = []
    for point in points:
        found.append((yield from changes(point)))
    slopes = np.abs([np.zeros(1 + len(at.constraints)), *found]).max(0) / spacing
    steepest = max(slopes[1:].max(), 1)
    flat = slopes <= eps**0.5 * steepest
    if (flat & (slopes > 0))[1:].any():
        # A constraint that does not depend on the variables changes only by noise. Unlike a real change,
        # noise does not shrink with the step.
        short = yield from changes(at.point + (points[0] - at.point) / 100)
        flat &= (short == 0) | (np.abs(short) > 0.1 * np.abs(found[0]))
    is_noise = (flat & (slopes > 0))[1:] & (np.abs(at.constraints) <= eps**0.5 * steepest)
    return Slopes(at.point, float(slopes[0]), np.where(flat, 1e-3 * steepest, slopes)[1:], is_noise.any())


def nearby(point: Vector, region: FeasibleRegion, distance: float, seed: int) -> Vector:
    """A point of the region that differs by about `distance` in every variable, and avoids the bounds."""
    random = np.random.default_rng(seed)
    step = distance * random.choice([-1, 1], len(point)) * random.uniform(0.5, 1.5, len(point))
    outside = (point + step < region.points.lower) | (point + step > region.points.upper)
    return region.project(point + np.where(outside, -step, step))
