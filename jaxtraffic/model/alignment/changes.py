"""Values that take the place of a problem's own, on all its links or on some."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...labels.ids import Rows, gather, inverse
from ...labels.index import Labelled, is_labelled
from ..network import Network
from ..values import Editable, as_floats, as_link_parameter
from .axes import Axis
from .transfer import Transfer


class OnLinks(Editable):
    """A value for each of some links. The others, and any that are added later, keep what they have."""

    links: tuple[Any, ...] = eqx.field(static=True)
    values: Float[Array, " chosen"]


class Change(Axis):
    """A number for all links, a value for each, or `OnLinks`."""

    def align(self, values: Any, name: str, network: Network) -> Any:
        if isinstance(values, OnLinks):
            return _on_rows(network.link_index(values.links), values.values, network)
        if not is_labelled(values):
            return as_link_parameter(values, name, network)
        given = Labelled.of(values, name)
        places = network.in_link_order(Labelled(np.arange(len(given.labels)), given.labels), name, fill=-1)
        rows = np.flatnonzero(places >= 0)
        return _on_rows(rows, gather(as_floats(given.values, name), places[rows]), network)

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        if isinstance(values, OnLinks):
            rows, values = transfer.rows(transfer.old.link_index(values.links), name), values.values
        elif values.ndim:
            rows = inverse(transfer.links, transfer.old.num_links)
        else:
            return values
        return _on_rows(rows[rows >= 0], gather(values, np.flatnonzero(rows >= 0)), transfer.new)

    def is_positional(self, values: Any) -> bool:
        return False


def _on_rows(rows: Rows, values: Any, network: Network) -> Any:
    if len(rows) == network.num_links:
        return as_floats(gather(values, np.argsort(rows)))
    return OnLinks(tuple(network.link_ids[rows].tolist()), as_floats(values))


def changed(values: Any, change: Any, network: Network) -> Any:
    """A value for each link: that of an aligned `change` where it has one, and otherwise that of `values`."""
    if isinstance(change, OnLinks):
        return gather(change.values, inverse(network.link_index(change.links), network.num_links), values)
    values = values if change is None else change
    return values if np.ndim(values) else gather(np.zeros(0), np.full(network.num_links, -1), values)


def raised(change: Any, by: Float[Array, " link"], network: Network) -> Any:
    """An aligned `change` that is higher on the links that it covers, as the problem's own values are."""
    if isinstance(change, OnLinks):
        return OnLinks(change.links, change.values + gather(by, network.link_index(change.links)))
    return None if change is None else change + by
