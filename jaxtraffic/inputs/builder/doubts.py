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
from ..reader.table import Column, Table
from .vocabulary import LINKS

_KNOWN = spellings(LINKS)
_RESEMBLING = {
    "b": "(.*_)?alpha(_.*)?|bpr_a",
    "power": "(.*_)?(beta|power|exponent)(_.*)?",
    "background": "(.*_)?(pre_?load|background).*",
    "toll": "(.*_)?tolls?(?!_?(able|min|max|id|road))(_.*|\\d+)?",
}
"""The headings that suggest a role which no column has."""
# Parameters of queue models, which leave BPR as it is, and a repeat of the speed in mph.
_HARMLESS = re.compile(r"vdf(gamma|mu|theta|cd|cp|n|s|freespeedmph)\d*")
_MOST_SUSPECTS = 5
_NUMBER = re.compile(r"\d+")


def unused_columns(links: Table, is_gmns: bool, reading: Reading) -> None:
    """A default would otherwise stand in quietly for a column that the user thinks was read."""
    chosen, names = reading.chosen["links"], {key(column.label): column for column in links.spare}
    if "b" in links and "b" not in chosen and key(links["b"].heading) == "b" and "a" in names:
        reading.leave_open(
            f"{links.source} has a column {names['a'].heading}, so {links['b'].heading} may not be BPR's b. "
            f"Pass columns={ {'b': links['b'].heading} } if it is, or else columns={ {'b': None} }."
        )
    absent = {role for role in _RESEMBLING if role not in chosen and not links.has_values(role)}
    absent |= (
        {"toll"} if is_gmns and "toll" not in chosen else set()
    )  # Its dialects have a toll for each mode.
    absent -= {"toll"} if reading.get("toll_weight") == 0 else set()
    for name, column in names.items():
        if name in _KNOWN or _HARMLESS.fullmatch(name):
            continue
        near = get_close_matches(name, ["alpha", "power", "preload"], cutoff=0.82)
        roles = [
            role
            for role in sorted(absent)
            if re.fullmatch(_RESEMBLING[role], words([*near, column.label][0]))
        ]
        label, unread = str(column.label), f"{links.source}: the column {column.label} would not be applied."
        if roles and has_numbers(column):
            reading.unless_ignored(
                label, f"{unread} If it is the {roles[0]}, pass columns={ {roles[0]: label} }"
            )
        elif re.fullmatch("(time)?period|tod|scenario", name) and len(set(map(str, column.cells))) > 1:
            reading.unless_ignored(
                label, f"{links.source} has rows for more than one {label}. Keep those of one"
            )
        elif re.match("q?vdf", name) and not _is_neutral(column, name):
            reading.unless_ignored(label, f"{unread} Costs are plain BPR for one period. Name it in columns=")


def has_numbers(column: Column, *neutral: float) -> bool:
    """Whether a column holds any number but 0 and these."""
    cells = {
        str(cell) for side in (column, column.back) if side for cell in side.cells if not is_missing(cell)
    }
    return any(found and {0, *neutral}.isdisjoint(found.values()) for found in map(readings, cells))


def _is_neutral(column: Column, name: str) -> bool:
    if re.match("q?vdf(plf|phf)", name):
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
    groups = [group for group in alike.values() if len(group) > 1 and not all(n in listed for n in group)]
    explained = set(zones).union(*groups)
    texts = [node for node in degree if isinstance(node, str)]
    dead_ends = [node for node in texts if degree[node] == 1 and node not in listed and node not in explained]
    for node in dead_ends[:_MOST_SUSPECTS]:
        others = [n for n in texts if degree[n] > 1 and _NUMBER.findall(n) == _NUMBER.findall(node)]
        groups += [[near, node] for near in get_close_matches(node, others, n=1, cutoff=0.75)]
    if groups:
        named = listing((" and ".join(map(repr, group[:4])) for group in groups), len(groups))
        reading.unless_ignored("spelling", f"{named} would be different nodes. If they are one, spell it so")


def _folded(node: Any) -> Any:
    """An id's letters and numbers. A minus stays, as -4 is not 4."""
    if not isinstance(node, str | int):
        return node
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(node)))
    if re.fullmatch(r"[1-9]\d{0,2}(?:[,. ']\d{3})+", text):
        text = re.sub(r"\D", "", text)
    plain = _NUMBER.sub(lambda number: f"<{number[0].lstrip('0')}>", words(text)).replace("_", "")
    return (bool(re.match(r"-\d", text)), plain) if plain else node
