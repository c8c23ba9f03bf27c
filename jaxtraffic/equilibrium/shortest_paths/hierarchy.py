"""Least costs from all origins at once, on a customizable contraction hierarchy.

After Dibbelt, Strasser and Wagner (2016), with the sweeps of PHAST (Delling et al., 2013). The
vertices are ordered once, on the host. Any costs then take one pass over triangles, to price the
shortcuts, and one pass over edges, up the order and down again, each row a vector over origins.
"""

import heapq
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._records import Record, static
from ..arrays import indices
from ..vectorize import by_platform
from .schedule import Indices, Schedule, room_for

Labels = Float[Array, "vertex user origin"]
Weights = Float[Array, "edge user"]

# Rows of triangles and of the sweep, and edges. Most networks need fewer, so edits leave their shapes alone.
_ROOM_PER_ARC, _LEAST_ROOM = (24, 4, 8), 4096
_FAN = 4  # Sources per relaxation: fewer, longer passes, for a little padding.


class Hierarchy(Record):
    """The edges, original and shortcut, that remain as the vertices are eliminated in order."""

    edge_of_arc: Int[Array, " arc"]
    triangles: Schedule
    sweep: Schedule
    num_edges: int = static()

    def relax(self, labels: Labels, cost: Float[Array, "arc user"]) -> Labels:
        """The least of `labels[u]` plus the cost from `u`, over all origins `u`."""
        weights = jnp.full((self.num_edges + 1, cost.shape[1]), jnp.inf, cost.dtype)
        weights = weights.at[self.edge_of_arc].min(cost)
        if self.sweep.windows is None:
            return self.in_sequence(labels, weights)
        return by_platform(
            self, labels, weights, in_sequence=Hierarchy.in_sequence, at_once=Hierarchy.by_level
        )

    def padded(self, num_arcs: int, *, for_cpu: bool) -> "Hierarchy":
        """With further arcs that lead nowhere. For a CPU, also in shapes that other hierarchies share."""
        extra = num_arcs - len(self.edge_of_arc)
        edge_of_arc = indices(
            np.pad(np.asarray(self.edge_of_arc), (0, extra), constant_values=self.num_edges)
        )
        if not for_cpu:
            return replace(self, edge_of_arc=edge_of_arc)
        triangles, sweep, edges = (max(per_arc * num_arcs, _LEAST_ROOM) for per_arc in _ROOM_PER_ARC)
        schedules = self.triangles.padded(triangles), self.sweep.padded(sweep)
        return Hierarchy(edge_of_arc, *schedules, room_for(self.num_edges, edges))

    def in_sequence(self, labels: Labels, weights: Weights) -> Labels:
        """One relaxation at a time, which suits a CPU's cache."""
        return self.sweep.in_sequence(labels, self.triangles.in_sequence(weights)[:, :, None])

    def by_level(self, labels: Labels, weights: Weights) -> Labels:
        """One level at a time, for devices that launch a kernel per operation."""
        return self.sweep.by_level(labels, self.triangles.by_level(weights)[:, :, None])


def contract(tail: Indices, head: Indices, origins: Indices, num_vertices: int) -> Hierarchy:
    """Build the hierarchy of a directed graph, for routes that start at the vertices `origins`."""
    order, inward, outward = eliminate(tail, head, num_vertices)
    rank = _depth_first(order, inward, outward)
    level = np.zeros(num_vertices, np.intp)
    for vertex in order:
        later = np.concatenate([inward[vertex], outward[vertex]])
        level[later] = np.maximum(level[later], level[vertex] + 1)
    order = order[np.argsort(level[order], kind="stable")]

    # Upward edges are numbered from the first vertex, then downward edges from the last.
    fan_out = np.array([len(outward[vertex]) for vertex in order])
    fan_in = np.array([len(inward[vertex]) for vertex in order])
    low_up, low_down = np.repeat(order, fan_out), np.repeat(order, fan_in)[::-1]
    source = np.concatenate([low_up, np.concatenate([inward[vertex] for vertex in order])[::-1]])
    target = np.concatenate([np.concatenate([outward[vertex] for vertex in order]), low_down])
    edges = np.arange(len(source))
    keys = source * num_vertices + target
    by_key = np.append(np.argsort(keys), len(edges))

    def edge_between(first: Indices, second: Indices) -> Indices:
        """A loop gets the spare edge at the end, which nothing reads."""
        found = by_key[np.searchsorted(keys[by_key[:-1]], first * num_vertices + second)]
        return np.where(first == second, len(edges), found)

    # A triangle pairs an edge down into a vertex with an edge up out of it.
    pairs = fan_in * fan_out
    apex = np.repeat(np.arange(num_vertices), pairs)
    nth_in, nth_out = np.divmod(np.arange(pairs.sum()) - (np.cumsum(pairs) - pairs)[apex], fan_out[apex])
    down = len(edges) - 1 - (np.cumsum(fan_in) - fan_in)[apex] - nth_in
    up = (np.cumsum(fan_out) - fan_out)[apex] + nth_out
    proper = source[down] != target[up]
    down, up = down[proper], up[proper]

    stage = np.where(edges < len(low_up), level[target], 2 * num_vertices - level[target])
    swept = edges[(edges >= len(low_up)) | _above(origins, order, outward)[source]]
    swept = swept[np.argsort(rank[source[swept]], kind="stable")]
    rows, last = _in_fans(target[swept], source[swept], swept, stage[swept])
    # On the way up, a row's turn comes as soon as its sources are final.
    turn = np.where(rank[source] < rank[target], rank[source], 2 * len(rank) - rank[target])

    # A shortcut is priced just before its lower end's level.
    shortcut = edge_between(source[down], target[up])
    pricing = np.minimum(level[source[down]], level[target[up]])
    triangles, last_triangle = _in_fans(shortcut, down, up, pricing)
    return Hierarchy(
        edge_of_arc=indices(edge_between(tail, head)),
        triangles=Schedule.of(triangles, pricing[last_triangle]),
        sweep=Schedule.of(rows, stage[swept[last]], turn[swept[last]]),
        num_edges=len(edges),
    )


def _above(origins: Indices, order: Indices, outward: list[Indices]) -> np.ndarray:
    """Whether upward edges lead from an origin to each vertex. The others have no label on the way up."""
    is_reached = np.isin(np.arange(len(order)), origins)
    for vertex in order:
        is_reached[outward[vertex]] |= is_reached[vertex]
    return is_reached


def eliminate(
    tail: Indices, head: Indices, num_vertices: int
) -> tuple[Indices, list[Indices], list[Indices]]:
    """Markowitz's order, and the neighbours that each vertex still has when its turn comes."""
    inward: list[set[int]] = [set() for _ in range(num_vertices)]
    outward: list[set[int]] = [set() for _ in range(num_vertices)]
    for first, second in zip(tail.tolist(), head.tolist(), strict=True):
        if first != second:
            outward[first].add(second)
            inward[second].add(first)
    depth = [0] * num_vertices

    def priority(vertex: int) -> int:
        # Depth spreads the eliminations out, which keeps the levels few.
        return len(inward[vertex]) * len(outward[vertex]) + 2 * depth[vertex]

    queue = [(priority(vertex), vertex) for vertex in range(num_vertices)]
    heapq.heapify(queue)
    order: dict[int, None] = {}
    while queue:
        queued, vertex = heapq.heappop(queue)
        if vertex in order or queued != priority(vertex):
            continue
        order[vertex] = None
        for near, far in ((inward, outward), (outward, inward)):
            for neighbour in near[vertex]:
                far[neighbour] |= far[vertex]
                far[neighbour] -= {vertex, neighbour}
        for neighbour in inward[vertex] | outward[vertex]:
            depth[neighbour] = max(depth[neighbour], depth[vertex] + 1)
            heapq.heappush(queue, (priority(neighbour), neighbour))
    inward_arrays, outward_arrays = (
        [np.array(sorted(s), np.intp) for s in sets] for sets in (inward, outward)
    )
    return np.array(list(order), np.intp), inward_arrays, outward_arrays


def _depth_first(order: Indices, inward: list[Indices], outward: list[Indices]) -> Indices:
    """Each vertex's rank in an order of elimination that finishes one district before it starts the next.

    A sweep in that order finds the labels that it reads still in the cache.
    """
    below: list[list[int]] = [[] for _ in order]
    for vertex in order.tolist():
        for later in {*inward[vertex].tolist(), *outward[vertex].tolist()}:
            below[later].append(vertex)
    finished: dict[int, None] = {}
    stack = order.tolist()
    while stack:
        if not (waiting := below[stack[-1]]):
            finished.setdefault(stack.pop())
        elif (vertex := waiting.pop()) not in finished:
            stack.append(vertex)
    return np.argsort(list(finished))


def _in_fans(target: Indices, source: Indices, edge: Indices, stage: Indices) -> tuple[Indices, Indices]:
    """Relaxations as rows in the order of the stages, each of which serves one target from a few sources.

    Also returns each row's last relaxation.
    """
    keys = stage * (target.max(initial=0) + 1) + target
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    lengths = np.diff(starts, append=len(order))
    firsts = np.flatnonzero((np.arange(len(order)) - np.repeat(starts, lengths)) % _FAN == 0)
    # A short fan repeats its last relaxation.
    ends = np.append(firsts, len(order))[1:, None]
    fans = order[np.minimum(firsts[:, None] + np.arange(_FAN), ends - 1)]
    pairs = np.stack([source[fans], edge[fans]], 2).reshape(len(fans), 2 * _FAN)
    return np.column_stack([target[fans[:, 0]], pairs]), fans[:, -1]
