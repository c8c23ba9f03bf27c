"""Demand as a list of zone pairs, and its way into a matrix."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing
from ...labels.ids import repeated
from ..reader.cells import as_id
from ..reader.delimited import require_few_zones
from ..reader.reading import Reading, count
from ..reader.strays import has_total_label
from ..reader.table import Floats, Table


def in_order(ids: Iterable[Any]) -> list[Any]:
    """Distinct ids, numbers first, so that the order of a file's rows does not matter."""
    return sorted(set(ids), key=lambda id: (0, id, "") if isinstance(id, int | float) else (1, 0, str(id)))


def by_id(ids: Iterable[Any]) -> dict[Any, Any]:
    """A network's own spelling of each id, found by the spelling that `as_id` gives it."""
    ids = list(ids)
    # An exact match wins, in case a graph has both the node 1 and the node "1".
    return {as_id(id): id for id in ids} | {id: id for id in ids}


@dataclass(frozen=True)
class Trips:
    """Demand as it was listed.

    Attributes:
        source: The file or argument, for messages.
        zones: Every zone that is named, with or without trips.
        origin, destination: Positions in `zones`. They broadcast against `volume`.
        tags: A TNTP file's metadata.
        has_ids: False for a matrix whose `zones` only count its rows from 1.
        table: The rows of a long table, if they may still say which period or class they are for.
        period, user_class: What the trips are for, if they are one part of the demand.
    """

    source: str
    zones: list[Any]
    origin: NDArray[np.intp]
    destination: NDArray[np.intp]
    volume: Floats
    tags: Mapping[str, float] = field(default_factory=dict)
    has_ids: bool = True
    table: Table | None = None
    period: str | None = None
    user_class: str | None = None

    @classmethod
    def listed(cls, source: str, origins: Sequence[Any], destinations: Sequence[Any], volume: Any) -> "Trips":
        """From ids. If `volume` is a matrix, they label its rows and its columns."""
        spelled = {id: as_id(id) for id in {*origins, *destinations}}
        zones = in_order(spelled.values())
        require_few_zones(len(zones), source)
        position = {zone: k for k, zone in enumerate(zones)}
        position = {id: position[zone] for id, zone in spelled.items()}
        origin, destination = (
            np.array([position[id] for id in ids], np.intp) for ids in (origins, destinations)
        )
        volume = np.asarray(volume, float)
        return cls(source, zones, origin[:, None] if volume.ndim == 2 else origin, destination, volume)

    def take(self, rows: NDArray[np.intp]) -> "Trips":
        """Some rows of a long table."""
        if len(rows) == len(self.volume):
            return self
        origin, destination, table = (
            self.origin[rows],
            self.destination[rows],
            self.table and self.table.take(rows),
        )
        return replace(self, origin=origin, destination=destination, volume=self.volume[rows], table=table)

    def matrix(self, zones: Sequence[Any], reading: Reading, *, kind: str = "zone") -> Floats:
        """The trips along `zones`. Repeated pairs add up. Trips from or to anywhere else are an error."""
        rows, cells, is_known = self._cells(zones)
        if np.any(rows < 0):
            self._account_for_strangers(rows < 0, ~is_known, kind, reading)
        if self.volume.ndim == 1 and (repeats := len(cells) - np.count_nonzero(np.bincount(cells))):
            reading.note(f"{self.source}: repeated zone pairs were added up ({count(repeats, 'extra row')}).")
        return (
            np.bincount(cells, self.volume[is_known], len(zones) ** 2).reshape(len(zones), -1).astype(float)
        )

    def values(self, zones: Sequence[Any]) -> Floats:
        """Numbers that are not trips. Absent pairs are NaN, none may repeat, and other zones are ignored."""
        _, cells, is_known = self._cells(zones)
        if not is_known.any():
            raise InputError(f"{self.source} names no pair of the network's zones.")
        if (twice := repeated(cells)) is not None:
            pair = " → ".join(str(zones[k]) for k in divmod(twice, len(zones)))
            raise InputError(f"{self.source} lists {pair} twice. List it once.")
        matrix = np.full(len(zones) ** 2, np.nan)
        matrix[cells] = self.volume[is_known]
        return matrix.reshape(len(zones), -1)

    def refuse_totals(self) -> None:
        """Raise `InputError` if a zone called Total, or All as in a pivot table, adds up the others."""
        for k, zone in enumerate(self.zones):
            if zone == "All" or has_total_label([zone]):
                leaves, enters = np.broadcast_arrays(self.origin == k, self.destination == k)
                rest = self.volume[~leaves & ~enters].sum()
                sums = [
                    self.volume[part].sum() for part in (leaves & ~enters, enters & ~leaves, leaves & enters)
                ]
                if rest and np.isclose(sums, rest, rtol=1e-3).any():
                    raise InputError(f"{self.source}: {zone!r} is no zone, but the totals. Remove it.")

    def _cells(self, zones: Sequence[Any]) -> tuple[Any, Any, Any]:
        """Each named zone's row or -1, the flat cells of the entries between `zones`, and which those are."""
        require_few_zones(len(zones), self.source)
        if not self.has_ids:
            if len(self.zones) != len(zones):
                raise InputError(
                    f"{self.source} has {len(self.zones):,} rows without zone ids, but the network has "
                    f"{count(len(zones), 'zone')}. Pass a DataFrame that is labelled with them."
                )
            return replace(self, zones=in_order(zones), has_ids=True)._cells(zones)
        spelling, position = by_id(zones), {zone: k for k, zone in enumerate(zones)}
        rows = np.array(
            [position[spelling[zone]] if zone in spelling else -1 for zone in self.zones], np.intp
        )
        origin, destination = np.broadcast_arrays(rows[self.origin], rows[self.destination])
        is_known = (origin >= 0) & (destination >= 0)
        return rows, (origin * len(zones) + destination)[is_known], is_known

    def _account_for_strangers(self, is_stranger: Any, is_lost: Any, kind: str, reading: Reading) -> None:
        has_trips = np.zeros(len(self.zones), bool)
        for ends in (self.origin, self.destination):
            has_trips[np.broadcast_to(ends, self.volume.shape)[self.volume > 0]] = True
        culprits = is_stranger & has_trips
        ids = [repr(self.zones[k]) for k in np.flatnonzero(culprits if culprits.any() else is_stranger)]
        named = listing(ids, len(ids))
        if culprits.any():
            self.refuse_totals()
            raise InputError(
                f"{self.source} has {self.volume[is_lost].sum():,.7g} trips from or to zone {named}, "
                f"but the network has no such {kind}. Correct the id."
            )
        if is_stranger.all():
            raise InputError(f"{self.source} names no {kind} of the network, only {named}.")
        reading.note(f"{self.source}: left out zone {named}, without trips or links.")
