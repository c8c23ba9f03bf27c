"""Each class and origin's bush: the acyclic graph of the arcs that tie for cheapest."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...mcp.methods.projected import Scalar
from ..arrays import take, total_cost
from ..outliers import Outliers, typical_cost
from ..shortest_paths.graph import Graph, OriginFlows
from ..shortest_paths.least_costs import LeastCosts
from .circles import after_circles, any_at

ArcMask = Bool[Array, "arc user origin"]


class Ties(NamedTuple):
    """The arcs that tie for cheapest. Unlike a bush, they may contain circles (directed cycles)."""

    arcs: ArcMask
    leads_away: ArcMask
    on_free_circle: Bool[Array, "arc 1 1"]  # On a circle of arcs that cost next to nothing, or between two.

    @staticmethod
    def of(graph: Graph, shortest: LeastCosts, tolerance: Array) -> "Ties":
        tied = shortest.excess(graph) <= tolerance
        tied &= graph.head[:, None, None] != graph.source[None, None, :]
        rise = take(shortest.labels, graph.head) - take(shortest.labels, graph.tail)
        # The changes in label round a circle sum to zero. So an arc can lie on one only if its rise is no
        # more than the sum of all the falls, which the tolerance keeps small.
        least_rise = jnp.where(tied, rise, jnp.inf).min((1, 2), keepdims=True)
        is_level = least_rise <= jnp.maximum(-least_rise, 0).sum()
        return Ties(tied, rise > 0, after_circles(graph, is_level, and_before=True))

    def bushes(self, graph: Graph, flows: OriginFlows) -> ArcMask:
        """The tied arcs made acyclic.

        A circle keeps the arcs that the origin uses, or else those that lead away.
        """
        tied, leads_away, on_circle = self
        used = tied & (flows.max(1, keepdims=True) > 0)
        entered = take(any_at(graph, graph.head, used), graph.head)
        along_flow = tied & (~on_circle | used | (leads_away & ~entered))
        is_cyclic = after_circles(graph, along_flow & on_circle).any(0, keepdims=True)
        return jnp.where(is_cyclic, tied & (~on_circle | leads_away), along_flow)


def tie_tolerance(
    graph: Graph, shortest: LeastCosts, flows: OriginFlows, gap: Scalar
) -> Float[Array, "arc 1 1"]:
    """The excess cost up to which each arc counts as tied.

    It is the same for all classes and origins, so that those who face the same choice agree on it. It is
    large enough to include the arc's present users, unless their flow is so small that it is only the solve's
    error.
    """
    tiny, eps = jnp.finfo(flows.dtype).tiny, jnp.finfo(flows.dtype).eps
    class_flow = flows.sum(2)
    trips = jnp.where(graph.tail[:, None, None] == graph.source[None, None, :], flows, 0).sum()
    outliers = Outliers.of(class_flow, shortest.cost, typical_cost(shortest.cost))
    paid, gap = outliers.share * total_cost(class_flow, shortest.cost), gap / outliers.share
    trip_cost, typical_slope = paid / (trips + tiny), paid / ((class_flow.sum(1) ** 2).sum() + tiny)
    excess = shortest.excess(graph)
    excusable = jnp.minimum(typical_slope * flows, jnp.sqrt(gap) * trip_cost)
    # Two routes that no single origin uses both of may tie only by way of other origins' choices. The errors
    # of those add up, so the tolerance is larger than the gap.
    common = (eps**0.6 + gap**0.75) * trip_cost + outliers.rounding(shortest.grid)
    return common + 2 * jnp.where(excess <= excusable, excess, 0).max((1, 2), keepdims=True)
