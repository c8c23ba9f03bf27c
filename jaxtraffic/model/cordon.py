"""The links that enter a part of the network."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, listing
from ..labels.ids import as_list
from ..labels.index import is_series
from ..labels.links import is_mask
from .network import Network


def cordon(network: Network, nodes: Any) -> NDArray[np.bool_]:
    """A mask of the links that lead from outside to one of `nodes`, so `3.0 * mask` charges 3 to enter.

    Args:
        network: Such as `problem.network`.
        nodes: Those inside the cordon: one id, a list of ids, or a mask along `network.nodes`.
    """
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a jt.Network, such as problem.network, not {type(network).__name__}."
        )
    ids = _inside(network, nodes)
    inside = network.node_index(ids)
    entering = np.isin(network.head_index, inside) & ~np.isin(network.tail_index, inside)
    if not entering.any():
        raise InputError(f"The cordon is empty: no link leads from outside to [{listing(ids, len(ids))}].")
    return entering


def _inside(network: Network, nodes: Any) -> list[Any]:
    if nodes is None or np.isscalar(nodes) or getattr(nodes, "ndim", 1) == 0:
        return [nodes]
    if not is_mask(nodes):
        return as_list(nodes)
    if is_series(nodes):
        return as_list(nodes.index[nodes.to_numpy(bool)])
    if len(nodes) != network.num_nodes:
        raise InputError(f"The mask has {len(nodes):,} entries, but there are {network.num_nodes:,} nodes.")
    return as_list(network.nodes[np.asarray(nodes)])
