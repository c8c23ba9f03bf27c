"""Counts and journey times from tables and files, checked against the network, its classes and periods."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..equilibrium.result import Equilibrium
from ..errors import InputError, listing
from ..inputs.reader.cells import as_id, decimal_marks, folded, is_missing, key
from ..inputs.reader.headings import Schema, share_columns, spellings
from ..inputs.reader.reading import Reading
from ..inputs.reader.sources import is_file, read_table
from ..inputs.reader.table import Table
from ..labels.index import is_frame, is_series
from ..model.network import Network
from .link_lists import first_break, link_rows, rows_through
from .observations import Figures, Observations

_SHARED: Schema = {
    "tail": ["from_node_id from_node init_node tail_node a_node", "from"],
    "head": ["to_node_id to_node term_node head_node b_node", "to"],
    "nodes": ["node_ids node_sequence"],
    "error": ["standard_deviation standard_error std stdev std_dev sd sigma"],
    "class": ["user_class vehicle_class vehicle_type classes"],
    "period": ["time_period"],
    "name": [],
}
COUNTS: Schema = {
    "links": ["link link_id link_ids"],
    "observed": ["observed_count observed_volume observed_flow", "count counts", "volume vehicles flow"],
    "both_ways": ["both_directions two_way bidirectional"],
    "screenline": [],
    **_SHARED,
}
JOURNEYS: Schema = {
    "links": ["link link_id link_ids link_sequence", "route path"],
    "observed": ["observed_time", "journey_time travel_time time"],
    **_SHARED,
}
_LABELS, _NUMBERS = ("name", "class", "period", "screenline"), ("observed", "error")
_NOT_KEPT = ("modelled", "difference", "geh", "percent", "geometry")
_ALL = ("", "all", "total")
_OTHER_UNIT = re.compile(r"[(\[].*(day|daily|a?adt|vpd|\b(24|12) ?h|\b(5|15|30) ?min|pcu|pce)")
_BOTH_WAYS = re.compile(r"both.*|(two|2).?way|bidirectional")


def read_observations(eq: Equilibrium, counts: Any, journeys: Any, **options: Any) -> list[Observations]:
    """The counts and the journeys, as sums of the figures of results like `eq`."""
    figures = Figures(eq)
    with Reading(options) as reading:
        share_columns(reading, counts=COUNTS, journeys=JOURNEYS)
        known = spellings(COUNTS, reading.chosen["counts"])
        if (by_link := _by_link(counts, eq.network, known)) is not None:
            places = np.fromiter(map(str, by_link["links"]), object)
            table = Table.of("counts", by_link, list(by_link.values()), places, unit="link")
            tables: list[Table | None] = [
                replace(table, roles={"links": 0, "observed": 1}, decimal=reading.get("decimal"))
            ]
        else:
            tables = [None if counts is None else read_table(counts, COUNTS, "counts", reading)]
        tables.append(None if journeys is None else read_table(journeys, JOURNEYS, "journeys", reading))
        found = [
            _read(table, source, figures, is_route) if table else Observations.none()
            for table, source, is_route in zip(tables, (counts, journeys), (False, True), strict=True)
        ]
    if not any(map(len, found)):
        raise InputError("There are no counts and no journeys. Give at least one.")
    return found


def _by_link(counts: Any, network: Network, known: Mapping[str, str]) -> dict[str, np.ndarray] | None:
    """The two columns of a Series, dict or array of counts by link. None for a table or a file."""
    if isinstance(counts, Mapping):
        if any(key(name) in known and np.iterable(cells) for name, cells in counts.items()):
            return None
        return {"links": _objects(counts), "observed": _objects(counts.values())}
    is_records = isinstance(counts, list) and all(isinstance(row, Mapping) for row in counts)
    if is_records or is_file(counts) or is_frame(counts) or not hasattr(counts, "__len__"):
        return None
    if (rows := network.labelled_rows(counts, "counts")) is None:
        if np.shape(np.asarray(counts, object)) != (network.num_links,):
            raise InputError(
                "counts does not say which links were counted. Pass a table with the columns links and "
                "observed, a dict by link, or a Series whose index is named link."
            )
        rows = network.link_index()
    values = counts.to_numpy(object, na_value=None) if is_series(counts) else np.asarray(counts)
    return {"links": network.link_ids[rows], "observed": values}


def _read(table: Table, source: Any, figures: Figures, is_route: bool) -> Observations:
    network = figures.network
    role, rows = _links(table, network, is_route)
    if role == "links" and "tail" in table and "head" in table:
        _require_same_ends(table, rows, network)
    labels = {name: table.ids(name, optional=True) for name in _LABELS}
    users = _each(table, "class", partial(_classes, names=figures.class_names), labels["class"])
    periods = _each(table, "period", partial(_period, names=figures.period_names), labels["period"])
    if is_route:
        terms = [figures.times(*each) for each in zip(rows, periods, strict=True)]
    else:
        terms = [figures.vehicles(*each) for each in zip(rows, users, periods, strict=True)]
    if figures.period_names:
        labels["period"] = [figures.period_names[period] for period in periods]

    ids = [network.link_ids[each].tolist() for each in rows]
    columns = {"links": _objects(each[0] if len(each) == 1 else each for each in ids)}
    columns |= {name: _objects(cells) for name, cells in labels.items() if name in table or any(cells)}
    numbers = _for_numbers(table)
    columns["observed"] = numbers.numbers("observed")
    if is_route:
        table.refuse(columns["observed"] == 0, "observed", "a journey cannot take no time. Remove the row")
    elif _OTHER_UNIT.search(folded(str(heading := table["observed"].heading))):
        raise InputError(f"{table.source}: the column {heading} must be converted to vehicles in an hour.")
    if "error" in table:
        columns["error"] = error = numbers.numbers("error", optional=True)
        table.refuse(error == 0, "error", "an error must be positive. Leave it blank for the default")
    others = table.attributes([*columns, "both_ways"])
    columns |= {name: cells for name, cells in others.items() if name not in _NOT_KEPT}
    return Observations.of(
        terms, columns, source.index.to_numpy()[table.places - 1] if is_frame(source) else None
    )


def _links(table: Table, network: Network, is_route: bool) -> tuple[str, list[list[int]]]:
    """The column that names the links, and the rows of each observation's."""
    # Beside a list of nodes, a column "route" holds the routes' names.
    is_named = "links" in table and not (
        "nodes" in table and key(table["links"].heading) in ("route", "path")
    )
    role = "links" if is_named else "nodes" if "nodes" in table else "tail" if "tail" in table else "links"
    table.require(role, remedy="Give each row its link ids in a column links, or the columns tail and head.")
    cells = table[role].cells.tolist()
    if role == "tail":
        cells = [[ends] for ends in zip(table.ids("tail"), table.ids("head"), strict=True)]
    both_ways = (table.flags("both_ways") == 1) | table.in_any(
        "direction|dir", lambda text: bool(_BOTH_WAYS.fullmatch(text))
    )

    def read(given: tuple[Any, bool]) -> list[int]:
        cell, has_both = given
        rows = rows_through(cell, network) if role == "nodes" else link_rows(cell, network, is_route=is_route)
        if not rows:
            raise InputError("It names no link. Fill it in.")
        if is_route and (gap := first_break(rows, network)):
            before, after = map(network.describe_link, gap)
            raise InputError(f"The route has a break: {after} does not start where {before} ends.")
        if not is_route and len(set(rows)) < len(rows):
            raise InputError(
                f"It lists {network.describe_link(max(rows, key=rows.count))} twice. List it once."
            )
        if has_both and not is_route:
            return network.link_index(network.both_ways(network.link_ids[rows])).tolist()
        return rows

    return role, _each(table, role, read, list(zip(cells, both_ways, strict=True)))


def _require_same_ends(table: Table, rows: list[list[int]], network: Network) -> None:
    """Beside the id of a two-way road, the ends may mean its other direction."""
    ends = zip(table.ids("tail", optional=True), table.ids("head", optional=True), strict=True)
    named = map(network._candidates, ends)
    differs = [
        len(own) == 1 and bool(other) and own[0] not in other for own, other in zip(rows, named, strict=True)
    ]
    table.refuse(differs, "links", "the row's tail and head name another link than {}. Keep one or the other")


def _each(table: Table, role: str, read: Callable[[Any], Any], cells: list[Any]) -> list[Any]:
    """`read` of every cell. Its error is given again with the place of the row."""
    found = []
    for row, cell in enumerate(cells):
        try:
            found.append(read(cell))
        except InputError as error:
            table.refuse(np.arange(len(table)) == row, role, str(error).removesuffix("."))
    return found


def _classes(cell: Any, names: tuple[str, ...]) -> list[int] | None:
    """None stands for all traffic. A class that `spread_value_of_time` split goes by its old name too."""

    def named(name: str) -> list[int]:
        bins = [
            k for k, each in enumerate(names) if re.fullmatch(rf"{re.escape(folded(name))}_\d+", folded(each))
        ]
        return _matches(name, names) or bins

    text = "" if cell is None else str(cell)
    if whole := named(text):
        return whole
    if folded(text) in _ALL:
        return None
    if not all(parts := [named(part.strip()) for part in re.split(r"[,;|+]", text)]):
        known = f"The classes are {listing(names, len(names), 12)}" if names else "The model has no classes"
        raise InputError(f"No class is called {text!r}. {known}; leave it blank for all vehicles.")
    return sorted({user for part in parts for user in part})


def _period(cell: Any, names: tuple[str, ...]) -> int:
    if cell is None and len(names) <= 1:
        return 0
    if cell is not None and (found := _matches(str(cell), names)):
        return found[0]
    if not names:
        raise InputError("The model has no periods. Keep the rows for its hour, and remove this column.")
    fault = "The period is missing" if cell is None else f"No period is called {str(cell)!r}"
    raise InputError(f"{fault}. Name one of {listing(names, len(names), 12)}.")


def _matches(name: str, names: tuple[str, ...]) -> list[int]:
    """The name as it is spelled, or else the one that differs only in case."""
    if name in names:
        return [names.index(name)]
    alike = [k for k, each in enumerate(names) if folded(str(as_id(each))) == folded(name)]
    return alike if len(alike) == 1 else []


def _for_numbers(table: Table) -> Table:
    """A list of links such as 12,13 must not pass for evidence of a decimal comma."""
    lists = {table.roles.get(role) for role in ("links", "nodes", *_LABELS)}
    cells = [column.cells for position, column in enumerate(table.columns) if position not in lists]
    roles = {role: position for role, position in table.roles.items() if role in _NUMBERS}
    return replace(table, roles=roles, marks=cache(partial(decimal_marks, cells)))


def _objects(cells: Any) -> np.ndarray:
    return np.fromiter(
        (None if is_missing(cell) and not isinstance(cell, str) else cell for cell in cells), object
    )
