"""A problem and its tolls in the terms of the graph: what every solution method starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._programs import is_traced
from .._records import Record, static
from ..model import validation
from ..model.choice_demand import prohibitive_cost
from ..model.cost import finite_or_zero
from ..model.demand import ExponentialDemand, LinearDemand
from ..model.problem import Problem, refuse
from ..status import Status, first_status
from .arrays import total_cost, uneven_like
from .cap_terms import CapPrices, CapTerms, PerCap
from .costs import ArcCosts
from .outliers import Outliers
from .route_choice import RouteChoice
from .shortest_paths.graph import Graph, PerArc, PerArcAndUser, ZoneMatrices, build_graph
from .user_functions import explicit_cost, explicit_demand

Reachable = Bool[Array, "user origin zone"]
Start = Float[Array, "arc user origin"] | None
"""Earlier flows by origin, folded or not."""


class Solution(NamedTuple):
    """Flows and trips in car units, the least costs, and the prices of any caps."""

    flow: PerArcAndUser
    od_cost: ZoneMatrices
    trips: ZoneMatrices
    cap_price: PerCap | None = None


class Assignment(Record):
    """Every number that a solve depends on is a leaf here, even those that users' functions close over."""

    graph: Graph
    link_time: Callable[[Array], Array]
    time_integral: Callable[[Array], Array] | None  # A built-in `link_time` has its own.
    background: Float[Array, " link"]
    fixed_cost: Float[Array, " link"]
    tolls: Float[Array, "*user link"]
    own_tolls: tuple[Float[Array, " link"] | None, ...]  # By class: the problem's and the class's.
    penalty: Float[Array, " turn"]
    banned: Bool[ArrayLike, "link user"]
    demands: tuple[Any, ...]
    value_of_time: Float[Array, " user"]
    pce: Float[Array, " user"]
    is_valid: Bool[ArrayLike, ""]
    skip_unreachable: Bool[ArrayLike, ""]
    separable: bool = static()
    tariff_tolls: Float[Array, "tariff link"] | None = None
    tariff_fees: Float[Array, " tariff"] | None = None
    caps: CapTerms | None = None
    cap_prices: CapPrices | None = None  # A solve fills them in.
    route_choice: RouteChoice | None = None
    operating_cost: Float[Array, "user link"] | None = None

    @staticmethod
    def of(
        problem: Problem, tolls: Array, skip_unreachable: bool = False, *, may_fold: bool = True
    ) -> "Assignment":
        refuse(problem, "This method", "periods")
        network, tariffs, users = problem.network, problem.tariffs, problem._users
        if (choice := problem.route_choice) is not None:
            refuse(problem, "Logit route choice", "tariffs")
        banned = np.zeros((network.num_links, len(users)), bool)
        for column, group in enumerate(users):
            if len(group.banned):
                banned[network.link_index(group.banned), column] = True
        link_time, time_integral, separable = explicit_cost(problem.cost, problem.background)
        return Assignment(
            graph=graph_of(problem, may_fold=may_fold),
            link_time=link_time,
            time_integral=time_integral,
            background=problem.background,
            fixed_cost=problem.fixed_cost,
            tolls=tolls,
            own_tolls=tuple(_added(problem.tolls, group.tolls) for group in users),
            penalty=problem.turns.penalty if problem.turns else np.zeros(0, tolls.dtype),  # type: ignore[arg-type]
            banned=banned,
            demands=tuple(explicit_demand(group.demand, network.num_zones, tolls.dtype) for group in users),
            value_of_time=_stack([group.value_of_time for group in users]),
            pce=_stack([group.pce for group in users]),
            is_valid=validation.is_valid(problem) if is_traced(problem) else np.True_,
            separable=separable,
            skip_unreachable=np.bool_(skip_unreachable),
            tariff_tolls=_stack([each._link_tolls(network) for each in tariffs]) if tariffs else None,
            tariff_fees=_stack([each.fee for each in tariffs]) if tariffs else None,
            caps=CapTerms.of(problem),
            operating_cost=_operating_cost(problem),
            route_choice=None if choice is None else RouteChoice.of(choice, network, problem.turn_rows),
        )

    @property
    def is_elastic(self) -> bool:
        return any(map(callable, self.demands))

    @property
    def trip_inputs(self) -> Any:
        """The leaves that the trips depend on, beside their costs."""
        return self.demands, self.pce

    @property
    def flows_shape(self) -> tuple[int, int, int]:
        return self.graph.num_arcs, len(self.demands), self.graph.num_zones

    def or_cold(self, flows: Start) -> Float[Array, "arc user origin"]:
        """A start's flows on the graph's arcs. Zeros mean a cold start."""
        return (
            jnp.zeros(self.flows_shape, self.tolls.dtype)
            if flows is None
            else self.graph.arc_map.from_plain(flows)
        )

    def at_prices(self, cap_price: PerCap | None) -> "Assignment":
        """With the prices of a solution among its tolls."""
        return self if cap_price is None else replace(self, cap_prices=CapPrices.plain(cap_price))

    def price_rates(self) -> Float[Array, " user"]:
        """The cost to each class's vehicle of a unit of money that is charged per car unit."""
        return self.pce / self.value_of_time

    def over_period(self, per_hour: Array) -> Array:
        """Weighted by the length of the period, which matters only where a day has several."""
        return per_hour

    def link_flow(self, class_flow: PerArcAndUser) -> Float[Array, " link"]:
        return self.graph.arc_map.link_totals(class_flow.sum(1))

    def cap_charge(self, price: PerCap) -> PerArc:
        """What a car unit pays on each arc at these prices."""
        assert self.caps is not None
        return self.graph.arc_map.per_arc(self.caps.charge(price, self.graph.num_links))

    def between_zones(self, labels: Array) -> ZoneMatrices:
        return self.graph.between_zones(labels)

    def class_tolls(self) -> Float[Array, "user link"]:
        """What a vehicle pays on each link, whatever its tariff."""
        common = jnp.broadcast_to(self.tolls, (len(self.demands), self.graph.num_links))
        if self.caps is not None and self.cap_prices is not None:
            common += (
                self.pce[:, None] * self.caps.charge(self.cap_prices.price, self.graph.num_links)[None, :]
            )
        return jnp.stack(
            [row if own is None else row + own for row, own in zip(common, self.own_tolls, strict=True)]
        )

    def link_constant(self) -> Float[Array, "link user"]:
        """What each class pays on a link beside its time; infinite where it is banned or priced out."""
        money = (
            self.class_tolls() if self.operating_cost is None else self.class_tolls() + self.operating_cost
        )
        return jnp.where(self.banned, jnp.inf, self.fixed_cost[:, None] + self._as_cost(money.T))

    def tariff_charges(self) -> PerArc:
        """The money that the tariffs ask on each arc."""
        assert self.tariff_tolls is not None and self.tariff_fees is not None
        arc_map = self.graph.arc_map
        fees = arc_map.placed(arc_map.entries, self.tariff_fees[:, None])
        return arc_map.placed(arc_map.links, self.tariff_tolls) + fees

    def on_arcs(self, link_cost: Float[Array, "link user"]) -> PerArcAndUser:
        """These costs of the links, with the delays of the turns. Padding is closed."""
        arc_map = self.graph.arc_map
        cost = arc_map.per_arc(link_cost) + arc_map.placed(arc_map.turns, self.penalty[None, :])[:, None]
        return jnp.where(arc_map.is_padding[:, None], jnp.inf, cost)

    def costs(self, constant: PerArcAndUser | None = None) -> ArcCosts:
        """`constant` is that of an earlier call, and saves the work."""
        constant = self._arc_constant() if constant is None else constant
        caps = (None, None) if self.cap_prices is None else (self.caps, self.cap_prices)
        return ArcCosts(self.graph, self.link_time, self.background, constant, self.separable, *caps)

    def _arc_constant(self) -> PerArcAndUser:
        graph, closed = self.graph, self.link_time(self.background) == jnp.inf
        constant = self.on_arcs(jnp.where(closed[:, None], jnp.inf, self.link_constant()))
        return constant + self._as_cost(self.tariff_charges()[:, None]) if graph.num_tariffs else constant

    def _as_cost(self, money: Array) -> Array:
        """By class, along the last axis. An infinite toll must not spoil the value of time's derivative."""
        return jnp.where(money == jnp.inf, jnp.inf, finite_or_zero(money) / self.value_of_time[None, :])

    def wanted(self, od_cost: ZoneMatrices, reachable: Reachable) -> ZoneMatrices:
        """Vehicles per class and zone pair. A pair without a route is asked about at a prohibitive cost."""
        od_cost = jnp.where(reachable, od_cost, prohibitive_cost(od_cost.dtype))
        return jnp.stack(
            [d(cost) if callable(d) else d for d, cost in zip(self.demands, od_cost, strict=True)]
        )

    def trips(self, od_cost: ZoneMatrices, reachable: Reachable) -> ZoneMatrices:
        """The car units to assign at these least costs."""
        return jnp.where(reachable, self.wanted(od_cost, reachable), 0) * self.pce[:, None, None]

    def stranded(self, reachable: Reachable) -> ZoneMatrices:
        """The vehicles that have no route, and would travel at any cost."""
        wanted = self.wanted(jnp.zeros(reachable.shape, self.pce.dtype), reachable)
        elastic = np.array([callable(demand) for demand in self.demands])[:, None, None]
        return jnp.where(reachable | (elastic & (wanted < jnp.finfo(wanted.dtype).eps)), 0, wanted)

    def first_costs(self, on_empty_roads: ZoneMatrices) -> ZoneMatrices:
        """The least costs for a cold start to expect."""
        return on_empty_roads

    def least_total(self, per_trip: ZoneMatrices, reachable: Reachable) -> Array:
        """A lower bound on the sum of `per_trip` over the car units that travel, whatever their costs."""
        # Any other demand function might send no trips at all, or send them elsewhere.
        certain = [
            not callable(each) or type(each) in (LinearDemand, ExponentialDemand) for each in self.demands
        ]
        trips = self.trips(jnp.full_like(per_trip, prohibitive_cost(per_trip.dtype)), reachable)
        return total_cost(trips * jnp.array(certain)[:, None, None], per_trip)

    def is_hopeless(self, reachable: Reachable) -> Bool[Array, ""]:
        return ~self._in_range() | self._is_cut_off(reachable)

    def least_costs(self, flow: PerArcAndUser) -> ZoneMatrices:
        """The least cost per zone pair at these flows, without derivatives."""
        cost = jax.lax.stop_gradient(self.costs()(flow))
        return self.graph.between_zones(self.graph.labels(jnp.maximum(cost, 0)))

    def judge(
        self, solution: Solution, target: ArrayLike, *, out_of_steps: ArrayLike
    ) -> tuple[Array, Status]:
        """The relative gap of a solution, and whether it meets `target`."""
        flow, od_cost, trips, _ = solution
        cost, reachable = self.costs()(flow), jnp.isfinite(od_cost)
        paid = total_cost(flow / self.pce[None, :], cost)
        gap = relative_gap(paid, total_cost(trips / self.pce[:, None, None], od_cost))
        error = jnp.abs(gap)
        if self.is_elastic:
            error = jnp.maximum(
                error, demand_mismatch(partial(self.trips, reachable=reachable), trips, od_cost)
            )
        outliers = self.outliers(flow)
        overloaded = ((flow > 0) & (cost == jnp.inf)).any()
        if self.graph.arc_map.is_folded:  # A sum can hide a link's fault, and no chain has the unused links.
            cost = jnp.concatenate([cost, self._link_costs(flow)])
        return gap, first_status(
            invalid_input=~self._in_range() | (trips < 0).any(),
            not_finite=jnp.isnan(cost).any() | ~jnp.isfinite(error) | overloaded,
            unreachable=self._is_cut_off(reachable),
            negative_cost=(cost < 0).any(),
            converged=(error < target) & outliers.allow(error, target),
            max_steps=out_of_steps,
            dominated=outliers.share < 1,
            otherwise="stalled",
        )

    def outliers(self, flow: PerArcAndUser) -> Outliers:
        costs = self.costs()
        return Outliers.of(flow / self.pce[None, :], costs(flow), costs.typical())

    def _link_costs(self, flow: PerArcAndUser) -> Float[Array, "link user"]:
        time, constant = self.link_time(self.link_flow(flow) + self.background), self.link_constant()
        return jnp.where(constant == jnp.inf, jnp.inf, time[:, None] + constant)

    def _in_range(self) -> Bool[Array, ""]:
        return jnp.logical_and(self.is_valid, (self.tolls > -jnp.inf).all())

    def _is_cut_off(self, reachable: Array) -> Bool[Array, ""]:
        return jnp.logical_not(self.skip_unreachable) & (self.stranded(reachable) > 0).any()


def graph_of(problem: Problem, *, may_fold: bool = True) -> Graph:
    may_fold &= problem.route_choice is None  # Logit routes may turn back.
    return build_graph(problem.network, problem.turn_rows, len(problem.tariffs), may_fold=may_fold)


def relative_gap(paid: Array, least: Array) -> Array:
    return jnp.where(paid == 0, 0, (paid - least) / jnp.where(paid == 0, 1, paid))


def demand_mismatch(
    demand: Callable[[ZoneMatrices], ZoneMatrices], trips: ZoneMatrices, od_cost: ZoneMatrices
) -> Array:
    """How far the trips made are from those wanted at their cost, as a part of all travel.

    Each pair's error is divided by one plus its elasticity. Where demand is steep that measures the
    error in cost, as a rounding error in cost already moves many trips.
    """
    od_cost, probe = finite_or_zero(od_cost), uneven_like(od_cost)
    wanted, response = jax.jvp(demand, (od_cost,), (probe * od_cost,))
    size = jnp.maximum(trips, wanted)
    elasticity = jnp.abs(jnp.nan_to_num(response)) / probe / size
    error = jnp.where(size == 0, 0, jnp.abs(wanted - trips) / (1 + elasticity))
    travel = total_cost(size, od_cost)
    return total_cost(error, od_cost) / jnp.where(travel > 0, travel, 1)


def _operating_cost(problem: Problem) -> Any:
    costs = [users.operating_cost for users in problem.classes]
    none: Any = np.zeros(problem.network.num_links, problem.background.dtype)
    return None if all(own is None for own in costs) else _stack([_added(none, own) for own in costs])


def _added(first: Array | None, second: Array | None) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return first + second if is_traced((first, second)) else np.asarray(first) + np.asarray(second)


def _stack(values: list[Array]) -> Any:
    return jnp.stack(values) if is_traced(values) else np.stack(values)
