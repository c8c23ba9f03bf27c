"""Arcs so costly that the relative gap says little about the others.

The gap divides the excess cost by the total cost. A delay that no route can avoid, as on a zone's only
connector, can be nearly all of that total. So tolerances apply to the total with such costs capped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .shortest_paths.graph import PerArcAndUser

_NOMINAL = 1e-5  # In any unit of time, a cost this small is a placeholder for zero.
# An arc that costs over 100 times the typical cost is counted at 10 times that cost.
_OUTLIER, _CAPPED = 100, 10
_SLACK = 4  # Outliers may raise the total by this factor before tolerances tighten.
_ROUNDINGS = 4  # The error of a computed gap or excess cost, in units of the floats' precision.


def typical_cost(cost: PerArcAndUser) -> Float[Array, ""]:
    """The geometric mean over the open arcs that cost something. Infinite if there are none."""
    counts = (cost > _NOMINAL) & (cost < jnp.inf)
    mean = jnp.log(jnp.where(counts, cost, 1)).sum() / jnp.maximum(counts.sum(), 1)
    return jnp.where(counts.any(), jnp.exp(mean), jnp.inf)


class Outliers(NamedTuple):
    """What the costliest arcs in use do to a solve's precision.

    Attributes:
        share: The factor by which tolerances tighten. It is one without outliers, and also if most arcs in
            use are far above the typical cost, as the whole network is then jammed.
        span: The highest cost in use over the typical one.
    """

    share: Float[Array, ""]
    span: Float[Array, ""]

    @staticmethod
    def of(vehicles: PerArcAndUser, cost: PerArcAndUser, typical: Array) -> "Outliers":
        cost = jnp.where((vehicles > 0) & (cost > _NOMINAL) & (cost < jnp.inf), cost, 0)
        is_outlier = cost > _OUTLIER * typical
        vote = jnp.where(is_outlier, -1, cost > 0).astype(cost.dtype)
        terms = [vehicles * jnp.where(is_outlier, _CAPPED * typical, cost), vehicles * cost, vote]
        capped, total, majority = jnp.stack(terms).sum((1, 2))
        share = jnp.where((majority >= 0) & (total > _SLACK * capped), _SLACK * capped / total, 1)
        return Outliers(share, cost.max() / typical)

    def allow(self, gap: ArrayLike, target: ArrayLike) -> Bool[Array, ""]:
        """Whether the other arcs are solved well enough, given this gap and the outliers' rounding.

        Their relative error must be below `target`, or below `eps ** 0.56`: about nine digits in float64.
        """
        eps = jnp.finfo(self.share.dtype).eps
        error = jnp.maximum(jnp.maximum(gap, _ROUNDINGS * eps) / self.share, eps * self.span)
        return (self.share == 1) | (error < jnp.maximum(target, eps**0.56))

    def rounding(self, grid: Array) -> Float[Array, ""]:
        """The excess cost that rounding alone can cause, where outliers have made the labels' grid coarse."""
        return jnp.where(self.share < 1, _ROUNDINGS * grid, 0)
