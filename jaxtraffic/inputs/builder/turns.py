"""Penalties and bans, from GMNS's movements between links or from restrictions between nodes."""

import math
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ...errors import listing
from ...labels.links import rows_by_key
from ..reader.cells import as_id
from ..reader.reading import Reading, count
from ..reader.table import Table
from . import access
from .doubts import has_numbers, overlooked
from .links import Links
from .times import Times

Turn = tuple[int, int]


def penalties(table: Table, links: Links, times: Times, reading: Reading) -> dict[tuple[Any, Any], float]:
    """By pair of link ids, for the turns that are not free."""
    is_movements, ends = "ib_link_id" in table, links.ends
    found = (_movements if is_movements else _restrictions)(table, links, reading)
    factor = times.factor(table, "penalty", "second" if is_movements else None)
    costly = {turn: factor * time for turn, time in found.items() if time}
    described = {ends[before][1] for before, _ in found}
    unlisted = [turn for turn in all_turns(ends, described) if turn not in found]
    onward = [ends[before][1] for before, after in unlisted if ends[before] != ends[after][::-1]]
    if (ban := reading.get("ban_unlisted_turns")) is None and is_movements:
        ban = bool(costly)  # U-turns alone are no question. They matter only as a way round a penalty.
        if onward:
            reading.leave_open(
                f"{table.source} omits {count(len(onward), 'turn')} at the nodes that it describes, such as "
                f"{onward[0]}. Pass ban_unlisted_turns=True to ban them, or ban_unlisted_turns=False."
            )
    if costly := costly | dict.fromkeys(unlisted if ban else (), math.inf):
        reading.note(f"{table.source} gives {count(len(costly), 'turn')} a penalty or a ban.")
    if any(map(has_numbers, table.matching("capacity"))):
        reading.unless_ignored("turn_capacity", f"{table.source} gives turns a capacity. Remove that")
    if not table.has_values("penalty"):
        overlooked(table, "penalty", reading)
    for column in table.matching("(is)?(ban|banned|prohibited|forbidden|allowed|permitted|restriction)"):
        if not column.is_blank:
            fault = f"{table.source}: the column {column.label} would not be applied"
            reading.unless_ignored(str(column.label), f"{fault}. Write a ban as a penalty of inf")
    return {(links.ids[before], links.ids[after]): time for (before, after), time in costly.items()}


def all_turns(ends: Sequence[tuple[Any, Any]], nodes: Container[Any]) -> list[Turn]:
    """The rows of each link into one of these nodes and each link out of it."""
    leaving = rows_by_key(tail for tail, _ in ends)
    return [(a, b) for a, (_, node) in enumerate(ends) if node in nodes for b in leaving.get(node, ())]


def _ids(table: Table, role: str, optional: bool = False) -> list[Any]:
    return list(map(as_id, table.ids(role, optional=optional)))


def _movements(table: Table, links: Links, reading: Reading) -> dict[Turn, float]:
    """Penalties are seconds, and a blank is none. A turn may have a row for each lane: the least counts."""
    seconds = np.nan_to_num(table.numbers("penalty", optional=True, infinite=True), posinf=np.inf)
    is_open = np.any([access.has_mode(table, mode) for mode in links.source.modes], axis=0)
    penalty = np.where(is_open & access.admits_cars(table, links.source, reading), seconds, np.inf).tolist()
    rows = links.source.links
    ids = _ids(rows, "link") if "link" in rows else range(1, len(rows) + 1)
    ways = rows_by_key(ids[row] for row in links.rows)
    left_out, is_stray, found = set(ids) - ways.keys(), [], dict[Turn, float]()
    named = _ids(table, "ib_link_id"), _ids(table, "ob_link_id"), _ids(table, "via_node", optional=True)
    for before, after, node, time in zip(*named, penalty, strict=True):
        pairs = [(a, b, links.ends[a][1]) for a in ways.get(before, ()) for b in ways.get(after, ())]
        turns = [(a, b) for a, b, via in pairs if via == links.ends[b][0] and node in (None, as_id(via))]
        found |= {turn: min(found.get(turn, math.inf), time) for turn in turns}
        is_stray.append(not turns and before not in left_out and after not in left_out)
    fault = "the links do not exist, or do not meet at the node. Correct or remove the row"
    reading.leave_open(table.fault(is_stray, "ib_link_id", fault))
    return found


def _restrictions(table: Table, links: Links, reading: Reading) -> dict[Turn, float]:
    """Penalties are in the unit of the links' times, and a blank is a ban."""
    modes = np.sum([access.has_mode(table, mode) for mode in links.source.modes], axis=0)
    if fault := table.fault(modes % len(links.source.modes), "modes", "a turn cannot differ by class"):
        reading.unless_ignored("turn_restrictions", f"{fault} Read one mode at a time")
    table = table.take(modes == len(links.source.modes))
    penalty = np.nan_to_num(table.numbers("penalty", optional=True, infinite=True), nan=np.inf, posinf=np.inf)
    between = rows_by_key((as_id(tail), as_id(head)) for tail, head in links.ends)
    nodes, found = [_ids(table, role) for role in ("from_node", "via_node", "to_node")], dict[Turn, float]()
    for start, via, end, time in zip(*nodes, penalty.tolist(), strict=True):
        turns = [(a, b) for a in between.get((start, via), ()) for b in between.get((via, end), ())]
        found |= {turn: max(found.get(turn, 0), time) for turn in turns}
    rows = links.source.links
    if lost := set().union(*nodes) - {*_ids(rows, "tail"), *_ids(rows, "head")}:
        reading.leave_open(f"{table.source} names node {listing(lost, len(lost))}, on no link. Correct it.")
    return found
