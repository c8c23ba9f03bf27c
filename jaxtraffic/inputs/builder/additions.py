"""The table that `Problem.add_links` takes, read as `from_tables` reads it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..reader.cells import key
from ..reader.reading import Reading, conversions
from ..reader.sources import read_table
from ..reader.table import Table
from . import access, doubts, units
from .capacities import capacities, says_per_lane
from .charges import charges, distance_cost, tolls
from .links import ExistingNetwork, one_way_links
from .nodes import read_nodes
from .times import free_times
from .vocabulary import LINKS, Mode, Source, begin

_OF_A_WHOLE_NETWORK = {
    "turns",
    "ban_unlisted_turns",
    "zones",
    "through_zones",
    "pce",
    "day",
    "capacity_per_hour",
}


@dataclass(frozen=True)
class NewLinks:
    """A table of links, as the reader found it.

    Attributes:
        network_arguments: Those of a `Network` of these links, with their lengths, shapes and other columns.
        parameters: The columns that give a cost's parameters, with NaN for a blank.
        notes: What the reader defaulted or left out.
        has_distance_weight: Whether the user gave one, which `fixed_cost` then includes.
    """

    network_arguments: Mapping[str, Any]
    parameters: Mapping[str, NDArray[Any]]
    notes: tuple[str, ...]
    has_distance_weight: bool


def read_new_links(
    network: ExistingNetwork, notes: Iterable[str], rows: Any, options: Mapping[str, Any]
) -> NewLinks:
    """`notes` are those of the problem that the links will join."""
    with begin(options) as reading:
        if misplaced := _OF_A_WHOLE_NETWORK & reading.given.keys():
            raise InputError(f"add_links takes no {min(misplaced)}, which concerns the whole network.")
        source = Source(read_table(rows, LINKS, "links", reading), [Mode(None)], read_nodes(reading))
        numbers = (re.match(r"\d+", str(id)) for id in network.link_ids.tolist())
        highest = max((int(number[0]) for number in numbers if number), default=len(network.tail))
        links = one_way_links(source, reading, network, first_id=highest + 1)
        links = links.without(access.closing_reasons(links.table, source, reading), reading)
        table, nodes = links.table, links.nodes
        doubts.unused_columns(table, False, reading)
        _doubt_conversions(table, conversions(notes), reading)
        degree = links.linked + Counter(network.tail.tolist() + network.head.tolist())
        doubts.misspelt_nodes(degree, {*network.nodes.tolist(), *nodes.zone_of}, network.zones, reading)

        times = free_times(links, reading)
        parameters = {"free_time": times.values, "toll": tolls(table, False, reading)[0]}
        parameters["capacity"] = capacities(links, parameters["free_time"] != np.inf, reading)
        for role in {"b", "power", "fixed_cost", "background"} & table.roles.keys():
            parameters[role] = table.numbers(role, optional=True, signed=True, infinite=True)
        if "b" in table and key(table["b"].heading) == "alpha":  # Other costs have an alpha of their own.
            parameters["alpha"] = parameters["b"]
        if "gives_way" in table:
            parameters["gives_way"] = table.flags("gives_way")
        if has_weight := "distance_weight" in reading.given:
            parameters["fixed_cost"] = charges(table, "fixed_cost")
        if "fixed_cost" in parameters:
            in_time = times.factor(table, "fixed_cost") * parameters["fixed_cost"]
            parameters["fixed_cost"] = in_time + distance_cost(table, reading)
        closed = (nodes.closed | (nodes.centroids - nodes.opened)) & links.linked.keys()
        added = links.network_arguments() | {"zones": [links.ends[0][0]], "no_through": list(closed)}
    return NewLinks(added, parameters, reading.notes, has_weight)


def _doubt_conversions(table: Table, earlier: Mapping[str, str], reading: Reading) -> None:
    """New values may be written as in the network's file, or as the reader converted those."""
    has_lanes = "capacity" in table and "lanes" in table and doubts.has_numbers(table["lanes"], 1)
    timed = [role for role in ("free_time", "travel_time") if table.has_values(role)]
    questions = [
        ("hours", True, "capacities are hourly", 1),
        ("capacity_per_lane", has_lanes and not says_per_lane(table), "capacities are per lane", False),
        (
            "time_unit",
            timed and not units.in_heading(table, timed[0], "time_unit"),
            "times are in that unit",
            "minute",
        ),
    ]
    for option, applies, condition, neutral in questions:
        if applies and option in earlier and option not in reading.given:
            setting = f"{option}={earlier[option]}"
            reading.leave_open(
                f"The network was read with {setting}. Pass that if the new links' {condition}, "
                f"or else {option}={neutral!r}."
            )
