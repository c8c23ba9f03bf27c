"""The table that `Problem.add_links` takes, read as `from_tables` reads it."""

import re
from dataclasses import replace
from typing import Any

from ...model.alignment.editing import NewLinks
from ...model.alignment.readers import reads
from ...model.network import Network
from ..reader.cells import key
from ..reader.columns import Table
from ..reader.headings import Columns
from ..reader.report import Report
from . import doubts, parts
from . import nodes as node_tables
from .links import Links, way_back
from .read import COLUMNS, read_links


@reads("links")
def _new_links(
    network: Network, source: Any, nodes: Any, columns: Columns | None, toll_weight: float | None
) -> NewLinks:
    report = Report()
    node_table = None if nodes is None else node_tables.node_table(nodes, report, None, network.crs)
    places = network._places
    if node_table is not None and ("x" in node_table or "no_through" not in node_table):
        places = (node_tables.coordinates(node_table, [], report) or {}) | places
    links = read_links(source, columns, places or None, report)
    table = links.table
    table.require("free_time", "capacity", remedy="Name yours as in columns={'capacity': 'CAP_AM'}.")
    parameters = _parameters(table, toll_weight, report)
    doubts.closed_roads(table, report)
    doubts.unused_columns(table, [*COLUMNS, "background"], report)
    joined = replace(links, tail=links.tail + network.tail.tolist(), head=links.head + network.head.tolist())
    doubts.misspelt_nodes(joined, {*network.nodes.tolist(), *places}, network.zones.tolist(), report)
    if "link" not in table:
        links = replace(links, ids=_numbered_on(links, network))
    closed = (
        [] if node_table is None else node_tables.flagged(node_table, "no_through", links.tail + links.head)
    )
    added = links.network(links.tail[:1], [*COLUMNS, "background"], no_through=closed, crs=table.crs)
    report.announce()
    return NewLinks(added, parameters, report.notes)


def _parameters(table: Table, toll_weight: float | None, report: Report) -> dict[str, Any]:
    free_time = table.numbers("free_time", infinite=True)
    parameters = {
        "free_time": free_time,
        "capacity": parts.capacities(table, free_time),
        "fixed_cost": parts.charges(table, "fixed_cost"),
        "toll": parts.tolls(table, toll_weight if "toll" in table else None, report),
    }
    for name in {"b", "power", "background"} & set(table.names):
        parameters[name] = table.numbers(name, optional=True, signed=True)
    if "b" in table and key(table.heading("b")) == "alpha":  # Other costs have an alpha of their own.
        parameters["alpha"] = parameters["b"]
    if "gives_way" in table:
        parameters["gives_way"] = table.flags("gives_way")
    return parameters


def _numbered_on(links: Links, network: Network) -> list[Any]:
    """Ids that go on from the network's highest number, in place of the table's row numbers."""
    numbered = (re.match(r"\d+", str(id)) for id in network.link_ids.tolist())
    highest = max((int(number[0]) for number in numbered if number), default=network.num_links)
    pairs = zip(links.ids, links.row_ids, strict=True)
    return [highest + row if id == row else way_back(highest + row) for id, row in pairs]
