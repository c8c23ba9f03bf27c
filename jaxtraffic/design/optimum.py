"""The system optimum, as the equilibrium of drivers who pay for the delay that they cause."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs import is_traced, program
from ..equilibrium.assignment import Assignment, Solution
from ..equilibrium.externalities import externality_fields
from ..equilibrium.periods.totals import SUMS
from ..equilibrium.result import Equilibrium, demand_functions, remember_demand
from ..equilibrium.solve import solve
from ..equilibrium.totals import measure
from ..errors import ConvergenceError, InputError
from ..model.cost import BPR, PerLink, Requirement, SeparableCost, finite_or_zero
from ..model.periods import Period
from ..model.problem import Problem, refuse, require_problem
from ..model.values import Editable, as_floats
from .day import average_hours
from .external_costs import ExternalCost, has_potential, marginal_harm, with_fixed_harm

# What follows from the costs of trips, which are the same whether drivers heed delay or pay for it.
_OF_TRIPS = "od_cost", "demand", "unassigned", "consumer_surplus", "origin_surplus", "surplus_constant"


def system_optimum(problem: Problem, **options: Any) -> Equilibrium:
    """The flows with the least total cost, and the marginal-cost tolls that make drivers choose them.

    The cost is the sum of `flow * (time + fixed_cost)` and turn delays. Without fixed costs
    that is `total_time`. Operating costs and externalities are added at the value of time. With elastic
    demand the optimum maximises `welfare`. With classes, each vehicle's cost counts in proportion to its car
    units, and `tolls` has a row for each class that makes up for its value of time and the tolls in force.
    Delay to the background flow is not counted. With periods the cost is that of the whole day, and `tolls`
    has the period first.

    The result is the equilibrium that `solve(problem, result.tolls)` finds: its `time` is true travel time.
    It works under `jit`, `vmap` and derivatives. If the total cost is not convex, as it may not be with
    interacting links, the optimum is a local one.

    Args:
        problem: The network, its costs and its demand.
        **options: The keywords of `solve`.
    """
    require_problem(problem)
    if "tolls" in options:
        raise InputError(
            "The system optimum does not depend on tolls. Its result says which ones produce it."
        )
    refuse(problem, "The system optimum", "caps", "tariffs", "route_choice")
    if not has_potential(problem):
        raise InputError(
            "The system optimum does not combine several classes with externalities that depend on time. "
            "Give fixed amounts, or use jt.design_tolls(problem, by_class=True)."
        )
    restate = partial(_under_tolls, problem)
    try:
        return restate(solve(heeding_delay(problem, 1.0), **options))
    except ConvergenceError as error:
        error.result = restate(error.result)
        raise


def external_delay(cost: Any, flow: PerLink, background: PerLink) -> PerLink:
    """The time that one more car on each link adds to all the assigned flow."""
    if isinstance(cost, SeparableCost):
        time, delay = jax.jvp(cost, (flow + background,), (flow,))
    else:
        time, pull_back = jax.vjp(cost, flow + background)
        (delay,) = pull_back(flow)
    # The slope is not finite on a closed link, or for a power below one at zero flow, but nobody is delayed.
    return jnp.where(jnp.isinf(time) | ((flow == 0) & ~jnp.isfinite(delay)), 0, delay)


def heeding_delay(problem: Problem, share: float) -> Problem:
    """The problem in which drivers also count a `share` of the delay that they cause to others.

    They count that share of externalities too, and pay `1 - share` of any tolls. A share of one gives the
    system optimum. Caps and tariffs are dropped.
    """
    harm = ExternalCost.of(problem, varying=True)
    if type(problem.cost) is BPR and not harm.parts and not _may_have_background(problem):
        # The marginal cost of a BPR function is BPR too, so the solver need not be compiled again.
        def steeper(cost: BPR) -> Array:
            return cost.b * (1 + share * cost.power)

        heeded: Any = problem.cost.replace(b=steeper(problem.cost))
        periods = [
            _with_parameter(period, b=steeper(problem.during(period.name).cost))
            if {"b", "power"} & set(period.cost or ())
            else period
            for period in problem.periods
        ]
    else:
        kind = _IntegrableHeededCost if hasattr(problem.cost, "integral") else _HeededCost
        worth = problem._users[0].value_of_time
        heeded = kind(problem.cost, problem.background, as_floats(share), harm, worth)
        periods = [
            period if period.background is None else _with_parameter(period, background=period.background)
            for period in problem.periods
        ]
    # Tolls are transfers and no cost to society, except for an infinite one, which closes a link.
    reduced = partial(jax.tree.map, partial(scaled_if_finite, factor=1 - share))
    classes = [users._copy(tolls=reduced(users.tolls)) for users in problem.classes]
    periods, tolls = [period._copy(tolls=reduced(period.tolls)) for period in periods], reduced(problem.tolls)
    problem = problem.replace(
        cost=heeded, periods=periods, tolls=tolls, classes=classes, caps=None, tariffs=None
    )
    return with_fixed_harm(problem, share) if problem.externalities else problem


def scaled_if_finite(costs: Array, factor: float) -> Array:
    """`factor * costs`, except that infinite costs stay infinite, so that closed links stay closed."""
    return jnp.where(jnp.isinf(costs), costs, factor * finite_or_zero(costs))


def _may_have_background(problem: Problem) -> bool:
    flows = jax.tree.leaves([problem.background, *(period.background for period in problem.periods)])
    return is_traced(flows) or any(np.any(np.asarray(flow)) for flow in flows)


def _with_parameter(period: Period, **parameter: Any) -> Period:
    return period._copy(cost=(period.cost or {}) | parameter)


class _HeededCost(Editable):
    """Its parameters, which a period may change, are those of `cost` and the background flow."""

    cost: Any
    background: PerLink
    share: Array
    harm: ExternalCost  # What depends on time. If there is any, there is only one class.
    value_of_time: Array

    def __call__(self, loaded: PerLink) -> PerLink:
        time, social = self.cost(loaded), self._social if self.harm.parts else self.cost
        unseen = external_delay(social, loaded - self.background, self.background)
        if self.harm.parts:
            unseen += finite_or_zero(social(loaded)) - finite_or_zero(time)
        return time + self.share * unseen

    def replace(self, **changes: Any) -> Self:
        background = changes.pop("background", self.background)
        cost = self.cost.replace(**changes) if changes else self.cost
        return dataclasses.replace(self, cost=cost, background=background)

    def _arguments(self) -> dict[str, Any]:
        own = self.cost._arguments() if isinstance(self.cost, Editable) else {}
        return own | {"background": self.background}

    def _social(self, loaded: PerLink) -> PerLink:
        """Time, plus the externalities that depend on it, in units of time."""
        time = self.cost(loaded)
        return time + self.harm(time)[0] / self.value_of_time if self.harm.parts else time

    def _requirements(self) -> Iterator[Requirement]:
        yield from getattr(self.cost, "_requirements", tuple)()


class _IntegrableHeededCost(_HeededCost):
    def integral(self, loaded: PerLink) -> PerLink:
        total_time = (loaded - self.background) * finite_or_zero(self._social(loaded))
        return (1 - self.share) * self.cost.integral(loaded) + self.share * total_time


def _under_tolls(problem: Problem, marginal: Equilibrium) -> Equilibrium:
    """The same flows, with the marginal cost split into true time and a toll."""
    results = [marginal[name] for name in problem.period_names] or [marginal]
    each = list(map(_restated_hour, average_hours(problem), results))
    fields = each[0]
    if marginal.by_period is not None and marginal.hours is not None:
        fields, totals = _over_periods(each, marginal.hours)
        fields |= totals | {"by_period": marginal.by_period | {name: fields[name] for name in totals}}
    fields |= externality_fields(problem, fields)
    return remember_demand(dataclasses.replace(marginal, **fields), demand_functions(marginal))


def _restated_hour(problem: Problem, marginal: Equilibrium) -> dict[str, Any]:
    untolled = Assignment.of(problem, jnp.zeros_like(marginal.flow))
    flows = marginal.class_flow, marginal.turn_flow, marginal.od_cost, marginal.demand
    delay = external_delay(problem.cost, marginal.flow, problem.background)
    harm = marginal_harm(problem, marginal.class_flow) if problem.externalities else None
    return _measure(untolled, delay, harm, *flows, by_class=bool(problem.classes))


@program
def _over_periods(each: list[dict[str, Any]], hours: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    """The fields of the periods, stacked, and the totals of the day."""
    stacked = jax.tree.map(lambda *values: jnp.stack(values), *each)
    return stacked, {name: hours @ stacked[name] for name in SUMS if name in stacked}


@program
def _measure(
    untolled: Assignment,
    delay: PerLink,
    harm: Array | None,
    on_links: Array,
    on_turns: Array,
    od_cost: Array,
    trips: Array,
    *,
    by_class: bool,
) -> dict[str, Any]:
    tolls = untolled.value_of_time[:, None] * delay[None, :] - finite_or_zero(untolled.class_tolls())
    tolls = tolls if harm is None else tolls + harm
    tolled = eqx.tree_at(lambda assignment: assignment.tolls, untolled, tolls if by_class else tolls[0])
    flow = jnp.hstack([on_links, on_turns]).T * tolled.pce[None, :]
    # The remaining arcs cost nothing, so their flow enters no total.
    arc_map = tolled.graph.arc_map
    flow = arc_map.from_plain(jnp.pad(flow, ((0, len(arc_map.of_plain) - len(flow)), (0, 0))))
    od_cost, trips = (matrix if by_class else matrix[None] for matrix in (od_cost, trips))
    fields = measure(tolled, Solution(flow, od_cost, trips * tolled.pce[:, None, None]), by_class=by_class)
    return {name: values for name, values in fields.items() if name not in _OF_TRIPS}
