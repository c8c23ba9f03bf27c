"""Least costs in exact arithmetic.

Arc costs are rounded to a grid as fine as floating point allows for the largest label, and no arc costs
less than one step of it. Every sum is then exact and labels rise strictly along shortest routes, so
neither ties nor cycles of zero cost can make a tree cyclic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ...model.cost import finite_or_zero
from ..arrays import take, total_cost
from .graph import Graph, PerArcAndUser

ByDestination = Float[Array, "zone user origin"]


def _grid_for(horizon: Array) -> Array:
    """The spacing of floats just above `horizon`, from its exponent's bits: a GPU's `pow` is not exact."""
    limits = jnp.finfo(horizon.dtype)
    horizon = jnp.fmin(jnp.fmax(horizon, limits.eps**3), limits.max)
    bits = lax.bitcast_convert_type(horizon, jnp.dtype(f"int{limits.bits}"))
    return 2 * limits.eps * lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, horizon.dtype)


class LeastCosts(NamedTuple):
    """Rounded arc costs, and the least cost from each origin to each vertex."""

    cost: PerArcAndUser
    labels: Float[Array, "vertex user origin"]
    grid: Float[Array, ""]
    horizon: Float[Array, ""]  # No label that matters is larger.

    @staticmethod
    def of(graph: Graph, cost: PerArcAndUser, horizon: Array | None = None) -> "LeastCosts":
        if horizon is None:
            horizon = jnp.maximum(finite_or_zero(cost), 0).sum()
        grid = _grid_for(horizon)
        # The barrier makes XLA round once. Copies fused into each reader could round differently.
        cost = lax.optimization_barrier(jnp.maximum(jnp.round(cost / grid), 1) * grid)
        return LeastCosts(cost, graph.labels(cost), grid, horizon)

    def updated(self, graph: Graph, cost: PerArcAndUser) -> "LeastCosts":
        """The same for new arc costs. No label can rise by more than all the arcs together."""
        rise = jnp.maximum(finite_or_zero(cost) - finite_or_zero(self.cost), 0).sum()
        return LeastCosts.of(graph, cost, self.horizon + rise)

    def with_a_route(self, graph: Graph, trips: ByDestination) -> ByDestination:
        return jnp.where(jnp.isfinite(take(self.labels, graph.sink)), trips, 0)

    def narrowed(self, graph: Graph, trips: ByDestination, number: ArrayLike) -> tuple["LeastCosts", Array]:
        """These costs with the horizon that the trips need, and the trips' least total cost.

        `number` counts those that have a route.
        """
        trips, od_cost = trips.ravel(), finite_or_zero(take(self.labels, graph.sink)).ravel()
        least = graph.parts.sum(total_cost(trips, od_cost))
        # A remote zone that nobody visits may not coarsen the grid without limit.
        remote = jnp.where(least > 0, 1024 * least / number, jnp.inf)
        horizon = jnp.where(trips > 0, od_cost, jnp.minimum(od_cost, remote)).max()
        return self._replace(horizon=graph.parts.max(horizon)), least

    def is_fine(self) -> Bool[Array, ""]:
        """Whether the grid is nearly as fine as the horizon allows."""
        return self.grid <= 16 * _grid_for(self.horizon)

    def excess(self, graph: Graph) -> Float[Array, "arc user origin"]:
        """How much dearer than the cheapest each arc makes a route. Not finite where no route can use it."""
        return take(self.labels, graph.tail) + self.cost[:, :, None] - take(self.labels, graph.head)
