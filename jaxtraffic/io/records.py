"""A problem or a result as the columns that writers put into files."""

from collections.abc import Container
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.builder.directions import CODES
from ..inputs.builder.vocabulary import LINKS
from ..inputs.reader.cells import key
from ..inputs.reader.headings import spellings
from ..inputs.reader.shapes import Points
from ..model.cost import BPR
from ..model.network import Network
from ..model.problem import Problem, refuse, require_problem

_DIRECTIONS = spellings({role: LINKS[role] for role in CODES})


def link_records(source: Any) -> list[dict[str, Any]]:
    columns = link_columns(source)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def link_columns(source: Any) -> dict[str, Any]:
    """A problem's cost parameters or a result's link table, with the network's ids and attributes.

    A day's result has the columns of each period, as `flow_am`.
    """
    if isinstance(source, Problem):
        refuse(source, "Writing this format", "periods")
        values = cost_columns(source)
    elif hasattr(source, "link_table"):
        parts = {f"_{name}": source[name] for name in getattr(source, "period_names", ())} or {"": source}
        values = {
            f"{name}{suffix}": column.to_numpy()
            for suffix, part in parts.items()
            for name, column in part.link_table().drop(columns=["tail", "head"], errors="ignore").items()
        }
    else:
        raise InputError(f"Expected a problem, an equilibrium or a comparison, not {type(source).__name__}.")
    network = source.network
    columns = {"link": network.link_ids, "tail": network.tail, "head": network.head}
    extras = {
        **attributes(network),
        **({} if network.length is None else {"length": network.length}),
        **values,
    }
    return columns | {name: column for name, column in extras.items() if name not in columns}


def attributes(network: Network) -> dict[str, Any]:
    """The network's attributes, in a form that cannot make a reader turn or repeat a link."""
    found = {n: column for n, column in network.attributes.items() if n != "geometry" or not network.geometry}
    if any(key(name) in _DIRECTIONS for name in found):
        found["directed"] = np.ones(network.num_links, int)
    return found


def link_lines(network: Network) -> list[Points | None]:
    """Each link's geometry, or else the straight line between its nodes, or else None."""
    points = np.full((network.num_nodes, 2), np.nan) if network.coordinates is None else network.coordinates
    straight = np.stack([points[network.tail_index], points[network.head_index]], axis=1)
    is_placed = np.isfinite(straight.sum(axis=(1, 2)))
    lines = network.geometry or [None] * network.num_links
    return [straight[row] if line is None and is_placed[row] else line for row, line in enumerate(lines)]


def cost_columns(problem: Problem) -> dict[str, Any]:
    """The cost's parameters, and any fixed cost, background flow and tolls, with one entry per link."""
    found = {name: getattr(problem.cost, name, None) for name in ("free_time", "capacity", "b", "power")}
    extras = {"fixed_cost": problem.fixed_cost, "background": problem.background}
    found |= {name: values for name, values in extras.items() if np.asarray(values).any()}
    if problem.tolls is not None:
        found |= {"toll": problem.tolls, "toll_weight": 1 / float(problem._users[0].value_of_time)}
    elif any(key(name) in spellings({"toll": LINKS["toll"]}) for name in problem.network.attributes):
        found["toll_weight"] = 0  # These tolls are not charged.
    size = problem.network.num_links
    return {name: np.broadcast_to(values, size) for name, values in found.items() if values is not None}


def beyond_links(problem: Problem) -> list[str]:
    """What a problem has besides BPR links, their columns and one fixed demand."""
    features = {
        f"a cost other than BPR ({type(problem.cost).__name__})": type(problem.cost) is not BPR,
        "user classes": bool(problem.classes),
        "elastic demand": problem._has_demand_functions,
        "a choice of time": problem.time_choice is not None,
        "caps": bool(problem.caps),
        "tariffs": bool(problem.tariffs),
        "externalities": bool(problem.externalities),
        "a model of route choice": problem.route_choice is not None,
        "turns": problem.turns is not None,
    }
    return [name for name, present in features.items() if present]


def require_plain(problem: Problem, format_name: str, holds: Container[str] = ()) -> None:
    require_problem(problem)
    if "periods" not in holds:
        refuse(problem, "Writing this format", "periods")
    if extras := [name for name in beyond_links(problem) if name not in holds]:
        raise InputError(
            f"{format_name} files cannot hold {' or '.join(extras)}. Use problem.replace to drop that."
        )
