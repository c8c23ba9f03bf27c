"""The relaxation against differences and its two limits, and the bound against closed forms."""

import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.design.bilevel import Bilevel
from jaxtraffic.design.objectives import NAMED
from jaxtraffic.design.search.relaxation import Relaxation, _is_convex
from jaxtraffic.design.variables import TollVariables
from jaxtraffic.optimize.options import SearchOptions
from jaxtraffic.optimize.task import Task

from ..test_closed_forms import two_routes
from .test_plan import twin_routes

pytestmark = pytest.mark.slow
CASES = {
    "time": (two_routes().replace(fixed_cost=[1, 0, 0]), "total_time", 162.5),
    # The fixed cost moves the optimum to 14 / 3 on the first route.
    "cost": (two_routes().replace(fixed_cost=[1, 0, 0]), "welfare", -167 - 1 / 3),
    "elastic": (
        two_routes().replace(demand=jt.LinearDemand(np.array([[0, 30], [0, 0]]), 1.0)),
        "welfare",
        87.5,
    ),
    "classes": (twin_routes(), "total_time", 150),
}


@pytest.mark.parametrize("name", CASES)
def test_it_rises_from_the_bound_to_the_objective_with_the_right_slope(name):
    problem, objective, bound = CASES[name]
    prices, goal = TollVariables(problem, [3], [[1, 2]], False), NAMED[objective]
    task = Task(0, 0, np.inf, SearchOptions(), shape=prices.shape)
    relaxation = Relaxation(Bilevel(task, lambda x: (problem, prices.tolls(x)), None), prices, goal)
    assert relaxation.is_exact and relaxation.bound == pytest.approx(bound)
    x = np.array([1.5, 0.3])
    loose, middle, tight = (relaxation(x, weight)[0] for weight in (1e4, 1, 1e-4))
    loss = abs(goal.measure(jt.solve(problem, prices.tolls(x))) - bound)
    assert loose < middle < tight
    np.testing.assert_allclose([loose, tight], [0, loss], atol=1e-3 * loss)
    slopes = [(relaxation(x + step, 1)[0] - relaxation(x - step, 1)[0]) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(relaxation(x, 1)[1], slopes, rtol=1e-3)


def test_there_is_no_bound_where_the_optimum_may_be_local():
    problem = two_routes(100.0)
    eq = jt.solve(problem)
    assert _is_convex(problem.replace(cost=jt.Conical(5, 10)), eq)
    assert not _is_convex(
        problem.replace(cost=lambda flow: 1 + flow / (1 + flow) - (flow > 9) * flow / 999), eq
    )
