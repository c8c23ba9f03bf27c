"""The links that one cell of a table names: an id, a `(tail, head)` pair, or a list of them."""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.reader.cells import as_id, is_missing
from ..labels.ids import as_list
from ..labels.index import is_frame
from ..labels.links import is_mask
from ..model.network import Network

_BETWEEN = re.compile(r"[\s,;|+]+")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")  # As pandas writes a list of them.
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,\s]\d{3})+")


def link_rows(cell: Any, network: Network, *, is_route: bool) -> list[int]:
    """The rows of a cell's links, in its order."""
    if is_frame(cell) or is_mask(cell):
        return network.link_index(cell).tolist()
    links = _items(cell, lambda id: bool(network._candidates(id)))
    if isinstance(links, tuple) and len(links) == 2 and all(map(np.isscalar, links)):
        links = _pair_or_route(links, network) if is_route else [links]
    return [network._row(link if np.iterable(link) else _id(link)) for link in links]


def rows_through(cell: Any, network: Network) -> list[int]:
    """The rows of the links between a cell's nodes."""
    nodes = list(map(_id, _items(cell, lambda id: network._node_positions.get(id) >= 0)))
    return [network._row(ends) for ends in pairwise(nodes)]


def first_break(rows: Sequence[int], network: Network) -> tuple[int, int] | None:
    """The first two links in a row that do not join."""
    steps = pairwise(rows)
    return next(((a, b) for a, b in steps if network.head_index[a] != network.tail_index[b]), None)


def _items(cell: Any, is_known: Any) -> Sequence[Any]:
    if isinstance(cell, str):
        return _in_text(cell.strip(), is_known)
    if np.iterable(cell):
        return cell if isinstance(cell, tuple) else as_list(cell)
    return [] if is_missing(cell) else [cell]


def _in_text(text: str, is_known: Any) -> Sequence[Any]:
    if whole := [id for id in (text, _id(text)) if is_known(id)]:
        return whole[:1]
    if _THOUSANDS.fullmatch(text) and is_known(int(_BETWEEN.sub("", text))):
        raise InputError(
            f"{text!r} could be a list, or one id with a thousands separator. Write a list in brackets, "
            "and an id without a separator."
        )
    if text.startswith(("[", "(")):
        text = _NUMPY_SCALAR.sub(r"\1", text)
        with suppress(SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            if isinstance(listed := ast.literal_eval(text), list | tuple):
                return listed
        text = text.strip("[]")
    # Ids may hold spaces themselves.
    parts = [part.strip(" '\"") for part in re.split(r"[,;|+\n]", text)]
    words = [word for part in parts for word in ([part] if is_known(part) else part.split())]
    return [word if is_known(word) else _id(word) for word in words]


def _id(cell: Any) -> Any:
    try:
        return as_id(cell)
    except ValueError as error:
        raise InputError(f"{error}.") from None


def _pair_or_route(two: tuple[Any, ...], network: Network) -> list[Any]:
    """Elsewhere two ids in a tuple are a link's ends, but `path_table` writes a route of two links so."""
    rows = [row for id in two for row in network._candidates(id)]
    if len(rows) < 2 or first_break(rows, network):
        return [two]
    if network._candidates(two):
        raise InputError(f"{two} could be a link's ends or two links. Write [{two}] or {list(two)}.")
    return list(two)
