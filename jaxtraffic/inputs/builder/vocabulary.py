"""What a format translates into: tables whose columns have known roles, and what it states about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..matrices.forms import DEMAND, PARTS
from ..reader.clock import Window
from ..reader.headings import Schema, share_columns
from ..reader.reading import Reading
from ..reader.table import Table

ACCESS_TAGS = ("motorcar", "motor_vehicle", "vehicle", "access")
"""OpenStreetMap's, from the narrowest to the widest. The first that is filled in decides."""
SIDED_TAGS = [
    f"{tag}_{side}" for tag in ("lanes", "maxspeed", *ACCESS_TAGS) for side in ("forward", "backward")
]

SPENT: Schema = {
    "tail": ["from_node_id from_node init_node tail_node a_node", "from", "source u"],
    "head": ["to_node_id to_node term_node head_node b_node", "to", "target v"],
    "link": ["link_id", "id"],
    "free_time": ["free_flow_time fftt t0 vdf_fftt vdf_fftt1"],
    "capacity": ["cap"],
    "link_capacity": ["vdf_cap vdf_cap1"],
    "lane_capacity": ["capacity_per_lane cap_per_lane capacity_lane cap_lane capacity_vphpl"],
    "peak_load_factor": ["vdf_plf vdf_plf1 plf"],
    "b": ["alpha alfa bpr_alpha bpr_b vdf_alpha vdf_alpha1"],
    "power": ["beta bpr_beta bpr_power vdf_beta vdf_beta1"],
    "fixed_cost": [],
    "toll_weight": [],
    "background": ["background_flow preload vdf_preload vdf_preload1"],
    "closed": ["is_closed"],
    "has_length": [],
    **dict.fromkeys(SIDED_TAGS, ()),
}
"""The roles that end up in the problem itself. Columns with any other role also stay attributes."""
LINKS: Schema = {
    **SPENT,
    "directed": [],
    "direction": ["dir travel_direction dir_travel"],
    "oneway": ["is_oneway"],
    "two_way": ["is_two_way bidirectional bidir both_ways"],
    "length": ["", "distance", "length_m", "length_km", "length_mi", "length_ft", "vdf_length_mi"],
    "free_speed": ["free_flow_speed", "speed", "speed_kph", "speed_kmh", "speed_mph"],
    "toll": ["vdf_toll vdf_toll_auto"],
    "allowed_uses": ["allowed_use", "vdf_allowed_uses vdf_allowed_uses1"],
    "drive_access": [
        "car_access auto_access allow_car allow_cars allow_auto car_allowed cars_allowed auto_allowed "
        "drivable is_drivable"
    ],
    "modes": ["allowed_modes"],
    "highway": ["", "fclass"],
    "maxspeed": ["", "maxspeed_kph maxspeed_kmh", "maxspeed_mph"],
    "is_connector": ["centroid_connector is_centroid_connector"],
    "facility_type": ["", "link_type_name", "road_type"],
    "lanes": ["num_lanes number_of_lanes no_of_lanes n_lanes lane_count"],
    **dict.fromkeys(["travel_time", "vdf_length_mi", "link_type", "gives_way"], ()),
    **dict.fromkeys(["geometry", "geometry_id", "dir_flag"], ()),
    **dict.fromkeys(["junction", "service", "reversed", *ACCESS_TAGS], ()),
}
VARYING = (
    *("link_capacity", "capacity", "lane_capacity", "lanes", "peak_load_factor", "free_time", "travel_time"),
    *("free_speed", "b", "power", "background", "toll", "allowed_uses", "closed"),
)
"""The roles that may differ by period."""
BY_TIME = ("link", "timeday_id", "time_day")
"""The roles that say which link a row by time of day is for, and when."""
NODES: Schema = {
    "node": ["node_id", "id", "osmid"],
    "x": ["", "x_coord", "lon", "longitude", "lng", "easting"],
    "y": ["", "y_coord", "lat", "latitude", "northing"],
    "is_centroid": ["centroid_flag", "centroid"],
    **dict.fromkeys(["no_through", "zone_id", "node_type", "geometry", "has_coordinates"], ()),
    **dict.fromkeys(["barrier", *ACCESS_TAGS], ()),
}
TURNS: Schema = {
    "via_node": ["node_id"],
    **dict.fromkeys(["ib_link_id", "ob_link_id", "from_node", "to_node", "allowed_uses", "modes"], ()),
    "penalty": ["turn_penalty", "turn_delay delay"],
}


class Mode(NamedTuple):
    """Vehicles that may use the links whose column `modes` has their letter. `demand` is in any form."""

    demand: Any
    letter: str = "c"
    name: str = "car"
    pce: float = 1.0
    value_of_time: float | None = None


@dataclass(frozen=True)
class Source:
    """A translated network. What stands for an argument, such as a unit, goes into `Reading.stated`.

    Attributes:
        zones: The nodes that are zones, if the format lists them.
        no_through: The nodes closed to through traffic, if the format lists them.
        use_groups: The members of each name that `allowed_uses` may hold in place of a use.
        graph: "directed" or "undirected" if the rows are a graph's edges.
        is_gmns: Whether GMNS's conventions hold: the demand names `zone_id`, a capacity of 0 marks a path,
            and lengths and speeds are in one system of units.
        has_single_rows: Whether no road can have a row for each direction.
        fixed_cost_is_money: Otherwise it is in units of time.
        index: The index of the DataFrame that the links came from.
        by_time: Rows that change a link at some time of day, with the roles `BY_TIME` and `VARYING`.
        time_sets: The times of day that have a name.
        window: When the trips are, if they have no periods.
    """

    links: Table
    modes: Sequence[Mode]
    nodes: Table | None = None
    turns: Table | None = None
    name: str = ""
    zones: Sequence[Any] = ()
    no_through: Sequence[Any] | None = None
    use_groups: Mapping[str, list[str]] | None = None
    graph: str | None = None
    is_gmns: bool = False
    has_single_rows: bool = False
    fixed_cost_is_money: bool = False
    index: Any = None
    by_time: Table | None = None
    time_sets: Mapping[str, Window] = field(default_factory=dict)
    window: Window | None = None

    @property
    def crs(self) -> str | None:
        return self.links.crs or (None if self.nodes is None else self.nodes.crs)


def begin(options: Mapping[str, Any]) -> Reading:
    reading = Reading(options)
    share_columns(reading, links=LINKS, demand={**DEMAND, **PARTS}, nodes=NODES, turns=TURNS)
    if reading.chosen["links"].get("capacity"):  # The user's word beats a dialect's own columns.
        reading.chosen["links"] = {"link_capacity": None, "lane_capacity": None} | reading.chosen["links"]
    return reading
