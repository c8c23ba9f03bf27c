"""The result of a traffic assignment."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._display import summary_html
from .._programs import is_traced
from ..errors import InputError
from ..model.by_period import in_period_order
from ..model.problem import Problem
from ..status import require_in_range
from .analysis.route_sums import route_sum
from .externalities import externality_fields
from .solved import Solved, require_one_period

if TYPE_CHECKING:
    import pandas as pd


class Equilibrium(Solved):
    """Flows and costs at a Wardrop equilibrium.

    Link arrays follow the network's rows and zone matrices follow `network.zones`. If the problem has
    classes, `cost`, `od_cost`, `demand` and `unassigned` have a leading class axis. In a batch, every
    array has the scenario as its first axis, and `results[k]` is one member.

    With periods, the arrays have the period as their first axis and are per hour, and `eq["am"]` is an
    ordinary equilibrium. The totals, such as `total_time`, `revenue` and the surpluses, are for the day.

    Attributes:
        flow: Assigned flow in car units, without the background flow.
        background: The problem's background flow.
        time: Travel time on the link. The delay of a turn is in `turn_penalty`.
        cost: What a driver minimises: `time + fixed_cost + (tolls + operating cost) / value_of_time`.
        free_time: Travel time on an empty network.
        tolls: As passed to `solve`, per link or per class and link.
        class_tolls: What a vehicle of each class pays: those, the problem's, its own, and the prices of caps.
        class_operating_cost: What a vehicle of each class spends on each link, if any class states it.
        externality_names, externality_amount, externality_price: For each externality, its name, what one
            vehicle of each class causes on each link, and its price.
        class_flow: Vehicles per class and link.
        class_names: The names along a class axis. Empty if the problem has no classes.
        pce, value_of_time: The car units of each class's vehicle, and its money per unit of time.
        turn_flow, turn_penalty: Vehicles per class and listed turn, and each turn's delay.
        od_cost: The least cost per zone pair; zero within a zone, infinite without a route.
        demand: The trips made. Those within a zone are counted here, but use no link.
        unassigned: The trips without a route that `unreachable="skip"` left out.
        total_time: Vehicles times their time on links and in turns.
        revenue: Vehicles times tolls, summed over links, with all that caps and tariffs collect.
        class_revenue: The same, by class.
        beckmann: The integral of `cost` over flow. NaN if the cost is not separable.
        consumer_surplus: In money. For fixed demand it is minus the cost of the trips, which leaves
            out an infinite constant; so does the surplus of any demand whose integral diverges.
        origin_surplus: The same, by class and origin. Where one origin's trips depend on another's costs,
            only the sum has a meaning: `compare` gives each origin's gain.
        surplus_constant: For `compare`: by class and pair, a multiple of the constant that surplus leaves
            out. None unless demand is a built-in function under which origins do not affect each other.
        gap: `1 - (demand * od_cost).sum() / (flow * cost).sum()`, over vehicles and with turn penalties.
        gap_history: The gap before each step and after the last, then NaN.
        converged, status, steps: How the solve ended.
        origin_flow: The solver's state, for warm starts and route analysis. It has no derivative.
        cap_price: With caps, the least price of each, per car unit and unit of weight; zero if it is slack.
        tariff_trips: With tariffs, the vehicles that travel under each. It has no derivative.
        tariff_tolls, tariff_fees: What each tariff asks per link, and once. They are no part of `cost`.
        cheapest_route: After `solve_paths` with a surcharge, the links of a cheapest route per zone pair.
        period_names, hours, time_choice: The problem's, if it has periods.
        by_period: The totals and the status of each period, per hour, which `eq[name]` shows.
        route_choice, fixed_cost: The problem's, if it has logit routes. Then `od_cost` is the expected least
            cost, `gap` is the part of all flow that a new loading would move, and skims are expectations.
    """

    # As a field, each new demand function would change the pytree's structure, and recompile whatever takes
    # a result. So `jit` and copies lose it, and `compare` then gives NaN for the gains that need it.
    __slots__ = ("_demand_functions",)

    @property
    def welfare(self) -> Float[Array, ""]:
        """Consumer surplus plus toll revenue, less `external_cost`, in money."""
        private = self.consumer_surplus + self.revenue
        return private - self.external_cost if self.externality_names else private

    @property
    def externalities(self) -> dict[str, Float[Array, ""]]:
        """The total of each externality, by name and in its own unit."""
        amounts: Any = self.externality_amount
        return {name: self._total(amounts[..., k, :, :]) for k, name in enumerate(self.externality_names)}

    @property
    def external_cost(self) -> Float[Array, ""]:
        """The externalities times their prices, in money."""
        if self.externality_amount is None or self.externality_price is None:
            return 0 * self.revenue
        return self._total((self.externality_price[..., None, None] * self.externality_amount).sum(-3))

    @property
    def operating_cost(self) -> Float[Array, ""]:
        """What all vehicles spend on operating costs. `consumer_surplus` already allows for it."""
        costs = self.class_operating_cost
        return 0 * self.revenue if costs is None else self._total(costs)

    def _total(self, per_vehicle: Float[Array, "user link"]) -> Float[Array, ""]:
        per_hour = (per_vehicle * self.class_flow).sum((-2, -1))
        return per_hour if self.hours is None else (self.hours * per_hour).sum(-1)

    def link_table(self) -> "pd.DataFrame":
        """Flow, time, cost and toll by link id. With classes, also each class's vehicles, cost and toll."""
        return self._tables().link_table(self)

    def od_table(self, *, all_pairs: bool = False) -> "pd.DataFrame":
        """Trips and their cost, time, distance and toll, for zone pairs with trips or for `all_pairs`."""
        return self._tables().od_table(self, all_pairs)

    def skim(self, quantity: Any = "cost", *, user_class: str | None = None) -> "pd.DataFrame":
        """A labelled zone matrix of `"cost"`, `"time"`, `"distance"`, `"toll"`, `"penalty"` or link values.

        Where trips use several routes, it is their mean. Without trips it follows a cheapest route.
        `"time"` includes the delay of turns, and `"penalty"` is that part alone. There are also
        skims of `"operating_cost"` and of each externality, by its name.
        """
        return self._tables().skim(self, quantity, user_class)

    def route_sum(self, values: Any) -> Float[Array, "*user zone zone"]:
        """A differentiable skim: per zone pair, the sum of per-link `values` along one cheapest route.

        It equals `skim(values)` wherever a pair's routes agree in that sum. With logit routes it is the
        expected sum, and always does. `"time"` sums the times of links and turns.
        """
        return route_sum(self, values)

    def path_table(
        self, origins: Any = None, destinations: Any = None, *, min_share: float = 1e-9
    ) -> "pd.DataFrame":
        """The routes in use that carry at least `min_share` of their pair's trips, with flow in vehicles.

        Route flows are not unique. These are split by proportionality: all drivers, of whatever class,
        for whom the same two segments tie divide between them in the same ratio.
        """
        return self._tables().path_table(self, origins, destinations, min_share)

    def select_link(self, links: Any) -> "pd.DataFrame":
        """The flow on each of `links` by zone pair, with routes split by proportionality."""
        return self._tables().select_link(self, links)

    def turn_table(self) -> "pd.DataFrame":
        """The flow, in car units, of every movement at the junctions that have a listed turn."""
        return self._tables().turn_table(self)

    def __getitem__(self, index: Any) -> "Equilibrium":
        """Some members of a batch, or by its name an average hour of one period."""
        if isinstance(index, str):
            return self._during(index)
        if self.gap.ndim == 0:
            if self.period_names:
                raise TypeError(f"A day's periods go by name, as in eq[{self.period_names[0]!r}].")
            raise TypeError("This is one equilibrium, not a batch.")
        require_in_range(index, len(self.gap))
        return remember_demand(jax.tree.map(lambda values: values[index], self), demand_functions(self))

    def _during(self, period: str) -> "Equilibrium":
        position = in_period_order({period: True}, self.period_names, "The index").index(True)
        assert self.by_period is not None
        alone: dict[str, Any] = {"period_names": (), "hours": None, "by_period": None, "time_choice": None}
        stacked = replace(self, **self.by_period, **alone)
        index: Any = (*[slice(None)] * self.gap.ndim, position)
        # On the host where possible, as JAX would compile for each shape and position.
        own = jax.tree.map(lambda each: (each if is_traced(each) else np.asarray(each))[index], stacked)
        classes = max(len(self.class_names), 1)
        return remember_demand(jax.device_put(own), demand_functions(self)[position * classes :][:classes])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # Users' functions may not pickle.

    def _tables(self) -> Any:
        from .analysis import tables

        if is_traced(self):
            raise InputError("Tables need concrete values. Return the result from jit or grad first.")
        if self.gap.ndim:
            raise InputError("This is a batch of results. Pick a member first, as in results[0].")
        require_one_period(self)
        if np.isnan(np.asarray(self.flow)).any():
            raise InputError(f"This solve failed, so it has no tables. Its status is {self.status!r}.")
        return tables

    def _in_all(self, trips: Array) -> float:
        """Their sum, over the whole day if there are periods."""
        return float(np.sum(trips if self.hours is None else np.asarray(trips).T @ np.asarray(self.hours)))

    def _is_concrete(self) -> bool:
        return not is_traced(self) and isinstance(self.gap, jax.Array | np.ndarray)

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Equilibrium({self.network.num_links:,} links, traced)"
        if self.gap.ndim:
            return f"Equilibrium(batch of shape {self.gap.shape}: {self.status!r})"
        periods = f"periods {', '.join(self.period_names)}: " * bool(self.period_names)
        return (
            f"Equilibrium({periods}{self.status.name}, gap={self.gap:.1e}, steps={self.steps}, "
            f"total_time={self.total_time:,.8g}, revenue={self.revenue:,.8g})"
        )

    def _repr_html_(self) -> str | None:
        if not self._is_concrete() or self.gap.ndim:
            return None
        rows = {
            "Status": "converged" if self.converged else repr(self.status),
            "Relative gap": f"{self.gap:.1e} after {self.steps} steps",
            "Trips": f"{self._in_all(self.demand):,.8g}",
            "Total travel time": f"{self.total_time:,.8g}",
            "Toll revenue": f"{self.revenue:,.8g}",
        }
        if self.period_names:
            rows["Periods"] = ", ".join(self.period_names)
        if skipped := self._in_all(self.unassigned):
            rows["Trips without a route"] = f"{skipped:,.8g}"
        return summary_html(f"Equilibrium on {self.network.num_links:,} links", rows)


def remember_demand(result: Equilibrium, demands: tuple[Any, ...]) -> Equilibrium:
    """Keep each class's demand function for `compare`. It is lost in `jit` or a copy."""
    if any(map(callable, demands)) and not is_traced(demands):
        object.__setattr__(result, "_demand_functions", tuple(d if callable(d) else None for d in demands))
    return result


def demand_functions(result: Equilibrium) -> tuple[Any, ...]:
    """By period and class, the demand function: None if demand is fixed or the function is lost."""
    unknown = (None,) * max(len(result.class_names), 1) * max(len(result.period_names), 1)
    return getattr(result, "_demand_functions", unknown)


def as_equilibrium(problem: Problem, fields: dict[str, Any]) -> Equilibrium:
    """A solve's arrays, joined with the user's ids."""
    names = tuple(str(users.name) for users in problem.classes)
    fields = fields | externality_fields(problem, fields)
    if problem.periods:
        batch = fields["gap"].shape
        choice = jax.tree.map(lambda each: jnp.broadcast_to(each, batch + each.shape), problem.time_choice)
        fields = fields | {"period_names": problem.period_names, "time_choice": choice}
    return Equilibrium(**fields, network=problem.network, turn_rows=problem.turn_rows, class_names=names)
