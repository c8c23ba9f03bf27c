"""A node of the search tree: a box of choices, and the planes that bound the objective over it."""

from dataclasses import dataclass, replace

import numpy as np

from .candidates import Choice, Floats
from .rules import Rules

_PLANES_KEPT = 10


@dataclass(frozen=True, eq=False, slots=True)
class Box:
    """The choices from `lower` to `upper`.

    Attributes:
        point: How much of each project the next floor's solve builds.
        anchor: The same for the last ceiling.
        shares, floors, ceilings: As `Relaxation.planes` gave them, for this box or one around it.
    """

    lower: Choice
    upper: Choice
    point: Floats
    anchor: Floats | None
    shares: Floats
    floors: Floats
    ceilings: Floats

    @staticmethod
    def of_all(count: int, part: float) -> "Box":
        nothing, no_planes = np.zeros(count, bool), np.zeros((0, 1 + count))
        return Box(nothing, ~nothing, np.full(count, part), None, np.zeros(0), no_planes, no_planes)

    @property
    def free(self) -> Choice:
        return self.upper & ~self.lower

    def with_plane(self, share: float, point: Floats, plane: Floats) -> "Box":
        def appended(old: Floats, new: Floats) -> Floats:
            return np.concatenate([old[1 - _PLANES_KEPT :], new[None]])

        if share == 0:
            return replace(self, anchor=point, ceilings=appended(self.ceilings, plane))
        return replace(
            self, shares=appended(self.shares, np.asarray(share)), floors=appended(self.floors, plane)
        )

    def side(self, project: int, is_built: bool) -> "Box":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[project] = upper[project] = is_built
        return replace(self, lower=lower, upper=upper)

    def bounds(self, choices: Choice) -> Floats:
        """What the objective is at least, at each of these choices of the box."""
        at = choices.astype(float).T
        ceiling = (self.ceilings[:, :1] + self.ceilings[:, 1:] @ at).min(0, initial=np.inf)
        return self._combined(self.floors[:, :1] + self.floors[:, 1:] @ at, ceiling).max(0, initial=-np.inf)

    def least(self, rules: Rules) -> tuple[float, Floats]:
        """A bound over the box, for one too large to list, and the fractional choice that attains it."""
        from scipy.optimize import linprog

        no_ceiling = np.r_[np.inf, np.zeros(len(self.lower))]
        planes = self._combined(self.floors, self.ceilings[-1] if len(self.ceilings) else no_ceiling)
        if (planes[:, 0] == np.inf).any():
            return np.inf, self.point
        if not len(planes := planes[planes[:, 0] > -np.inf]):
            return -np.inf, self.point
        # The variables are the choice and a level above every plane, scaled for the solver's tolerances.
        shift, scale, count = planes[:, 0].max(), np.abs(planes[:, 1:]).max() or 1.0, len(planes)
        rows = np.vstack([planes[:, 1:] / scale, rules.matrix])
        limits = np.r_[(shift - planes[:, 0]) / scale, rules.limits]
        level = np.r_[np.ones(count), np.zeros(len(rules.limits))]
        ranges = [*zip(1.0 * self.lower, 1.0 * self.upper, strict=True), (None, None)]
        found = linprog(np.r_[np.zeros(len(self.lower)), 1], np.c_[rows, -level], limits, bounds=ranges)
        if not found.success:
            return np.inf if found.status == 2 else -np.inf, self.point
        # The bound is worked out again from the multipliers, so it does not rest on those tolerances.
        multipliers = np.maximum(-found.ineqlin.marginals, 0)
        multipliers /= multipliers @ level
        slopes = multipliers @ rows
        least = slopes @ np.where(slopes < 0, self.upper, self.lower) - multipliers @ limits
        return shift + scale * least, found.x[:-1]

    def _combined(self, floors: Floats, ceiling: Floats) -> Floats:
        """`(floor - (1 - share) * ceiling) / share`. One of share one, or at infinity, stands alone."""
        share = self.shares[:, None]
        return (floors - (1 - share) * np.where((share < 1) & (floors < np.inf), ceiling, 0)) / share
