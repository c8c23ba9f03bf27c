"""Newton's method on Robinson's normal map, `F(z) + x - z` with `z` the projection of `x` onto the box."""

import equinox as eqx
import jax.numpy as jnp

from ..newton.reformulation import Curve, Newton, NewtonSystem, Reformulation
from ..newton.system import Point, System
from ..problem import Vector


class NormalMap(Reformulation):
    """Takes the Newton step of the smooth piece in which `x` lies."""

    def lift(self, system: System, point: Point) -> Point:
        """Among all `x` that project to `z`, the one with the least merit."""
        z, value = point.z, point.value
        pressed = ((z <= system.lower) & (value > 0)) | ((z >= system.upper) & (value < 0))
        return eqx.tree_at(lambda point: point.x, point, jnp.where(pressed, z - value, point.x))

    def equation(self, system: System, point: Point) -> Vector:
        return jnp.where(system.lower == system.upper, 0, point.value + (point.x - point.z))

    def newton_system(self, system: System, point: Point) -> NewtonSystem:
        slope = _slope(system, point)
        return NewtonSystem(1 - slope, slope, -slope * self.equation(system, point))

    def curve(self, system: System, newton: Newton) -> Curve:
        point, dz = newton.point, newton.dz
        # Where x is outside the box z cannot move, so x - z changes to cancel the linearised F.
        excess = -self.equation(system, point) - newton.jacobian.product(dz) - newton.shift * dz
        slope = _slope(system, point)
        return Curve.straight(point.x, jnp.where(slope > 0.5, dz / jnp.maximum(slope, 0.5), dz + excess))


def _slope(system: System, point: Point) -> Vector:
    """The projection's slope. Exactly on a bound, it is the one-sided slope in the direction of `-F`."""
    x, value, lower, upper = point.x, point.value, system.lower, system.upper
    leaving = (system.smoothing == 0) & (((x == lower) & (value < 0)) | ((x == upper) & (value > 0)))
    return jnp.where(leaving, 1, system.projection_slope(x))
