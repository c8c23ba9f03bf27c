"""A problem's caps as one sparse matrix, and what they add to the cost of links."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._programs import is_traced
from .._records import Record
from ..model.cost import PerLink, finite_or_zero
from ..model.problem import Problem
from .arrays import add_at, take

PerCap = Float[Array, " cap"]


class CapPrices(NamedTuple):
    """Prices, and the augmented Lagrangian's penalty on breaking the limits while they are sought."""

    price: PerCap  # In money.
    stiffness: PerCap  # The cost per unit of excess.
    relief: PerCap  # The most that the penalty may take off the price, as a cost.

    @staticmethod
    def plain(price: PerCap) -> "CapPrices":
        return CapPrices(price, jnp.zeros_like(price), jnp.zeros_like(price))


class CapTerms(Record):
    """The limits `W @ flow <= limit`, with an entry of `W` for each link of each cap."""

    link: Int[Array, " entry"]
    cap: Int[Array, " entry"]
    weight: Float[Array, " entry"]
    limit: Float[Array, " cap"]

    @staticmethod
    def of(problem: Problem) -> "CapTerms | None":
        if not problem.caps:
            return None
        rows, weights = zip(*(cap._terms(problem.network) for cap in problem.caps), strict=True)
        limits = [cap.limit for cap in problem.caps]
        cap = np.repeat(np.arange(len(rows), dtype=np.int32), list(map(len, rows)))
        host: Any = jnp if is_traced((weights, limits)) else np  # JAX would compile for each number of caps.
        link = np.concatenate(rows).astype(np.int32)
        return CapTerms(link, cap, host.concatenate(weights), host.stack(limits))  # type: ignore[arg-type]

    def usage(self, flow: PerLink) -> PerCap:
        """`W @ flow`."""
        return add_at(jnp.zeros_like(self.limit), self.cap, self.weight * take(flow, self.link))

    def charge(self, price: PerCap, num_links: int) -> PerLink:
        """`W.T @ price`: what a car unit pays on each link."""
        return add_at(jnp.zeros(num_links, price.dtype), self.link, self.weight * take(price, self.cap))

    def excess(self, flow: PerLink) -> PerCap:
        """Usage less the limit. A cap without a limit is always one unit short of it."""
        return jnp.where(jnp.isinf(self.limit), -1, self.usage(flow) - finite_or_zero(self.limit))

    def usual_stiffness(self, flow: PerLink, trip_cost: Array) -> PerCap:
        """With this, an excess as large as the usage itself costs about as much as a trip."""
        squares = replace(self, weight=self.weight**2).usage(flow + 1e-3 * flow.mean())
        return jnp.where(squares > 0, jnp.where(trip_cost > 0, trip_cost, 1) / squares, 0)

    def penalty(self, flow: PerLink, prices: CapPrices) -> tuple[PerCap, PerCap]:
        """The penalty's cost per unit of weight, and its slope."""
        push = prices.stiffness * self.excess(flow)
        acts = push > -prices.relief
        return jnp.where(acts, push, -prices.relief), jnp.where(acts, prices.stiffness, 0)
