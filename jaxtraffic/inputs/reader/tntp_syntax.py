"""What the kinds of TNTP file share: metadata in angle brackets, and comments after a tilde."""

import math
import re
from typing import NamedTuple

from .reading import Reading
from .text import Text

_TAG = re.compile(r"\s*<([^<>]+)>(.*)")
_COUNTS = {"NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS", "NUMBER OF NEW LINKS", "FIRST THRU NODE"}
_AMOUNTS = {"TOTAL OD FLOW", "TOLL FACTOR", "DISTANCE FACTOR", "DEMAND MULTIPLIER"}
_MAY_MATTER = re.compile(
    "FACTOR|MULTIPL|WEIGHT|SCAL|THRU|THROUGH|VALUE OF|VOT|PCE|HOUR|PERIOD|TOLL|COST|UNIT|FLOW|TRIPS"
)


class Sections(NamedTuple):
    """A TNTP file taken apart. `lines` has an entry for every line, blank where there are no data."""

    tags: dict[str, float]
    comments: list[str]
    lines: list[str]


def has_metadata(text: Text) -> bool:
    return bool(re.search(r"(?im)^\s*<(NUMBER OF|END OF METADATA)", text.content[:2000]))


def split_sections(text: Text, reading: Reading) -> Sections:
    """The numeric tags, the comments above the data (the original header among them), and the data."""
    tags, comments, lines = {}, [], text.content.split("\n")
    end = re.search(r"<END OF METADATA>", text.content, re.IGNORECASE)
    title_lines = text.content.count("\n", 0, end.start()) if end else 0
    for number, line in enumerate(lines):
        if tag := _TAG.match(line):
            name = " ".join(tag[1].upper().replace("_", " ").split())
            if name in _COUNTS | _AMOUNTS and not reading.ignores(name):
                tags[name] = _tag_value(text, number + 1, name, tag[2])
            elif name == "ORIGINAL HEADER":
                comments.append(tag[2].strip().lstrip("~"))
            elif _MAY_MATTER.search(name):
                reading.unless_ignored(name, f"{text.name}: the tag <{name}> is not applied. Correct it")
        elif re.match(r"\s*([-+.\d]|origin\b)", line, re.IGNORECASE) and number >= title_lines:
            break
        elif line.strip():
            comments.append(line.strip().lstrip("~"))
        lines[number] = ""
    return Sections(
        tags, comments, ["" if line.startswith("```") else line.partition("~")[0] for line in lines]
    )


def _tag_value(text: Text, line: int, name: str, written: str) -> float:
    written = written.partition("~")[0].strip(" \t;,")
    try:
        value = float(written)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (name in _COUNTS and not value.is_integer()):
        kind = "a whole number" if name in _COUNTS else "a number with a decimal point"
        raise text.error(line, f"<{name}> must be followed by {kind}, not {written[:40]!r}.")
    if value < 0 and name in _AMOUNTS - {"TOTAL OD FLOW"}:
        raise text.error(line, f"<{name}> is {written}. It must be zero or more.")
    return value
