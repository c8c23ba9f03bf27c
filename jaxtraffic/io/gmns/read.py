"""The General Modeling Network Specification (GMNS 0.96) and its dialects: Path4GMNS, osm2gmns, GMNS Plus."""

from typing import Any, Unpack

from ...inputs.builder.nodes import read_nodes
from ...inputs.builder.vocabulary import LINKS, TURNS, Mode, Source, begin
from ...inputs.reader.cells import as_id
from ...inputs.reader.reading import Options, takes_options
from ...inputs.reader.sources import read_table
from ...model.problem import Problem
from ..build import build
from .folder import Folder

# Files made from shapefiles have names cut to ten letters.
_LINKS = {
    **LINKS,
    "tail": ["from_node_id", "from_node"],
    "head": ["to_node_id", "to_node"],
    "link": ["link_id"],
    "allowed_uses": [*LINKS["allowed_uses"], "allowed_us"],
    "facility_type": [*LINKS["facility_type"], "facility_t"],
}


@takes_options
def read_gmns(folder: Any, *, demand: Any = None, **options: Unpack[Options]) -> Problem:
    """Read the roads of a GMNS network, with times in minutes and `capacity` per lane.

    Args:
        folder: It holds link.csv and node.csv, and may hold config.csv, demand.csv, movement.csv, zone.csv,
            settings.csv, use_group.csv, geometry.csv, link_tod.csv and time_set_definitions.csv.
        demand: Anything that `from_tables` takes, whose other arguments apply here too. By default, the
            folder's demand.csv, or its files by period such as demand_am.csv.
    """
    with begin(options) as reading:
        reading.stated |= {"capacity_per_lane": True, "time_unit": "minute"}
        files = Folder(folder, reading)
        files.refuse_unapplied()
        if demand is None and (demand := files.demand()) is None:
            reading.warn("There is no demand.csv, so the problem has no trips. Pass demand=.")
        nodes = read_nodes(reading, files.files["node.csv"])
        assert nodes is not None
        ids, first = nodes.unique_ids("node"), files.first_through_node()
        links = read_table(files.files["link.csv"], _LINKS, "links", reading)
        known = set(map(as_id, ids))
        for role, heading in [("tail", "from_node_id"), ("head", "to_node_id")]:
            if role not in links:
                links.require(heading)
            links.refuse(
                [node not in known for node in links.ids(role)], role, f"{nodes.source} has no node {{}}"
            )
        source = Source(
            files.with_geometry(files.with_config(links)),
            [Mode(demand)],
            files.with_zones(nodes),
            files.table("movement", TURNS, "turns"),
            files.name,
            no_through=None if first is None else [id for id in ids if isinstance(id, int) and id < first],
            use_groups=files.use_groups(),
            is_gmns=True,
            by_time=files.by_time(),
            time_sets=files.time_sets(),
            window=files.window,
        )
        return build(source, reading)
