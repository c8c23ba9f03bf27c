"""Writing Open Matrix (OMX 0.2) files: zone matrices in HDF5."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, listing
from ..inputs.matrices.forms import in_zone_order
from ..inputs.matrices.trips import in_order
from ..inputs.reader.cells import as_id
from ..labels.index import is_frame, is_labelled, is_series, is_table
from .output import hdf5_file

_BY_PERIOD = "Give each period or class a matrix of its own, as in {'am': ..., 'pm': ...}."


def write_omx(matrices: Mapping[str, Any], path: Any, *, zones: Any = None, overwrite: bool = False) -> None:
    """Write zone matrices, such as skims, to an OMX file with the lookup `zone`.

    Args:
        matrices: By name: tables labelled with zone ids, or arrays along `zones`.
        path: The file.
        zones: The zone ids, such as `problem.network.zones`. By default, those of the first table.
        overwrite: Whether to replace a file that exists.
    """
    if not isinstance(matrices, Mapping) or not matrices:
        raise InputError("write_omx takes a dict of matrices by name, such as {'cost': eq.od_cost}.")
    if zones is None:
        zones = next(
            (in_order(_pairs(m)) or m.index for m in matrices.values() if is_frame(m) or is_series(m)), None
        )
    if zones is None:
        raise InputError("Arrays carry no zone ids. Pass zones=problem.network.zones.")
    zones = zones.tolist() if hasattr(zones, "tolist") else list(zones)
    if len(set(zones)) < len(zones):
        raise InputError("zones repeats an id. Give each zone its own.")
    arrays = {name: _along(zones, name, matrix) for name, matrix in matrices.items()}
    is_whole = all(isinstance(zone, int | np.integer) and abs(int(zone)) < 2**63 for zone in zones)
    with hdf5_file(path, overwrite) as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, np.int32)
        for name, values in arrays.items():
            file.create_dataset(
                f"data/{name}", data=values, chunks=True, compression="gzip", compression_opts=1
            )
        file["lookup/zone"] = np.array(zones if is_whole else [str(zone).encode() for zone in zones])


def _pairs(table: Any) -> list[Any]:
    """The zones at both ends of each pair in a long table, and none for a matrix."""
    if is_frame(table) and {"origin", "destination"} <= set(table.columns):
        return [*table["origin"].tolist(), *table["destination"].tolist()]
    keys = table.index if is_frame(table) else table.keys() if hasattr(table, "keys") else ()
    is_long = not is_frame(table) or table.index.nlevels == 2 > table.columns.nlevels
    return [zone for pair in keys if is_long and isinstance(pair, tuple) for zone in pair]


def _along(zones: list[Any], name: str, matrix: Any) -> NDArray[np.float64]:
    if not isinstance(name, str) or name in ("", ".") or "/" in name:
        raise InputError(f"{name!r} cannot name a matrix. Use text without a slash.")
    if _pairs(matrix) and "period" in getattr(matrix, "columns", ()) and matrix["period"].nunique() > 1:
        raise InputError(f"{name!r} has rows for several periods. {_BY_PERIOD}")
    if is_frame(matrix) and is_labelled(matrix) and not _pairs(matrix):
        if not {*map(as_id, matrix.index)} == {*map(as_id, matrix.columns)} == {*map(as_id, zones)}:
            raise InputError(
                f"The rows and columns of {name!r} are not labelled with the same zones as the rest."
            )
    elif is_table(matrix) and (strangers := {*map(as_id, _pairs(matrix))} - {*map(as_id, zones)}):
        raise InputError(f"{name!r} names zone {listing(strangers, len(strangers))}, not among the zones.")
    matrix = in_zone_order(matrix, zones, name, fill=None)
    if np.shape(matrix) != (len(zones), len(zones)):
        hint = f" {_BY_PERIOD}" * (np.ndim(matrix) > 2)
        raise InputError(f"{name!r} has shape {np.shape(matrix)}, but there are {len(zones):,} zones.{hint}")
    return np.asarray(matrix, np.float64)
