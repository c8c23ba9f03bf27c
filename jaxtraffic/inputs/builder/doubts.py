"""A link table that can be read, but probably does not say what its author meant."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from difflib import get_close_matches
from typing import Any

from ...errors import listing
from ..reader.cells import is_missing, key, readings, words
from ..reader.headings import spellings
from ..reader.reading import Reading
from ..reader.table import NO, Column, Table
from .vocabulary import LINKS

_KNOWN = spellings(LINKS)
_RESEMBLING = {
    "b": "(.*_)?alpha(_.*)?|bpr_a",
    "power": "(.*_)?(beta|power|exponent)(_.*)?",
    "background": "(.*_)?(pre_?load|background).*|(fixed|base)_(flow|volume|traffic)",
    "toll": "(.*_)?tolls?(?!_?(able|min|max|id|road))(_.*|\\d+)?",
    "lanes": "((total|thru|through|num|nr|no)_?)?lanes(_(total|am|pm))?",
    "speed": "(speed_?limit|posted_?speed|ff_?speed|speed)(_.*)?",
    "lane_capacity": "(.*_)?cap(acity)?(_.*)?",
    "penalty": "(.*_)?(penalty|delay|cost|time|seconds|minutes)(_.*)?",
}
"""The headings that suggest a role."""
_OF_THE_COST = re.compile(
    "q?vdf.*|bpr.*|(delay|cost)function|phf|peakhourfactor|cap(acity)?(factor|multiplier)"
)
# Parameters of queue models, which leave BPR as it is, and a repeat of the speed in mph.
_HARMLESS = re.compile(r"vdf(gamma|mu|theta|cd|cp|n|s|freespeedmph)\d*")
_STATUS = re.compile("(is)?(active|enabled|open)|(link)?status")
_NOT_IN_USE = {*NO, "closed", "inactive", "disabled", "planned", "proposed"}
_MOST_SUSPECTS = 5
_NUMBER = re.compile(r"\d+")


def unused_columns(links: Table, is_gmns: bool, reading: Reading) -> None:
    """A default would otherwise stand in quietly for a column that the user thinks was read."""
    chosen, names = reading.chosen["links"], {key(column.label): column for column in links.spare}
    if "b" in links and "b" not in chosen and (a := names.get(re.sub("b$", "a", key(links["b"].heading)))):
        reading.leave_open(
            f"{links.source} has a column {a.heading}, so {links['b'].heading} may not be BPR's b. "
            f"Pass columns={ {'b': links['b'].heading} } if it is, or else columns={ {'b': None} }."
        )
    absent = {role for role in ("b", "power", "background", "toll") if not links.has_values(role)}
    absent |= {"toll"} if is_gmns else set()  # Its dialects have a toll for each mode.
    absent -= {*chosen, "toll"} if reading.get("toll_weight") == 0 else {*chosen}
    doubted = [column for role in sorted(absent) for column in overlooked(links, role, reading)]
    for name, column in names.items():
        if name in _KNOWN or _HARMLESS.fullmatch(name) or column in doubted:
            continue
        label, unread = str(column.label), f"{links.source}: the column {column.label} would not be applied."
        if re.fullmatch("(time)?period|tod|scenario", name) and len(set(map(str, column.cells))) > 1:
            reading.unless_ignored(
                label, f"{links.source} has rows for more than one {label}. Keep those of one"
            )
        elif _OF_THE_COST.fullmatch(name) and not _is_neutral(column, name):
            reading.unless_ignored(label, f"{unread} Costs are plain BPR for one period. Name it in columns=")
        elif _STATUS.fullmatch(name) and 0 < column.each(_NOT_IN_USE.__contains__).sum() < len(links):
            reading.unless_ignored(label, f"{unread} Remove the rows that are not in use")
        elif re.fullmatch("oneway(motorcar|motorvehicle|vehicle)", name) and not column.is_blank:
            reading.unless_ignored(label, f"{unread} Put its values into oneway")


def overlooked(table: Table, role: str, reading: Reading) -> list[Column]:
    """Leave open the columns of numbers that may hold a role for which a default is about to stand in."""
    found = []
    for column in table.spare:
        name, label = key(column.label), str(column.label)
        near = get_close_matches(name, ["alpha", "power", "preload"], cutoff=0.82)
        is_alike = re.fullmatch(_RESEMBLING[role], words([*near, label][0]))
        if is_alike and name not in _KNOWN and has_numbers(column):
            remedy = f"If it is the {role}, pass columns={ {role: label} }"
            reading.unless_ignored(
                label, f"{table.source}: the column {label} would not be applied. {remedy}"
            )
            found.append(column)
    return found


def has_numbers(column: Column, *neutral: float) -> bool:
    """Whether a column holds any number but 0 and these."""
    cells = {
        str(cell) for side in (column, column.back) if side for cell in side.cells if not is_missing(cell)
    }
    return any(found and {0, *neutral}.isdisjoint(found.values()) for found in map(readings, cells))


def _is_neutral(column: Column, name: str) -> bool:
    if re.search("plf|phf|factor|multiplier", name):
        return not has_numbers(column, 1, -1)
    texts = {str(cell).strip().lower() for cell in column.cells if not is_missing(cell)}
    return not has_numbers(column) and all(readings(text) or text in ("bpr", "all") for text in texts)


def misspelt_nodes(
    degree: Counter[Any], listed: Container[Any], zones: Iterable[Any], reading: Reading
) -> None:
    """Text ids that differ only in case, accents or punctuation, and dead ends that resemble another id."""
    if not any(isinstance(node, str) for node in degree):
        return
    alike = defaultdict(list)
    for node in degree:
        alike[_folded(node)].append(node)
    groups = [group for group in alike.values() if _may_be_one(group) and not all(n in listed for n in group)]
    explained = set(zones).union(*groups)
    texts = [node for node in degree if isinstance(node, str)]
    dead_ends = [node for node in texts if degree[node] == 1 and node not in listed and node not in explained]
    for node in dead_ends[:_MOST_SUSPECTS]:
        others = [n for n in texts if degree[n] > 1 and _NUMBER.findall(n) == _NUMBER.findall(node)]
        groups += [[near, node] for near in get_close_matches(node, others, n=1, cutoff=0.75)]
    if groups:
        named = listing((" and ".join(map(repr, group[:4])) for group in groups), len(groups))
        reading.unless_ignored("spelling", f"{named} would be different nodes. If they are one, spell it so")


def _may_be_one(ids: list[Any]) -> bool:
    """People leave an accent out, but seldom type another."""
    return len(ids) > 1 and (any(str(id).isascii() for id in ids) or len(set(map(words, ids))) < len(ids))


def _folded(node: Any) -> Any:
    """An id's letters and numbers. A minus stays, as -4 is not 4."""
    if not isinstance(node, str | int):
        return node
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(node)))
    if re.fullmatch(r"[1-9]\d{0,2}(?:[,. ']\d{3})+", text):
        text = re.sub(r"\D", "", text)
    plain = _NUMBER.sub(lambda number: f"<{number[0].lstrip('0')}>", words(text)).replace("_", "")
    return (bool(re.match(r"-\d", text)), plain) if plain else node
