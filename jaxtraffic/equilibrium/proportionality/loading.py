"""Trips spread over the alternatives in proportion to the products of their arcs' weights (Dial, 1971)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import add_at, take
from ..shortest_paths.graph import PerArcAndUser
from .alternatives import Alternatives, Cells, PerCell, PerNode

Weights = Callable[[Array, Cells], Array]
"""From a block's present shares and its cells, to their new weights; zero for padding."""


class Loading(NamedTuple):
    share: PerCell  # Each cell's fraction of the flow into its head.
    passing: PerNode  # The flow that passes through each node or ends there.
    flow: PerArcAndUser

    def by_cell(self, alternatives: Alternatives) -> PerCell:
        return self.share * take(self.passing, alternatives.head)


def as_they_are(share: Array, _: Cells) -> Array:
    return share


def route_weights(alternatives: Alternatives, weights: Weights, share: PerCell) -> PerNode:
    """The sum, over the routes to each node, of the product of their cells' weights."""

    def extend(totals: PerNode, cells: Cells) -> PerNode:
        return add_at(totals, cells.head, _extended(weights(cells.read(share), cells), cells.tail, totals))

    return alternatives.sweep(extend, alternatives.is_root.astype(share.dtype))


def load(
    alternatives: Alternatives, weights: Weights, share: PerCell, totals: PerNode, ending: PerNode
) -> Loading:
    """The trips `ending` at each node, on routes whose weights sum to `totals`. It overwrites `share`."""

    def draw(state: Loading, cells: Cells) -> Loading:
        share = cells.write(state.share, shares(weights(cells.read(state.share), cells), cells, totals))
        flow = cells.read(share) * take(state.passing, cells.head)
        return Loading(share, add_at(state.passing, cells.tail, flow), add_at(state.flow, cells.place, flow))

    empty = jnp.zeros(math.prod(alternatives.shape), ending.dtype)
    loading = alternatives.sweep(draw, Loading(share, ending, empty), backward=True)
    return loading._replace(flow=loading.flow.reshape(alternatives.shape))


def shares(weights: Array, cells: Cells | Alternatives, totals: PerNode) -> Array:
    arriving = take(totals, cells.head)
    return _extended(weights, cells.tail, totals) / jnp.where(arriving > 0, arriving, 1)


def _extended(weights: Array, tail: Array, totals: PerNode) -> Array:
    """The weight of the routes through each cell, kept from underflow so that no node becomes unreachable."""
    least = jnp.where(weights > 0, jnp.finfo(totals.dtype).tiny ** 0.9, 0)
    return jnp.maximum(weights * take(totals, tail), least)


def flow_change(alternatives: Alternatives, loading: Loading, change: PerArcAndUser) -> PerArcAndUser:
    """How flows respond to a change in the logarithms of the weights. The map is symmetric."""
    change, nothing = change.ravel(), jnp.zeros_like(loading.passing)

    def average(means: PerNode, cells: Cells) -> PerNode:
        along = take(means, cells.tail) + take(change, cells.place)
        return add_at(means, cells.head, cells.read(loading.share) * along)

    means = alternatives.sweep(average, nothing)

    def move(state: tuple[PerNode, Array], cells: Cells) -> tuple[PerNode, Array]:
        further, flow = state
        advantage = take(means, cells.tail) + take(change, cells.place) - take(means, cells.head)
        drawn = advantage * take(loading.passing, cells.head) + take(further, cells.head)
        moved = cells.read(loading.share) * drawn
        return add_at(further, cells.tail, moved), add_at(flow, cells.place, moved)

    _, flow = alternatives.sweep(move, (nothing, jnp.zeros_like(change)), backward=True)
    return flow.reshape(loading.flow.shape)


def flow_spread(alternatives: Alternatives, loading: Loading) -> PerArcAndUser:
    """About the diagonal of `flow_change`: the variance of each choice, passed back along its routes."""

    def spread(state: tuple[PerNode, Array], cells: Cells) -> tuple[PerNode, Array]:
        later, variance = state
        share, passing, beyond = (
            cells.read(loading.share),
            take(loading.passing, cells.head),
            take(later, cells.head),
        )
        own = share * jnp.maximum(1 - share, 0) * passing
        variance = add_at(variance, cells.place, own + share * jnp.minimum(beyond, passing))
        return add_at(later, cells.tail, own + share**2 * beyond), variance

    start = jnp.zeros_like(loading.passing), jnp.zeros_like(loading.flow).ravel()
    return alternatives.sweep(spread, start, backward=True)[1].reshape(loading.flow.shape)
