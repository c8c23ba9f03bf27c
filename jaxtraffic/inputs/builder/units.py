"""Units of length, speed and time: from an argument, a heading, the format, or the map."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError
from ..reader.cells import words
from ..reader.extras import optional
from ..reader.reading import Reading
from ..reader.shapes import looks_geographic
from ..reader.table import Floats, Table
from .links import Links

METRES = {"mile": 1609.344, "km": 1000.0, "metre": 1.0, "foot": 0.3048}
METRES_PER_HOUR = {"mph": 1609.344, "km/h": 1000.0, "m/s": 3600.0, "ft/s": 1097.28}
SECONDS = {"minute": 60.0, "second": 1.0, "hour": 3600.0}
SIZES = {"length_unit": METRES, "speed_unit": METRES_PER_HOUR, "time_unit": SECONDS}

_SPELLINGS = {
    "mile": "miles?|mi",
    "km": "kms?|kilomet(re|er)s?",
    "metre": "met(re|er)s?|m",
    "foot": "foot|feet|ft",
    "minute": "minutes?|mins?",
    "second": "seconds?|secs?|s",
    "hour": "hours?|hrs?|h",
}
_SPELLINGS |= {
    name: f"({_SPELLINGS[length]})(p|per)?({_SPELLINGS[time]}){short}"
    for name, length, time, short in [
        ("mph", "mile", "hour", "|mph"),
        ("km/h", "km", "hour", "|kph"),
        ("m/s", "metre", "second", ""),
        ("ft/s", "foot", "second", "|fps"),
    ]
}
_METRES_PER_DEGREE = 111_195
_LONGEST_USUAL_LINK = 200_000  # In metres, as a network's median.


def unit(written: Any, option: str, what: str | None = None) -> str:
    """The standard name of a unit that the argument `option` takes."""
    if (found := _known(written, option)) is None:
        raise InputError(f"{what or option} is {written!r}. It must be one of {', '.join(SIZES[option])}.")
    return found


def _known(written: Any, option: str) -> str | None:
    text = words(written).replace("_", "")
    return next((name for name in SIZES[option] if re.fullmatch(_SPELLINGS[name], text)), None)


def of_column(links: Table, role: str, option: str, reading: Reading, usual: str | None = None) -> str | None:
    """The argument, or else the unit in a heading such as "Length (km)" or `speed_mph`, or the format's."""
    if option in reading.given:
        return unit(reading.given[option], option)
    if found := in_heading(links, role, option):
        return found
    is_strange = role in links and re.search(r"[(\[]", str(links[role].label))
    if is_strange and (assumed := reading.stated.get(option, usual)):
        reading.leave_open(question(f"{links[role].label} in {links.source} may not be in {assumed}", option))
    return reading.stated.get(option, usual)


def in_heading(table: Table, role: str, option: str) -> str | None:
    label = str(table[role].label) if role in table else ""
    written = re.findall(r"[(\[](.*)[)\]]", label) or words(label).split("_")[1:][-1:]
    return _known(written[0], option) if written else None


def question(fault: str, option: str) -> str:
    return f"{fault}. Pass {option}= with one of {', '.join(SIZES[option])}."


def matching_speed(length_unit: str) -> str:
    return "mph" if length_unit in ("mile", "foot") else "km/h"


def of_lengths(links: Links, hours: Floats, reading: Reading) -> str | None:
    """The unit of length, or None if it is open. `hours` is length over speed, as the numbers stand."""
    table, length = links.table, links.table.numbers("length", optional=True)
    declared = of_column(table, "length", "length_unit", reading, "metre" if links.are_streets else None)
    if "length_unit" in reading.given:
        return declared
    assumed = declared or ("km" if reading.get("speed_unit") == "km/h" else "mile")
    found, evidence = _beside_miles(table, length) or _on_the_map(links, length, assumed, declared is None)
    if found and found != declared:
        reading.note(f"{table.source}: the unit of length was taken to be {found}, as {evidence}.")
    is_formats_word = declared and not in_heading(table, "length", "length_unit")
    if is_formats_word and not evidence and np.nanmedian(length) * METRES[assumed] > _LONGEST_USUAL_LINK:
        evidence = "most links would then be over 200 km long"
    if found or (declared and not evidence):
        return found or declared
    # Miles over mph and km over km/h give the same times, which would be hours long if these were metres.
    hours = hours[~np.isnan(hours)]
    if links.source.is_gmns and not evidence and hours.size and np.median(hours) <= 0.5 and hours.max() <= 4:
        reading.note(f"{table.source} gives no unit of length, so it was taken to be that in the speeds.")
        return assumed
    claim = f"is declared to be in {declared}" if declared else "has no unit of length"
    reading.leave_open(question(f"{table.source} {claim}{evidence and f', but {evidence}'}", "length_unit"))
    return None


def _beside_miles(links: Table, length: Floats) -> tuple[str, str] | None:
    """GMNS Plus repeats each length in miles, which gives the unit away."""
    miles = links.numbers("vdf_length_mi", optional=True)
    if (usable := (length > 0) & (miles > 0)).any():
        metres = np.median(miles[usable] / length[usable]) * METRES["mile"]
        for name, size in METRES.items():
            if abs(metres / size - 1) < 0.1:
                return name, "that fits the column vdf_length_mi"
    return None


def _on_the_map(links: Links, length: Floats, assumed: str, is_guess: bool) -> tuple[str | None, str]:
    """Evidence that `assumed` is far off, with the true unit if that is known.

    Schematic networks have coordinates that mean nothing, so a mismatch alone proves nothing. The lengths
    must also fit the map closely in another unit.
    """
    places = links.nodes.places
    points = np.array([[places.get(node, (np.nan, np.nan)) for node in pair] for pair in links.ends])
    start, end = points[:, 0], points[:, 1]
    usable = (length > 0) & np.isfinite(start + end).all(axis=1) & (start != end).any(axis=1)
    if not usable.any():
        return None, ""
    length, start, end = length[usable], start[usable], end[usable]
    dx, dy = (end - start).T
    if looks_geographic(np.r_[start, end]) and np.median(np.hypot(dx, dy)) < 0.5:
        detour = np.median(length / (_METRES_PER_DEGREE * np.hypot(dx * np.cos(np.radians(start[:, 1])), dy)))
        fitting = [name for name, metres in METRES.items() if 0.9 < detour * metres < 1.4]
        is_far_off = fitting and not 1 / 50 < detour * METRES[assumed] < 50
        return (fitting[0], "that fits the nodes' longitudes and latitudes") if is_far_off else (None, "")
    is_too_long = METRES[assumed] >= 1000 and np.median(length) * METRES[assumed] > _LONGEST_USUAL_LINK
    is_in_doubt = is_too_long or (is_guess and not looks_geographic(start))
    if is_in_doubt and 0.9 < np.median(length / np.hypot(dx, dy)) < 1.4:
        return _of_axes(links.source.crs), "the lengths match the nodes' projected coordinates"
    return None, ""


def _of_axes(crs: str | None) -> str | None:
    """The unit of a projected reference system, if pyproj is there and knows it."""
    with suppress(InputError, RuntimeError, IndexError):
        metres = optional("pyproj", "").CRS(crs).axis_info[0].unit_conversion_factor
        return next((name for name in ("metre", "foot") if abs(metres / METRES[name] - 1) < 1e-3), None)
    return None
