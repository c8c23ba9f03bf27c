"""What varies across a batch: checking it, and applying one scenario to a problem."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._programs import is_traced
from ...errors import InputError
from ...labels.index import is_frame, is_labelled
from ...model.demand import share_of
from ...model.periods import is_factor
from ...model.problem import Problem
from ..arguments import shaped_tolls
from .parameters import Demands, stacked_demands, stacked_parameters, stacked_per_link
from .stacking import Stacker
from .tolls import rows_if_one_set, stacked_tolls


class Scenarios(eqx.Module):
    """Arrays with the scenario as their first axis, or one scenario's slices of them."""

    tolls: Array | None
    demand: tuple[Demands, ...] | None
    cost: dict[str, Array] | None
    closed: Array | None
    background: Array | None = None
    turns: Array | None = None

    @staticmethod
    def of(
        problem: Problem,
        tolls: Any,
        demand: Any,
        cost: Any,
        closed: Any,
        background: Any = None,
        turns: Any = None,
    ) -> "Scenarios":
        """Shapes are checked here. Values are not: a bad one fails its own scenario alone."""
        others = demand, cost, closed, background, turns
        if tolls is not None and any(each is not None for each in others):
            rows = rows_if_one_set(tolls, problem)
            if rows is not None and len(rest := Scenarios.of(problem, None, *others)) != rows:
                shared = shaped_tolls(tolls, problem)
                return replace(rest, tolls=jnp.broadcast_to(shared, (len(rest), *shared.shape)))
        stacker = Stacker(problem)
        scenarios = Scenarios(
            None if tolls is None else stacked_tolls(stacker, tolls),
            None if demand is None else stacked_demands(stacker, demand),
            None if cost is None else stacked_parameters(stacker, problem.cost, cost, "cost"),
            None if closed is None else _masks(stacker, closed),
            None
            if background is None
            else stacked_per_link(stacker, background, "background", problem.background),
            None if turns is None else _penalties(stacker, turns),
        )
        sizes = {
            jax.tree_util.keystr(path)[1:]: len(leaf) for path, leaf in jax.tree.leaves_with_path(scenarios)
        }
        if not sizes:
            raise InputError(
                "A batch needs something to vary: tolls, demand, cost, closed, background or turns."
            )
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise InputError(f"Every argument must have the same, positive number of scenarios, not {sizes}.")
        _require_no_conflict(scenarios, problem)
        return scenarios

    def __len__(self) -> int:
        return len(jax.tree.leaves(self)[0])

    def typical(self) -> "Scenarios":
        """The mean of the finite values, with only the closures that all scenarios share."""

        def mean(values: Array) -> Array:
            if values.dtype == bool:
                return values.all(0)
            finite = jnp.isfinite(values)
            return jnp.where(finite, values, 0).sum(0) / jnp.maximum(finite.sum(0), 1)

        return jax.tree.map(mean, self)

    def apply(self, problem: Problem) -> tuple[Problem, Array]:
        """The problem and the tolls of one scenario."""
        if self.cost is not None:
            problem = problem.replace(cost=problem.cost.replace(**self.cost))
        if self.closed is not None:
            problem = problem.replace(fixed_cost=jnp.where(self.closed, jnp.inf, problem.fixed_cost))
        if self.background is not None:
            problem = problem.replace(background=self.background)
        if self.turns is not None and problem.turns is not None:
            problem = problem.replace(turns=problem.turns.replace(penalty=self.turns))
        if self.demand is not None:
            pairs = list(zip(problem._users, self.demand, strict=True))
            factors = {str(users.name): change for users, change in pairs if _is_factor(change)}
            problem = problem._with_demands(
                [_varied(users.demand, change, problem) for users, change in pairs],
                periods=[period._grown(factors, problem._users) for period in problem.periods],
            )
        return problem, shaped_tolls(self.tolls, problem)


def _is_factor(change: Demands, axes: int = 0) -> bool:
    return isinstance(change, jax.Array) and change.ndim == axes


def _varied(demand: Any, change: Demands, problem: Problem) -> Any:
    if isinstance(change, dict):
        return demand.replace(**change)._on(problem.network)
    if change is not None and _is_factor(change):
        # A function's negative trips would be clipped, and the scenario would not fail.
        return share_of(demand, jnp.where(change < 0, jnp.nan, change) if callable(demand) else change)
    return demand if change is None else change


def _require_no_conflict(scenarios: Scenarios, problem: Problem) -> None:
    """A period's own values take the place of the problem's, so it would ignore those of the scenarios."""
    for period in problem.periods:
        own = [f"cost[{name!r}]" for name in period.cost or () if name in (scenarios.cost or ())]
        own += ["background"] * (period.background is not None and scenarios.background is not None)
        for users, change in zip(problem._users, scenarios.demand or (), strict=False):
            if not (change is None or _is_factor(change, 1) or is_factor(period._demand_of(users))):
                own.append("demand, except by a factor,")
        if own:
            raise InputError(
                f"Varying {own[0]} by scenario does not combine with period {period.name}, which has its "
                "own. Solve those days one by one, or use jax.vmap over solve."
            )


def _penalties(stacker: Stacker, penalties: Any) -> Array:
    network, turns = stacker.problem.network, stacker.problem.turns
    if turns is None:
        raise InputError("The problem lists no turns. List those that vary, with problem.replace(turns=...).")
    if is_frame(penalties) and is_labelled(penalties):
        across = all(isinstance(turn, tuple) for turn in penalties.columns)
        rows = penalties if across else penalties.T
        if all(isinstance(turn, tuple) for turn in rows.columns):
            penalties = dict(rows.iterrows())
        elif is_labelled(penalties.iloc[0]):
            raise InputError("turns is a table, so one of its axes must name turns, as (node, node, node).")
    elif isinstance(penalties, Mapping) and all(isinstance(turn, tuple) for turn in penalties):
        penalties = turns.penalties(
            {turn: stacker.listed(each, "turns") for turn, each in penalties.items()}, network
        )
    return stacker.stacked(
        penalties, "turns", [(len(turns.rows),)], lambda one: turns.penalties(one, network)
    )


def _masks(stacker: Stacker, closed: Any) -> Array:
    network = stacker.problem.network
    if is_frame(closed):
        if not all(dtype.kind == "b" for dtype in closed.dtypes):
            raise InputError("closed is a table, so it must hold True or False for each scenario and link.")
        closed = np.asarray(stacker.by_link(closed, "closed", False), bool)
    closed = stacker.listed(closed, "closed")
    if getattr(closed, "dtype", None) == bool or is_traced(closed):  # noqa: E721
        if closed.shape[1:] != (network.num_links,):
            raise InputError(
                f"closed has shape {closed.shape}. A mask must be (scenarios, {network.num_links})."
            )
        return jnp.asarray(closed, bool)
    if not isinstance(closed, Collection) or isinstance(closed, str):
        raise InputError("closed needs a list of links for each scenario, as in [[], [7], [(1, 2), (2, 1)]].")
    for links in closed:
        if isinstance(links, tuple) and len(links) == 2 and not any(map(np.ndim, links)):
            raise InputError(
                f"In closed, {links} is ambiguous. Write [{links}] for one link, or {list(links)} for two."
            )
    masks = np.zeros((len(closed), network.num_links), bool)
    for mask, links in zip(masks, closed, strict=True):
        mask[network.link_index([] if links is None else links)] = True
    return jnp.asarray(masks)
