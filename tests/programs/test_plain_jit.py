"""The solver works as it does with the store of programs if `program` is plain `jax.jit`."""

import sys

import jax
import numpy as np
import pytest

import jaxtraffic as jt

from ..equilibrium.networks import town

TOLLS = np.random.default_rng(0).random(24)
MODELS = {
    "plain": {},
    "logit": {"route_choice": jt.Logit(1.0)},
    "elastic demand and a cap": {
        "demand": jt.LinearDemand(2 * town().demand, 1.0),
        "caps": [jt.Cap(4.0, [1])],
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_solve_and_its_gradient(model, monkeypatch):
    problem = town().replace(**MODELS[model])
    outcome = jax.value_and_grad(lambda tolls: jt.solve(problem, tolls).total_time)
    expected = outcome(TOLLS)

    # A program calls `jax.jit` when it believes that it is being staged.
    module = sys.modules["jaxtraffic._programs.program"]
    monkeypatch.setattr(module, "is_staging", lambda: True)
    monkeypatch.delattr(module, "prepare")
    np.testing.assert_allclose(jt.solve(problem, TOLLS).total_time, expected[0], rtol=1e-10)
    np.testing.assert_allclose(outcome(TOLLS)[1], expected[1], rtol=1e-7, atol=1e-7)
