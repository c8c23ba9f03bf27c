"""Trips spread over the alternatives in proportion to the products of their arcs' weights (Dial, 1971)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import add_at, row, set_row, take
from ..shortest_paths.graph import PerArcAndUser
from .alternatives import Alternatives, Cells

PerNode = Float[Array, " node"]
PerCell = Float[Array, "block cell"]
Weights = Callable[[Array, Cells], Array]
"""From a block's present shares and its cells, to their new weights; zero for padding."""


class Loading(NamedTuple):
    share: PerCell  # Each cell's fraction of the flow into its head.
    passing: PerNode  # The flow that passes through each node or ends there.
    flow: PerArcAndUser


def route_weights(alternatives: Alternatives, weights: Weights, share: PerCell) -> PerNode:
    """The sum, over the routes to each node, of the product of their cells' weights."""

    def extend(totals: PerNode, block: Array, cells: Cells) -> PerNode:
        return add_at(totals, cells.head, _extended(weights(row(share, block), cells), cells, totals))

    return alternatives.sweep(extend, alternatives.is_root.astype(share.dtype))


def load(
    alternatives: Alternatives, weights: Weights, share: PerCell, totals: PerNode, ending: PerNode
) -> Loading:
    """The trips `ending` at each node, on routes whose weights sum to `totals`. It overwrites `share`."""

    def draw(state: Loading, block: Array, cells: Cells) -> Loading:
        share = shares(weights(row(state.share, block), cells), cells, totals)
        flow = share * take(state.passing, cells.head)
        return Loading(
            set_row(state.share, block, share),
            add_at(state.passing, cells.tail, flow),
            add_at(state.flow, cells.arc_and_user, flow),
        )

    empty = jnp.zeros(alternatives.graph.num_arcs * alternatives.users, ending.dtype)
    loading = alternatives.sweep(draw, Loading(share, ending, empty), backward=True)
    return loading._replace(flow=loading.flow.reshape(-1, alternatives.users))


def shares(weights: Array, cells: Cells, totals: PerNode) -> Array:
    arriving = take(totals, cells.head)
    return _extended(weights, cells, totals) / jnp.where(arriving > 0, arriving, 1)


def _extended(weights: Array, cells: Cells, totals: PerNode) -> Array:
    """The weight of the routes through each cell, kept from underflow so that no node becomes unreachable."""
    least = jnp.where(weights > 0, jnp.finfo(totals.dtype).tiny ** 0.9, 0)
    return jnp.maximum(weights * take(totals, cells.tail), least)


def flow_change(alternatives: Alternatives, loading: Loading, change: PerArcAndUser) -> PerArcAndUser:
    """How flows respond to a change in the logarithms of the weights. The map is symmetric."""
    change, nothing = change.ravel(), jnp.zeros_like(loading.passing)

    def average(means: PerNode, block: Array, cells: Cells) -> PerNode:
        along = take(means, cells.tail) + take(change, cells.arc_and_user)
        return add_at(means, cells.head, row(loading.share, block) * along)

    means = alternatives.sweep(average, nothing)

    def move(state: tuple[PerNode, Array], block: Array, cells: Cells) -> tuple[PerNode, Array]:
        further, flow = state
        advantage = take(means, cells.tail) + take(change, cells.arc_and_user) - take(means, cells.head)
        drawn = advantage * take(loading.passing, cells.head) + take(further, cells.head)
        moved = row(loading.share, block) * drawn
        return add_at(further, cells.tail, moved), add_at(flow, cells.arc_and_user, moved)

    _, flow = alternatives.sweep(move, (nothing, jnp.zeros_like(change)), backward=True)
    return flow.reshape(loading.flow.shape)
