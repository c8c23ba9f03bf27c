"""Consumer surplus: the area under the demand curve, from the cost paid upwards.

Where that area is infinite, as for fixed demand, a constant is left out, so that changes are still right.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._programs import program
from .._records import Record, as_pytree
from ..model.alignment.zones import ZoneMatrix
from ..model.choice_demand import ChoiceDemand, DestinationChoice, ModeChoice, prohibitive_cost
from ..model.cost import finite_or_zero
from ..model.demand import ElasticDemand, ExponentialDemand, LinearDemand
from ..model.quadrature import integrate, integrate_adaptively
from .user_functions import Cropped, acts_pair_by_pair

_FAR_COST = 1e12  # Demand that falls no faster than 1 / cost even here has an infinite area.
_TINY_COST = 1e-4
_PANELS = 32
_NEAR_END = 63.0  # The integral has a near part, up to this many mean costs above the cost paid,
_FAR_SPAN = 24.0  # and a far part on a logarithmic scale, up to `exp(_FAR_SPAN)` times as far.


def surplus_by_origin(demand: Any, od_cost: ZoneMatrix) -> Float[Array, " origin"]:
    """Each origin's consumer surplus, in units of cost."""
    if isinstance(demand, Cropped):
        zones = demand.shape[0]
        return jnp.pad(surplus_by_origin(demand.function, od_cost[:zones, :zones]), (0, len(od_cost) - zones))
    reachable, od_cost = jnp.isfinite(od_cost), finite_or_zero(od_cost)
    if not callable(demand):
        return -(demand * od_cost).sum(1)
    if isinstance(demand, ElasticDemand):
        return jnp.where(reachable, demand.surplus(od_cost), 0).sum(1)
    if isinstance(demand, ChoiceDemand):
        return demand.origin_surplus(jnp.where(reachable, od_cost, prohibitive_cost(od_cost.dtype)))
    curve, still = _ReachableDemand(as_pytree(demand), reachable), lax.stop_gradient(od_cost)
    # The last term has the value zero, and supplies the exact derivatives with respect to cost.
    # Differentiating the quadrature would blur any kink in demand.
    return _area(curve, still) - (curve((od_cost + still) / 2) * (od_cost - still)).sum(1)


def surplus_constant(demand: Any, od_cost: ZoneMatrix) -> ZoneMatrix | None:
    """By pair, what the constant that a built-in function's surplus leaves out is proportional to.

    The difference of two surpluses has a meaning only if these agree. Any other demand gives None.
    """
    if isinstance(demand, ElasticDemand):
        weight = jnp.where(demand.slope == 0, demand.potential, 0)
    elif isinstance(demand, ModeChoice):
        weight = demand.total / demand.theta
    elif isinstance(demand, DestinationChoice):  # The scale of the attractions is in the constant too.
        weight = demand.productions.reshape(-1, 1) * demand.attractions.reshape(1, -1) / demand.theta
    else:
        return None
    return lax.stop_gradient(jnp.broadcast_to(weight, od_cost.shape))


@program
def trips_at(demand: Any, od_cost: ZoneMatrix) -> ZoneMatrix:
    """The trips made at these costs, which are infinite without a route."""
    return _ReachableDemand(demand, jnp.isfinite(od_cost))(od_cost)


@program
def gain_by_origin(demand: Any, before: ZoneMatrix, after: ZoneMatrix) -> Float[Array, " origin"]:
    """Minus the integral of each origin's trips over their costs, as all costs go from `before` to `after`.

    The path is a straight line, except that the cost of a pair that loses its route rises without limit.
    """
    had_route, has_route = jnp.isfinite(before), jnp.isfinite(after)
    kept, lost = had_route & has_route, had_route & ~has_route
    start = jnp.where(had_route, before, finite_or_zero(after))
    change, scale = jnp.where(kept, after - before, 0), _mean_cost(start)
    furthest = jnp.log(prohibitive_cost(start.dtype)) / 2

    def cost(position: Array) -> ZoneMatrix:
        rise = scale * jnp.expm1(furthest * jnp.where(lost, position, 1 - position) ** 4)
        return start + jnp.where(kept, position * change, rise)

    def strip(position: Array) -> ZoneMatrix:
        here, pace = jax.jvp(cost, (position,), (jnp.ones_like(position),))
        return -curve(here) * pace

    curve = _ReachableDemand(demand, had_route | has_route)
    size = curve(start) * jnp.where(kept, jnp.abs(change), scale)
    return integrate_adaptively(strip, size, acts_pair_by_pair(curve, start)).sum(1)


@program
def has_finite_area(demand: Any, od_cost: ZoneMatrix) -> Bool[Array, "origin zone"]:
    """The pairs for which a user's demand function falls fast enough to have a finite surplus."""
    return (
        _decay(_ReachableDemand(demand, jnp.isfinite(od_cost)), jnp.full_like(od_cost, _FAR_COST))[1]
        > 1 + 1e-6
    )


def choke_cost(demand: Any, od_cost: Array) -> Array:
    """The highest cost at which each pair makes trips, if they depend on its own cost alone."""
    limits, bracket = jnp.finfo(od_cost.dtype), (jnp.full_like(od_cost, 1e-18), jnp.full_like(od_cost, 1e18))
    if type(demand) in (LinearDemand, ExponentialDemand):  # Bisection would evaluate them 48 times.
        potential, slope = (
            jnp.broadcast_to(each, od_cost.shape) for each in (demand.potential, demand.slope)
        )
        # A line stops just short of zero, and an exponential where it underflows.
        fall = potential * (1 - 2 * limits.eps) if type(demand) is LinearDemand else -jnp.log(limits.tiny)
        return jnp.clip(jnp.where(potential > 0, fall / jnp.abs(slope), 0), *bracket)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        travels = demand(middle) > 0
        return jnp.where(travels, middle, bracket[0]), jnp.where(travels, bracket[1], middle)

    return lax.fori_loop(0, 48, halve, bracket)[0]


class _ReachableDemand(Record):
    """A demand function that makes no trips between zones without a route."""

    demand: Any
    reachable: Bool[Array, "origin zone"]

    def __call__(self, cost: ZoneMatrix) -> ZoneMatrix:
        wanted = self.demand(jnp.where(self.reachable, cost, prohibitive_cost(cost.dtype)))
        return jnp.where(self.reachable, wanted, 0)


@jax.custom_jvp
def _area(trips: _ReachableDemand, paid: ZoneMatrix) -> Float[Array, " origin"]:
    return _integrated(trips, paid, adaptive=True)


@_area.defjvp
def _change_in_area(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative in the demand's parameters. It uses a fixed quadrature rule, which JAX can transpose."""
    by_fixed_rule = partial(_integrated, paid=primals[1], adaptive=False)
    return _area(*primals), jax.jvp(by_fixed_rule, primals[:1], tangents[:1])[1]


def _integrated(trips: _ReachableDemand, paid: ZoneMatrix, *, adaptive: bool) -> Float[Array, " origin"]:
    """The area above the cost paid, or if that diverges, minus the area below it."""
    scale, fixed = _mean_cost(paid), lax.stop_gradient(trips)
    far_trips, far_power = _decay(fixed, jnp.full_like(paid, _FAR_COST))
    diverges = far_power < 1 + 1e-6
    # If pairs affect each other, the area is a line integral, so all pairs must integrate in the same
    # direction.
    is_pairwise = acts_pair_by_pair(fixed, paid)
    diverges |= (diverges | jnp.isnan(far_trips)).any() & ~is_pairwise
    # Demand of constant elasticity is infinite at zero cost, so its area is counted from a cost of one.
    _, first_power = _decay(fixed, jnp.full_like(paid, _TINY_COST))
    has_pole = ~jnp.isfinite(fixed(jnp.zeros_like(paid))) | ((first_power > 0.01) & (first_power < jnp.inf))
    floor = jnp.where(has_pole & (paid > 0), 1, 0)
    # The near part ends at the choke cost, which keeps the commonest kink out of the interval.
    reach = jnp.where(
        is_pairwise, jnp.clip((choke_cost(fixed, paid) - paid) / scale, 0, _NEAR_END), _NEAR_END
    )
    last_u = reach / (reach + 1)

    def strip(is_near: Array, position: Array) -> ZoneMatrix:
        u, far = position * last_u, _NEAR_END * jnp.exp(_FAR_SPAN * position)
        above = jnp.where(is_near, u / (1 - u), far)
        width = jnp.where(is_near, last_u / (1 - u) ** 2, _FAR_SPAN * far)
        cost = jnp.where(diverges, floor + (paid - floor) * position**3, paid + scale * above)
        return trips(cost) * jnp.where(diverges, is_near * 3 * position**2 * (floor - paid), scale * width)

    def part(is_near: Array) -> Array:
        if adaptive:
            return integrate_adaptively(partial(strip, is_near), scale * trips(paid), is_pairwise).sum(1)
        return integrate(lambda position: strip(is_near, position).sum(1), paid.dtype, _PANELS)

    # Beyond the far part, demand is taken to go on falling as a power of cost.
    end = paid + scale * _NEAR_END * jnp.exp(_FAR_SPAN)
    left, power = _decay(trips, jnp.where(diverges, paid, end))
    has_tail = ~diverges & (power > 1) & (power < jnp.inf)
    tail = jnp.where(has_tail, left * end / jnp.where(has_tail, power - 1, 1), 0)
    return lax.map(part, jnp.array([True, False])).sum(0) + tail.sum(1)


def _mean_cost(cost: ZoneMatrix) -> Array:
    return jnp.abs(cost).sum() / jnp.maximum((cost != 0).sum(), 1) + jnp.finfo(cost.dtype).tiny


def _decay(trips: Callable[[ZoneMatrix], ZoneMatrix], cost: ZoneMatrix) -> tuple[ZoneMatrix, ZoneMatrix]:
    """The trips at this cost, and the power of cost by which they fall there: infinite if they vanish."""
    here, further = trips(cost), trips(2 * cost)
    lasts = further > jnp.finfo(cost.dtype).tiny ** 0.5
    return here, jnp.where(lasts, jnp.log2(jnp.where(lasts, here, 1) / jnp.where(lasts, further, 1)), jnp.inf)
