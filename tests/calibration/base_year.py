"""A town whose true delay and matrix are known, and observations of it."""

import numpy as np
import pandas as pd

import jaxtraffic as jt

from ..equilibrium.networks import town

KIND = np.arange(24) % 2
TRUTH = np.array([[0.3, 0.5], [3.0, 2.5]])  # b and power, by kind
SPREAD = np.array([0.2, 0.15, 0.15, 0.25])
ROUTES = [
    [1, 2],
    [3, 4],
    [5, 6],
    [7, 10],
    [8, 11],
    [9, 12],
    [14, 13],
    [18, 17],
    [22, 19],
    [24, 21],
    [1],
    [16],
]
FITTED = {"cost": ("b", "power"), "by": KIND}


def with_delay(problem, b, power):
    return problem.replace(cost=problem.cost.replace(b=np.asarray(b)[KIND], power=np.asarray(power)[KIND]))


PRIOR = with_delay(town(), [0.15, 0.15], [4.0, 4.0])


def disturbed(z):
    """The prior's matrix with standard normal errors: one in all, and one by origin, destination and cell."""
    total, origin, destination, cell = SPREAD
    return PRIOR.demand * np.exp(
        total * z[0] + origin * z[1:5, None] + destination * z[None, 5:9] + cell * z[9:].reshape(4, 4)
    )


def modelled(eq):
    return np.r_[eq.flow, [np.asarray(eq.time)[np.array(route) - 1].sum() for route in ROUTES]]


def observe(seed, noise=1.0):
    """Counts and journeys, whose stated errors are right if `noise` is 1."""
    random = np.random.default_rng(seed)
    true = modelled(jt.solve(with_delay(PRIOR, *TRUTH).replace(demand=disturbed(random.normal(size=25)))))
    error = np.r_[0.02 + 0.03 * true[:24], 0.02 * true[24:]]
    observed = np.abs(true + noise * error * random.normal(size=len(true)))
    rows = pd.DataFrame({"links": [*range(1, 25), *ROUTES], "observed": observed, "error": error})
    return rows[:24], rows[24:]
