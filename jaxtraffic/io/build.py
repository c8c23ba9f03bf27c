"""The steps from a `Source` to a `Problem`, in their order."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..inputs.builder import access, doubts, streets, turns
from ..inputs.builder.centroids import Members, closed_nodes
from ..inputs.builder.links import Links, one_way_links
from ..inputs.builder.parameters import link_values
from ..inputs.builder.periods import classes_of, matrices_of, periods_of
from ..inputs.builder.variation import variation
from ..inputs.builder.vocabulary import TURNS, Mode, Source, begin
from ..inputs.builder.zones import zone_nodes
from ..inputs.matrices.parts import as_parts
from ..inputs.matrices.tntp import WEIGHTS
from ..inputs.matrices.trips import Trips, by_id
from ..inputs.reader.reading import Reading, conversions, count
from ..inputs.reader.sources import read_table
from ..inputs.reader.table import Floats, Mask
from ..model.alignment.changes import OnLinks
from ..model.classes import UserClass
from ..model.cost import BPR
from ..model.network import Network
from ..model.periods import Period, is_factor
from ..model.problem import Problem
from ..model.values import as_floats

_OF_BPR = ("free_time", "capacity", "b", "power")


def build(source: Source, reading: Reading) -> Problem:
    """Apply what the source and the arguments settle. Nothing is built while anything is open."""
    links = one_way_links(source, reading)
    places = by_id(links.linked)
    by_mode = [
        [] if mode.demand is None else as_parts(mode.demand, reading, places, source.time_sets)
        for mode in source.modes
    ]
    trips, users = [part for parts in by_mode for part in parts], classes_of(source.modes, by_mode, reading)
    _state_weights(trips, reading)
    if spans := periods_of(trips, source, reading):
        reading.stated.pop("hours", None)  # A day's capacities stay hourly.
    day = variation(links, spans, reading)
    if spans:
        reading.given.pop("hours", None)
    doubts.unused_columns(day.links.table, source.is_gmns, reading)
    members = zone_nodes(day.links, trips, reading)
    day = day.without(_local_streets(day.links, members, reading), reading)
    links = day.links

    times, usual, weight = link_values(replace(links, table=day.usual), reading)
    changes = []
    for span, table, is_closed in zip(spans, day.tables, day.closed, strict=True):
        with reading.during(span.name) as own:
            _, values, own_weight = link_values(replace(links, table=table), own)
        changes.append(_differences(values, usual, is_closed, links.ids))
        weight = weight or own_weight
    if reading.given.get("toll_weight") and not any("toll" in table for table in [day.usual, *day.tables]):
        reading.warn(f"{links.table.source} has no toll column, so toll_weight has no effect.")

    zones, kind = list(members), "zone" if source.zones or source.is_gmns else "node"
    demands = matrices_of(users, spans, zones, kind, reading)
    closed = closed_nodes(links, members, demands.sum((0, 1)), times.values, reading)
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
    modes, classes = [mode for mode, _ in users], []
    if "pce" in reading.given or [(mode.pce, mode.value_of_time) for mode in modes] != [(1, None)]:
        for mode, demand in zip(modes, demands.sum(1), strict=True):
            is_banned = ~access.has_mode(links.table, mode) & (len(source.modes) > 1)
            banned = network.link_ids[is_banned].tolist()
            classes.append(UserClass(demand, mode.name, mode.value_of_time, mode.pce, banned))
    periods = []
    for k, (span, own_links) in enumerate(zip(spans, changes, strict=True)):
        by_class = {mode.name: demand for mode, demand in zip(modes, demands[:, k], strict=True)}
        periods.append(Period(span.name, by_class if classes else demands[0, k], span.hours, **own_links))
    return Problem(
        network,
        BPR(*(usual[name] for name in _OF_BPR)),
        None if classes else demands[0].sum(0),
        usual["fixed_cost"],
        classes=classes,
        background=usual["background"],
        tolls=usual["tolls"] if usual["tolls"].any() else None,
        value_of_time=1 / weight if weight else None,
        turns=penalties,
        periods=periods,
        name=source.name,
        notes=reading.notes,
    )


def with_trips(problem: Problem, demand: Any, hours: Any = None) -> Problem:
    """A problem with other trips. They come in its classes, and may come in its periods or bring some."""
    if problem.periods and hours is not None:
        raise InputError("The problem's periods have their lengths already. Leave out hours=.")
    own = {period.name: period for period in problem.periods}
    lengths, zones = {name: period.hours for name, period in own.items()}, problem.network.zones.tolist()
    pce = {users.name: users.pce for users in problem.classes}
    with begin({"hours": lengths or hours, "pce": pce or None}) as reading:
        parts = as_parts(demand, reading, by_id(zones))
        users = classes_of([Mode(demand)], [parts], reading)
        spans = periods_of(parts, None, reading) if not own or any(part.period for part in parts) else []
        if not spans and hours is not None:
            raise InputError("The problem's capacities stay as they are. Give hours= only by period.")
        trips = matrices_of(users, spans, zones, "zone", reading)
    if not spans:
        if own and not any(is_factor(p._demand_of(users)) for p in own.values() for users in problem._users):
            raise InputError(f"The trips must come in the problem's periods: {', '.join(own)}.")
        return problem._with_demands(list(trips[:, 0])) if pce else problem.replace(demand=demand)
    if not own:
        require_hourly(problem)
    periods = [
        own.get(span.name, Period(span.name, hours=span.hours)).replace(
            demand=dict(zip(pce, matrices, strict=True)) if pce else matrices[0]
        )
        for span, matrices in zip(spans, trips.swapaxes(0, 1), strict=True)
    ]
    return problem._with_demands(list(trips.sum(1)), periods=periods)


def require_hourly(problem: Problem) -> None:
    if hours := conversions(problem.notes).get("hours"):
        raise InputError(
            f"Periods need hourly capacities, but these are for {hours} hours. Read them with hours=1."
        )


def _state_weights(trips: list[Trips], reading: Reading) -> None:
    for tag, name in WEIGHTS.items():
        if weights := sorted({listed.tags[tag] for listed in trips if tag in listed.tags}):
            reading.stated[name] = weights[0]
        if len(weights) > 1 and name not in reading.given:
            reading.leave_open(f"The files of trips differ in their <{tag}>. Pass one {name}= for all.")


def _differences(
    values: dict[str, Floats], usual: dict[str, Floats], is_closed: Mask, ids: list[Any]
) -> dict[str, Any]:
    """The keywords of a `Period` whose links have these values."""
    is_closed = is_closed | ((values["free_time"] == np.inf) & (usual["free_time"] < np.inf))
    found = {}
    for name in (*_OF_BPR, "background", "tolls"):
        if len(rows := np.flatnonzero((values[name] != usual[name]) & ~is_closed)):
            found[name] = OnLinks(tuple(ids[row] for row in rows), as_floats(values[name][rows]))
    cost = {name: found.pop(name) for name in _OF_BPR if name in found}
    return found | {"cost": cost, "closed": [ids[row] for row in np.flatnonzero(is_closed)]}


def _local_streets(links: Links, members: Members, reading: Reading) -> list[str]:
    """No trip may use a street for destinations only, unless a zone lies on it or on one that it joins."""
    if not (is_local := streets.for_local_traffic(links.table)).any():
        return [""] * len(links.ids)
    import networkx as nx

    areas = nx.connected_components(nx.Graph(links.ends[row] for row in np.flatnonzero(is_local)))
    in_zones = set().union(*members.values())
    served = {node for area in areas if area & in_zones for node in area}
    is_served = np.array([tail in served for tail, _ in links.ends])
    if kept := np.count_nonzero(is_local & is_served):
        reading.warn(
            f"All trips may use {count(kept, 'link')} at zones whose access is for destinations only."
        )
    return np.where(is_local & ~is_served, "access=destination", "").tolist()
