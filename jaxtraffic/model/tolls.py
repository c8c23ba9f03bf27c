"""Tolls in every form that a solve takes: for all users or by class, by position or by label."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._programs import is_traced
from ..errors import InputError
from ..labels.index import Labels, is_frame, is_labelled, is_series
from .by_period import in_period_order, is_keyed_by
from .problem import Problem
from .values import as_floats, as_link_array, on_host


def align_tolls(tolls: Any, problem: Problem) -> Any:
    """Tolls with labels as an array by link, or by class and link. Whatever they leave out is free."""
    network = problem.network
    if is_frame(tolls) and problem.classes:
        tolls = rows_by_class(tolls, problem)
    if names_classes(tolls, problem):
        tolls = [0.0 if own is None else own for own in in_class_order(tolls, problem, "tolls")]
    elif not (isinstance(tolls, list | tuple) and any(map(is_labelled, tolls))):
        return network.in_link_order(tolls, "tolls", fill=0.0)
    rows = [as_link_array(own, "tolls", network, fill=0.0) for own in tolls]
    return jnp.stack(rows) if is_traced(rows) else np.stack(rows)


def rows_by_period(values: Any, problem: Problem, name: str, fill: Any) -> list[Any]:
    """Values by link or by class for each period, or one set for the whole day."""
    names = problem.period_names
    if is_frame(values):  # The periods may be along either axis.
        values = next(
            (dict(side.items()) for side in (values, values.T) if set(names) & set(side.columns)), values
        )
    if is_keyed_by(values, names):
        if twins := set(names) & set(problem.network.link_ids.tolist()):
            raise InputError(f"{min(twins)!r} names both a period and a link. Rename the period.")
        rows = in_period_order(values, names, name, fill=fill)
    elif isinstance(values, list | tuple) and any(map(is_labelled, values)):
        rows = list(values)
    elif is_labelled(values):
        rows = [values]
    else:
        array = as_floats(values, name) if is_traced(values) else on_host(values, name)
        rows = [array] if array.ndim < 2 else list(array)
    if len(rows) not in (1, len(names)):
        by_class = f" For {name} by class, pass a dict by class." * bool(problem.classes)
        raise InputError(f"{name} has {len(rows)} rows, but the periods are {list(names)}.{by_class}")
    return rows


def tolls_by_period(tolls: Any, problem: Problem) -> Any:
    """Tolls as an array by period and link, or by period, class and link. One set is charged all day."""
    names, links = problem.period_names, problem.network.num_links
    rows = rows_by_period(tolls, problem, "tolls", fill=0.0)
    rows = [as_floats(align_tolls(row, problem), "tolls") for row in rows]
    shapes = [(), (links,), (len(problem.classes) or None, links)]
    if wrong := [row.shape for row in rows if row.shape not in shapes]:
        raise InputError(f"A period's tolls have shape {wrong[0]}. They must be ({links},), one per link.")
    numpy: Any = jnp if is_traced(rows) else np
    shape = np.broadcast_shapes((links,), *(row.shape for row in rows))
    return numpy.stack([numpy.broadcast_to(row, shape) for row in rows * (len(names) // len(rows))])


def class_names(problem: Problem) -> list[str]:
    return [str(users.name) for users in problem.classes]


def names_classes(values: Any, problem: Problem) -> bool:
    """Whether `values` is a dict or Series with classes among its keys."""
    if not (isinstance(values, Mapping) or is_series(values)):
        return False
    names = {users.name for users in problem.classes}
    named = [key for key, _ in values.items() if key in names]
    twins = [key for key in named if key in problem.network.link_ids.tolist()]
    if any(np.isscalar(values[key]) for key in twins):
        raise InputError(f"{twins[0]!r} names both a class and a link. Rename the class.")
    return bool(named)


def in_class_order(values: Any, problem: Problem, name: str) -> list[Any]:
    """The values of a dict or Series keyed by class, with None for a class that it leaves out."""
    given, names = {str(key): value for key, value in values.items()}, class_names(problem)
    if strangers := given.keys() - set(names):
        raise InputError(f"{name} names the class {min(strangers)!r}, but the classes are {names}.")
    if len(given) < len(values):
        raise InputError(f"{name} lists a class twice. List it once.")
    return [given.get(users) for users in names]


def rows_by_class(table: Any, problem: Problem) -> Any:
    """A table with classes along one axis, as a dict from each to its values by link."""
    names = {users.name for users in problem.classes}
    for side in (table, table.T):
        if names & set(side.columns) and "link" not in Labels.of(side.columns).subjects:
            if not side.columns.is_unique:
                raise InputError("tolls lists a class twice. List it once.")
            return dict(side.items())
    if not any(Labels.of(axis).is_default for axis in table.axes):
        raise InputError(
            f"tolls is a table, so one of its axes must name the classes {class_names(problem)}."
        )
    return table
