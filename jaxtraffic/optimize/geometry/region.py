"""The feasible set: bounds and linear constraints, seen through scaled variables."""

from functools import cached_property

import numpy as np

from ...errors import InputError
from .curvature import Matrix, Metric, Vector
from .quadratic import Polyhedron, best_step

FEASIBILITY = 1e-10
# The range of half-widths, in scaled variables, of the boxes around a start from which `draw` samples.
_NEAREST, _FARTHEST = 0.25, 4.0


class FeasibleRegion:
    """The feasible set as the methods see it: fixed variables left out, the others divided by `scale`.

    `reduce` takes a vector of all the variables to such a point, and `expand` takes it back.
    """

    def __init__(self, limits: Polyhedron, scale: Vector):
        self.limits, self.full_scale = limits, scale
        self.free = limits.lower < limits.upper
        self.scale = scale[self.free]
        self.points = Polyhedron(
            self.reduce(limits.lower),
            self.reduce(limits.upper),
            *self._reduce_rows(limits.A, limits.b),
            *self._reduce_rows(limits.A_eq, limits.b_eq),
        )

    @property
    def is_box(self) -> bool:
        return not len(self.points.b) + len(self.points.b_eq)

    @property
    def is_feasible(self) -> bool:
        return self.is_box or self.anchor is not None

    def reduce(self, x: Vector) -> Vector:
        return x[self.free] / self.scale

    def expand(self, point: Vector) -> Vector:
        x = self.limits.lower.copy()
        lower, upper = x[self.free], self.limits.upper[self.free]
        inside = np.clip(point * self.scale, lower, upper)
        # Scaling must not round a variable off its bound.
        x[self.free] = np.where(point <= self.points.lower, lower, inside)
        x[self.free] = np.where(point >= self.points.upper, upper, x[self.free])
        return x

    def contains(self, point: Vector) -> bool:
        """Whether a point within the bounds also meets the linear constraints."""
        return self.points.violation(point) <= FEASIBILITY * np.abs(point).max(initial=1)

    def project(self, point: Vector, units: Vector | float = 1.0) -> Vector:
        """The feasible point nearest to `point`, with distance measured in `point * units`."""
        clipped = np.clip(point, self.points.lower, self.points.upper)
        if self.points.violation(clipped) <= 1e-13:
            return clipped
        if (anchor := self.anchor) is None:
            raise InputError("No point meets both the bounds and the linear constraints.")
        if not (distance := float(np.linalg.norm((point - anchor) * units))):
            return anchor
        lower, upper, A, b, A_eq, b_eq = self.points
        stretched = Polyhedron(lower * units, upper * units, A / units, b, A_eq / units, b_eq)
        steps = stretched.around(anchor * units, 2 * distance)
        pull = ((anchor - point) * units)[None]
        found = best_step(pull, np.zeros(1), Metric.uniform(1.0, len(point)), steps, 0.0, relative_gap=1e-15)
        return np.clip(anchor + found.step / units, lower, upper)

    def draw(self, near: Vector, count: int, random: np.random.Generator) -> list[Vector]:
        """Random feasible starting points.

        A good start may be close to `near` or far from it, and may differ in only a few variables. So half of
        the points are a Latin hypercube sample of the whole box. The others come from boxes of various sizes
        around `near`, with some variables left unchanged. Such a box also stands in for any infinite bound.
        """
        strata = random.permuted(np.tile(np.arange(count)[:, None], len(near)), axis=0)
        fractions = (strata + random.random(strata.shape)) / max(count, 1)
        reaches = random.permutation(np.geomspace(_FARTHEST, _NEAREST, count))
        points = []
        for number, (fraction, reach) in enumerate(zip(fractions, reaches, strict=True)):
            local = number % 2 == 1
            lower, upper = (
                np.where(local | np.isinf(bound), np.clip(bound, near - reach, near + reach), bound)
                for bound in (self.points.lower, self.points.upper)
            )
            kept = random.permutation(len(near)) < local * random.integers(len(near))
            points.append(self.project(np.where(kept, near, lower + (upper - lower) * fraction)))
        return points

    @cached_property
    def anchor(self) -> Vector | None:
        """Some feasible point, if there is one."""
        from scipy.optimize import linprog

        lower, upper, A, b, A_eq, b_eq = self.points
        if not len(lower):
            return lower if self.contains(lower) else None
        bounds, strict = np.column_stack([lower, upper]), {"primal_feasibility_tolerance": FEASIBILITY}
        found = linprog(np.zeros_like(lower), A, b, A_eq, b_eq, bounds, options=strict)
        return np.clip(found.x, lower, upper) if found.success else None

    def _reduce_rows(self, rows: Matrix, limits: Vector) -> tuple[Matrix, Vector]:
        limits = limits - rows[:, ~self.free] @ self.limits.lower[~self.free]
        rows = rows[:, self.free] * self.scale
        norms = np.linalg.norm(rows, axis=1)
        needed = (norms > 0) | (np.abs(limits) > FEASIBILITY)
        norms = np.where(norms > 0, norms, 1)
        return (rows / norms[:, None])[needed], (limits / norms)[needed]


def default_scale(x0: Vector, limits: Polyhedron) -> Vector:
    """The geometric mean of each variable's size and the width of its bounds, as either alone can mislead."""
    size = np.maximum(np.abs(x0), 1)
    width = limits.upper - limits.lower
    width = np.where((width > 0) & (width < 1e15), width, size)
    return np.sqrt(width * np.minimum(width, size))
