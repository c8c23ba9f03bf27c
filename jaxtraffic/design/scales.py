"""Typical sizes of tolls, by class and link. A search measures its steps in them."""

import jax
import jax.numpy as jnp
import numpy as np

from ..equilibrium.result import Equilibrium
from ..model.problem import Problem
from .variables import Floats

# Added to each link's relative slope: a link that is uncongested now may congest later, and the drivers who
# leave it meet the slopes of other links.
_SHARED_SLOPE = 0.1


def in_money(problem: Problem, time: Floats) -> Floats:
    """What a time on each link is worth to each class."""
    return np.outer([float(users.value_of_time) for users in problem._users], time)


def trip_price(problem: Problem, eq: Equilibrium) -> Floats:
    """Half the cost of an average trip."""
    trips, costs = np.asarray(eq.demand), np.asarray(eq.od_cost)
    made = (trips > 0) & (costs > 0) & np.isfinite(costs)
    typical = np.average(costs[made], weights=trips[made]) if made.any() else 1.0
    return in_money(problem, np.full(problem.network.num_links, typical / 2))


class Congestion:
    """How steeply times rise at an equilibrium's flows.

    Attributes:
        delay: The delay that one more car causes on a link, as a mean over the traffic.
        prices: Tolls of the size of marginal-cost tolls, in proportion to the root of each link's slope.
            In these units the Hessian of total time is close to a multiple of a projection, so a gradient
            step is close to a Newton step however many links are tolled.
        curvature: In the same units, the typical second derivative of Beckmann's objective.
    """

    def __init__(self, problem: Problem, eq: Equilibrium):
        _, slope = jax.jvp(problem.link_time, (eq.flow,), (jnp.ones_like(eq.flow),))
        slope, flow = np.abs(np.nan_to_num(slope, nan=0, posinf=0, neginf=0)), np.asarray(eq.flow, float)
        self.delay = float(flow @ (slope * flow) / (flow.sum() or 1))
        self.prices, self.curvature = trip_price(problem, eq), 0.0
        if self.delay:
            mean_slope = float(flow @ slope / flow.sum())
            self.prices = in_money(problem, self.delay * np.sqrt(slope / mean_slope + _SHARED_SLOPE))
            self.curvature = self.delay**2 / mean_slope
