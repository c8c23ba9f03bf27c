"""The General Modeling Network Specification (GMNS 0.96) and its dialects: Path4GMNS, osm2gmns, GMNS Plus."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.problem import Problem
from ..reader.columns import Schema, Table
from ..reader.report import Report
from ..reader.shapes import as_crs
from ..tables import doubts, geometry, parts
from ..tables import nodes as node_tables
from ..tables.links import Links, one_way_links
from ..trips import in_order
from . import links as gmns_links
from . import movements
from .folder import CONFIG_COLUMNS, Folder
from .zones import zones_and_trips

NODE_COLUMNS: Schema = {**node_tables.COLUMNS, "zone_id": [], "node_type": []}
_COMMON_NAMES = {"link_id": "link", "from_node_id": "tail", "to_node_id": "head"}


def read_gmns(
    folder: Any,
    *,
    demand: Any = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    capacity_per_lane: bool = True,
    lane_capacity: float | None = None,
    zones: str | None = None,
    through_zones: bool = True,
    toll_weight: float | None = None,
    ban_unlisted_turns: bool | None = None,
) -> Problem:
    """Read the roads of a GMNS network, with times in minutes. Links closed to cars are left out.

    Args:
        folder: It holds link.csv and node.csv, and may hold config.csv, demand.csv, movement.csv,
            use_group.csv and geometry.csv.
        demand: Anything that `from_tables` takes. By default, the folder's demand.csv.
        length_unit: "mile", "km", "metre" or "foot". By default that of config.csv, or else miles. If the
            coordinates show the default to be wrong, their unit is used, with a warning.
        speed_unit: "mph", "km/h", "m/s" or "ft/s". By default that of config.csv, or else mph or km/h to
            match the unit of length.
        capacity_per_lane: False if the column `capacity` already covers all lanes. `VDF_cap1` always does.
        lane_capacity: Per lane and hour, for the links whose capacity is blank.
        zones: The column of node.csv that the demand refers to: "zone_id" or "node_id". By default
            `zone_id`, unless only `node_id` has all of the demand's ids.
        through_zones: Whether routes may pass through the zones' nodes.
        toll_weight: Minutes per unit of the column `toll`, which is otherwise not charged.
        ban_unlisted_turns: Whether a node that movement.csv describes allows only the turns listed there.
    """
    report = Report()
    files = Folder(folder, report)
    files.point_out_unread(uses_own_demand=demand is None)
    nodes = files.table("node", NODE_COLUMNS)
    node_ids = parts.unique_ids(nodes, "node")
    # Too many zones are refused before the links are read, but remarks on them come last.
    about_zones = Report()
    demand = files.files.get("demand.csv") if demand is None else demand
    members, matrix = zones_and_trips(nodes, demand, zones, about_zones)

    rows, groups = files.table("link", gmns_links.COLUMNS), files.use_groups()
    links = _links(gmns_links.roads(rows, groups, report), nodes, files, report)
    table, config = links.table, files.optional("config", CONFIG_COLUMNS)
    ends = (_positions(links.places, links.tail), _positions(links.places, links.head))
    free_time = gmns_links.free_time(table, config, length_unit, speed_unit, ends, report)
    capacity = gmns_links.capacity(table, capacity_per_lane, lane_capacity, report)
    cost = parts.bpr_cost(table, free_time, capacity, report, quiet=False)
    fixed_cost = parts.charges(table, "fixed_cost")
    money = parts.priced(parts.tolls(table, toll_weight, report), toll_weight)
    background = np.nan_to_num(table.numbers("vdf_preload", optional=True))
    if background.any():
        report.note(f"{table.source}: {table.heading('vdf_preload')} is the problem's background flow.")
    turns = None
    if listed := files.optional("movement", movements.COLUMNS):
        left_out = set(rows.ids("link_id", optional=True)) - set(links.row_ids)
        turns = movements.turns(listed, links, left_out, groups, ban_unlisted_turns, report)

    report.extend(about_zones)
    in_zones = [node for group in members.values() for node in group]
    if through_zones and "no_through" not in nodes:
        centroids = node_tables.centroids(nodes, node_ids)
        doubts.shortcuts_through_zones(links, free_time, in_zones + centroids, set(centroids), report)
    closed = node_tables.flagged(nodes, "no_through", links.tail + links.head + in_zones)
    if not through_zones:
        closed += in_zones + node_tables.centroids(nodes, links.tail + links.head)
    network = _without_stand_in_lengths(links).network(
        list(members),
        gmns_links.not_attributes(table),
        zone_nodes=members,
        no_through=in_order(closed),
        crs=as_crs(config.column("crs")[0]) if config and any(config.texts("crs")) else None,
    )
    report.announce()
    return Problem(
        network,
        cost,
        matrix,
        fixed_cost,
        background=background,
        turns=turns,
        name=files.name,
        notes=report.notes,
        **money,
    )


def _links(roads: Table, nodes: Table, files: Folder, report: Report) -> Links:
    gmns_links.point_out_unused(roads, report)
    own = {name: f"{name}_{k + 1}" for k, name in enumerate(roads.names) if name in _COMMON_NAMES.values()}
    roads = replace(roads, names=[(own | _COMMON_NAMES).get(name, name) for name in roads.names])
    tail, head = parts.link_ends(roads)
    known = set(nodes.ids("node"))
    for name, side in [("tail", tail), ("head", head)]:
        roads.refuse(np.array([node not in known for node in side]), name, f"{nodes.source} has no node {{}}")
    places = node_tables.coordinates(nodes, tail + head, report) if "x" in nodes or "y" in nodes else None
    return one_way_links(roads, (tail, head), _lines(roads, files, report), places, report, {})


def _lines(roads: Table, files: Folder, report: Report) -> geometry.Lines | None:
    """A link's own geometry, or else that of its `geometry_id` in geometry.csv."""
    lines = geometry.lines_in(roads, report) or [None] * len(roads)
    if "geometry_id" in roads and (shared := files.optional("geometry", {"geometry_id": [], "geometry": []})):
        by_id = dict(zip(shared.ids("geometry_id"), geometry.lines_in(shared, report) or (), strict=False))
        ids = roads.ids("geometry_id", optional=True)
        lines = [by_id.get(id) if line is None else line for id, line in zip(ids, lines, strict=True)]
    flags = roads.texts("dir_flag")
    lines = [
        line[::-1] if line is not None and flag.startswith("-1") else line
        for line, flag in zip(lines, flags, strict=True)
    ]
    return lines if any(line is not None for line in lines) else None


def _without_stand_in_lengths(links: Links) -> Links:
    """`write_gmns` makes up a length where there is none, because other readers need one, and marks it."""
    table = links.table
    if not (is_made_up := table.flags("has_length") == 0).any():
        return links
    if is_made_up.all():
        return replace(links, table=replace(table, names=["" if n == "length" else n for n in table.names]))
    length = np.where(is_made_up, np.nan, table.numbers("length", optional=True))
    return replace(links, table=table.with_column("length", length))


def _positions(points: dict[Any, Any] | None, nodes: list[Any]) -> NDArray[np.float64]:
    return np.array([(points or {}).get(node, (np.nan, np.nan)) for node in nodes])
