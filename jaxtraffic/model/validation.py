"""The range of every number in a problem: an error for concrete values, a flag for traced ones."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import and_
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._programs import is_traced
from ..errors import InputError
from ..mcp.solve import without_derivatives
from .by_period import in_period_order
from .caps import Cap
from .choice_demand import ChoiceDemand
from .classes import UserClass
from .cost import Requirement, SeparableCost, not_negative, toll_requirement
from .demand import ElasticDemand
from .externalities import Externality
from .network import Network
from .periods import Period
from .route_choice import Logit
from .tariffs import Tariff
from .time_choice import TimeChoice
from .turns import Turns

Place = Callable[[Network, tuple[int, ...]], str]


class Checked(Protocol):
    """What is checked of a `Problem`."""

    network: Network
    cost: Any
    fixed_cost: Array
    tolls: Array | None
    value_of_time: Array | None
    background: Array
    classes: tuple[UserClass, ...]
    turns: Turns | None
    caps: tuple[Cap, ...]
    tariffs: tuple[Tariff, ...]
    route_choice: Logit | None
    externalities: tuple[Externality, ...]
    periods: tuple[Period, ...]
    time_choice: TimeChoice | None

    @property
    def _users(self) -> tuple[UserClass, ...]: ...


def check(problem: Checked) -> None:
    """Raise `InputError` for a wrong shape, or for the first concrete value that is out of range."""
    _check_shapes(problem)
    with jax.ensure_compile_time_eval():
        for place, requirement in _requirements(_on_host(problem)):
            enforce(requirement, problem.network, place)


def is_valid(problem: Checked) -> Bool[ArrayLike, ""]:
    """Whether `check` would pass, as a flag that also works for traced values."""
    # Under a bare derivative the values are known, so the tests need no tracing.
    requirements = _requirements(_on_host(without_derivatives(problem)))
    with np.errstate(all="ignore"):
        return reduce(and_, (holds.all() for _, (_, _, holds, _) in requirements))


def _on_host(problem: Checked) -> Checked:
    """Known values as NumPy arrays, because JAX would compile and dispatch each comparison."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), problem)


def on_link(network: Network, index: tuple[int, ...]) -> str:
    return f" on {network.describe_link(index[-1])}"


def enforce(requirement: Requirement, network: Network, place: Place = on_link) -> None:
    """Raise `InputError` where a requirement on concrete values fails."""
    name, values, holds, rule = requirement
    if is_traced((values, holds)) or np.all(np.asarray(holds)):
        return
    broken = np.argwhere(~np.asarray(holds))
    index = tuple(broken[0])
    value = np.broadcast_to(values, np.shape(holds))[index]
    others = f" (and in {len(broken) - 1:,} more places)" if len(broken) > 1 else ""
    raise InputError(
        f"{name} is {value:g}{place(network, index) if index else ''}{others}. It must be {rule}."
    )


def between_zones(network: Network, index: tuple[int, ...]) -> str:
    if len(index) == 1:
        return f" in zone {network.zones[index[0]]}"
    return f" from zone {network.zones[index[-2]]} to zone {network.zones[index[-1]]}"


def _requirements(problem: Checked) -> Iterator[tuple[Place, Requirement]]:
    if hasattr(problem.cost, "_requirements"):
        yield from ((on_link, requirement) for requirement in problem.cost._requirements())
    yield on_link, toll_requirement("fixed_cost", problem.fixed_cost)
    if problem.tolls is not None:
        yield on_link, toll_requirement("The toll", problem.tolls)
    if problem.value_of_time is not None:
        yield on_link, _positive("value_of_time", problem.value_of_time)
    yield on_link, not_negative("background", problem.background)
    if (turns := problem.turns) is not None:

        def at_turn(network: Network, index: tuple[int, ...]) -> str:
            return " from " + " to ".join(map(network.describe_link, turns.rows[index[0]]))

        yield at_turn, ("The turn penalty", turns.penalty, turns.penalty >= 0, "zero or more; inf is a ban")
    for cap in problem.caps:
        yield from _named(cap, "cap", _of_cap(cap))
    for tariff in problem.tariffs:
        yield from _named(tariff, "tariff", on_link)
    for externality in problem.externalities:
        yield from _named(externality, "externality", on_link)
    if problem.route_choice is not None:
        yield from ((on_link, requirement) for requirement in problem.route_choice._requirements())
    for period in problem.periods:
        yield from _named(period, "period", on_link)
    if problem.time_choice is not None:
        for name, *rest in problem.time_choice._requirements():
            yield between_zones, (f"{name} of the time choice", *rest)  # type: ignore[misc]
    for users in problem._users:
        whose = f" of class {users.name}" if problem.classes else ""
        if isinstance(users.demand, ElasticDemand | ChoiceDemand):
            yield from (
                (between_zones, (name + whose, *rest)) for name, *rest in users.demand._requirements()
            )  # type: ignore[misc]
        elif not callable(users.demand):
            yield between_zones, not_negative(f"The demand{whose}", users.demand)
        if problem.classes:
            yield on_link, _positive(f"value_of_time{whose}", users.value_of_time)
            yield on_link, _positive(f"pce{whose}", users.pce)
        if users.tolls is not None:
            yield on_link, toll_requirement(f"The toll{whose}", users.tolls)
        if users.operating_cost is not None:
            yield on_link, not_negative(f"operating_cost{whose}", users.operating_cost)


def _positive(name: str, value: Array) -> Requirement:
    return name, value, (value > 0) & (value < jnp.inf), "finite and positive"


def _of_cap(cap: Cap) -> Place:
    return lambda network, index: on_link(network, (network.link_index(cap.links)[index[-1]],))


def _named(
    part: Cap | Tariff | Externality | Period, kind: str, place: Place
) -> Iterator[tuple[Place, Requirement]]:
    for name, values, holds, rule in part._requirements():
        yield place, (f"{name} of {kind} {part.name}", values, holds, rule)


def _check_shapes(problem: Checked) -> None:
    links, zones = problem.network.num_links, problem.network.num_zones
    if isinstance(problem.cost, SeparableCost):
        for path, values in jax.tree.leaves_with_path(problem.cost):
            _require_shape(f"cost{jax.tree_util.keystr(path)}", values, [(), (links,)])
    for tariff in problem.tariffs:
        for tolls in jax.tree.leaves(tariff.tolls):
            _require_shape(f"tolls of tariff {tariff.name}", tolls, [(), (links,)])
    parts: list[Cap | Tariff] = [*problem.caps, *problem.tariffs]
    for part in parts:
        for name, values in part._arguments().items():
            if isinstance(values, dict):
                whose = f"{name} of {type(part).__name__.lower()} {part.name}"
                in_period_order(values, [period.name for period in problem.periods], whose)
    for users in problem.classes:
        _require_shape(f"value_of_time of class {users.name}", users.value_of_time, [()])
        _require_shape(f"pce of class {users.name}", users.pce, [()])
        if users.tolls is not None:
            _require_shape(f"tolls of class {users.name}", users.tolls, [(), (links,)])
        if users.operating_cost is not None:
            _require_shape(f"operating_cost of class {users.name}", users.operating_cost, [(), (links,)])
    for users in problem._users:
        if isinstance(users.demand, ElasticDemand):
            for name, values in users.demand._arguments().items():
                _require_shape(name, values, [(), (zones, zones)])


def _require_shape(name: str, values: Any, shapes: list[tuple[int, ...]]) -> None:
    if np.shape(values) not in shapes:
        wanted = " or ".join(f"of shape {shape}" if shape else "a number" for shape in shapes)
        raise InputError(f"{name} has shape {np.shape(values)}. On this network it must be {wanted}.")
