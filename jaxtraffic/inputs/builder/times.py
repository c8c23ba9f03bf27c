"""Each link's free-flow time: the file's own, or its length over its speed."""

from typing import NamedTuple

import numpy as np

from ..reader.reading import Reading, count
from ..reader.table import Floats, Mask, Table
from . import streets, units
from .blanks import MISSING, filled
from .links import Links


class Times(NamedTuple):
    """Free-flow times in `unit`. The files' other times, such as penalties, are in `written` by default."""

    values: Floats
    unit: str
    written: str

    def factor(self, table: Table, role: str, usual: str | None = None) -> float:
        """What converts another column of times to `unit`."""
        own = units.in_heading(table, role, "time_unit") or usual or self.written
        return units.SECONDS[own] / units.SECONDS[self.unit]


def free_times(links: Links, reading: Reading) -> Times:
    """Times keep their unit, unless a format, an argument or times from speeds call for minutes."""
    table, is_chosen = links.table, bool(reading.chosen["links"].get("free_time"))
    roles = [role for role in ("travel_time", "free_time")[is_chosen:] if table.has_values(role)]
    given = {role: table.numbers(role, optional=True, infinite=True) for role in roles}
    is_closed = table.flags("closed") == 1
    needed = np.isnan(list(given.values())).all(axis=0) & ~is_closed
    lists_speeds = links.source.is_gmns or "free_speed" in table or "maxspeed" in table
    has_speeds = links.are_streets or (lists_speeds and not is_chosen)
    time = np.full(len(table), np.nan)
    if needed.any() and (has_speeds or "speed" in reading.given):
        time = np.where(needed, _from_speeds(links, needed, reading), np.nan)
    else:
        remedy = "Fill it in, name another column in columns=, or give lengths and pass speed="
        reading.leave_open(table.fault(needed, "free_time", f"{MISSING}. {remedy}"))

    wants_minutes = links.are_streets or reading.get("time_unit") or not np.isnan(time).all()
    for role, values in given.items():
        # OSMnx's travel_time is in seconds.
        usual = {"travel_time": "second", "free_time": "minute"}[role] if links.are_streets else None
        unit = units.of_column(table, role, "time_unit", reading, usual) if wants_minutes else "minute"
        if unit is None:
            fault = f"Times from speeds are minutes, but {table[role].label} in {table.source} has no unit"
            reading.leave_open(units.question(fault, "time_unit"))
        elif unit != "minute":
            values = values * units.SECONDS[unit] / 60
            remark = f"{table.source}: {table[role].label} was converted from {unit}s to minutes"
            if "time_unit" in reading.given:
                reading.converted("time_unit", unit, remark)
            else:
                reading.note(f"{remark}.")
        time = np.where(np.isnan(values), time, values)
    headed = units.in_heading(table, roles[-1], "time_unit") if roles else None
    written = units.unit(reading.given.get("time_unit", headed or "minute"), "time_unit")
    return Times(np.where(is_closed, np.inf, time), "minute" if wants_minutes else written, written)


def _from_speeds(links: Links, needed: Mask, reading: Reading) -> Floats | float:
    """Minutes, or NaN where something is open."""
    table = links.table
    length, speed = table.numbers("length", optional=True), table.numbers("free_speed", optional=True)
    speed_unit = units.of_column(
        table, "free_speed", "speed_unit", reading, "km/h" if links.are_streets else None
    )
    if speed_unit is None and np.any(needed & (speed > 0)) and not links.source.is_gmns:
        reading.leave_open(units.question(f"{table.source} does not give the unit of speed", "speed_unit"))
    per_kmh = units.METRES_PER_HOUR["km/h"] / units.METRES_PER_HOUR[speed_unit or "km/h"]
    speed = np.where(speed > 0, speed, np.where(length == 0, 1, per_kmh * streets.speeds(table)))
    speed = filled(speed, needed, links, "speed", reading, per_kmh)
    for role, values, fault in [
        ("length", length, "a link without a time needs a length. Fill it in"),
        ("free_speed", speed, "the link has neither a time nor a speed. Fill one in, or pass speed="),
    ]:
        reading.leave_open(table.fault(needed & np.isnan(values), role, fault))
    if np.isnan(length[needed]).all() or not (
        length_unit := units.of_lengths(links, length / speed, reading)
    ):
        return np.nan
    speed_unit = speed_unit or units.matching_speed(length_unit)
    how = f"length in {length_unit} over speed in {speed_unit}"
    reading.note(f"{table.source}: the time of {count(needed.sum(), 'link')} is {how}, in minutes.")
    return 60 * (length * units.METRES[length_unit] / (speed * units.METRES_PER_HOUR[speed_unit]))
