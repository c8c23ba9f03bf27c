"""Links as GeoJSON (RFC 7946)."""

import json
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ..output import atomic
from ..reader.report import Report
from ..reader.shapes import Points, as_crs, reprojected
from ..reader.units import looks_geographic
from .features import features

WGS84 = "EPSG:4326"


def write_geojson(source: Any, path: Any, *, overwrite: bool = False) -> None:
    """Write each link's line, with the properties that `to_networkx` gives its edge.

    Args:
        source: An equilibrium, a comparison or a problem, on a network with coordinates or geometry. If the
            network has a `crs`, they are converted to longitudes and latitudes.
        path: The file. Numbers that are not finite become `null`.
        overwrite: Whether to replace a file that exists.
    """
    report = Report()
    columns, lines = features(source, "GeoJSON", report)
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    try:
        lines = _in_degrees(lines, as_crs(source.network.crs), report)
    except InputError as error:
        collection["crs"] = {"type": "name", "properties": {"name": source.network.crs}}
        report.warn(f"The coordinates were written as they are, not as longitudes and latitudes. {error}")
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    collection["features"] = [
        {
            "type": "Feature",
            "geometry": None if line is None else {"type": "LineString", "coordinates": line.tolist()},
            "properties": dict(zip(columns, map(_for_json, row), strict=True)),
        }
        for line, row in zip(lines, rows, strict=True)
    ]
    with atomic(path, overwrite) as draft:
        draft.write_text(json.dumps(collection), encoding="utf-8")
    report.announce()


def _in_degrees(lines: list[Points | None], crs: str | None, report: Report) -> list[Points | None]:
    drawn = [line for line in lines if line is not None]
    points = np.concatenate(drawn)
    if crs not in (None, WGS84):
        converted = iter(np.split(reprojected(points, str(crs), WGS84), np.cumsum(list(map(len, drawn)))))
        return [None if line is None else next(converted) for line in lines]
    if not looks_geographic(points):
        report.warn(
            "The coordinates are not longitudes and latitudes, as GeoJSON expects. Give the network its "
            "crs with network.replace(crs=...), or set the CRS in your GIS."
        )
    return lines


def _for_json(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
