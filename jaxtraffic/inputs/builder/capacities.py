"""Each link's capacity, over all its lanes and the whole period."""

import re

import numpy as np

from ..reader.cells import key
from ..reader.reading import Reading, count
from ..reader.table import Floats, Mask, Table
from . import streets
from .blanks import MISSING, amount, filled
from .doubts import has_numbers, overlooked
from .links import Links

_PER_LANE = re.compile(
    r"(?i)(/|per)[\W_]*(lane|ln)|phpl|cap\w*[_ ]lane$|^lane[_ ]?cap|[(\[](each |one )?lane\b"
)


def capacities(links: Links, is_open: Mask, reading: Reading) -> Floats:
    """A link that is closed or never congests may have none."""
    table, roles = links.table, ("link_capacity", "capacity", "lane_capacity")
    whole, plain, per_lane = (table.numbers(role, optional=True, infinite=True) for role in roles)
    if np.any(np.isnan(whole) & ~np.isnan(plain)) and is_per_lane(table, reading):
        per_lane = np.where(np.isnan(plain), per_lane, plain)
        reading.converted("capacity_per_lane", True, f"{table.source}: {table['capacity'].label} is per lane")
    else:
        whole = np.where(np.isnan(whole), plain, whole)
    needed, is_files_own = np.isnan(whole) & is_open, ~np.isnan(per_lane)
    per_lane = filled(per_lane, needed, links, "lane_capacity", reading)
    is_unknown = needed & np.isnan(per_lane) & (table.numbers("b", optional=True) != 0)
    remedy = "Fill it in, name another column as in columns={'capacity': 'CAP_AM'}, or pass lane_capacity="
    reading.leave_open(table.fault(is_unknown, "capacity", f"{MISSING}. {remedy}"))
    if (needed := needed & ~np.isnan(per_lane)).any():
        whole = np.where(needed, per_lane * _lanes(links, needed, is_files_own, reading), whole)
        reading.note(
            f"{table.source}: the capacity of {count(needed.sum(), 'link')} was multiplied by lanes."
        )

    hours = amount(reading.get("hours", 1), "hours", positive=True)
    if hours != 1 and "hours" not in reading.given and table.has_values("link_capacity"):
        reading.leave_open(
            f"The trips cover {hours:g} hours. If {table['link_capacity'].label} in {table.source} does too, "
            f"pass hours=1. If it is for one hour, pass hours={hours:g}."
        )
    factor = table.numbers("peak_load_factor", optional=True, signed=True)
    factor = np.where(factor > 0, factor, 1)  # Dialects write 0 or -1 for none.
    if np.any(factor != 1):
        reading.note(f"{table.source}: capacities were multiplied by the peak load factor.")
    if hours != 1:
        reading.converted("hours", hours, f"{table.source}: capacities were multiplied by the hours")
    return np.where(np.isnan(whole), np.inf, whole * (hours * factor))


def says_per_lane(table: Table) -> bool:
    return bool(_PER_LANE.search(str(table["capacity"].heading)))


def is_per_lane(table: Table, reading: Reading) -> bool:
    if "capacity_per_lane" not in reading.given and says_per_lane(table):
        return True
    looks_like_gmns = "free_speed" in table and key(table["free_speed"].label) == "freespeed"
    has_several_lanes = "lanes" in table and has_numbers(table["lanes"], 1)
    if reading.get("capacity_per_lane") is None and looks_like_gmns and has_several_lanes:
        reading.leave_open(
            f"{table.source} has the columns of GMNS, whose capacities are per lane. "
            "Pass capacity_per_lane=True, or capacity_per_lane=False if they cover all lanes."
        )
    return bool(reading.get("capacity_per_lane"))


def _lanes(links: Links, needed: Mask, is_files_own: Mask, reading: Reading) -> Floats:
    """Where the caller's `lane_capacity` stands in for the file's, one lane is part of that estimate."""
    table = links.table
    if links.are_streets and not ("lanes" in table and table["lanes"].back):
        lanes = streets.lanes(table, links.ends)
    else:
        lanes = table.numbers("lanes", optional=True)
    lanes = filled(np.where(lanes == 0, 1, lanes), needed, links, "lanes", reading)
    is_unknown = needed & np.isnan(lanes)
    if table.has_values("lanes") or not links.source.is_gmns:
        fault = "the capacity is per lane, but the lanes are missing. Fill them in, or pass lanes="
        reading.leave_open(table.fault(is_unknown & is_files_own, "lanes", fault))
    if is_unknown.any():
        overlooked(table, "lanes", reading)
        remark = reading.warn if np.any(is_unknown & is_files_own) else reading.note
        remark(f"{table.source} gives no lanes for {count(is_unknown.sum(), 'link')}, so 1 lane was assumed.")
    return np.where(is_unknown, 1, lanes)
