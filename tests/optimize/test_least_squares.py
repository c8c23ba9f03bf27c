"""The Gauss-Newton method against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxtraffic as jt
from jaxtraffic.optimize.least_squares import Linearized, Restarts, least_squares
from jaxtraffic.optimize.options import SearchOptions


def fit(function, size, options=None, **settings):
    """`function` gives the residuals and their Jacobian."""

    def linearize(x, _):
        residuals, jacobian = map(np.asarray, function(x))
        return Linearized(residuals, jacobian.dot, jacobian.T.dot, None)

    options = SearchOptions(**options or {})
    return least_squares(linearize, size, None, options, default_tol=1e-12, **settings)[0]


@given(st.integers(0, 999), st.integers(1, 12), st.sampled_from([1e-3, 1]), st.sampled_from([-np.inf, -0.1]))
def test_a_linear_problem_has_scipys_solution(seed, rows, weight, lower):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(rows, 8)) * random.lognormal(0, 1, 8), 3 * random.normal(size=rows)
    found = fit(lambda x: (matrix @ x - target, matrix), 8, weight=weight, lower=lower)
    stacked = np.vstack([matrix, weight**0.5 * np.eye(8)]), np.r_[target, np.zeros(8)]
    assert found.converged
    assert found.value == pytest.approx(2 * lsq_linear(*stacked, (lower, np.inf), "bvls").cost, rel=1e-7)


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]], [[-20 * x[0], 10], [-1, 0]]


def test_rosenbrocks_valley_without_a_prior():
    np.testing.assert_allclose(fit(rosenbrock, 2, weight=0).x, [1, 1], atol=1e-6)


def test_a_minimum_at_a_kink():
    found = fit(lambda x: ([1 + abs(x[0] - 1)], [[np.sign(x[0] - 1) or 1]]), 1, weight=0.1)
    assert found.converged
    assert found.x == pytest.approx(1, abs=1e-6)


def test_a_failed_point_is_a_rejected_step_and_a_failed_start_an_error():
    def fails_beyond(x, edge):
        return [np.exp(x[0]) - 20 if x[0] < edge else np.nan], [np.exp(x)]

    assert fit(lambda x: fails_beyond(x, 3.1), 1, weight=0).x == pytest.approx(np.log(20))
    with pytest.raises(jt.ConvergenceError):
        fit(lambda x: fails_beyond(x, -1), 1)


@pytest.mark.parametrize(("above", "is_left"), [(1.0, True), (9.0, False)])
def test_only_a_minimum_that_is_too_high_leads_to_another_start(above, is_left):
    def plateau(x):
        return [max(x[0] - 1, 0) - 2], [[float(x[0] > 1)]]

    found = fit(plateau, 1, weight=0.01, restarts=Restarts(above, lambda x: x + 2, np.array([0.5])))
    assert found.converged
    assert found.x == pytest.approx(3 / 1.01 if is_left else 0)
    assert found.history.start.max() == is_left


def test_a_budget_ends_the_search_at_its_best_point():
    found = fit(rosenbrock, 2, {"max_evaluations": 4}, weight=0)
    assert (found.status, found.evaluations) == ("max_evaluations", 4)
    assert found.value == found.history.value.min() < found.history.value[-1]
