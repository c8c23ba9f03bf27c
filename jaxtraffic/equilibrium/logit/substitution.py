"""Forward and back substitution, for every class and origin at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._records import Record
from ..arrays import add_at, min_at, row, take
from ..shortest_paths.graph import PerVertex


class Substitution(Record):
    """The steps `values[target] += weight * values[source]`, in order. A column is a class and an origin."""

    source: Int[Array, "step *column"]
    target: Int[Array, "step *column"]
    weight: Float[Array, "step column"]
    count: Int[ArrayLike, ""]  # Any further steps are padding.

    def forward(self, values: PerVertex) -> PerVertex:
        return self._run(values, add_at, jnp.multiply, reverse=False)

    def backward(self, values: PerVertex) -> PerVertex:
        """The transpose of `forward`."""
        return self._run(values, add_at, jnp.multiply, reverse=True)

    def least(self, values: PerVertex) -> PerVertex:
        """`forward`, with minimum and sum in place of sum and product."""
        return self._run(values, min_at, jnp.add, reverse=False)

    def _run(self, values: PerVertex, gather: Callable, extend: Callable, *, reverse: bool) -> PerVertex:
        columns = self.weight.shape[1]
        ends = (self.target, self.source) if reverse else (self.source, self.target)

        def apply(done: Array, cells: Array) -> Array:
            step = self.count - 1 - done if reverse else done
            source, target = (row(end, step) * columns + jnp.arange(columns, dtype=jnp.int32) for end in ends)
            return gather(cells, target, extend(row(self.weight, step), take(cells, source)))

        return lax.fori_loop(jnp.int32(0), self.count, apply, values.ravel()).reshape(values.shape)
