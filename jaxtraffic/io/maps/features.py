"""What the GIS formats share: a line and some properties for each link."""

from typing import Any

from ...errors import InputError, listing
from ...inputs.reader.reading import Reading, count
from ...inputs.reader.shapes import Points
from ...model.problem import Problem
from ..records import beyond_links, link_columns, link_lines


def features(source: Any, format_name: str, reading: Reading) -> tuple[dict[str, Any], list[Points | None]]:
    columns = link_columns(source)
    lines = link_lines(source.network)
    unplaced = [link for link, line in zip(columns["link"], lines, strict=True) if line is None]
    if len(unplaced) == len(lines):
        raise InputError(f"{format_name} needs coordinates. Pass nodes= when you read the network.")
    if unplaced:
        named = listing(unplaced, len(unplaced))
        reading.warn(f"No geometry for {count(len(unplaced), 'link')} without coordinates: {named}.")
    if isinstance(source, Problem) and (missing := beyond_links(source)):
        reading.warn(f"{format_name} holds the links alone, and not {' or '.join(missing)}.")
    return columns, lines
