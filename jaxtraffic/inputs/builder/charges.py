"""What links cost beside their time: tolls, which are money, and fixed costs, which are in units of time."""

import numpy as np

from ..reader.cells import is_zero
from ..reader.reading import Reading, count
from ..reader.table import Floats, Table
from .blanks import amount


def charges(table: Table, role: str) -> Floats:
    """An optional column of costs, where a blank is no cost."""
    values = table.numbers(role, optional=True, signed=True, infinite=True)
    return np.where(np.isnan(values), 0, values)


def distance_cost(table: Table, reading: Reading) -> Floats | float:
    if not (weight := amount(reading.get("distance_weight", 0), "distance_weight")):
        return 0.0
    reading.note(f"Each unit of length costs {weight:g} units of time.")
    return weight * table.numbers("length")


def tolls(table: Table, has_value_of_time: bool, reading: Reading) -> tuple[Floats, float | None]:
    """The tolls in the file's own money, and the time that one unit of it is worth."""
    if table.has_values("toll_weight"):
        weights = table.numbers("toll_weight", optional=True)
        reading.stated["toll_weight"] = highest = float(np.nanmax(weights))
        table.refuse(weights < highest, "toll_weight", "{} differs from other rows. Give all the same")
    weight = None if reading.get("toll_weight") is None else amount(reading.get("toll_weight"), "toll_weight")
    tolled = table.each("toll", lambda text: not (text in ("", "no", "false") or is_zero(text))).sum()
    if weight == 0 or not tolled:
        return np.zeros(len(table)), None
    if table.each("toll", lambda text: text in ("yes", "true")).any():  # As OpenStreetMap has it.
        remedy = "Put in their amounts"
    elif weight is None and not has_value_of_time:
        remedy = "Pass toll_weight= with the time that one unit of toll is worth"
    else:
        return charges(table, "toll"), weight
    question = f"{table.source} has tolls on {count(tolled, 'link')}"
    reading.leave_open(f"{question}. {remedy}, or pass toll_weight=0 to leave them out.")
    return np.zeros(len(table)), None
