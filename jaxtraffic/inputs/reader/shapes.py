"""The points of a geometry, whether it comes as WKT, WKB, GeoJSON or a Shapely object."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .extras import optional

Points = NDArray[np.float64]

_KINDS = ("point", "multipoint", "linestring", "multilinestring")
_WKT = re.compile(rf"(?is)\s*(?:srid=\d+;)?\s*({'|'.join(_KINDS)})\s*z?m?\s*(\(.*\))\s*")


def vertices(shape: Any) -> Points | None:
    """The (x, y) rows of a point or a line, with a line's parts joined. None for anything else."""
    try:
        parts = [np.array(part, float, ndmin=2)[:, :2] for part in _parts(shape)]
        joined = parts[:1]
        for part in parts[1:]:
            joined.append(part[1:] if np.array_equal(part[0], joined[-1][-1]) else part)
        points = np.concatenate(joined)
    except InputError:
        raise
    except (IndexError, KeyError, TypeError, ValueError):
        return None
    return points if points.shape[1:] == (2,) and points.size and np.isfinite(points).all() else None


def _parts(shape: Any) -> list[Any]:
    if isinstance(shape, str):
        found = _WKT.fullmatch(shape)
        parts = re.findall(r"\(([^()]*)\)", found[2]) if found else []
        return [[point.split() for point in part.split(",") if point.strip()] for part in parts]
    if isinstance(shape, Mapping):
        kind = str(shape["type"]).lower()
        parts = shape["coordinates"] if kind == "multilinestring" else [shape["coordinates"]]
        return parts if kind in _KINDS else []
    if isinstance(shape, bytes) or hasattr(shape, "geom_type"):
        return _shapely_parts(shape)
    return [shape]


def _shapely_parts(shape: Any) -> list[Any]:
    shapely = optional("shapely", "Reading geometry")
    shape = shapely.from_wkb(shape, on_invalid="ignore") if isinstance(shape, bytes) else shape
    if shape is None or (kind := shape.geom_type.lower()) not in _KINDS:
        return []
    parts = shapely.get_parts(shapely.line_merge(shape, directed=True)) if kind == _KINDS[-1] else [shape]
    return [shapely.get_coordinates(part) for part in parts]


def as_wkt(points: Points) -> str:
    return f"LINESTRING ({', '.join(f'{x!r} {y!r}' for x, y in points.tolist())})"


def as_crs(written: Any) -> str | None:
    """One spelling for 4326, "epsg:4326" and GeoJSON's names for it. Any other text stays as it is."""
    text = "" if written is None else str(written).strip()
    if text.upper().endswith("CRS84") or re.fullmatch(r"(?i)wgs ?84", text):
        return "EPSG:4326"
    code = re.fullmatch(r"(?i)(?:(?:urn:ogc:def:crs:)?epsg[: ]+(?:[\d.]+:)?)?(\d+)(?:\.0)?", text)
    return f"EPSG:{code[1]}" if code else text or None


def reprojected(points: Points, source: str, target: str) -> Points:
    """The points in another reference system, with x the easting or the longitude in both."""
    pyproj = optional("pyproj", f"Converting coordinates from {source[:40]} to {target[:40]}")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"No conversion is known from {source[:40]!r} to {target[:40]!r}.") from None
    converted = np.column_stack(transformer.transform(*points.T.tolist()))
    if not np.isfinite(converted[np.isfinite(points).all(axis=1)]).all():
        raise InputError(f"The coordinates lie outside their reference system, {source[:40]}.")
    return np.where(np.isfinite(converted), converted, np.nan)


def looks_geographic(points: Points) -> bool:
    """Whether these could be longitudes and latitudes."""
    return not np.any(np.abs(points) > np.array([[180, 90]]))
