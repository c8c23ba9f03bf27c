"""Each model of demand, routes and cost gives back a truth that was observed exactly."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from ..equilibrium.periods.conftest import THETA, three_periods
from .base_year import PRIOR, ROUTES

pytestmark = pytest.mark.slow
TOTAL_ONLY = {"origin": 0, "destination": 0, "cell": 0}


class Quadratic(eqx.Module):
    free_time: jax.Array
    b: jax.Array

    def __call__(self, flow):
        return self.free_time * (1 + self.b * (flow / 12) ** 2)


def fixed(trips, b):
    return PRIOR.replace(demand=trips * PRIOR.demand, cost=PRIOR.cost.replace(b=b))


def linear(trips, b):
    return fixed(1, b).replace(
        demand=jt.LinearDemand(1.5 * trips * PRIOR.demand, 0.05 * trips * PRIOR.demand)
    )


def choice_of_time(trips, b):
    choice = jt.TimeChoice.through(jt.solve(three_periods(PRIOR)), THETA, -0.3)
    day = three_periods(fixed(trips, b))
    *others, evening = day.periods
    return day.replace(periods=[*others, evening.replace(demand=trips * evening.demand)], time_choice=choice)


def logit(trips, b):
    return fixed(trips, b).replace(route_choice=jt.Logit(2.0))


def capped(trips, b):
    flow = jt.solve(PRIOR).flow
    return fixed(trips, b).replace(caps=[jt.Cap(0.8 * float(flow.max()), [int(flow.argmax()) + 1])])


def own_cost(trips, b):
    return fixed(trips, b).replace(cost=Quadratic(PRIOR.cost.free_time, jax.numpy.asarray(b)))


def observed_exactly(eq):
    tables = [pd.DataFrame({"links": links, "observed": 1}) for links in (range(1, 25), ROUTES)]
    if eq.period_names:
        tables = [table.merge(pd.Series(eq.period_names, name="period"), how="cross") for table in tables]
        # The second link is closed at midday.
        tables[1] = tables[1][tables[1]["period"] != "midday"]
    exact = jt.validate(eq, *tables)
    return [each.assign(observed=each["modelled"], error=0.01) for each in (exact.counts, exact.journeys)]


@pytest.mark.parametrize("model", [linear, choice_of_time, logit, capped, own_cost])
def test_the_trips_and_the_delay_are_recovered(model):
    truth = jt.solve(model(1.2, 0.3))
    found = jt.calibrate(model(1, 0.15), *observed_exactly(truth), cost="b", spread=TOTAL_ONLY)
    assert found.converged
    assert found.x["b"] == pytest.approx(0.3, rel=1e-3)
    assert 0 < found.parameters["standard_error"].item() < 0.01
    np.testing.assert_allclose(jt.solve(found.problem).demand, truth.demand, rtol=1e-3, atol=1e-9)
    hours = np.reshape(1 if truth.hours is None else truth.hours, (-1, 1, 1))
    assert found.demand_change().loc["trips", "after"] == pytest.approx(
        np.sum(hours * np.asarray(truth.demand)), rel=1e-3
    )
    assert found.summary().loc["rmse_percent", ("fitted", "after")] < 0.1
