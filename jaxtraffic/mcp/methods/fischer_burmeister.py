"""Semismooth Newton on the Fischer-Burmeister function, equation (17) of the paper.

The function is extended to boxes as in Billups (1995). The method follows De Luca, Facchinei and Kanzow
(1996), and projects each step onto the box as do Ferris, Kanzow and Munson (1999).
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..newton.reformulation import NewtonSystem, Reformulation
from ..newton.system import Point, System
from ..problem import Vector


class FischerBurmeister(Reformulation):
    """`method="fischer_burmeister"`."""

    def equation(self, system: System, point: Point) -> Vector:
        return fischer_burmeister(point.z, point.value, system.lower, system.upper)[0]

    def newton_system(self, system: System, point: Point) -> NewtonSystem:
        phi, by_z, by_value = fischer_burmeister(point.z, point.value, system.lower, system.upper)
        return NewtonSystem(by_z, by_value, -phi)


def fischer_burmeister(
    z: Array, value: Array, lower: ArrayLike, upper: ArrayLike
) -> tuple[Array, Array, Array]:
    """A function that is zero exactly where `z` and `value = F(z)` are complementary, and its partials.

    It acts elementwise and has the sign of `z - clip(z - value, lower, upper)`. A generalised Jacobian is
    `diag(by_z) + diag(by_value) @ F'(z)`; both partials are non-negative, and never both zero.

    Returns:
        `(phi, by_z, by_value)`.
    """
    inner, inner_by_room, inner_by_value = _soft_minimum(-z + upper, -value)
    phi, by_room, by_inner = _soft_minimum(z - lower, -inner)
    fixed = jnp.equal(lower, upper)
    return (
        jnp.where(fixed, z - lower, phi),
        jnp.where(fixed, 1, by_room + by_inner * inner_by_room),
        jnp.where(fixed, 0, by_inner * inner_by_value),
    )


def _soft_minimum(room: Array, value: Array) -> tuple[Array, Array, Array]:
    """`room + value - hypot(room, value)` and its two partials. Infinite `room` leaves `value`."""
    unbounded = jnp.isposinf(room)
    room = jnp.where(unbounded, 1, room)
    # At the kink, take the partials' limit along the diagonal.
    kink = (room == 0) & (value == 0)
    a, b = jnp.where(kink, 1, room), jnp.where(kink, 1, value)
    radius = jnp.hypot(a, b)
    cosine, sine = a / radius, b / radius
    # Written as the smaller argument minus a correction, which avoids cancellation in every quadrant.
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    phi = small - jnp.where(large > 0, small * (small / (radius + jnp.abs(large))), radius - large)
    return (
        jnp.where(unbounded, value, jnp.where(kink, 0, phi)),
        jnp.where(unbounded, 0, _one_minus(cosine, sine)),
        jnp.where(unbounded, 1, _one_minus(sine, cosine)),
    )


def _one_minus(cosine: Array, sine: Array) -> Array:
    """`1 - cosine`, accurate when the cosine is close to one."""
    return jnp.where(cosine > 0, sine**2 / (1 + jnp.abs(cosine)), 1 - cosine)
