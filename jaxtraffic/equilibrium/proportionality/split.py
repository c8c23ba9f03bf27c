"""From any equilibrium's flows by origin, to the proportional ones with the same link flows."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._programs import program
from ..._records import Record
from ...mcp.methods.projected import Scalar
from ..arrays import add_at, max_at, row, take
from ..engine.trees import Trees, busiest, in_tree
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser
from ..shortest_paths.least_costs import LeastCosts
from ..vectorize import member_by_member
from .alternatives import Alternatives, Cells, on_cycles
from .bushes import Ties, tie_tolerance
from .circles import without_circulation
from .entropy import KnownFlows, LinkMap, maximize_entropy
from .loading import Loading, PerNode, load, route_weights


class TiedRoutes(NamedTuple):
    """A tree through each bush, the alternatives to it, and the trips that the solver put on them."""

    trees: Trees
    on_cycle: Bool[Array, "vertex user origin"]  # Whether the tree's arc into the vertex is listed.
    on_free_circle: Bool[Array, " arc"]
    alternatives: Alternatives
    ending: PerNode
    solved: Loading


class RouteSplit(Record):
    """The proportional split of an equilibrium. Unless it was `found`, the flows are the solver's."""

    class_flow: PerArcAndUser
    found: Bool[Array, ""]
    links: LinkMap
    tied: TiedRoutes
    merged: Alternatives
    loading: Loading  # Of the merged alternatives.


@program
def split_routes(graph: Graph, shortest: LeastCosts, flows: OriginFlows, gap: Scalar) -> RouteSplit:
    """The split of a solution with these least costs, flows and gap. Pass values without derivatives."""
    # The contraction hierarchy is not needed here, and would be copied into the result.
    graph = replace(graph, hierarchy=None)  # type: ignore[arg-type]
    return member_by_member(_split)(graph, shortest, flows, gap)


def _split(graph: Graph, shortest: LeastCosts, flows: OriginFlows, gap: Scalar) -> RouteSplit:
    link_of_arc = graph.arc_map.link_groups()
    links, class_flow = LinkMap(link_of_arc, flows.shape[1]), flows.sum(2)
    gap = jnp.maximum(jnp.abs(gap), jnp.finfo(flows.dtype).eps)
    tied = _tied_routes(graph, shortest, flows, links.are_empty(class_flow), gap)
    merged = tied.alternatives.merged()

    def mark(is_used: Array, block: Array, cells: Cells) -> Array:
        flow = row(tied.solved.share, block) * take(tied.solved.passing, cells.head)
        return max_at(is_used, cells.number + merged.standing_for(cells.head) - cells.head, flow > 0)

    is_used = tied.alternatives.sweep(mark, jnp.zeros(flows.size, bool))
    known = KnownFlows(merged.gathered(tied.ending), links.total(tied.solved.flow), is_used)
    loading, found = maximize_entropy(merged, links, known, gap)

    # The classes are to add up to each link's flow exactly, not just to the tolerance of the fit.
    moved = jnp.maximum(class_flow - tied.solved.flow, 0) + loading.flow
    wanted, reached = (links.on_arcs(links.total(flow)) for flow in (class_flow, moved))
    rescaled = jnp.where(reached > 0, moved * (wanted / reached), class_flow)
    moved = jnp.where(link_of_arc[:, None] < 0, moved, rescaled)
    return RouteSplit(jnp.where(found, moved, class_flow), found, links, tied, merged, loading)


def _tied_routes(
    graph: Graph, shortest: LeastCosts, flows: OriginFlows, is_empty: Bool[Array, " arc"], gap: Scalar
) -> TiedRoutes:
    ties = Ties.of(graph, shortest, tie_tolerance(graph, shortest, flows, gap))
    flows = without_circulation(graph, flows, ties.on_free_circle)
    bushes = ties.bushes(graph, flows)
    trees = Trees(graph, busiest(graph, flows, bushes))
    inflow = add_at(jnp.zeros_like(shortest.labels), graph.head, flows)
    # An empty link is not an alternative if none of the origin's trips reach its head.
    remote = is_empty[:, None, None] & (take(inflow, graph.head) == 0)
    on_tree = in_tree(graph, trees.in_arcs)
    off_tree = bushes & ~on_tree & ~remote
    on_cycle = on_cycles(trees, off_tree)
    listed = off_tree | (on_tree & take(on_cycle, graph.head))
    alternatives = Alternatives.of(graph, listed)

    def as_solved(_: Array, cells: Cells) -> Array:
        flow = take(flows.ravel(), cells.number)
        return jnp.where(cells.present & (flow > 0), flow / take(inflow.ravel(), cells.head), 0)

    # An inexact solve leaves a little flow on arcs that do not tie. That flow is not moved.
    room = jnp.zeros(alternatives.numbers.shape, flows.dtype)
    on_ties = route_weights(alternatives, as_solved, room)
    ending = add_at(inflow, graph.tail, jnp.where(listed, -flows, 0)).ravel()
    ending = jnp.where(alternatives.is_root, 0, jnp.maximum(ending, 0) * on_ties)
    solved = load(alternatives, as_solved, room, on_ties, ending)
    return TiedRoutes(trees, on_cycle, ties.on_free_circle.ravel(), alternatives, ending, solved)


@program
def flows_by_origin(split: RouteSplit, flows: OriginFlows) -> tuple[OriginFlows, OriginFlows]:
    """The proportional flows by origin, and each arc's fraction of an extra trip to its head."""
    trees, on_cycle, _, alternatives, ending, solved = split.tied
    graph, shape = trees.graph, flows.shape

    def spread(alternatives: Alternatives, values: Array) -> OriginFlows:
        number = alternatives.cells(alternatives.numbers).number
        return add_at(jnp.zeros(flows.size, flows.dtype), number, values).reshape(shape)

    def flow_of(loading: Loading) -> OriginFlows:
        passing = take(loading.passing.reshape(on_cycle.shape), graph.head)
        return spread(alternatives, loading.share) * passing

    def as_merged(_: Array, cells: Cells) -> Array:
        return jnp.where(cells.present, take(share.ravel(), cells.number), 0)

    origin = (split.merged.standing_for(jnp.arange(len(ending))) % graph.num_zones).reshape(on_cycle.shape)
    share = jnp.take_along_axis(spread(split.merged, split.loading.share), take(origin, graph.head), 2)
    fitted = load(alternatives, as_merged, solved.share, jnp.ones_like(ending), ending)
    moved = jnp.maximum(flows - flow_of(solved), 0) + flow_of(fitted)
    moved = jnp.where(split.class_flow[:, :, None] > 0, moved, 0)
    on_tree, listed = in_tree(graph, trees.in_arcs), take(on_cycle, graph.head)
    moved = without_circulation(graph, jnp.where(split.found, moved, flows))
    return moved, jnp.where(split.found & listed, share, on_tree)
