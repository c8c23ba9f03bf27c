"""Periods of the day: what each changes in a problem."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import is_traced
from .._records import as_pytree
from ..errors import InputError
from ..labels.index import is_table
from ..labels.links import as_choice
from .alignment.aligned import Aligned
from .alignment.axes import Axis, ChosenLinks, ForEachKey
from .alignment.changes import Change, changed
from .by_period import in_period, is_keyed_by
from .classes import UserClass
from .cost import Requirement
from .demand import DemandAxis, as_demand, share_of
from .network import Network
from .values import Editable, as_floats


class Period(Aligned):
    """A part of the day, within which traffic is steady. Its links carry `trips / hours`.

    Args:
        name: For `eq[name]`, for tolls by period, and for tables.
        demand: The trips of the whole period: a matrix, a table or a function, or a factor on the
            problem's demand. With classes, a factor or `{class: any of these}`, where 1 is the default.
        hours: Its length.
        cost: The cost's parameters that differ in this period, such as `{"capacity": {17: 900}}`.
        closed: Links that are closed: ids, `(tail, head)` pairs or a mask.
        background: Background flow per hour, in place of the problem's on the links that it covers.
        tolls: The tolls in force, in place of the problem's on the links that they cover. Those passed to
            `solve` come on top.
    """

    name: str = eqx.field(static=True)
    demand: Any
    hours: Float[Array, ""]
    cost: dict[str, Any] | None
    closed: tuple[Any, ...] = eqx.field(static=True)
    background: Any
    tolls: Any

    def __init__(
        self,
        name: str,
        demand: Any = 1.0,
        hours: Any = 1.0,
        *,
        cost: Mapping[str, Any] | None = None,
        closed: Any = None,
        background: Any = None,
        tolls: Any = None,
    ):
        if not isinstance(name, str) or not name:
            raise InputError(f"A period's name must be text, such as 'am', not {name!r}.")
        if not isinstance(cost, Mapping | None):
            raise InputError(
                f"cost of period {name} must be a dict of parameters, such as {{'capacity': ...}}."
            )
        self.name, self.hours = str(name), as_floats(hours, "hours")
        if self.hours.ndim or not (is_traced(self.hours) or 0 < float(self.hours) < np.inf):
            raise InputError(f"hours of period {name} is {hours}. It must be one finite, positive number.")
        self.demand = as_pytree(demand) if callable(demand) and not isinstance(demand, Aligned) else demand
        self.cost, self.background, self.tolls = dict(cost) if cost else None, background, tolls
        self._set_fields(closed=() if closed is None else as_choice(closed))

    def _axes(self) -> dict[str, Axis]:
        return {
            "demand": ForEachKey(_TripsOrFactor()),
            "cost": ForEachKey(Change()),
            "closed": ChosenLinks(),
            "background": Change(),
            "tolls": Change(),
        }

    def _joined(self, network: Network, classes: Sequence[UserClass]) -> Self:
        """Aligned with a problem. Only a demand by class is then still a dict."""
        names, demand = [str(users.name) for users in classes], self.demand
        if "demand" in self._layout.aligned:
            period = self._on(network)
        elif is_keyed_by(demand, names):
            period = self._copy(demand={str(name): own for name, own in demand.items()})._on(network)
        else:
            period = self._copy(demand=_TripsOrFactor().align(demand, "demand", network))._on(network)
        if isinstance(period.demand, dict):
            if strangers := period.demand.keys() - set(names):
                raise InputError(f"demand names the class {min(strangers)!r}, but the classes are {names}.")
        elif len(names) > 1 and not is_factor(period.demand):
            raise InputError(f"Its trips must be given by class, as a dict with the keys {names}.")
        return period

    def _demand_of(self, users: UserClass) -> Any:
        """A class's trips in this period, or the factor that gives them."""
        return self.demand.get(str(users.name), 1.0) if isinstance(self.demand, dict) else self.demand

    def _has_function(self, users: UserClass) -> bool:
        own = self._demand_of(users)
        return callable(users.demand if is_factor(own) else own)

    def _trips(self, users: UserClass, per: Any = 1.0) -> Any:
        """A class's demand in the whole period, divided by `per`."""
        own = self._demand_of(users)
        return share_of(users.demand, own / per) if is_factor(own) else share_of(own, 1 / per)

    def _grown(self, factors: Mapping[str, Any], classes: Sequence[UserClass]) -> Self:
        """With the trips that it states for itself scaled by a factor for each class's name."""

        def grown(users: UserClass) -> Any:
            own, name = self._demand_of(users), str(users.name)
            return own if is_factor(own) or name not in factors else share_of(own, factors[name])

        if not isinstance(self.demand, dict):
            return self._copy(demand=grown(classes[0]))
        return self._copy(demand={str(users.name): grown(users) for users in classes})

    def _cost(self, cost: Any, varying: set[str], network: Network) -> Any:
        """The problem's cost in this period. Every parameter that is `varying` gets a value per link."""
        if not varying:
            return cost
        known = cost._arguments() if isinstance(cost, Editable) else {}
        if unknown := [name for name in sorted(varying) if not eqx.is_array(known.get(name))]:
            numbers = ", ".join(name for name, values in known.items() if eqx.is_array(values))
            raise InputError(
                f"The cost has no parameter {unknown[0]} that a period could change. "
                + (f"It has {numbers}." if numbers else "Use a built-in cost, such as jt.BPR.")
            )
        own = self.cost or {}
        return cost.replace(**{name: changed(known[name], own.get(name), network) for name in varying})

    def _fixed_cost(self, fixed_cost: Array, network: Network) -> Any:
        is_closed = np.isin(np.arange(network.num_links), network.link_index(self.closed))
        return (jnp if is_traced(fixed_cost) else np).where(is_closed, np.inf, fixed_cost)

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of what the problem of its average hour does not show."""
        yield "hours", self.hours, (self.hours > 0) & (self.hours < jnp.inf), "finite and positive"
        for own in self.demand.values() if isinstance(self.demand, dict) else [self.demand]:
            if is_factor(own):
                yield "The factor on demand", own, (own >= 0) & (own < jnp.inf), "finite and zero or more"


class _TripsOrFactor(DemandAxis):
    def align(self, values: Any, name: str, network: Network) -> Any:
        return as_floats(values, name) if is_factor(values) else as_demand(values, network)


def is_factor(demand: Any) -> bool:
    return not callable(demand) and not is_table(demand) and np.ndim(demand) == 0


def as_periods(periods: Any, network: Network, classes: Sequence[UserClass]) -> tuple[Period, ...]:
    """The periods, aligned with a problem."""
    if not isinstance(periods := periods or (), list | tuple) or not all(
        isinstance(p, Period) for p in periods
    ):
        raise InputError("periods must be a list of jt.Period objects.")
    names = [period.name for period in periods]
    if len(set(names)) < len(names):
        raise InputError(f"Two periods share a name: {names}. Give each its own.")
    if names and (twins := set(names) & {str(users.name) for users in classes}):
        raise InputError(f"{min(twins)!r} names both a period and a class. Rename one.")
    joined = []
    for period in _shared_among(classes, periods, network):
        with in_period(period.name):
            joined.append(period._joined(network, classes))
    return tuple(joined)


def _shared_among(
    classes: Sequence[UserClass], periods: Sequence[Period], network: Network
) -> Sequence[Period]:
    """Classes that add up to the day's trips each have their share of a pair's trips in every period."""
    trips, own = [period.demand for period in periods], [users.demand for users in classes]
    if len(classes) < 2 or not periods or is_traced((trips, own)):
        return periods
    if not all(eqx.is_array(each) and each.shape == (network.num_zones,) * 2 for each in trips + own):
        return periods
    day = np.sum(trips, 0)
    if not np.allclose(np.sum(own, 0), day, rtol=64 * np.finfo(np.asarray(own[0]).dtype).eps, atol=0):
        return periods
    shares = {str(users.name): np.asarray(users.demand) / np.where(day > 0, day, 1) for users in classes}
    return [
        period.replace(demand={name: share * np.asarray(period.demand) for name, share in shares.items()})
        for period in periods
    ]


def trips_of_day(periods: Sequence[Period]) -> Any:
    """The demand of a problem that is given by its periods alone."""
    if any(is_factor(period.demand) or callable(period.demand) for period in periods):
        raise InputError("A problem needs a demand, unless each of its periods has a matrix of trips.")
    return sum(period.demand for period in periods)
