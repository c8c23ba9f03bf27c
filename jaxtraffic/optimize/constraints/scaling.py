"""Estimate the slopes of the objective and of each constraint, so that their units do not matter.

It takes three evaluations near the point, however many constraints there are, and needs no gradients.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from ..geometry.curvature import Vector
from ..geometry.region import FeasibleRegion
from ..methods.base import Sample, Trial
from .penalty import Penalty

T = TypeVar("T")
Asking = Generator[Trial, Sample, T]
"""A coroutine that yields the points to evaluate, is sent their samples, and returns a `T`."""


class Visit(NamedTuple):
    """An evaluated point: the objective, the constraints, and the gradient of the penalised objective."""

    point: Vector
    value: float
    constraints: Vector
    gradient: Vector


Ask = Callable[[Vector, Penalty], Asking[Visit]]


class Slopes(NamedTuple):
    """The size of the change in the objective and in each constraint, for a step of one from `point`."""

    point: Vector
    objective: float
    constraints: Vector


def measure_slopes(
    at: Visit, region: FeasibleRegion, ask: Callable[[Vector], Asking[Visit]]
) -> Asking[Slopes]:
    eps = float(jnp.finfo(float).eps)
    spacing = eps**0.2
    first, second = (nearby(at.point, region, spacing, seed) for seed in range(2))
    changes = []
    for point in (first, second, at.point + (first - at.point) / 100) if len(at.point) else ():
        near = yield from ask(point)
        with np.errstate(invalid="ignore"):
            changes.append(np.append(near.value - at.value, near.constraints - at.constraints))
    along, across, short = np.nan_to_num(
        changes or np.zeros((3, 1 + len(at.constraints))), posinf=0, neginf=0
    )
    slopes = np.maximum(np.abs(along), np.abs(across)) / spacing
    # A constraint that does not depend on the variables changes only by noise. Unlike a real change, noise
    # does not shrink with the step.
    smooth = (along != 0) & (np.abs(short) <= 0.1 * np.abs(along)) & (short != 0)
    steepest = max(slopes[1:].max(), 1)
    flat = ~smooth[1:] & (slopes[1:] <= eps**0.5 * steepest)
    return Slopes(at.point, float(slopes[0]), np.where(flat, 1e-3 * steepest, slopes[1:]))


def nearby(point: Vector, region: FeasibleRegion, distance: float, seed: int) -> Vector:
    """A point of the region that differs by about `distance` in every variable, and avoids the bounds."""
    random = np.random.default_rng(seed)
    step = distance * random.choice([-1, 1], len(point)) * random.uniform(0.5, 1.5, len(point))
    outside = (point + step < region.points.lower) | (point + step > region.points.upper)
    return region.project(point + np.where(outside, -step, step))
