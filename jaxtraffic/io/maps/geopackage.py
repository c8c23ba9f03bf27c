"""Links as a GeoPackage layer."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...inputs.reader.cells import as_column
from ...inputs.reader.extras import optional
from ...inputs.reader.reading import Reading
from ..output import atomic
from .features import features

_NO_CRS = 'LOCAL_CS["Undefined SRS"]'  # GDAL's name for none.


def write_geopackage(source: Any, path: Any, *, overwrite: bool = False) -> None:
    """Write the layer `links`: each link's line from tail to head, in the network's `crs`.

    Args:
        source: An equilibrium or a comparison, whose links get the columns of `link_table()`, or a problem,
            whose links get its cost parameters. All get the network's attributes.
        path: The file, usually named .gpkg.
        overwrite: Whether to replace a file that exists, with all its layers.
    """
    pyogrio, shapely = (optional(module, "Writing a GeoPackage") for module in ("pyogrio", "shapely"))
    with Reading() as reading, atomic(path, overwrite) as draft:
        columns, lines = features(source, "A GeoPackage", reading)
        shapes = [None if line is None else shapely.linestrings(line) for line in lines]
        taken: set[str] = set()
        try:
            pyogrio.raw.write(
                image := io.BytesIO(),
                shapely.to_wkb(shapes),
                list(map(_field, columns.values())),
                [_unused(name, taken) for name in columns],
                layer="links",
                driver="GPKG",
                geometry_type="LineString",
                crs=source.network.crs or _NO_CRS,
                layer_options={"FID": _unused("fid", taken), "GEOMETRY_NAME": _unused("geom", taken)},
            )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(f"Cannot write {path}: {error}") from None
        draft.write_bytes(image.getvalue())


def _unused(name: str, taken: set[str]) -> str:
    """Columns must differ in more than case."""
    while name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return name


def _field(column: NDArray[Any]) -> NDArray[Any]:
    """Numbers or text, but not both in one column."""
    values = column.tolist()
    if column.dtype.kind not in "bif":
        column = as_column([None if value != value else value for value in values])
    if column.dtype.kind in "bif":
        return np.ascontiguousarray(column)
    return np.array([None if value is None else str(value) for value in column], object)
