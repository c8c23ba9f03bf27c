"""Starting points: the user's if F is finite there, and otherwise others inside the box."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..problem import MCP, Vector, noise

# The fractions of the way from `z0` to an interior point, tried in turn.
_SHARES = (0.0, 0.01, 0.1, 0.5, 0.9, 0.99, 1.0)
# The scales of interior points, for variables with an infinite bound.
_RADII = (1.0, 10.0, 0.1, 100.0, 3.0, 0.01, 1000.0)
_TRIES = 40


def finite_start(mcp: MCP, z0: Vector, restart: Int[Array, ""]) -> tuple[Vector, Vector]:
    """A point where F is finite, and F there: `z0`, or the first found on the way to pseudo-random points.

    A positive `restart` skips `z0`, and is the seed of those points.
    """
    shares = jnp.array(_SHARES, z0.dtype)

    def undefined(state: tuple[Array, Vector, Vector]) -> Array:
        tried, _, value = state
        return (tried < _TRIES) & ~jnp.all(jnp.isfinite(value) | (mcp.lower == mcp.upper))

    def move(state: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        tried = state[0]
        share = jnp.where(restart > 0, 1, shares[jnp.minimum(tried, len(shares) - 1)])
        seed = jnp.where(restart > 0, restart + tried, jnp.maximum(tried + 1 - len(shares), 0))
        z = jnp.clip((1 - share) * z0 + share * _interior_point(mcp, seed), mcp.lower, mcp.upper)
        return tried + 1, z, mcp.value(z)

    state = jnp.array(0), z0, jnp.full_like(z0, jnp.nan)
    return jax.lax.while_loop(lambda state: (state[0] == 0) | undefined(state), move, state)[1:]


def _interior_point(mcp: MCP, seed: Int[Array, ""]) -> Vector:
    """An arbitrary point strictly inside the box. Free variables are positive for every even seed."""
    lower, upper = mcp.lower, mcp.upper
    fraction = 0.05 + 0.9 * noise(mcp.size, seed)
    distance = 2 * fraction * jnp.array(_RADII, lower.dtype)[seed % len(_RADII)]
    sign = jnp.where((seed % 2 == 1) & (noise(mcp.size, seed + 0.5) < 0.5), -1, 1)
    from_lower = lower + jnp.where(jnp.isfinite(upper), fraction * (upper - lower), distance)
    return jnp.where(
        jnp.isfinite(lower), from_lower, jnp.where(jnp.isfinite(upper), upper - distance, sign * distance)
    )
