"""All the numbers that a table gives its links."""

import numpy as np

from ..reader.reading import Reading, count
from ..reader.table import Floats, Table
from .capacities import capacities
from .charges import charges, distance_cost, tolls
from .links import Links
from .times import Times, free_times


def link_values(links: Links, reading: Reading) -> tuple[Times, dict[str, Floats], float | None]:
    """The cost's parameters and the problem's values by link, and the time that a unit of toll is worth."""
    table, times = links.table, free_times(links, reading)
    capacity = capacities(links, times.values != np.inf, reading)
    values = {"free_time": times.values, "capacity": capacity}
    values |= _bpr_shape(table, times.values, capacity, reading)
    values_time = [mode.value_of_time is not None for mode in links.source.modes]
    (toll, weight), fixed_cost = tolls(table, all(values_time), reading), charges(table, "fixed_cost")
    if links.source.fixed_cost_is_money and any(values_time):
        toll, fixed_cost = toll + fixed_cost, np.zeros(len(table))
    values["fixed_cost"] = times.factor(table, "fixed_cost") * fixed_cost + distance_cost(table, reading)
    values |= {"tolls": toll, "background": np.nan_to_num(table.numbers("background", optional=True))}
    return times, values, weight


def _bpr_shape(table: Table, free_time: Floats, capacity: Floats, reading: Reading) -> dict[str, Floats]:
    shape = {}
    for name, default in {"b": 0.15, "power": 4.0}.items():
        is_blank = np.isnan(values := table.numbers(name, optional=True))
        if is_blank.all():
            reading.note(f"{table.source} gives no BPR {name}, so the default {default:g} was used.")
        elif is_blank.any():
            where = f"{count(is_blank.sum(), 'link')} (see {table.place(int(is_blank.argmax()))})"
            reading.warn(f"{table.source} gives no BPR {name} for {where}, so they got {default:g}.")
        shape[name] = np.where(is_blank, default, values)
    is_jammed = (capacity == 0) & (shape["b"] > 0) & (free_time > 0) & np.isfinite(free_time)
    table.refuse(is_jammed, "capacity", "the capacity is 0. To close a link, make its free time inf")
    return shape
