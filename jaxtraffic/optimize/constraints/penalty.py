"""The terms that turn constraints into part of the objective. They work on NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np

# An exact penalty takes the gradients of this many entries apart, each by a reverse pass of its own.
MOST_LINEARISED = 3


def breaches(constraints: Any, is_equality: Any) -> Any:
    """The violation of each constraint: zero where it is met."""
    xp = constraints.__array_namespace__()
    return xp.where(is_equality, xp.abs(constraints), xp.maximum(constraints, 0))


class Penalty(NamedTuple):
    """The augmented Lagrangian of Powell, Hestenes and Rockafellar, or a penalty on the largest violation.

    It is an argument of the compiled objective, so a new round does not compile again.

    Attributes:
        multipliers: The present estimate for each entry.
        weights: The curvature of each entry's quadratic term, or the factor on its violation.
        is_equality: Which entries are penalised on both sides of zero.
        on_objective, on_violation: The factors on the objective and on the largest violation.
    """

    multipliers: Any
    weights: Any
    is_equality: Any
    on_objective: Any = np.float64(1)
    on_violation: Any = np.float64(0)

    @classmethod
    def exact(cls, multipliers: Any, weights: Any, is_equality: Any) -> "Penalty":
        """The objective plus the largest weighted violation. With large weights its minimum is feasible."""
        return cls(multipliers, weights, is_equality, on_violation=np.float64(1))

    @property
    def is_exact(self) -> Any:
        return self.on_objective * self.on_violation > 0

    def residuals(self, constraints: Any) -> Any:
        """Zero where an entry is met and is complementary to its multiplier."""
        xp = constraints.__array_namespace__()
        return xp.where(
            self.is_equality, constraints, xp.maximum(constraints, -self.multipliers / self.weights)
        )

    def next_multipliers(self, constraints: Any) -> Any:
        """The merit's derivative with respect to each entry."""
        moved = self.multipliers + self.weights * constraints
        return np.where(self.is_equality, moved, np.maximum(moved, 0))

    def merit(self, value: Any, constraints: Any) -> Any:
        residuals = self.residuals(constraints)
        terms = residuals * (self.multipliers + self.weights * residuals / 2)
        worst = (self.weights * breaches(constraints, self.is_equality)).max()
        return self.on_objective * value + (1 - self.on_violation) * terms.sum() + self.on_violation * worst
