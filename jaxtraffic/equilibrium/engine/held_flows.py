"""How much flow each origin can move round its walks, and moving it. No flow may fall below zero."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._records import Record
from ..arrays import add_at, min_at, multiply_at, set_at, take
from .sign_matrix import Block
from .walks import PerWalk, Walks

Cells = Float[Array, " cell"]


class HeldFlows(Record):
    """A copy of the flows along some walks.

    Until `restore`, their places in the full array serve as scratch space, which saves a second such array.
    """

    walks: Walks
    held: Float[Array, "block entry"]

    @staticmethod
    def of(walks: Walks, flows: Cells) -> "HeldFlows":
        return HeldFlows(walks, walks.arcs.map(lambda block: take(flows, walks.cell(block))))

    def bottlenecks(self) -> tuple[PerWalk, PerWalk, Bool[Array, " walk"]]:
        """The least flow on each walk's costly side and on its cheap side, and whether it is a circle."""

        def narrow(least: Array, block: Block, held: Array) -> Array:
            sides = [
                block.by_chunk(jnp.where(block.sign == side, held, jnp.inf), jnp.minimum) for side in (-1, 1)
            ]
            return min_at(least, block.row, jnp.stack(sides, axis=1))

        unbounded = jnp.full((len(self.walks.column), 2), jnp.inf, self.held.dtype)
        least = self.walks.arcs.fold(narrow, unbounded, self.held)
        costly, cheap = jnp.where(jnp.isinf(least), 0, least).T
        return costly, cheap, jnp.isinf(least[:, 1])

    def cut_back(self, wanted: PerWalk, scratch: Cells) -> tuple[PerWalk, Cells]:
        """Scale down the walks of an origin that together claim more from an arc than it holds."""
        walks = self.walks

        def taken(block: Block) -> Array:
            return jnp.maximum(-block.sign * block.by_entry(wanted), 0)

        def clear(claims: Cells, block: Block, held: Array) -> Cells:
            # Reading `held` tells XLA that it was saved first, or it would copy the full array.
            return set_at(claims, walks.cell(block), 0 * held)

        def claim(claims: Cells, block: Block) -> Cells:
            return add_at(claims, walks.cell(block), taken(block))

        def audit(scale: PerWalk, block: Block, held: Array) -> PerWalk:
            covered = jnp.where(taken(block) > 0, held / take(claims, walks.cell(block)), 1)
            return min_at(scale, block.row, block.by_chunk(covered, jnp.minimum))

        claims = walks.arcs.fold(claim, walks.arcs.fold(clear, scratch, self.held))
        return wanted * walks.arcs.fold(audit, jnp.ones_like(wanted), self.held), claims

    def restore(self, scratch: Cells) -> Cells:
        """The flows as they were."""

        def put_back(flows: Cells, block: Block, held: Array) -> Cells:
            return set_at(flows, self.walks.cell(block), held)

        return self.walks.arcs.fold(put_back, scratch, self.held)


def move(walks: Walks, held: Cells, amount: PerWalk, roundoff: PerWalk) -> Cells:
    """Move `amount` to each walk's cheap side. A remainder below `roundoff` is a rounding error, and goes."""

    def add(held: Cells, block: Block) -> Cells:
        return add_at(held, walks.cell(block), block.sign * block.by_entry(amount))

    def tidy(held: Cells, block: Block) -> Cells:
        cell = walks.cell(block)
        # Only where flow was taken: a root's steep cost can call for a true flow smaller than roundoff.
        was_taken = block.sign * block.by_entry(amount) < 0
        is_roundoff = was_taken & (take(held, cell) < block.by_entry(roundoff))
        return multiply_at(held, cell, 1 - is_roundoff.astype(held.dtype))

    return walks.arcs.fold(tidy, walks.arcs.fold(add, held))
