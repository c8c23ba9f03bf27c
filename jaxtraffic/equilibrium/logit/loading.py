"""Logsums, flows and means over routes at given costs. JAX can differentiate them all to any order."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._records import Record
from ...mcp.methods.projected import Scalar
from ...model.cost import finite_or_zero
from ..arrays import add_at, take
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser, PerVertex, ZoneMatrices
from .route_sets import RouteSet, Weights, at_sources
from .substitution import Substitution


class RouteSums(Record):
    """The total weight of the routes from each origin to each vertex.

    A route's weight is `exp(-theta * excess)`, where `excess` is its cost above the least. So the total is at
    least one at every reachable vertex, and cannot underflow however large `theta` is.
    """

    graph: Graph
    theta: Scalar
    labels: PerVertex
    weight: Weights
    substitution: Substitution
    total: PerVertex

    @staticmethod
    def of(graph: Graph, routes: RouteSet, cost: PerArcAndUser, theta: Scalar) -> "RouteSums":
        labels = routes.labels(graph, lax.stop_gradient(cost))
        start, end = take(labels, graph.tail), take(labels, graph.head)
        usable = routes.allowed & (start != jnp.inf) & (cost != jnp.inf)[:, :, None]
        excess = jnp.where(usable, start + cost[:, :, None] - end, 0)
        weight = jnp.where(usable, jnp.exp(-theta * excess), 0)
        substitution = routes.substitution(lax.stop_gradient(weight))
        sources = at_sources(graph, cost).astype(cost.dtype)
        total = _solve(graph, weight, substitution, sources, reverse=False)
        return RouteSums(graph, theta, labels, weight, substitution, total)

    def least_cost(self) -> ZoneMatrices:
        return self.graph.between_zones(self.labels)

    def logsums(self) -> PerVertex:
        """The expected least cost to each vertex; infinite without a route."""
        return self.labels - jnp.log(jnp.where(self.total == 0, 1, self.total)) / self.theta

    def load(self, trips: ZoneMatrices) -> OriginFlows:
        graph = self.graph
        ending = graph.at_sinks(trips / self._between_zones())
        onward = _solve(graph, self.weight, self.substitution, ending, reverse=True)
        return self._arriving() * take(onward, graph.head)

    def mean(self, values: PerArcAndUser) -> ZoneMatrices:
        """Per zone pair, the expected sum of `values` along a route."""
        graph, weighted = self.graph, self._arriving() * finite_or_zero(values)[:, :, None]
        gained = add_at(jnp.zeros_like(self.total), graph.head, weighted)
        sums = _solve(graph, self.weight, self.substitution, gained, reverse=False)
        return graph.between_zones(sums) / self._between_zones()

    def shares(self) -> Weights:
        """Each arc's part of the origin's traffic that enters its head."""
        return self._arriving() / take(jnp.where(self.total == 0, 1, self.total), self.graph.head)

    def _arriving(self) -> Weights:
        return take(self.total, self.graph.tail) * self.weight

    def _between_zones(self) -> ZoneMatrices:
        """The totals by zone pair.

        To be safe to divide by, they are one within a zone and without a route.
        """
        total = self.graph.between_zones(self.total)
        return jnp.where(total == 0, 1, total)


def _solve(
    graph: Graph, weight: Weights, steps: Substitution, given: PerVertex, *, reverse: bool
) -> PerVertex:
    """Solves `z = given + W z`, or with the arcs reversed."""
    start, end = (graph.head, graph.tail) if reverse else (graph.tail, graph.head)
    solve, transposed = (steps.backward, steps.forward) if reverse else (steps.forward, steps.backward)

    def system(sums: Array) -> Array:
        return add_at(sums, end, -weight * take(sums, start))

    return lax.custom_linear_solve(system, given, lambda _, b: solve(b), lambda _, b: transposed(b))
