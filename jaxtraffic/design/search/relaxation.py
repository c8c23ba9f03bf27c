"""A smooth approximation of total cost that also responds to unused routes, and a bound on the objective.

Let F be the total cost, B Beckmann's objective and V(z) the least of B(v) + z·v over all flows v. Relaxing
the equilibrium condition B(v) + z·v = V(z) into a penalty of weight 1 / w gives the function of the tolls

    P(z) = [min over v of (w F(v) + B(v) + z·v) - V(z)] / w.

It lies between F at the system optimum and F at equilibrium, and rises to the latter as w falls to zero.
The inner minimum is the equilibrium of drivers who count a share w / (1 + w) of the delay that they cause.
So P and its gradient take two solves and no linear system.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from ...equilibrium.result import Equilibrium
from ...errors import InputError
from ...model.cost import BPR
from ...model.problem import Problem
from ..bilevel import Bilevel
from ..day import average_hours, hours_of, with_period_axis
from ..external_costs import ExternalCost, has_potential
from ..objectives import Goal
from ..optimum import heeding_delay, scaled_if_finite
from ..scales import Congestion
from ..variables import Floats, TollVariables

# P's error is of second order in the flows' error, so this leaves many more digits than a choice needs.
_ROUGH_GAP = 1e-8
# The slope of marginal cost divided by that of time, for the usual BPR power of 4.
_STEEPENING = 5
_CONVEXITY_SAMPLES = 512


class Relaxation:
    """P less the optimum's cost, as a function of the prices and of the weight w.

    F counts car units, and is the total time or else the cost that `system_optimum` minimises.

    Attributes:
        bound: A value of the goal that no tolls can beat, or NaN.
        counted: The problem, with externalities only if F counts them.
        is_usable: Whether P exists and there is congestion for it to relieve.
        is_like_goal: Whether F is the goal, but for a factor on each class.
        is_exact: Whether those factors are equal.
        scale: The size of a typical change in each price.
    """

    def __init__(self, bilevel: Bilevel, variables: TollVariables, goal: Goal):
        self.bilevel, self.variables, self.problem = bilevel, variables, bilevel.problem
        self.time_alone = goal.name != "welfare" and not self.problem.is_elastic
        self.counted = self.problem.replace(externalities=None) if self.time_alone else self.problem
        self.pce = np.array([float(users.pce) for users in self.problem._users])
        self.value_of_time = np.array([float(users.value_of_time) for users in self.problem._users])
        self.is_like_goal = goal.name == ("total_time" if self.time_alone else "welfare")
        self.heeding = cache(self._heeding)
        self.plain = self.relaxed = bilevel.baseline
        self.bound, self.is_usable, self.is_exact = np.nan, False, False
        if goal.name == "revenue" or self.problem.route_choice or np.isnan(bilevel.baseline.beckmann):
            return
        if not has_potential(self.counted):
            return
        optimum = self._solve(self.heeding(1.0), np.zeros(self.plain.tolls.shape), self.plain)
        if optimum is None:
            return
        self.optimum, self.least = optimum, self._potential(optimum)
        congestion = Congestion(self.problem, optimum)
        self.scale, self._curvature = variables.mean(congestion.prices), congestion.curvature
        self._curvature *= 1 if variables.by_period else len(variables.hours)
        self.is_usable = congestion.curvature > 0 and not (self.problem.caps or self.problem.tariffs)
        if self.is_like_goal:
            self._compare_with_goal()

    def __call__(self, x: Floats, weight: float) -> tuple[float, Floats] | None:
        """The value and its gradient, or None if a solve fails."""
        share, tolls = weight / (1 + weight), self.variables.host_tolls(x)
        gap = max(self.bilevel.settings.get("gap") or 0, _ROUGH_GAP, 100 * float(jnp.finfo(float).eps))
        plain = self._solve(self.problem, tolls, self.plain, gap=gap)
        relaxed = self._solve(self.heeding(share), (1 - share) * tolls, self.relaxed, gap=gap)
        if plain is None or relaxed is None:
            return None
        self.plain, self.relaxed = plain, relaxed
        value = ((1 + weight) * self._potential(relaxed) - self._potential(plain)) / weight - self.least
        moved = np.asarray(relaxed.class_flow, float) - np.asarray(plain.class_flow, float)
        return value, self.variables.total(moved * (self.pce / self.value_of_time)[:, None]) / weight

    def curvature(self, weight: float) -> float:
        """A typical second derivative of P, in units of `scale`."""
        return self._curvature / (weight + 1 / _STEEPENING)

    def _solve(
        self, problem: Problem, tolls: Floats, start: Equilibrium, **settings: float
    ) -> Equilibrium | None:
        try:
            eq = self.bilevel.try_solve(problem, tolls, start, **settings)
        except InputError:  # A subsidy has made a cost negative.
            return None
        return eq if eq.converged else None

    def _compare_with_goal(self) -> None:
        """Set `is_exact` and `bound`.

        The goal may weight classes unequally; the least weight gives a bound.
        """
        weights = (1 if self.time_alone else self.value_of_time) / self.pce
        self.is_exact = bool(np.ptp(weights) <= 1e-12 * weights.min())
        if (self.is_exact or not self.problem.is_elastic) and _is_convex(self.counted, self.optimum):
            # The computed optimum may exceed the true minimum by up to its absolute gap.
            error = abs(float(self.optimum.gap)) * _cost_of_trips(self.problem, self.optimum) @ self.pce
            self.bound = float((1 if self.time_alone else -1) * weights.min() * (self.least - error))

    def _heeding(self, share: float) -> Problem:
        """The problem whose Beckmann objective is `share * F + (1 - share) * B`."""
        problem = heeding_delay(self.counted, share)
        if not self.time_alone:
            return problem
        classes = [
            users
            if (own := users.operating_cost) is None
            else users.replace(operating_cost=(1 - share) * own)
            for users in problem.classes
        ]
        return problem.replace(fixed_cost=scaled_if_finite(problem.fixed_cost, 1 - share), classes=classes)

    def _potential(self, eq: Equilibrium) -> float:
        """What an equilibrium minimises: Beckmann's objective, less the benefit of any elastic trips."""
        if not self.problem.is_elastic:
            return float(eq.beckmann)
        surplus = np.asarray(eq.origin_surplus, float).reshape(len(self.pce), -1).sum(1)
        return float(eq.beckmann) - float(
            self.pce @ (surplus / self.value_of_time + _cost_of_trips(self.problem, eq))
        )


def _cost_of_trips(problem: Problem, eq: Equilibrium) -> Floats:
    """By class, over the whole day."""
    paid = np.asarray(eq.demand, float) * np.nan_to_num(np.asarray(eq.od_cost, float), posinf=0)
    hours = hours_of(problem)
    return hours @ paid.reshape(len(hours), len(problem._users), -1).sum(2)


def _is_convex(problem: Problem, optimum: Equilibrium) -> bool:
    """Whether each link's marginal cost rises with its flow. If not, the optimum may be a local one."""
    if type(problem.cost) is BPR and not ExternalCost.of(problem, varying=True).parts:
        return True
    hours, pce = hours_of(problem), with_period_axis(optimum, optimum.pce)[0]
    car_units = np.asarray(optimum.demand).reshape(len(hours), len(pce), -1).sum(2) @ pce
    # With a choice of time, all the day's trips might travel in one period.
    most = hours @ car_units / hours if problem.time_choice else car_units
    return all(map(_rises, average_hours(heeding_delay(problem, 1.0)), most))


def _rises(problem: Problem, most: float) -> bool:
    """Whether each link's time rises with its flow, up to `most`."""

    def time(flow: jax.Array) -> jax.Array:
        return problem.link_time(jnp.full_like(problem.background, flow))

    costs = np.asarray(jax.jit(jax.vmap(time))(most * np.geomspace(1e-6, 1, _CONVEXITY_SAMPLES)))
    return bool((costs[1:] >= costs[:-1] * (1 - 100 * np.finfo(costs.dtype).eps)).all())
