"""The route choices that a step takes up: two trees per origin, and the arcs from which to close cycles."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...mcp.methods.projected import Scalar
from ..bits import CellSet
from ..shortest_paths.graph import Graph, OriginFlows
from ..shortest_paths.least_costs import LeastCosts
from ..vectorize import batch_max, only_if
from . import tuning
from .trees import Rows, busiest, cheap_tree
from .walks import TreeCodes, for_tracing, is_off_tree


class Choices(NamedTuple):
    costly: TreeCodes
    cheap: TreeCodes
    non_tree: CellSet  # Arcs in use that lie off the cheap tree. Each closes a cycle.


class Criteria(NamedTuple):
    """What a step may overlook."""

    tolerance: Scalar  # The excess cost up to which an arc with the typical flow stays in the cheap tree.
    typical_flow: Float[Array, " user"]  # An origin's mean flow on the arcs that its class uses.
    trip_excess: Scalar  # The mean excess cost of a trip.
    urgent: Scalar  # An arc never waits for a later step if its flow times its excess cost is this large.
    room: Int[Array, ""]  # How many non-tree arcs a round should have.


def choose(
    graph: Graph, flows: OriginFlows, shortest: LeastCosts, criteria: Criteria, seed: Array, *, skip: Array
) -> Choices:
    """The trees and non-tree arcs for one step, or no such arcs with `skip`."""

    def tolerates(rows: Rows, excess: Array) -> Array:
        """A cheaper way matters more to a large flow, and thin flows would add many cycles."""
        typical = criteria.typical_flow[None, :, None]
        return excess**2 * (rows(flows) + tuning.THIN_FLOW * typical) < criteria.tolerance**2 * typical

    def find() -> tuple:
        cheap = for_tracing(graph, cheap_tree(graph, flows, shortest, tolerates))
        if graph.is_large(flows.shape[1]):
            non_tree = _most_at_stake(graph, flows, shortest, cheap, criteria)
        else:
            non_tree = _all_non_tree(graph, flows, cheap)
        return cheap, CellSet.of(non_tree.reshape(graph.num_arcs, -1), seed)

    # Each tree has a branch of its own, or XLA would store the rows of flow that both of them gather.
    return Choices(_unless(skip, lambda: for_tracing(graph, busiest(graph, flows))), *_unless(skip, find))


def _unless(skip: Array, find: Callable[[], Any]) -> Any:
    return only_if(~skip, find, jax.tree.map(jnp.zeros_like, jax.eval_shape(find)))


def _all_non_tree(
    graph: Graph, flows: OriginFlows, cheap: TreeCodes, stride: int = 1
) -> Bool[Array, "arc user origin"]:
    """On one arc in every `stride`."""
    return (flows[::stride] > 0) & is_off_tree(graph, cheap, stride)


def _most_at_stake(
    graph: Graph, flows: OriginFlows, shortest: LeastCosts, cheap: TreeCodes, criteria: Criteria
) -> Bool[Array, "arc user origin"]:
    """The non-tree arcs that fill one round, judged from a sample. All of them, if they fit.

    An arc's stake is its flow times its excess cost. On a congested network a tenth of the arcs hold nine
    tenths of the gap, and the others' turn comes as it closes. A large flow counts even without an excess
    cost, since it gives Newton's method room to move.
    """

    def stakes(stride: int) -> Float[Array, "arc user origin"]:
        some = replace(graph, tail=graph.tail[::stride], head=graph.head[::stride])
        excess = shortest._replace(cost=shortest.cost[::stride]).excess(some)
        stake = flows[::stride] * (excess + tuning.STAKE_OF_FLOW * criteria.trip_excess)
        return jnp.where(_all_non_tree(graph, flows, cheap, stride), stake, -1)

    def the_most_urgent() -> Bool[Array, "arc user origin"]:
        ratios = np.append(tuning.STAKE_RATIO ** np.arange(tuning.STAKE_LEVELS), 0).astype(flows.dtype)
        levels = criteria.urgent * ratios
        counts = tuning.STAKE_SAMPLE * lax.map(lambda level: (sample >= level).sum(dtype=jnp.int32), levels)
        return ~(stakes(1) < jnp.where(counts <= criteria.room, levels, criteria.urgent).min())

    sample = stakes(tuning.STAKE_SAMPLE)
    all_fit = tuning.STAKE_SAMPLE * (sample >= 0).sum(dtype=jnp.int32) <= criteria.room
    # Where they all fit, the most urgent are all of them. So a batch need take only one branch.
    return lax.cond(batch_max(~all_fit), the_most_urgent, lambda: _all_non_tree(graph, flows, cheap))
