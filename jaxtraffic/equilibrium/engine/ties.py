"""The routes that tie for cheapest at an equilibrium, as trees and the cycles that leave them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt32

from ..._records import Record
from ...mcp.methods.projected import Scalar
from ..arrays import ceil_div, take, total_cost
from ..bits import CellSet, from_words, or_at, to_words
from ..costs import ArcCosts
from ..outliers import Outliers
from ..route_solver import Iterate
from ..shortest_paths.graph import Graph, OriginFlows, PerVertex, ZoneMatrices
from ..vectorize import batch_max
from .cycles import Cycles, merge
from .sign_matrix import column_of
from .tree_sums import TreeSums
from .trees import Rows, Trees, cheap_tree
from .walks import Buffers, TreeCodes, Walks, for_tracing, is_off_tree, trace

ArcMask = Bool[Array, "arc user origin"]
ArcBits = UInt32[Array, "arc user word"]


class TiedArcs(Record):
    """A tree per origin, and the arcs that tie with it. Packed, as most derivatives read neither."""

    graph: Graph
    tree: TreeCodes
    tied: ArcBits
    kept_sums: TreeSums | None = None  # Where trips respond, as each Krylov step then loads the trees.

    @property
    def users(self) -> int:
        return self.tied.shape[1]

    @property
    def sums(self) -> TreeSums:
        if self.kept_sums is not None:
            return self.kept_sums
        in_arcs = column_of(self.tree.astype(jnp.int32))
        return TreeSums.of(Trees(self.graph, in_arcs.reshape(-1, self.users, self.graph.num_origins)))

    @property
    def off_tree(self) -> ArcMask:
        return from_words(self.tied)[:, :, : self.graph.num_origins] & is_off_tree(self.graph, self.tree)


class ActiveRoutes(Record):
    """The routes that tie for cheapest, and a cycle for each tied arc off the trees."""

    ties: TiedArcs
    cycles: Cycles
    complete: Bool[Array, ""] | None  # Whether `cycles` had room for them all. None if that is certain.
    flat: Scalar  # A cycle whose cost rises more slowly than this is taken not to rise.


def find_active_routes(
    costs: ArcCosts, solution: Iterate, trips: ZoneMatrices, *, is_elastic: bool
) -> ActiveRoutes:
    """Judge arcs by their excess cost, as the normal map does: a small gap leaves flow on dearer routes."""
    graph, flows, shortest = costs.graph, solution.flows, solution.shortest
    tiny, eps = jnp.finfo(flows.dtype).tiny, jnp.finfo(flows.dtype).eps
    outliers = Outliers.of(solution.class_flow, shortest.cost, costs.typical())
    paid = outliers.share * total_cost(solution.class_flow, shortest.cost)
    gap, rounding = jnp.maximum(solution.gap, eps) / outliers.share, outliers.rounding(shortest.grid)
    trip_cost = paid / (trips.sum() + tiny)
    typical_slope = paid / ((solution.class_flow.sum(1) ** 2).sum() + tiny)

    def is_tie(rows: Rows, excess: Array) -> Array:
        allowed = eps ** (2 / 3) * trip_cost + 0.1 * typical_slope * rows(flows)
        # A large flow may not excuse more than the gap can account for.
        return excess <= jnp.maximum(jnp.minimum(allowed, jnp.sqrt(gap) * trip_cost), rounding)

    # Where a change would send tied classes different ways, the derivative depends on the trees. So those
    # follow the total flow, which unlike the flows by class does not depend on the warm start.
    traffic = flows if flows.shape[1] == 1 else solution.class_flow.sum(1)[:, None, None]
    tree = for_tracing(graph, cheap_tree(graph, traffic, shortest, is_tie))
    tied = _on_the_way_to_trips(graph, is_tie(jnp.asarray, shortest.excess(graph)), flows)
    ties = TiedArcs(graph, tree, tied)
    if is_elastic:
        ties = replace(ties, kept_sums=ties.sums)
    cycles, complete = _list_cycles(graph, shortest.labels, tree, ties.off_tree)
    if graph.is_region:
        cycles = cycles.counted().sorted_by_arc()
    is_certain = _always_fits(graph, flows.shape[1])
    return ActiveRoutes(ties, cycles, None if is_certain else complete, eps**0.6 * typical_slope)


def _list_cycles(
    graph: Graph, labels: PerVertex, tree: TreeCodes, off_tree: ArcMask
) -> tuple[Cycles, Bool[Array, ""]]:
    """The distinct cycles that these arcs close, and whether they all found room.

    Most walks repeat a cycle. So each round keeps one walk per cycle so far, and fills up with new ones.
    """
    users = labels.shape[1]
    non_tree, buffers = CellSet.of(off_tree.reshape(graph.num_arcs, -1), jnp.int32(0)), _buffers(graph, users)

    def extend(state: tuple[Cycles, Array, Array]) -> tuple[Cycles, Array, Array]:
        known, covered, _ = state
        earlier = known.as_walks(graph, users)
        walks = trace(graph, labels, tree, tree, non_tree, covered, non_tree.size - covered, earlier, buffers)
        cycles = merge(graph, walks, users, buffers)
        added = cycles.walks_covered - known.count
        return cycles, covered + added, (added > 0) & (cycles.walks_covered == walks.count)

    shapes = jax.eval_shape(lambda: merge(graph, Walks.none(graph, users, buffers), users, buffers))
    start = (jax.tree.map(jnp.zeros_like, shapes), jnp.int32(0), jnp.array(True))
    cycles, covered, _ = lax.while_loop(lambda state: (state[1] < non_tree.size) & state[2], extend, start)
    return cycles, ~graph.parts.any(covered < non_tree.size)


def _on_the_way_to_trips(graph: Graph, tied: ArcMask, flows: OriginFlows) -> ArcBits:
    """A tie matters to an origin only if its trips could use it.

    The search takes a pass for each link of the longest unused route, so it keeps 32 origins in a word.
    """

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        visited, _ = state
        further = or_at(visited, graph.tail, usable & take(visited, graph.head))
        return further, batch_max((further ^ visited).max() > 0)

    usable = to_words(tied)
    nowhere = jnp.zeros((graph.num_vertices, *usable.shape[1:]), usable.dtype)
    visited = or_at(nowhere, graph.head, usable & to_words(flows > 0))
    visited, _ = lax.while_loop(lambda state: state[1], spread, (visited, jnp.array(True)))
    return usable & take(visited, graph.head)


def _always_fits(graph: Graph, users: int) -> bool:
    """Whether the network is small enough to reserve the longest walk for every arc and origin."""
    return graph.num_arcs * users * graph.num_origins * graph.num_vertices <= 2**16


def _buffers(graph: Graph, users: int) -> Buffers:
    usual = Buffers.for_problem(graph, users, all_cycles=True)
    if not _always_fits(graph, users):
        return usual
    walks = usual.block * ceil_div(graph.num_arcs * users * graph.num_origins, usual.block)
    longest = usual.chunk * ceil_div(graph.num_vertices, usual.chunk)
    return replace(usual, walks=walks, cycles=walks, blocks=walks * longest // usual.block)
