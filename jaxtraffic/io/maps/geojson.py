"""Links as GeoJSON (RFC 7946)."""

import json
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...inputs.reader.reading import Reading
from ...inputs.reader.shapes import Points, as_crs, looks_geographic, reprojected
from ..output import atomic
from .features import features

WGS84 = "EPSG:4326"


def write_geojson(source: Any, path: Any, *, overwrite: bool = False) -> None:
    """Write each link's line, with the properties that `to_networkx` gives its edge.

    Args:
        source: An equilibrium, a comparison or a problem, on a network with coordinates or geometry. They
            must be longitudes and latitudes, or the network must have a `crs` to convert them from.
        path: The file. Numbers that are not finite become `null`, and a closed link has `closed: true`.
        overwrite: Whether to replace a file that exists.
    """
    with Reading() as reading, atomic(path, overwrite) as draft:
        columns, lines = features(source, "GeoJSON", reading)
        closing = [columns[name] == np.inf for name in ("free_time", "fixed_cost", "toll") if name in columns]
        if np.any(closing):
            columns["closed"] = np.any(closing, axis=0)
        if (
            "b" in columns and "capacity" in columns
        ):  # A null capacity reads back only where it cannot matter.
            columns["b"] = np.where(columns["capacity"] == np.inf, 0, columns["b"])
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        shapes = [
            {
                "type": "Feature",
                "geometry": None if line is None else {"type": "LineString", "coordinates": line.tolist()},
                "properties": dict(zip(columns, map(_for_json, row), strict=True)),
            }
            for line, row in zip(in_degrees(lines, source.network.crs), rows, strict=True)
        ]
        draft.write_text(json.dumps({"type": "FeatureCollection", "features": shapes}), encoding="utf-8")


def in_degrees(lines: list[Points | None], crs: str | None) -> list[Points | None]:
    drawn = [line for line in lines if line is not None]
    points = np.concatenate(drawn)
    if (crs := as_crs(crs)) not in (None, WGS84):
        converted = iter(np.split(reprojected(points, str(crs), WGS84), np.cumsum(list(map(len, drawn)))))
        return [None if line is None else next(converted) for line in lines]
    if not looks_geographic(points):
        raise InputError(
            "GeoJSON needs longitudes and latitudes, and these coordinates are not. Write a GeoPackage "
            "(.gpkg) instead, or give the network its reference system with network.replace(crs=...)."
        )
    return lines


def _for_json(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
