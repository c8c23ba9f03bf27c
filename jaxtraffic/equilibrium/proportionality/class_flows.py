"""Give a solution its proportional class flows, and differentiate them.

For the derivative, the set of tied routes is held fixed, and the links' weights change so that link flows
follow those of the equilibrium. The loading is written a second time here, on whole arrays, so that JAX can
differentiate it to any order. Only derivatives run that version.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._programs import program, tangent_or_none
from ...mcp.linear.krylov import Operator
from ...status import Status, first_status, nan_unless
from ..arrays import add_at, take
from ..assignment import Solution
from ..engine.tree_sums import TreeSums
from ..engine.trees import Trees
from ..shortest_paths.graph import PerArcAndUser, PerVertex, ZoneMatrices
from .alternatives import Alternatives, Cells, PerCell, PerNode
from .entropy import LinkMap, PerLink, solve_hessian
from .listing import VertexMask
from .loading import Loading, shares
from .rooms import in_least_room, resized
from .split import RouteSplit


def share_ties(split: RouteSplit, solution: Solution, status: Status) -> tuple[Solution, Status, Array]:
    """The solution with proportional class flows, its status, and whether that is still `converged`."""
    flow, status, converged = _conclude(split, solution.flow, solution.trips, status)
    return solution._replace(flow=flow), status, converged


@program
def _conclude(
    split: RouteSplit, flow: PerArcAndUser, trips: ZoneMatrices, status: Status
) -> tuple[PerArcAndUser, Status, Array]:
    status = first_status(no_split=(status == "converged") & ~split.found, otherwise=status)
    return proportional_class_flow(split, flow, trips), status, status == "converged"


@jax.custom_jvp
def proportional_class_flow(
    split: RouteSplit, class_flow: PerArcAndUser, trips: ZoneMatrices
) -> PerArcAndUser:
    """`split.class_flow`, with the derivative that follows from those of a solution's flows and trips."""
    return split.class_flow


@partial(proportional_class_flow.defjvp, symbolic_zeros=True)
def _derivative(primals: tuple, tangents: tuple) -> tuple[PerArcAndUser, PerArcAndUser]:
    (split, flow, trips), (more_flow, more_trips) = primals, map(tangent_or_none, tangents[1:])
    split, more_flow = lax.stop_gradient(split), jnp.zeros_like(flow) if more_flow is None else more_flow
    if more_trips is None:  # No trees need be loaded then.
        _, change = jax.jvp(lambda flow: _nearby_class_flow(split, flow, trips), (flow,), (more_flow,))
    else:
        _, change = jax.jvp(partial(_nearby_class_flow, split), (flow, trips), (more_flow, more_trips))
    return proportional_class_flow(*primals), nan_unless(split.found, change)


def _nearby_class_flow(split: RouteSplit, class_flow: PerArcAndUser, trips: ZoneMatrices) -> PerArcAndUser:
    """Right up to a constant, which no derivative sees."""
    sure, more = _further_trips(split.trees, split.on_cycle, trips)
    refit = partial(_refit, split, class_flow - sure, more)
    flow = sure + in_least_room(split.rooms, split.fit.listing.each.size, refit)

    # At a kink, no change of the weights may match the link flows. The remainder is then shared among the
    # classes in proportion to their flow on the link.
    links = split.links
    size = jnp.where(links.are_empty(split.class_flow)[:, None], 1, split.class_flow)
    whole = links.on_arcs(links.total(size))
    return flow + size / jnp.where(whole > 0, whole, 1) * links.on_arcs(links.total(class_flow - flow))


def _refit(split: RouteSplit, class_flow: PerArcAndUser, more: PerVertex, room: int) -> PerArcAndUser:
    """The flow on the alternatives with `more` trips, if its link totals move as those of `class_flow` do."""
    (each, node, merged, twin), ending, loading, _ = resized(split.fit, room)
    # Flow round a circle of zero cost is arbitrary, so its links are left out of the fit.
    links = LinkMap(jnp.where(split.on_free_circle, -1, split.links.of_arc))
    # A tied route over an empty link may gain flow, as in the derivative of the link flows.
    is_empty = (merged.arc >= 0) & take(split.links.are_empty(split.class_flow), merged.arc)
    least = jnp.where(is_empty, jnp.finfo(ending.dtype).eps ** 0.6, 0)
    loading = loading._replace(share=jnp.maximum(loading.share, least))
    share = jnp.where(twin < 0, 0, take(loading.share, twin))
    ending += jnp.where(node < 0, 0, take(more.ravel(), node))

    def load(log_weight: PerLink) -> PerArcAndUser:
        return _load(each, share * take(jnp.exp(links.on_arcs(log_weight)).ravel(), each.arc), ending)

    def solve_tangent(hessian: Operator, rhs: PerLink) -> PerLink:
        solve = partial(_invert_hessian, merged, links, loading, split.gap)
        return lax.custom_linear_solve(hessian, rhs, lambda _, rhs: solve(rhs), symmetric=True)

    log_weight = lax.custom_root(
        lambda log_weight: links.total(load(log_weight) - class_flow),
        jnp.zeros(len(class_flow), class_flow.dtype),
        lambda _, found: found,
        solve_tangent,
    )
    return load(log_weight)


@jax.custom_jvp
def _further_trips(
    trees: Trees, on_cycle: VertexMask, trips: ZoneMatrices
) -> tuple[PerArcAndUser, PerVertex]:
    """Zeros, which change with the trips as two amounts do.

    Those are the flow on arcs without an alternative, and the trips that leave the others at each node.
    """
    return jnp.zeros((trees.graph.num_arcs, len(trips)), trips.dtype), jnp.zeros(on_cycle.shape, trips.dtype)


@_further_trips.defjvp
def _load_trees(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    trees, on_cycle, _ = primals
    passing = TreeSums.of(trees).throughput(trees.graph.at_sinks(tangents[2]))
    listed = jnp.where(on_cycle, passing, 0).ravel()
    ending = add_at(listed, trees.parent, -listed).reshape(passing.shape)
    return _further_trips(*primals), (trees.arc_flow(jnp.where(on_cycle, 0, passing)), ending)


def _load(alternatives: Alternatives, weights: PerCell, ending: PerNode) -> PerArcAndUser:
    totals = _carry(alternatives, weights, alternatives.is_root.astype(ending.dtype), backward=False)
    share = shares(weights, alternatives, totals)
    flow = share * take(_carry(alternatives, share, ending, backward=True), alternatives.head)
    empty = jnp.zeros(math.prod(alternatives.shape), flow.dtype)
    return add_at(empty, alternatives.place, flow).reshape(alternatives.shape)


def _carry(alternatives: Alternatives, weights: PerCell, amounts: PerNode, *, backward: bool) -> PerNode:
    """Each node's amount, plus the weighted totals of those before it: a triangular system."""

    def passed_on(totals: PerNode, weights: Array, cells: Cells | Alternatives, backward: bool) -> PerNode:
        tail = jnp.where(cells.head < 0, -1, jnp.maximum(cells.tail, 0))  # The transpose adds to the root.
        start, end = (cells.head, tail) if backward else (tail, cells.head)
        return add_at(totals, end, weights * take(totals, start))

    def solve(_: Operator, amounts: PerNode, *, backward: bool) -> PerNode:
        def update(totals: PerNode, cells: Cells) -> PerNode:
            return passed_on(totals, cells.read(weights), cells, backward)

        return alternatives.sweep(update, amounts, backward=backward)

    return lax.custom_linear_solve(
        lambda totals: passed_on(totals, -weights, alternatives, backward),
        amounts,
        partial(solve, backward=backward),
        partial(solve, backward=not backward),
    )


def _invert_hessian(
    alternatives: Alternatives, links: LinkMap, loading: Loading, gap: Array, rhs: PerLink
) -> PerLink:
    """Solve with the dual's Hessian, or return NaN.

    The Hessian is singular at a kink. A tiny damping keeps it solvable, with the same result in forward and
    reverse mode. A rough solution has many near-ties, and needs no more accuracy than it has itself.
    """
    tiny, size = jnp.finfo(rhs.dtype).eps ** 0.7, links.total(loading.flow)
    damping, rtol = jnp.maximum(tiny, gap), jnp.maximum(10 * tiny, 10 * gap)
    found = solve_hessian(alternatives, links, loading, size, damping, rhs, rtol, 10 * len(rhs) + 1000)
    return jnp.where(found.converged, found.x, jnp.nan)
