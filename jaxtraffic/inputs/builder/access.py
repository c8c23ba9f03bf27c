"""Which links and turns the modes may use."""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from ..reader.cells import is_missing, is_zero, key
from ..reader.reading import Reading
from ..reader.table import Mask, Table
from . import streets
from .vocabulary import Mode, Source

_KINDS = ("link_type", "facility_type", "highway")
_CARS = {
    *("all", "any", "a", "auto", "autos", "automobile", "car", "cars", "sov", "drive", "drivealone"),
    *("motor", "motorized", "motorised", "motorcar", "motorvehicle", "motorvehicles"),
    *("vehicle", "vehicles", "allvehicles", "passenger", "passengercar", "passengercars", "passengervehicle"),
}
_OTHERS = {
    *("walk", "foot", "ped", "bike", "bicycle", "bus", "coach", "transit"),
    *("truck", "trucks", "hov", "hov2", "hov3", "taxi"),
}

_NO_CARS = re.compile(
    "walk|foot|ped|bike|cycl|bus|coach|transit|truck|hov|taxi|rail|tram|train|metro|subway|ferry|scooter|"
    "emergency|non|freight|goods|hgv|psv|horse|closed"
)


def names(uses: str) -> list[str]:
    """Each use is a whole name. Spaces separate uses only if every word is one: "passenger rail" is not."""
    found = []
    for use in re.split(r"[,;|/]", re.sub(r"[\[\]()]", "", unicodedata.normalize("NFKC", uses))):
        parts = list(map(key, use.split()))
        found += parts if (_CARS | _OTHERS).issuperset(parts) else [key(use)]
    return found


def admits_cars(table: Table, source: Source, reading: Reading) -> Mask:
    """What each row's `allowed_uses` says. A blank admits everyone."""
    groups = source.use_groups or {}

    def is_unknown(text: str) -> bool:
        uses = set(names(text)) - {""}
        return _CARS.isdisjoint(uses) and any(use not in groups and not _NO_CARS.search(use) for use in uses)

    question = "{} may or may not include cars. Write auto or another use, or define it in use_group.csv"
    reading.doubt(table, table.each("allowed_uses", is_unknown), "allowed_uses", question)
    return table.each(
        "allowed_uses", lambda text: not text or any(_means_cars(u, groups) for u in names(text))
    )


def _means_cars(use: str, groups: Mapping[str, list[str]]) -> bool:
    """The members of a use group may be groups too."""
    reached, waiting = {use}, [use]
    while waiting:
        new = set(groups.get(waiting.pop(), ())) - reached
        reached |= new
        waiting += new
    members = {name for name in reached if name not in groups or name in groups[name]}
    # A group called "auto" may list kinds of car by names of its own.
    return not _CARS.isdisjoint(members) or not (_CARS.isdisjoint(reached) or members <= _OTHERS)


def has_mode(table: Table, mode: Mode) -> Mask:
    """What each row's `modes` says, in words or in case-sensitive letters: t is transit, and T trucks."""

    def includes(text: str) -> bool:
        is_letters = text.isalpha() and len(set(text)) == len(text) and text.lower() not in _CARS | _OTHERS
        listed = {mode.letter, key(mode.name), *(_CARS if mode.letter == "c" else ())}
        return (
            mode.letter in text if is_letters or text == mode.letter else not listed.isdisjoint(names(text))
        )

    texts = [""] * len(table) if "modes" not in table else table["modes"].cells.tolist()
    found = {text: is_missing(text) or includes(str(text).strip()) for text in set(texts)}
    return np.array([found.get(text, True) for text in texts], bool)


def is_connector(links: Table, word: str = "connector") -> Mask:
    """Where the type of link has this word, or "centroid"."""
    kinds = [links.each(role, lambda text: word in text or "centroid" in text) for role in _KINDS]
    return np.logical_or.reduce(kinds)


def closing_reasons(links: Table, source: Source, reading: Reading) -> list[str]:
    """For each link, the column and value that keep all the modes off it, or ""."""
    names_users = links.each("allowed_uses", bool) | links.each("modes", bool)
    closes = {
        "allowed_uses": ~admits_cars(links, source, reading),
        "modes": ~np.any([has_mode(links, mode) for mode in source.modes], axis=0),
        "drive_access": links.flags("drive_access") == 0,
        "lanes": links.each("lanes", is_zero) & ~is_connector(links),  # A connector is no road with lanes.
        **{role: links.each(role, streets.PATHS.__contains__) & ~names_users for role in _KINDS[:2]},
    }
    if source.is_gmns:
        closes["link_capacity"] = links.each("link_capacity", is_zero)
        closes["capacity"] = links.each("capacity", is_zero) & ~links.each("link_capacity", bool)
    reasons = streets.closing_tags(links)
    for role, is_closed in closes.items():
        for row in np.flatnonzero(is_closed):
            reasons[row] = reasons[row] or f"{links[role].label}={links[role].cells[row]}"
    return reasons
