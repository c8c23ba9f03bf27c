"""Which links and turns the modes may use."""

import re
from collections.abc import Mapping

import numpy as np

from ..reader.cells import folded, is_missing, is_zero, key
from ..reader.reading import Reading
from ..reader.table import Mask, Table
from . import streets
from .vocabulary import Mode, Source

_KINDS = "(link|road|way|edge|street|fac|facility|func|functional)?(type|kind|class|category)(name)?"
_PATH = re.compile(
    "(foot|walk|bike|cycle|bicycle|bridle|pedestrian|shareduse|bus|rail|tram)(way|path|track|only)|"
    "sidewalk|crosswalk|pedestrian|path|steps|busguideway|rail|tram|transit|walk|bike"
)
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
    for use in re.split(r"[,;|/]", re.sub(r"[\[\]()]", "", folded(uses))):
        parts = list(map(key, use.split()))
        found += parts if (_CARS | _OTHERS).issuperset(parts) else [key(use)]
    return found


def admits_cars(table: Table, source: Source, reading: Reading) -> Mask:
    """What each row's `allowed_uses` says. A blank admits everyone."""
    groups = source.use_groups or {}

    question = "{} may or may not include cars. Write auto or another use, or define it in use_group.csv"
    reading.doubt(
        table,
        table.each("allowed_uses", lambda text: _is_unknown(names(text), groups)),
        "allowed_uses",
        question,
    )
    return table.each(
        "allowed_uses", lambda text: not text or any(_means_cars(u, groups) for u in names(text))
    )


def _is_unknown(uses: list[str], groups: Mapping[str, list[str]]) -> bool:
    return _CARS.isdisjoint(uses) and any(
        use and use not in groups and not _NO_CARS.search(use) for use in uses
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
        listed = {mode.letter, key(mode.name), *(_CARS if mode.letter == "c" else ())}
        if _is_letters(text) or text == mode.letter:
            return mode.letter in text
        return not listed.isdisjoint(names(text))

    texts = [""] * len(table) if "modes" not in table else table["modes"].cells.tolist()
    found = {text: is_missing(text) or includes(str(text).strip()) for text in set(texts)}
    return np.array([found.get(text, True) for text in texts], bool)


def _is_letters(text: str) -> bool:
    is_word = text.lower() in _CARS | _OTHERS or (len(text) > 4 and _NO_CARS.match(text.lower()))
    return text.isascii() and text.isalpha() and len(set(text)) == len(text) and not is_word


def _doubt_modes(links: Table, is_admitted: Mask, reading: Reading) -> None:
    """A word that names no known mode may well be the user's word for cars."""
    for row in np.flatnonzero(~is_admitted):
        text = str(links["modes"].cells[row]).strip()
        if not _is_letters(text) and _is_unknown([use for use in names(text) if len(use) > 1], {}):
            question = "{} may or may not include cars. Write c, car or another mode"
            return reading.doubt(links, np.arange(len(links)) == row, "modes", question)


def is_connector(links: Table, word: str = "connector") -> Mask:
    """Where the type of link has this word, or "centroid"."""
    is_typed = links.in_any(f"{_KINDS}|highway", lambda text: word in text or "centroid" in text)
    return is_typed | (links.flags("is_connector") == 1)


def _is_path(kind: str) -> bool:
    return bool(_PATH.fullmatch(key(kind)))


def closing_reasons(links: Table, source: Source, reading: Reading) -> list[str]:
    """For each link, the column and value that keep all the modes off it, or ""."""
    names_users = links.each("allowed_uses", bool) | links.each("modes", bool)
    is_admitted = np.any([has_mode(links, mode) for mode in source.modes], axis=0)
    _doubt_modes(links, is_admitted, reading)
    closes = {
        "allowed_uses": ~admits_cars(links, source, reading),
        "modes": ~is_admitted,
        "drive_access": links.flags("drive_access") == 0,
        "lanes": links.each("lanes", is_zero) & ~is_connector(links),  # A connector is no road with lanes.
        **{role: links.each(role, _is_path) & ~names_users for role in ("link_type", "facility_type")},
    }
    if source.is_gmns:
        closes["link_capacity"] = links.each("link_capacity", is_zero)
        closes["capacity"] = links.each("capacity", is_zero) & ~links.each("link_capacity", bool)
    reasons = streets.closing_tags(links)
    for role, is_closed in closes.items():
        for row in np.flatnonzero(is_closed):
            reasons[row] = reasons[row] or f"{links[role].label}={links[role].cells[row]}"
    # Under another heading, a railway may be meant to compete with the roads. A `kind` picks a link's cost.
    is_unsettled = ~names_users & ~np.array(list(map(bool, reasons)))
    for column in links.matching(f"(?!kind$)({_KINDS}|mode)"):
        if np.any(column.each(_is_path) & is_unsettled):
            remedy = f"To leave them out, pass columns={ {'link_type': column.label} }"
            reading.unless_ignored(
                str(column.label), f"{links.source}: {column.label} marks paths or rails. {remedy}"
            )
    return reasons
