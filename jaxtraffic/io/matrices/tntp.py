"""TNTP trips files: blocks of `destination : trips;` entries, each under an `Origin` line."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..reader.cells import as_id
from ..reader.delimited import require_few_zones
from ..reader.reading import Reading
from ..reader.text import Text
from ..reader.tntp_syntax import split_sections
from .trips import Trips

WEIGHTS = {"TOLL FACTOR": "toll_weight", "DISTANCE FACTOR": "distance_weight"}
"""The tags that stand for an argument of the readers."""

_ORIGIN = re.compile(r"[ \t]*origin\b[ \t:]*([^\s;:]*):?", re.IGNORECASE)
_START = re.compile(r"(?im)^\s*(<TOTAL OD FLOW>|origin[ \t:]+\d+([ \t:;]*$|\s+\d+\s*:))")
_TOTAL_TOLERANCE = 1e-5  # Published totals are rounded to six figures.


def is_trips_file(text: Text) -> bool:
    return bool(_START.search(text.content[:20_000]))


def parse_trips(text: Text, reading: Reading) -> Trips:
    tags, _, lines = split_sections(text, reading)
    require_few_zones(int(tags.get("NUMBER OF ZONES", 0)), text.name)
    # The format's description shows a comma where the published files have a colon.
    if not any(":" in line for line in lines):
        lines = [line.replace(",", ":") for line in lines]
    origin, origins, destinations, volumes = None, list[int](), list[int](), list[float]()
    for number, line in enumerate(lines, 1):
        try:
            if start := _ORIGIN.match(line):
                origin, line = _zone(start[1]), line[start.end() :]
            zones, trips = _entries(line)
        except ValueError as error:
            remedy = "Write 'destination : trips;' with a decimal point and no thousands separator."
            raise text.error(number, f"{error} from origin {origin}. {remedy}") from None
        if origin is not None:
            origins += [origin] * len(zones)
            destinations += zones
            volumes += trips
        elif zones:
            raise text.error(number, "trips are listed before any 'Origin' line.")

    volume, total = np.array(volumes), tags.get("TOTAL OD FLOW", 0.0)
    if total > 0 and abs(volume.sum() - total) > max(_TOTAL_TOLERANCE * total, 0.5 * total.is_integer()):
        fault = f"{text.name} lists {volume.sum():,.8g} trips, but its <TOTAL OD FLOW> is {total:,.8g}."
        reading.unless_ignored("TOTAL OD FLOW", f"{fault} Complete the file if it is cut off")
    if (multiplier := tags.get("DEMAND MULTIPLIER", 1)) != 1:
        reading.note(f"{text.name}: the trips were multiplied by its <DEMAND MULTIPLIER>, {multiplier:g}.")
    return replace(Trips.listed(text.name, origins, destinations, multiplier * volume), tags=tags)


def _entries(written: str) -> tuple[list[int], list[float]]:
    """A line's destinations and trips. Semicolons are optional."""
    tokens = written.replace(";", " ").replace(":", " : ").split()
    with suppress(ValueError):
        trips = list(map(float, tokens[2::3]))
        if tokens[1::3] == [":"] * len(trips) and not len(tokens) % 3 and all(0 <= t < np.inf for t in trips):
            return list(map(_zone, tokens[::3])), trips
    for entry in written.split(";") if ";" in written else ():
        _entries(entry)  # Raises for the first that is faulty.
    raise ValueError(f"cannot read {written.strip()[:60]!r}")


@lru_cache(4096)
def _zone(written: str) -> int:
    if not isinstance(zone := int(written) if written.isdecimal() else as_id(written), int):
        raise ValueError(f"{written[:40]!r} is not a zone number")
    return zone
