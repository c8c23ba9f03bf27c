"""The difference in cost between each cycle's sides, as Newton's method sees it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...mcp.linear.krylov import Operator
from ...mcp.methods.projected import Line, LocalModel, Scalar, Subspace, SubspaceSolver
from ..arrays import running_total, set_at, take
from ..costs import ArcCosts
from ..shortest_paths.graph import PerArc
from ..vectorize import batch_max
from . import tuning
from .cycles import Cycles, PerCycle


def local_model(
    costs: ArcCosts, cycles: Cycles, first_time: PerArc, imbalance: PerCycle, flow: PerArc
) -> LocalModel:
    """The function `shift -> D.T @ cost(total + D @ shift)`, near the shift that gives this flow."""
    time, product, slope = costs.linearize(flow)
    delay, curvature = cycles.difference_and_total(time - first_time, slope)

    def along(direction: PerCycle) -> Line:
        change = cycles.arc_flow(direction)
        return Line(rise(costs, flow, time, change), lambda length: flow + length * change)

    is_large = costs.graph.is_large(costs.constant.shape[1])
    among = partial(_among, costs, cycles, product, slope) if is_large else None
    return LocalModel(imbalance + delay, _hessian(cycles, product), curvature, along, among)


def rise(costs: ArcCosts, flow: PerArc, time: PerArc, change: PerArc) -> Callable[[Scalar], Scalar]:
    return lambda length: (costs.time(flow + length * change) - time) @ change


def _hessian(cycles: Cycles, product: Operator) -> Operator:
    return lambda shift: cycles.difference(product(cycles.arc_flow(shift)))


def _among(
    costs: ArcCosts,
    cycles: Cycles,
    product: Operator,
    slope: PerArc,
    free: Bool[Array, " cycle"],
    solve: SubspaceSolver,
) -> PerCycle:
    """Most cycles are pinned or unused. The others are packed into the shortest vectors that hold them."""
    ends, every = running_total(free), jnp.arange(len(free), dtype=jnp.int32)
    number = ends * free - 1
    members, cycles = set_at(jnp.zeros_like(every), number, every), cycles.renumbered(number)
    graph, diagonal = costs.graph, None
    if graph.is_region:  # Its many Krylov steps repay a better diagonal.
        cycles = cycles.counted()
        diagonal = cycles.preconditioner(slope)

    def in_vectors_of(length: int) -> PerCycle:
        def into(values: PerCycle) -> Array:
            return jnp.where(every[:length] < ends[-1], take(values, members[:length]), 0)

        def out_of(values: Array) -> PerCycle:
            return jnp.where(free, take(values, number), 0)

        packed = replace(cycles, user=cycles.user[:length])
        are_many = graph.is_region and length > shorter[0]
        hessian = _hessian(packed.sorted_by_arc() if are_many else packed, product)
        return solve(Subspace(hessian, None if diagonal is None else diagonal[:length], into, out_of))

    rows = graph.num_arcs * costs.constant.shape[1]
    shorter = [math.ceil(share * rows) for share in tuning.FREE_CYCLES_PER_ARC[graph.is_region]]
    lengths = [*(length for length in shorter if 2 * length <= len(free)), len(free)]
    return _in_shortest_that_fits(batch_max(cycles.parts.max(ends[-1])), lengths, in_vectors_of)


def _in_shortest_that_fits(needed: Array, lengths: list[int], solve: Callable[[int], PerCycle]) -> PerCycle:
    too_short = sum(((needed > length).astype(jnp.int32) for length in lengths[:-1]), jnp.int32(0))
    return lax.switch(too_short, [partial(solve, length) for length in lengths])
