"""The routes that drivers choose among, and how to sum over them.

With a weight on each arc, the sums over the routes to each vertex solve `z = start + W z`. For efficient
routes (Dial, 1971) that system is triangular. For all routes (Bell, 1995) it is factorised first.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._records import Record
from ...model.cost import finite_or_zero
from ..arrays import add_at, row, set_row, take
from ..route_choice import RouteChoice
from ..shortest_paths.elimination import Elimination
from ..shortest_paths.graph import Graph, PerArc, PerArcAndUser, PerVertex
from ..shortest_paths.least_costs import LeastCosts
from .substitution import Substitution

Weights = Float[Array, "arc user origin"]

_TIE_STEPS = 64  # Labels within this many steps of their rounding grid count as equal.


class EfficientRoutes(Record):
    """Each class and origin's efficient arcs, which lead away from the origin, nearest first."""

    allowed: Bool[Array, "arc user origin"]
    arc: Int[Array, "step column"]
    tail: Int[Array, "step column"]
    head: Int[Array, "step column"]
    count: Int[Array, " column"]

    @staticmethod
    def of(graph: Graph, cost: PerArcAndUser, is_link: Bool[Array, " arc"]) -> "EfficientRoutes":
        farthest = graph.parts.max(finite_or_zero(graph.labels(jnp.maximum(cost, 0))).max())
        shortest = LeastCosts.of(graph, cost, farthest)
        tie, distance = _TIE_STEPS * shortest.grid, _distance(graph, shortest, is_link)
        start = take(distance, graph.tail)
        gain = take(distance, graph.head) - start
        # An arc on a shortest route is allowed even if its gain is negligible, provided that it cannot close
        # a loop: either the rounded labels rise along it, or it leads into a dead end.
        dead_end = take(_count_at(graph, graph.tail, True) == 0, graph.head)[:, None, None]
        allowed = (gain > tie) | ((shortest.excess(graph) <= tie) & ((gain > 0) | dead_end))
        allowed &= jnp.isfinite(cost)[:, :, None]
        key = jnp.where(allowed, start, jnp.inf).reshape(graph.num_arcs, -1)
        arc = jnp.argsort(key.T, stable=False).T.astype(jnp.int32)
        count = allowed.sum(0, dtype=jnp.int32).ravel()
        return EfficientRoutes(allowed, arc, take(graph.tail, arc), take(graph.head, arc), count)

    def labels(self, graph: Graph, cost: PerArcAndUser) -> PerVertex:
        """The least cost to each vertex by these routes."""
        start = jnp.where(at_sources(graph, cost), 0, jnp.inf).astype(cost.dtype)
        return self.substitution(jnp.where(self.allowed, cost[:, :, None], jnp.inf)).least(start)

    def substitution(self, weight: Weights) -> Substitution:
        columns = len(self.count)
        in_order = take(weight.ravel(), self.arc * columns + jnp.arange(columns, dtype=jnp.int32)[None, :])
        return Substitution(self.tail, self.head, in_order, self.count.max())


class AllRoutes(Record):
    """All routes, including those that loop or pass through their origin or destination again."""

    allowed: Bool[Array, "arc 1 1"]
    elimination: Elimination

    def labels(self, graph: Graph, cost: PerArcAndUser) -> PerVertex:
        return graph.labels(jnp.maximum(cost, 0))

    def substitution(self, weight: Weights) -> Substitution:
        """Factorise by Gaussian elimination.

        The factors are NaN where the sum diverges, which is where the loops at a vertex weigh one or more.
        """
        plan, weight = self.elimination, weight.reshape(len(weight), -1)

        def add_shortcut(step: Array, values: Array) -> Array:
            triangle = row(plan.triangles, step)
            direct, before, after, loop = (row(values, edge) for edge in triangle)
            return set_row(values, triangle[0], direct + before * after / (1 - loop))

        # Padding arcs have zero weight, so it does not matter to which edge they are added.
        edge_of_arc = plan.edge_of_arc.at[jnp.arange(len(weight))].get(mode="clip")
        values = add_at(jnp.zeros((len(plan.edges), weight.shape[1]), weight.dtype), edge_of_arc, weight)
        values = lax.fori_loop(jnp.int32(0), plan.num_triangles, add_shortcut, values)
        source, target, loop = plan.edges.T
        pivot = 1 - take(values, loop)
        factors = jnp.where(pivot > jnp.finfo(pivot.dtype).eps ** 0.5, values / pivot, jnp.nan)
        return Substitution(source, target, factors, plan.num_edges)


RouteSet = EfficientRoutes | AllRoutes


def route_set(graph: Graph, choice: RouteChoice, base_cost: PerArc, cost: PerArcAndUser) -> RouteSet:
    """The routes to choose among.

    `base_cost` defines distance, and `cost` only says which arcs are closed.
    """
    is_link = graph.arc_map.is_link
    if choice.elimination is None:
        cost = jnp.where(cost == jnp.inf, jnp.inf, lax.stop_gradient(base_cost)[:, None])
        return EfficientRoutes.of(graph, cost, is_link)
    # A self-loop that is not a link is the placeholder for a turn that cannot be made.
    return AllRoutes((is_link | (graph.tail != graph.head))[:, None, None], choice.elimination)


def at_sources(graph: Graph, like: PerArcAndUser) -> Bool[Array, "vertex user origin"]:
    is_source = jnp.arange(graph.num_vertices)[:, None, None] == graph.source[None, None, :]
    return jnp.broadcast_to(is_source, (graph.num_vertices, like.shape[1], graph.num_origins))


def _distance(graph: Graph, shortest: LeastCosts, is_link: Bool[Array, " arc"]) -> PerVertex:
    """The distances that decide which arcs are efficient.

    They are the labels, except that a link into a junction with turns ends at the distance of its own start.
    A turn is then efficient if its second link starts farther away than its first. With plain labels only the
    quickest approach to such a junction would be efficient, so listing a free turn would change the routes.
    """
    ways_in, links_out = _count_at(graph, graph.head, True), _count_at(graph, graph.tail, is_link)
    is_approach = is_link & take((ways_in == 1) & (links_out == 0), graph.head)
    ends = jnp.where(is_approach, graph.head, graph.num_vertices)
    before = jnp.full(graph.num_vertices, -1, jnp.int32).at[ends].set(graph.tail, mode="drop")
    earlier = take(shortest.labels, before) + shortest.grid / 2
    return jnp.where((before >= 0)[:, None, None] & (shortest.labels < jnp.inf), earlier, shortest.labels)


def _count_at(graph: Graph, ends: Int[Array, " arc"], counts: Array | bool) -> Int[Array, " vertex"]:
    return jnp.zeros(graph.num_vertices, jnp.int32).at[ends].add(jnp.asarray(counts, jnp.int32))
