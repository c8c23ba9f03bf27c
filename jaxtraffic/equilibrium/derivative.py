"""The change in an equilibrium that a small change in its inputs brings about, for any route solver.

The inputs move costs and trips directly. Drivers react, which changes the delay, and routes and demand react
to that in turn. Where the route solver does not allow for all of this itself, one linear system with an
unknown for each arc does. That system also finds the prices that keep the binding caps at their limits.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._programs import program
from ..mcp.linear.krylov import Operator, conjugate_residuals
from ..model.cost import finite_or_zero
from ..status import nan_unless
from .assignment import Assignment, Solution
from .cap_terms import PerCap
from .costs import arc_scale
from .responses.cap_derivative import BindingCaps, binding_prices
from .route_solver import SHARED_ITERATE, Iterate, RouteResponse, RoutesInUse, RouteSolver
from .shortest_paths.graph import PerArc, PerArcAndUser, ZoneMatrices
from .shortest_paths.sharing import ALIKE, STACKED, shared, stack

_KRYLOV_STEPS, _MEMORY_FOR_ARCS, _MEMORY_FOR_CAPS = 2000, 100, 200


@program
def routes_in_use(
    assignment: Assignment, last: Iterate, solution: Solution, *, solver: type[RouteSolver]
) -> RoutesInUse:
    """Where devices share the solve, each finds and keeps its own origins' routes."""
    devices = assignment.graph.devices

    def find(*own: Any) -> RoutesInUse:
        return stack(solver.routes_in_use(*own, is_elastic=assignment.is_elastic), devices)

    on_each = shared(find, devices, (ALIKE, SHARED_ITERATE, ALIKE), STACKED)
    return on_each(assignment.at_prices(solution.cap_price), last, solution.trips)


class _Direct(NamedTuple):
    """What changes before anybody reacts. None stands for no change."""

    cost: PerArcAndUser
    trips: ZoneMatrices | None = None
    flow: PerArcAndUser | None = None
    od_cost: ZoneMatrices | None = None


@program
def change_in_solution(
    assignment: Assignment,
    solution: Solution,
    converged: Bool[Array, ""],
    routes: RoutesInUse,
    changes: list[Array | None],
) -> Solution:
    """Linear in `changes`, which are those of the assignment's leaves, or None where they are zero.

    The result's trips are None if they do not change.
    """
    flow, reachable, od_cost = solution.flow, jnp.isfinite(solution.od_cost), finite_or_zero(solution.od_cost)
    prices = None if solution.cap_price is None else binding_prices(assignment, solution)
    priced = replace(assignment, cap_prices=prices)
    leaves, structure = jax.tree.flatten(assignment)

    def at_fixed_flows(varied: list[Array | None]) -> tuple[PerArcAndUser, ZoneMatrices, PerCap | None]:
        mixed = [old if new is None else new for old, new in zip(leaves, varied, strict=True)]
        moved = replace(jax.tree.unflatten(structure, mixed), cap_prices=prices)
        excess = moved.caps and moved.caps.excess(moved.link_flow(flow))
        return moved.costs()(flow), moved.trips(od_cost, reachable), excess

    # A failure spoils what comes in and what goes out, so that NaN reaches every entry in either mode.
    changes = nan_unless(converged, changes)
    varied = [None if change is None else leaf for leaf, change in zip(leaves, changes, strict=True)]
    _, (cost, trips, excess) = jax.jvp(at_fixed_flows, (varied,), (changes,))
    changed, linearization = jax.tree.unflatten(structure, changes), routes.linearize(priced, solution)
    trips_vary = bool(jax.tree.leaves(changed.trip_inputs))
    direct = _Direct(cost, trips if trips_vary else None, *(linearization.own_effect(changed) or ()))

    _, delay, slope = priced.costs().linearize(flow.sum(-1))
    demand = partial(assignment.trips, reachable=reachable)
    demand_slope = jax.linearize(demand, od_cost)[1] if assignment.is_elastic else None
    scale = arc_scale(*lax.stop_gradient((assignment.over_period(slope), flow.sum(-1))))
    caps = None if excess is None else BindingCaps(priced, excess)
    return nan_unless(
        converged,
        _Reactions(linearization, delay, demand_slope, caps, scale, jnp.zeros_like(flow)).settle(direct),
    )


class _Unknowns(NamedTuple):
    """The scaled changes in flow and in the prices of caps. Each is None if it needs no solving for."""

    flow: PerArc | None
    price: Any


class _Reactions(NamedTuple):
    """The slopes of route choice, of delay, of demand and of caps at a solution."""

    routes: RouteResponse
    delay: Operator
    demand: Callable[[ZoneMatrices], ZoneMatrices] | None
    caps: BindingCaps | None
    scale: PerArc
    no_cost: PerArcAndUser

    def settle(self, direct: _Direct) -> Solution:
        """The change in the solution. NaN if a linear solve fails."""
        change = self._react(direct, jnp.zeros_like(self.scale))
        is_open, caps = self.demand is not None or not self.routes.anticipates_delay, self.caps
        rhs = _Unknowns(
            self.scale * change.flow.sum(-1) if is_open else None, caps and caps.breach(change.flow)
        )
        if is_open or caps:
            found = lax.custom_linear_solve(self._system, rhs, _solve, _solve)
            direct, delay = self._expecting(direct, found)
            change = self._react(direct, delay)._replace(cap_price=caps and caps.price(found.price))
        if is_open:
            return change
        return change._replace(od_cost=self._od_cost(direct, self.delay(change.flow.sum(-1))))

    def _system(self, unknowns: _Unknowns) -> _Unknowns:
        flow = self._react(*self._expecting(_Direct(self.no_cost), unknowns)).flow
        return _Unknowns(
            None if unknowns.flow is None else unknowns.flow - self.scale * flow.sum(-1),
            None if self.caps is None else self.caps.relief(unknowns.price, flow),
        )

    def _expecting(self, direct: _Direct, unknowns: _Unknowns) -> tuple[_Direct, PerArc]:
        """The direct changes with those in price, and the change in delay."""
        if self.caps is not None:
            direct = direct._replace(cost=direct.cost + self.caps.cost(unknowns.price))
        return direct, jnp.zeros_like(self.scale) if unknowns.flow is None else self.delay(
            unknowns.flow / self.scale
        )

    def _react(self, direct: _Direct, delay: PerArc) -> Solution:
        """What travellers do if they expect this change in delay."""
        od_cost = self._od_cost(direct, delay)
        trips = direct.trips if self.demand is None else _plus(self.demand(od_cost), direct.trips)
        flow = _plus(self.routes.flow(direct.cost, delay, trips), direct.flow)
        return Solution(flow, od_cost, trips)  # type: ignore[arg-type]

    def _od_cost(self, direct: _Direct, delay: PerArc) -> ZoneMatrices:
        return _plus(self.routes.od_cost(direct.cost + delay[..., None]), direct.od_cost)


def _solve(system: Callable[[_Unknowns], _Unknowns], rhs: _Unknowns) -> _Unknowns:
    flat, unravel = ravel_pytree(rhs)
    caps, has_arcs = 0 if rhs.price is None else len(rhs.price), rhs.flow is not None
    found = conjugate_residuals(
        lambda x: ravel_pytree(system(unravel(x)))[0],
        flat,
        jnp.finfo(flat.dtype).eps ** (0.55 if caps else 0.75),
        _KRYLOV_STEPS * has_arcs + 20 + 4 * caps,
        min(len(flat), _MEMORY_FOR_ARCS * has_arcs + min(caps, _MEMORY_FOR_CAPS)),
    )
    return unravel(jnp.where(found.converged, found.x, jnp.nan))


def _plus(values: Array, more: Array | None) -> Array:
    return values if more is None else values + more
