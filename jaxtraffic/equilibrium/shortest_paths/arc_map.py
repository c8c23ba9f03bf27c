"""The one map between a network's links and the arcs of the graph that the solver works on.

The plain graph has an arc for each link and listed turn, in a copy for each tariff, and then further arcs.
The solver's graph may be folded, so that one arc stands for a chain of those. It may also be padded with arcs
that stand for nothing, and with links that lie on no arc. All of that is a matter of these tables.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._records import Record, static
from ..arrays import indices, rows_or_zeros
from .schedule import Indices

NOWHERE = 2**30
"""An index beyond every array, so that it reads as zero and what is written there is dropped."""


class ArcMap(Record):
    """Each table holds NOWHERE for padding, and for links that no route can use."""

    links: Int[Array, "copy link"]  # The arc that each lies on.
    turns: Int[Array, "copy turn"]
    entries: Int[Array, "tariff zone"]  # The arc from each zone into each tariff's copy, which costs the fee.
    exits: Int[Array, "tariff zone"]
    of_plain: Int[Array, " plain"]
    first_plain: Int[Array, " arc"]  # The lowest of the plain arcs that each arc stands for.
    first_link: Int[Array, " arc"]  # The same for links.
    is_folded: bool = static()

    @staticmethod
    def of(of_plain: Indices, links: int, turns: int, tariffs: int, zones: int) -> ArcMap:
        """`of_plain` is the arc of each plain arc. Those come in the order of the tables."""
        copies = max(tariffs, 1)
        shapes = (copies, links), (copies, turns), (tariffs, zones), (tariffs, zones)
        sections = np.split(of_plain, np.cumsum([rows * columns for rows, columns in shapes]))
        tables = [section.reshape(shape) for section, shape in zip(sections, shapes, strict=False)]
        arcs, first = np.unique(of_plain, return_index=True)
        first = first[arcs != NOWHERE]
        first_link = np.where(first < copies * links, first % max(links, 1), NOWHERE)
        arrays: list[Any] = [indices(each) for each in (*tables, of_plain, first, first_link)]
        return ArcMap(*arrays, is_folded=len(first) < len(of_plain))  # type: ignore[misc]

    @property
    def is_link(self) -> Bool[Array, " arc"]:
        return self.first_link != NOWHERE

    @property
    def is_padding(self) -> Bool[Array, " arc"]:
        return self.first_plain == NOWHERE

    def link_totals(self, values: Float[Array, "arc ..."]) -> Float[Array, "link ..."]:
        """The sum over each link's copies."""
        return rows_or_zeros(values, self.links).sum(0)

    def turn_totals(self, values: Float[Array, "arc ..."]) -> Float[Array, "turn ..."]:
        return rows_or_zeros(values, self.turns).sum(0)

    def per_arc(self, values: Float[Array, "link ..."]) -> Float[Array, "arc ..."]:
        """The transpose of `link_totals`: the sum over each arc's links."""
        if self.is_folded:
            return self.placed(self.links, values[None])
        return rows_or_zeros(values, self.first_link)  # A gather fuses with its reader, unlike a scatter.

    def placed(self, table: Int[Array, "row column"], values: Any) -> Float[Array, "arc ..."]:
        """The sum on each arc of values that are laid out as one of the tables is."""
        zeros = jnp.zeros((len(self.first_plain), *values.shape[2:]), values.dtype)
        values = jnp.broadcast_to(values, (*table.shape, *values.shape[2:]))
        return zeros.at[table].add(values, mode="drop", wrap_negative_indices=False)

    def link_groups(self) -> Int[Array, " arc"]:
        """A number below that of the arcs, shared by those that are copies of a link. -1 off the links."""
        return self.links[0].at[self.first_link].get(mode="fill", fill_value=-1)

    def from_plain(self, flow: Float[Array, "plain ..."]) -> Float[Array, "arc ..."]:
        """Flows that are on these arcs already are left as they are."""
        return flow if len(flow) == len(self.first_plain) else rows_or_zeros(flow, self.first_plain)

    def to_plain(self, flow: Float[Array, "arc ..."]) -> Float[Array, "plain ..."]:
        """The inverse, but for any padding at the end."""
        return rows_or_zeros(flow, self.of_plain) if self.is_folded else flow
