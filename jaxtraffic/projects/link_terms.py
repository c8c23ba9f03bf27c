"""Each link's part in the bounds, at each capacity that a choice can give it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._programs import Hoisted, program
from ..design.optimum import external_delay
from ..model.cost import PerLink, finite_or_zero
from ..model.values import Editable

_HALVINGS = 30  # The bound's error is of the order of the square of the interval that is left.


class BlendedCost(Editable):
    """The time, plus a `share` of the delay that one more car causes to the others."""

    cost: Any
    background: PerLink
    capacity: PerLink
    share: Array

    def __call__(self, loaded: PerLink) -> PerLink:
        cost = self.cost.replace(capacity=self.capacity)
        return cost(loaded) + self.share * external_delay(cost, loaded - self.background, self.background)


@program
def link_terms(
    curve: Hoisted,
    layers: Float[ArrayLike, "layer link"],
    most: ArrayLike,
    share: Float[Array, " member"],
    flow: Float[Array, "member link"],
    price: Float[Array, "member link"],
) -> Float[Array, "member layer link"]:
    """With a share of zero, the integral of the time up to `flow`. Otherwise the most profit at `price`.

    The profit of a flow x up to `most` is `price * x` less the blend `share * x * time + (1 - share) *
    integral`. It is concave, so its tangent at the end of a bisection lies above it.

    Args:
        curve: From capacities and flows to the times and their integrals.
    """

    def one(share: Array, flow: PerLink, price: PerLink, capacity: ArrayLike) -> PerLink:
        def slope(x: PerLink) -> PerLink:
            time, delay = jax.jvp(lambda x: curve(capacity, x)[0], (x,), (x,))
            return price - time - share * jnp.where(x > 0, delay, 0)

        def halve(step: Array, low: PerLink) -> PerLink:
            middle = low + most * 0.5 ** (step + 1)
            return jnp.where(slope(middle) > 0, middle, low)

        x = jnp.where(share > 0, lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(flow)), flow)
        time, integral = curve(capacity, x)
        profit = x * (price - share * finite_or_zero(time)) - (1 - share) * integral
        profit += jnp.maximum(slope(x), 0) * most * 0.5**_HALVINGS
        return jnp.where(jnp.isinf(time), 0, jnp.where(share > 0, profit, integral))

    by_layer = jax.vmap(one, (None, None, None, 0))
    return jax.vmap(by_layer, (0, 0, 0, None))(share, flow, price, layers)
