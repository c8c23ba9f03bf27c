"""The nodes that routes may start or end at, but not pass."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from ...errors import listing
from ..matrices.trips import in_order
from ..reader.cells import as_id
from ..reader.reading import Reading, count
from ..reader.table import Floats
from .access import is_connector
from .links import Links

Members = dict[Any, list[Any]]
"""The nodes of each zone."""


def closed_nodes(
    links: Links, members: Members, demand: Floats, free_time: Floats, reading: Reading
) -> list[Any]:
    """Centroids and barriers, unless `through_zones` or a node's own `no_through` says otherwise."""
    nodes, stated, through = links.nodes, links.source.no_through, reading.get("through_zones")
    in_zones = set().union(*members.values())
    if through is not None:
        closed = set() if through else {*in_zones, *centroids(links, members), *(stated or ())}
    elif stated is not None:
        closed = set(stated) - nodes.opened
    else:
        closed = centroids(links, members) - nodes.opened
        _doubt_free_connectors(links, in_zones - closed - nodes.opened - nodes.closed, free_time, reading)
        may_be_junctions = not nodes.centroids or closed >= links.linked.keys()
        joined = {node for pair in links.ends if closed.issuperset(pair) for node in pair}
        is_stranding = may_be_junctions and joined and _strands_trips(links, closed, members, demand)
        if is_stranding and 2 * len(joined) < len(closed):  # One bad connector must not open them all.
            named = listing(in_order(joined), len(joined))
            reading.leave_open(
                f"Some trips have no route but through a centroid (see node {named}). "
                "Correct its connectors, or pass through_zones=True or through_zones=False."
            )
        elif is_stranding:
            reading.note("Some trips have no route but through other zones, so routes may pass through them.")
            closed = set()
        elif closed:
            reading.note(f"Routes may not pass through {count(len(closed), 'centroid')}.")
    return in_order((closed | nodes.closed) & {*links.linked, *in_zones})


def centroids(links: Links, members: Members) -> set[Any]:
    """The nodes that are marked as such, that connectors alone serve, or that have their zone's id."""
    found, in_zones = {*links.nodes.centroids, *links.source.zones}, set().union(*members.values())
    # A bare "connector" may be a slip road, so it marks only the nodes of zones.
    for word, candidates in [("connector", in_zones), ("centroid", links.linked.keys())]:
        if (is_road := ~is_connector(links.table, word)).all():
            continue
        roads = (links.ends[row] for row in np.flatnonzero(is_road))
        served = (candidates & links.linked.keys()) - set().union(*roads) - found
        # A connector has one centroid. At its other end is a junction, even if no road leaves that.
        beside = {a for pair in links.ends for a, b in (pair, pair[::-1]) if b in served or b in found}
        found |= served - (beside - in_zones)
    zone_of = links.nodes.zone_of
    own, sizes = {node for node in zone_of if as_id(node) == zone_of[node]}, Counter(zone_of.values())
    if own and not links.nodes.centroids and not own >= links.linked.keys():
        # A zone_id may also be the zone that a node lies in. Then the demand names the centroids themselves.
        named = {zone for zone, nodes in members.items() if nodes == [zone]}
        found |= {node for node in own if sizes[zone_of[node]] == 1}
        found |= named if len(own & named) >= 0.9 * len(named) else set()
    return found


def _strands_trips(links: Links, closed: set[Any], members: Members, demand: Floats) -> bool:
    """Whether some trips have a route only through `closed` nodes, which shows that those are junctions."""
    import networkx as nx

    whole = nx.DiGraph(links.ends)
    onward = nx.DiGraph((tail, head) for tail, head in links.ends if tail not in closed)
    starts = [nodes[0] for nodes in members.values()]
    for start, trips in zip(starts, demand if demand.any() else np.ones_like(demand), strict=True):
        if start in whole and trips.any():
            onward.add_edges_from((("from", start), head) for head in [start, *whole[start]])
            lost = nx.descendants(whole, start) - nx.descendants(onward, ("from", start))
            if any(starts[zone] in lost for zone in np.flatnonzero(trips)):
                return True
    return False


def _doubt_free_connectors(links: Links, open_nodes: set[Any], free_time: Floats, reading: Reading) -> None:
    """A zone that links of no time join to two places looks like a centroid, though nothing says so."""
    before, after = defaultdict(set), defaultdict(set)
    for tail, head in (links.ends[row] for row in np.flatnonzero(free_time == 0)):
        before[head].add(tail)
        after[tail].add(head)
    if cut := in_order(n for n in open_nodes if before[n] and after[n] and len(before[n] | after[n]) > 1):
        reading.leave_open(
            f"Routes could cut through zones by links of no time (node {listing(cut, len(cut))}). "
            "Pass through_zones=False if they are centroids, or through_zones=True."
        )
