"""Problems from AequilibraE projects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing
from ...model.classes import UserClass
from ...model.problem import Problem
from ..demand import as_trips
from ..reader.arrays import blanks
from ..reader.columns import Schema, Table
from ..reader.headings import Columns, name_columns, split_columns
from ..reader.report import Report, count
from ..tables import doubts, geometry, parts
from ..tables import nodes as node_tables
from ..tables.links import Links, one_way_links
from ..tables.read import COLUMNS as TABLE_COLUMNS
from ..tables.read import NAMED_ON_REQUEST
from ..trips import in_order, require_few_zones
from .matrices import Mode, modes_and_demands
from .project import Project, opened

COLUMNS: Schema = {
    **TABLE_COLUMNS,
    "free_time": [*TABLE_COLUMNS["free_time"], "travel_time"],
    "length": ["distance"],
    "speed": [],
    "lanes": [],
}
ByLinkType = float | Mapping[str, float] | None


def read_aequilibrae(
    project: Any,
    demand: Any = None,
    *,
    mode: Any = "c",
    columns: Columns | None = None,
    through_zones: bool = False,
    speed: ByLinkType = None,
    lane_capacity: ByLinkType = None,
    toll_weight: float | None = None,
) -> Problem:
    """Read the links that some modes may use, with BPR costs. The zones are the project's centroids.

    Args:
        project: Its folder, or a zip of that.
        demand: The name of one of its matrices, with `":core"` if needed; anything that `from_tables`
            takes; a dict of those by mode; or None for a network without trips.
        mode: A mode's letter or name. Several, such as `"cTM"`, become classes with the modes' `pce`, `vot`
            and links. Each takes the core of the matrix that has its name.
        columns: Your own headings, as in `from_tables`, and also for `speed` and `lanes`. By default the
            time is `free_flow_time` or `travel_time`, and where blank `distance` over `speed` in minutes.
        through_zones: Whether routes may pass through centroids.
        speed: Km/h for the links that have neither a time nor a speed: a number, or a dict by `link_type`.
        lane_capacity: Likewise, per lane, for the links whose capacity is blank.
        toll_weight: Time per unit of the column `toll`, which is otherwise not charged.
    """
    report = Report()
    (chosen,) = split_columns(columns, {**COLUMNS, **NAMED_ON_REQUEST})
    with opened(project) as files:
        demands = modes_and_demands(files, mode, demand, report)
        nodes = files.table("nodes").named(node_tables.COLUMNS)
        zones, matrices = _zones_and_trips(nodes, list(demands.values()), report)
        links = _links(files, list(demands), nodes, zones, chosen, report)

    table = links.table
    free_time = _free_time(table, speed, "free_time" in chosen, report)
    cost = parts.bpr_cost(
        table, free_time, _capacity(table, free_time, lane_capacity, report), report, quiet=True
    )
    fixed_cost = parts.charges(table, "fixed_cost")
    money = parts.priced(parts.tolls(table, toll_weight, report), toll_weight)
    used = [*TABLE_COLUMNS, *({"background"} & chosen.keys()), "ogc_fid"]
    doubts.unused_columns(table, used, report)
    if not through_zones and {*links.tail, *links.head} <= set(zones) and len(zones) > 2:
        report.warn("Every node is a centroid, so no route can have a second link. Pass through_zones=True.")
    used += [name for name in table.names if name and blanks(table.column(name)).all()]
    network = links.network(
        zones, used, no_through=() if through_zones else zones, crs=table.crs or nodes.crs
    )
    classes = [
        UserClass(
            trips,
            m.name,
            m.value_of_time,
            m.pce,
            network.link_ids[~_is_open(table, [m])].tolist(),
            relative=m.value_of_time == 1,
        )
        for m, trips in zip(demands, matrices, strict=True)
    ]
    is_plain = [m[2:] for m in demands] == [(1, 1)]
    report.announce()
    return Problem(
        network,
        cost,
        matrices[0] if is_plain else None,
        fixed_cost,
        classes=None if is_plain else classes,
        background=parts.background(table, chosen),
        name=files.title,
        notes=report.notes,
        **money,
    )


def _zones_and_trips(nodes: Table, demands: list[Any], report: Report) -> tuple[list[Any], list[Any]]:
    ids = nodes.ids("node")
    zones = in_order(node_tables.flagged(nodes, "is_centroid", ids))
    require_few_zones(len(zones), nodes.source)
    trips = [None if given is None else as_trips(given, report, set(zones or ids)) for given in demands]
    if not zones:
        zones = in_order({zone for listed in trips if listed for zone in listed.zones} & set(ids))
        report.note(f"{nodes.source} has no centroids, so the zones are the nodes that the demand names.")
    if not zones:
        raise InputError(f"{nodes.source} has no zones. Set is_centroid, or pass trips between its nodes.")
    return zones, [
        listed.matrix(zones, report) if listed else np.zeros((len(zones),) * 2) for listed in trips
    ]


def _links(
    files: Project, modes: list[Mode], nodes: Table, zones: list[Any], chosen: Columns, report: Report
) -> Links:
    rows = files.table("links")
    # The length stays a length when it is also chosen as the time.
    lengths = {"length": "distance"} if "distance" in rows.headings else {}
    rows = name_columns(rows, COLUMNS, {**lengths, **chosen}, report, paired=True)
    rows.require("tail", "head", "modes")
    names = " or ".join(mode.name for mode in modes)
    if not (is_open := _is_open(rows, modes)).any():
        raise InputError(f"{rows.source} has no link for the mode {names}.")
    if closed := np.count_nonzero(~is_open):
        report.note(f"{rows.source}: left out {count(closed, 'row')} not open to the mode {names}.")
    if files.records("turn_restrictions"):
        report.warn(
            f"{files.name}: the table turn_restrictions was not read. Set problem.replace(turns=...)."
        )
    rows = rows.take(is_open)
    tail, head = parts.link_ends(rows)
    places = None
    if "geometry" in nodes:
        places = node_tables.coordinates(
            node_tables.with_points(nodes, rows.crs), tail + head + zones, report
        )
    lines = geometry.lines_in(rows, report)
    return one_way_links(
        rows, (tail, head), lines, places, report, {"direction": "direction", **chosen}, may_repeat=False
    )


def _is_open(links: Table, modes: list[Mode]) -> NDArray[np.bool_]:
    """A mode's letter is case-sensitive: t is transit, and T trucks."""
    letters = {mode.letter for mode in modes}
    return np.array([not letters.isdisjoint(str(cell or "")) for cell in links.column("modes")], bool)


def _free_time(links: Table, default: ByLinkType, is_chosen: bool, report: Report) -> NDArray[np.float64]:
    given = links.numbers("free_time", optional=True, infinite=True)
    if not (needed := np.isnan(given)).any():
        return given
    if is_chosen and default is None:
        links.refuse(needed, "free_time", "the time is missing. Fill it in, or pass speed= for such links")
    speed = links.numbers("speed", optional=True)
    unknown = needed & ~(speed > 0)
    if default is None and unknown.any():
        remedy = (
            "Fill it in, name another column in columns=, or pass speed= and lane_capacity= for such links"
        )
        name = "free_time" if "free_time" in links else "speed"
        links.require(name, remedy=f"{remedy}.")
        links.refuse(unknown, name, f"the link has neither a time nor a speed. {remedy}")
    speed = np.where(unknown, _by_link_type(links, unknown, default, "speed", report), speed)
    length = links.numbers("length", optional=True)
    links.require("length")
    links.refuse(needed & np.isnan(length), "length", "the length is missing. Fill it in")
    (report.note if needed.all() else report.warn)(
        f"{links.source}: for {count(needed.sum(), 'link')} without a time, it is the distance in "
        "metres over the speed in km/h, in minutes."
    )
    return np.where(needed, 0.06 * length / np.where(needed, speed, 1), given)


def _capacity(
    links: Table, free_time: NDArray[np.float64], default: ByLinkType, report: Report
) -> NDArray[np.float64]:
    if default is None:
        links.require("capacity", remedy="Name it in columns=, or pass lane_capacity=.")
        return parts.capacities(links, free_time, "Fill it in, or pass lane_capacity= for such links")
    given, lanes = (
        links.numbers("capacity", optional=True, infinite=True),
        links.numbers("lanes", optional=True),
    )
    per_lane = _by_link_type(links, needed := np.isnan(given), default, "lane_capacity", report)
    if unknown := np.count_nonzero(needed & ~(lanes > 0)):
        report.note(f"{links.source}: {count(unknown, 'link')} with neither capacity nor lanes got 1 lane.")
    return np.where(needed, per_lane * np.where(lanes > 0, lanes, 1), given)


def _by_link_type(
    links: Table, needed: NDArray[np.bool_], default: Any, name: str, report: Report
) -> NDArray[np.float64]:
    """The caller's default on the links that need it."""
    values = np.full(len(links), np.nan)
    if not needed.any():
        return values
    kinds = np.array(links.texts("link_type"))
    found = set(kinds[needed].tolist())
    is_by_type = hasattr(default, "items")
    by_type = (
        {str(k).lower(): value for k, value in default.items()}
        if is_by_type
        else dict.fromkeys(found, default)
    )
    if missing := sorted(found - by_type.keys()):
        raise InputError(f"{name} lacks the link_type {listing(map(repr, missing), len(missing), 20)}.")
    for kind in found:
        if not parts.weight(by_type[kind], name):
            raise InputError(f"{name} must be positive, not 0.")
        values[needed & (kinds == kind)] = by_type[kind]
    report.note(f"{links.source}: {name}= filled in {count(needed.sum(), 'link')}.")
    return values
