"""The pattern of a sparse LU factorisation: the hierarchy's order, with sums where it takes minima.

A sum, unlike a minimum, must count each route once and must count loops. So this keeps the triangles that
lead back to their start, and an edge from each vertex to itself.
"""

from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..._records import Record
from ...model.network import Network
from ...model.turns import TurnRows
from ..arrays import indices
from .graph import build_graph
from .hierarchy import eliminate
from .schedule import Indices

_FEWEST_ROWS = 512  # Enough for the textbook networks, which then share their programs.


class Elimination(Record):
    """Edges in the order of substitution: up the order of the vertices, their loops, and down again.

    Each array is padded with copies of its last row.
    """

    edge_of_arc: Int[Array, " arc"]
    edges: Int[Array, "edge 3"]  # Its source, its target, and the loop at whichever is eliminated first.
    triangles: Int[Array, "triangle 4"]  # A shortcut, the edges into and out of a vertex, and its loop.
    num_edges: Int[ArrayLike, ""]
    num_triangles: Int[ArrayLike, ""]


@lru_cache(maxsize=16)
def build_elimination(network: Network, turn_rows: TurnRows) -> Elimination:
    """For the graph that `build_graph` gives. The work is done once, on the host."""
    graph = build_graph(network, turn_rows)
    tail, head, size = np.asarray(graph.tail, np.intp), np.asarray(graph.head, np.intp), graph.num_vertices
    order, inward, outward = eliminate(tail, head, size)
    up = [_combinations([vertex], outward[vertex], [vertex]) for vertex in order]
    down = [_combinations(inward[vertex], [vertex], [vertex]) for vertex in order[::-1]]
    source, target, first = np.concatenate([*up, np.tile(order[:, None], 3), *down]).T
    keys = source * size + target
    by_key = np.argsort(keys)

    def edge(start: Indices, end: Indices) -> Indices:
        return by_key[np.searchsorted(keys, start * size + end, sorter=by_key)]

    corners = [_combinations(inward[vertex], [vertex], outward[vertex]) for vertex in order]
    before, via, after = np.concatenate(corners).T
    edges = np.stack([source, target, edge(first, first)], 1)
    triangles = np.stack([edge(before, after), edge(before, via), edge(via, after), edge(via, via)], 1)
    with jax.ensure_compile_time_eval():
        arrays = _padded(edge(tail, head)), _padded(edges), _padded(triangles)
    return Elimination(*arrays, np.int32(len(edges)), np.int32(len(triangles)))


def _combinations(*lists: Indices | list[int]) -> Indices:
    return np.stack(np.meshgrid(*lists), -1).reshape(-1, len(lists))


def _padded(rows: Indices) -> Array:
    rows = rows if len(rows) else np.zeros((1, *rows.shape[1:]), np.intp)
    size = max(2 ** (len(rows) - 1).bit_length(), _FEWEST_ROWS)
    return indices(rows[np.minimum(np.arange(size), len(rows) - 1)])
