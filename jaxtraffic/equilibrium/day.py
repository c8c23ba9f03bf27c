"""A problem with periods in the terms of the graph: an assignment for each, and the choice among them."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._programs import is_traced
from .._records import Record
from ..errors import InputError
from ..model import validation
from ..model.alignment.aligned import without_layout
from ..model.problem import Problem
from ..model.time_choice import TimeChoice
from .assignment import Assignment, Start
from .shortest_paths.graph import Graph


class Day(Record):
    """The periods share one graph, so theirs are None. They are alike in structure, and can be stacked."""

    graph: Graph
    periods: tuple[Assignment, ...]
    hours: Float[Array, " period"]
    choice: TimeChoice | None
    skip_unreachable: Bool[ArrayLike, ""]

    @staticmethod
    def of(problem: Problem, tolls: Array, skip_unreachable: bool) -> "Day":
        choice = problem.time_choice
        # With a choice, trips that have no route in their own period may find one in another.
        skip = skip_unreachable or choice is not None
        periods = [
            Assignment.of(problem.during(name), own, skip)
            for name, own in zip(problem.period_names, tolls, strict=True)
        ]
        if len({jax.tree.structure(period.demands) for period in periods}) > 1:
            raise InputError(
                "A class's demand must be of one kind in all periods: matrices, or the same kind of function."
            )
        is_valid: Any = validation.is_valid(problem) if is_traced(problem) else np.True_
        hours = [period.hours for period in problem.periods]
        return Day(
            periods[0].graph,
            tuple(replace(each, graph=None, is_valid=each.is_valid & is_valid) for each in periods),  # type: ignore[arg-type]
            (jnp if is_traced(hours) else np).stack(hours),  # type: ignore[arg-type]
            choice and without_layout(choice)._copy(periods=None),
            np.bool_(skip_unreachable),
        )

    @property
    def assignments(self) -> list[Assignment]:
        return [replace(period, graph=self.graph) for period in self.periods]

    @property
    def demands(self) -> tuple[Any, ...]:
        """By period, and within that by class."""
        return tuple(demand for period in self.periods for demand in period.demands)

    def or_cold(self, starts: tuple[Start, ...] | None) -> tuple[Array, ...]:
        pairs = zip(self.assignments, starts or (None,) * len(self.periods), strict=True)
        return tuple(period.or_cold(start) for period, start in pairs)


def lower(
    problem: Problem, tolls: Array, skip_unreachable: bool, *, may_fold: bool = True
) -> Assignment | Day:
    if problem.periods:
        return Day.of(problem, tolls, skip_unreachable)
    return Assignment.of(problem, tolls, skip_unreachable, may_fold=may_fold)
