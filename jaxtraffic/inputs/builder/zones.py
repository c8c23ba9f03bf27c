"""The zones, and the nodes at which their trips start and end."""

from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

from ...errors import InputError, listing, require_choice
from ..matrices.trips import Trips, by_id, in_order
from ..reader.cells import as_id
from ..reader.delimited import require_few_zones
from ..reader.reading import Reading, count
from .centroids import Members, centroids
from .links import Links


def zone_nodes(links: Links, trips: Sequence[Trips], reading: Reading) -> Members:
    """For each zone in rising order, its nodes."""
    source, nodes = links.source, links.nodes
    spelling = by_id([*(nodes.zone_of if source.is_gmns else ()), *links.linked])
    named = {zone for listed in trips if listed.has_ids for zone in listed.zones}
    groups: Members = defaultdict(list)
    for node, zone in [(zone, zone) for zone in source.zones] or nodes.zone_of.items():
        if zone is not None and (zone != 0 or zone in named or source.zones):  # Many write 0 for "no zone".
            groups[zone].append(node)
    if _names_nodes(links, groups, named, spelling, reading):
        named = named or {zone for listed in trips for zone in listed.zones}
        groups = {spelling[zone]: [spelling[zone]] for zone in named if zone in spelling}
    elif not groups:
        is_every_node = any(len(listed.zones) == len(links.linked) for listed in trips)
        groups = {node: [node] for node in centroids(links, {}) or (links.linked if is_every_node else ())}
    if not groups:
        raise InputError(_why_no_zones(links.table.source, trips))
    require_few_zones(len(groups), links.table.source)
    members = {z: [n for n in groups[z] if n in nodes.centroids] or groups[z] for z in in_order(groups)}
    if spread := sum(len(group) > 1 for group in members.values()):
        reading.note(f"In {count(spread, 'zone')} with several nodes, trips start and end at any of them.")
    return members


def _names_nodes(
    links: Links, groups: Members, named: set[Any], nodes: Container[Any], reading: Reading
) -> bool:
    """Whether the demand's ids are those of nodes, and not of the zones in `groups`."""
    if (chosen := reading.get("zones")) is not None:
        require_choice("zones", chosen, ("zone_id", "node_id"))
        return chosen == "node_id"
    if links.source.zones or not named or not groups:
        return bool(named) and not groups
    fits_zones, fits_nodes = named <= groups.keys(), all(zone in nodes for zone in named)
    if not links.source.is_gmns:
        if fits_zones and fits_nodes and any(list(map(as_id, groups[zone])) != [zone] for zone in named):
            choice = "Pass zones='node_id' or zones='zone_id'."
            reading.leave_open(f"The demand's ids fit both the nodes and their zone_id. {choice}")
        return fits_nodes or not fits_zones
    # Where zone 5 holds node 5, as is usual, reading ids as nodes keeps their meaning. Elsewhere it may not.
    alike = [zone in groups[zone] for zone in named & groups.keys()]
    if fits_zones or not fits_nodes or sum(alike) < 0.9 * len(alike):
        return False
    strangers = in_order(named - groups.keys())
    reading.note(f"The demand names nodes, as no node has the zone_id {listing(strangers, len(strangers))}.")
    return True


def _why_no_zones(source: str, trips: Sequence[Trips]) -> str:
    if not trips:
        return f"{source} has no zones. Mark nodes as centroids or zones, or pass trips between nodes."
    if trips[0].has_ids:
        ids = listing(map(repr, trips[0].zones), len(trips[0].zones))
        return f"{trips[0].source} names no node of the network, only {ids}."
    return (
        f"{trips[0].source} has no zone ids, and no nodes are marked as centroids. Mark them, "
        "label the matrix, or pass zones='node_id' if its rows are the nodes 1, 2 and so on."
    )
