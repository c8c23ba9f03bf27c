"""The tolls of a batch: a set for each scenario, or one for all."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import InputError
from ...labels.index import is_frame, is_series, is_table
from ...model.by_period import in_period_order, is_keyed_by
from ...model.problem import Problem
from ...model.tolls import align_tolls, class_names, in_class_order, names_classes
from ...model.values import as_floats
from ..arguments import shaped_tolls
from .parameters import stacked_per_link
from .stacking import Stacker, stack


def rows_if_one_set(tolls: Any, problem: Problem) -> int | None:
    """If `solve` could take these tolls, their rows by period or class, which could also be scenarios."""
    if _has_no_rows(tolls, problem):
        return 0
    is_array = isinstance(tolls, np.ndarray | Array)
    return len(tolls) if is_array and len(tolls) == (len(problem.periods) or len(problem.classes)) else None


def _has_no_rows(tolls: Any, problem: Problem) -> bool:
    """Whether `tolls` has no axis but the links', and any that a dict by class or by period gives."""
    if isinstance(tolls, Mapping) and is_keyed_by(tolls, [*class_names(problem), *problem.period_names]):
        return all(_has_no_rows(own, problem) for own in tolls.values())
    if is_frame(tolls) or not (isinstance(tolls, Mapping | list | tuple) or is_series(tolls)):
        return np.ndim(tolls) < 2
    entries = tolls if isinstance(tolls, list | tuple) else [own for _, own in tolls.items()]
    return not any(is_table(own) or isinstance(own, list | tuple) or np.ndim(own) for own in entries)


def stacked_tolls(stacker: Stacker, tolls: Any) -> Array:
    """With the scenario first, and then the axes of `shaped_tolls`."""
    return _of_days(stacker, tolls) if stacker.problem.periods else _of_hours(stacker, tolls)


def _of_hours(stacker: Stacker, tolls: Any) -> Array:
    problem = stacker.problem
    links, classes = problem.network.num_links, len(problem.classes)
    if names_classes(tolls, problem):
        by_class = in_class_order(tolls, problem, "tolls")
        each = [
            0.0 if own is None else stacked_per_link(stacker, own, "tolls", 0.0, [(links,)])
            for own in by_class
        ]
        return as_floats(stack(each, "tolls", axis=1))
    shapes: list[tuple[int, ...]] = [(links,), (classes, links)] if classes else [(links,)]
    return stacker.stacked(
        stacker.by_link(tolls, "tolls", 0.0), "tolls", shapes, lambda one: align_tolls(one, problem)
    )


def _of_days(stacker: Stacker, tolls: Any) -> Array:
    problem = stacker.problem
    names = problem.period_names

    def by_class(rows: Array) -> Array:
        """With a class axis after the first, so that no other can be broadcast to it."""
        return rows[:, None] if problem.classes and rows.ndim == 2 else rows

    if is_keyed_by(tolls, names):
        rows = in_period_order(tolls, names, "tolls")
        each = [0.0 if own is None else by_class(_of_hours(stacker, own)) for own in rows]
        array = as_floats(stack(each, "tolls", axis=1))
    elif isinstance(tolls, list | tuple):
        array = as_floats(stack([by_class(shaped_tolls(own, problem)) for own in tolls], "tolls"))
    elif is_table(tolls):
        array = by_class(_of_hours(stacker, tolls))[:, None]
    elif (array := as_floats(tolls, "tolls")).ndim < 2:
        raise InputError(f"tolls has shape {array.shape}. In a batch it needs an axis for the scenarios.")
    elif array.ndim == 2:
        if len(array) == len(names) > 1:
            raise InputError(
                "tolls has a row for each period, or for each scenario. For one set of tolls by period, pass "
                "dict(zip(problem.period_names, tolls)). For a set in each scenario, pass list(tolls)."
            )
        array = array[:, None]
    if array.ndim == 4 and array.shape[2] == 1 and problem.classes:
        return jnp.asarray(array[:, :, 0])
    return array
