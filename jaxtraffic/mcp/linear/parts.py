"""Reductions and slicing for arrays that are sharded across devices inside a `shard_map`."""

import math
from dataclasses import dataclass
from operator import add
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


@dataclass(frozen=True)
class Parts:
    """Each reduction combines the devices' own values, and gives them all the same result."""

    axis: str | None = None  # The mesh axis of the `shard_map`, or None on a single device.

    def sum(self, values: Any) -> Any:
        return values if self.axis is None else lax.psum(values, self.axis)

    def min(self, values: Array) -> Array:
        """The minimum over devices, computed through a sum: XLA merges adjacent sums into one all-reduce."""
        if self.axis is None:
            return values
        slots = jnp.zeros((lax.axis_size(self.axis), *values.shape), values.dtype)
        return self.sum(lax.dynamic_update_index_in_dim(slots, values, lax.axis_index(self.axis), 0)).min(0)

    def max(self, values: Array) -> Array:
        return values if self.axis is None else lax.pmax(values, self.axis)

    def any(self, holds: Array) -> Array:
        return holds if self.axis is None else self.sum(holds.astype(jnp.int32)) > 0

    def dot(self, first: Array, second: Array) -> Array:
        return self.sum(first @ second)

    def dots(self, vector: Array, *others: Array) -> tuple[Array, ...]:
        """Several dot products in one pass. It sums sequentially, so its rounding error exceeds `dot`'s."""
        zeros = (jnp.zeros((), vector.dtype),) * len(others)
        terms = tuple(vector * other for other in others)
        return self.sum(lax.reduce(terms, zeros, lambda sums, more: tuple(map(add, sums, more)), (0,)))

    def norm(self, values: Array) -> Array:
        return jnp.sqrt(self.dot(values, values))

    def own(self, whole: Array, *, axis: int, fill: str = "constant") -> Array:
        """This device's block along an axis, which is first padded to divide evenly."""
        if self.axis is None:
            return whole
        count = lax.axis_size(self.axis)
        padding = [(0, -size % count if each == axis else 0) for each, size in enumerate(whole.shape)]
        padded = jnp.pad(whole, padding, fill)
        size = padded.shape[axis] // count
        return lax.dynamic_slice_in_dim(padded, lax.axis_index(self.axis) * size, size, axis)

    def whole(self, own: Array, size: int, *, axis: int) -> Array:
        """The inverse of `own`, for an axis of this size."""
        if self.axis is None:
            return own
        # Gathering along any axis but a new first one would transpose the array twice.
        before, after = own.shape[:axis], own.shape[axis + 1 :]
        blocks = lax.all_gather(own.reshape(math.prod(before), -1), self.axis)
        rows = jnp.moveaxis(blocks, 0, 1).reshape(math.prod(before), -1)
        return rows[:, : size * math.prod(after)].reshape(*before, size, *after)


WHOLE = Parts()
