"""Typical sizes of tolls, by any periods, class and link. A search measures its steps in them."""

import jax
import jax.numpy as jnp
import numpy as np

from ..equilibrium.result import Equilibrium
from ..model.problem import Problem
from .day import average_hours, hours_of, with_period_axis
from .variables import Floats

# Added to each link's relative slope: a link that is uncongested now may congest later, and the drivers who
# leave it meet the slopes of other links.
_SHARED_SLOPE = 0.1
# Likewise a quiet period may fill, so its mean slope counts as at least this fraction of the day's.
_QUIETEST = 0.1


def in_money(problem: Problem, time: Floats) -> Floats:
    """What a time on each link is worth to each class, after any axis for periods."""
    return np.einsum("u,...l->...ul", [float(users.value_of_time) for users in problem._users], time)


def trip_price(problem: Problem, eq: Equilibrium) -> Floats:
    """Half the cost of an average trip."""
    trips = np.einsum("p,p...->p...", hours_of(problem), with_period_axis(eq, eq.demand))
    costs = with_period_axis(eq, eq.od_cost)
    made = (trips > 0) & (costs > 0) & np.isfinite(costs)
    typical = np.average(costs[made], weights=trips[made]) if made.any() else 1.0
    return in_money(problem, np.full(problem.network.num_links, typical / 2))


class Congestion:
    """How steeply times rise at an equilibrium's flows.

    Attributes:
        delay: The delay that one more car causes on a link, as a mean over the traffic.
        prices: Tolls of the size of marginal-cost tolls, in proportion to the root of each link's slope.
            In these units the Hessian of total time is close to a multiple of a projection, so a gradient
            step is close to a Newton step however many links are tolled. The Hessian grows with a
            period's hours, so its prices shrink with their root.
        curvature: In the same units, the typical second derivative of Beckmann's objective, in one period's
            prices.
    """

    def __init__(self, problem: Problem, eq: Equilibrium):
        flow, hours = with_period_axis(eq, eq.flow), hours_of(problem)[:, None]
        slope, traffic = np.stack(list(map(_slope, average_hours(problem), flow))), hours * flow
        self.delay = float((traffic * slope * flow).sum() / (traffic.sum() or 1))
        self.prices, self.curvature = trip_price(problem, eq), 0.0
        if self.delay:
            mean_slope = float((traffic * slope).sum() / traffic.sum())
            by_period = [own @ steep / (own.sum() or 1) for own, steep in zip(flow, slope, strict=True)]
            shared = _SHARED_SLOPE * np.maximum(np.array(by_period)[:, None] / mean_slope, _QUIETEST)
            time = self.delay * np.sqrt((slope / mean_slope + shared) * hours.mean() / hours)
            self.prices = in_money(problem, time.reshape(eq.flow.shape))
            self.curvature = float(hours.mean()) * self.delay**2 / mean_slope


def _slope(problem: Problem, flow: Floats) -> Floats:
    _, slope = jax.jvp(problem.link_time, (jnp.asarray(flow),), (jnp.ones(flow.shape),))
    return np.abs(np.nan_to_num(np.asarray(slope, float), nan=0, posinf=0, neginf=0))
