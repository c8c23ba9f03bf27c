"""The steps from a `Source` to a `Problem`, in their order."""

from typing import Any

import numpy as np

from ..errors import listing
from ..inputs.builder import access, doubts, streets, turns
from ..inputs.builder.capacities import capacities
from ..inputs.builder.centroids import Members, closed_nodes
from ..inputs.builder.charges import charges, distance_cost, tolls
from ..inputs.builder.links import Links, one_way_links
from ..inputs.builder.times import Times, free_times
from ..inputs.builder.vocabulary import TURNS, Source
from ..inputs.builder.zones import zone_nodes
from ..inputs.matrices.forms import as_trips
from ..inputs.matrices.tntp import WEIGHTS
from ..inputs.matrices.trips import by_id
from ..inputs.reader.reading import Reading, count
from ..inputs.reader.sources import read_table
from ..inputs.reader.table import Floats, Table
from ..model.classes import UserClass
from ..model.cost import BPR
from ..model.network import Network
from ..model.problem import Problem


def build(source: Source, reading: Reading) -> Problem:
    """Apply what the source and the arguments settle. Nothing is built while anything is open."""
    links = one_way_links(source, reading)
    doubts.unused_columns(links.table, source.is_gmns, reading)
    places = by_id(links.linked)
    trips = [None if mode.demand is None else as_trips(mode.demand, reading, places) for mode in source.modes]
    for listed in filter(None, trips):
        reading.stated |= {name: listed.tags[tag] for tag, name in WEIGHTS.items() if tag in listed.tags}
    members = zone_nodes(links, list(filter(None, trips)), reading)
    links = _without_local_streets(links, members, reading)

    times = free_times(links, reading)
    free_time = times.values
    capacity = capacities(links, free_time != np.inf, reading)
    shape, money = _bpr_shape(links.table, free_time, capacity, reading), _money(links, times, reading)
    zones, kind = list(members), "zone" if source.zones or source.is_gmns else "node"
    demands = [t.matrix(zones, reading, kind=kind) if t else np.zeros((len(zones),) * 2) for t in trips]
    closed = closed_nodes(links, members, sum(demands[1:], demands[0]), free_time, reading)
    listed_turns = source.turns
    if "turns" in reading.given:
        listed_turns = read_table(reading.given["turns"], TURNS, "turns", reading)
    penalties = turns.penalties(listed_turns, links, times, reading) if listed_turns else None
    doubts.misspelt_nodes(links.linked, links.nodes.zone_of, zones, reading)
    if links.nodes.places and (unplaced := [node for node in links.linked if node not in links.nodes.places]):
        reading.warn(f"There are no coordinates for node {listing(unplaced, len(unplaced))}.")
    reading.require_settled()

    network = Network(**links.network_arguments(), zones=zones, zone_nodes=members, no_through=closed)
    if source.index is not None:
        network._remember_table(source.index[links.rows])
    classes = []
    if [(mode.pce, mode.value_of_time) for mode in source.modes] != [(1, None)]:
        for mode, demand in zip(source.modes, demands, strict=True):
            banned = network.link_ids[~access.has_mode(links.table, mode)].tolist()
            classes.append(UserClass(demand, mode.name, mode.value_of_time, mode.pce, banned))
    return Problem(
        network,
        BPR(free_time, capacity, **shape),
        None if classes else demands[0],
        classes=classes,
        background=np.nan_to_num(links.table.numbers("background", optional=True)),
        turns=penalties,
        name=source.name,
        notes=reading.notes,
        **money,
    )


def _bpr_shape(table: Table, free_time: Floats, capacity: Floats, reading: Reading) -> dict[str, Floats]:
    shape = {}
    for name, default in {"b": 0.15, "power": 4.0}.items():
        is_blank = np.isnan(values := table.numbers(name, optional=True))
        if is_blank.all():
            reading.note(f"{table.source} gives no BPR {name}, so the default {default:g} was used.")
        elif is_blank.any():
            where = f"{count(is_blank.sum(), 'link')} (see {table.place(int(is_blank.argmax()))})"
            reading.warn(f"{table.source} gives no BPR {name} for {where}, so they got {default:g}.")
        shape[name] = np.where(is_blank, default, values)
    is_jammed = (capacity == 0) & (shape["b"] > 0) & (free_time > 0) & np.isfinite(free_time)
    table.refuse(is_jammed, "capacity", "the capacity is 0. To close a link, make its free time inf")
    return shape


def _money(links: Links, times: Times, reading: Reading) -> dict[str, Any]:
    """The arguments of `Problem` that charge anything. Without tolls, money stays measured in time."""
    table, values_time = links.table, [mode.value_of_time is not None for mode in links.source.modes]
    (toll, weight), fixed_cost = tolls(table, all(values_time), reading), charges(table, "fixed_cost")
    if links.source.fixed_cost_is_money and any(values_time):
        toll, fixed_cost = toll + fixed_cost, np.zeros(len(table))
    if reading.given.get("toll_weight") and "toll" not in table:
        reading.warn(f"{table.source} has no toll column, so toll_weight has no effect.")
    return {
        "fixed_cost": times.factor(table, "fixed_cost") * fixed_cost + distance_cost(table, reading),
        "tolls": toll if toll.any() else None,
        "value_of_time": 1 / weight if weight else None,
    }


def _without_local_streets(links: Links, members: Members, reading: Reading) -> Links:
    """No trip may use a street for destinations only, unless a zone lies on it or on one that it joins."""
    if not (is_local := streets.for_local_traffic(links.table)).any():
        return links
    import networkx as nx

    areas = nx.connected_components(nx.Graph(links.ends[row] for row in np.flatnonzero(is_local)))
    in_zones = set().union(*members.values())
    served = {node for area in areas if area & in_zones for node in area}
    is_served = np.array([tail in served for tail, _ in links.ends])
    if kept := np.count_nonzero(is_local & is_served):
        reading.warn(
            f"All trips may use {count(kept, 'link')} at zones whose access is for destinations only."
        )
    return links.without(np.where(is_local & ~is_served, "access=destination", "").tolist(), reading)
