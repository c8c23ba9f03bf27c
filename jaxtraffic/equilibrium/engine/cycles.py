"""Route choices as cycles: the walks of all origins, with those that they share merged."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._records import Record, static
from ...mcp.linear.parts import Parts
from ..arrays import add_at, min_at, running_total, set_at, take
from ..shortest_paths.graph import Graph, PerArc, PerArcAndUser
from . import tuning
from .sign_matrix import Block, SignMatrix
from .walks import Buffers, Walks

PerCycle = Float[Array, " cycle"]


class Cycles(Record):
    """The distinct cycles among some walks: the matrix `D[arc, cycle]` and each walk's place in it."""

    arcs: SignMatrix
    user: Int[Array, " cycle"]
    of_walk: Int[Array, " walk"]  # -1 for a walk that is left out.
    orientation: Int[Array, " walk"]  # +1 or -1 against its cycle, and 0 without one.
    walks_covered: Int[Array, ""]
    count: Int[Array, ""]
    num_arcs: int = static()
    parts: Parts = static()  # Each device has its own origins' cycles, and flows add up.
    per_arc: Int[Array, " arc"] | None = None  # How many of these cycles each arc has.
    by_arc: SignMatrix | None = None  # The transpose of `arcs`.

    def arc_flow(self, shift: PerCycle) -> PerArc:
        """`D @ shift`: the change in flow when `shift` moves round each cycle."""
        if self.by_arc is not None:
            return self.parts.sum(self.by_arc.times(shift, self.num_arcs, by_table=True))
        return self.class_flow(shift, 1)[:, 0]

    def class_flow(self, shift: PerCycle, users: int) -> PerArcAndUser:
        """`arc_flow`, with each cycle moving the flow of its own class."""

        def add(flow: Array, block: Block) -> Array:
            return add_at(flow, self._places(block, users), block.sign * block.by_entry(shift))

        empty = jnp.zeros(self.num_arcs * users, shift.dtype)
        return self.parts.sum(self.arcs.fold(add, empty)).reshape(-1, users)

    def difference(self, values: PerArc) -> PerCycle:
        """`D.T @ values`: the cheap side's sum less the costly side's."""
        return self.arcs.times(values, len(self.user), by_table=self.by_arc is not None)

    def total(self, values: PerArc) -> PerCycle:
        """`abs(D).T @ values`: the sum over both sides."""
        return self._sum(lambda block: jnp.abs(block.sign) * take(values, block.column), values)

    def difference_and_total(self, signed: PerArc, unsigned: PerArc) -> tuple[PerCycle, PerCycle]:
        """Both sums in one pass."""

        def add(sums: Array, block: Block) -> Array:
            terms = (
                block.sign * take(signed, block.column),
                jnp.abs(block.sign) * take(unsigned, block.column),
            )
            return add_at(sums, block.row, jnp.stack([block.by_chunk(each) for each in terms], axis=1))

        difference, total = self.arcs.fold(add, jnp.zeros((len(self.user), 2), signed.dtype)).T
        return difference, total

    def own_difference(self, values: PerArcAndUser) -> PerCycle:
        """`difference`, with each cycle reading the values of its own class. Padding may meet infinity."""

        def terms(block: Block) -> Array:
            own = take(values.ravel(), self._places(block, values.shape[1]))
            return jnp.where(block.sign == 0, 0, block.sign * own)

        return self._sum(terms, values)

    def renumbered(self, number: Int[Array, " cycle"]) -> "Cycles":
        """For products alone, and without the cycles whose new number is negative."""
        arcs = replace(self.arcs, blocks=self.arcs.blocks * (number >= 0).any())
        return replace(self, arcs=arcs.renumbered(number))

    def counted(self) -> "Cycles":
        """With a better `preconditioner`, which only a region repays."""
        return replace(self, per_arc=self.arcs.column_counts(self.num_arcs))

    def sorted_by_arc(self) -> "Cycles":
        """`counted` cycles with quicker products, if there are many of both."""
        assert self.per_arc is not None
        return replace(self, by_arc=self.arcs.transposed(len(self.user), self.per_arc))

    def preconditioner(self, slope: PerArc) -> PerCycle:
        """The Hessian's diagonal, with more weight on arcs that many cycles share, if that is known."""
        if self.per_arc is None:
            return self.total(slope)
        return self.total(slope * self.parts.sum(self.per_arc).astype(slope.dtype) ** tuning.SHARING_POWER)

    def _places(self, block: Block, users: int) -> Array:
        """Where these entries lie in a flattened array by arc and class."""
        return block.column if users == 1 else block.column * users + block.by_entry(self.user)

    def as_walks(self, graph: Graph, users: int) -> Walks:
        """A walk round each cycle, credited to the first origin of its class."""
        room = len(self.of_walk)
        column = jnp.pad(self.user * graph.num_origins, (0, room - len(self.user)))
        return Walks(self.arcs, column, jnp.arange(room) < self.count, self.count, users * graph.num_origins)

    def _sum(self, terms: Callable[[Block], Array], like: Array) -> PerCycle:
        return self.arcs.row_sums(terms, jnp.zeros(len(self.user), like.dtype))


def merge(graph: Graph, walks: Walks, users: int, buffers: Buffers) -> Cycles:
    """Find the walks of one class that run round the same arcs, by a signed sum of random 64-bit keys."""
    keys = jnp.asarray(np.random.default_rng(0).integers(-(2**31), 2**31, (graph.num_arcs, 2), np.int32))

    def signed_keys(block: Block) -> Array:
        return block.sign[:, None] * take(keys, block.column)

    sums = walks.arcs.row_sums(signed_keys, jnp.zeros((buffers.walks, 2), jnp.int32))
    facing = jnp.where(sums[:, 0] < 0, -1, 1).astype(jnp.int32)
    user = walks.column // graph.num_origins
    walk = jnp.arange(buffers.walks, dtype=jnp.int32)
    usable = walks.closed & (walk < walks.count)
    leader = _first_alike(facing * sums[:, 0], facing * sums[:, 1] + user, usable)

    leads = usable & (leader == walk)
    number = running_total(leads)
    covered = jnp.minimum(walks.count, jnp.searchsorted(number, buffers.cycles, side="right"))
    kept = usable & (walk < covered)
    cycle = jnp.where(kept, take(number, leader) - 1, -1)
    own_cycle = jnp.where(leads, cycle, -1)
    return Cycles(
        arcs=walks.arcs.renumbered(own_cycle),
        user=set_at(jnp.zeros(buffers.cycles, jnp.int32), own_cycle, user),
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
    slot = jnp.where(usable, (key ^ check) & (table_size - 1), -1)
    table = min_at(jnp.full(table_size, len(key) - 1, jnp.int32), slot, walk)
    first = take(table, slot)
    return jnp.where((take(key, first) == key) & (take(check, first) == check), first, walk)
