"""From any equilibrium's flows by origin, to the proportional ones with the same link flows."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._programs import is_traced, is_true, program
from ..._records import Record, static
from ...mcp.methods.projected import Scalar
from ..arrays import add_at, add_rows, over_origins, set_at, take
from ..engine.trees import Trees, busiest, in_tree
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser, PerVertex
from ..shortest_paths.least_costs import LeastCosts
from ..vectorize import member_by_member
from .alternatives import PerCell, PerNode
from .bushes import Ties, tie_tolerance
from .circles import circulating, without_circulation
from .entropy import KnownFlows, LinkMap, maximize_entropy
from .listing import Listing, OpenChoices, VertexMask
from .loading import Loading, as_they_are, load, route_weights
from .rooms import Rooms, in_least_room, narrowed, resized


class _Solved(NamedTuple):
    """Where the solver's flows could go instead, and their sums."""

    choices: OpenChoices
    inflow: PerVertex
    class_flow: PerArcAndUser
    on_free_circle: Bool[Array, " arc"]
    gap: Scalar


class Fit(NamedTuple):
    """The trips that have a choice, and how they are to make it."""

    listing: Listing
    ending: PerNode
    loading: Loading  # Of the merged alternatives.
    moved: PerCell  # The flow that each cell gains.


class RouteSplit(Record):
    """The proportional split of an equilibrium. Unless it was `found`, the flows are the solver's."""

    class_flow: PerArcAndUser
    found: Bool[Array, ""]
    links: LinkMap
    trees: Trees
    on_cycle: VertexMask
    on_free_circle: Bool[Array, " arc"]
    gap: Scalar
    fit: Fit  # In the last of the rooms.
    rooms: Rooms = static()


def split_routes(graph: Graph, shortest: LeastCosts, flows: OriginFlows, gap: Scalar) -> RouteSplit:
    """The split of a solution with these least costs, flows and gap. Pass values without derivatives."""
    # The contraction hierarchy is not needed here, and would be copied into the result.
    graph = replace(graph, hierarchy=None)  # type: ignore[arg-type]
    ties, class_flow, gap, circulates = _find_ties(graph, shortest, flows, gap)
    if is_traced(circulates) or is_true(circulates):  # It is rare, and takes a copy of the flows.
        flows = _cancel_circles(graph, flows, ties.on_free_circle)
    solved, overflows = _find_choices(graph, ties, shortest.labels, flows, class_flow, gap)
    return _split(solved, flows, rooms=narrowed(solved.choices.rooms, overflows))


@program
@member_by_member
def _find_ties(
    graph: Graph, shortest: LeastCosts, flows: OriginFlows, gap: Scalar
) -> tuple[Ties, PerArcAndUser, Scalar, Bool[Array, ""]]:
    class_flow, gap = over_origins(flows), jnp.maximum(jnp.abs(gap), jnp.finfo(flows.dtype).eps)
    ties = Ties.of(graph, shortest, tie_tolerance(graph, shortest, flows, class_flow, gap))
    return ties, class_flow, gap, circulating(graph, flows, ties.on_free_circle).max() > 0


@program
@member_by_member
def _cancel_circles(graph: Graph, flows: OriginFlows, among: Array) -> OriginFlows:
    return without_circulation(graph, flows, among)


@program
@member_by_member
def _find_choices(
    graph: Graph, ties: Ties, labels: PerVertex, flows: OriginFlows, class_flow: PerArcAndUser, gap: Scalar
) -> tuple[_Solved, Bool[Array, ""]]:
    bushes, inflow = ties.bushes(graph, flows), add_rows(jnp.zeros_like(labels), graph.head, flows)
    # An empty link is not an alternative if none of the origin's trips reach its head.
    is_empty = LinkMap(graph.arc_map.link_groups()).are_empty(class_flow)
    remote = is_empty[:, None, None] & take(inflow == 0, graph.head)
    choices = OpenChoices.of(Trees(graph, busiest(graph, flows, bushes)), labels, bushes & ~remote)
    solved = _Solved(choices, inflow, class_flow, ties.on_free_circle.ravel(), gap)
    return solved, choices.cells.size > choices.rooms[0]


@program
def _split(solved: _Solved, flows: OriginFlows, *, rooms: Rooms) -> RouteSplit:
    return member_by_member(partial(_split_one, rooms=rooms))(solved, flows)


def _split_one(solved: _Solved, flows: OriginFlows, rooms: Rooms) -> RouteSplit:
    choices, class_flow = solved.choices, solved.class_flow
    links = LinkMap(choices.trees.graph.arc_map.link_groups())

    def fit_in(room: int) -> tuple:
        fit, *rest = _fit(solved, flows, links, choices.listed(room))
        return resized(fit, rooms[-1]), *rest

    fit, before, after, found = in_least_room(rooms, choices.cells.size, fit_in)
    # The classes are to add up to each link's flow exactly, not just to the tolerance of the fit.
    moved = jnp.maximum(class_flow - before, 0) + after
    wanted, reached = (links.on_arcs(links.total(flow)) for flow in (class_flow, moved))
    rescaled = jnp.where(reached > 0, moved * (wanted / reached), class_flow)
    moved = jnp.where(found, jnp.where(links.of_arc[:, None] < 0, moved, rescaled), class_flow)
    return RouteSplit(
        moved, found, links, choices.trees, choices.on_cycle, solved.on_free_circle, solved.gap, fit, rooms
    )


def _fit(
    solved: _Solved, flows: OriginFlows, links: LinkMap, listing: Listing
) -> tuple[Fit, PerArcAndUser, PerArcAndUser, Array]:
    """The fit, the flow that has a choice before and after it, and whether it was found."""
    each, node, merged, twin = listing
    held = jnp.where(each.head < 0, 0, take(flows.ravel(), listing.number(flows.shape[2])))
    inflow = jnp.where(node < 0, 0, take(solved.inflow.ravel(), node))
    share = jnp.where(held > 0, held / take(inflow, each.head), 0)
    # An inexact solve leaves a little flow on arcs that do not tie. That flow is not moved.
    on_ties = route_weights(each, as_they_are, share)
    ending = jnp.maximum(add_at(inflow, each.tail, -held), 0) * on_ties
    before = load(each, as_they_are, share, on_ties, ending)

    stand_in = set_at(jnp.full_like(node, -1), each.head, take(merged.head, twin))
    nothing = jnp.zeros_like(ending)
    pooled = add_at(nothing, twin, before.by_cell(each))
    known = KnownFlows(add_at(nothing, stand_in, ending), links.total(before.flow), pooled)
    loading, found = maximize_entropy(merged, links, known, solved.gap)
    share = jnp.where(twin < 0, 0, take(loading.share, twin))
    after = load(each, as_they_are, share, jnp.ones_like(ending), ending)
    return (
        Fit(listing, ending, loading, after.by_cell(each) - before.by_cell(each)),
        before.flow,
        after.flow,
        found,
    )


@program
def flows_by_origin(split: RouteSplit, flows: OriginFlows) -> tuple[OriginFlows, OriginFlows]:
    """The proportional flows by origin, and each arc's fraction of an extra trip to its head."""
    graph, (listing, _, loading, gained) = split.trees.graph, split.fit
    number = listing.number(graph.num_zones)
    moved = add_at(flows.ravel(), number, gained).reshape(flows.shape)
    moved = jnp.where(split.class_flow[:, :, None] > 0, jnp.maximum(moved, 0), 0)
    on_tree = in_tree(graph, split.trees.in_arcs).astype(flows.dtype)
    share = set_at(on_tree.ravel(), jnp.where(split.found, number, -1), take(loading.share, listing.twin))
    return without_circulation(graph, jnp.where(split.found, moved, flows)), share.reshape(flows.shape)
