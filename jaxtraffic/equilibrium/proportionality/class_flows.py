"""Give a solution its proportional class flows, and differentiate them.

For the derivative, the set of tied routes is held fixed, and the links' weights change so that link flows
follow those of the equilibrium. The loading is written a second time here, on whole arrays, so that JAX can
differentiate it to any order. Only derivatives run that version.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._programs import program
from ...mcp.linear.krylov import Operator, conjugate_gradients
from ...status import Status, first_status, nan_unless
from ..arrays import add_at, row, take
from ..assignment import Solution
from ..shortest_paths.graph import PerArcAndUser, ZoneMatrices
from .alternatives import Alternatives, Cells
from .entropy import LinkMap, PerLink, scaled_hessian
from .loading import Loading, PerCell, PerNode, shares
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


@proportional_class_flow.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[PerArcAndUser, PerArcAndUser]:
    split = lax.stop_gradient(primals[0])
    _, change = jax.jvp(partial(_nearby_class_flow, split), primals[1:], tangents[1:])
    return proportional_class_flow(*primals), nan_unless(split.found, change)


def _nearby_class_flow(split: RouteSplit, class_flow: PerArcAndUser, trips: ZoneMatrices) -> PerArcAndUser:
    # Flow round a circle of zero cost is arbitrary, so its links are left out of the fit.
    links = replace(split.links, of_arc=jnp.where(split.tied.on_free_circle, -1, split.links.of_arc))
    cells = split.merged.cells(split.merged.numbers)
    # A tied route over an empty link may gain flow, as in the derivative of the link flows.
    is_empty = take(split.links.are_empty(split.class_flow), cells.arc_and_user // links.users)
    least = jnp.where(cells.present & is_empty, jnp.finfo(trips.dtype).eps ** 0.6, 0)
    loading = split.loading._replace(share=jnp.maximum(split.loading.share, least))
    sure, ending = _load_trees(split, trips)

    def load(log_weight: PerLink) -> PerArcAndUser:
        factor = jnp.exp(links.on_arcs(log_weight)).ravel()
        return sure + _load(split.merged, cells, loading.share * take(factor, cells.arc_and_user), ending)

    def solve_tangent(hessian: Operator, rhs: PerLink) -> PerLink:
        solve = partial(_invert_hessian, split.merged, links, loading)
        return lax.custom_linear_solve(hessian, rhs, lambda _, rhs: solve(rhs), symmetric=True)

    log_weight = lax.custom_root(
        lambda log_weight: links.total(load(log_weight) - class_flow),
        jnp.zeros(len(class_flow), class_flow.dtype),
        lambda _, found: found,
        solve_tangent,
    )
    flow = load(log_weight)

    # At a kink, no change of the weights may match the link flows. The remainder is then shared among the
    # classes in proportion to their flow on the link.
    every_link = split.links
    size = jnp.where(every_link.are_empty(split.class_flow)[:, None], 1, split.class_flow)
    whole = every_link.on_arcs(every_link.total(size))
    return flow + size / jnp.where(whole > 0, whole, 1) * every_link.on_arcs(
        every_link.total(class_flow - flow)
    )


def _load_trees(split: RouteSplit, trips: ZoneMatrices) -> tuple[PerArcAndUser, PerNode]:
    """The flow on arcs to which there is no alternative, and the trips that leave the others at each node."""
    trees, on_cycle = split.tied.trees, split.tied.on_cycle
    passing = trees.throughput(trees.graph.at_sinks(trips))
    listed = jnp.where(on_cycle, passing, 0).ravel()
    ending = split.merged.gathered(add_at(listed, trees.parent, -listed))
    return trees.arc_flow(jnp.where(on_cycle, 0, passing)), ending


def _load(alternatives: Alternatives, cells: Cells, weights: PerCell, ending: PerNode) -> PerArcAndUser:
    totals = _carry(alternatives, cells, weights, alternatives.is_root.astype(ending.dtype), backward=False)
    share = shares(weights, cells, totals)
    flow = share * take(_carry(alternatives, cells, share, ending, backward=True), cells.head)
    empty = jnp.zeros(alternatives.graph.num_arcs * alternatives.users, flow.dtype)
    return add_at(empty, cells.arc_and_user, flow).reshape(-1, alternatives.users)


def _carry(
    alternatives: Alternatives, cells: Cells, weights: PerCell, amounts: PerNode, *, backward: bool
) -> PerNode:
    """Each node's amount, plus the weighted totals of those before it: a triangular system."""

    def passed_on(totals: PerNode, weights: Array, cells: Cells, backward: bool) -> PerNode:
        start, end = (cells.head, cells.tail) if backward else (cells.tail, cells.head)
        return add_at(totals, end, weights * take(totals, start))

    def solve(_: Operator, amounts: PerNode, *, backward: bool) -> PerNode:
        def update(totals: PerNode, block: Array, cells: Cells) -> PerNode:
            return passed_on(totals, row(weights, block), cells, backward)

        return alternatives.sweep(update, amounts, backward=backward)

    return lax.custom_linear_solve(
        lambda totals: passed_on(totals, -weights, cells, backward),
        amounts,
        partial(solve, backward=backward),
        partial(solve, backward=not backward),
    )


def _invert_hessian(alternatives: Alternatives, links: LinkMap, loading: Loading, rhs: PerLink) -> PerLink:
    """Solve with the dual's Hessian, or return NaN.

    The Hessian is singular at a kink. A tiny damping keeps it solvable, with the same result in forward and
    reverse mode.
    """
    hessian, scale = scaled_hessian(alternatives, links, loading, links.total(loading.flow))
    tiny = jnp.finfo(rhs.dtype).eps ** 0.7
    found = conjugate_gradients(lambda x: hessian(x) + tiny * x, scale * rhs, 10 * tiny, 10 * len(rhs) + 1000)
    return jnp.where(found.converged, scale * found.x, jnp.nan)
