"""All projects on one network, in which a choice closes some links and sets the capacity of others."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from copy import copy
from io import IOBase
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ..design.day import average_hours
from ..errors import InputError, naming, warnings_to
from ..labels.index import Labelled
from ..model.periods import Period
from ..model.problem import Problem
from ..model.values import as_floats, on_host
from .project import Project

Floats = NDArray[np.float64]
Choice = NDArray[np.bool_]
"""A truth value for each project along the last axis."""


def build_projects(problem: Problem, projects: Project | Sequence[Project]) -> Problem:
    """The problem with one project or a list of them built, to solve and appraise as an option."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jt.Problem, not {type(problem).__name__}.")
    if isinstance(projects, list | tuple) and not projects:
        return problem
    candidates = Candidates(problem, [projects] if isinstance(projects, Project) else projects)
    return candidates.built(np.ones(len(candidates), bool))


class Candidates:
    """The projects, checked against a problem.

    Attributes:
        whole: The problem with every project's new links, and none of the added capacity.
        new: The rows of the new links.
        owner: The project of each of those.
        widened: The rows of the links that some project adds capacity to.
        added: By project, the capacity that it adds to each of those.
    """

    def __init__(self, problem: Problem, projects: Sequence[Project]):
        if not isinstance(projects, list | tuple) or not all(isinstance(each, Project) for each in projects):
            raise InputError("projects must be a list of jt.Project objects.")
        if not projects:
            raise InputError("There are no projects to choose from. List at least one.")
        self.names = tuple(str(k) if each.name is None else each.name for k, each in enumerate(projects, 1))
        if twins := [name for name in self.names if self.names.count(name) > 1]:
            raise InputError(f"Two projects are called {twins[0]!r}. Give each its own name.")
        self.costs = np.array([each.cost for each in projects])
        self.whole, owner, additions = problem, [], []
        for k, project in enumerate(projects):
            with _naming(self.names[k]):
                additions.append(_additions(problem, project.capacity))
                if project.links is not None:
                    earlier = self.whole.network.num_links
                    self.whole = _with_links(self.whole, problem, project)
                    owner += [k] * (self.whole.network.num_links - earlier)
        self.owner = np.array(owner, np.intp)
        self.new = problem.network.num_links + np.arange(len(owner))
        self.widened = np.array(sorted({row for each in additions for row in each}), np.intp)
        self.added = np.array([[each.get(row, 0.0) for row in self.widened.tolist()] for each in additions])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def has_links(self) -> Choice:
        return np.isin(np.arange(len(self)), self.owner)

    def on(self, hour: Problem) -> "Candidates":
        """The same projects in an average hour of one of the periods of `whole`."""
        twin = copy(self)
        twin.whole = hour
        return twin

    def closed(self, choices: NDArray[Any]) -> NDArray[np.bool_]:
        """By link, whether it belongs to a project of which nothing is built."""
        mask = np.zeros((*choices.shape[:-1], self.whole.network.num_links), bool)
        mask[..., self.new] = choices[..., self.owner] == 0
        return mask

    def capacity(self, choices: NDArray[Any]) -> Floats:
        """By link. A project that is built in part has that part of its capacity."""
        shape = (*choices.shape[:-1], self.whole.network.num_links)
        capacity = np.broadcast_to(np.asarray(self.whole.cost.capacity, float), shape).copy()
        capacity[..., self.widened] += choices @ self.added
        capacity[..., self.new] *= np.where(choices > 0, choices, 1)[..., self.owner]
        return capacity

    def built(self, choice: Choice) -> Problem:
        """The problem with these projects alone. New links keep the ids that they have in `whole`."""
        problem = self.whole
        if self.added[choice].any():
            periods = [
                period.replace(cost={**period.cost, "capacity": self.on(hour).capacity(choice)})  # type: ignore[dict-item]
                if has_own_capacity(period)
                else period
                for period, hour in zip(problem.periods, average_hours(problem), strict=False)
            ]
            cost = problem.cost.replace(capacity=self.capacity(choice))
            problem = problem.replace(cost=cost, periods=periods)
        return problem.remove_links(closed) if (closed := self.closed(choice)).any() else problem

    def rows(self, project: int) -> NDArray[np.intp]:
        """The links that a project builds or widens."""
        return np.r_[self.widened[self.added[project] > 0], self.new[self.owner == project]]


def has_own_capacity(period: Period) -> bool:
    return "capacity" in (period.cost or ())


def _naming(name: str) -> AbstractContextManager[None]:
    return naming(f"Project {name!r}")


def _additions(problem: Problem, capacity: Any) -> dict[int, float]:
    """The capacity to add, by row."""
    if capacity is None:
        return {}
    if not (hasattr(problem.cost, "capacity") and hasattr(problem.cost, "replace")):
        raise InputError("The problem's cost has no capacity to add to. Use a built-in cost.")
    rows = problem.network.labelled_rows(capacity, "capacity")
    amounts = on_host(Labelled.of(capacity, "capacity").values, "capacity")
    if rows is None or amounts.shape != rows.shape or not len(rows):
        raise InputError("capacity needs one or more links, and one number for each.")
    for row, amount in zip(rows, amounts, strict=True):
        if not 0 <= amount < np.inf:
            raise InputError(
                f"It adds a capacity of {amount:g} to {problem.network.describe_link(row)}. "
                "That must be finite, and zero or more."
            )
    return dict(zip(rows.tolist(), amounts.tolist(), strict=True))


def _with_links(whole: Problem, problem: Problem, project: Project) -> Problem:
    """`whole` with the project's links, as they would be if added to `problem`.

    A blank in a table takes the value that all earlier links share, which another project must not change.
    """

    def added_to(target: Problem) -> Problem:
        for source in (project.links, project.options.get("nodes")):
            if isinstance(source, IOBase):  # An open file is read more than once.
                source.seek(0)
        return target.add_links(project.links, **project.options)

    alone = added_to(problem)
    if whole is problem:
        return alone
    with warnings_to(lambda _: None):
        wider = added_to(whole)
    count = alone.network.num_links - problem.network.num_links

    def with_own(values: Any, own: Any) -> Any:
        if np.shape(values) != (wider.network.num_links,):
            return values
        return as_floats(np.r_[np.asarray(values)[:-count], np.resize(own, alone.network.num_links)[-count:]])

    leaves, structure = jax.tree.flatten(wider.cost)
    cost = jax.tree.unflatten(structure, map(with_own, leaves, jax.tree.leaves(alone.cost)))
    return wider.replace(cost=cost, fixed_cost=with_own(wider.fixed_cost, alone.fixed_cost))
