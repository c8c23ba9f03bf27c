"""Route choices as cycles: the walks of all origins, with those that they share merged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mcp.linear.parts import Parts
from ..arrays import add_at, ceil_div, fold_blocks, max_at, min_at, running_total, take
from ..shortest_paths.graph import Graph, PerArc, PerArcAndUser
from .walks import Buffers, Entries, Walks

PerCycle = Float[Array, " cycle"]


class Cycles(eqx.Module):
    """The distinct cycles among some walks: the matrix `D[arc, cycle]` and each walk's place in it."""

    entries: Entries
    blocks: Int[Array, ""]
    user: Int[Array, " cycle"]
    of_walk: Int[Array, " walk"]
    orientation: Int[Array, " walk"]  # +1 or -1 against its cycle; 0 for a walk that is left out.
    walks_covered: Int[Array, ""]
    count: Int[Array, ""]
    num_arcs: int = eqx.field(static=True)
    parts: Parts = eqx.field(static=True)  # Each device has its own origins' cycles, and flows add up.

    def arc_flow(self, shift: PerCycle) -> PerArc:
        """`D @ shift`: the change in flow when `shift` moves round each cycle."""

        def add(flow: PerArc, block: Entries) -> PerArc:
            return add_at(flow, block.arc, block.sign * take(shift, block.owner))

        empty = jnp.zeros(self.num_arcs, shift.dtype)
        return self.parts.sum(fold_blocks(add, empty, self.entries, self.blocks))

    def class_flow(self, shift: PerCycle, users: int) -> PerArcAndUser:
        """`arc_flow`, with each cycle moving the flow of its own class."""

        def add(flow: Array, block: Entries) -> Array:
            return add_at(flow, self._places(block, users), block.sign * take(shift, block.owner))

        empty = jnp.zeros(self.num_arcs * users, shift.dtype)
        return self.parts.sum(fold_blocks(add, empty, self.entries, self.blocks)).reshape(-1, users)

    def difference(self, values: PerArc) -> PerCycle:
        """`D.T @ values`: the cheap side's sum less the costly side's."""
        return self._sum(lambda block: block.sign * take(values, block.arc), values.dtype)

    def total(self, values: PerArc) -> PerCycle:
        """`abs(D).T @ values`: the sum over both sides."""
        return self._sum(lambda block: jnp.abs(block.sign) * take(values, block.arc), values.dtype)

    def difference_and_total(self, signed: PerArc, unsigned: PerArc) -> tuple[PerCycle, PerCycle]:
        """Both sums in one pass."""
        pairs = jnp.stack([signed, unsigned], axis=1)

        def terms(block: Entries) -> Array:
            return jnp.stack([block.sign, jnp.abs(block.sign)], axis=1) * take(pairs, block.arc)

        difference, total = self._sum(terms, signed.dtype, (2,)).T
        return difference, total

    def own_difference(self, values: PerArcAndUser) -> PerCycle:
        """`difference`, with each cycle reading the values of its own class. Padding may meet infinity."""

        def terms(block: Entries) -> Array:
            return jnp.where(
                block.sign == 0, 0, block.sign * take(values.ravel(), self._places(block, values.shape[1]))
            )

        return self._sum(terms, values.dtype)

    def only(self, chosen: Bool[Array, " cycle"]) -> "Cycles":
        """With the other cycles emptied, so that products take no time over them."""
        number = jnp.where(chosen, jnp.arange(len(chosen), dtype=jnp.int32), -1)
        entries, blocks = _packed(self.entries, self.blocks * chosen.any(), number)
        return replace(self, entries=entries, blocks=blocks)

    def _places(self, block: Entries, users: int) -> Array:
        """Where these entries lie in a flattened array by arc and class."""
        return block.arc if users == 1 else block.arc * users + take(self.user, block.owner)

    def as_walks(self, graph: Graph, users: int) -> Walks:
        """A walk round each cycle, credited to the first origin of its class."""
        room = len(self.of_walk)
        column = jnp.pad(self.user * graph.num_origins, (0, room - len(self.user)))
        closed = jnp.arange(room) < self.count
        return Walks(self.entries, self.blocks, column, closed, self.count, users * graph.num_origins)

    def _sum(self, terms: Callable[[Entries], Array], dtype: Any, shape: tuple[int, ...] = ()) -> Array:
        def add(sums: Array, block: Entries) -> Array:
            return add_at(sums, block.owner, terms(block))

        return fold_blocks(add, jnp.zeros((len(self.user), *shape), dtype), self.entries, self.blocks)


def merge(graph: Graph, walks: Walks, users: int, buffers: Buffers) -> Cycles:
    """Find the walks of one class that run round the same arcs, by a signed sum of random 64-bit keys."""
    keys = jnp.asarray(np.random.default_rng(0).integers(-(2**31), 2**31, (graph.num_arcs, 2), np.int32))

    def add_keys(sums: Array, block: Entries) -> Array:
        return add_at(sums, block.owner, block.sign[:, None] * take(keys, block.arc))

    sums = walks.fold(add_keys, jnp.zeros((buffers.walks, 2), jnp.int32))
    facing = jnp.where(sums[:, 0] < 0, -1, 1).astype(jnp.int32)
    user = walks.column // graph.num_origins
    walk = jnp.arange(buffers.walks, dtype=jnp.int32)
    usable = walks.closed & (walk < walks.count)
    leader = _first_alike(facing * sums[:, 0], facing * sums[:, 1] + user, usable)

    leads = usable & (leader == walk)
    number = running_total(leads)
    covered = jnp.minimum(walks.count, jnp.searchsorted(number, buffers.cycles, side="right"))
    kept = usable & (walk < covered)
    cycle = jnp.where(kept, take(number, leader) - 1, 0)
    entries, blocks = _packed(walks.entries, walks.blocks, jnp.where(leads & kept, cycle, -1))
    return Cycles(
        entries=entries,
        blocks=blocks,
        user=max_at(jnp.zeros(buffers.cycles, jnp.int32), cycle, user * kept),
        of_walk=cycle,
        orientation=kept * facing * take(facing, leader),
        walks_covered=covered,
        count=jnp.minimum(number[-1], buffers.cycles),
        num_arcs=graph.num_arcs,
        parts=graph.parts,
    )


def _first_alike(key: Array, check: Array, usable: Array) -> Array:
    """For each walk, the first with the same key and check. One that collides in the table stands alone."""
    walk = jnp.arange(len(key), dtype=jnp.int32)
    table_size = 2 ** (4 * len(key)).bit_length()
    slot = (key ^ check) & (table_size - 1)
    table = min_at(jnp.full(table_size, len(key) - 1, jnp.int32), slot, jnp.where(usable, walk, len(key) - 1))
    first = take(table, slot)
    return jnp.where((take(key, first) == key) & (take(check, first) == check), first, walk)


def _packed(entries: Entries, blocks: Array, new_owner: Int[Array, " owner"]) -> tuple[Entries, Array]:
    """The entries whose `new_owner` is not negative, moved to the front, and the blocks that they fill."""
    size = entries.arc.shape[1]
    place = jnp.arange(size, dtype=jnp.int32)

    def append(state: tuple[Entries, Array], block: Entries) -> tuple[Entries, Array]:
        packed, filled = state
        block = Entries(block.arc, take(new_owner, block.owner), block.sign)
        keep = (block.owner >= 0) & (block.sign != 0)
        ends = running_total(keep)
        # Of the entries with the same number of kept ones before them, only the last is kept itself.
        source = max_at(jnp.zeros_like(place), ends - keep, place)

        def write(buffer: Array, values: Array) -> Array:
            kept = jnp.where(place < ends[-1], take(values, source), 0).astype(buffer.dtype)
            return lax.dynamic_update_slice_in_dim(buffer, kept, filled, 0, allow_negative_indices=False)

        return jax.tree.map(write, packed, block), filled + ends[-1]

    empty = jax.tree.map(lambda buffer: jnp.zeros(buffer.size, buffer.dtype), entries)
    packed, filled = fold_blocks(append, (empty, jnp.int32(0)), entries, blocks)
    return jax.tree.map(lambda buffer: buffer.reshape(-1, size), packed), ceil_div(filled, size)
