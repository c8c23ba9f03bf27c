"""From users' tables to arrays along a network's zones."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._programs import is_traced
from ...errors import InputError, listing
from ...inputs.matrices.forms import in_zone_order, without_rounding_errors
from ...labels.ids import Positions, gather, inverse, repeated
from ...labels.index import Labelled, is_frame, is_labelled
from ..network import Network
from ..values import as_floats

ZoneMatrix = Float[Array, "zone zone"]


def as_zone_matrix(
    values: Any, network: Network, name: str = "demand", fill: float | None = 0.0
) -> ZoneMatrix:
    """Floats per pair of zones, origins in rows."""
    size = network.num_zones
    matrix = as_floats(in_zone_order(values, network.zones.tolist(), name, fill), name)
    if fill is not None and not is_traced(matrix) and np.any(np.asarray(matrix) < 0):
        matrix = as_floats(without_rounding_errors(np.asarray(matrix)), name)
    if matrix.shape != (size, size):
        raise InputError(f"The {name} matrix has shape {matrix.shape}, but the network has {size:,} zones.")
    return matrix


def as_zone_array(values: Any, name: str, network: Network, fill: Any = None) -> Float[Array, " zone"]:
    """Floats per zone. A Series or dict is matched by its labels, and absent zones take `fill`."""
    if is_labelled(values) and not is_frame(values):
        values = _by_zone(Labelled.of(values, name), name, network.zones, fill)
    array = as_floats(values, name)
    if array.shape != (network.num_zones,):
        raise InputError(f"{name} has shape {array.shape}, but the network has {network.num_zones:,} zones.")
    return array


def _by_zone(given: Labelled, name: str, zones: np.ndarray, fill: Any) -> Any:
    if "link" in given.labels.subjects:
        raise InputError(f"{name} is indexed by link, but it needs a value per zone.")
    rows = Positions(zones, "zone").of(given.labels.keys)
    if (twice := repeated(rows)) is not None:
        raise InputError(f"{name} lists zone {zones[twice]} twice. List it once.")
    sources = inverse(rows, len(zones))
    if fill is None and (absent := zones[sources < 0]).size:
        raise InputError(
            f"{name} has no value for zone {listing(absent, len(absent))}. It needs one for each."
        )
    return gather(given.values, sources, fill)
