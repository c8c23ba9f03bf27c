"""What `solve_mcp` and `solve_vi` accept, and how they fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

import jaxtraffic as jt


def parabola(z, args):
    return args[0] * (z - 1) ** 2 - args[1]


def market(z, args):
    demand = args["level"] - z["price"]
    return {"supply": args["cost"] - z["price"], "price": z["supply"].sum() - demand}


def test_variables_keep_their_names():
    z0 = {"supply": np.zeros((1, 3)), "price": 1}
    args = {"level": 10.0, "cost": np.array([[1.0, 2.0, 9.0]]), "label": "not a number"}
    solution = jt.solve_mcp(market, z0, 0, {"supply": [[3, 4, 5]], "price": np.inf}, args)
    np.testing.assert_array_equal(solution.z["supply"], [[3, 4, 0]])
    assert solution.z["price"] == pytest.approx(3)
    assert repr(solution).startswith("MCPSolution(converged, residual=")


def test_a_warm_start_takes_no_step():
    z = jt.solve_mcp(parabola, 0.0, args=(1.0, 1.01)).z
    assert jt.solve_mcp(parabola, z, args=(1.0, 1.01)).steps == 0


@pytest.mark.parametrize("args", [(-1.0, 1.0), (0.0, 1.0)])
def test_a_problem_without_a_solution_says_so(args):
    with pytest.raises(jt.ConvergenceError, match="appears to have none") as failure:
        jt.solve_mcp(parabola, 0.0, args=args)
    for solution in failure.value.result, jt.solve_mcp(parabola, 0.0, args=args, strict=False):
        assert solution.status == "no_solution" and not solution.converged
        assert np.isfinite(solution.z) and solution.residual >= 1


def test_a_huge_variable_does_not_hide_the_residual():
    assert not jt.solve_mcp(parabola, 1e20, args=(0.0, 1.0), strict=False).converged


@pytest.mark.parametrize(
    ("args", "options", "status"),
    [
        ((1.0, np.nan), {}, "not_finite"),
        ((1.0, 2.0), {"max_steps": 1}, "max_steps"),
        ((1.0, 2.0), {"max_steps": 0}, "max_steps"),
        ((1.0, 2.0), {"tol": 0}, "stalled"),
    ],
)
def test_the_status_names_the_cause(args, options, status):
    solution = jt.solve_mcp(parabola, 9.0, args=args, strict=False, **options)
    assert solution.status == status and not solution.converged
    assert solution.steps <= options.get("max_steps", 40)


def test_the_search_ends_when_it_finds_the_same_far_solution_twice():
    solution = jt.solve_mcp(parabola, 9.0, args=(1.0, 2e12), strict=False)
    assert solution.status == "stalled" and solution.z == pytest.approx(1 + 2e12**0.5, rel=1e-14)
    assert solution.steps <= 100


def test_a_batch_flags_only_its_failures():
    level, upper = np.array([4.0, 1.01, np.nan, 4.0]), np.array([np.inf, np.inf, np.inf, -1.0])
    batch = jax.vmap(lambda level, upper: jt.solve_mcp(parabola, 0.0, 0.0, upper, (1.0, level)))(level, upper)
    assert list(batch.status.name) == ["converged", "converged", "not_finite", "invalid_input"]
    np.testing.assert_allclose(batch.z, [3, 1 + 1.01**0.5, np.nan, np.nan])
    assert "batch of shape (4,)" in repr(batch)


def test_new_values_and_new_lambdas_do_not_compile(caplog):
    def solve(level, shift):
        return jt.solve_mcp(
            lambda z, level: z**3 - level - shift, [1.0, 1.0], args=level, method="normal_map"
        ).z

    solve(1.0, np.array([0.0, 7.0]))
    with jax.log_compiles():
        z = solve(8.0, np.array([19.0, 56.0]))
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(z, [3, 4])


@pytest.mark.slow
def test_f_may_close_over_a_random_key():
    key = jax.random.key(0)
    solution = jt.solve_mcp(lambda z, _: z - jax.random.uniform(key), 1.0, method="fischer_burmeister")
    assert solution.z == pytest.approx(float(jax.random.uniform(key)))


def test_there_is_no_host_callback():
    program = jax.make_jaxpr(jax.grad(lambda level: jt.solve_mcp(parabola, 0.0, args=(1.0, level)).z))(2.0)
    assert "callback" not in str(program)


@pytest.mark.slow
def test_float32_has_a_tolerance_that_it_can_reach():
    with jax.enable_x64(False):
        z, slope = jax.value_and_grad(lambda level: jt.solve_mcp(parabola, 0.0, args=(1.0, level)).z)(1.01)
    assert z.dtype == np.float32
    assert (z, slope) == pytest.approx((1 + 1.01**0.5, 0.5 / 1.01**0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0, 2], "upper": 1}, r"z\[1\] lies between its lower bound 2.0 and its upper bound 1.0"),
        ({"lower": np.nan}, "lower bound nan"),
        ({"lower": np.inf}, "lower bound inf"),
        ({"lower": None}, "Write inf or -inf"),
        ({"upper": np.ones(3)}, r"upper has shape \(3,\), but z0 has shape \(2,\)"),
        ({"z0": {"p": [1, np.nan]}}, r"z0\['p'\]\[1\] is nan"),
        ({"z0": {"p": 1.0}, "lower": {"q": 0}}, "structure of z0"),
        ({"z0": "one"}, "real numbers"),
        ({"z0": {}}, "no variable"),
        ({"F": lambda z, _: z[:1]}, r"F returns shape \(1,\)"),
        ({"F": lambda z, _: {"z": z}}, "F must return the structure"),
        ({"F": lambda z, _: None}, "F must return the structure"),
        ({"F": lambda z, _: z * 1j}, "real numbers"),
        ({"F": lambda z: z}, r"F\(z, args\)"),
        ({"F": np.eye(2)}, "F must be a function"),
        ({"method": "lemke"}, "method must be one of"),
        ({"jacobian": "banded"}, "jacobian must be one of"),
        ({"tol": -1.0}, "tol must be"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"z0": np.ones(100_000), "jacobian": "dense"}, "80.0 GB"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jt.InputError, match=message):
        jt.solve_mcp(**{"F": lambda z, _: z, "z0": np.ones(2)} | arguments)


def project(point, **constraints):
    return jt.solve_vi(lambda z, point: z - point, np.zeros(3), 0.0, args=point, **constraints)


def test_a_vi_projects_onto_a_polyhedron():
    point = np.array([1.0, 0.6, -1.0])
    constraints = {"A": [[1, 0, 0], [0, 1, 0]], "b": [0.5, np.inf], "A_eq": [1, 1, 1], "b_eq": 1}
    solution = project(point, **constraints)
    np.testing.assert_allclose(solution.z, [0.5, 0.5, 0], atol=1e-10)
    np.testing.assert_allclose(solution.multipliers, [0.4, 0], atol=1e-10)
    np.testing.assert_allclose(solution.eq_multipliers, [0.1], atol=1e-10)
    assert repr(solution).startswith("VISolution(converged")

    slope = jax.jacrev(lambda b: project(point, **constraints | {"b": b}).z)(np.array([0.5, np.inf]))
    np.testing.assert_allclose(slope, [[1, 0], [-1, 0], [0, 0]], atol=1e-10)
    with pytest.raises(jt.ConvergenceError, match="appears to have none"):
        project(point, **constraints | {"b_eq": -1})


def test_a_vi_with_constant_f_is_a_linear_program():
    random = np.random.default_rng(0)
    cost, A, b = random.normal(size=12), random.uniform(size=(8, 12)), random.uniform(1, 2, 8)
    # The repeated equation leaves its multipliers undetermined.
    A_eq, b_eq = np.ones((2, 12)), np.full(2, 2.0)
    expected = linprog(cost, A, b, A_eq, b_eq, bounds=(0, 1))
    solution = jt.solve_vi(lambda z, _: cost, np.zeros(12), 0, 1, A=csr_array(A), b=b, A_eq=A_eq, b_eq=b_eq)
    np.testing.assert_allclose(solution.z, expected.x, atol=1e-8)
    np.testing.assert_allclose(solution.multipliers, -expected.ineqlin.marginals, atol=1e-8)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"A": np.eye(3)}, "pass both"),
        ({"A": np.eye(2), "b": 1}, "a column for each of the 3 variables"),
        ({"A_eq": np.eye(3), "b_eq": [1, 2]}, "A_eq has 3 rows"),
        ({"A": np.eye(3), "b": np.nan}, "NaN"),
        ({"A_eq": np.eye(3), "b_eq": np.inf}, "finite"),
    ],
)
def test_bad_constraints_are_named(constraints, message):
    with pytest.raises(jt.InputError, match=message):
        project(jnp.ones(3), **constraints)
