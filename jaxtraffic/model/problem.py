"""A traffic assignment problem."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._display import summary_html
from .._forking import claim_jax
from .._programs import is_traced
from .._records import as_pytree
from ..errors import InputError
from ..inputs.builder.additions import read_new_links
from . import validation
from .alignment.aligned import Aligned, aligned_function, carried_function
from .alignment.changes import changed
from .alignment.editing import Addition, removal
from .alignment.transfer import Transfer
from .by_period import in_period, in_period_order
from .caps import Cap
from .classes import UserClass
from .cost import PerLink
from .cost_by_link import CostByLink
from .demand import DemandAxis, as_demand
from .externalities import Externality, as_externalities
from .network import Network
from .periods import Period, as_periods, is_factor, trips_of_day
from .route_choice import Logit
from .summary import summary
from .tariffs import Tariff
from .time_choice import TimeChoice
from .turns import Turns, as_turns
from .values import Editable, as_floats, as_link_array

Named = TypeVar("Named", UserClass, Cap, Tariff)


class Problem(eqx.Module):
    """A network with its costs and its demand. Immutable: edit it with `replace`.

    Args:
        network: The links and zones.
        cost: A function from link flows to link times, such as `BPR`. Any JAX function serves.
        demand: Trips per zone pair, origins in rows: an array along `network.zones`, a labelled table,
            or a function of the matrix of least costs, such as `LinearDemand`.
        fixed_cost: Per link, added to what drivers minimise but not to travel time. It is nobody's revenue.
        tolls: Per link and vehicle, in money: the tolls in force. Those passed to `solve` come on top.
        value_of_time: Money per unit of time, for all who have none of their own. Without it, money is
            measured in units of time.
        classes: `UserClass` objects, in place of `demand`.
        background: Per link, flow that congests but is not assigned.
        turns: `{(from_node, via_node, to_node): penalty}`, or two links as the key. Infinity is a ban.
        caps: `Cap` objects: limits on flow, for each of which the solve finds a price.
        tariffs: `Tariff` objects: ways to pay, of which each trip takes the cheapest.
        route_choice: A `Logit`. By default every driver takes a cheapest route.
        externalities: `Externality` objects: what traffic does to others, which counts in welfare.
        periods: `Period` objects, which make this a problem of the whole day.
        time_choice: A `TimeChoice`, by which trips move between the periods.
        name: For summaries and plots.
        notes: What a reader defaulted or left out.
    """

    network: Network
    cost: Any
    _demand: Any
    fixed_cost: PerLink
    classes: tuple[UserClass, ...]
    background: PerLink
    turns: Turns | None
    name: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    caps: tuple[Cap, ...] = ()
    tariffs: tuple[Tariff, ...] = ()
    route_choice: Logit | None = None
    tolls: PerLink | None = None
    value_of_time: Float[Array, ""] | None = None
    externalities: tuple[Externality, ...] = ()
    periods: tuple[Period, ...] = ()
    time_choice: TimeChoice | None = None

    def __init__(
        self,
        network: Network,
        cost: Callable[[PerLink], PerLink],
        demand: Any = None,
        fixed_cost: Any = 0.0,
        *,
        tolls: Any = None,
        value_of_time: Any = None,
        classes: Sequence[UserClass] | None = None,
        background: Any = 0.0,
        turns: Turns | Mapping[Any, Any] | None = None,
        caps: Sequence[Cap] | None = None,
        tariffs: Sequence[Tariff] | None = None,
        route_choice: Logit | None = None,
        externalities: Sequence[Externality] | None = None,
        periods: Sequence[Period] | None = None,
        time_choice: TimeChoice | None = None,
        name: str = "",
        notes: Iterable[str] = (),
    ):
        if not isinstance(network, Network):
            raise InputError(f"network must be a jt.Network, not {type(network).__name__}.")
        if not callable(cost):
            raise InputError("cost must be a function from link flows to link times, such as jt.BPR(...).")
        if not isinstance(route_choice, Logit | None):
            raise InputError(f"route_choice must be a jt.Logit or None, not {route_choice!r}.")
        self.network = network
        self.cost = aligned_function(as_pytree(cost), network)
        self.tolls = None if tolls is None else as_link_array(tolls, "tolls", network, fill=0.0)
        self.value_of_time = worth = _as_value_of_time(value_of_time)
        classes = _named_parts(classes, UserClass, "classes", network)
        self.classes = tuple(users._valued_at(worth) for users in classes)
        self.periods = as_periods(periods, network, self.classes)
        if demand is None and self.periods and not self.classes:
            demand = trips_of_day(self.periods)
        if (demand is None) == (not self.classes):
            raise InputError("A problem has either a demand or classes, each with a demand of its own.")
        self._demand = None if demand is None else as_demand(demand, network)
        self.fixed_cost = as_link_array(fixed_cost, "fixed_cost", network, fill=0.0)
        self.background = as_link_array(background, "background", network, fill=0.0)
        self.turns = as_turns(turns, network)
        self.caps = _named_parts(caps, Cap, "caps", network)
        self.tariffs = _named_parts(tariffs, Tariff, "tariffs", network)
        self.route_choice = route_choice
        self.externalities = as_externalities(externalities, [str(c.name) for c in self.classes], network)
        self.time_choice = _as_time_choice(time_choice, self)
        self.name = name
        self.notes = tuple(notes)

    def __check_init__(self) -> None:
        validation.check(self)
        for period in self.periods if not is_traced(self) else ():
            self.during(period.name)

    @property
    def demand(self) -> Any:
        """The demand matrix or function. With classes of fixed demand, their vehicles added up."""
        if not self.classes:
            return self._demand
        if any(callable(users.demand) for users in self.classes):
            raise AttributeError("Each class has its own demand function: see problem.classes[k].demand.")
        return sum(users.demand for users in self.classes)

    @property
    def _users(self) -> tuple[UserClass, ...]:
        """The classes, or one class that stands for all the demand."""
        return self.classes or (UserClass(self._demand, "all", self.value_of_time),)

    @property
    def is_elastic(self) -> bool:
        """Whether any demand depends on cost."""
        return self.time_choice is not None or self._has_demand_functions

    @property
    def _has_demand_functions(self) -> bool:
        if self.periods:
            return any(period._has_function(users) for period in self.periods for users in self._users)
        return callable(self._demand) or any(callable(users.demand) for users in self.classes)

    @property
    def _has_money_costs(self) -> bool:
        """Whether travel has operating costs or externalities, which total time leaves out."""
        return bool(self.externalities) or any(users.operating_cost is not None for users in self.classes)

    @property
    def period_names(self) -> tuple[str, ...]:
        """The names along a period axis. Empty if the problem has no periods."""
        return tuple(period.name for period in self.periods)

    def during(self, period: str) -> "Problem":
        """The problem of an average hour of one period, with the trips that the period states."""
        network, names = self.network, self.period_names
        own = self.periods[in_period_order({period: True}, names, "during").index(True)]
        # If any period has tolls, all get an array, so that they can be stacked.
        tolls: Any = self.tolls
        if any(each.tolls is not None for each in self.periods):
            tolls = changed(as_floats(0.0) if tolls is None else tolls, own.tolls, network)
        with in_period(period):
            return self._with_demands(
                [own._trips(users, per=own.hours) for users in self._users],
                cost=own._cost(
                    self.cost, {name for each in self.periods for name in each.cost or ()}, network
                ),
                fixed_cost=own._fixed_cost(self.fixed_cost, network),
                background=changed(self.background, own.background, network),
                tolls=tolls,
                caps=[cap._during(period) for cap in self.caps],
                tariffs=[tariff._during(period) for tariff in self.tariffs],
                periods=None,
                time_choice=None,
            )

    def _with_demands(self, demands: Sequence[Any], **changes: Any) -> "Problem":
        """With an aligned demand for each of `_users`."""
        pairs = zip(self.classes, demands, strict=False)
        own = (
            {"classes": [users._copy(demand=each) for users, each in pairs]}
            if self.classes
            else {"demand": demands[0]}
        )
        return Problem(**self._arguments() | own | changes)

    @property
    def turn_rows(self) -> tuple[tuple[int, int], ...]:
        """For each listed turn, the rows of the link that it leaves and the link that it enters."""
        return self.turns.rows if self.turns else ()

    def link_time(self, flow: PerLink) -> PerLink:
        """Travel times when `flow` is assigned on top of the background flow."""
        return self.cost(
            self.background + as_floats(self.network.in_link_order(flow, "flow", fill=0.0), "flow")
        )

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments changed. New `classes` replace the demand.

        With a new `network`, all that stays follows its links and zones.
        """
        arguments = self._arguments()
        if unknown := changes.keys() - arguments.keys():
            raise InputError(
                f"Problem has no field {', '.join(sorted(unknown))}. It has {', '.join(arguments)}."
            )
        if changes.get("classes"):
            arguments["demand"] = None
        if "value_of_time" in changes and self.classes and "classes" not in changes:
            raise InputError(
                "Each class has its own value of time. Replace those, as in "
                "classes=[users.replace(value_of_time=...) for users in problem.classes]."
            )
        is_unused = self.periods and not any(is_factor(period.demand) for period in self.periods)
        if is_unused and changes.get("demand") is not None and "periods" not in changes:
            raise InputError(
                "Every period has trips of its own, so a new demand would change nothing. Replace theirs, as "
                "in periods=[period.replace(demand=...) for period in problem.periods]."
            )
        if isinstance(network := changes.get("network"), Network) and network is not self.network:
            staying = {name: value for name, value in arguments.items() if name not in changes}
            arguments = _carried(staying, Transfer(self.network, network))
        return Problem(**arguments | changes)

    def add_links(
        self,
        table: Any,
        *,
        nodes: Any = None,
        columns: Any = None,
        toll_weight: float | None = None,
        **options: Any,
    ) -> "Problem":
        """A copy with more links, which go last and may bring new nodes. The rest is as for `from_tables`.

        Without a column `link`, ids go on from the highest. A column named after any parameter of the cost
        gives it, and `kind` picks a function of `CostByLink`. New links are open to all classes. A column
        `toll` is in the problem's money, or is converted to it from `toll_weight` units of time apiece.
        An operating cost or an externality takes a column of its name, or else its rate per unit of length.
        """
        worth = 1.0 if self.value_of_time is None else self.value_of_time
        in_own_money = toll_weight is None and (self.value_of_time is not None or bool(self.classes))
        options |= {"nodes": nodes, "columns": columns, "toll_weight": 1.0 if in_own_money else toll_weight}
        links = read_new_links(self.network, self.notes, table, options)
        tolls = links.parameters["toll"]
        if toll_weight and tolls.any():
            tolls = tolls * (toll_weight * float(worth))
        links = dataclasses.replace(links, parameters={**links.parameters, "toll": tolls})
        addition = Addition.of(self.network, links)
        wider = (self.replace(tolls=0.0) if self.tolls is None and tolls.any() else self)._edited(addition)
        addition.require_used(self.cost)
        # The constructor checks that each new kind has a function.
        cost = wider.cost.replace() if isinstance(wider.cost, CostByLink) else wider.cost
        return wider.replace(cost=cost, notes=dict.fromkeys([*self.notes, *addition.notes]))

    def remove_links(self, links: Any) -> "Problem":
        """A copy without `links`: ids, `(tail, head)` pairs or a mask. The others keep ids and values."""
        return self._edited(removal(self.network, links))

    def _edited(self, transfer: Transfer) -> "Problem":
        arguments = _carried(self._arguments(), transfer)
        arguments["network"] = transfer.new
        return Problem(**arguments)

    def _arguments(self) -> dict[str, Any]:
        return {field.name.lstrip("_"): getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return f"Problem({', '.join([repr(self.name)] * bool(self.name) + list(summary(self).values()))})"

    def _repr_html_(self) -> str:
        kind = type(self.cost).__name__ if isinstance(self.cost, Editable) else "a function of your own"
        notes = {f"Note {number}": note for number, note in enumerate(self.notes, 1)}
        return summary_html(self.name or "Problem", summary(self) | {"Cost": kind} | notes)


def require_problem(problem: Any) -> None:
    claim_jax()
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a jt.Problem, not {type(problem).__name__}.")


def refuse(problem: Problem, what: str, *features: str) -> None:
    """Raise `InputError` if the problem uses a field, such as `"caps"`, that `what` cannot handle."""
    for feature in features:
        if getattr(problem, feature):
            remedy = (
                "one period, as in problem.during(name)"
                if feature == "periods"
                else f"problem.replace({feature}=None)"
            )
            raise InputError(f"{what} does not combine with {feature}. Pass {remedy}.")


def untimed_cost(problem: Problem) -> np.ndarray:
    """Each link's fixed cost plus its toll, in units of time at the problem's value of time."""
    worth = 1.0 if problem.value_of_time is None else float(problem.value_of_time)
    tolls = 0.0 if problem.tolls is None else np.asarray(problem.tolls, float)
    return np.asarray(problem.fixed_cost, float) + tolls / worth


def _as_value_of_time(value: Any) -> Array | None:
    if value is None:
        return None
    if (worth := as_floats(value, "value_of_time")).ndim:
        raise InputError(f"value_of_time has shape {worth.shape}. It must be a number; classes may differ.")
    return worth


def _as_time_choice(choice: Any, problem: Problem) -> TimeChoice | None:
    if choice is None:
        return None
    if not isinstance(choice, TimeChoice):
        raise InputError(f"time_choice must be a jt.TimeChoice or None, not {type(choice).__name__}.")
    if not problem.periods:
        raise InputError("time_choice needs periods to choose among. Give some, or pass time_choice=None.")
    if problem._has_demand_functions:
        raise InputError(
            "time_choice does not combine with a demand function. Give fixed trips, and let them respond to "
            "cost by TimeChoice.through(base, theta, elasticity)."
        )
    return choice._joined(problem.network, problem.period_names, len(problem.classes))


def _carried(arguments: dict[str, Any], transfer: Transfer) -> dict[str, Any]:
    """A problem's arguments on another network."""

    def carry(name: str, value: Any) -> Any:
        if name == "cost":
            return carried_function(value, "The cost", transfer)
        if name == "demand" and value is not None:
            return DemandAxis().carry(value, "The demand", transfer)
        if name in ("fixed_cost", "background"):
            return transfer.link_values(value, name, fill=0.0)
        if name == "tolls" and value is not None:
            return transfer.link_values(value, "toll", fill=0.0)
        if isinstance(value, tuple):
            return tuple(carry("", part) for part in value)
        return value._carried(transfer) if isinstance(value, Aligned) else value

    return {name: carry(name, value) for name, value in arguments.items()}


def _named_parts(
    parts: Sequence[Named] | None, kind: type[Named], field: str, network: Network
) -> tuple[Named, ...]:
    """The parts aligned with the network, with their position from 1 as the default name."""
    if not isinstance(parts := parts or (), list | tuple) or not all(
        isinstance(part, kind) for part in parts
    ):
        raise InputError(f"{field} must be a list of jt.{kind.__name__} objects.")
    named = [part.replace(name=str(k)) if part.name is None else part for k, part in enumerate(parts, 1)]
    names = [part.name for part in named]
    if len(set(names)) < len(names):
        raise InputError(f"Two {field} share a name: {names}. Give each its own.")
    return tuple(part._on(network) for part in named)
