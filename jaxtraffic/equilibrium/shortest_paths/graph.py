"""The network as the solvers see it: a plain directed graph with one source and one sink per zone.

In the plain graph the first arcs are the links, in their order. The listed turns follow, then arcs that cost
nothing. A node closed to through traffic becomes two vertices, and a junction with a listed turn becomes one
vertex per link with an arc per movement.

With tariffs there is a copy of all that for each. The links of every copy come first, then their turns,
then the arcs from each zone into each copy, which cost the fee, and those back out.

A solver may get the graph folded or padded, so it finds links and turns only through the graph's `arc_map`.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import count, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._programs import waiting
from ..._records import Record, static
from ...mcp.linear.parts import WHOLE, Parts
from ...model.network import Network
from ...model.turns import TurnRows
from ..arrays import add_at, indices, take
from .arc_map import ArcMap
from .chains import fold
from .hierarchy import Hierarchy, contract
from .schedule import Indices
from .ways_in import WaysIn

Devices = tuple[Any, ...]
PerArc = Float[Array, " arc"]
PerUser = Float[Array, " user"]
PerArcAndUser = Float[Array, "arc user"]
PerVertex = Float[Array, "vertex user origin"]
OriginFlows = Float[Array, "arc user origin"]
ZoneMatrices = Float[Array, "user origin zone"]

_LARGE = 2**16  # Arcs times classes times zones.
_WORTH_FOLDING = 0.9  # The part of the arcs that may remain, or folding would cost more than it saves.


class Graph(Record):
    """Arcs between vertices numbered from zero."""

    tail: Int[Array, " arc"]
    head: Int[Array, " arc"]
    source: Int[Array, " origin"]  # Of every zone, or of those that this device or group has.
    sink: Int[Array, " zone"]
    ways_in: WaysIn | None
    hierarchy: Hierarchy
    arc_map: ArcMap
    num_vertices: int = static()
    devices: Devices = static(default=())  # Those that are to share the origins,
    parts: Parts = static(default=WHOLE)  # and how their results are combined once they do.

    @property
    def num_arcs(self) -> int:
        return len(self.tail)

    @property
    def num_links(self) -> int:
        return self.arc_map.links.shape[1]

    @property
    def num_turns(self) -> int:
        return self.arc_map.turns.shape[1]

    @property
    def num_tariffs(self) -> int:
        return len(self.arc_map.entries)

    @property
    def num_zones(self) -> int:
        return len(self.sink)

    @property
    def num_origins(self) -> int:
        return len(self.source)

    @property
    def copies(self) -> int:
        return len(self.arc_map.links)

    def is_large(self, users: int) -> bool:
        """Whether the refinements that save time on a city repay the time that they take to compile."""
        return self.num_arcs * users * self.num_zones >= _LARGE

    @property
    def is_region(self) -> bool:
        """Whether the refinements that only a far larger network repays are in use."""
        return self.ways_in is not None and self.ways_in.is_region

    @jax.jit
    def labels(self, cost: Float[Array, "arc user"]) -> Float[Array, "vertex user origin"]:
        """The least cost from each zone to each vertex, for costs that are not negative."""
        at_source = jnp.arange(self.num_vertices)[:, None, None] == self.source[None, None, :]
        # Always infinite, but not constant, or XLA would move the array out of the solver's loop and copy it.
        far = jnp.fmax(cost[0], jnp.inf)[None, :, None]
        return self.hierarchy.relax(jnp.where(at_source, 0, far), cost)

    def between_zones(self, values: Float[Array, "vertex user origin"]) -> Float[Array, "user origin zone"]:
        """The values at the zones' sinks as zone matrices, with zero on the diagonal."""
        matrices = jnp.moveaxis(take(values, self.sink), 0, -1)
        return interzonal(self.parts.whole(matrices, self.num_zones, axis=1))

    def at_sinks(self, trips: Float[Array, "user origin zone"]) -> Float[Array, "vertex user origin"]:
        """The transpose of `between_zones`: the trips that end at each vertex."""
        ending = jnp.zeros((self.num_vertices, len(trips), self.num_origins), trips.dtype)
        return add_at(ending, self.sink, self.by_destination(trips))

    def by_destination(self, trips: Float[Array, "user origin zone"]) -> Float[Array, "zone user origin"]:
        """The trips between zones, laid out as labels are."""
        return jnp.moveaxis(self.parts.own(interzonal(trips), axis=1), -1, 0)


def interzonal(matrices: Float[Array, "user origin zone"]) -> Float[Array, "user origin zone"]:
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool)[None], 0, matrices)


def build_graph(
    network: Network, turn_rows: TurnRows = (), tariffs: int = 0, *, may_fold: bool = False
) -> Graph:
    """The graph of a network with these listed turns. The work is done once, on the host."""
    folded = _build_folded(network, turn_rows) if may_fold and not tariffs else None
    return _build(network, turn_rows, tariffs) if folded is None else folded


@lru_cache(maxsize=16)
def _build(network: Network, turn_rows: TurnRows, tariffs: int) -> Graph:
    lists: list[Any] = _expand(network, turn_rows)
    if tariffs:
        lists = _copy_for_tariffs(lists, [network.num_links, network.num_links + len(turn_rows)], tariffs)
    return _ordered(lists, np.arange(len(lists[0])), network.num_links, len(turn_rows), tariffs)


@lru_cache(maxsize=16)
def _build_folded(network: Network, turn_rows: TurnRows) -> Graph | None:
    tail, head, source, sink = _expand(network, turn_rows)
    if len(tail) * len(source) < _LARGE:
        return None
    folded = fold(tail, head, {*source, *sink})
    if not 0 < len(folded.tail) <= _WORTH_FOLDING * len(tail):
        return None
    lists = [folded.tail, folded.head, source, sink]
    return _ordered(lists, folded.of_arc, network.num_links, len(turn_rows), 0)


def _ordered(lists: list[Any], of_plain: Indices, links: int, turns: int, tariffs: int) -> Graph:
    """From tails, heads, sources and sinks, in vertex numbers that may have gaps."""
    used = np.unique(np.concatenate(lists))
    tail, head, source, sink = (np.searchsorted(used, vertices) for vertices in lists)
    with jax.ensure_compile_time_eval(), waiting("ordering the network for shortest paths"):
        ways_in = WaysIn.of(head, len(head), len(used), len(source))
        hierarchy = contract(tail, head, source, len(used))
        arc_map = ArcMap.of(of_plain, links, turns, tariffs, len(source))
        ends = indices(tail), indices(head), indices(source), indices(sink)
        return Graph(*ends, ways_in, hierarchy, arc_map, len(used))


def movements(network: Network, turn_rows: TurnRows) -> list[tuple[int, int]]:
    """The link rows of every turn that gets an arc: the listed ones, then the rest at their junctions."""
    entering, leaving = _links_at_junctions(network, turn_rows)
    closed = set(network.node_index(network.no_through).tolist())
    unlisted = (
        turn for node in entering if node not in closed for turn in product(entering[node], leaving[node])
    )
    return list(dict.fromkeys([*turn_rows, *unlisted]))


def _links_at_junctions(network: Network, turn_rows: TurnRows) -> list[dict[int, list[int]]]:
    junctions = [network.head_index[before] for before, _ in turn_rows]
    tables: list[dict[int, list[int]]] = [defaultdict(list), defaultdict(list)]
    for table, ends in zip(tables, (network.head_index, network.tail_index), strict=True):
        for row in np.flatnonzero(np.isin(ends, junctions)).tolist():
            table[int(ends[row])].append(row)
    return tables


def _expand(network: Network, turn_rows: TurnRows) -> list[list[int]]:
    """Each arc's tail and head, and each zone's source and sink, in vertex numbers that may have gaps."""
    closed = np.isin(np.arange(network.num_nodes), network.node_index(network.no_through))
    way_out = np.arange(network.num_nodes) + closed * network.num_nodes
    tail, head = way_out[network.tail_index].tolist(), network.head_index.tolist()
    new_vertex = count(2 * network.num_nodes)
    entering, leaving = _links_at_junctions(network, turn_rows)
    for table, ends in ((entering, head), (leaving, tail)):
        for row in (row for rows in table.values() for row in rows):
            ends[row] = next(new_vertex)
    # A listed turn at a closed node stays impossible: its arc is a loop.
    extra = [
        (head[before], head[before] if closed[network.head_index[before]] else tail[after])
        for before, after in movements(network, turn_rows)
    ]

    source, sink = [], []
    for members in network.zone_nodes.values():
        nodes = network.node_index(members).tolist()
        starts = [int(way_out[node]) for node in nodes] + [
            tail[row] for node in nodes for row in leaving[node]
        ]
        finishes = nodes + [head[row] for node in nodes for row in entering[node]]
        source.append(starts[0] if len(starts) == 1 else next(new_vertex))
        sink.append(finishes[0] if len(finishes) == 1 else next(new_vertex))
        extra += [(source[-1], vertex) for vertex in starts if vertex != source[-1]]
        extra += [(vertex, sink[-1]) for vertex in finishes if vertex != sink[-1]]
    return [tail + [first for first, _ in extra], head + [second for _, second in extra], source, sink]


def _copy_for_tariffs(lists: list[list[int]], section_ends: list[int], copies: int) -> list[np.ndarray]:
    """The copies meet only at new sources and sinks, so a trip stays under one tariff."""
    stride = max(map(max, lists)) + 1
    tail, head, source, sink = (np.add.outer(stride * np.arange(copies), ends) for ends in lists)
    new_source, new_sink = copies * stride + np.arange(2 * source.shape[1]).reshape(2, -1)

    def in_order(ends: np.ndarray, way_in: np.ndarray, way_out: np.ndarray) -> np.ndarray:
        links, turns, free = np.split(ends, section_ends, axis=1)
        return np.hstack([links.ravel(), turns.ravel(), way_in.ravel(), way_out.ravel(), free.ravel()])

    tail = in_order(tail, np.tile(new_source, copies), sink)
    return [tail, in_order(head, source, np.tile(new_sink, copies)), new_source, new_sink]
