"""The least prices at which caps hold, by the method of multipliers (Hestenes, 1969) around a route solver.

Each round solves the equilibrium with a penalty on breaking the limits, and then turns the penalty into a
price. Prices rise from zero, so they do not overshoot where a range of them would do. Newton's method on
the prices alone would stall wherever no driver is yet about to change route.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._programs import program
from ..._records import static
from ...mcp.methods.projected import Scalar
from ..arrays import total_cost
from ..assignment import Assignment
from ..cap_terms import CapPrices, CapTerms, PerCap
from ..costs import ArcCosts
from ..driver import Loop, LoopState, Progress, drive
from ..route_solver import Demand, Iterate, Limits, RouteSolver
from ..shortest_paths.graph import PerArcAndUser, ZoneMatrices
from ..vectorize import only_if
from .anderson import Secants

# If a round leaves more than _SLOW of a cap's excess, its penalty is stiffened by the factor _GROWTH. Beyond
# a total factor of _FREE_GROWTH, that happens only while drivers hardly react, and it ends at _MOST_GROWTH.
_SLOW, _GROWTH, _FREE_GROWTH, _MOST_GROWTH = 0.25, 4, 64, 1e9
_EXTRAPOLATION = 0.9  # Damps Anderson's correction, so that prices still approach from below.
_PATIENCE = 40  # Rounds without progress. A price may have to grow for many before any driver reacts.
_ROUGH_GAP = 1e-4  # A rough round's gap is this times the error in its prices.
_MISMATCH_LEFT = 0.2  # The part of the mismatch in demand that a rough round may leave.
_IDLE_ROUGH_ROUNDS = 3  # Then demand is solved in full, as its errors can make the prices go in a circle.


class _Round(NamedTuple):
    """What one round found."""

    excess: PerCap  # Relative to the scale.
    step: PerCap  # In price, before it is accelerated.
    move: PerCap  # In price, as taken.
    is_comparable: Bool[Array, ""]  # Whether the next round has the same penalty.


class CapSearch(NamedTuple):
    """The state between rounds."""

    price: PerCap
    usual_stiffness: PerCap
    growth: PerCap  # The penalty's stiffness, as a multiple of `usual_stiffness`.
    scale: PerCap  # Of usage. Zero until the first round has shown it.
    last: _Round
    secants: Secants
    error: Scalar
    check_level: Scalar  # Below this error the prices are tried without the penalty.
    # Whether the next round has prices only. Only such a round can end the search.
    unpenalised: Bool[Array, ""]
    met: Bool[Array, ""]
    infeasible: Bool[Array, ""]

    @property
    def is_final(self) -> Bool[Array, ""]:
        """Whether the next round tries the prices that earlier ones found, at full accuracy."""
        return self.unpenalised & (self.error < jnp.inf)


Respond = Callable[[ArcCosts, Iterate, Any, Limits], tuple[Iterate, Any, ZoneMatrices]]
"""The equilibrium and its trips at given costs. Beside the iterate, it passes a state of its own along."""


def equilibrate_caps(
    solver: RouteSolver, respond: Respond, demand: Demand, now: Iterate, inner: Any, aim: Limits
) -> tuple[Iterate, ZoneMatrices, CapSearch]:
    start = LoopState(now, Progress.none(now.gap), (inner, *_begin(demand)))
    last = drive(_PriceRounds(solver, respond, demand, aim), start)
    _, trips, search = last.own
    return last.now, trips, search


class _PriceRounds(Loop):
    solver: RouteSolver
    respond: Respond = static()
    demand: Demand
    aim: Limits

    def step(self, state: LoopState) -> LoopState:
        (now, progress, (inner, _, search)), assignment = state, self.demand.assignment
        prices, constant, aim = _propose(assignment, search, progress, now.steps, self.aim)
        now, inner, trips = self.respond(
            replace(assignment, cap_prices=prices).costs(constant), now, inner, aim
        )
        steps, progress, search = _review(
            self.solver, self.demand, now._replace(flows=None), trips, progress, search, self.aim
        )
        return LoopState(now._replace(steps=steps), progress, (inner, trips, search))


@program
def _begin(demand: Demand) -> tuple[ZoneMatrices, CapSearch]:
    zero, no = jnp.zeros_like(_caps(demand.assignment).limit), jnp.array(False)
    unknown = jnp.full((), jnp.inf, zero.dtype)
    return jnp.zeros(demand.reachable.shape, zero.dtype), CapSearch(
        price=zero,
        usual_stiffness=zero,
        growth=zero + 1,
        scale=zero,
        last=_Round(zero, zero, zero, no),
        secants=Secants.none(zero),
        error=unknown,
        check_level=unknown,
        unpenalised=~no,
        met=no,
        infeasible=no,
    )


def _caps(assignment: Assignment) -> CapTerms:
    assert assignment.caps is not None
    return assignment.caps


def _prices(assignment: Assignment, search: CapSearch) -> CapPrices:
    """The prices and penalty for a round.

    The penalty is the same for all classes. So a negative one is limited to what the price is worth to the
    class that minds it least, and no class is paid to use a cap.
    """
    stiffness = jnp.where(search.unpenalised, 0, search.usual_stiffness * search.growth)
    return CapPrices(search.price, stiffness, search.price * assignment.price_rates().min())


@program
def _propose(
    assignment: Assignment, search: CapSearch, progress: Progress, steps: Array, limits: Limits
) -> tuple[CapPrices, PerArcAndUser, Limits]:
    prices = _prices(assignment, search)
    is_large = assignment.graph.is_large(len(assignment.demands))
    # A price from rough demand may overshoot. That is undone later, unless a range of prices would do: with a
    # limit of zero, or one that a small network's fixed trips just fill.
    hurries = (_caps(assignment).limit > 0).all() & (is_large or all(map(callable, assignment.demands)))
    hurries &= progress.idle_steps < _IDLE_ROUGH_ROUNDS
    rough = _ROUGH_GAP * jnp.minimum(search.error, 1) * (is_large | hurries)
    # A stiff penalty magnifies the flows' rounding errors.
    attainable = 16 * jnp.finfo(rough.dtype).eps * search.growth.max()
    gap = jnp.where(search.is_final, limits.gap, jnp.maximum(limits.gap, jnp.maximum(rough, attainable)))
    # A small flow on a slightly costlier route hardly shows in the gap, but may break a cap. So a round with
    # a penalty takes at least one step.
    aim = Limits(gap, limits.max_steps, steps + ~search.unpenalised)
    if assignment.is_elastic:
        left = jnp.where(hurries & ~search.is_final, _MISMATCH_LEFT, jnp.zeros_like(gap))
        aim = aim._replace(mismatch_left=left)
    return prices, replace(assignment, cap_prices=prices).costs().constant, aim


@program
def _review(
    solver: RouteSolver,
    demand: Demand,
    now: Iterate,
    trips: ZoneMatrices,
    progress: Progress,
    search: CapSearch,
    limits: Limits,
) -> tuple[Array, Progress, CapSearch]:
    """Turn the penalty into a price, and decide what the next round is for. Also counts the round."""
    assignment, reachable = demand.assignment, demand.reachable
    caps, rates = _caps(assignment), assignment.price_rates()
    flow = assignment.link_flow(now.class_flow)
    paid = total_cost(now.class_flow, now.shortest.cost)
    search = _with_scales(search, caps, flow, paid / trips.sum(where=reachable))
    penalty, _ = caps.penalty(flow, _prices(assignment, search))
    price, step, secants = _next_price(search, penalty, rates)

    excess = caps.excess(flow) / search.scale
    breach = jnp.where(price > 0, jnp.abs(excess), jnp.maximum(excess, 0))
    # How much the classes' costs change when the penalty gives way to the price, as a part of all cost.
    per_unit = jnp.abs(rates[:, None] * (price - search.price)[None, :] - penalty[None, :]).max(0)
    cost_change = per_unit @ caps.usage(flow)
    error = jnp.maximum(breach.max(), jnp.where(paid > 0, cost_change / paid, 0))
    tolerance = jnp.minimum(100 * limits.gap, jnp.maximum(limits.gap, 5e-9))
    # The first round may leave demand rough, even if its routes happen to be exact.
    may_end = search.is_final if assignment.is_elastic else search.unpenalised
    met = may_end & (error <= tolerance) & now.meets(limits.gap)
    failed_check = search.unpenalised & search.price.any()
    check_level = jnp.minimum(search.check_level * jnp.where(failed_check, 0.3, 1), tolerance / 2)

    growth = _next_growth(search, excess, (breach > check_level) & ~search.unpenalised, rates)
    infeasible = only_if(
        (growth > search.growth).any(),
        lambda: _cannot_be_met(solver, demand, jnp.maximum(penalty, 0)),
        jnp.array(False),
    )
    stop = met | infeasible | now.is_out_of_steps(limits) | ~jnp.isfinite(now.gap).all()
    progress = progress.after(error, stop=stop, patience=_PATIENCE)
    return (
        now.steps + progress.running,
        progress,
        search._replace(
            price=price,
            growth=growth,
            last=_Round(
                excess, step, price - search.price, (growth == search.growth).all() & ~search.unpenalised
            ),
            secants=secants,
            error=error,
            check_level=check_level,
            unpenalised=error <= check_level,
            met=met,
            infeasible=infeasible,
        ),
    )


def _next_price(search: CapSearch, penalty: PerCap, rates: Array) -> tuple[PerCap, PerCap, Secants]:
    """The next prices, the plain step towards them, and the updated secants.

    The plain step is sized for the class most sensitive to price, so it cannot overshoot. If less sensitive
    classes are the ones that must move, it is too short, and Anderson acceleration lengthens it.
    """
    released = (penalty <= -search.price * rates.min()) & ~search.unpenalised
    step, last = jnp.where(released, -search.price, penalty / rates.max()), search.last
    weight = jnp.where(search.usual_stiffness > 0, lax.rsqrt(search.usual_stiffness * search.growth), 0)
    size = jnp.linalg.norm(weight * step)
    restart = ~last.is_comparable | search.unpenalised | (size > 2 * jnp.linalg.norm(weight * last.step))
    secants = search.secants.updated(last.move, step - last.step, restart=restart)
    further = jnp.where(released, 0, secants.correction(step, weight))
    most = (rates.max() / rates.min() - 1) * size
    further *= jnp.fmin(_EXTRAPOLATION, most / jnp.linalg.norm(weight * further))
    return jnp.maximum(search.price + step + further, 0), step, secants


def _next_growth(search: CapSearch, excess: PerCap, matters: Array, rates: Array) -> PerCap:
    left = jnp.abs(excess / search.last.excess)
    relieved = search.usual_stiffness * search.growth * search.scale * (search.last.excess - excess)
    is_ignored = jnp.abs(relieved) <= _SLOW * rates.min() * jnp.abs(search.last.move)
    grows = matters & (left > _SLOW) & ((search.growth < _FREE_GROWTH) | is_ignored)
    shrunk = jnp.where(left < _SLOW / _GROWTH, jnp.minimum(search.growth, _FREE_GROWTH), search.growth)
    return jnp.where(grows, jnp.minimum(_GROWTH * search.growth, _MOST_GROWTH), shrunk)


def _with_scales(search: CapSearch, caps: CapTerms, flow: Array, trip_cost: Scalar) -> CapSearch:
    """Set the scales after the first round. A limit of zero is scaled by the usage without a price."""
    scale = jnp.where(jnp.isinf(caps.limit), 0, caps.limit) + 1e-3 * caps.usage(flow)
    is_first = ~search.scale.any()
    return search._replace(
        usual_stiffness=jnp.where(is_first, caps.usual_stiffness(flow, trip_cost), search.usual_stiffness),
        scale=jnp.where(is_first, jnp.where(scale > 0, scale, 1), search.scale),
    )


def _cannot_be_met(solver: RouteSolver, demand: Demand, weights: PerCap) -> Bool[Array, ""]:
    """Whether even the routes that use least break a weighted sum of the caps (a Farkas certificate)."""
    assignment = demand.assignment
    caps, graph = _caps(assignment), assignment.graph
    use = assignment.cap_charge(weights)[..., None]
    least = assignment.between_zones(
        solver.labels(graph, jnp.where(jnp.isinf(assignment.costs().constant), jnp.inf, use))
    )
    needed = assignment.least_total(least, demand.reachable)
    return needed > total_cost(weights, caps.limit) * (1 + jnp.finfo(least.dtype).eps ** 0.7)
