"""What the trips of one equilibrium add up to, by class and by origin."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..equilibrium.result import Equilibrium

Amounts = NDArray[np.float64]
MEASURES = ("trips", "time", "distance", "revenue", "surplus", "welfare")
SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Travellers:
    """One class in one equilibrium.

    Attributes:
        surplus: By origin, in units of cost.
        constant: The class's `surplus_constant`, if the result has one.
        function: The demand function, if there is one and it is known. It has the zones in its own order.
        zones: The position of each zone in that order.
        error: The solve's gap, or the precision of its floats.
    """

    trips: Amounts
    cost: Amounts
    surplus: Amounts
    unassigned: float
    value_of_time: float
    constant: Amounts | None
    function: Any
    zones: NDArray[np.intp]
    error: float

    @property
    def is_fixed(self) -> bool:
        """Whether the surplus is just minus the cost of the trips."""
        paid = weighted(self.trips, self.cost).sum(1)
        return (
            self.function is None
            and self.constant is None
            and np.allclose(self.surplus, -paid, rtol=max(1e-9, self.error), atol=0)
        )

    def in_own_order(self, matrix: Amounts) -> Amounts:
        order = np.argsort(self.zones)
        return matrix[np.ix_(order, order)]


def _combined(measure: Callable[["Accounts"], Any]) -> Callable[["Accounts"], Any]:
    """Extends a measure of one hour to a day, as the sum over its hours, and to a batch, as the mean."""

    @wraps(measure)
    def combined(accounts: "Accounts") -> Any:
        if parts := accounts.scenarios:
            return sum(map(combined, parts)) / len(parts)
        if parts := accounts.periods:
            return sum(hours * measure(part) for hours, part in zip(accounts.hours, parts, strict=True))
        return measure(accounts)

    return combined


@dataclass(frozen=True, eq=False)
class Accounts:
    """An hour's or a day's totals, or a batch's means, reordered so that both sides of a comparison agree.

    `classes` and `zones` give, for each of the comparison's, its position in `result`.
    """

    result: Equilibrium
    classes: NDArray[np.intp]
    zones: NDArray[np.intp]
    functions: tuple[Any, ...]  # Of demand, in the result's order of periods and classes.
    period_names: tuple[str, ...]  # In the comparison's order.
    # Converts the result's money to the comparison's. It is one unless the result has no value of time.
    exchange_rate: float = 1.0

    @cached_property
    def scenarios(self) -> tuple["Accounts", ...]:
        """The members of a batch, and otherwise none."""
        if not np.ndim(self.result.gap):
            return ()
        batch = jax.device_get(self.result)  # NumPy slices without compiling.
        return tuple(replace(self, result=batch[k]) for k in range(len(batch.gap)))

    @cached_property
    def periods(self) -> tuple["Accounts", ...]:
        """An average hour of each period of a day, and otherwise none."""
        size, own = len(self.classes), self.result.period_names
        return tuple(
            replace(
                self,
                result=self.result[name],
                functions=self.functions[own.index(name) * size :][:size],
                period_names=(),
            )
            for name in self.period_names
        )

    @property
    def hours(self) -> list[float]:
        """The length of each period."""
        hours, own = np.ravel(np.asarray(self.result.hours)), self.result.period_names
        return [float(hours[own.index(name)]) for name in self.period_names]

    @property
    @_combined
    def demand(self) -> Amounts:
        """[class, origin, destination]"""
        return self._matrices(self.result.demand)

    @property
    def surplus(self) -> Amounts:
        """[class, origin]. A day has its own, which with a choice of time is no sum over the periods."""
        surplus = np.asarray(self.result.origin_surplus, float)
        surplus = surplus.mean(0) if np.ndim(self.result.gap) else surplus
        return self.exchange_rate * surplus[np.ix_(self.classes, self.zones)]

    def travellers(self, position: int) -> Travellers:
        result, own = self.result, self.classes[position]
        worth = self.exchange_rate * float(np.asarray(result.value_of_time)[own])
        constant = result.surplus_constant[own] if result.surplus_constant else None
        return Travellers(
            self.demand[position],
            self._matrices(result.od_cost)[position],
            self.surplus[position] / worth,
            float(np.asarray(result.unassigned).reshape(-1)[own]),
            worth,
            None if constant is None else np.asarray(constant, float)[np.ix_(self.zones, self.zones)],
            self.functions[own],
            self.zones,
            max(abs(float(result.gap)), 30 * float(np.finfo(result.flow.dtype).eps)),
        )

    @_combined
    def link_table(self) -> Any:
        return self.result.link_table().drop(columns=["tail", "head"])

    def by_class(self) -> Amounts:
        """[class, measure]"""
        return _with_surplus(self._traffic_by_class(), self.surplus.sum(1))

    def by_origin(self) -> Amounts:
        """[class, origin, measure]"""
        return _with_surplus(self._traffic_by_origin(), self.surplus)

    @_combined
    def _traffic_by_class(self) -> Amounts:
        """Trips, time, distance and revenue, from the flows on the links and turns."""
        result, length = self.result, self.result.network.length
        vehicles = np.asarray(result.class_flow, float)[self.classes]
        time = weighted(vehicles, np.asarray(result.time, float)).sum(1)
        turning = np.asarray(result.turn_flow, float)[self.classes]
        time += weighted(turning, np.asarray(result.turn_penalty, float)).sum(1)
        distance = np.nan if length is None else weighted(vehicles, length).sum(1)
        revenue = np.asarray(result.class_revenue, float)[self.classes]
        return _stacked(self.demand.sum((1, 2)), time, distance, revenue)

    @_combined
    def _traffic_by_origin(self) -> Amounts:
        """The same from the skims, whose routes are split by proportionality."""
        time, revenue = self._from_origins("time"), self._from_origins("toll")
        distance = np.nan if self.result.network.length is None else self._from_origins("distance")
        return _stacked(self.demand.sum(2), time, distance, revenue)

    @property
    def cost_names(self) -> list[str]:
        return ["operating_cost", *self.result.externality_names, "external_cost"]

    @_combined
    def costs_by_class(self) -> Amounts:
        """[class, cost], along `cost_names`."""
        result = self.result
        vehicles = np.asarray(result.class_flow, float)
        operating = 0 if result.class_operating_cost is None else np.asarray(result.class_operating_cost)
        amounts = () if result.externality_amount is None else np.asarray(result.externality_amount)
        return self._priced([(vehicles * each).sum(1)[self.classes] for each in (operating, *amounts)])

    @_combined
    def costs_by_origin(self) -> Amounts:
        """[class, origin, cost], along `cost_names`."""
        is_operated = self.result.class_operating_cost is not None
        operating = self._from_origins("operating_cost") if is_operated else np.zeros(self.surplus.shape)
        return self._priced([operating, *map(self._from_origins, self.result.externality_names)])

    def _priced(self, totals: list[Amounts]) -> Amounts:
        """The operating cost and the externalities along a last axis, and then what the latter cost."""
        prices = np.asarray(self.result.externality_price) if self.result.externality_names else ()
        external = sum((price * total for price, total in zip(prices, totals[1:], strict=True)), 0.0)
        return _stacked(*totals, external)

    def _from_origins(self, quantity: str) -> Amounts:
        """[class, origin]: the trips times their skim."""
        skims = [self.result.skim(quantity, user_class=name) for name in self.result.class_names or [None]]
        return weighted(self.demand, self._matrices(np.stack(skims))).sum(2)

    def _matrices(self, values: ArrayLike) -> Amounts:
        matrices = np.asarray(values, float).reshape(-1, len(self.zones), len(self.zones))
        return matrices[np.ix_(self.classes, self.zones, self.zones)]


def weighted(count: Amounts, values: Amounts) -> Amounts:
    """`count * values`, where nobody pays the infinite cost of a closed link or of a missing route."""
    return count * np.where(count == 0, 0, values)


def changes(old: Amounts, new: Amounts, gain: Amounts) -> Amounts:
    """The change in each measure, along the last axis. `gain` is used as the change in surplus."""
    return _with_surplus((new - old)[..., : MEASURES.index("surplus")], gain)


def is_same(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=SAME, atol=0))


def _with_surplus(traffic: Amounts, surplus: Amounts) -> Amounts:
    *rest, revenue = np.moveaxis(traffic, -1, 0)
    return _stacked(*rest, revenue, surplus, surplus + revenue)


def _stacked(*measures: ArrayLike) -> Amounts:
    return np.stack(np.broadcast_arrays(*measures), axis=-1)
