"""The parameters of the cost and the demand, as they vary across a batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from ...errors import InputError
from ...labels.index import is_frame, is_labelled
from ...model.alignment.aligned import Aligned
from ...model.alignment.axes import AlongZones
from ...model.alignment.zones import as_zone_matrix
from ...model.periods import is_factor
from ...model.problem import Problem
from ...model.tolls import class_names, in_class_order, names_classes
from ...model.values import Editable, as_floats
from .stacking import Stacker, stack

Demands = Array | dict[str, Array] | None
"""One class's matrices or factors, or the parameters of its function by name."""


def stacked_per_link(stacker: Stacker, values: Any, name: str, fill: Any, shapes: Any = None) -> Array:
    network = stacker.problem.network
    return stacker.stacked(
        stacker.by_link(values, name, fill),
        name,
        shapes or [(), (network.num_links,)],
        lambda one: network.in_link_order(one, name, fill=fill),
    )


def stacked_demands(stacker: Stacker, demand: Any) -> tuple[Demands, ...]:
    problem = stacker.problem
    if names_classes(demand, problem):
        pairs = zip(problem.classes, in_class_order(demand, problem, "demand"), strict=True)
        return tuple(
            None if own is None else _demand_of(stacker, users.demand, own, f"demand[{users.name!r}]")
            for users, own in pairs
        )
    if _are_factors(demand):
        return (_trips(stacker, demand, "demand", by_class=False),) * len(problem._users)
    if not problem.classes:
        return (_demand_of(stacker, problem.demand, demand, "demand"),)
    if not any(callable(users.demand) for users in problem.classes):
        return tuple(_split(_trips(stacker, demand, "demand", by_class=True), len(problem.classes)))
    if not isinstance(demand, Mapping) or not all(callable(users.demand) for users in problem.classes):
        name = next(users.name for users in problem.classes if callable(users.demand))
        raise InputError(
            f"The demand of class {name} is elastic. Vary its parameters, as in "
            f"demand={{{name!r}: {{'potential': ...}}}}."
        )
    return tuple(
        stacked_parameters(stacker, users.demand, _share(demand, position, problem), "demand")
        for position, users in enumerate(problem.classes)
    )


def _are_factors(demand: Any) -> bool:
    """Whether this is one number for each scenario."""
    if isinstance(demand, Mapping):
        return False
    if isinstance(demand, list | tuple):
        return all(map(is_factor, demand))
    return np.ndim(demand) == 1 and getattr(demand, "dtype", None) != object  # noqa: E721


def _demand_of(stacker: Stacker, current: Any, demand: Any, name: str) -> Demands:
    if callable(current) and not _are_factors(demand):
        if not isinstance(demand, Mapping):
            raise InputError(
                "The demand is elastic. Give a factor per scenario, or vary its parameters, as in "
                f"{name}={{'potential': ...}}."
            )
        return stacked_parameters(stacker, current, demand, name)
    return _trips(stacker, demand, name, by_class=False)


def _trips(stacker: Stacker, demand: Any, name: str, by_class: bool) -> Array:
    problem = stacker.problem
    if isinstance(demand, Mapping) and demand.keys() & {"potential", "slope"}:
        raise InputError(
            f"{name} can be a dict only for the parameters of elastic demand, and this is fixed."
        )

    def matrices(one: Any) -> Any:
        if not by_class:
            return as_zone_matrix(one, problem.network)
        if names_classes(one, problem):
            pairs = zip(problem.classes, in_class_order(one, problem, name), strict=True)
            one = [users.demand if own is None else own for users, own in pairs]
        if not isinstance(one, list | tuple):
            raise InputError(f"Each scenario of {name} needs a table for each of {class_names(problem)}.")
        return stack([as_zone_matrix(table, problem.network) for table in one], name)

    shape = (len(problem.classes),) * by_class + (problem.network.num_zones,) * 2
    if is_frame(demand):
        raise InputError(f"{name} is one table. In a batch it is a list with a table for each scenario.")
    return stacker.stacked(demand, name, [(), shape], matrices)


def _split(values: Array, classes: int) -> list[Array]:
    return [values if values.ndim == 1 else values[:, position] for position in range(classes)]


def _share(parameters: Mapping[str, Any], position: int, problem: Problem) -> dict[str, Any]:
    """One class's part of parameters that may have a class axis after the scenario's."""
    classes, zones = len(problem.classes), problem.network.num_zones

    def part(name: str, values: Any) -> Any:
        if is_frame(values) or names_classes(values, problem):
            by_class = dict(values.items())
            return in_class_order(by_class, problem, f"demand[{name!r}]")[position]
        if is_labelled(values) or (isinstance(values, list | tuple) and any(map(is_labelled, values))):
            return values
        values = as_floats(values, name)
        return values[:, position] if values.shape[1:] in [(classes,), (classes, zones, zones)] else values

    parts = {name: part(name, values) for name, values in parameters.items()}
    return {name: values for name, values in parts.items() if values is not None}


def stacked_parameters(stacker: Stacker, function: Any, changes: Any, name: str) -> dict[str, Array]:
    if not isinstance(changes, Mapping) or not isinstance(function, Editable):
        raise InputError(
            f"{name} is a dict of the parameters of a built-in function, such as {{'capacity': ...}}. "
            "To vary a function of your own, use jax.vmap over solve."
        )
    network = stacker.problem.network

    def parameter(key: str, values: Any) -> Array:
        label = f"{name}[{key!r}]"
        if name == "cost":
            return stacked_per_link(stacker, values, label, getattr(function, key, None))
        axis = function._axes().get(key) if isinstance(function, Aligned) else None
        shape = (network.num_zones,) * (axis.axes if isinstance(axis, AlongZones) else 2)
        if is_frame(values):
            values = dict(values.iterrows())
        return stacker.stacked(
            values,
            label,
            [(), shape],
            lambda one: getattr(function.replace(**{key: one})._on(network), key),  # type: ignore[attr-defined]
        )

    return {key: parameter(key, values) for key, values in changes.items()}
