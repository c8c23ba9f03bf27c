"""Which ways each row of a link table is driven."""

import re

import numpy as np
from numpy.typing import NDArray

from ..reader.cells import as_id, key
from ..reader.reading import Reading
from ..reader.table import NO, YES, Table
from . import streets
from .vocabulary import Source

Ways = NDArray[np.int_]
THERE, BOTH, BACK = 1, 0, -1


def _codes(there: str, both: str) -> dict[str, int]:
    spellings = {
        THERE: f"ab ft forward oneway {there}",
        BOTH: f"both b twoway bothways bidirectional alternating {both}",
        BACK: "ba tf reverse backward -1",
    }
    return {word: way for way, text in spellings.items() for word in text.split()}


_YES, _NO = " ".join(YES), " ".join(NO)
CODES = {
    "directed": _codes(there=_YES, both=_NO),
    "direction": _codes(there="1", both="0"),
    "oneway": _codes(there=_YES, both=_NO),
    "two_way": _codes(there=_NO, both=_YES),
}
# Geofabrik's and HERE's layers write F for "from the first node" and T for "towards it".
_LETTERS = {"f": THERE, "t": BACK, "b": BOTH}
_COMPASS = re.compile(
    "([nsewo]{1,3}|(north|south|east|west)+|in|out|up|down|left|right|inner|outer)(b|bound)?|"
    "c?cw|(anti|counter)?clockwise|[io]b"
)


def of_rows(source: Source, reading: Reading) -> tuple[Ways, list[str]]:
    """THERE, BOTH or BACK for each row, and the roles of the columns that said so."""
    rows, chosen = source.links, reading.chosen["links"]
    roles = [role for role in CODES if chosen.get(role)] or [role for role in CODES if role in rows]
    # Edges and rows marked as directed have had a street's tag applied, whatever it still says.
    if rows.has_values("directed") or (source.graph == "directed" and streets.are_streets(rows)):
        roles = [role for role in roles if role != "oneway" or chosen.get(role)]
    said = {
        role: ways for role in roles if (ways := _read(source, role, role in chosen, reading)) is not None
    }
    if source.graph == "undirected":
        for role, ways in said.items():
            question = "{} makes the edge one-way, but the graph is undirected. Pass a directed graph"
            reading.doubt(rows, ways != BOTH, role, question)
        return np.full(len(rows), BOTH), list(said)
    if not said:
        return _unsaid(rows, reading), []
    first, *others = said
    for role in others:
        question = f"{{}} disagrees with the column {rows[first].heading}. Correct one"
        reading.doubt(rows, said[role] != said[first], role, question)
    return said[first], list(said)


def _read(source: Source, role: str, is_chosen: bool, reading: Reading) -> Ways | None:
    """None for a column that is blank or means something else, such as a compass direction."""
    rows, spelled = source.links, source.links.each(role, _spelling, object)
    used, is_street_tag = set(spelled) - {""}, role == "oneway" and streets.are_streets(rows)
    codes = _LETTERS if used <= _LETTERS.keys() and ("b" in used or role == "direction") else CODES[role]
    is_compass = all(map(_COMPASS.fullmatch, used)) and "no" not in used
    if not (used or is_street_tag) or (role == "direction" and is_compass and not is_chosen):
        return None
    ways, is_blank = np.array([codes.get(word, THERE) for word in spelled]), spelled == ""
    unsaid, is_edge = BOTH if role == "oneway" else THERE, source.graph == "directed"
    is_unclear = role == "oneway" and (used <= {"f", "t"} or ("n" in used and bool(used & {"ft", "tf"})))
    # Where only the exceptions are filled in, a blank is the rule.
    needs_all = (role == "direction" or unsaid in ways[~is_blank]) and not (is_edge or is_street_tag)
    is_strange, turns_edge = [word not in codes for word in spelled], is_edge and role != "oneway"
    reading.doubt(rows, ~is_blank & is_strange, role, f"{{}} is not a value of {role}. Write 1, 0 or -1")
    reading.doubt(rows, ~is_blank & is_unclear, role, "{} may be yes, no or a direction. Write 1, 0 or -1")
    reading.doubt(rows, is_blank & needs_all, role, "the direction is missing. Fill it in")
    reading.doubt(rows, (ways == BACK) & turns_edge, role, "{} would turn a directed edge. Turn it yourself")
    if is_edge:
        return np.where(ways == BACK, THERE, ways)
    return np.where(is_blank & ~(is_street_tag & streets.implied_one_way(rows)), unsaid, ways)


def _spelling(text: str) -> str:
    text = text.replace("\u2212", "-").removeprefix("+")
    return str(as_id(text)) if text.lstrip("-")[:1].isdigit() and "e" not in text else key(text) or text


def _unsaid(rows: Table, reading: Reading) -> Ways:
    """Without a column of directions, a side of a pair is driven if its capacity or its time is filled in."""
    # To GMNS, dir_flag only says how a line is drawn. Some of its dialects take it for the direction.
    is_drawn = "geometry" in rows or "geometry_id" in rows
    is_doubtful = rows.each("dir_flag", lambda text: _spelling(text) in ("0", "2", "0" if is_drawn else "-1"))
    question = "{} may or may not be the direction of travel. If so, pass columns={'direction': 'dir_flag'}"
    reading.doubt(rows, is_doubtful, "dir_flag", question)
    paired = [role for role in ("capacity", "free_time") if role in rows and rows[role].back]
    if not paired:
        return np.full(len(rows), THERE)
    reading.note(f"{rows.source} has no direction, so the AB and BA sides that are filled in are driven.")
    is_used = []
    for is_back in (False, True):
        side = rows.along(np.arange(len(rows)), np.full(len(rows), is_back))
        values = np.array([side.numbers(role, optional=True, infinite=True) for role in paired])
        is_used.append(np.any(values > 0 if "capacity" in paired else values >= 0, axis=0))
    there, back = is_used
    return np.where(back, np.where(there, BOTH, BACK), THERE)
