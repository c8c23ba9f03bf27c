"""Problems from NetworkX graphs, OSMnx street networks among them."""

from typing import Any, Unpack

import numpy as np

from ...errors import InputError
from ...inputs.builder.nodes import read_nodes
from ...inputs.builder.vocabulary import LINKS, NODES, Mode, Source, begin
from ...inputs.reader.cells import as_column, key
from ...inputs.reader.headings import with_roles
from ...inputs.reader.reading import Options, Reading, takes_options
from ...inputs.reader.shapes import as_crs
from ...inputs.reader.table import Table
from ...model.problem import Problem
from ..build import build
from .write import LEFT_BEHIND

# The ends come from the graph itself. An edge's `id` is often that of its street, which both ways share.
_EDGES = {**LINKS, "tail": [], "head": [], "link": ["link_id"]}


@takes_options
def from_networkx(graph: Any, demand: Any, **options: Unpack[Options]) -> Problem:
    """Build a problem with BPR costs from a NetworkX graph. Links follow the order of `graph.edges`.

    Attributes are read like the columns of `from_tables`, whose other arguments apply here too. Nodes may
    have `x` and `y`, or `pos`. On an OSMnx street graph, a missing `free_time` (minutes) and `capacity`
    (vehicles per hour) are estimated from the tags. The graph's `crs` is kept.

    Args:
        graph: Any kind of graph. Each edge of an undirected one becomes a link each way.
        demand: Trips between nodes, in any form that `from_tables` takes.
    """
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"Expected a NetworkX graph, not {type(graph).__name__}.")
    if not graph.number_of_edges():
        raise InputError("The graph has no edge.")
    with begin(options) as reading:
        if missing := graph.graph.get(LEFT_BEHIND):
            question = (
                f"The graph was made from a problem with {missing}, which it does not hold. Use jt.save"
            )
            reading.unless_ignored(LEFT_BEHIND, question)
        nodes = read_nodes(reading, _nodes(graph, reading))
        kind = "directed" if graph.is_directed() else "undirected"
        source = Source(
            _edges(graph, reading), [Mode(demand)], nodes, graph=kind, has_single_rows=kind != "directed"
        )
        return build(source, reading)


def _edges(graph: Any, reading: Reading) -> Table:
    if graph.is_multigraph():
        edges = [(u, v, {**data, "key": k}) for u, v, k, data in graph.edges(keys=True, data=True)]
    else:
        edges = list(graph.edges(data=True))
    rows = [{**data, "tail": u, "head": v} for u, v, data in edges]
    places, crs = [f"{u} → {v}" for u, v, _ in edges], as_crs(graph.graph.get("crs"))
    return with_roles(_table("The graph", rows, places, unit="edge", crs=crs), _EDGES, "links", reading)


def _nodes(graph: Any, reading: Reading) -> Table | None:
    rows = []
    for node, data in graph.nodes(data=True):
        is_point = np.ndim(data.get("pos")) == 1 and len(data["pos"]) > 1
        rows.append({**data, "node": node} | (dict(zip("xy", data["pos"], strict=False)) if is_point else {}))
    if all(len(row) == 1 for row in rows):
        return None
    table = _table("The graph", rows, list(map(str, graph)), unit="node")
    return with_roles(table, {**NODES, "node": []}, "nodes", reading)


def _table(source: str, rows: list[dict[Any, Any]], places: list[str], **more: Any) -> Table:
    """OSMnx lists a merged edge's values in no particular order."""

    def cell(value: Any, name: Any) -> Any:
        is_several = isinstance(value, list | set) and key(name) != "geometry"
        return "; ".join(sorted(map(str, value))) if is_several else value

    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [as_column([cell(row.get(name), name) for row in rows]) for name in names]
    return Table.of(source, names, cells, places, **more)
