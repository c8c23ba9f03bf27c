"""Matching the links and zones of two networks, so that values can be carried from one to the other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._programs import is_traced
from ...errors import InputError, listing
from ...labels.ids import Rows, gather, inverse, plain
from ...labels.links import rows_by_key
from ..network import Network

_REMEDY = "Give both networks the same link ids, or pass plain arrays in the new order."


def match_links(old: Network, new: Network) -> Rows:
    """For each link of `new`, its row in `old`, or -1.

    Links are matched by id, and otherwise by their end nodes. An id that is merely a row number is trusted
    only where the end nodes agree with it.
    """
    if all(np.array_equal(getattr(old, ids), getattr(new, ids)) for ids in ("link_ids", "tail", "head")):
        return np.arange(new.num_links)
    key = _id_key(old.nodes, new.nodes)
    old_ends, new_ends = ([(key(a), key(b)) for a, b in network.ends] for network in (old, new))
    by_id = _by_id(old.link_ids, new.link_ids)
    moved = [row for row, source in enumerate(by_id) if source >= 0 and old_ends[source] != new_ends[row]]
    if not moved:
        return _by_ends(by_id, old_ends, new_ends, new)
    if not (_ids_are_row_numbers(old) or _ids_are_row_numbers(new)):
        if sorted(map(repr, old_ends)) == sorted(map(repr, new_ends)):
            raise InputError(
                f"The two networks join the same nodes, but {new.describe_link(moved[0])} was "
                f"{old.describe_link(by_id[moved[0]])}, so ids and ends disagree. {_REMEDY}"
            )
        return _by_ends(by_id, old_ends, new_ends, new)
    if old_ends == new_ends:
        return np.arange(new.num_links)
    if len(old_ends) != len(new_ends) or {old_ends[by_id[r]] for r in moved} & {new_ends[r] for r in moved}:
        by_id[:] = -1  # Rows have shifted, so a row number may match a parallel link by chance.
        return _by_ends(by_id, old_ends, new_ends, new)
    # A row is still the same link if it keeps one end node, or if both of its nodes were renamed.
    nodes = set(map(key, new.nodes.tolist()))
    for row in moved:
        before = set(old_ends[by_id[row]])
        if before & nodes and not before & set(new_ends[row]):
            by_id[row] = -1
    return _by_ends(by_id, old_ends, new_ends, new)


def _by_ends(known: Rows, old_ends: list[Any], new_ends: list[Any], new: Network) -> Rows:
    """Completes `known`: each unmatched new link gets the unmatched old link with the same end nodes."""
    if (known >= 0).all():
        return known
    rows, is_spare = known.copy(), inverse(known, len(old_ends)) < 0
    if old_ends == new_ends and np.array_equal(is_spare, known < 0):
        return np.where(is_spare, np.arange(len(rows)), rows)
    spare = rows_by_key(ends if free else None for ends, free in zip(old_ends, is_spare, strict=True))
    open_rows = rows_by_key(ends if row < 0 else None for ends, row in zip(new_ends, known, strict=True))
    for ends in (open_rows.keys() & spare.keys()) - {None}:
        if len(open_rows[ends]) > 1 or len(spare[ends]) > 1:
            raise InputError(
                f"Nothing says which of the old network's links is {new.describe_link(open_rows[ends][0])}, "
                f"as parallel links join those nodes. {_REMEDY}"
            )
        rows[open_rows[ends]] = spare[ends]
    return rows


def _by_id(old: np.ndarray, new: np.ndarray) -> Rows:
    key = _id_key(old, new)
    rows = {key(id): row for row, id in enumerate(old.tolist())}
    return np.array([rows.get(key(id), -1) for id in new.tolist()], np.intp)


def _id_key(old: np.ndarray, new: np.ndarray) -> Callable[[Any], Any]:
    """The function that makes ids comparable: `str` if one network has 7 where the other has "7"."""
    if old.dtype == new.dtype:
        return plain
    fewer, more = sorted((set(map(str, ids.tolist())) for ids in (old, new)), key=len)
    return str if fewer <= more and len(fewer) + len(more) == len(old) + len(new) else plain


def _ids_are_row_numbers(network: Network) -> bool:
    return any(network.link_ids.tolist() == list(range(k, network.num_links + k)) for k in (0, 1))


@dataclass(frozen=True)
class Transfer:
    """Carries values from one network to another. Links and zones are matched lazily.

    Attributes:
        edit: For each new link its old row, if `new` was made by editing `old`. A ban, cap or turn on a
            removed link is then dropped. Between unrelated networks, it is an error.
    """

    old: Network
    new: Network
    edit: Rows | None = None

    @cached_property
    def links(self) -> Rows:
        """For each new link, its old row. If all were renamed, with their nodes, they keep their rows."""
        if self.edit is not None:
            return self.edit
        rows = match_links(self.old, self.new)
        return np.arange(len(rows)) if len(rows) == self.old.num_links and (rows < 0).all() else rows

    @cached_property
    def zones(self) -> Rows:
        """For each new zone, its old row. If no zone moved, an unknown id counts as a renamed zone."""
        rows = _by_id(self.old.zones, self.new.zones)
        in_place = np.arange(len(rows))
        return (
            in_place if len(rows) == self.old.num_zones and ((rows == in_place) | (rows < 0)).all() else rows
        )

    @property
    def keeps_links(self) -> bool:
        return np.array_equal(self.links, np.arange(self.old.num_links))

    @property
    def keeps_zones(self) -> bool:
        return np.array_equal(self.zones, np.arange(self.old.num_zones))

    def link_values(self, values: Any, name: str, fill: Any = None, default: Any = None) -> Any:
        """Values per old link, reordered for the new links. A scalar, or any other shape, is unchanged."""
        if np.shape(values) != (self.old.num_links,):
            return values
        if fill is not None and not is_traced(values) and np.all(np.asarray(values) == fill):
            return np.full(self.new.num_links, fill)
        if self.keeps_links:
            return values
        if fill is None and (added := np.flatnonzero(self.links < 0)).size:
            raise InputError(
                f"{name} comes from a network without {self.new._describe_links(added)}. "
                "Give it for the new network, or use problem.add_links."
            )
        return gather(values, self.links, fill)

    def amounts(self, values: Any, name: str, columns: tuple[str, ...], by_length: bool) -> Any:
        """As `link_values`, for fuel, emissions and the like, which are never taken as zero on a new link."""
        return self.link_values(values, name)

    def rows(self, old_rows: Any, name: str) -> Rows:
        """The new rows of these old links, with -1 for those that an edit removed."""
        old_rows = np.asarray(old_rows, np.intp)
        rows = inverse(self.links, self.old.num_links)[old_rows] if old_rows.size else old_rows
        if self.edit is None and (rows < 0).any():
            raise InputError(
                f"{name} names {self.old._describe_links(np.unique(old_rows[rows < 0]))}, "
                "which the new network lacks. Give it for the new network, or use problem.remove_links."
            )
        return rows

    def zone_values(self, values: Any, name: str, axes: int, fill: Any = None) -> Any:
        """Values per old zone, reordered for the new. With a `fill` they are trips, so none may be lost."""
        if np.shape(values) != (self.old.num_zones,) * axes or self.keeps_zones:
            return values
        if fill is None and (added := self.new.zones[self.zones < 0]).size:
            raise InputError(
                f"{name} comes from a network without zone {listing(added, len(added))}. "
                "Give it for the new network."
            )
        lost = inverse(self.zones, self.old.num_zones) < 0
        for _ in range(axes):
            if fill is not None and lost.any() and (is_traced(values) or np.asarray(values)[..., lost].any()):
                raise InputError(
                    f"{name} has trips of zone {listing(self.old.zones[lost], lost.sum())}, "
                    "which the new network lacks. Give it for the new network."
                )
            values = gather(values, self.zones, fill).T
        return values
