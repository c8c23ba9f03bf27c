"""Places for nodes that have no coordinates.

The layout is Brandes and Pich's pivot MDS, which stress majorisation then refines on smaller networks.
"""

import numpy as np
from scipy import sparse

from ..model.network import Network
from .style import Floats

_PIVOTS = 60
_MOST_NODES_TO_REFINE = 1200


def interpolated(network: Network, points: Floats, known: np.ndarray) -> Floats:
    """Each unknown point at the mean of its neighbours. Those with no known neighbour go to the centre."""
    from scipy.sparse.linalg import splu

    linked, pull = (_adjacency(network) > 0).astype(float)[~known], 1e-9
    system = sparse.diags_array(linked.sum(axis=1) + pull) - linked[:, ~known]
    centre = points[known].mean(axis=0)
    filled = points.copy()
    filled[~known] = centre + splu(system.tocsc()).solve(linked[:, known] @ (points[known] - centre))
    return filled


def schematic(network: Network) -> Floats:
    """A point for every node, from the lengths of the links alone."""
    adjacency, size = _adjacency(network), network.num_nodes
    if size < 3:
        return np.c_[np.arange(size), np.zeros(size)]
    refine = size <= _MOST_NODES_TO_REFINE
    pivots = np.arange(size) if refine else np.random.default_rng(0).choice(size, _PIVOTS, replace=False)
    distance = _distances(adjacency, pivots)
    squared = distance[:: max(len(pivots) // _PIVOTS, 1)].T ** 2
    squared -= squared.mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    axes, spread, _ = np.linalg.svd(squared, full_matrices=False)
    points = axes[:, :2] * np.sqrt(spread[:2])
    if refine:
        points = _relaxed(points, distance)
    # Singular vectors have arbitrary signs, so the first node is put at the top left.
    return points * np.where((points[0] - points.mean(axis=0)) * [-1, 1] < 0, -1, 1)


def _adjacency(network: Network) -> sparse.csr_array:
    """The symmetric matrix of link lengths, clipped to a narrow range so that every link stays visible."""
    length = np.ones(network.num_links) if network.length is None else network.length
    usable = np.isfinite(length) & (length > 0)
    middle = np.median(length[usable]) if usable.any() else 1.0
    length = np.clip(np.where(usable, length / middle, 1), 0.4, 4)
    ends = np.sort([network.tail_index, network.head_index], axis=0).astype(np.int32)
    ends, first = np.unique(ends, axis=1, return_index=True)
    one_way = sparse.csr_array((length[first], tuple(ends)), shape=(network.num_nodes,) * 2)
    return one_way + one_way.T


def _distances(adjacency: sparse.csr_array, sources: np.ndarray) -> Floats:
    from scipy.sparse.csgraph import dijkstra

    distance = dijkstra(adjacency, indices=sources)
    apart = np.isinf(distance)
    return np.where(apart, 0.7 * distance[~apart].max() + 1, distance)


def _relaxed(points: Floats, distance: Floats) -> Floats:
    """Stress majorisation: fit the points' distances to the network's, with most weight on short ones."""
    size = len(points)
    weight = (distance + np.eye(size)) ** -2 - np.eye(size)
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / size)
    weighted = weight * distance
    # A little noise separates nodes that start at the same point, such as two dead ends at one junction.
    nudge = np.random.default_rng(0).normal(size=points.shape)
    points = points + 0.01 * np.ptp(points) * nudge
    for _ in range(300 if size < 200 else 40):
        x, y = points.T
        push = weighted / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-18)
        points = inverse @ (push.sum(axis=1, keepdims=True) * points - push @ points)
    return points
