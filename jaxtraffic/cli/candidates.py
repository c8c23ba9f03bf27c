"""The table of candidates that `jaxtraffic projects` reads: a row for each link that a project builds."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, naming
from ..inputs.builder.vocabulary import LINKS
from ..inputs.reader.headings import Schema, with_roles
from ..inputs.reader.reading import Reading, conversions
from ..inputs.reader.sources import as_table, open_source
from ..inputs.reader.table import Table
from ..model.network import Network
from ..model.problem import Problem
from ..projects.project import Project

_OWN: Schema = {
    "project": ["project_name project_id", "name"],
    "cost": ["project_cost"],
    "added_capacity": ["add_capacity extra_capacity capacity_added"],
}
_OF_NEW_LINKS = ("free_time", "capacity", "free_speed", "lanes", "directed", "direction", "oneway")
_SCHEMA = {**_OWN, **{role: LINKS[role] for role in ("link", "tail", "head", "two_way", *_OF_NEW_LINKS)}}


def read_projects(source: Any, problem: Problem, reading: Reading, **options: Any) -> list[Project]:
    """Rows with an `added_capacity` widen a link. The others are new links, to be read with `options`."""
    with reading:
        cells = as_table(open_source(source, _SCHEMA, "projects", reading), _SCHEMA, "projects", reading)
        table = with_roles(cells, _SCHEMA, "projects", reading)
    table.require("project", "cost")
    names, costs = np.array(list(map(str, table.ids("project")))), table.numbers("cost", optional=True)
    # The table's capacities are hourly, and those of the network may have been multiplied by its hours.
    if "hours" in (earlier := conversions(problem.notes)):
        options["hours"] = float(earlier["hours"])
    added, network = options.get("hours", 1) * table.numbers("added_capacity", optional=True), problem.network
    widens = ~np.isnan(added)
    for role in _OF_NEW_LINKS:
        advice = "{} describes a new link, but the row adds capacity to one that exists. Leave one blank"
        table.refuse(widens & (table.texts(role) != ""), role, advice)
    own = {table[role].number for role in _OWN if role in table}
    projects = []
    for name in dict.fromkeys(names.tolist()):
        rows = names == name
        new = cells.take(np.flatnonzero(rows & ~widens))
        columns = [column for column in new.columns if column.number not in own and not column.is_blank]
        parts = {"links": replace(new, columns=columns), **options} if len(new) else {}
        capacity = _additions(table.take(np.flatnonzero(rows & widens)), added[rows & widens], network)
        cost = _cost(table.take(np.flatnonzero(rows)), costs[rows])
        projects.append(Project(cost, capacity=capacity or None, name=name, **parts))
    return projects


def _cost(rows: Table, costs: np.ndarray) -> float:
    """A cost on two rows could be the whole, repeated, or two parts."""
    is_given = ~np.isnan(costs)
    advice = "Give the whole cost on one of the project's rows, and leave the others blank"
    rows.refuse([not is_given.any()], "cost", f"the project has no cost. {advice}")
    rows.refuse(is_given & (is_given.cumsum() > 1), "cost", f"the project already has a cost. {advice}")
    return float(costs[is_given][0])


def _additions(rows: Table, added: np.ndarray, network: Network) -> dict[Any, float]:
    capacity: dict[Any, float] = {}
    ids, tails, heads = (rows.ids(role, optional=True) for role in ("link", "tail", "head"))
    for k, is_two_way in enumerate(rows.flags("two_way") == 1):
        with naming(f"{rows.source}, {rows.place(k)}"):
            if ids[k] is None and None in (tails[k], heads[k]):
                raise InputError("Name the link, in the column link or in tail and head.")
            (row,) = network.link_index([(tails[k], heads[k]) if ids[k] is None else ids[k]])
            ends = zip((tails[k], heads[k]), network.ends[row], strict=True)
            if any(given is not None and str(given) != str(node) for given, node in ends):
                raise InputError(f"Its tail and head are not those of {network.describe_link(row)}.")
            for link in network.both_ways([network.link_ids[row]]) if is_two_way else [network.link_ids[row]]:
                if link in capacity:
                    raise InputError(f"The project already adds capacity to link {link}. List it once.")
                capacity[link] = added[k]
    return capacity
