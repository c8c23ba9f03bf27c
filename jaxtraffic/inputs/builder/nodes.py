"""A table of nodes: where they are, and what their rows say of them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..matrices.trips import by_id
from ..reader.cells import as_id, key
from ..reader.reading import Reading
from ..reader.shapes import reprojected, vertices
from ..reader.sources import read_table
from ..reader.table import Floats, Table
from . import streets
from .vocabulary import NODES

_KINDS = "(node)?(type|kind|class|category)(name)?"
_CENTROID = re.compile("(zone|taz|internal|external)?(centroid(node)?|zone|taz)")


class Nodes(NamedTuple):
    """The listed nodes, spelt as the links spell them.

    Attributes:
        zone_of: Each node's `zone_id`, or None.
        places: The coordinates of those that have any.
        centroids: Those that are marked as such.
        closed, opened: Those that `no_through` or a barrier closes to through traffic, and those it opens.
    """

    zone_of: dict[Any, Any]
    places: dict[Any, Any]
    centroids: set[Any]
    closed: set[Any]
    opened: set[Any]

    @staticmethod
    def of(table: Table | None, linked: list[Any], crs: str | None) -> "Nodes":
        """`crs` is that of the links."""
        if table is None:
            return Nodes({}, {}, set(), set(), set())
        spelling = by_id(dict.fromkeys(linked))
        ids = [spelling.get(as_id(node), node) for node in table.unique_ids("node")]

        def where(is_so: Any) -> set[Any]:
            return {ids[row] for row in np.flatnonzero(is_so)}

        points, flags = _points(table, crs), table.flags("no_through")
        is_placed = ~np.isnan(points.sum(axis=1)) & (table.flags("has_coordinates") != 0)
        is_typed = table.in_any(_KINDS, lambda text: bool(_CENTROID.fullmatch(key(text))))
        is_shape = table.each("is_centroid", lambda text: text.startswith("point")).any()
        is_flagged = not is_shape and table.flags("is_centroid") == 1
        return Nodes(
            zone_of=dict(zip(ids, map(as_id, table.ids("zone_id", optional=True)), strict=True)),
            places={ids[row]: points[row].tolist() for row in np.flatnonzero(is_placed)},
            centroids=where(is_flagged | is_typed),
            closed=where((flags == 1) | (streets.barriers(table) & (flags != 0))),
            opened=where(flags == 0),
        )


def read_nodes(reading: Reading, default: Any = None) -> Table | None:
    """The argument `nodes`: a file, a DataFrame, or a dict from node to `(x, y)`."""
    if (source := reading.get("nodes", default)) is None or isinstance(source, Table):
        return source
    chosen = reading.chosen["nodes"]
    if isinstance(source, Mapping) and not {"node", "node_id", "x", "x_coord", "lon", *chosen.values()} & {
        *source
    }:
        if any(np.shape(point) != (2,) for point in source.values()):
            raise InputError("A dict of nodes must map each node to an (x, y) pair.")
        source = [{"node": node, "x": x, "y": y} for node, (x, y) in source.items()]
    table = read_table(source, NODES, "nodes", reading)
    if "node" not in table and hasattr(source, "columns") and list(source.index) != list(range(len(source))):
        table = read_table(source.rename_axis("node"), NODES, "nodes", reading)
    return replace(table, crs=None) if "x" in chosen else table


def _points(nodes: Table, crs: str | None) -> Floats:
    if "geometry" not in nodes or ("x" in nodes and not nodes.crs):
        if "x" in nodes or "y" in nodes:
            nodes.require("x", "y")
        return np.stack([nodes.numbers(axis, optional=True, signed=True) for axis in "xy"], axis=1)
    shapes = list(map(vertices, nodes["geometry"].cells))
    if any(shape is not None and len(shape) > 1 for shape in shapes):
        raise InputError(f"{nodes.source} holds lines, not a collection of points.")
    points = np.array([(np.nan, np.nan) if shape is None else shape[0] for shape in shapes]).reshape(-1, 2)
    return reprojected(points, nodes.crs, crs) if crs and nodes.crs and crs != nodes.crs else points
