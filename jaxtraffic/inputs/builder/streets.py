"""OpenStreetMap's tags, as a table's columns or as OSMnx leaves them on a graph's edges."""

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..reader.cells import folded, is_missing, words
from ..reader.table import Floats, Mask, Table
from .vocabulary import ACCESS_TAGS

Values = tuple[str, ...]


class RoadType(NamedTuple):
    """What is assumed of a road whose tags say no more: km/h, lanes each way, vehicles per lane and hour."""

    speed: float
    lanes: float
    lane_capacity: float


ROAD_TYPES = {
    "motorway": RoadType(110, 2, 2000),
    "trunk": RoadType(80, 2, 1800),
    "primary": RoadType(60, 1, 1200),
    "secondary": RoadType(50, 1, 1000),
    "tertiary": RoadType(40, 1, 800),
    "unclassified": RoadType(40, 1, 600),
    "residential": RoadType(30, 1, 600),
    "service": RoadType(20, 1, 300),
    "living_street": RoadType(10, 1, 300),
}
ROAD_TYPES |= {f"{name}_link": road._replace(lanes=1) for name, road in ROAD_TYPES.items()}
_NOT_FOR_CARS = {
    *("footway", "sidewalk", "crosswalk", "pedestrian", "path", "steps", "cycleway", "bikeway", "bridleway"),
    *("busway", "bus_guideway", "rail", "railway", "walk", "bike"),
    *("corridor", "elevator", "platform", "construction", "proposed", "planned", "abandoned", "razed"),
    *("track", "raceway", "escape", "escalator", "via_ferrata", "bus_stop"),
    *(f"track_grade{grade}" for grade in range(1, 6)),
}
_BARRED = {
    *("no", "false", "private", "permit", "agricultural", "forestry", "delivery"),
    *("emergency", "military", "bus", "psv", "taxi", "hgv", "foot", "walk", "bicycle", "bike"),
}
_SHORTEST_USUAL_STREET = 30  # In metres, as a network's median.
_TWO_WAY = {"false", "no", "0", "0.0", "alternating"}
_LOCAL = {"destination", "customers", "residents"}
_BARRIERS = {"bollard", "block", "bus_trap", "cycle_barrier", "jersey_barrier", "kissing_gate", "stile"}
_KMH_PER_UNIT = {"km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": 1.609344, "knots": 1.852}
_NAMED_SPEEDS = {
    "urban": 50,
    "rural": 90,
    "trunk": 100,
    "motorway": 130,
    "none": 130,
    "living_street": 10,
    "walk": 6,
}


def tag(table: Table, name: str) -> list[Values]:
    """Each row's values, sorted: OSMnx lists them in no particular order, and mappers join them by | or ;."""
    if name not in table:
        return [()] * len(table)
    return [
        () if cell != "none" and is_missing(cell) else _split(str(cell))
        for cell in table[name].cells.tolist()
    ]


@lru_cache(4096)
def _split(text: str) -> Values:
    parts = re.split("[,|;]" if text.startswith("[") else "[|;]", folded(text))  # A list may come as text.
    return tuple(sorted(filter(None, (part.strip("[]' ") for part in parts))))


def are_streets(links: Table) -> bool:
    """Whether the rows come from OpenStreetMap. Elsewhere a column `highway` may hold a road's number."""
    kinds = {kind for values in set(tag(links, "highway")) for kind in values}
    if not kinds.isdisjoint({*ROAD_TYPES, *_NOT_FOR_CARS, "road"}):
        return True
    if not links.has_values("length"):
        return links.has_values("maxspeed")
    # Any table may have such speeds, so its lengths must look like OSMnx's too.
    has_speeds = links.has_values("maxspeed") or "speed_kph" in links.headings
    is_plain = has_speeds and words(links["length"].label) == "length"
    return is_plain and bool(np.nanmedian(links.numbers("length", optional=True)) >= _SHORTEST_USUAL_STREET)


def implied_one_way(links: Table) -> Mask:
    kinds = zip(tag(links, "highway"), tag(links, "junction"), strict=True)
    return np.array([not {"motorway", "roundabout", "circular"}.isdisjoint(a + b) for a, b in kinds], bool)


def _sided(links: Table, name: str, opposite: bool = False) -> list[Values]:
    """The tag's form for each link's own direction, such as `lanes:backward`, or for the opposite one."""
    if f"{name}_forward" not in links and f"{name}_backward" not in links:
        return [()] * len(links)
    is_back = np.zeros(len(links), bool) if links.is_back is None else links.is_back.copy()
    is_back ^= np.array([values in [("true",), ("1",)] for values in tag(links, "reversed")], bool)
    sides = zip(
        tag(links, f"{name}_forward"), tag(links, f"{name}_backward"), is_back ^ opposite, strict=True
    )
    return [backward if turned else forward for forward, backward, turned in sides]


def _directed(links: Table, name: str) -> list[Values]:
    return [own or both for own, both in zip(_sided(links, name), tag(links, name), strict=True)]


def _access(table: Table) -> list[tuple[str, Values]]:
    """For each row, the narrowest access tag that it has, and its values."""
    found: list[tuple[str, Values]] = [("", ())] * len(table)
    for name in reversed(ACCESS_TAGS):
        if any(role.startswith(name) for role in table.roles):
            pairs = zip(found, _directed(table, name), strict=True)
            found = [(name, new) if new else old for old, new in pairs]
    return found


def closing_tags(links: Table) -> list[str]:
    """The tag that keeps cars off each link, or ""."""
    tags = _access(links), tag(links, "highway"), tag(links, "service"), _sided(links, "lanes")
    return list(map(_closing_tag, *tags))


@lru_cache(4096)
def _closing_tag(access: tuple[str, Values], highway: Values, service: Values, own_lanes: Values) -> str:
    """Of a merged edge's several values, one is enough. A track may be opened to cars by name."""
    name, values = access
    barred = _NOT_FOR_CARS - {"track"} if name in ACCESS_TAGS[:2] else _NOT_FOR_CARS
    closing = [f"{name}={value}" for value in values if value in _BARRED]
    closing += [f"{name}=0" for value in values if value in ("0", "0.0") and name in ACCESS_TAGS[:2]]
    closing += ["lanes in its direction=0" for value in own_lanes if value in ("0", "0.0")]
    closing += [f"service={value}" for value in service if value in ("private", "emergency_access")]
    closing += [f"highway={kind}" for kind in highway if kind in barred]
    return closing[0] if closing else ""


def for_local_traffic(links: Table) -> Mask:
    return np.array([not _LOCAL.isdisjoint(access) for _, access in _access(links)], bool)


def barriers(nodes: Table) -> Mask:
    """The nodes that stop cars, such as a bollard or a private gate."""
    rows = zip(tag(nodes, "barrier"), _access(nodes), strict=True)
    stops = [kind and (_BARRED & {*access} if access else _BARRIERS & {*kind}) for kind, (_, access) in rows]
    return np.array(list(map(bool, stops)), bool)


def defaults(links: Table, name: str) -> Floats:
    """A field of each link's road type, or of the least of its types."""
    other = ROAD_TYPES["unclassified"]
    types = (
        min((ROAD_TYPES[k] for k in kinds if k in ROAD_TYPES), default=other)
        for kinds in tag(links, "highway")
    )
    return np.array([getattr(road, name) for road in types], float)


def speeds(links: Table) -> Floats:
    """The mean of each link's limits in km/h, or NaN if it has none that can be read."""
    limits = _directed(links, "maxspeed")
    bare = "mph" if "maxspeed" in links and words(links["maxspeed"].label).endswith("mph") else "km/h"
    known = {values: [limit for value in values if (limit := _kmh(value, bare))] for values in set(limits)}
    return np.array([math.fsum(kmh) / len(kmh) if (kmh := known[values]) else np.nan for values in limits])


def _kmh(value: str, bare_unit: str) -> float | None:
    if number := re.fullmatch(r"(?:[a-z-]+:zone:?)?(\d+(?:[.,]\d+)?)\s*([a-z/]*)", value):
        return float(number[1].replace(",", ".")) * _KMH_PER_UNIT.get(number[2] or bare_unit, 0)
    return _NAMED_SPEEDS.get(value.rpartition(":")[2])


def lanes(links: Table, ends: list[tuple[Any, Any]]) -> Floats:
    """Lanes in each link's direction, at its narrowest. The tag `lanes` counts both directions of a road."""
    pairs = set(ends)
    unsaid = implied_one_way(links) | [(head, tail) not in pairs for tail, head in ends]
    flags = zip(tag(links, "oneway"), unsaid, strict=True)
    is_one_way = [_TWO_WAY.isdisjoint(said) if said else implied for said, implied in flags]
    counts = tag(links, "lanes"), _sided(links, "lanes"), _sided(links, "lanes", opposite=True)
    total, own, opposite = (np.array(list(map(_least, values))) for values in counts)
    share = np.maximum(1, np.where(np.isnan(opposite), total / 2, total - opposite))
    return np.where(np.isnan(own), np.where(is_one_way, total, share), own)


def _least(values: Values) -> float:
    return min((float(value) for value in values if re.fullmatch(r"[1-9]\d*(\.\d+)?", value)), default=np.nan)
