"""Anderson's acceleration (1965) of a fixed-point iteration `x + step(x)`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mcp.linear.krylov import Vector, conjugate_gradients

_MEMORY = 8


class Secants(NamedTuple):
    """The latest changes in the point and in its step, newest first."""

    moves: Float[Array, "secant n"]
    changes: Float[Array, "secant n"]

    @staticmethod
    def none(like: Vector) -> "Secants":
        return Secants(*[jnp.zeros((_MEMORY, len(like)), like.dtype)] * 2)

    def updated(self, move: Vector, change: Vector, *, restart: Bool[Array, ""]) -> "Secants":
        pairs = zip((move, change), self, strict=True)
        return Secants(*(jnp.where(restart, 0, jnp.vstack([new, old[:-1]])) for new, old in pairs))

    def correction(self, step: Vector, weight: Vector) -> Vector:
        """The correction to `step` that minimises the weighted norm of the predicted next step."""
        changes = self.changes * weight[None, :]
        size = jnp.linalg.norm(changes, axis=1)
        unit = jnp.where(size > 0, 1 / size, 0)
        changes *= unit[:, None]
        gram = changes @ changes.T + 1e-6 * jnp.eye(_MEMORY, dtype=step.dtype)
        mix = conjugate_gradients(lambda mix: gram @ mix, changes @ (weight * step), 1e-8, 4 * _MEMORY).x
        return -(unit * mix) @ (self.moves + self.changes)
