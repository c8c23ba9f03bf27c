"""Places for nodes that have no coordinates.

The layout is Brandes and Pich's pivot MDS, which stress majorisation then refines on smaller networks.
"""

import numpy as np
from scipy import sparse

from ..model.network import Network
from .style import Floats

_PIVOTS = 60
_MOST_NODES_TO_REFINE = 1200
_BETWEEN_PIECES = 1.0
"""In typical links."""


def interpolated(network: Network, points: Floats, known: np.ndarray) -> Floats:
    """Each unknown point at the mean of its neighbours. Pieces with no known point go beside the rest."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import spsolve

    adjacency, filled = _adjacency(network), points.copy()
    _, piece = connected_components(adjacency)
    adrift = ~np.isin(piece, piece[known])
    if (held := ~known & ~adrift).any():
        linked = (adjacency > 0).astype(float)[held]
        system = sparse.diags_array(linked.sum(axis=1)) - linked[:, held]
        filled[held] = spsolve(system.tocsc(), linked[:, known] @ points[known])
    if adrift.any():
        # The scale gives each node about as much room as the known ones have.
        scale = (np.ptp(points[known], axis=0).max() or 1) / np.sqrt(known.sum())
        others = _side_by_side(adjacency[adrift][:, adrift]) + np.array([_BETWEEN_PIECES, 0])
        filled[adrift] = points[known].max(axis=0) + scale * others
    return filled


def schematic(network: Network) -> Floats:
    """A point for every node, from the lengths of the links alone."""
    return _side_by_side(_adjacency(network))


def _side_by_side(adjacency: sparse.csr_array) -> Floats:
    """Each connected piece laid out alone. They go in rows, tallest first, right of and below (0, 0)."""
    from scipy.sparse.csgraph import connected_components

    _, piece = connected_components(adjacency)
    pieces = np.split(np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))[:-1])
    shapes = [_connected(adjacency[nodes][:, nodes]) for nodes in pieces]
    sizes = np.array([np.ptp(shape, axis=0) for shape in shapes]) + _BETWEEN_PIECES
    width = max(1.5 * np.sqrt(sizes.prod(axis=1).sum()), np.sort(sizes[:, 0])[-2:].sum() + 1e-6)
    points, left, top, bottom = np.empty((len(piece), 2)), 0.0, 0.0, 0.0
    for k in np.argsort(-sizes[:, 1], kind="stable"):
        if left + sizes[k, 0] > width:
            left, top = 0.0, bottom
        points[pieces[k]] = shapes[k] + np.array([left - shapes[k][:, 0].min(), top - shapes[k][:, 1].max()])
        left, bottom = left + sizes[k, 0], min(bottom, top - sizes[k, 1])
    return points


def _connected(adjacency: sparse.csr_array) -> Floats:
    """The points of one piece, in units of a typical link."""
    from scipy.sparse.csgraph import dijkstra

    size = adjacency.shape[0]
    if size < 3:
        return np.c_[np.arange(size), np.zeros(size)]
    refine = size <= _MOST_NODES_TO_REFINE
    pivots = np.arange(size) if refine else np.random.default_rng(0).choice(size, _PIVOTS, replace=False)
    distance = dijkstra(adjacency, indices=pivots)
    squared = distance[:: max(len(pivots) // _PIVOTS, 1)].T ** 2
    squared -= squared.mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    axes, spread, _ = np.linalg.svd(squared, full_matrices=False)
    points = axes[:, :2] * np.sqrt(spread[:2])
    if refine:
        points = _relaxed(points, distance)
    else:
        points *= distance[0].max() / np.hypot(*(points - points[pivots[0]]).T).max()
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
