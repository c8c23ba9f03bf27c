"""Each class and origin's bush: the acyclic graph of the arcs that tie for cheapest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...mcp.methods.projected import Scalar
from ..arrays import row, set_at, take, total_cost
from ..bits import from_words, to_words
from ..outliers import Outliers, typical_cost
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser
from ..shortest_paths.least_costs import LeastCosts
from ..vectorize import by_platform
from .circles import ArcBits, after_circles, any_at, for_all_origins

ArcMask = Bool[Array, "arc user origin"]
Tolerance = Callable[[Array, Array], Array]
"""From an arc and its excess costs by class and origin, to the excess up to which it counts as tied."""

# On a large network, the tolerance for a rougher gap would open false ties by the thousand.
_ROUGHEST_GAP = 1e-5


class Ties(NamedTuple):
    """The arcs that tie for cheapest. Unlike a bush, they may contain circles (directed cycles)."""

    arcs: ArcBits
    leads_away: ArcBits
    on_free_circle: Bool[Array, "arc 1 1"]  # On a circle of arcs that cost next to nothing, or between two.

    @staticmethod
    def of(graph: Graph, shortest: LeastCosts, tolerance: Tolerance) -> "Ties":
        def judge(arc: Array) -> tuple[Array, Array, Array]:
            tail, head = row(graph.tail, arc), row(graph.head, arc)
            before, after = row(shortest.labels, tail), row(shortest.labels, head)
            excess = before + row(shortest.cost, arc)[:, None] - after
            tied = (excess <= tolerance(arc, excess)) & (head != graph.source[None, :])
            return tied, after > before, jnp.where(tied, after - before, jnp.inf).min()

        # Arc by arc, the excess costs stay in the cache. XLA would store them all.
        arcs = jnp.arange(graph.num_arcs, dtype=jnp.int32)
        tied, rises, least_rise = by_platform(
            arcs, in_sequence=partial(lax.map, judge), at_once=jax.vmap(judge)
        )
        # The changes in label round a circle sum to zero. So an arc can lie on one only if its rise is no
        # more than the sum of all the falls, which the tolerance keeps small.
        is_level = (least_rise <= jnp.maximum(-least_rise, 0).sum())[:, None, None]
        on_circle = after_circles(graph, for_all_origins(is_level), and_before=True) > 0
        return Ties(to_words(tied), to_words(rises), on_circle)

    def bushes(self, graph: Graph, flows: OriginFlows) -> ArcMask:
        """The tied arcs made acyclic.

        A circle keeps the arcs that the origin uses, or else those that lead away.
        """
        tied, leads_away, on_circle = self.arcs, self.leads_away, for_all_origins(self.on_free_circle)
        has_flow = to_words(jnp.broadcast_to(flows > 0, (*flows.shape[:2], graph.num_origins)))
        used = tied & lax.reduce_or(has_flow, (1,))[:, None]
        entered = take(any_at(graph, graph.head, used), graph.head)
        along_flow = tied & (~on_circle | used | (leads_away & ~entered))
        is_cyclic = lax.reduce_or(after_circles(graph, along_flow & on_circle), (0,))[None]
        bushes = (is_cyclic & tied & (~on_circle | leads_away)) | (~is_cyclic & along_flow)
        return from_words(bushes)[:, :, : graph.num_origins]


def tie_tolerance(
    graph: Graph, shortest: LeastCosts, flows: OriginFlows, class_flow: PerArcAndUser, gap: Scalar
) -> Tolerance:
    """An arc has one tolerance for all classes and origins, so that those who face a choice agree on it.

    It is large enough to include the arc's present users, unless their flow is so small that it is only the
    solve's error.
    """
    tiny, eps = jnp.finfo(flows.dtype).tiny, jnp.finfo(flows.dtype).eps
    origins = jnp.arange(graph.num_origins, dtype=jnp.int32)
    leaving = take(set_at(jnp.full(graph.num_vertices, -1, jnp.int32), graph.source, origins), graph.tail)
    trips = jnp.where(leaving[:, None] < 0, 0, flows[jnp.arange(graph.num_arcs), :, leaving]).sum()
    if graph.is_large(flows.shape[1]):
        gap = jnp.minimum(gap, _ROUGHEST_GAP)
    outliers = Outliers.of(class_flow, shortest.cost, typical_cost(shortest.cost))
    paid, gap = outliers.share * total_cost(class_flow, shortest.cost), gap / outliers.share
    trip_cost, typical_slope = paid / (trips + tiny), paid / ((class_flow.sum(1) ** 2).sum() + tiny)
    # Two routes that no single origin uses both of may tie only by way of other origins' choices. The errors
    # of those add up, so the tolerance is larger than the gap.
    common = (eps**0.6 + gap**0.75) * trip_cost + outliers.rounding(shortest.grid)
    most = jnp.sqrt(gap) * trip_cost

    def tolerance(arc: Array, excess: Array) -> Scalar:
        excusable = jnp.minimum(typical_slope * row(flows, arc), most)
        return common + 2 * jnp.where(excess <= excusable, excess, 0).max()

    return tolerance
