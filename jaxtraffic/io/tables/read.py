"""Problems from a table of links and a table of demand."""

from typing import Any

from ...model.problem import Problem
from ..demand import COLUMNS as DEMAND_COLUMNS
from ..demand import as_trips
from ..reader.columns import Schema, Table
from ..reader.headings import Columns, split_columns
from ..reader.report import Report
from ..reader.sources import read_table
from ..trips import Trips, by_id, in_order
from . import directions, doubts, geometry, parts
from . import nodes as node_tables
from .geometry import Places
from .links import Links, one_way_links

COLUMNS: Schema = {
    "tail": ["from_node_id", "from_node", "init_node", "tail_node", "a_node", "from", "source", "u"],
    "head": ["to_node_id", "to_node", "term_node", "head_node", "b_node", "to", "target", "v"],
    "free_time": ["free_flow_time", "fftt", "t0"],
    "capacity": ["cap"],
    "link": ["link_id", "id"],
    "b": ["alpha"],
    "power": ["beta"],
    "length": [],
    "fixed_cost": [],
}
NAMED_ON_REQUEST: Schema = {**directions.COLUMNS, "toll": [], "background": ["preload"], "geometry": []}
"""The further names that `columns=` takes."""


def from_tables(
    links: Any,
    demand: Any,
    *,
    nodes: Any = None,
    columns: Columns | None = None,
    through_zones: bool = True,
    toll_weight: float | None = None,
) -> Problem:
    """Build a problem with BPR costs from tables.

    A table is a DataFrame, a GeoDataFrame, or the path of a CSV, xlsx, Parquet, GeoPackage, shapefile or
    GeoJSON file. `"model.xlsx:Roads"` names a sheet or a layer.

    Args:
        links: The columns `tail`, `head`, `free_time` and `capacity`. Optional: `link` (the id), `b`
            (0.15), `power` (4), `length`, `fixed_cost` and `geometry`. A row is one-way unless `direction`
            is 0, or -1 for the way back alone, and pairs such as `capacity_ab` and `capacity_ba` give each
            way its own value. Other columns are kept in `problem.network.attributes`.
        demand: A table with the columns `origin`, `destination` and `demand`, a matrix labelled with
            zone ids, a dict `{(origin, destination): trips}`, or the path of an OMX or TNTP file.
            The nodes that it names are the zones.
        nodes: A table with the columns `node`, `x` and `y`, a layer of points, or a dict `{node: (x, y)}`.
        columns: Your own headings in any of the three tables, such as `{"capacity": "CAP_AM"}`. Name a
            pair by its stem or by its two headings. None leaves a column unread.
        through_zones: Whether routes may pass through zones.
        toll_weight: Time per unit of the column `toll`, which is otherwise not charged.
    """
    report = Report()
    of_links, of_demand, of_nodes = split_columns(
        columns, {**COLUMNS, **NAMED_ON_REQUEST}, DEMAND_COLUMNS, node_tables.COLUMNS
    )
    rows = read_table(links, COLUMNS, "links", report, of_links, paired=True)
    node_table = None if nodes is None else node_tables.node_table(nodes, report, of_nodes, rows.crs)
    demand = long_demand(demand, of_demand, report) if of_demand else demand
    doubts.closed_roads(rows, report)
    problem = assemble(rows, demand, node_table, through_zones, toll_weight, report, of_links)
    report.announce()
    return problem


def read_links(source: Any, columns: Columns | None, places: Places | None, report: Report) -> Links:
    """The one-way links of a table, without a demand. `places` are the coordinates of known nodes."""
    (chosen,) = split_columns(columns, {**COLUMNS, **NAMED_ON_REQUEST})
    rows = read_table(source, COLUMNS, "links", report, chosen, paired=True)
    return one_way_links(rows, parts.link_ends(rows), geometry.lines_in(rows, report), places, report, chosen)


def long_demand(source: Any, columns: Columns, report: Report) -> Trips:
    table = read_table(source, DEMAND_COLUMNS, "demand", report, columns)
    return Trips.listed(table.source, table.ids("origin"), table.ids("destination"), table.numbers("demand"))


def assemble(
    rows: Table,
    demand: Any,
    nodes: Table | None,
    through_zones: bool,
    toll_weight: float | None,
    report: Report,
    chosen: Columns,
) -> Problem:
    """The problem in a table whose columns have the names of `COLUMNS`. `chosen` are the user's headings."""
    remedy = "Name yours as in columns={'capacity': 'CAP_AM'}."
    rows.require("tail", "head", "free_time", "capacity", remedy=remedy)
    tail, head = parts.link_ends(rows)
    linked = list(dict.fromkeys(tail + head))
    spelling = by_id(linked)
    trips = demand if isinstance(demand, Trips) else as_trips(demand, report, spelling)
    zones = in_order(spelling[zone] for zone in trips.zones if zone in spelling)

    has_points = nodes is not None and ("x" in nodes or "y" in nodes or "no_through" not in nodes)
    places = node_tables.coordinates(nodes, linked, report) if nodes is not None and has_points else None
    links = one_way_links(rows, (tail, head), geometry.lines_in(rows, report), places, report, chosen)
    table = links.table
    free_time = table.numbers("free_time", infinite=True)
    cost = parts.bpr_cost(table, free_time, parts.capacities(table, free_time), report, quiet=True)
    fixed_cost = parts.charges(table, "fixed_cost")
    money = parts.priced(parts.tolls(table, toll_weight, report), toll_weight)
    used = [*COLUMNS, *({"background"} & chosen.keys())]
    matrix = trips.matrix(zones, report, kind="node")

    doubts.unused_columns(table, used, report)
    doubts.misspelt_nodes(links, places or {}, zones, report)
    if through_zones and (nodes is None or "no_through" not in nodes):
        centroids = set() if nodes is None else set(node_tables.centroids(nodes, linked))
        doubts.shortcuts_through_zones(links, free_time, zones, centroids, report)
    closed = [] if nodes is None else node_tables.flagged(nodes, "no_through", linked)
    network = links.network(
        zones,
        used,
        no_through=in_order(closed + ([] if through_zones else zones)),
        crs=rows.crs or (None if nodes is None else nodes.crs),
    )
    background = parts.background(table, chosen)
    return Problem(network, cost, matrix, fixed_cost, background=background, notes=report.notes, **money)
