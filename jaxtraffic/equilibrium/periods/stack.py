"""A day's assignments as one, whose arrays have the period as their first axis.

It answers what the loops on demand and caps, and the derivative, ask of an `Assignment`. So those solve a
day as they solve an hour. Each cap counts once for each period, in one flat list.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._programs import program
from ..._records import Record, static
from ...model.time_choice import ByPair, TimeChoice
from ..arrays import total_cost
from ..assignment import Assignment, Start
from ..cap_terms import CapPrices, CapTerms, PerCap
from ..costs import ArcCosts, LinearModel
from ..day import Day
from ..driver import in_turn
from ..route_solver import RouteSolver
from ..shortest_paths.graph import Graph


class Periods(Record):
    graph: Graph
    stacked: Assignment  # Without a graph.
    hours: Float[Array, " period"]
    choice: TimeChoice | None
    skip_unreachable: Bool[ArrayLike, ""]
    solver: type[RouteSolver] = static()  # Of each period.
    cap_prices: CapPrices | None = None

    is_elastic = True

    def each(self, function: Callable[..., Any], *values: Any) -> Any:
        """`function(assignment, *its values)` for one period after another, with the results stacked."""
        return in_turn(self._of_one(function), self.stacked, self.by_period(self.cap_prices), *values)

    def together(self, function: Callable[..., Any], *values: Any) -> Any:
        """The same by `vmap`, for a function without loops, within a program."""
        return jax.vmap(self._of_one(function))(self.stacked, self.by_period(self.cap_prices), *values)

    def _of_one(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda period, prices, *own: function(
            replace(period, graph=self.graph, cap_prices=prices), *own
        )

    def by_period(self, per_cap: Any) -> Any:
        return jax.tree.map(lambda values: values.reshape(len(self.hours), -1), per_cap)

    @property
    def caps(self) -> CapTerms | None:
        """On the links of all periods, as `link_flow` lists them."""
        if (caps := self.stacked.caps) is None:
            return None
        period = jnp.arange(len(self.hours), dtype=caps.link.dtype)[:, None]
        link, cap = caps.link + period * self.graph.num_links, caps.cap + period * caps.limit.shape[1]
        return CapTerms(link.ravel(), cap.ravel(), caps.weight.ravel(), caps.limit.ravel())

    @property
    def demands(self) -> tuple[Any, ...]:
        """What stands for each class's demand function."""
        return (self.choice,) * len(self.stacked.demands)

    @property
    def trip_inputs(self) -> Any:
        return self.stacked.trip_inputs, self.hours, self.choice

    def at_prices(self, cap_price: PerCap | None) -> "Periods":
        return self if cap_price is None else replace(self, cap_prices=CapPrices.plain(cap_price))

    def price_rates(self) -> Array:
        return self.together(Assignment.price_rates)[0]

    def over_period(self, per_hour: Array) -> Array:
        return jnp.expand_dims(self.hours, range(1, per_hour.ndim)) * per_hour

    def link_flow(self, class_flow: Array) -> Array:
        return self.together(Assignment.link_flow, class_flow).ravel()

    def cap_charge(self, price: PerCap) -> Array:
        return self.together(Assignment.cap_charge, self.by_period(price))

    def between_zones(self, labels: Array) -> Array:
        return jax.vmap(self.graph.between_zones)(labels)

    def costs(self, constant: Array | None = None) -> "PeriodCosts":
        return PeriodCosts(
            self, self.together(lambda each: each.costs().constant) if constant is None else constant
        )

    def day_trips(self) -> ByPair:
        """The vehicles that the periods state, added up."""
        return jnp.tensordot(self.hours, jnp.stack(self.stacked.demands, 1), 1)

    def wanted(self, od_cost: Array, reachable: Array) -> Array:
        assert self.choice is not None
        return self.choice._trips(self.day_trips(), self.hours, jnp.where(reachable, od_cost, jnp.inf))

    def trips(self, od_cost: Array, reachable: Array) -> Array:
        return jnp.where(reachable, self.wanted(od_cost, reachable), 0) * self.stacked.pce[:, :, None, None]

    def stranded(self, reachable: Array) -> Array:
        return jnp.where(reachable, 0, self.wanted(jnp.zeros(reachable.shape, self.hours.dtype), reachable))

    def first_costs(self, on_empty_roads: Array) -> Array:
        """Those that give the trips that the periods state. Empty roads would draw everybody to the peak."""
        assert self.choice is not None
        return self.choice._costs_giving(jnp.stack(self.stacked.demands, 1), self.hours, on_empty_roads)

    def least_total(self, per_trip: Array, reachable: Array) -> Array:
        """Each trip that is made at any cost counts in the period where it adds least to an hour's total."""
        assert self.choice is not None
        is_possible = reachable & (self.choice._penalty() < jnp.inf)
        least = jnp.where(is_possible, per_trip / self.hours[:, None, None, None], jnp.inf).min(0)
        certain = jnp.where(jnp.broadcast_to(self.choice.slope, least.shape) > 0, 0, self.day_trips())
        return total_cost(certain * self.stacked.pce[0][:, None, None], least)

    def is_cut_off(self, reachable: Array) -> Bool[Array, ""]:
        return jnp.logical_not(self.skip_unreachable) & (self.stranded(reachable) > 0).any()

    def is_hopeless(self, reachable: Array) -> Bool[Array, ""]:
        return self.together(Assignment.is_hopeless, reachable).any() | self.is_cut_off(reachable)


class PeriodCosts(Record):
    """The `ArcCosts` of each period."""

    periods: Periods
    constant: Float[Array, "period arc user"]

    def __call__(self, flow: Array) -> Array:
        return self._together(ArcCosts.__call__, flow)

    @property
    def cap_prices(self) -> CapPrices | None:
        return self.periods.cap_prices

    def linearize(self, flow: Array) -> LinearModel:
        time, slope = self._together(lambda costs, own: costs.linearize(own)[::2], flow)

        def product(change: Array) -> Array:
            return self._together(
                lambda costs, own, its_change: costs.linearize(own)[1](its_change), flow, change
            )

        return time, product, slope

    def _together(self, function: Callable[..., Any], *values: Any) -> Any:
        return self.periods.together(
            lambda period, constant, *own: function(period.costs(constant), *own), self.constant, *values
        )


@program
def stack_periods(
    day: Day, starts: tuple[Start, ...] | None, *, solver: type[RouteSolver]
) -> tuple[Periods, Array]:
    """The day and its start. A parameter may be a number in one period and an array in another."""
    stacked = jax.tree.map(lambda *values: jnp.stack(jnp.broadcast_arrays(*values)), *day.periods)
    periods = Periods(None, stacked, day.hours, day.choice, day.skip_unreachable, solver)  # type: ignore[arg-type]
    return periods, jnp.stack(day.or_cold(starts))
