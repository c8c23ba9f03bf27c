"""What sets one Newton method for an MCP apart from another: its equations, and the curve it searches."""

import abc
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...errors import InputError
from ..linear.jacobian import Jacobian
from ..problem import Scalar, Vector
from .system import Point, System

LENGTHS = 0.5 ** np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 26, 32, 40])
"""The fractions of a Newton step that a search tries, in order."""


class NewtonSystem(NamedTuple):
    """The linear equations `by_z * dz + by_value * (J @ dz) = target`."""

    by_z: Vector
    by_value: Vector
    target: Vector


class Curve(NamedTuple):
    """A line search's points, one per entry of `LENGTHS`, and the predicted relative fall in merit."""

    points: Float[Array, "trial variable"]
    lengths: Float[Array, " trial"]

    @classmethod
    def straight(cls, origin: Vector, step: Vector) -> "Curve":
        lengths = jnp.asarray(LENGTHS, origin.dtype)
        return cls(origin[None, :] + lengths[:, None] * step[None, :], lengths)


class Newton(NamedTuple):
    """What one step knows when it asks the method for a curve."""

    point: Point
    jacobian: Jacobian
    shift: Scalar  # Added to the Jacobian's diagonal.
    dz: Vector
    early: Bool[Array, ""]  # Whether the run has taken few steps and has never returned to a checkpoint.


class Reformulation(eqx.Module):
    """An MCP as equations. Subclass it, and pass an instance as `method=` to `solve_mcp`.

    Only `equation` is required. The solver supplies Jacobians, scaling, the watchdog search and the
    derivative, and judges convergence by the MCP's own residual. Parameters are dataclass fields.
    """

    @abc.abstractmethod
    def equation(self, system: System, point: Point) -> Vector:
        """One entry for each variable, all zero at a solution. Its length is the merit.

        Each entry depends on its own `point.z` and `point.value`, which is F there, and on its bounds
        `system.lower` and `system.upper`, which may be infinite. All four are scaled.
        """

    def newton_system(self, system: System, point: Point) -> NewtonSystem:
        """`(by_z, by_value, target)`, where Newton's step solves `by_z * dz + by_value * (J @ dz) = target`.

        By default it comes from differentiating `equation`.
        """
        phi, product = jax.linearize(
            lambda z, value: self.equation(system, replace(point, z=z, value=value)), point.z, point.value
        )
        if jnp.shape(phi) != point.z.shape:
            raise InputError(
                f"{type(self).__name__}.equation must return one entry for each of the {len(point.z):,} "
                f"variables, not shape {jnp.shape(phi)}."
            )
        ones = jnp.ones_like(phi)
        # A square root has no derivative at zero. Any positive slopes still give a usable direction.
        by_z, by_value = (
            jnp.nan_to_num(product(*seeds), nan=1) for seeds in [(ones, 0 * ones), (0 * ones, ones)]
        )
        fixed = system.lower == system.upper
        return NewtonSystem(
            jnp.where(fixed, 1, by_z), jnp.where(fixed, 0, by_value), jnp.where(fixed, 0, -phi)
        )

    def curve(self, system: System, newton: Newton) -> Curve:
        """The points to search, from the Newton point back to the iterate. By default a straight line."""
        return Curve.straight(newton.point.z, newton.dz)

    def lift(self, system: System, point: Point) -> Point:
        """The first iterate for a start inside the box, if the unknown is not `z` itself."""
        return point
