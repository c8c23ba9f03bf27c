"""Two versions of a network combined, to tell which links were kept, added and removed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...labels.ids import Positions, Rows
from ..network import Network
from .editing import stacked_column
from .transfer import match_links


@dataclass(frozen=True, eq=False)
class Overlay:
    """The links of two networks: those of the later one in its order, then those that it removed.

    Attributes:
        network: All of these links.
        rows: For the earlier network and the later, each link's row in it, or -1.
        doubt: Why the match may not be the one meant. Empty if ids and end nodes agree.
    """

    network: Network
    rows: tuple[Rows, Rows]
    doubt: str

    @classmethod
    def of(cls, before: Network, after: Network) -> "Overlay":
        old, doubt = _match(before, after)
        removed = np.setdiff1d(np.arange(before.num_links), old)
        new = np.r_[np.arange(after.num_links), np.full(len(removed), -1)]
        network = _with_links(after, before, removed) if removed.size else after
        return cls(network, (np.r_[old, removed], new), doubt)

    @property
    def edit(self) -> NDArray[np.str_]:
        """`"kept"`, `"added"` or `"removed"` for each link."""
        return np.select([self.rows[0] < 0, self.rows[1] < 0], ["added", "removed"], "kept")

    def align(self, before: ArrayLike, after: ArrayLike, absent: float = np.nan) -> NDArray[np.float64]:
        """Values per link of each network as two rows over all links, with `absent` where it lacks one."""
        pairs = zip((before, after), self.rows, strict=True)
        return np.stack([np.append(np.asarray(values, float), absent)[rows] for values, rows in pairs])


def _match(before: Network, after: Network) -> tuple[Rows, str]:
    """Links are matched by id. End nodes help only if no id is shared, or if ids and ends disagree."""
    by_id = np.fromiter(map(Positions(before.link_ids, "link").get, after.link_ids.tolist()), np.intp)
    old_ends, new_ends = (np.c_[each.tail, each.head].astype(str) for each in (before, after))
    moved = (by_id >= 0) & (old_ends[by_id] != new_ends).any(axis=1)
    rows = match_links(before, after) if moved.any() or (by_id < 0).all() else by_id
    if ((rows >= 0) & (rows != by_id)).any():
        return rows, "The two networks name some links differently, so those were matched by their end nodes."
    rejoined = after._describe_links(np.flatnonzero(moved & (rows >= 0)))
    return rows, rejoined and f"Links were matched by id, but {rejoined} had other ends before."


def _with_links(network: Network, source: Network, rows: Rows) -> Network:
    """`network` extended by these `rows` of `source`, with their lengths, shapes and attributes."""
    taken = set(network.link_ids.tolist())
    ids = [f"{link}:removed" if link in taken else link for link in source.link_ids[rows].tolist()]
    own, others = (each.geometry or (None,) * each.num_links for each in (network, source))

    def joined(ours: Any, theirs: Any) -> Any:
        columns = [ours, None if theirs is None else theirs[rows]]
        return stacked_column(columns, (network.num_links, len(rows)))

    return Network(
        [*network.tail, *source.tail[rows]],
        [*network.head, *source.head[rows]],
        network.zones,
        link_ids=[*network.link_ids, *ids],
        zone_nodes=network.zone_nodes,
        length=joined(network.length, source.length),
        coordinates=source._places | network._places or None,
        attributes={
            name: joined(network.attributes.get(name), source.attributes.get(name))
            for name in {**network.attributes, **source.attributes}
        },
        geometry=[*own, *(others[row] for row in rows)],
        crs=network.crs,
    )
