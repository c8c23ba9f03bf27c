"""A problem in a few phrases, for its repr and its table in a notebook."""

from typing import Any

import equinox as eqx
import numpy as np

from .._programs import is_traced


def summary(problem: Any) -> dict[str, str]:
    rows = {"Network": f"{problem.network.num_links:,} links, {problem.network.num_zones:,} zones"}
    demands = [users.demand for users in problem.classes] or [problem._demand]
    if problem._has_demand_functions:
        rows["Demand"] = "elastic demand"
    elif all(map(eqx.is_array, demands)) and not is_traced(problem):
        demands = [period._trips(users) for period in problem.periods for users in problem._users] or demands
        rows["Demand"] = f"{sum(np.sum(np.asarray(demand)) for demand in demands):,.8g} trips"
    if problem.classes:
        rows["Users"] = "classes " + ", ".join(str(users.name) for users in problem.classes)
    if problem.periods:
        choice = " with a choice of time" * (problem.time_choice is not None)
        rows["Periods"] = f"periods {', '.join(problem.period_names)}{choice}"
    if eqx.is_array(problem.tolls) and not is_traced(problem.tolls):
        tolled = np.count_nonzero(np.asarray(problem.tolls))
        rows["Tolls"] = f"{tolled:,} tolled link{'s' * (tolled != 1)}"
    if problem.turns is not None:
        rows["Turns"] = f"{len(problem.turns.rows):,} listed turns"
    for kind, parts in {"cap": problem.caps, "tariff": problem.tariffs}.items():
        if parts:
            rows[f"{kind.title()}s"] = f"{len(parts):,} {kind}{'s' * (len(parts) > 1)}"
    if problem.externalities:
        rows["Externalities"] = "externalities " + ", ".join(each.name for each in problem.externalities)
    if problem.route_choice is not None:
        rows["Route choice"] = f"logit over {problem.route_choice.routes} routes"
    return rows
