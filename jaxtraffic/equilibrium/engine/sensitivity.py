"""How an equilibrium responds to small changes, with the routes in use held fixed.

Flow moves only round the active cycles `D`, until their sides balance again: a change `c` in cost moves
it by `-D (D' J D)^+ D' c`. New trips follow a tree of shortest routes, and their delay counts in `c`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from ..._programs import is_traced
from ...mcp.linear.krylov import Operator, conjugate_gradients, conjugate_residuals, least_squares
from ...mcp.linear.parts import Parts
from ...mcp.methods.projected import Scalar
from ...mcp.solve import without_derivatives
from ..arrays import add_at
from ..assignment import Assignment, Solution
from ..costs import ArcCosts
from ..route_solver import RouteResponse, RoutesInUse
from ..shortest_paths.graph import PerArc, PerArcAndUser, ZoneMatrices
from ..shortest_paths.sharing import ALIKE, STACKED, shared, unstack
from ..vectorize import batch_max
from .ties import ActiveRoutes

# A limit on Krylov steps times cells for the fallback that lists no cycles, on which a region takes days.
_MOST_UNLISTED_WORK = 2**33


class _Incidence(NamedTuple):
    """The products with `D` and with its transpose, by class and in total, as `Cycles` names them."""

    class_flow: Operator
    own_difference: Operator
    arc_flow: Operator
    difference: Operator
    total: Operator  # Or a bound on it.
    preconditioner: Operator
    most_rank: Array
    most_steps: int = 2**31 - 1


def _on_each_device(method: Callable[..., Array]) -> Callable[..., Array]:
    """Where devices share the origins, each answers for its own routes."""

    @wraps(method)
    def call(self: "CycleResponse", values: Array, **options: bool) -> Array:
        if not (devices := self.costs.graph.devices):
            return method(self, values, **options)

        def own(costs: ArcCosts, routes: ActiveRoutes, flow: PerArc, values: Array) -> Array:
            return method(CycleResponse.of(costs, unstack(routes, devices), flow), values, **options)

        on_each = shared(own, devices, (ALIKE, STACKED, ALIKE, ALIKE), ALIKE)
        return on_each(*without_derivatives((self.costs, self.routes, self.total_flow)), values)

    return call


class TiedCycles(RoutesInUse):
    routes: ActiveRoutes

    def linearize(self, assignment: Assignment, solution: Solution) -> "CycleResponse":
        return CycleResponse.of(assignment.costs(), self.routes, solution.flow.sum(1))

    def simplified(self) -> "TiedCycles":
        """If every cycle is known to have found room, the slow form that lists none need not be compiled."""
        is_certain = not is_traced(self.routes.complete) and np.all(self.routes.complete)
        return TiedCycles(replace(self.routes, complete=None)) if is_certain else self


class CycleResponse(RouteResponse):
    """The linear maps of Wardrop's equilibrium."""

    anticipates_delay = True
    costs: ArcCosts
    routes: ActiveRoutes
    total_flow: PerArc
    product: Callable[[PerArc], PerArc]  # With the Jacobian of time.
    slope: PerArc

    @staticmethod
    def of(costs: ArcCosts, routes: ActiveRoutes, flow: PerArc) -> "CycleResponse":
        _, product, slope = costs.linearize(flow)
        return CycleResponse(costs, routes, flow, product, lax.stop_gradient(slope))

    def flow(self, cost: PerArcAndUser, delay: PerArc, trips: ZoneMatrices | None) -> PerArcAndUser:
        if trips is None:
            return self.reroute(cost)
        loaded = self.load(trips)
        return loaded + self.reroute(cost + self.product(loaded.sum(1))[:, None])

    def rough_delay(self, trips: ZoneMatrices, rtol: Scalar) -> PerArc:
        direct = self.product(self.load(trips).sum(1))
        return direct + self.product(self._reroute_roughly(direct, rtol))

    @_on_each_device
    def load(self, trips: ZoneMatrices) -> PerArcAndUser:
        """The flow of further trips, before anybody reacts to them."""
        ties = self.routes.ties
        return ties.graph.parts.sum(ties.sums.load(ties.graph.at_sinks(trips)))

    @_on_each_device
    def od_cost(self, cost: PerArcAndUser) -> ZoneMatrices:
        """The change in least costs, given the change in arc costs."""
        ties = self.routes.ties
        return ties.graph.between_zones(ties.sums.route_sums(cost))

    def reroute(self, cost: PerArcAndUser) -> PerArcAndUser:
        """The change in flow that a change in cost brings about. NaN if its linear solve fails.

        Among flows round cycles this inverts `J`, so it has the derivatives of a linear solve with `J`.
        """
        return -lax.custom_linear_solve(
            lambda flow: jnp.broadcast_to(self.product(flow.sum(1))[:, None], flow.shape),
            cost,
            solve=lambda _, cost: self._invert(cost, transposed=False),
            transpose_solve=lambda _, cost: self._invert(cost, transposed=True),
            symmetric=self.costs.separable,
        )

    def _reroute_roughly(self, time: PerArc, rtol: Scalar) -> PerArc:
        """`reroute`'s total for a change in time: quick, inexact and without derivatives."""
        cycles, scale = self.routes.cycles, _scale(self.routes, self.routes.cycles.preconditioner(self.slope))
        krylov = conjugate_gradients if self.costs.separable else conjugate_residuals
        operator = _hessian(cycles.arc_flow, cycles.difference, scale, self.product)
        found = krylov(operator, scale * cycles.difference(time), rtol, 200, parts=cycles.parts)
        return -cycles.arc_flow(scale * found.x)

    @_on_each_device
    def _invert(self, cost: PerArcAndUser, *, transposed: bool) -> PerArcAndUser:
        """`D (D' J D)^+ D' cost`, or the same with the transpose of `J`."""
        if (complete := self.routes.complete) is None:
            return self._invert_by(_listed, cost, transposed=transposed)

        # Members of a batch run this one by one, or each would reserve memory that few of them need.
        @sequential_vmap
        def fall_back(costs: ArcCosts, routes: ActiveRoutes, flow: PerArc, cost: PerArcAndUser) -> Array:
            solve = partial(
                CycleResponse.of(costs, routes, flow)._invert_by, _unlisted, transposed=transposed
            )
            return lax.cond(routes.complete, jnp.zeros_like, solve, cost)

        listed = self._invert_by(_listed, jnp.where(complete, cost, 0), transposed=transposed)
        rest = partial(fall_back, self.costs, self.routes, self.total_flow)
        return listed + lax.cond(batch_max(~complete), rest, jnp.zeros_like, cost)

    def _invert_by(
        self, form: Callable[[ActiveRoutes], _Incidence], cost: PerArcAndUser, *, transposed: bool
    ) -> PerArcAndUser:
        incidence, parts = form(self.routes), self.routes.cycles.parts
        products = self.product, _transposed(self.product, self.slope)
        product, transpose = products[::-1] if transposed else products
        scale = _scale(self.routes, incidence.preconditioner(self.slope))
        hessian = partial(_hessian, incidence.arc_flow, incidence.difference, scale)
        rhs = scale * incidence.own_difference(cost)
        rtol = _attainable(rhs, scale * incidence.total(jnp.abs(cost).max(1)), parts)
        symmetric = self.costs.separable
        shift = _pseudo_solve(hessian(product), hessian(transpose), rhs, rtol, incidence, symmetric, parts)
        return incidence.class_flow(scale * shift)


def _listed(routes: ActiveRoutes) -> _Incidence:
    cycles, users = routes.cycles, routes.ties.users
    return _Incidence(
        partial(cycles.class_flow, users=users),
        cycles.own_difference,
        cycles.arc_flow,
        cycles.difference,
        cycles.total,
        cycles.preconditioner,
        cycles.parts.sum(cycles.count),
    )


def _unlisted(routes: ActiveRoutes) -> _Incidence:
    """The same cycles, never listed: each tied arc's flow is sent back along the tree. Slow, but sure."""
    sums, off_tree = routes.ties.sums, routes.ties.off_tree
    graph, (arcs, users, _) = routes.ties.graph, off_tree.shape

    def class_flow(shift: Array) -> PerArcAndUser:
        shift = jnp.where(off_tree, shift.reshape(off_tree.shape), 0)
        ending = add_at(
            add_at(jnp.zeros(sums.position.shape, shift.dtype), graph.tail, shift), graph.head, -shift
        )
        return shift.sum(2) + sums.load(ending)

    def arc_flow(shift: Array) -> PerArc:
        return class_flow(shift).sum(1)

    def total(values: PerArc) -> Array:
        depth = sums.route_sums(jnp.broadcast_to(values[:, None], (arcs, users)))
        return jnp.where(off_tree, values[:, None, None] + depth[graph.tail] + depth[graph.head], 0).ravel()

    shift = jnp.zeros(off_tree.size, routes.flat.dtype)
    own_difference, difference = _transposed(class_flow, shift), _transposed(arc_flow, shift)
    return _Incidence(
        lambda shift: graph.parts.sum(class_flow(shift)),
        own_difference,
        lambda shift: graph.parts.sum(arc_flow(shift)),
        difference,
        total,
        total,
        jnp.int32(arcs * users),
        int(np.clip(_MOST_UNLISTED_WORK // off_tree.size, 1, 2**31 - 1)),
    )


def _scale(routes: ActiveRoutes, slope: Array) -> Array:
    """Jacobi scaling. Flow round a flat cycle is not determined, and stays where it is."""
    return jnp.where(slope > routes.flat, lax.rsqrt(slope), 0)


def _hessian(spread: Operator, collect: Operator, scale: Array, product: Operator) -> Operator:
    return lambda shift: scale * collect(product(spread(scale * shift)))


def _transposed(operator: Operator, example: Array) -> Operator:
    return lambda value: jax.linear_transpose(operator, example)(value)[0]


def _attainable(differences: Array, sizes: Array, parts: Parts) -> Scalar:
    """The relative residual to aim for, given the sizes of the terms whose differences are to be balanced.

    Near a stationary point little but their rounding error is left, and no shift can balance that.
    """
    eps = jnp.finfo(differences.dtype).eps
    noise = 4 * eps * parts.norm(jnp.where(jnp.isfinite(sizes), sizes, 0))
    return jnp.fmax(eps ** (2 / 3), jnp.minimum(noise / parts.norm(differences), 1))


def _pseudo_solve(
    operator: Operator,
    transpose: Operator,
    rhs: Array,
    rtol: Scalar,
    incidence: _Incidence,
    symmetric: bool,
    parts: Parts,
) -> Array:
    """The system is singular. At a kink it can be inconsistent too, and then least squares takes over."""
    count, most = incidence.most_rank, incidence.most_steps
    krylov = conjugate_gradients if symmetric else conjugate_residuals
    quick = krylov(operator, rhs, rtol, jnp.minimum(10 * count + 50, most), parts=parts)
    sure = least_squares(
        operator,
        transpose,
        rhs,
        30 * rtol,
        jnp.where(quick.converged, 0, jnp.minimum(200 * count + 1000, most)),
        parts=parts,
    )
    return jnp.where(quick.converged, quick.x, jnp.where(sure.converged, sure.x, jnp.nan))
