"""The TNTP format of Transportation Networks for Research, and its dialect in tap-b."""

import os
import re
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ...errors import InputError
from ...inputs.builder.nodes import read_nodes
from ...inputs.builder.vocabulary import Mode, Source, begin
from ...inputs.matrices.parts import as_parts
from ...inputs.matrices.tntp import WEIGHTS, is_trips_file
from ...inputs.matrices.trips import Trips, in_order
from ...inputs.reader.delimited import require_few_zones
from ...inputs.reader.reading import Options, Reading, count, takes_options
from ...inputs.reader.table import Table
from ...inputs.reader.text import is_path, read_text
from ...inputs.reader.tntp_syntax import split_sections
from ...model.junctions import PriorityJunctions
from ...model.problem import Problem
from ...model.values import on_host
from ..build import build
from . import rows

# By number of zones: the hours that the trips cover, and the documented capacity of a link that gives way.
_ASYMMETRIC = {245: ("Hessen", 21.5, 25_000), 55: ("Terrassa", 5.0, 4_000), 154: ("Winnipeg", 7.0, 400)}
_TABLE_SUFFIX = re.compile(r"(?i)\.(csv|json|geojson|xlsx|parquet|gpkg|shp)\b")


@takes_options
def read_tntp(net: Any, trips: Any, *, junctions: bool | None = None, **options: Unpack[Options]) -> Problem:
    """Read a network in the TNTP format.

    The other arguments are those of `from_tables`. `nodes` may be a TNTP node file, and the weights are by
    default the files' `<TOLL FACTOR>` and `<DISTANCE FACTOR>`.

    Args:
        net: The path of the network file.
        trips: The path of the trips file; any demand that `from_tables` takes; an array along the
            zones 1, 2, ...; or None for a network without trips.
        junctions: False reads the asymmetric networks of Hessen, Terrassa and Winnipeg as plain BPR. By
            default they get their own `PriorityJunctions` cost.
    """
    with begin(options) as reading:
        links, tags = _links(net, reading)
        reading.stated |= {name: tags[tag] for tag, name in WEIGHTS.items() if tag in tags}
        linked = {*links.ids("tail"), *links.ids("head")}
        parts = _trips(trips, tags.get("DEMAND MULTIPLIER", 1), reading)
        listed = replace(parts[0], zones=in_order(z for part in parts for z in part.zones)) if parts else None
        zones = _zones(links.source, tags, listed, linked, reading)
        if (
            "FIRST THRU NODE" not in tags
            and "through_zones" not in reading.given
            and not linked <= set(zones)
        ):
            reading.leave_open(
                f"{links.source} has no <FIRST THRU NODE>. Pass through_zones=False if its zones are "
                "centroids, or through_zones=True if routes may pass through them."
            )
        closed = [node for node in {*linked, *zones} if 0 < node < tags.get("FIRST THRU NODE", 1)]
        name = re.sub(r"(?i)(_net(work)?(_.*)?)?(\.\w+)*$", "", links.source, count=1)
        has_junctions = _has_junctions(links, len(zones), junctions, reading)
        source = Source(
            links, [Mode(parts or None)], _nodes(reading), name=name, zones=zones, no_through=closed
        )
        if reading.get("distance_weight") is None and not (listed and "DISTANCE FACTOR" in listed.tags):
            reading.note(
                "Length costs nothing. If the network's description weighs it, pass distance_weight=."
            )
        problem = build(source, reading)
    return (
        _with_junctions(problem, "hours" in reading.given or bool(problem.periods))
        if has_junctions
        else problem
    )


def _links(net: Any, reading: Reading) -> tuple[Table, dict[str, float]]:
    text = read_text(net, reading.get("encoding"))
    if is_trips_file(text):
        raise InputError(
            f"{text.name} is a trips file, but it was passed as the network. The network comes first."
        )
    sections = split_sections(text, reading)
    require_few_zones(int(sections.tags.get("NUMBER OF ZONES", 0)), text.name)
    links = rows.link_table(text, sections, reading)
    declared = sections.tags.get("NUMBER OF LINKS", len(links))
    if len(links) > declared and reading.ignores("NUMBER OF NEW LINKS"):
        reading.note(f"{text.name}: left out its {len(links) - declared:,.0f} new links.")
        links = links.take(np.arange(int(declared)))
    elif len(links) > declared and "NUMBER OF NEW LINKS" in sections.tags:
        fault = f"{text.name} ends in {len(links) - declared:,.0f} new links, which may or may not be built."
        reading.unless_ignored("NUMBER OF NEW LINKS", f"{fault} Pass ignore=['NUMBER OF LINKS'] to build all")
    elif len(links) != declared:
        rows_found = (
            f"{text.name} has {count(len(links), 'link row')}, but its <NUMBER OF LINKS> is {declared:,.0f}."
        )
        reading.unless_ignored("NUMBER OF LINKS", f"{rows_found} Correct the file")
    if "lanes" in links and any(re.search(r"(?i)capacity\W*per lane", line) for line in sections.comments):
        reading.stated["capacity_per_lane"] = True
    return links, sections.tags


def _trips(trips: Any, multiplier: float, reading: Reading) -> list[Trips]:
    """A <DEMAND MULTIPLIER> in the network file counts unless the trips have their own."""
    if trips is None:
        return []
    if isinstance(trips, list | tuple) or (hasattr(trips, "shape") and not hasattr(trips, "index")):
        if np.shape(trips) != (len(trips),) * 2:
            raise InputError(f"The trips have shape {np.shape(trips)}. They must be a square matrix.")
        numbers = range(1, len(trips) + 1)
        trips = replace(
            Trips.listed("The trips", numbers, numbers, on_host(trips, "the trips")), has_ids=False
        )
    return [
        part if "DEMAND MULTIPLIER" in part.tags else replace(part, volume=multiplier * part.volume)
        for part in as_parts(trips, reading)
    ]


def _nodes(reading: Reading) -> Table | None:
    given = reading.get("nodes")
    if is_path(given) and not _TABLE_SUFFIX.search(os.path.basename(given)):
        return rows.node_table(read_text(given, reading.get("encoding")), reading)
    return read_nodes(reading)


def _zones(
    source: str, tags: dict[str, float], trips: Trips | None, linked: set[int], reading: Reading
) -> list[int]:
    """The nodes 1 to <NUMBER OF ZONES>, unless the files plainly number their zones in another way."""
    in_trips = trips.tags.get("NUMBER OF ZONES") if trips else None
    declared = int(tags.get("NUMBER OF ZONES", in_trips or 0))
    numbered = range(1, declared + 1)
    if trips and trips.has_ids and not (numbered and linked.issuperset(numbered)):
        named = [zone for zone in trips.zones if zone in linked]
        if any(zone not in numbered for zone in named) and not 0 < declared < len(named):
            reading.note(
                f"The zones are the {len(named):,} nodes in {trips.source}, not 1 to <NUMBER OF ZONES>."
            )
            return named
    if declared < 1:
        raise InputError(f"{source} needs a line '<NUMBER OF ZONES> n', with n at least 1.")
    if declared > 2 * len(linked) + 100:
        raise InputError(
            f"{source} claims {declared:,} zones, but its links join only {len(linked):,} nodes."
        )
    if trips and in_trips not in (None, declared):
        raise InputError(
            f"{source} has {declared:,} zones, but {trips.source} has {in_trips:,.0f}. Are they a pair?"
        )
    return list(numbered)


def _has_junctions(links: Table, zones: int, junctions: bool | None, reading: Reading) -> bool:
    """The asymmetric networks look like any other in their files, but BPR is not their cost."""
    has_priorities = set(links.texts("link_type")) == {"0", "1"}
    has_signature = all(
        np.all(links.numbers(n, optional=True) == usual) for n, usual in [("b", 0.1), ("power", 1.5)]
    )
    if junctions is None:
        junctions = has_priorities and (has_signature or "asym" in links.source.lower())
    if junctions and not (has_priorities and zones in _ASYMMETRIC):
        reading.leave_open(
            f"{links.source} would be an asymmetric network, but none of Hessen, Terrassa and Winnipeg. "
            "Pass junctions=False for plain BPR, then use problem.replace(cost=jt.PriorityJunctions(...))."
        )
    return junctions


def _with_junctions(problem: Problem, has_hours: bool) -> Problem:
    """If the caller gave the hours, they are in the capacities already. A period's flows are hourly."""
    network, bpr = problem.network, problem.cost
    city, hours, documented = _ASYMMETRIC[network.num_zones]
    note = (
        f"Links of type 0 give way, and the trips cover {hours:g} hours, as in {city}. Those links keep the "
        f"file's capacities, though the published description gives them {documented:,}."
    )
    gives_way = network.attributes["link_type"] == 0
    cost = PriorityJunctions(
        network, gives_way, bpr.free_time, bpr.capacity, bpr.b, bpr.power, 1 if has_hours else hours
    )
    return problem.replace(cost=cost, notes=[*problem.notes, note])
