"""A first feasible flow: shortest routes, or an earlier solution's route split carried over to new trips."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._programs import program
from ..._records import Record
from ...mcp.methods.projected import Scalar
from ..arrays import add_at, ceil_div, take
from ..costs import ArcCosts
from ..route_solver import Iterate
from ..shortest_paths.graph import Graph, OriginFlows, PerArcAndUser, PerUser, PerVertex, ZoneMatrices
from ..shortest_paths.least_costs import ByDestination, LeastCosts
from ..vectorize import batch_max
from . import tuning
from .tree_sums import TreeSums
from .trees import Rows, Trees, cheap_tree, in_tree


class Travel(Record):
    """The trips that are being assigned, in the forms that each step needs."""

    vehicles: ByDestination
    pce: PerUser
    total: Scalar  # The vehicles that have a route.
    origins: Int[Array, " user"]  # How many send any.
    roundoff: Float[Array, "user origin"]  # Flows below this are rounding errors.


@program
def travel_of(graph: Graph, shortest: LeastCosts, trips: ZoneMatrices, pce: PerUser) -> Travel:
    vehicles = graph.by_destination(trips / pce[:, None, None])
    carried = shortest.with_a_route(graph, vehicles)
    total, origins = graph.parts.sum((carried.sum(), carried.any(0).sum(1)))
    return Travel(vehicles, pce, total, origins, pce[:, None] * roundoff_level(carried))


def roundoff_level(ending: ByDestination) -> Float[Array, "user origin"]:
    """The size of the rounding errors in each origin's flows."""
    return 4 * jnp.finfo(ending.dtype).eps * ending.sum(0)


def load(costs: ArcCosts, now: Iterate, trips: ZoneMatrices) -> OriginFlows:
    """Flows that split at each vertex as those of `now` do, or else take the cheapest way in.

    They carry those of the `trips` that have a route. An eager call uses up the flows of `now`.
    """
    # Only a large network is loaded by its costs, so one program serves all costs on any other.
    guide = costs if costs.graph.is_large(trips.shape[0]) else None
    return _load(now.flows, now.class_flow, now.shortest, trips, costs.graph, guide)


@partial(program, in_place=True)
def _load(
    flows: OriginFlows,
    class_flow: PerArcAndUser,
    shortest: LeastCosts,
    trips: ZoneMatrices,
    graph: Graph,
    costs: ArcCosts | None,
) -> OriginFlows:
    ending = shortest.with_a_route(graph, graph.by_destination(trips))
    if costs is not None:
        flows = _load_in_turns(costs, flows, ending, skip=(class_flow > 0).any())
    return _reload_in_groups(graph, flows, shortest, ending, skip=_carries(graph, flows, shortest, ending))


def _load_in_turns(costs: ArcCosts, flows: OriginFlows, ending: ByDestination, *, skip: Array) -> OriginFlows:
    """Incremental assignment: each group of origins takes the shortest routes that the earlier ones left.

    Every origin still has a single tree, but far fewer of them overload the same roads.
    """
    graph, num_origins = costs.graph, costs.graph.num_origins
    usual_turns = graph.num_zones // tuning.ORIGINS_PER_TURN[graph.is_region]
    size = ceil_div(num_origins, int(np.clip(usual_turns, tuning.FEWEST_TURNS, tuning.MOST_TURNS)))
    turns = ceil_div(num_origins, size)
    users = jnp.arange(flows.shape[1], dtype=jnp.int32)[None, :, None]

    def take_turn(done: Array, state: tuple[PerArcAndUser, Array]) -> tuple[PerArcAndUser, Array]:
        loaded, cells = state
        # Zones are often numbered by district, so a group takes them at a stride. Padding has no trips.
        members = (done + turns * jnp.arange(size, dtype=jnp.int32))[None, None, :]
        origins = members % num_origins
        own = replace(graph, source=take(graph.source, origins.ravel()))
        # Flows are scaled up for the groups still to come, or the first groups would find every road empty.
        foresight = jnp.sqrt(jnp.minimum(turns / done.astype(ending.dtype), 4))
        shortest = LeastCosts.of(own, costs(foresight * loaded))
        no_flows = jnp.zeros((graph.num_arcs, 1, 1), ending.dtype)
        trees = Trees(own, cheap_tree(own, no_flows, shortest, _is_open))
        arriving = jnp.where((members < num_origins) & ~skip, ending[:, :, origins.ravel()], 0)
        entering = TreeSums.of(trees).throughput(
            add_at(jnp.zeros_like(shortest.labels), graph.sink, arriving)
        )
        cell = (trees.in_arcs * users.size + users) * num_origins + origins
        cells = add_at(cells, jnp.where(entering > 0, cell, -1).ravel(), entering.ravel())
        return loaded + graph.parts.sum(trees.arc_flow(entering)), cells

    start = jnp.zeros_like(costs.constant), flows.ravel()
    _, cells = lax.fori_loop(jnp.int32(0), batch_max(~skip) * jnp.int32(turns), take_turn, start)
    return cells.reshape(flows.shape)


def _carries(
    graph: Graph, flows: OriginFlows, shortest: LeastCosts, ending: ByDestination
) -> Bool[Array, ""]:
    """Whether `flows` serve as they are. Conservation is tested on one random sum of its equations."""
    height = jnp.asarray(np.random.default_rng(0).random(graph.num_vertices), flows.dtype)
    climb = jnp.where(
        jnp.isinf(shortest.cost),
        jnp.finfo(flows.dtype).max,
        (height[graph.head] - height[graph.tail])[:, None],
    )
    needed = (ending * (height[graph.sink][:, None] - height[graph.source][None, :])[:, None]).sum(0)
    return (jnp.abs((flows * climb[:, :, None]).sum(0) - needed) <= 16 * roundoff_level(ending)).all()


def _reload_in_groups(
    graph: Graph, flows: OriginFlows, shortest: LeastCosts, ending: ByDestination, *, skip: Array
) -> OriginFlows:
    """`_reload` needs several arrays as large as its flows, so it takes a few origins at a time."""
    size = ceil_div(graph.num_origins, tuning.RELOAD_GROUPS if graph.is_large(flows.shape[1]) else 1)

    def reload_group(group: Array, flows: OriginFlows) -> OriginFlows:
        # The last group may overlap the one before, which does no harm.
        def own(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, group * size, size, values.ndim - 1)

        own_shortest = shortest._replace(labels=own(shortest.labels))
        own_ending = add_at(jnp.zeros_like(own_shortest.labels), graph.sink, own(ending))
        reloaded = _reload(replace(graph, source=own(graph.source)), own(flows), own_shortest, own_ending)
        return lax.dynamic_update_slice_in_dim(flows, reloaded, group * size, 2)

    return lax.fori_loop(0, batch_max(~skip) * ceil_div(graph.num_origins, size), reload_group, flows)


def _is_open(_: Rows, excess: Array) -> Array:
    return excess < jnp.inf


def _reload(graph: Graph, flows: OriginFlows, shortest: LeastCosts, ending: PerVertex) -> OriginFlows:
    """Arcs off the busiest tree keep their share of each vertex's inflow, and the tree carries the rest.

    Every iterate conserves flow, so the first in which no tree arc is negative will do. Following the inflow
    can oscillate for ever, so later rounds only give up the shares at vertices whose tree arc is negative.
    """

    def sum_at(values: OriginFlows, ends: Array) -> PerVertex:
        return add_at(jnp.zeros_like(shortest.labels), ends, values)

    trees = Trees(graph, cheap_tree(graph, flows, shortest, _is_open))
    on_tree, sums = in_tree(graph, trees.in_arcs), TreeSums.of(trees)
    inflow = sum_at(flows, graph.head)
    keeps_share = (flows > 0) & ~on_tree & jnp.isfinite(shortest.excess(graph))
    share = jnp.where(keeps_share, flows / take(inflow, graph.head), 0)
    roundoff = roundoff_level(ending)[None]

    def improve(state: tuple) -> tuple:
        rounds, inflow, *_ = state
        # If the shares never settle, the last round puts everything on the tree.
        aside = share * take(jnp.where(rounds < tuning.RELOAD_ROUNDS, jnp.maximum(inflow, 0), 0), graph.head)
        arriving_aside = sum_at(aside, graph.head)
        by_tree = sums.throughput(ending + sum_at(aside, graph.tail) - arriving_aside)
        overdrawn, follows = by_tree < -roundoff, rounds < tuning.RELOAD_FREE_ROUNDS
        inflow = jnp.where(follows, by_tree + arriving_aside, jnp.where(overdrawn, 0, inflow))
        return rounds + 1, inflow, aside, by_tree, overdrawn.any()

    # The first guess scales with each origin's trips, and is exact if they all changed alike.
    left_origin = jnp.where(graph.tail[:, None, None] == graph.source[None, None, :], flows, 0).sum(0)
    growth = jnp.where(left_origin > 0, ending.sum(0) / left_origin, 0)
    start = (jnp.int32(0), inflow * growth[None], flows, inflow, jnp.array(True))
    *_, aside, by_tree, _ = lax.while_loop(
        lambda state: state[-1] & (state[0] <= tuning.RELOAD_ROUNDS), improve, start
    )
    flows = jnp.where(on_tree, take(by_tree, graph.head), aside)
    return jnp.where(flows < roundoff, 0, flows)
