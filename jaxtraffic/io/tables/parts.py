"""The steps that all readers share on the way from tables to a `Problem`."""

import re
from collections import Counter
from collections.abc import Container
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...model.cost import BPR
from ..reader.cells import as_id
from ..reader.columns import Table
from ..reader.report import Report, count

BPR_DEFAULTS = {"b": 0.15, "power": 4.0}


def bpr_cost(
    links: Table,
    free_time: NDArray[np.float64],
    capacity: NDArray[np.float64],
    report: Report,
    *,
    quiet: bool,
) -> BPR:
    """BPR with the table's b and power. If `quiet`, a column that is absent is no cause for a warning."""
    shape = {}
    for name, default in BPR_DEFAULTS.items():
        values = links.numbers(name, optional=True)
        if (blank := np.isnan(values)).any():
            where = (
                ""
                if blank.all()
                else f" for {count(blank.sum(), 'link')} (see {links.place(int(blank.argmax()))})"
            )
            remark = f"{links.source} gives no BPR {name}{where}, so the default {default:g} was used."
            (report.note if quiet and name not in links else report.warn)(remark)
        shape[name] = np.where(blank, default, values)
    if "capacity" in links:
        congests = (shape["b"] > 0) & (free_time > 0) & np.isfinite(free_time)
        links.refuse(
            (capacity == 0) & congests,
            "capacity",
            "the capacity is 0. To close a link, make its free time inf",
        )
    if closed := np.count_nonzero(np.isinf(free_time)):
        report.note(f"{links.source}: an infinite free time closes {count(closed, 'link')}.")
    return BPR(free_time, capacity, **shape)


def unique_ids(table: Table, name: str) -> list[Any]:
    ids, first = table.ids(name), {}  # type: ignore[var-annotated]
    if len(set(ids)) == len(ids):
        return ids
    for row, id in enumerate(ids):
        if first.setdefault(id, row) != row:
            raise table.error(
                row, name, f"the id {id!r} is also on {table.place(first[id])}. Give each its own"
            )
    return ids


def link_ends(links: Table) -> tuple[list[Any], list[Any]]:
    """Tails and heads, with one spelling for each node."""
    if not len(links):
        raise InputError(f"{links.source} has no rows of links.")
    tail, head = links.ids("tail"), links.ids("head")
    if set(map(type, tail + head)) == {int}:
        return tail, head
    first: dict[Any, Any] = {}
    spelling = {node: first.setdefault(as_id(node), node) for node in dict.fromkeys(tail + head)}
    return [spelling[node] for node in tail], [spelling[node] for node in head]


def weight(value: Any, name: str) -> float:
    is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
    if not (is_number and 0 <= value < np.inf):
        raise InputError(f"{name} must be a finite number, zero or more, not {value!r}.")
    return float(value)


def priced(tolls: NDArray[np.float64], toll_weight: float | None) -> dict[str, Any]:
    """The arguments of `Problem` that charge `tolls`. Without any, money stays measured in time."""
    return {"tolls": tolls, "value_of_time": 1 / toll_weight} if toll_weight and tolls.any() else {}


def tolls(links: Table, toll_weight: float | None, report: Report) -> NDArray[np.float64]:
    """The table's tolls, in its own money. Tolls without a weight are not charged, and the user is told."""
    if toll_weight is None:
        written = Counter(links.texts("toll"))  # Not always numbers: OpenStreetMap has yes and no.
        tolled = sum(
            n for text, n in written.items() if not re.fullmatch(r"no|false|[-0.,]*(e[-+]?0+)?", text)
        )
        if tolled and "fixed_cost" not in links:
            report.warn(
                f"{links.source} has tolls on {count(tolled, 'link')}, which are not charged. Pass "
                "toll_weight= (time per unit of toll) to charge them, or 0 to confirm."
            )
    elif weight(toll_weight, "toll_weight"):
        if "toll" not in links:
            report.warn(f"{links.source} has no toll column, so toll_weight has no effect.")
        return charges(links, "toll")
    return np.zeros(len(links))


def charges(links: Table, name: str) -> NDArray[np.float64]:
    """An optional column of costs, where a blank is no cost."""
    values = links.numbers(name, optional=True, signed=True, infinite=True)
    return np.where(np.isnan(values), 0, values)


def background(links: Table, chosen: Container[str]) -> NDArray[np.float64]:
    """Flow that is not assigned, if the user has named a column for it."""
    if "background" not in chosen:
        return np.zeros(len(links))
    return np.nan_to_num(links.numbers("background", optional=True))


def capacities(
    links: Table, free_time: NDArray[np.float64], remedy: str = "Fill it in"
) -> NDArray[np.float64]:
    """The column `capacity`, which a closed link may leave blank."""
    is_open = np.isfinite(free_time)
    capacity = links.numbers("capacity", optional=True, infinite=True)
    links.refuse(
        np.isnan(capacity) & is_open, "capacity", f"the value is missing: the cell is {{}}. {remedy}"
    )
    return np.where(np.isnan(capacity), np.inf, capacity)
