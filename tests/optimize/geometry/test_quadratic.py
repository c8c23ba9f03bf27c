"""The bundle's subproblem and its parts, against dense algebra and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from jaxtraffic.optimize.geometry.curvature import Curvature
from jaxtraffic.optimize.geometry.quadratic import Polyhedron, best_step
from jaxtraffic.optimize.methods.planes import Planes

seeds = st.integers(0, 2**31)


def learnt(random, size, pairs):
    """A metric from random steps on a random quadratic, and the same by the textbook's dense updates."""
    root = random.normal(size=(size, size))
    hessian, dense, curvature = root @ root.T + np.eye(size), 2 * np.eye(size), Curvature()
    for step in random.normal(size=(pairs, size)):
        change, expected = hessian @ step, dense @ step
        curvature.learn(step, change)
        dense += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)
    return curvature.metric(2.0, size), dense


@given(seeds, st.integers(1, 12), st.integers(1, 5))
def test_metric_is_the_bfgs_matrix(seed, size, pairs):
    metric, dense = learnt(np.random.default_rng(seed), size, pairs)
    np.testing.assert_allclose([metric(unit) for unit in np.eye(size)], dense, atol=3e-3)


@given(seeds, st.integers(2, 8), st.integers(1, 10), st.integers(0, 3), st.integers(0, 1))
def test_step_matches_slsqp(seed, size, planes, rows, equalities):
    random = np.random.default_rng(seed)
    metric, _ = learnt(random, size, 2)
    slopes, errors = 5 * random.normal(size=(planes, size)), np.append(0, random.random(planes - 1))
    lower = -random.random(size) * (random.random(size) < 0.7)
    A, A_eq = random.normal(size=(rows, size)), random.normal(size=(equalities, size))
    steps = Polyhedron(lower, random.random(size), A, random.random(rows) / 4, A_eq, np.zeros(equalities))

    def value(step):
        return (slopes @ step - errors).max() + step @ metric(step) / 2

    reference = minimize(
        lambda z: z[-1] + z[:-1] @ metric(z[:-1]) / 2,
        np.zeros(size + 1),
        method="SLSQP",
        bounds=[*zip(steps.lower, steps.upper, strict=True), (None, None)],
        constraints=[
            {
                "type": "ineq",
                "fun": lambda z: np.append(z[-1] + errors - slopes @ z[:-1], steps.b - A @ z[:-1]),
            },
            {"type": "eq", "fun": lambda z: A_eq @ z[:-1]},
        ],
        tol=1e-13,
    )
    found = best_step(slopes, errors, metric, steps, 1e-12)
    assert steps.violation(found.step) < 1e-10
    assert np.all((steps.lower <= found.step) & (found.step <= steps.upper))
    assert value(found.step) == pytest.approx(reference.fun, rel=2e-6, abs=1e-8)
    assert found.promise == pytest.approx(-reference.fun, rel=1e-6, abs=1e-8)


@given(seeds)
def test_aggregation_keeps_the_last_step_optimal(seed):
    random = np.random.default_rng(seed)
    planes = Planes(
        random.normal(size=(6, 4)),
        random.random(6),
        random.normal(size=(6, 4)),
        np.zeros(6),
        np.empty((6, 0)),
    )
    weights = random.dirichlet(np.ones(6))
    merged = planes.aggregate(weights)
    np.testing.assert_allclose(merged.slopes[0], weights @ planes.slopes)
    assert merged.errors[0] == pytest.approx(weights @ planes.errors)
    assert merged.distances(np.zeros(4))[0] >= weights @ planes.distances(np.zeros(4)) - 1e-12
    assert len(planes.thinned(weights, np.zeros(4), most=6, pieces=1)) == 5
