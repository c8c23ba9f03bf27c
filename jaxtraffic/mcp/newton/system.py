"""The problem as a Newton method sees it: scaled, and perturbed to make it easier."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linear.jacobian import Jacobian, JacobianLayout
from ..problem import MCP, Scalar, Vector, just_inside


class Point(eqx.Module):
    """An iterate, in scaled variables."""

    x: Vector  # The normal map's unknown, which may lie outside the box.
    z: Vector  # Its projection: the only kind of point where F is evaluated.
    value: Vector
    residual: Scalar  # Of the user's problem, unscaled and unperturbed.


class System(eqx.Module):
    """The MCP of `rows * F(columns * z) + weight * (z - centre)`.

    The proximal term makes the function more nearly monotone. Positive `smoothing` rounds the corners of
    the projection onto the box (Chen and Mangasarian, 1996), which keeps `z` strictly inside.
    """

    mcp: MCP
    layout: JacobianLayout
    rows: Vector
    columns: Vector
    weight: Scalar
    centre: Vector
    smoothing: Scalar

    @property
    def lower(self) -> Vector:
        return self.mcp.lower / self.columns

    @property
    def upper(self) -> Vector:
        return self.mcp.upper / self.columns

    def project(self, x: Vector) -> Vector:
        rounding = self._corner(x - self.lower)[0] - self._corner(x - self.upper)[0]
        return jnp.clip(jnp.clip(x, self.lower, self.upper) + rounding, self.lower, self.upper)

    def projection_slope(self, x: Vector) -> Vector:
        inside = (self.lower < x) & (x < self.upper)
        past_lower, past_upper = self._corner(x - self.lower)[1], self._corner(x - self.upper)[1]
        slope = jnp.where(inside, 1 - past_lower - past_upper, jnp.abs(past_lower - past_upper))
        return jnp.where(self.lower == self.upper, 0, slope)

    def _corner(self, offset: Vector) -> tuple[Vector, Vector]:
        """The smoothed `max(offset, 0)` minus the exact one, and the absolute difference of their slopes."""
        radius = jnp.hypot(offset, 2 * self.smoothing)
        sharp = self.smoothing == 0
        height = jnp.where(sharp, 0, 2 * self.smoothing**2 / (radius + jnp.abs(offset)))
        return height, jnp.where(sharp, 0, height / radius)

    def evaluate(self, x: Vector) -> Point:
        z = self.project(x)
        value = self.mcp.value(self.columns * z)
        return Point(x, z, self._perturbed(z, value), self.mcp.residual(self.columns * z, value))

    def jacobian(self, z: Vector) -> Jacobian:
        z = z + just_inside(z, self.lower, self.upper, float(jnp.finfo(z.dtype).eps))
        _, product = jax.linearize(lambda z: self._perturbed(z, self.mcp.value(self.columns * z)), z)
        return self.layout.assemble(product, z)

    def _perturbed(self, z: Vector, value: Vector) -> Vector:
        # A fixed variable has no condition, and F may be anything there.
        return jnp.where(self.lower == self.upper, 0, self.rows * value + self.weight * (z - self.centre))
