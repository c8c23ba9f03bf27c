"""Tables from DataFrames, GIS layers and Parquet files. A layer's shapes are in its column `geometry`."""

import json
import re
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np

from ...errors import InputError
from .cells import as_column, key, typed
from .extras import optional
from .parts import Wanted
from .shapes import as_crs, looks_geographic, vertices
from .table import Table
from .text import Text, require_small

_SHAPES = {"links": "LineString", "nodes": "Point", "demand": "None"}
_SHAPEFILE_LETTERS = 10


def frame_table(frame: Any, known: Container[str], source: str) -> Table:
    """A DataFrame's columns, with those levels of its index that have a `known` heading."""
    import pandas as pd

    if isinstance(frame, Mapping | list):
        try:
            frame = pd.DataFrame(frame)
        except (TypeError, ValueError) as error:
            raise InputError(f"{source} cannot be made: {error}.") from None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source} must be a DataFrame or the path of a file, not {type(frame).__name__}.")
    present = set(map(key, frame.columns))
    if levels := [name for name in frame.index.names if key(name) in known and key(name) not in present]:
        frame = frame.reset_index(levels)
    cells = [
        column.to_numpy()
        if isinstance(column.dtype, np.dtype) and column.dtype != object
        else column.astype(object).to_numpy(object, na_value=None)
        for _, column in frame.items()
    ]
    headings, crs = list(frame.columns), None
    if hasattr(type(frame), "active_geometry_name") and (active := frame.active_geometry_name) in headings:
        headings = [{"geometry": "other_geometry", active: "geometry"}.get(name, name) for name in headings]
        crs = None if frame.crs is None else frame.crs.to_string()
    return Table.of(source, headings, cells, crs=crs)


def read_layer(path: str, name: str, wanted: Wanted) -> Table:
    """A layer of a GeoPackage, or a shapefile."""
    pyogrio, encoding = optional("pyogrio", f"Reading {name}"), wanted.reading.get("encoding")
    try:
        shapes = dict(pyogrio.list_layers(path).tolist())
        fits = {layer: _SHAPES.get(wanted.what, "") in str(shape) for layer, shape in shapes.items()}
        layer = wanted.choose(fits, name, "layer")
        about = pyogrio.read_info(path, layer=layer)
        is_shapefile = about["driver"] == "ESRI Shapefile"
        meta, numbers, geometry, cells = pyogrio.raw.read(
            path, layer=layer, return_fids=True, force_2d=True, encoding=encoding if is_shapefile else None
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        raise InputError(f"{name} cannot be read as a GIS layer: {error}") from None
    headings, cells = meta["fields"].tolist(), list(cells)
    if is_shapefile and not headings:
        raise InputError(f"{name} has no columns. Keep its .dbf file beside it.")
    if is_shapefile:
        headings = [_unabridged(heading, headings, name, wanted) for heading in headings]
    if about["fid_column"] not in ("", "fid", "ogc_fid", *headings):  # The layer's key may be the links' id.
        headings, cells = [*headings, about["fid_column"]], [*cells, numbers]
    return _layer(f"{name}:{layer}" if len(shapes) > 1 else name, headings, cells, geometry, meta["crs"])


def _unabridged(heading: str, headings: list[str], source: str, wanted: Wanted) -> str:
    """A shapefile's heading with the letters restored that it cut off, where they can be known."""
    if len(heading) != _SHAPEFILE_LETTERS:
        return heading
    if re.search("(?i)_[ab]$", heading) and sum(other[:-1] == heading[:-1] for other in headings) == 2:
        return heading + ("b" if heading[-1] in "aA" else "a")
    side, stem = re.split("(?i)(?<=^ab_|^ba_)|^(?!ab_|ba_)", heading)
    whole = key(stem) if key(stem) in wanted.known else None
    whole = whole or next((name for name in wanted.known if name.startswith(key(stem))), None)
    numbered = f"{heading[:-2]}_1"  # GDAL's name for the second of two that begin alike.
    if whole and numbered in headings and key(numbered) not in wanted.known:
        pair = {wanted.known[whole]: (heading, numbered)}
        wanted.reading.unless_ignored(
            numbered,
            f"{source} has cut two names to {heading} and {numbered}. For AB and BA, pass columns={pair}",
        )
    return side + whole if whole and whole != key(stem) else heading


def parse_geojson(text: Text) -> Table:
    try:
        collection = json.loads(text.content)
        features = collection["features"]
        rows = [{**(feature.get("properties") or {})} for feature in features]
        if not any(key(heading) == "id" for heading in set().union(*rows)):
            rows = [
                row | ({"id": f["id"]} if "id" in f else {}) for row, f in zip(rows, features, strict=True)
            ]
        geometry = np.fromiter((feature.get("geometry") for feature in features), object, len(features))
        crs = ((collection.get("crs") or {}).get("properties") or {}).get("name")
    except json.JSONDecodeError as error:
        raise text.error(error.lineno, f"this is not valid GeoJSON ({error.msg}).") from None
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"{text.name} is not a GeoJSON collection of points or lines.") from None
    if crs is None:  # The standard prescribes longitudes and latitudes, but not every file has them.
        samples = [p for p in map(vertices, geometry[:: len(geometry) // 100 + 1]) if p is not None]
        crs = "EPSG:4326" if samples and looks_geographic(np.concatenate(samples)) else None
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [as_column([typed(row.get(heading)) for row in rows]) for heading in headings]
    return _layer(text.name, headings, cells, geometry, crs)


def _layer(source: str, headings: list[str], cells: list[Any], geometry: Any, crs: str | None) -> Table:
    if geometry is not None:
        headings = [*("other_geometry" if h.lower() == "geometry" else h for h in headings), "geometry"]
        cells = [*cells, geometry]
    return Table.of(source, headings, cells, crs=as_crs(crs))


def read_parquet(file: IO[bytes], name: str, wanted: Wanted) -> Table:
    """Parquet or GeoParquet. An index that pandas stored comes first, as the labels of a matrix do."""
    arrow, parquet = (optional(module, f"Reading {name}") for module in ("pyarrow", "pyarrow.parquet"))
    try:
        opened = parquet.ParquetFile(file)
        require_small(8 * opened.metadata.num_rows * opened.metadata.num_columns, name)
        frame = opened.read().to_pandas(integer_object_nulls=True)
        geo = json.loads((opened.schema_arrow.metadata or {}).get(b"geo", "{}"))
    except (arrow.ArrowException, OSError, json.JSONDecodeError) as error:
        raise InputError(f"{name} cannot be read as Parquet: {error}") from None
    if frame.index.names != [None] or frame.index.tolist() != list(range(len(frame))):
        corner = "destination" if frame.columns.name == "origin" else ""
        frame = frame.reset_index(names=[n or corner for n in frame.index.names], allow_duplicates=True)
    if (primary := geo.get("primary_column")) not in frame.columns:
        return frame_table(frame, wanted.known, name)
    crs = geo["columns"][primary].get("crs", "OGC:CRS84")
    if isinstance(crs, dict):
        crs = "{authority}:{code}".format(**crs["id"]) if "id" in crs else json.dumps(crs)
    return replace(
        frame_table(frame.rename(columns={primary: "geometry"}), wanted.known, name), crs=as_crs(crs)
    )
