"""Demand in every accepted form: a long table, a labelled matrix, a dict, or a CSV, OMX or TNTP file."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...labels.index import is_frame, is_labelled, is_table
from ..reader.cells import as_id, key, readings
from ..reader.headings import Schema, share_columns, spellings, with_roles
from ..reader.layers import frame_table
from ..reader.reading import Reading, count
from ..reader.sources import as_table, format_of, is_file, open_source, split_part
from ..reader.table import Floats, Table
from ..reader.text import Text, is_path, name_of
from .omx import NO_LOOKUP, load_omx
from .tntp import WEIGHTS, is_trips_file, parse_trips
from .trips import Trips, by_id

if TYPE_CHECKING:
    import pandas as pd

DEMAND: Schema = {
    "origin": ["o_zone_id orig_taz origin_zone origin_id from_zone orig", "from", "o"],
    "destination": ["d_zone_id dest_taz destination_zone destination_id to_zone dest", "to", "d"],
    "demand": ["volume trips vehicles total flow"],
}
PARTS: Schema = {
    "period": ["", "demand_period", "period_name", "time_of_day", "tod", "period_id", "demand_period_id"],
    "window": ["time_period", "time_day", "timeday_id"],
    "hours": ["period_hours"],
    "class": ["", "user_class", "vehicle_class", "vehicle_type", "agent_type", "mode"],
}
"""The columns that divide a long table into periods and classes."""
_ROUNDING = 1e-9
_KNOWN = spellings(DEMAND)
_SEPARATE_DEMANDS = re.compile(
    ".*(period|interval|scenario|class|mode|year|day|hour|peak|vehicle|vehicletype)(id|name)?|tod|departure.*"
)
_FORMS = "Demand is a table with origin, destination and demand columns, or a matrix labelled with zone ids."


def read_demand(
    path: Any,
    *,
    columns: Mapping[str, Any] | None = None,
    ignore: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "pd.DataFrame":
    """Read demand on its own, for `problem.replace(demand=...)` or a `UserClass`.

    Args:
        path: A long table, a labelled matrix, a TNTP trips file, or an OMX file.
        columns, ignore, encoding, decimal: As for `from_tables`.

    Returns:
        A square DataFrame labelled with zone ids, origins in rows.
    """
    import pandas as pd

    with Reading({"columns": columns, "ignore": ignore, "encoding": encoding, "decimal": decimal}) as reading:
        share_columns(reading, demand=DEMAND)
        trips = as_trips(path, reading)
        trips.refuse_totals()
        axes = (pd.Index(trips.zones, name=name) for name in ("origin", "destination"))
        frame = pd.DataFrame(_alone(trips, trips.zones, reading), *axes)
    frame.attrs = {} if trips.has_ids else {NO_LOOKUP: True}
    return frame


def in_zone_order(table: Any, zones: Sequence[Any], name: str, fill: float | None = 0.0) -> Any:
    """A table in any form that demand takes, as a matrix along `zones`. An array comes back as it is.

    With a `fill` of zero its numbers are trips. With None they may be anything, and absent pairs are NaN.
    """
    if not is_table(table):
        return table
    if is_frame(table) and not is_labelled(table) and set(zones) != set(range(len(zones))):
        return table.to_numpy()
    if fill is not None and not is_path(table) and not len(table):
        return np.zeros((len(zones),) * 2)
    if name != "demand" and name in getattr(table, "columns", ()) and name not in zones:
        others = [heading for heading in table.columns if _KNOWN.get(key(heading)) == "demand"]
        table = table.drop(columns=list({*others} - {name})).rename(columns={name: "demand"})
    with Reading() as reading:
        trips = as_trips(table, reading, by_id(zones), name, are_trips=fill is not None)
        return trips.values(zones) if fill is None else _alone(trips, zones, reading)


def without_rounding_errors(trips: np.ndarray) -> np.ndarray:
    """A difference of two matrices may lie a rounding error below zero where no trips remain."""
    largest = np.max(trips, where=np.isfinite(trips), initial=1.0)
    return np.where((trips < 0) & (trips > -_ROUNDING * largest), 0.0, trips)


def _alone(trips: Trips, zones: Sequence[Any], reading: Reading) -> Floats:
    """The matrix of trips that are read without a network, whose costs they then cannot weigh."""
    for tag in WEIGHTS:
        if trips.tags.get(tag):
            reading.unless_ignored(tag, f"{trips.source} has a <{tag}>. Read it with its network")
    return trips.matrix(zones, reading)


def as_trips(
    demand: Any,
    reading: Reading,
    places: Container[Any] = (),
    name: str = "demand",
    are_trips: bool = True,
    may_split: bool = False,
) -> Trips:
    """The entries of any form of demand.

    Args:
        places: Ids that could be zones. They help to tell a matrix from a table with other headings.
        are_trips: Other numbers may be negative or infinite, and a blank among them stays NaN.
        may_split: Whether the caller divides a long table by period and class.
    """
    if isinstance(demand, Trips):
        return demand
    (file, matrix), source = split_part(demand), f"The {name}"
    if is_path(file) and format_of(file)[0] == "hdf5":
        demand, source = load_omx(file, matrix, None, reading), name_of(file)
    if is_file(demand):
        found = open_source(demand, DEMAND, "demand", reading)
        if isinstance(found, Text) and is_trips_file(found):
            return parse_trips(found, reading)
        if isinstance(found, Text) and "<NUMBER OF LINKS>" in found.content[:2000].upper():
            raise InputError(f"{found.name} is a TNTP network file, but it was passed as the trips.")
    else:
        found = _in_memory(demand, source, places, reading)
    table = as_table(found, DEMAND, "demand", reading)
    if _is_long(table, reading) or isinstance(demand, Mapping):
        return _from_long(table, reading, are_trips, may_split)
    trips = _from_matrix(table, reading, places, are_trips)
    is_unlabelled = NO_LOOKUP in getattr(demand, "attrs", ())
    return replace(trips, has_ids=not (is_unlabelled and trips.zones == [*range(1, len(demand) + 1)]))


def _is_long(table: Table, reading: Reading) -> bool:
    """Whether the headings name columns. A matrix may have "origin" in its corner and a zone called D."""
    names = [name for name in map(key, table.headings[:200]) if name in _KNOWN]
    roles, clear = {_KNOWN[name] for name in names}, {_KNOWN[name] for name in names if len(name) > 1}
    return bool(reading.chosen["demand"]) or len(roles) == 3 or len(clear) >= 2


def _in_memory(demand: Any, source: str, places: Container[Any], reading: Reading) -> Table:
    """A long table, or a matrix with its origins in the first column."""
    if hasattr(demand, "to_frame"):
        if not all(isinstance(pair, tuple) for pair in demand.index):
            raise InputError(f"{source} is a Series, so its index must be of (origin, destination) pairs.")
        is_named = {_KNOWN.get(key(level)) for level in demand.index.names} >= {"origin", "destination"}
        demand = demand.rename("demand").reset_index() if is_named else dict(demand.items())
    if isinstance(demand, Mapping) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in demand):
        rows = [(*pair, volume) for pair, volume in demand.items()]
        demand = {role: [row[k] for row in rows] for k, role in enumerate(DEMAND)}
    if not (isinstance(demand, Mapping) or hasattr(demand, "columns")):
        raise InputError(f"{source} is a {type(demand).__name__}, which names no zones. {_FORMS}")
    table = frame_table(demand, spellings(DEMAND, reading.chosen["demand"]), source)
    if not isinstance(demand, Mapping) and _is_long(table, reading):  # Its index may tell periods apart.
        return frame_table(demand, {key(name) for name in demand.index.names if name}, source)
    if isinstance(demand, Mapping) or len(table.columns) > len(demand.columns):
        return table
    corner = as_id(demand.columns[0]) if len(demand.columns) > 1 else None
    if demand.index.tolist() == list(range(len(demand))) and isinstance(corner, str) and corner not in places:
        return table
    corner = "destination" if _KNOWN.get(key(demand.columns.name)) == "origin" else demand.index.name or ""
    cells = [np.fromiter(demand.index, object, len(demand)), *(column.cells for column in table.columns)]
    return Table.of(source, [corner, *table.headings], cells)


def _from_long(table: Table, reading: Reading, are_trips: bool, may_split: bool) -> Trips:
    names = list(map(key, table.headings))
    if names == ["from", "to", "volume", "cost"]:
        raise InputError(f"{table.source} is a TNTP file of link flows, but it was passed as the demand.")
    # Beside vehicles, as in the table of `select_link`, a flow is in car units.
    schema = {**DEMAND, "demand": ["volume trips vehicles total"]} if "vehicles" in names else DEMAND
    table = with_roles(table, {**schema, **PARTS} if may_split else schema, "demand", reading)
    table.require(*DEMAND)
    if not len(table):
        raise InputError(f"{table.source} has no rows of demand.")
    ends = table.ids("origin"), table.ids("destination")
    trips = Trips.listed(table.source, *ends, _amounts(table, ["demand"], are_trips, not are_trips)[:, 0])
    splits = [table.texts(role) for role in (period_role(table), "class") if role in table]
    numbers: dict[Any, int] = {}
    parts = [numbers.setdefault(part, len(numbers)) for part in zip(*splits, strict=True)] or [0] * len(table)
    pairs = (
        (np.array(parts) * len(trips.zones) + trips.origin) * len(trips.zones) + trips.destination
    ).tolist()
    others = [table[role] for role in ({"window", "hours"} - {period_role(table)}) & table.roles.keys()]
    for column in [*table.spare, *others] if are_trips else ():
        kinds = list(map(str, column.cells))
        splits_pairs = len(set(zip(pairs, kinds, strict=True))) > len(set(pairs))
        splits_parts = len(set(zip(parts, kinds, strict=True))) > len(set(parts))
        is_mixed = splits_pairs or (splits_parts and _SEPARATE_DEMANDS.fullmatch(key(column.heading)))
        if is_mixed and key(column.heading) not in ("", "unnamed0", "id"):
            remedy = (
                f"If they are periods or classes, say so, as in columns={ {'period': column.heading} }"
                if may_split
                else "Pass it to a network's reader if they are periods or classes"
            )
            reading.unless_ignored(
                str(column.heading),
                f"{table.source} has rows for more than one {column.heading}, which would be added up. "
                f"{remedy}. Otherwise keep the rows of one",
            )
    return replace(trips, table=table) if splits else trips


def period_role(table: Table) -> str:
    """Beside names, a column of clock times only says when the periods are."""
    return "period" if table.has_values("period") else "window"


def _from_matrix(table: Table, reading: Reading, places: Container[Any], are_trips: bool) -> Trips:
    corner, *headings = table.headings or [""]
    if isinstance(corner, str) and corner and readings(corner):
        raise InputError(f"{table.source} starts with a number, so it has no header. {_FORMS}")
    grid = replace(table, roles={str(k): k for k in range(len(table.columns))})
    try:
        destinations = list(map(as_id, headings))
    except ValueError as error:
        raise InputError(f"{table.source}, header: {error}.") from None
    if None in destinations:
        raise InputError(f"{table.source}: column {destinations.index(None) + 2} has no heading. {_FORMS}")
    origins = list(map(as_id, grid.ids("0")))
    if not (origins and any(isinstance(id, int) or id in origins or id in places for id in destinations)):
        with_roles(table, DEMAND, "demand", reading).require(*DEMAND, remedy=_FORMS)
    if key(corner).startswith(("destination", "tofrom")) or key(corner) in ("dest", "to"):
        raise InputError(f"{table.source} seems to have destinations in its rows. Put the origins there.")
    for side, ids in [("rows", origins), ("columns", destinations)]:
        if len(set(ids)) < len(ids):
            twin = next(id for k, id in enumerate(ids) if id in ids[:k])
            raise InputError(f"{table.source} has two {side} for zone {twin!r}. {_FORMS}")
    if table.separator and origins == destinations[: len(origins)] != destinations:
        missing = destinations[len(origins)]
        reading.unless_ignored(
            "missing_rows", f"{table.source} ends before the row of zone {missing}. Complete it"
        )
    volume = _amounts(grid, list(grid.roles)[1:], are_trips, optional=True)
    if are_trips and (blanks := np.count_nonzero(np.isnan(volume))):
        reading.note(f"{table.source}: took {count(blanks, 'blank cell')} of the matrix to mean no trips.")
    return Trips.listed(table.source, origins, destinations, np.nan_to_num(volume) if are_trips else volume)


def _amounts(table: Table, roles: list[str], are_trips: bool, optional: bool) -> Floats:
    columns = [table.numbers(role, optional=optional, signed=True, infinite=not are_trips) for role in roles]
    if not are_trips:
        return np.stack(columns, 1)
    volume = without_rounding_errors(np.stack(columns, 1))
    for role, column in zip(roles, volume.T, strict=True):
        table.refuse(column < 0, role, "{} is negative. It must be zero or more")
    return volume
