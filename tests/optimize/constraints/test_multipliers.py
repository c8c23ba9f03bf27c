"""`constraints` and `equalities`, against closed forms, Hock and Schittkowski's problems and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt

from ..functions import wells

ROOT_HALF = np.sqrt(0.5)


def disc(x):
    return x @ x - 1


def rosen_suzuki(x):
    a, b, c, d = x
    return [
        x @ x + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


# The arguments, the least value and the multipliers.
KNOWN = {
    "disc": ({"fun": jnp.sum, "constraints": disc}, -2 * ROOT_HALF, [ROOT_HALF]),
    "circle": ({"fun": jnp.sum, "equalities": lambda x: -disc(x)}, -2 * ROOT_HALF, [-ROOT_HALF]),
    "slack": ({"fun": lambda x: ((x - 0.5) ** 2).sum(), "constraints": disc}, 0, [0]),
    "from_a_saddle": ({"fun": lambda x: x @ x + x[1] ** 2, "constraints": lambda x: -disc(x)}, 1, [1]),
    "unbounded_outside": ({"fun": lambda x: -(x**3), "x0": 0.5, "constraints": lambda x: x - 1}, -1, [3]),
    "no_objective": ({"fun": lambda x: 0 * x[0], "equalities": lambda x: [disc(x), x[0] - 0.6]}, 0, [0, 0]),
    "kinked_constraint": (
        {"fun": lambda x: ((x - np.array([2, 0.5])) ** 2).sum(), "constraints": lambda x: abs(x).sum() - 1},
        1.25,
        [2],
    ),
    "kinked_objective": (
        {"fun": lambda x: 3 * abs(x[0] - x[1]) - x[0] - x[1] / 2, "constraints": lambda x: x @ x - 2},
        -1.5,
        [0.375],
    ),
    "with_a_linear_one": (
        {"fun": jnp.sum, "constraints": disc, "A": [-1, 0], "b": 0.6},
        -1.4,
        [0.625],
    ),
    "hs43": (
        {
            "fun": lambda x: x @ x + x[2] ** 2 - np.array([5, 5, 21, -7]) @ x,
            "x0": np.zeros(4),
            "constraints": rosen_suzuki,
        },
        -44,
        [1, 0, 2],
    ),
    "hs71": (
        {
            "fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
            "x0": [1, 5, 5, 1],
            "lower": 1,
            "upper": 5,
            "constraints": lambda x: 25 - x.prod(),
            "equalities": lambda x: x @ x - 40,
        },
        17.0140173,
        [0.5522937, 0.1614686],
    ),
}


def solve(name, **options):
    return jt.minimize(**{"x0": np.zeros(2)} | KNOWN[name][0] | options)


def check(result, name):
    _, least, multipliers = KNOWN[name]
    assert result.converged
    assert result.violation <= 1e-7
    assert result.value == pytest.approx(least, rel=1e-7, abs=1e-7)
    assert result.value == result.history.best[-1]
    np.testing.assert_allclose(result.multipliers, multipliers, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", KNOWN)
def test_known_optimum_and_multipliers(name):
    check(solve(name), name)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dfo"},
        {"method": optax.lbfgs()},
        {"starts": 3, "batch": True},
        {"starts": 3, "batch": False},
        {"state": 0.0, "fun": lambda x, calls: (x.sum(), calls + 1)},
    ],
)
@pytest.mark.parametrize("name", ["disc", "circle"])
def test_constraints_combine_with_other_options(name, options):
    check(solve(name, **options), name)


@settings(max_examples=8)
@given(st.integers(0, 2**31))
def test_random_convex_programs_match_slsqp(seed):
    random = np.random.default_rng(seed)
    target, centres, row = 3 * random.normal(size=5), random.normal(size=(3, 5)), random.normal(size=5)
    radii = (centres**2).sum(1) + random.random(3)

    def distance(x):
        return ((x - target) ** 2).sum()

    def balls(x):
        return ((x[None] - centres) ** 2).sum(1) - radii

    result = jt.minimize(distance, np.ones(5), -1, 2, constraints=balls, equalities=lambda x: row @ x)
    reference = scipy.optimize.minimize(
        distance,
        np.zeros(5),
        method="SLSQP",
        bounds=[(-1, 2)] * 5,
        constraints=[{"type": "ineq", "fun": lambda x: -balls(x)}, {"type": "eq", "fun": lambda x: row @ x}],
        tol=1e-12,
    )
    assert result.converged
    assert result.value == pytest.approx(reference.fun, rel=1e-6)
    assert result.violation == pytest.approx(float(max(*balls(result.x), abs(row @ result.x))), abs=1e-12)
    assert result.violation <= 1e-7


@pytest.mark.parametrize("units", [(1, 1e7, 1e-6), (1e8, 1e-3, 1e6), (1e-8, 1, 1)])
def test_units_do_not_matter(units):
    units = np.array(units, float)
    result = jt.minimize(
        lambda x: units[0] * ((x - 2) ** 2).sum(),
        np.zeros(2),
        constraints=lambda x: units[1:] * jnp.stack([x[0] ** 2 - 1, x[1] - 0.5]),
    )
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-7)
    np.testing.assert_allclose(result.multipliers, units[0] * np.array([1, 3]) / units[1:], rtol=1e-4)


def test_a_steep_start_does_not_loosen_the_constraint():
    result = jt.minimize(lambda x: -x, 30.0, constraints=lambda x: jnp.exp(x) - 2)
    assert result.x == pytest.approx(np.log(2), abs=1e-7)


def test_entries_that_are_infinitely_slack_or_only_noise_do_no_harm():
    result = solve(
        "disc", constraints=lambda x: [disc(x), -np.inf, 0.0, 1e-14 * jnp.sin(1e12 * x[0]) + 1e-14]
    )
    assert result.converged
    assert result.value == pytest.approx(-2 * ROOT_HALF, rel=1e-7)
    np.testing.assert_allclose(result.multipliers, [ROOT_HALF, 0, 0, 0], atol=1e-4)


def test_variables_and_entries_may_be_named():
    result = jt.minimize(
        lambda x: -x["price"] - 2 * x["size"].sum(),
        {"price": 0.0, "size": np.zeros(2)},
        constraints=lambda x: {"price": x["price"] - 1, "size": x["size"] - np.array([2, 3])},
    )
    np.testing.assert_allclose([result.x["price"], *result.x["size"]], [1, 2, 3], atol=1e-7)
    np.testing.assert_allclose(result.multipliers, [1, 2, 2], rtol=1e-4)


@pytest.mark.parametrize("method", ["bundle", "dfo"])
def test_infeasible_gives_the_least_bad_point(method):
    result = jt.minimize(lambda x: x**2, 0.0, constraints=lambda x: [x - 1, 3 * (3 - x)], method=method)
    assert (result.status, result.converged) == ("infeasible", False)
    assert (result.x, result.violation) == pytest.approx((2.5, 1.5), abs=1e-5)
    assert np.isnan(result.multipliers).all()
    assert np.isnan(result.history.best).all()


def test_fixed_variables_meet_the_constraints_or_do_not():
    assert solve("disc", lower=0.5, upper=0.5).converged
    result = solve("disc", lower=1, upper=1)
    assert (result.status, result.violation) == ("infeasible", 1)


def test_a_feasible_start_beats_a_better_value_that_is_not():
    def only_on_the_left(x):
        return jnp.minimum(x[0] + 2.5, 0.1)

    options = {"constraints": only_on_the_left, "scale": 1}
    assert jt.minimize(wells, [3.0], -4, 5, **options).status == "infeasible"
    result = jt.minimize(wells, [3.0], -4, 5, starts=12, batch=True, **options)
    assert result.converged
    assert -3.2 < result.x[0] < -2.5


def test_an_unbounded_objective_is_reported():
    result = jt.minimize(lambda x: -x[0], np.zeros(2), constraints=lambda x: x[1] ** 2 - 1)
    assert (result.status, result.violation) == ("unbounded", 0)
    assert jt.minimize(lambda x: -x[0], np.zeros(2), equalities=lambda x: x[1] - 0.3).status == "unbounded"


def test_a_start_that_is_feasible_but_for_noise_counts_as_feasible():
    result = jt.minimize(jnp.sum, np.array([1 + 1e-14, 0]), equalities=disc, max_evaluations=6)
    assert result.status == "max_evaluations"
    assert 0 < result.violation < 1e-13


@pytest.mark.parametrize(("name", "starts", "budget"), [("hs43", 1, 40), ("hs71", 1, 30), ("disc", 3, 60)])
def test_a_search_that_is_cut_short_ends_feasible_and_close(name, starts, budget):
    result = solve(name, starts=starts, max_evaluations=budget)
    assert result.status == "max_evaluations"
    assert result.evaluations <= budget
    assert result.violation <= 1e-7
    assert result.value == pytest.approx(KNOWN[name][1], rel=0.05)


def test_no_time_to_meet_the_constraints_is_infeasible():
    result = solve("circle", max_seconds=0)
    assert (result.status, result.evaluations, result.violation) == ("infeasible", 1, 1)


def test_a_constraint_that_fails_rejects_the_step():
    result = jt.minimize(lambda x: x, 1.0, constraints=lambda x: -jnp.log(x) - 4)
    assert np.isnan(result.history.value).any()
    assert result.x == pytest.approx(np.exp(-4), rel=1e-5)
    with pytest.raises(jt.ConvergenceError, match="or a constraint is not finite"):
        jt.minimize(lambda x: x, -1.0, constraints=jnp.log)


def test_dfo_takes_a_constraint_that_jax_cannot_trace():
    result = jt.minimize(lambda x: -x, 0.0, constraints=lambda x: float(x) ** 2 - 4, method="dfo")
    assert result.x == pytest.approx(2, abs=1e-7)


def test_float32():
    with jax.enable_x64(False):
        result = solve("circle")
    assert result.converged
    assert result.value == pytest.approx(-2 * ROOT_HALF, abs=1e-3)


def test_no_constraints_have_no_multipliers():
    for result in (solve("slack", constraints=None), solve("slack", constraints=lambda x: [])):
        assert (result.converged, result.violation, result.multipliers.shape) == (True, 0, (0,))
        assert np.isnan(result.bound)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": [{"type": "ineq", "fun": disc}]}, "constraints must be one function"),
        ({"equalities": 0}, "equalities must be one function"),
        ({"constraints": lambda x: x <= 1}, "not True or False"),
        ({"constraints": lambda x: None}, "must return real numbers"),
        ({"constraints": lambda x: float(x[0])}, "cannot trace the objective or a constraint"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jt.InputError, match=message):
        solve("disc", **change)


@pytest.mark.parametrize(
    ("name", "most"), [("circle", 20), ("kinked_constraint", 20), ("hs43", 50), ("hs71", 35)]
)
def test_few_constraints_take_few_evaluations(name, most):
    assert solve(name).evaluations <= most


@pytest.mark.parametrize("size", [2, 6])
def test_more_entries_than_are_linearised(size):
    """The nearest point to 2 within many boxes. With six variables, more bind than an exact penalty takes."""
    limits = np.linspace(1, 0.5, 4)[:, None] + np.linspace(0, 0.3, size)[None]
    result = jt.minimize(
        lambda x: ((x - 2) ** 2).sum(), np.zeros(size), constraints=lambda x: x[None] - limits
    )
    assert result.converged
    np.testing.assert_allclose(result.x, limits[-1], atol=1e-7)
    np.testing.assert_allclose(result.multipliers, [0] * 3 * size + list(4 - 2 * limits[-1]), atol=1e-3)
