"""The most likely route flows that give known link flows: those of maximum entropy.

They meet the condition of proportionality (Bar-Gera, 2010): all drivers for whom the same two segments
tie split between them in the same ratio. Each route's share is then a product of weights, one per link,
and Newton's method finds their logarithms as the minimum of the dual problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._records import Record
from ...mcp.linear.krylov import LinearSolution, conjugate_gradients
from ...mcp.methods.projected import Scalar
from ..arrays import add_at, take
from ..shortest_paths.graph import PerArcAndUser
from .alternatives import Alternatives, Cells, PerCell, PerNode
from .loading import Loading, Weights, flow_change, flow_spread, load, route_weights, shares
from .rooms import in_least_room, resized, rooms_for

PerLink = Float[Array, " link"]

_MOST_STEPS = 100
_MOST_KRYLOV_STEPS = 500
_SHORTEST = 1e-9  # The part of Newton's step at which its line search gives up.
_LONGEST_STEP = 4.0  # In a weight's logarithm. Beyond that, the quadratic model says little.
_SETTLED = 1e-3  # Below this error, a share that is small is likely to stay so.
_KRYLOV_RTOL = 0.1  # A tighter tolerance saves Newton steps, but no Hessian products overall.
_DAMPING = 0.01  # The Hessian is singular, so this many times the error is added to its diagonal.
_LEAST_DIAGONAL = 0.01  # The preconditioner adds this part of a link's flow to its estimate of the diagonal.
# Above this gap many routes only seem to tie, and Newton's method is slow. The solver's flows, pooled among
# those who face the same choice, are then as near to the true split. So only this few cells are still fitted.
_ROUGH_GAP, _FEW_CELLS = 3e-6, 1024


class LinkMap(Record):
    """The link to whose flow each arc contributes. It is -1 for turns and the like, whose flows are free."""

    of_arc: Int[Array, " arc"]

    def total(self, flow: PerArcAndUser) -> PerLink:
        """The flow on each link, summed over classes. The result is padded to the number of arcs."""
        counted = jnp.where(self.of_arc >= 0, flow.sum(1), 0)
        return jnp.zeros_like(counted).at[self.of_arc].add(counted)

    def on_arcs(self, values: PerLink) -> Float[Array, "arc 1"]:
        return jnp.where(self.of_arc >= 0, values[self.of_arc], 0)[:, None]

    def are_empty(self, flow: PerArcAndUser) -> Bool[Array, " arc"]:
        """Whether each arc belongs to a link without flow."""
        return (self.of_arc >= 0) & (self.total(flow)[self.of_arc] == 0)


class KnownFlows(NamedTuple):
    """What the fit is given: the trips that end at each node, and the solver's flows by link and by cell."""

    ending: PerNode
    flow: PerLink
    by_cell: PerCell


class _NewtonState(NamedTuple):
    loading: Loading
    step: PerLink
    error: Scalar
    steps: Int[Array, ""]
    stalled: Bool[Array, ""]


def maximize_entropy(
    alternatives: Alternatives, links: LinkMap, known: KnownFlows, gap: Scalar
) -> tuple[Loading, Bool[Array, ""]]:
    """The loading of the known trips that keeps their link flows, and whether it was found."""
    ending, target, solved = known
    limits = jnp.finfo(target.dtype)
    most = jnp.maximum(target.max(), limits.tiny**0.5)
    aim, good_enough = limits.eps**0.8, limits.eps**0.5  # As parts of the largest link flow.
    rounding = min(1e3 * aim, good_enough)  # Below this, an error that stops falling is taken for rounding.
    # Some tied routes must have zero flow, which needs a log weight of minus infinity, and Newton's method
    # converges slowly towards that. So a share too small for the gap to resolve is set to zero, unless the
    # solver's own flows use that cell.
    unresolved = jnp.minimum(jnp.sqrt(gap), 0.01)

    def improve(now: _NewtonState) -> _NewtonState:
        first, share = now.steps == 0, now.loading.share
        negligible = jnp.where(now.error < _SETTLED, unresolved, 0)

        def weights(length: Scalar) -> Weights:
            factor = jnp.exp(links.on_arcs(length * now.step)).ravel()

            def updated(share: Array, cells: Cells) -> Array:
                share = jnp.where((share < negligible) & (cells.read(solved) == 0), 0, share)
                return share * take(factor, cells.place)

            return updated

        def attempt(length: Scalar) -> tuple[PerNode, Bool[Array, ""]]:
            totals = route_weights(alternatives, weights(length), share)
            rise = _logsum(alternatives, weights(length), share, totals, ending) - length * target @ now.step
            return totals, first | (jnp.isfinite(rise) & (rise <= 16 * limits.eps * target.sum()))

        length, totals = _backtrack(attempt, ending)
        loading = load(alternatives, weights(length), share, totals, ending)
        flow = links.total(loading.flow)
        error = jnp.abs(target - flow).max() / most
        steps = jnp.where(error < aim, 0, _MOST_KRYLOV_STEPS)
        # A share near zero or one has next to no curvature. Damping by each link's own error bounds its step.
        size = _floored(jnp.maximum(flow, target))
        system = (
            alternatives,
            links,
            loading,
            size,
            _DAMPING * error + jnp.abs(target - flow) / (_LONGEST_STEP * size),
        )
        step = solve_hessian(*system, target - flow, _KRYLOV_RTOL, steps).x
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
        stalled = (length <= _SHORTEST) | ((error >= now.error) & (error < rounding))
        return _NewtonState(loading, step, error, now.steps + 1, stalled)

    def unfinished(now: _NewtonState) -> Array:
        return (now.error >= aim) & (now.steps < _MOST_STEPS) & ~now.stalled

    # All routes start with equal weights, except those over empty links, which start near zero.
    step = jnp.where(target == 0, jnp.log(aim), jnp.zeros_like(target))
    # The pooled flows of a rough solution already add up to the target, so from those no step is taken.
    inflow = take(add_at(jnp.zeros_like(ending), alternatives.head, solved), alternatives.head)
    is_pooled = (gap > _ROUGH_GAP) & (alternatives.size > _FEW_CELLS) & (inflow > 0)
    first = Loading(
        jnp.where(is_pooled, solved / inflow, alternatives.head >= 0), ending, links.on_arcs(target)
    )
    start = _NewtonState(first, step, jnp.full_like(most, jnp.inf), jnp.int32(0), jnp.array(False))
    last = lax.while_loop(unfinished, improve, start)
    return last.loading, last.error < good_enough


def solve_hessian(
    alternatives: Alternatives,
    links: LinkMap,
    loading: Loading,
    size: PerLink,
    damping: ArrayLike,
    rhs: PerLink,
    rtol: ArrayLike,
    max_steps: ArrayLike,
) -> LinearSolution:
    """Solve with the dual's Hessian plus `damping * size`, where `size` bounds its diagonal from above."""
    added = damping * _floored(size)

    def solve(room: int) -> LinearSolution:
        within = resized((alternatives, loading), room)
        diagonal = links.total(flow_spread(*within)) + _LEAST_DIAGONAL * _floored(size) + added
        scale = lax.rsqrt(diagonal)

        def product(x: PerLink) -> PerLink:
            return scale * (links.total(flow_change(*within, links.on_arcs(scale * x))) + added * scale * x)

        found = conjugate_gradients(product, scale * rhs, rtol, max_steps)
        return found._replace(x=scale * found.x)

    return in_least_room(rooms_for(alternatives.room, alternatives.block), alternatives.size, solve)


def _floored(size: PerLink) -> PerLink:
    return size + jnp.where(size.max() > 0, jnp.finfo(size.dtype).eps ** 0.7 * size.max(), 1)


def _logsum(
    alternatives: Alternatives, weights: Weights, share: PerCell, totals: PerNode, ending: PerNode
) -> Scalar:
    """`ending @ log(totals)`, summed over the few nodes that cells lead to."""

    def add(logsum: Scalar, cells: Cells) -> Scalar:
        trips = shares(weights(cells.read(share), cells), cells, totals) * take(ending, cells.head)
        return logsum + trips @ jnp.log(jnp.where(trips > 0, take(totals, cells.head), 1))

    return alternatives.sweep(add, jnp.zeros((), totals.dtype))


def _backtrack(attempt: Callable[[Scalar], tuple[PerNode, Array]], like: PerNode) -> tuple[Scalar, PerNode]:
    """Halve a length of one until `attempt` accepts it."""

    def halve(state: tuple) -> tuple:
        return state[0] / 2, *attempt(state[0] / 2)

    start = (jnp.asarray(2, like.dtype), like, jnp.array(False))
    return lax.while_loop(lambda state: ~state[2] & (state[0] > _SHORTEST), halve, start)[:2]
