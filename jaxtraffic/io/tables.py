"""Problems from a table of links and a table of demand."""

from typing import Any, Unpack

from ..inputs.builder.nodes import read_nodes
from ..inputs.builder.vocabulary import LINKS, Mode, Source, begin
from ..inputs.reader.reading import Options, takes_options
from ..inputs.reader.sources import read_table
from ..labels.index import is_frame
from ..model.problem import Problem
from .build import build


@takes_options
def from_tables(links: Any, demand: Any, **options: Unpack[Options]) -> Problem:
    """Build a problem with BPR costs from tables. Every reader takes the arguments after `demand`.

    A table is a DataFrame, a GeoDataFrame, or the path of a CSV, xlsx, Parquet, GeoPackage, shapefile or
    GeoJSON file. `"model.xlsx:Roads"` names a sheet or a layer. An argument overrules the file. What neither
    settles is refused, in one message.

    Args:
        links: The columns `tail`, `head`, `free_time` and `capacity`. Optional: `link` (the id), `b`
            (0.15), `power` (4), `length`, `fixed_cost`, `toll`, `background` and `geometry`. A row is one-way
            unless `direction` is 0, or -1 for the way back alone, and pairs such as `capacity_ab` and
            `capacity_ba` give each way its own value. Other columns become `problem.network.attributes`.
        demand: A table with the columns `origin`, `destination` and `demand`, a matrix labelled with
            zone ids, a dict `{(origin, destination): trips}`, or the path of an OMX or TNTP file. A column
            `period` or `class`, an OMX file's matrices, or a dict of demands give periods and classes.
        nodes: A table with the columns `node`, `x` and `y`, a layer of points, or a dict `{node: (x, y)}`.
        turns: A table with `from_node`, `via_node`, `to_node` and `penalty` (blank for a ban), or one of
            GMNS's movements.
        columns: Your own headings in any table, such as `{"capacity": "CAP_AM"}`. Name a pair by its stem
            or by its two headings. None says that no column has that role.
        ignore: The columns, side tables and header tags to go on without.
        encoding: The code page of files that are not Unicode, such as `"cp1252"`.
        decimal: `"."` or `","`, for a table whose cells do not show its decimal mark.
        zones: What the demand's ids are: `"zone_id"` or `"node_id"`.
        through_zones: Whether routes may pass through zones. By default they may, except through centroids.
        length_unit, speed_unit: `"mile"`, `"km"`, `"metre"` or `"foot"`, and `"mph"`, `"km/h"`, `"m/s"` or
            `"ft/s"`, for the links whose time is their length over their speed, in minutes.
        time_unit: `"second"`, `"minute"` or `"hour"`: that of the file's times, which then become minutes.
        speed, lanes, lane_capacity: For the links that lack them: a number, or a dict by type of link.
        capacity_per_lane: Whether the column `capacity` is to be multiplied by the lanes.
        hours: The length of the period that the trips cover. Hourly capacities are multiplied by it. For
            a day, each period's length or clock times, as in `{"am": 2, "pm": "16:00-19:00"}`.
        capacity_per_hour: Whether a column such as `capacity_am` or `VDF_cap2` is for one hour of its period.
        day: `"weekday"`, `"holiday"` or one such as `"sunday"`, where GMNS's link_tod.csv differs by day.
        pce: The classes of the demand, each with the car units of a vehicle, as in `{"car": 1, "truck": 2}`.
        toll_weight: The time that one unit of the column `toll` is worth. 0 leaves the tolls out.
        distance_weight: The time that one unit of length is worth, as a fixed cost.
        ban_unlisted_turns: Whether a node with listed turns allows only those.
    """
    with begin(options) as reading:
        rows, nodes = read_table(links, LINKS, "links", reading), read_nodes(reading)
        index = links.index[rows.places - 1] if is_frame(links) else None
        return build(Source(rows, [Mode(demand)], nodes, index=index), reading)
