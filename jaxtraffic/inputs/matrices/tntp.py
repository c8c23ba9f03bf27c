"""TNTP trips files: blocks of `destination : trips;` entries, each under an `Origin` line."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...errors import InputError
from ..reader.cells import as_id
from ..reader.delimited import MOST_ZONES, require_few_zones
from ..reader.reading import Reading
from ..reader.table import Floats
from ..reader.text import Text
from ..reader.tntp_syntax import split_sections
from .trips import Trips

WEIGHTS = {"TOLL FACTOR": "toll_weight", "DISTANCE FACTOR": "distance_weight"}
"""The tags that stand for an argument of the readers."""

_ORIGIN = re.compile(r"\n[ \t]*origin\b[ \t:]*([^\s;:]*):?", re.IGNORECASE)
_START = re.compile(r"(?im)^\s*(<TOTAL OD FLOW>|origin[ \t:]+\d+([ \t:;]*$|\s+\d+\s*:))")
_TOTAL_TOLERANCE = 1e-5  # Published totals are rounded to six figures.


def is_trips_file(text: Text) -> bool:
    return bool(_START.search(text.content[:20_000]))


def parse_trips(text: Text, reading: Reading) -> Trips:
    tags, _, lines = split_sections(text, reading)
    require_few_zones(int(tags.get("NUMBER OF ZONES", 0)), text.name)
    body = "\n" + "\n".join(lines)
    if ":" not in body:  # The format's description shows a comma where the published files have a colon.
        body = body.replace(",", ":")
    preamble, *parts = _ORIGIN.split(body)
    if preamble.strip():
        first = next(number for number, line in enumerate(lines, 1) if line.strip())
        raise text.error(first, "trips are listed before any 'Origin' line.")
    origins, destinations, volumes, line = [], [], [np.zeros(0)], preamble.count("\n") + 1
    for origin, block in zip(parts[::2], parts[1::2], strict=True):
        try:
            zone, (zones, trips) = _zone(origin), _entries(block)
        except ValueError:
            raise _first_fault(text, line, origin, block) from None
        origins += [zone] * len(zones)
        destinations += zones
        volumes.append(trips)
        line += block.count("\n") + 1

    volume, total = np.concatenate(volumes), tags.get("TOTAL OD FLOW", 0.0)
    if total > 0 and abs(volume.sum() - total) > max(_TOTAL_TOLERANCE * total, 0.5 * total.is_integer()):
        fault = f"{text.name} lists {volume.sum():,.8g} trips, but its <TOTAL OD FLOW> is {total:,.8g}."
        reading.unless_ignored("TOTAL OD FLOW", f"{fault} Complete the file if it is cut off")
    if (multiplier := tags.get("DEMAND MULTIPLIER", 1)) != 1:
        reading.note(f"{text.name}: the trips were multiplied by its <DEMAND MULTIPLIER>, {multiplier:g}.")
    return replace(Trips.listed(text.name, origins, destinations, multiplier * volume), tags=tags)


def _entries(written: str) -> tuple[list[int], Floats]:
    """The destinations and their trips. Semicolons are optional."""
    tokens = written.replace(";", " ").replace(":", " : ").split()
    if len(tokens) % 3 or set(tokens[1::3]) - {":"}:
        raise ValueError("an entry is incomplete")
    trips = np.array(tokens[2::3], float)
    if not np.all((trips >= 0) & (trips < np.inf)):
        raise ValueError("trips must be finite and zero or more")
    return list(map(_zone, tokens[::3])), trips


def _first_fault(text: Text, line: int, origin: str, block: str) -> InputError:
    """Go through a faulty block again, entry by entry, to say where the fault is."""
    remedy = "Write 'destination : trips;' with a decimal point and no thousands separator."
    for number, written in enumerate(block.split("\n"), line):
        for entry in written.split(";"):
            try:
                _entries(entry)
            except ValueError as error:
                fault = f"cannot read {entry.strip()[:60]!r} from origin {origin} ({error})."
                return text.error(number, f"{fault} {remedy}")
    return text.error(line, f"the origin {origin[:40]!r} is not a zone number.")


@lru_cache(MOST_ZONES)
def _zone(written: str) -> int:
    if not isinstance(zone := int(written) if written.isdecimal() else as_id(written), int):
        raise ValueError(f"{written[:40]!r} is not a zone number")
    return zone
