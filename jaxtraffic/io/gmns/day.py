"""What the periods of a day add to a GMNS folder."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...inputs.reader.cells import as_id, is_missing, words
from ...inputs.reader.clock import as_window
from ...model.problem import Problem
from ..records import cost_columns

_HEADINGS = {
    "free_time": "VDF_fftt",
    "capacity": "link_capacity",
    "b": "VDF_alpha",
    "power": "VDF_beta",
    "background": "VDF_preload",
    "toll": "toll",
}


def trips_by_period(problem: Problem) -> NDArray[np.float64]:
    """With one entry along the first axis if there are no periods."""
    names = problem.period_names
    if len({words(as_id(name)) for name in names}) < len(names) or any(map(is_missing, names)):
        raise InputError(f"The periods {list(names)} could not be told apart in a file. Rename them.")
    return np.array([period._trips(problem._users[0]) for period in problem.periods] or [problem.demand])


def by_time(problem: Problem, lanes: NDArray[np.int64]) -> dict[str, list[Any]]:
    """The columns of link_tod.csv: a row for each link and period in which it is not as usual."""
    usual, ids, rows = cost_columns(problem), problem.network.link_ids.tolist(), []
    for period in problem.periods:
        own = cost_columns(problem.during(period.name))
        changed = {name: own.get(name, 0) != usual.get(name, 0) for name in _HEADINGS}
        is_closed = np.isin(np.arange(len(ids)), problem.network.link_index(period.closed))
        own, changed = (
            {name: np.broadcast_to(each.get(name, 0), len(ids)) for name in _HEADINGS}
            for each in (own, changed)
        )
        when = {"timeday_id": period.name}
        if (window := as_window(period.name)) and window.length == 60 * float(period.hours):
            when["time_day"] = "11111111_" + str(window).replace(":", "").replace("-", "_")
        for link in np.flatnonzero(np.any([is_closed, *changed.values()], axis=0)):
            row = {heading: own[name][link] for name, heading in _HEADINGS.items() if changed[name][link]}
            if row.get("link_capacity") == 0:  # As in link.csv, this is a link that never congests.
                row["link_capacity"] = np.inf
            if np.isfinite(row.get("link_capacity", np.inf)):
                row["capacity"] = row["link_capacity"] / lanes[link]
            rows.append({"link_id": ids[link], **when, **({"lanes": "0"} if is_closed[link] else row)})
    headings = dict.fromkeys(["link_id", "timeday_id", *(heading for row in rows for heading in row)])
    numbers = {"link_tod_id": list(range(1, len(rows) + 1))}
    return numbers | {heading: [row.get(heading) for row in rows] for heading in headings}
