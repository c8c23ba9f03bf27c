"""The multicommodity model, equations (14) and (15) of the paper.

A commodity is a class and a destination.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._programs import program
from ...mcp.linear.sparsity import DENSE_LIMIT
from ...mcp.solve import without_derivatives
from ...model.cost import finite_or_zero
from ...model.problem import Problem
from ..arrays import total_cost
from ..assignment import Assignment
from ..proportionality.circles import without_circulation
from ..route_solver import Limits
from ..shortest_paths.graph import Graph, OriginFlows, ZoneMatrices
from . import routes
from .formulation import (
    ArcValues,
    CleanSolution,
    Formulation,
    ScaledAssignment,
    Unknowns,
    assess,
    result_fields,
    solve_model,
    starting_hint,
    too_large,
)
from .routes import PerCommodity

VertexValues = Float[Array, "user zone vertex"]

_MOST_ROUNDS = 6


class MulticommodityMCP(Formulation):
    """Conditions (14) and (15), for `solve_mcp`.

    `z["flow"]` is the paper's `x`, by class, destination and arc. `z["cost"]` is its `t`, by class,
    destination and vertex. The first arcs are the network's links.
    """

    def F(self, z: Unknowns, tolls: ArrayLike | None = None) -> Unknowns:
        x, t = z["flow"], z["cost"]
        c = self.setting.arc_costs(self._arc_flow(z), self._aligned(tolls))
        return {"cost": self._conservation(x, self._demand(t, c)), "flow": self._wardrop(c, t)}

    def _arc_flow(self, z: Unknowns) -> ArcValues:
        """f = Σ_k x^k."""
        return z["flow"].sum(1)

    def _conservation(self, x: PerCommodity, d: VertexValues) -> VertexValues:
        """(14): Σ_j x_ij^k - Σ_j x_ji^k = d_i^k(t)."""
        graph = self.setting.assignment.graph
        return routes.sum_at(graph, x, graph.tail) - routes.sum_at(graph, x, graph.head) - d

    def _wardrop(self, c: ArcValues, t: VertexValues) -> PerCommodity:
        """(15): 0 ≤ c_ij(f) + t_j^k - t_i^k ⊥ x_ij^k ≥ 0."""
        graph = self.setting.assignment.graph
        return finite_or_zero(c)[:, None, :] + t[..., graph.head] - t[..., graph.tail]

    def _demand(self, t: VertexValues, c: ArcValues) -> VertexValues:
        """d_i^k(t): the trips to k that start at vertex i."""
        graph = self.setting.assignment.graph
        od_cost = routes.from_origins(graph, t)
        if self.setting.has_cross_effects:
            taken = routes.arcs_taken(graph, routes.shortest_routes(graph, c))
            od_cost = jnp.einsum("uoka,ua->uok", taken, finite_or_zero(c))
        return routes.sum_at(graph, jnp.swapaxes(self.setting.trips(od_cost), 1, 2), graph.source)

    def _od_cost(self, z: Unknowns) -> ZoneMatrices:
        return routes.from_origins(self.setting.assignment.graph, z["cost"])

    def _paid(self, z: Unknowns) -> Float[Array, " user"]:
        flow = self._arc_flow(z)
        return total_cost(flow, self.setting.arc_costs(flow), 1)

    def _clean(self, z: Unknowns) -> CleanSolution:
        graph = self.setting.assignment.graph
        # Conditions (14) and (15) allow any flow round a cycle that costs nothing.
        x = jnp.moveaxis(jnp.where(self._used(z), z["flow"], 0), -1, 0)
        x = jnp.moveaxis(without_circulation(graph, x), 0, -1)
        # Subtracting a circulation can leave a rounding error behind.
        x = jnp.where(x > 8 * jnp.finfo(x.dtype).eps * z["flow"], x, 0)
        shortest = routes.shortest_routes(graph, self.setting.arc_costs(x.sum(1)))
        t = finite_or_zero(shortest.cost)
        # At an unused vertex the cost variable may be too low, which hides the excess cost of stray flow. So
        # the flows are tested again with the true least costs.
        x = routes.arriving(graph, jnp.where(self._used({"flow": x, "cost": t}), x, 0))
        z = {"flow": x, "cost": t}
        idle = routes.sum_at(graph, x, graph.tail)[..., graph.tail] == 0
        free = {"flow": (x > 0) | (idle & routes.on_tree(graph, shortest)), "cost": shortest.next_arc >= 0}
        by_pair = routes.split_by_origin(graph, x, self.setting.trips(self._od_cost(z)))
        return CleanSolution(z, free, jnp.moveaxis(by_pair.sum(2), -1, 0))


def build_multicommodity(assignment: Assignment, start: OriginFlows) -> MulticommodityMCP:
    graph = assignment.graph
    size = len(assignment.demands) * graph.num_zones * (graph.num_arcs + graph.num_vertices)
    if size > DENSE_LIMIT:
        raise too_large("multicommodity", size, "variables", DENSE_LIMIT)
    setting = ScaledAssignment.of(assignment)
    return MulticommodityMCP(setting, *_start_and_bounds(without_derivatives(setting), start))


@program
def _start_and_bounds(setting: ScaledAssignment, start: OriginFlows) -> tuple[Unknowns, Unknowns, Unknowns]:
    graph, hint = setting.assignment.graph, starting_hint(start)
    t = routes.shortest_routes(graph, setting.arc_costs(hint.sum(1))).cost
    trips = setting.trips(routes.from_origins(graph, finite_or_zero(t)))
    x = routes.split_by_destination(graph, hint, trips).sum(1)

    free_cost = setting.arc_costs(0 * hint.sum(1))[:, None, :]
    leads_there = jnp.isfinite(routes.shortest_routes(graph, free_cost[:, 0]).cost)
    # A destination's own row is dropped, and its cost is zero.
    on_the_way = leads_there & ~routes.at_zone(graph, graph.sink)
    usable = (free_cost < jnp.inf) & on_the_way[..., graph.tail] & leads_there[..., graph.head]
    usable &= ~_is_dead_end(graph, usable)
    # Two extra bounds, which no real trip reaches, keep the solution set bounded. One limits flow round a
    # cycle of zero cost, and the other the cost variable at an unused vertex.
    most = jnp.where(free_cost > 0, jnp.inf, 10 * jnp.maximum(trips.sum(), setting.flow_unit))
    lower = {"flow": jnp.zeros_like(x), "cost": jnp.where(on_the_way, -setting.cost_unit, 0)}
    upper = {"flow": jnp.where(usable, most, 0), "cost": jnp.where(on_the_way, jnp.inf, jnp.zeros_like(t))}
    return {"flow": jnp.nan_to_num(x), "cost": jnp.where(jnp.isfinite(t), t, 0)}, lower, upper


def _is_dead_end(graph: Graph, usable: Bool[Array, "user zone arc"]) -> Bool[Array, "user zone arc"]:
    """Arcs from whose head the only way on is straight back, as at another zone's connector."""
    least, _ = routes.least_out_arc(graph, jnp.where(usable, graph.head[None, None, :], jnp.inf))
    negated, _ = routes.least_out_arc(graph, jnp.where(usable, -graph.head[None, None, :], jnp.inf))
    tail = graph.tail[None, None, :]
    return (least[..., graph.head] == tail) & (-negated[..., graph.head] == tail)


@program
def _solve(model: MulticommodityMCP, limits: Limits) -> tuple[CleanSolution, Array]:
    """Solve, and solve again if removing a circulation has upset the equilibrium.

    That can happen if other links' costs depend on the flow over links of zero cost. The next round closes
    the zero-cost arcs that are not needed.
    """
    costless = jnp.isfinite(model.upper["flow"]) & (model.upper["flow"] > 0)

    def solve_round(
        state: tuple[CleanSolution, Array, Array, Array],
    ) -> tuple[CleanSolution, Array, Array, Array]:
        last, steps, rounds, _ = state
        upper = model.upper | {"flow": jnp.where(costless & ~last.free["flow"], 0, model.upper["flow"])}
        left = limits._replace(max_steps=limits.max_steps - steps)
        clean, taken = solve_model(dataclasses.replace(model, z0=last.z, upper=upper), left)
        _, status = assess(model, clean.z, limits, steps + taken)
        return clean, steps + taken, rounds + 1, (status == "stalled") & costless.any()

    everything = jax.tree.map(lambda z: jnp.ones(z.shape, bool), model.z0)
    first = CleanSolution(model.z0, everything, jnp.moveaxis(model.z0["flow"], -1, 0))
    state = first, jnp.array(0), jnp.array(0), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[3] & (state[2] < _MOST_ROUNDS), solve_round, state)[:2]


def solve_multicommodity(
    problem: Problem, assignment: Assignment, start: OriginFlows, limits: Limits
) -> dict[str, Any]:
    """The fields of the equilibrium."""
    model = build_multicommodity(assignment, start)
    clean, steps = _solve(*without_derivatives((model, limits)))
    return result_fields(model, clean, limits, steps, by_class=bool(problem.classes))
