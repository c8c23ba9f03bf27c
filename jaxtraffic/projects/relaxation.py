"""Planes over the choices that bound the objective, each from one assignment solved to any gap.

Let T be the objective, in a unit that makes its congestion term `flow * time`, and B Beckmann's objective.
For a share s in (0, 1] and a choice y, let F(s, y) be the least `s * T + (1 - s) * B` over all flows. The
equilibrium is one such flow, and its B is F(0, y). So its T is at least `(F(s, y) - (1 - s) * F(0, y)) / s`.
A share of one gives the system optimum. Smaller shares use the fact that drivers are selfish.

A *floor* lies below F(s, y): it is the Lagrangian dual at a solve's link costs, which any costs make valid.
A *ceiling* lies above F(0, y): it is B at a solve's flows, which any choice with their links can carry.
Both are sums over the links, so they are linear in y where each link has one project. A day's planes
are the sums of its hours'.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..design.day import average_hours, hours_of
from ..design.objectives import Goal
from ..design.optimum import heeding_delay
from ..equilibrium.solve import solve
from ..model.choice_demand import DestinationChoice, ModeChoice
from ..model.cost import BPR, Akcelik, Conical
from ..model.cost_by_link import CostByLink
from ..model.demand import ExponentialDemand, LinearDemand
from .candidates import Candidates, Choice, Floats
from .hour import Hour, Terms, in_chunks, priced
from .values import Values, exceeds

_CONVEX_COSTS = (BPR, Conical, Akcelik)  # INRETS's slope falls at capacity.
_CONCAVE_BENEFITS = (LinearDemand, ExponentialDemand, ModeChoice, DestinationChoice)
_MOST_SHARING = 8  # Projects on one link. Each doubles the capacities that it can have.


def why_no_bound(candidates: Candidates, goal: Goal) -> str | None:
    """The feature for which no valid bound is known, if there is one."""
    problem = candidates.whole
    costs = problem.cost.functions.values() if type(problem.cost) is CostByLink else [problem.cost]
    demands = [
        users.demand for hour in average_hours(problem) for users in hour._users if callable(users.demand)
    ]
    reasons = {
        "this objective": goal.name not in ("total_time", "welfare"),
        "total time where demand responds": goal.name == "total_time" and problem.is_elastic,
        "an externality that depends on time": goal.name == "welfare"
        and any(each._depends_on_time for each in priced(problem)),
        "logit routes": problem.route_choice is not None,
        "this cost function": any(type(cost) not in _CONVEX_COSTS for cost in costs),
        "a demand function of your own": any(type(demand) not in _CONCAVE_BENEFITS for demand in demands),
        f"more than {_MOST_SHARING} projects on one link": (
            np.count_nonzero(candidates.added, axis=0).max(initial=0) > _MOST_SHARING
        ),
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


class Relaxation:
    """Floors and ceilings in the objective's unit, each as a constant followed by a slope per project.

    Attributes:
        has_ceilings: Whether an equilibrium minimises B over all flows of its trips, or of trips that respond
            within their hour. Under caps, tariffs or a choice of time it does not.
    """

    def __init__(self, values: Values, gap: float | None, centre: Choice):
        """`centre` is a good choice, around which the planes should fit best."""
        self.values, self.candidates, self.gap = values, values.candidates, gap
        problem = self.candidates.whole
        self._choice: Any = problem.time_choice
        self._lengths = hours_of(problem)
        self.has_ceilings = not (problem.caps or problem.tariffs or self._choice)
        hours, is_welfare = average_hours(problem), values.goal.name == "welfare"
        if self._choice:
            stated = np.array([[users.demand for users in hour._users] for hour in hours])
            self._trips = np.tensordot(self._lengths, stated, 1)
            # Any costs give a floor, and those of the system optimum's trips give a close one.
            optimum = solve(
                heeding_delay(self.candidates.built(centre), 1.0), start=values.start, **values.settings
            )
            trips = np.reshape(optimum.demand, stated.shape) if optimum.converged else stated
            hours = [hour._with_demands(list(own)) for hour, own in zip(hours, trips, strict=True)]
        self._hours = [Hour(self.candidates.on(hour), is_welfare) for hour in hours]
        if self._choice:
            at_no_cost = self._choice._trips(*map(jnp.asarray, (self._trips, self._lengths, 0 * stated)))
            most = 2 * self._lengths @ np.sum(at_no_cost, (2, 3)) @ self._hours[0].pce
            for hour, length in zip(self._hours, self._lengths, strict=True):
                hour.most_flow = most / length

    def planes(self, share: Floats, point: Floats, lower: Choice, upper: Choice) -> Floats:
        """For each box, a floor, or with a share of zero a ceiling, from a solve at `point`.

        That builds each project in part. For a floor it must open every link that `upper` does, and for a
        ceiling only those of `lower`. A solve that fails gives a plane at infinity that bounds nothing.
        """
        start, settings = self.values.start, self.values.settings
        starts = [start[name] for name in start.period_names] or [start]
        found = [
            hour.terms(share, point, lower, upper, start=own, gap=self.gap, **settings)
            for hour, own in zip(self._hours, starts, strict=True)
        ]
        planes = np.tensordot(self._lengths, [terms.planes for terms in found], 1)
        surplus, pce = found[0].weight * self._surplus(found), self._hours[0].pce
        outwards, rounding = np.where(share == 0, 1, -1), 256 * np.finfo(start.flow.dtype).eps
        planes[:, 0] += outwards * rounding * (np.abs(planes).sum(1) + np.abs(surplus) @ pce) - surplus @ pce
        # If trips lack a route with all of a box's links open, it has no choice of any value.
        unassigned = sum(terms.unassigned for terms in found)
        strands = exceeds(unassigned, start) & (self._choice is None)
        void = strands | ~np.isfinite(planes).all(1)
        planes[void] = 0
        planes[void, 0] = np.where(strands, np.inf, outwards * np.inf)[void]
        return self._hours[0].unit * planes

    def _surplus(self, found: list[Terms]) -> Floats:
        """The day's, by member and class, in units of cost."""
        if self._choice is None:
            each = [hour.surplus(terms.od_cost) for hour, terms in zip(self._hours, found, strict=True)]
            return np.tensordot(self._lengths, each, 1)
        of_day = jax.vmap(partial(self._choice._surplus, self._trips, self._lengths))
        return in_chunks(of_day, np.stack([terms.od_cost for terms in found], 1)).sum((2, 3))
