"""Writing a problem as a GMNS folder that reads back as the same problem."""

import math
import re
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...inputs.builder import units
from ...inputs.builder.turns import all_turns
from ...inputs.builder.vocabulary import SPENT
from ...inputs.reader.cells import is_missing, key, readings
from ...inputs.reader.headings import spellings
from ...inputs.reader.reading import Reading
from ...inputs.reader.shapes import as_wkt
from ...inputs.reader.text import as_path
from ...model.network import Network
from ...model.problem import Problem
from ..output import atomic, csv_text
from ..records import attributes, cost_columns, require_plain
from .day import by_time, trips_by_period

_NEVER_FULL = 10**9
"""Stands for an infinite capacity where readers want a whole number."""
_ALL_DAY = {
    "VDF_fftt1": "VDF_fftt",
    "VDF_cap1": "link_capacity",
    "VDF_alpha1": "VDF_alpha",
    "VDF_beta1": "VDF_beta",
    "VDF_preload1": "VDF_preload",
}


def write_gmns(
    problem: Problem, folder: Any, *, length_unit: str | None = None, overwrite: bool = False
) -> None:
    """Write a problem with BPR costs and fixed demand as link.csv, node.csv and demand.csv.

    The cost goes into the `VDF_` columns of Path4GMNS, with times as they are; other tools take them to be
    minutes. Turns go into movement.csv. Where needed, links get the extra columns `fixed_cost` and
    `toll_weight`. A day's demand.csv has the columns `period` and `hours`, and link_tod.csv holds what its
    periods change.

    Args:
        problem: What to write.
        folder: It is created if it does not exist.
        length_unit: The unit of `network.length`. If given, it is declared in config.csv.
        overwrite: Whether to replace files that exist.
    """
    import pandas as pd

    require_plain(problem, "GMNS", holds=("turns", "periods"))
    if problem.tolls is None and any(period.tolls is not None for period in problem.periods):
        problem = problem.replace(tolls=0.0)  # So that their weight is written.
    network, reading = problem.network, Reading()
    unit = None if length_unit is None else units.unit(length_unit, "length_unit")
    tables = {"link": _links(problem, unit, reading), "node": _nodes(network), "demand": _demand(problem)}
    if problem.periods:  # VDF_cap1 would be taken for the first period's, of all its hours.
        tables["link"] = {_ALL_DAY.get(name, name): values for name, values in tables["link"].items()}
    timed = by_time(problem, tables["link"]["lanes"])
    if unit or network.crs:
        config = {"dataset_name": problem.name, "long_length": unit and unit.replace("metre", "meter")}
        config |= {"crs": network.crs, "version_number": "0.96"}
        tables["config"] = {name: [value] for name, value in config.items() if value is not None}
    try:
        (path := as_path(folder)).mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        raise InputError(f"Cannot create the folder {folder}: {error}.") from None
    if problem.turns is not None or (path / "movement.csv").exists():  # Old turns must not stay.
        tables["movement"] = _movements(problem)
    if timed["link_id"] or (path / "link_tod.csv").exists():
        tables["link_tod"] = timed
    with reading, ExitStack() as files:
        drafts = {name: files.enter_context(atomic(path / f"{name}.csv", overwrite)) for name in tables}
        for name, columns in tables.items():
            drafts[name].write_bytes(csv_text(pd.DataFrame(columns), line_end="\r\n").encode())


def _links(problem: Problem, unit: str | None, reading: Reading) -> dict[str, Any]:
    network, cost = problem.network, cost_columns(problem)
    carried, free_time = attributes(network), cost["free_time"]
    # GMNS readers take a link without capacity for a footpath. Here it is a link that never congests.
    capacity = np.where(cost["capacity"] == 0, np.inf, cost["capacity"])
    lanes = _lanes(_numbers(carried.get("lanes"), network.num_links), reading)
    length = _numbers(network.length, network.num_links)
    is_timed = (free_time > 0) & np.isfinite(free_time)
    filled_length = np.where(np.isnan(length), np.where(is_timed, free_time, 1), length)
    speed_unit = units.matching_speed(unit or "mile")
    per_hour = 60 * units.METRES[unit or "mile"] / units.METRES_PER_HOUR[speed_unit]
    speed = np.where(
        is_timed & (filled_length > 0), per_hour * filled_length / np.where(is_timed, free_time, 1), 60
    )
    given_speed = _numbers(carried.get("free_speed"), network.num_links)
    columns = {
        "link_id": network.link_ids,
        "from_node_id": network.tail,
        "to_node_id": network.head,
        "directed": 1,
        "length": filled_length,
        "lanes": lanes,
        "capacity": np.where(np.isinf(capacity), _NEVER_FULL, capacity / lanes),
        "free_speed": np.where(np.isnan(given_speed), speed, given_speed),
        "VDF_fftt1": free_time,
        "VDF_cap1": capacity,
        "VDF_alpha1": cost["b"],
        "VDF_beta1": cost["power"],
    }
    if np.isnan(length).any():
        columns["has_length"] = (~np.isnan(length)).astype(int)
    if "background" in cost:
        columns["VDF_preload1"] = cost["background"]
    columns |= {name: cost[name] for name in ("fixed_cost", "toll", "toll_weight") if name in cost}
    if "allowed_uses" in carried:
        columns["allowed_uses"] = list(map(_open_to_cars, carried["allowed_uses"].tolist()))
    if network.geometry:
        columns |= {"dir_flag": 1, "geometry": [None if p is None else as_wkt(p) for p in network.geometry]}
    taken = {*map(key, columns), *spellings(SPENT)}
    return columns | {name: values for name, values in carried.items() if key(name) not in taken}


def _numbers(column: NDArray[Any] | None, size: int) -> NDArray[np.float64]:
    """NaN where there is no number."""
    if column is None:
        return np.full(size, np.nan)
    return np.array([readings(cell).get(".", np.nan) for cell in column.tolist()])


def _lanes(given: NDArray[np.float64], reading: Reading) -> NDArray[np.int64]:
    lanes = np.where((given > 0) & np.isfinite(given), given, 1)
    if (lanes % 1).any():
        reading.warn("GMNS has whole lanes only, so lanes were rounded up. Each link keeps its capacity.")
    return np.ceil(lanes).astype(np.int64)


def _open_to_cars(uses: Any) -> str:
    """Every link of a problem is. Other readers know that by the words auto and all alone."""
    text = "" if is_missing(uses) else str(uses)
    return text if not text or {"auto", "all"} & set(re.split(r"[,; ]+", text)) else f"{text}, auto"


def _movements(problem: Problem) -> dict[str, Any]:
    """All turns at each node that has a penalty, since a reader may take the others to be banned."""
    network = problem.network
    minutes = np.asarray(problem.turns.penalty).tolist() if problem.turns else []
    penalty = dict(zip(problem.turn_rows, minutes, strict=True))
    turns = all_turns(network.ends, {network.ends[before][1] for before, _ in penalty})
    before, after = np.array(turns, np.intp).reshape(-1, 2).T
    return {
        "mvmt_id": np.arange(1, len(turns) + 1),
        "node_id": network.head[before],
        "ib_link_id": network.link_ids[before],
        "ob_link_id": network.link_ids[after],
        "type": [_kind_of_turn(network, *turn) for turn in turns],
        "penalty": [60 * penalty.get(turn, 0.0) for turn in turns],
    }


def _kind_of_turn(network: Network, before: int, after: int) -> str:
    nodes = [network.tail_index[before], network.head_index[before], network.head_index[after]]
    if nodes[0] == nodes[2] or network.coordinates is None:
        return "uturn" if nodes[0] == nodes[2] else "thru"
    (ax, ay), (bx, by) = np.diff(network.coordinates[nodes], axis=0)
    angle = math.atan2(ax * by - ay * bx, ax * bx + ay * by)
    return "left" if angle > math.pi / 4 else "right" if angle < -math.pi / 4 else "thru"


def _nodes(network: Network) -> dict[str, Any]:
    zone_of: dict[Any, Any] = {}
    for zone, members in network.zone_nodes.items():
        for node in members:
            if zone_of.setdefault(node, zone) != zone:
                raise InputError(
                    f"Node {node} is in the zones {zone_of[node]} and {zone}, but GMNS allows one."
                )
    nodes = network.nodes.tolist()
    x, y = np.full((2, len(nodes)), np.nan) if network.coordinates is None else network.coordinates.T
    is_placed, closed = np.isfinite(x + y), set(network.no_through.tolist())
    columns = {
        "node_id": network.nodes,
        "x_coord": np.where(is_placed, x, 0),
        "y_coord": np.where(is_placed, y, 0),
        "zone_id": np.fromiter(map(zone_of.get, nodes), object, len(nodes)),
        "node_type": ["centroid" if node in zone_of else "" for node in nodes],
        "no_through": [int(node in closed) for node in nodes],
    }
    if not is_placed.all():
        columns["has_coordinates"] = is_placed.astype(int)
    return columns


def _demand(problem: Problem) -> dict[str, Any]:
    zones, demand = problem.network.zones, trips_by_period(problem)
    listed = demand > 0
    unnamed = np.flatnonzero(~listed.any(axis=(0, 1)) & ~listed.any(axis=(0, 2)))
    listed[0, unnamed, unnamed] = True  # A zone without trips is still a zone, and so is a period.
    listed[:, 0, 0] |= ~listed.any(axis=(1, 2))
    period, origin, destination = np.nonzero(listed)
    columns = {"o_zone_id": zones[origin], "d_zone_id": zones[destination], "volume": demand[listed]}
    if problem.periods:
        columns["period"] = np.array(problem.period_names, object)[period]
        columns["hours"] = np.array([float(each.hours) for each in problem.periods])[period]
    return columns
