"""The TNTP format of Transportation Networks for Research, and its dialect in tap-b."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.cost import BPR
from ...model.junctions import PriorityJunctions
from ...model.network import Network
from ...model.problem import Problem
from ..demand import as_trips
from ..reader.columns import Table
from ..reader.report import Report, count
from ..reader.text import is_path, read_text
from ..reader.tntp_syntax import has_metadata, split_sections
from ..tables import nodes as node_tables
from ..tables import parts
from ..tntp_trips import is_trips_file
from ..trips import Trips, require_few_zones
from . import rows as tntp_rows

# By number of zones: the hours that the trips cover, and the documented capacity of a link that gives way.
_ASYMMETRIC = {245: ("Hessen", 21.5, 25_000), 55: ("Terrassa", 5.0, 4_000), 154: ("Winnipeg", 7.0, 400)}
_COST_COLUMNS = ("tail", "head", "capacity", "length", "free_time", "b", "power", "fixed_cost")


def read_tntp(
    net: Any,
    trips: Any,
    *,
    nodes: Any = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    junctions: bool | None = None,
) -> Problem:
    """Read a network in the TNTP format.

    Args:
        net: The path of the network file.
        trips: The path of the trips file; any demand that `from_tables` takes; an array along the
            zones 1, 2, ...; or None for a network without trips.
        nodes: The path of a node file, or any nodes that `from_tables` takes.
        toll_weight: Time per unit of toll. By default the files' `<TOLL FACTOR>`, or else 0.
        distance_weight: Time per unit of length. By default the files' `<DISTANCE FACTOR>`, or else 0.
        junctions: For the asymmetric networks of Hessen, Terrassa and Winnipeg: True builds their
            `PriorityJunctions` cost, and False reads them as plain BPR without a warning.
    """
    report = Report()
    problem = load_tntp(net, trips, nodes, toll_weight, distance_weight, junctions, report)
    report.announce()
    return problem


def load_tntp(
    net: Any,
    trips: Any,
    nodes: Any,
    toll_weight: float | None,
    distance_weight: float | None,
    junctions: bool | None,
    report: Report,
) -> Problem:
    """`read_tntp` for a caller with remarks of its own to add."""
    links, tags = _read_links(net, report)
    tail, head = _node_numbers(links, "tail"), _node_numbers(links, "head")
    linked = dict.fromkeys(tail + head)
    listed = None if trips is None or _is_array(trips) else as_trips(trips, report)
    zones = _zones(links.source, tags, listed, linked, report)
    if "FIRST THRU NODE" not in tags:
        report.warn(f"{links.source} has no <FIRST THRU NODE>, so routes may pass through every zone.")
    network = Network(
        tail,
        head,
        zones,
        no_through=sorted(node for node in {*linked, *zones} if 0 < node < tags.get("FIRST THRU NODE", 1)),
        length=links.numbers("length") if "length" in links else None,
        coordinates=None
        if nodes is None
        else node_tables.coordinates(_node_table(nodes, report), linked, report),
        attributes=links.others(_COST_COLUMNS),
    )
    free_time, capacity = (links.numbers(name, infinite=True) for name in ("free_time", "capacity"))
    bpr = parts.bpr_cost(links, free_time, capacity, report, quiet=False)
    cost = _with_junctions(bpr, network, links.source, junctions, report)
    factors = {**tags, **(listed.tags if listed else {})}
    charges = _charges(links, factors, toll_weight, distance_weight, report)
    if listed is not None:
        trips = listed.matrix(zones, report)
    elif trips is None:
        trips = np.zeros((len(zones), len(zones)))
    name = re.sub(r"(?i)(_net(work)?(_.*)?)?(\.\w+)*$", "", links.source, count=1)
    return Problem(network, cost, trips, name=name, notes=report.notes, **charges)


def is_tntp(path: Any) -> bool:
    """Whether a network file is TNTP rather than a table, by its name or else by its metadata."""
    if named := re.search(r"(?i)\.(tntp|csv|tsv)(\.gz|\.zip)?$", str(path)):
        return named[1].lower() == "tntp"
    return has_metadata(read_text(path, Report()))


def _is_array(trips: Any) -> bool:
    return isinstance(trips, list | tuple) or (hasattr(trips, "shape") and not hasattr(trips, "index"))


def _read_links(net: Any, report: Report) -> tuple[Table, dict[str, float]]:
    text = read_text(net, report)
    if is_trips_file(text):
        raise InputError(
            f"{text.name} is a trips file, but it was passed as the network. The network comes first."
        )
    sections = split_sections(text)
    require_few_zones(int(sections.tags.get("NUMBER OF ZONES", 0)), text.name)
    links = tntp_rows.link_table(text, sections, report)
    links.require("tail", "head", "capacity", "free_time")
    declared = sections.tags.get("NUMBER OF LINKS", len(links))
    mismatch = (
        f"{text.name} has {count(len(links), 'link row')}, but its <NUMBER OF LINKS> is {declared:,.0f}."
    )
    if len(links) < declared:
        raise InputError(f"{mismatch} If the file is not cut short, correct that number.")
    if len(links) > declared:
        report.warn(f"{mismatch} All rows were read.")
    if "lanes" in links and any(re.search(r"(?i)capacity\W*per lane", line) for line in sections.comments):
        report.warn(
            f"{text.name} calls its capacities per lane, but they were used as written. For whole links, "
            "multiply problem.cost.capacity by problem.network.attributes['lanes']."
        )
    return links, sections.tags


def _node_numbers(links: Table, name: str) -> list[int]:
    ids = [int(id) if isinstance(id, str) and id.isdecimal() else id for id in links.ids(name)]
    links.refuse(np.array([not isinstance(id, int) for id in ids]), name, "{} is not a node number")
    return ids


def _node_table(nodes: Any, report: Report) -> Table:
    if not is_path(nodes) or re.search(
        r"(?i)\.(csv|json|geojson|xlsx|parquet|gpkg|shp)\b", os.path.basename(nodes)
    ):
        return node_tables.node_table(nodes, report)
    text = read_text(nodes, report)
    table = tntp_rows.node_table(text)
    named = table.named(node_tables.COLUMNS)
    if all(name in named for name in ("node", "x", "y")) or len(table.headings) > 3:
        return named
    return replace(table, names=["node", "x", "y"])


def _zones(
    source: str, tags: dict[str, float], trips: Trips | None, linked: dict[int, None], report: Report
) -> list[int]:
    """The nodes 1 to <NUMBER OF ZONES>, unless the files plainly number their zones in another way."""
    in_trips = trips.tags.get("NUMBER OF ZONES") if trips else None
    declared = int(tags.get("NUMBER OF ZONES", in_trips or 0))
    require_few_zones(declared, source)
    numbered = range(1, declared + 1)
    if trips and (not numbered or any(zone not in linked for zone in numbered)):
        named = [zone for zone in trips.zones if zone in linked]
        if any(zone not in numbered for zone in named) and not 0 < declared < len(named):
            report.warn(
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


def _charges(
    links: Table,
    factors: dict[str, float],
    toll_weight: float | None,
    distance_weight: float | None,
    report: Report,
) -> dict[str, Any]:
    for tag, given in [("TOLL FACTOR", toll_weight), ("DISTANCE FACTOR", distance_weight)]:
        if given is None and tag in factors:
            report.note(f"The <{tag}> of {factors[tag]:g} was applied.")
    if distance_weight is None and "DISTANCE FACTOR" not in factors:
        report.note("No distance_weight was given, so length costs nothing.")
    per_toll = factors.get("TOLL FACTOR") if toll_weight is None else toll_weight
    charges = parts.priced(parts.tolls(links, per_toll, report), per_toll)
    charges["fixed_cost"] = parts.charges(links, "fixed_cost")
    per_length = factors.get("DISTANCE FACTOR", 0) if distance_weight is None else distance_weight
    if parts.weight(per_length, "distance_weight"):
        charges["fixed_cost"] += float(per_length) * links.numbers("length")
    return charges


def _with_junctions(
    bpr: BPR, network: Network, source: str, junctions: bool | None, report: Report
) -> Callable[..., Any]:
    """The asymmetric networks look like any other in their files, but BPR is not their cost."""
    kinds = network.attributes.get("link_type", np.zeros(0))
    has_priorities = set(kinds.tolist()) == {0, 1}
    has_signature = all(np.all(np.asarray(got) == usual) for got, usual in [(bpr.b, 0.1), (bpr.power, 1.5)])
    if junctions is None and ((has_priorities and has_signature) or re.search(r"(?i)asym", source)):
        report.warn(
            f"{source} looks like an asymmetric network, whose links of type 0 give way at junctions. "
            "It was read as plain BPR, which is a different problem. Pass junctions=True for the junction "
            "cost, or junctions=False to confirm."
        )
    if not junctions:
        return bpr
    if not has_priorities or network.num_zones not in _ASYMMETRIC:
        raise InputError(
            f"junctions=True knows the asymmetric networks of Hessen, Terrassa and Winnipeg, but not "
            f"{source}. Pass junctions=False, then problem.replace(cost=jt.PriorityJunctions(...))."
        )
    city, hours, documented = _ASYMMETRIC[network.num_zones]
    report.note(
        f"The trips cover {hours:g} hours, as in {city}. Links that give way keep the file's capacities, "
        f"though the published description gives them {documented:,}: see problem.cost.replace(capacity=...)."
    )
    return PriorityJunctions(network, kinds == 0, bpr.free_time, bpr.capacity, bpr.b, bpr.power, hours)
