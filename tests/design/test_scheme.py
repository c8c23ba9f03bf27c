"""Schemes, constraints on outcomes and users' methods, on the two routes of `test_closed_forms`."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxtraffic as jt

from ..optimize.methods.test_base import Powell, SteepestDescent
from .test_closed_forms import total_time, two_routes

pytestmark = pytest.mark.slow


def best_widening(price):
    """With the toll that gives the system optimum."""

    def cost(added):
        slope = 0.5 + 5 / (10 + added)
        return total_time(15 / (2 * slope + 1), slope=slope) + price * added

    return minimize_scalar(cost, bounds=(0, 50))


def test_a_toll_and_a_capacity_together():
    problem, reference = two_routes(), best_widening(0.2)

    def build(x):
        capacity = problem.cost.capacity.at[1].add(x["added"])
        return problem.replace(cost=problem.cost.replace(capacity=capacity)), {1: x["toll"]}

    result = jt.design_scheme(build, {"toll": 0, "added": 1}, lower=0, investment=lambda x: 0.2 * x["added"])
    assert isinstance(result, jt.Design) and isinstance(result.status, jt.Status) and result.converged
    assert result.value == pytest.approx(reference.fun)
    np.testing.assert_allclose([result.x["toll"], result.x["added"]], [2.5, reference.x], atol=2e-2)
    assert result.problem.cost.capacity[1] == pytest.approx(10 + result.x["added"])
    for objective, sign in [("total_time", 1), ("welfare", -1)]:
        widened = jt.design_capacity(
            problem, [2], investment=lambda y: 0.2 * y, tolls={1: 2.5}, objective=objective
        )
        assert widened.value == pytest.approx(sign * reference.fun)


def test_the_fee_of_a_tariff():
    def build(x):
        return two_routes().replace(tariffs=[jt.Tariff(banned=[1]), jt.Tariff(fee=x["fee"])])

    result = jt.design_scheme(build, {"fee": 1.0}, lower=0, upper=9)
    assert result.x["fee"] == pytest.approx(2.5, abs=1e-3)
    assert result.equilibrium.revenue == pytest.approx(12.5, abs=1e-2)


def test_tolls_allow_for_a_cap_and_the_optimum_refuses_it():
    problem = two_routes().replace(caps=[jt.Cap(6, [1])])
    result = jt.design_tolls(problem, [1], x0=2)
    assert [result.value, result.bound] == pytest.approx([162.5, 162.5])
    for refusing in (jt.system_optimum, jt.first_best_tolls):
        with pytest.raises(jt.InputError, match="does not combine with caps"):
            refusing(problem)


@pytest.mark.parametrize("choice", [{"links": [1]}, {"max_tolled": 1}])
def test_a_limit_on_a_flow_and_its_price(choice):
    # Total time has the slope 3 * flow - 15, so the fourth trip on the first route still saves 3.
    result = jt.design_tolls(two_routes(), constraints=lambda eq: eq.flow[0] - 4, **choice)
    assert result.converged and result.violation < 1e-6
    assert result.value == pytest.approx(total_time(4))
    assert (result.x.sum(), np.count_nonzero(result.x)) == (pytest.approx(4, abs=1e-4), 1)
    np.testing.assert_allclose(result.multipliers, [3], rtol=1e-2)


def test_revenue_is_raised_exactly_or_said_to_be_out_of_reach():
    # A toll t raises t (10 - t) / 1.5, and at most 50 / 3.
    result = jt.design_tolls(two_routes(), [1], equalities=lambda eq: eq.revenue - 14)
    np.testing.assert_allclose(result.x, [3], atol=1e-4)
    result = jt.design_tolls(two_routes(), [1], constraints=lambda eq: 20 - eq.revenue)
    assert (result.status, result.converged) == ("infeasible", False)
    assert result.violation == pytest.approx(20 - 50 / 3, rel=1e-3)


def test_capacity_and_demand_take_constraints():
    problem = two_routes()
    # Seven trips take the first route once its slope is 13 / 14.
    widened = jt.design_capacity(
        problem, [2], investment=lambda y: 9 * y, constraints=lambda eq: 7 - eq.flow[0]
    )
    np.testing.assert_allclose(widened.x, [5 / 3], atol=1e-4)
    adjusted = jt.adjust_demand(problem, None, {3: 10}, equalities=lambda eq: eq.demand.sum() - 12)
    np.testing.assert_allclose(adjusted.x, [[0, 12], [0, 0]], atol=1e-4)


@pytest.mark.parametrize("method", [SteepestDescent(), Powell()])
def test_a_users_own_method_designs_tolls(method):
    result = jt.design_tolls(two_routes(), [1], method=method, upper=9)
    assert result.converged
    np.testing.assert_allclose(result.x, [2.5], atol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (two_routes(), "build must be a function"),
        (lambda x: x * jnp.ones(3), "must return a problem"),
        (lambda x: (two_routes(), [x, x]), "tolls has shape"),
        (lambda x: (two_routes(), float(x)), "cannot trace"),
    ],
)
def test_a_bad_scheme_is_named(build, message):
    with pytest.raises(jt.InputError, match=message):
        jt.design_scheme(build, 1.0)


def test_a_scheme_is_built_only_a_few_times():
    problem, calls = two_routes(), []

    def build(x):
        calls.append(x)
        return problem.replace(cost=problem.cost.replace(capacity=problem.cost.capacity.at[1].add(x))), {
            1: 2.5
        }

    result = jt.design_scheme(build, 1.0, lower=0, investment=lambda x: 0.2 * x)
    assert result.value == pytest.approx(best_widening(0.2).fun)
    assert len(calls) <= 3 < result.evaluations


@pytest.mark.parametrize(
    "build",
    [
        lambda x: (two_routes(), {1: x if x > 0 else 0 * x}),
        lambda x: two_routes().replace(cost=lambda flow: two_routes().cost(flow) + x * jnp.eye(3)[0]),
    ],
    ids=["branches on a value", "closes over the variables"],
)
def test_a_scheme_that_jit_cannot_hold_works_too(build):
    result = jt.design_scheme(build, 1.0, lower=0, upper=9, objective=lambda eq: (eq.flow[0] - 5) ** 2)
    assert result.x == pytest.approx(2.5, abs=1e-3)


def test_a_scheme_is_checked_where_it_has_no_derivative():
    def build(x):
        return two_routes().replace(background=jnp.where(x > 2, -1.0, 0.0) * jnp.ones(3)), {1: x}

    with pytest.raises(jt.InputError, match="background"):
        jt.design_scheme(build, 1.0, lower=0, upper=9)
