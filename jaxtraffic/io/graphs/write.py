"""Problems and results as NetworkX graphs."""

from typing import TYPE_CHECKING, Any

from ...inputs.reader.shapes import as_wkt
from ...model.problem import Problem
from ..records import beyond_links, link_records

if TYPE_CHECKING:
    import networkx as nx

LEFT_BEHIND = "jaxtraffic_left_behind"


def to_networkx(source: Any) -> "nx.MultiDiGraph[Any]":
    """A `MultiDiGraph` with an edge for each link, keyed by the link's id.

    Args:
        source: An equilibrium or a comparison, whose edges get the columns of `link_table()`, or a problem,
            whose edges get its cost parameters. All get the network's attributes and any `geometry` as WKT,
            and nodes get `x` and `y`. If a problem has more than BPR links, `from_networkx` refuses the graph
            and names what is lost.
    """
    import networkx as nx

    links, network = link_records(source), source.network
    graph: nx.MultiDiGraph[Any] = nx.MultiDiGraph()
    if network.crs is not None:
        graph.graph["crs"] = network.crs
    if isinstance(source, Problem):
        has_own_zones = any(nodes != (zone,) for zone, nodes in network.zone_nodes.items())
        if missing := beyond_links(source) + ["zones that are not nodes"] * has_own_zones:
            graph.graph[LEFT_BEHIND] = " and ".join(missing)
    for link, line in zip(links, network.geometry or (), strict=False):
        if line is not None:
            link["geometry"] = as_wkt(line)
    graph.add_nodes_from(network.nodes.tolist())
    for node, (x, y) in network._places.items():
        graph.nodes[node].update(x=x, y=y)
    closed = set(network.no_through.tolist())
    for node in graph:
        graph.nodes[node]["no_through"] = node in closed
    graph.add_edges_from((link.pop("tail"), link.pop("head"), link["link"], link) for link in links)
    return graph
