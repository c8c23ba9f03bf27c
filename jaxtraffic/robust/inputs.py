"""Users' numbers and per-link values as NumPy data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._programs import is_traced
from ..errors import InputError
from ..labels.index import is_series
from ..model.network import Network

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]


def as_number(value: Any, name: str) -> float:
    require_concrete(value)
    try:
        if np.ndim(value) == 0:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number, not {value!r}.")


def require_concrete(tree: Any) -> None:
    if is_traced(tree):
        raise InputError("Robust plans are solved outside JAX, so they cannot run under jit, vmap or grad.")


def per_link(given: Any, network: Network, name: str, default: Floats | float = 0.0) -> Floats:
    """Read values by link with `default` elsewhere, an array over all links, or one number for all."""
    if is_series(given) and len(given) < network.num_links:
        rows = network.labelled_rows(given, name)
        given = given if rows is None else dict(zip(network.link_ids[rows].tolist(), given, strict=True))
    if isinstance(given, dict):
        given = {
            link: as_number(value, f"In {name}, the value for {link!r}") for link, value in given.items()
        }
    else:
        require_concrete(given)
    given = default if given is None else network.in_link_order(given, name, fill=default)
    wanted = f"{name} must be a dict from links to numbers, or {network.num_links:,} numbers, one per link"
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}.") from None
    if values.shape not in ((), (network.num_links,)):
        raise InputError(f"{wanted}, not an array of shape {values.shape}.")
    return np.full(network.num_links, values)


def not_negative(given: Any, network: Network, name: str, default: Floats | float = 0.0) -> Floats:
    """`per_link` for times, costs, capacities and flows."""
    values = per_link(given, network, name, default)
    if (broken := np.flatnonzero(~(values >= 0))).size:
        place = network.describe_link(broken[0])
        raise InputError(f"{name} has {values[broken[0]]:g} on {place}. It must be zero or more.")
    return values
