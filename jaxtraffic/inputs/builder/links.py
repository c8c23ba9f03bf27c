"""From the rows of a link table to the one-way links that the modes may use."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing
from ...labels.links import way_back
from ..reader.cells import as_id, key
from ..reader.reading import Reading, count
from ..reader.table import Table
from . import directions, geometry, streets
from .nodes import Nodes
from .twins import needing_way_back
from .vocabulary import SPENT, Source


class ExistingNetwork(Protocol):
    """What the reader needs to know of a `Network` to which it adds links."""

    tail: NDArray[Any]
    head: NDArray[Any]
    link_ids: NDArray[Any]
    nodes: NDArray[Any]
    zones: NDArray[Any]
    crs: str | None

    @property
    def _places(self) -> dict[Any, Any]: ...


@dataclass(frozen=True)
class Links:
    """One-way links.

    Attributes:
        table: A row for each link, with its own side of every pair of columns.
        ends: Each link's tail and head.
        rows: The row of the source that each link comes from.
        spent: The roles of the columns that have done their work, and would mislead as attributes.
    """

    source: Source
    nodes: Nodes
    table: Table
    ends: list[tuple[Any, Any]]
    ids: list[Any]
    rows: list[int]
    lines: geometry.Lines
    spent: list[str]

    @cached_property
    def linked(self) -> Counter[Any]:
        """The number of link ends at each node."""
        return Counter(node for pair in self.ends for node in pair)

    @cached_property
    def are_streets(self) -> bool:
        """Whether times and capacities follow OpenStreetMap's conventions."""
        return streets.are_streets(self.source.links) and not self.source.is_gmns

    def without(self, reasons: Sequence[str], reading: Reading) -> "Links":
        """The links that have no reason to be left out."""
        if not (counts := Counter(filter(None, reasons))):
            return self
        why = listing((f"{reason} on {number:,}" for reason, number in counts.items()), len(counts), most=9)
        if not (kept := [k for k, reason in enumerate(reasons) if not reason]):
            raise InputError(
                f"{self.table.source} has no link for cars ({why}). Pass ignore= for such a column."
            )
        lost = listing((id for id, reason in zip(self.ids, reasons, strict=True) if reason), counts.total())
        reading.note(f"{self.table.source}: left out {count(counts.total(), 'link')} ({why}): {lost}.")
        lists: Any = {
            name: [getattr(self, name)[k] for k in kept] for name in ("ends", "ids", "rows", "lines")
        }
        return replace(self, table=self.table.take(np.array(kept)), **lists)

    def network_arguments(self) -> dict[str, Any]:
        """Those arguments of `Network` that describe its links."""
        table, (tail, head) = self.table, zip(*self.ends, strict=True)
        # `write_gmns` makes up a length where there is none, because other programs need one, and marks it.
        length = np.where(table.flags("has_length") == 0, np.nan, table.numbers("length", optional=True))
        is_plain_length = "length" in table and key(table["length"].label) == "length"
        return {
            "tail": tail,
            "head": head,
            "link_ids": self.ids,
            "length": None if np.isnan(length).all() else length,
            "coordinates": self.nodes.places or None,
            "attributes": table.attributes([*SPENT, *self.spent, *["length"] * is_plain_length]),
            "geometry": self.lines,
            "crs": self.source.crs,
        }


def one_way_links(
    source: Source, reading: Reading, extended: ExistingNetwork | None = None, first_id: int = 1
) -> Links:
    """The rows in their order, then the way back of each two-way row."""
    rows = source.links
    ends = _ends(rows)
    ids = rows.unique_ids("link") if "link" in rows else list(range(first_id, first_id + len(rows)))
    nodes = Nodes.of(
        source.nodes, [node for pair in ends for node in pair], extended.crs if extended else rows.crs
    )
    lines, places = geometry.aligned(
        rows, ends, nodes.places | (extended._places if extended else {}), reading
    )
    ways, said_by = directions.of_rows(source, reading)
    added = needing_way_back(source, ways, ends, lines, reading)
    order, is_back = [*range(len(rows)), *added], np.r_[ways == directions.BACK, np.ones(len(added), bool)]
    if backs := np.count_nonzero(is_back):
        reading.note(
            f"{rows.source}: {count(backs, 'link')} against a row's direction got the id '<id>:reverse'."
        )
    turned = list(zip(order, is_back.tolist(), strict=True))
    return Links(
        source,
        nodes._replace(places=places),
        rows.along(np.array(order), is_back),
        ends=[ends[row][::-1] if back else ends[row] for row, back in turned],
        ids=[way_back(ids[row]) if back else ids[row] for row, back in turned],
        rows=order,
        lines=[line[::-1] if (line := lines[row]) is not None and back else line for row, back in turned],
        spent=["geometry", "directed", *(said_by if backs else ())],
    )


def _ends(rows: Table) -> list[tuple[Any, Any]]:
    """Each row's tail and head, with one spelling for each node."""
    rows.require("tail", "head", remedy="Name yours as in columns={'tail': 'A', 'head': 'B'}.")
    if not len(rows):
        raise InputError(f"{rows.source} has no rows of links.")
    tail, head, first = rows.ids("tail"), rows.ids("head"), dict[Any, Any]()
    spelling = {node: first.setdefault(as_id(node), node) for node in dict.fromkeys(tail + head)}
    return [(spelling[a], spelling[b]) for a, b in zip(tail, head, strict=True)]
