"""Every method against known solutions, and `auto` against the hard problems."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.mcp.methods.fischer_burmeister import fischer_burmeister

from .. import problems

SINGLE_METHODS = "fischer_burmeister", "normal_map", "path"


def solve(case, start, **options):
    return jt.solve_mcp(case.F, start, case.lower, case.upper, case.args, **options)


@pytest.mark.parametrize("case", problems.classic(), ids=lambda case: case.name)
def test_auto_solves_the_classic_problems_from_every_start(case):
    for start in case.starts:
        solution = solve(case, start)
        assert solution.converged and solution.status == "converged"
        assert case.residual(solution.z) <= 1e-10
        assert np.all((case.lower <= solution.z) & (solution.z <= case.upper))
        if case.solutions:
            assert min(np.abs(solution.z - np.array(known)).max() for known in case.solutions) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("case", problems.hard(), ids=lambda case: case.name)
def test_auto_solves_the_hard_problems_from_every_start(case):
    for start in case.starts:
        assert case.residual(solve(case, start).z) <= 1.1e-10


@pytest.mark.parametrize("kind", problems.LCP_KINDS)
@given(seed=st.integers(0, 10**6))
def test_auto_solves_planted_linear_problems(kind, seed):
    case = problems.planted(kind, seed)
    solution = solve(case, case.starts[seed % 2], tol=1e-9)
    assert case.residual(solution.z) <= 1.1e-9
    if kind in ("monotone", "P-matrix"):
        np.testing.assert_allclose(solution.z, case.solutions[0], atol=1e-5)


@pytest.mark.parametrize("seed", [94, 178, 2933, 1278, 2014, 2020])
def test_auto_comes_back_from_solutions_too_far_out_to_meet_the_tolerance(seed):
    """The first attempt drifts beyond 1e6 on some of these. On which, the processor's rounding decides."""
    case = problems.planted("low rank", seed)
    assert case.residual(solve(case, case.starts[seed % 2], tol=1e-9).z) <= 1.1e-9


@pytest.mark.parametrize("method", SINGLE_METHODS)
def test_each_method_solves_most_linear_problems_and_claims_no_others(method):
    solved = []
    for case in (problems.planted(kind, seed) for kind in problems.LCP_KINDS for seed in range(3)):
        solution = solve(case, case.starts[0], method=method, strict=False)
        assert solution.converged == (case.residual(solution.z) <= 1.1e-10)
        solved.append(solution.converged)
    assert np.mean(solved) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("method", SINGLE_METHODS)
def test_each_method_solves_most_nonlinear_runs(method):
    runs = [(case, start) for case in (problems.kojima_shindo(), problems.josephy()) for start in case.starts]
    residuals = [case.residual(solve(case, start, method=method, strict=False).z) for case, start in runs]
    assert np.mean(np.array(residuals) <= 1e-10) >= 0.8


def test_path_solves_a_linear_problem_in_one_step_by_pivoting():
    """Its model of an affine F is exact, so a path that crosses several pieces ends at the solution."""
    case = problems.planted("monotone", 0)
    start = np.where(np.arange(40) < 8, 1.0, case.solutions[0])
    assert solve(case, start, method="path").steps == 1
    assert solve(case, start, method="normal_map").steps > 1


def test_every_kind_of_bound():
    case = problems.planted("monotone", 1)
    matrix, _ = case.args
    role = np.arange(40) % 8
    lower = np.array([-np.inf, -1, -1, -np.inf, -1, -1, -1, 0.5])[role]
    upper = np.array([np.inf, np.inf, np.inf, 2, 2, 2, 2, 0.5])[role]
    z = np.array([-7, -1, 3, 2, -1, 0.3, 2, 0.5])[role]
    value = np.array([0, 1, 0, -1, 2, 0, -3, 9])[role]
    for method in ("auto", *SINGLE_METHODS):
        found = jt.solve_mcp(
            case.F, np.zeros(40), lower, upper, (matrix, value - matrix @ z), method=method
        ).z
        np.testing.assert_allclose(found, z, atol=1e-8)
        np.testing.assert_array_equal(found[value != 0], z[value != 0])


@pytest.mark.parametrize("method", ["auto", "fischer_burmeister"])
def test_a_trial_point_where_f_is_nan_shortens_the_step(method):
    # The Newton step from 20 lands at -40.
    solution = jt.solve_mcp(lambda z, _: jnp.log(z), 20.0, -np.inf, method=method, max_steps=10)
    assert solution.z == pytest.approx(1)


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.sampled_from([1, 1e-15]))
def test_fischer_burmeister_has_no_cancellation(z, value, ratio):
    value *= ratio
    with localcontext(prec=700):
        exact = Decimal(z) + Decimal(value) - (Decimal(z) ** 2 + Decimal(value) ** 2).sqrt()
    phi, by_z, by_value = jax.jit(fischer_burmeister)(z, value, 0.0, np.inf)
    assert phi == pytest.approx(float(exact), rel=1e-14, abs=1e-300)
    assert by_z >= 0 and by_value >= 0 and by_z + by_value > 0.5


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 1), (-1, 1), (-np.inf, np.inf), (1, 1)])
def test_fischer_burmeister_partials_match_finite_differences(bounds):
    z, value = np.random.default_rng(0).normal(size=(2, 50))
    function = jax.jit(lambda z, value: fischer_burmeister(z, value, *bounds))
    phi, by_z, by_value = function(z, value)
    np.testing.assert_allclose((function(z + 1e-7, value)[0] - phi) / 1e-7, by_z, atol=1e-5)
    np.testing.assert_allclose((function(z, value + 1e-7)[0] - phi) / 1e-7, by_value, atol=1e-5)
    np.testing.assert_array_equal(np.sign(phi), np.sign(z - np.clip(z - value, *bounds)))
