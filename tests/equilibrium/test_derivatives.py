"""Implicit derivatives against closed forms and finite differences, under every transformation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.equilibrium import vectorize
from jaxtraffic.equilibrium.engine import sensitivity, ties

from .checks import approx, central_difference, dot
from .networks import grid_network, stages, town


def outputs(inputs):
    eq = jt.solve(*inputs, gap=1e-14)
    od_cost = jnp.where(jnp.isinf(eq.od_cost), 0, eq.od_cost)
    time = jnp.where(jnp.isinf(eq.time), 0, eq.time)
    return jnp.hstack([eq.total_time, eq.revenue, eq.beckmann, eq.flow, time, od_cost.ravel()])


def total_time(tolls, problem=None, **options):
    return jt.solve(town() if problem is None else problem, tolls, **options).total_time


forward, reverse = jax.jit(jax.jacfwd(outputs)), jax.jit(jax.jacrev(outputs))


def along(jacobian, direction):
    pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(direction), strict=True)
    return sum(np.tensordot(block, part, part.ndim) for block, part in pairs)


@settings(max_examples=10)
@given(st.integers(0, 2**16))
@pytest.mark.slow
def test_every_output_by_every_input_in_both_modes(seed):
    random = np.random.default_rng(seed)
    inputs = town(seed).replace(background=random.uniform(0.1, 1, 24)), jnp.array(random.random(24))
    leaves, structure = jax.tree.flatten(inputs)
    jacobians = forward(inputs), reverse(inputs)
    for varied in range(len(leaves)):
        direction = structure.unflatten(
            [x * random.random(x.shape) * (k == varied) for k, x in enumerate(leaves)]
        )
        expected = central_difference(outputs, inputs, direction, 1e-5)
        for jacobian in jacobians:
            np.testing.assert_allclose(along(jacobian, direction), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_demand_cells_that_are_zero():
    problem, tolls = town(), jnp.zeros(24)
    demand = problem.demand.at[1].set(0).at[0, 3].set(0)
    gradient = reverse((problem.replace(demand=demand), tolls))[0].demand
    for cell in ((1, 2), (0, 3)):
        at = [outputs((problem.replace(demand=demand.at[cell].add(k * 1e-4)), tolls)) for k in range(3)]
        expected = (-3 * at[0] + 4 * at[1] - at[2]) / 2e-4
        np.testing.assert_allclose(gradient[:, *cell], expected, rtol=1e-6, atol=1e-7)


def test_route_flows_that_are_not_unique():
    by_toll = reverse((stages(), jnp.zeros(5)))[1][3:8]
    swap = np.array([[-1, 1], [1, -1]])
    expected = np.zeros((5, 5))
    expected[:2, :2], expected[2:4, 2:4] = swap / 1.5, swap / 2.25
    np.testing.assert_allclose(by_toll, expected, atol=1e-10)


@pytest.mark.parametrize(
    "change",
    [
        {"free_time": [1, 50, 3, 1, 0], "power": [1, 0, 1, 1, 1]},
        {"free_time": [1, 50, 3, 1, 0], "power": [1, 4.734, 1, 1, 0.5]},
        {"free_time": [1, np.inf, 3, 1, 0]},
        {"capacity": [1, np.inf, 1, 1, 0]},
        {"b": [0] * 5, "free_time": [1] * 5},
    ],
)
def test_awkward_links_have_finite_derivatives(change):
    problem = stages()
    jacobian = reverse((problem.replace(cost=problem.cost.replace(**change)), jnp.zeros(5)))
    assert all(np.isfinite(block).all() for block in jax.tree.leaves(jacobian))


def test_a_closed_link_and_no_demand_give_zeros():
    assert not reverse((stages(trips=0), jnp.zeros(5)))[1][:8].any()
    by_toll = reverse((stages(), jnp.array([0, np.inf, 0, 0, 0])))[1]
    assert not by_toll[:, 1].any()
    assert np.isfinite(by_toll).all()


@pytest.mark.slow
def test_one_link_and_a_zero_cotangent():
    problem = jt.Problem(jt.Network(["a"], ["b"], ["a", "b"]), jt.BPR([2.0], [1.0], 1, 1), [[0, 3], [0, 0]])
    _, pull_back = jax.vjp(lambda tolls: outputs((problem, tolls))[:2], jnp.zeros(1))
    assert [pull_back(jnp.array(cotangent))[0][0] for cotangent in ([0.0, 0], [1.0, 0], [0, 1.0])] == [
        0,
        0,
        3,
    ]


@pytest.mark.slow
def test_a_tie_counts_only_where_trips_can_use_it():
    """Zone 0 has two tied routes to zone 3 and no trips on them. Those who use them have no choice."""
    network = jt.Network([0, 0, 1, 2], [1, 2, 3, 3], range(4))
    demand = np.zeros((4, 4))
    demand[[0, 0, 1, 2], [1, 2, 3, 3]] = 1
    problem = jt.Problem(network, jt.BPR(1, 1), demand)
    assert not jax.jacfwd(lambda tolls: jt.solve(problem, tolls).flow)(jnp.zeros(4)).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "listed"),
    [
        ({}, True),
        ({"lanes": 16, "block": 128, "blocks": 400, "walks": 640, "cycles": 512}, True),
        ({"cycles": 8}, False),
    ],
    ids=["one round", "several rounds", "overflow"],
)
def test_a_grid_of_ties_whatever_the_size_of_the_buffers(sizes, listed, patch):
    usual, list_cycles, seen = ties._buffers, ties._list_cycles, []

    def watched(graph, labels, tree, off_tree):
        cycles, complete = list_cycles(graph, labels, tree, off_tree)
        jax.debug.callback(lambda *counts: seen.append(counts), complete, off_tree.sum())
        return cycles, complete

    patch.setattr(ties, "_buffers", lambda *args: replace(usual(*args), **sizes))
    patch.setattr(ties, "_list_cycles", watched)
    problem = jt.Problem(grid_network(6, 6, range(36)), jt.BPR(1, 30, 1, 2), np.ones((36, 36)))
    weights, direction = np.random.default_rng(0).normal(size=(2, 120))

    def objective(tolls):
        return jt.solve(problem, tolls, gap=1e-14).flow @ weights

    expected = central_difference(objective, jnp.zeros(120), direction, 1e-5)
    assert jax.grad(objective)(jnp.zeros(120)) @ direction == approx(expected, rel=1e-6)
    ((complete, walks),) = seen
    assert complete == listed
    assert walks > sizes.get("walks", 0)


@pytest.mark.slow
def test_a_batch_in_which_only_some_scenarios_overflow_the_buffers(patch):
    usual, list_cycles, seen = ties._buffers, ties._list_cycles, []

    def watched(*arguments):
        cycles, complete = list_cycles(*arguments)
        jax.debug.callback(lambda complete: seen.append(bool(complete)), complete)
        return cycles, complete

    problem = jt.Problem(grid_network(6, 6, range(36)), jt.BPR(1, 30, 1, 2), np.ones((36, 36)))
    weights, uneven = np.random.default_rng(0).random((2, 120))
    tolls = np.stack([0 * uneven, 1e3 * uneven])
    gradient = jax.grad(lambda tolls: jt.solve(problem, tolls, gap=1e-14).flow @ weights)
    expected = [gradient(each) for each in tolls]
    jax.clear_caches()
    patch.setattr(ties, "_buffers", lambda *args: replace(usual(*args), cycles=32))
    patch.setattr(ties, "_list_cycles", watched)
    np.testing.assert_allclose(jax.vmap(gradient)(tolls), expected, rtol=1e-6, atol=1e-8)
    assert sorted(seen) == [False, True]


@pytest.mark.slow
def test_the_fallback_for_cycles_that_overflow_gives_up_with_nan(patch):
    usual = ties._buffers
    patch.setattr(ties, "_buffers", lambda *args: replace(usual(*args), cycles=8))
    patch.setattr(sensitivity, "_MOST_UNLISTED_WORK", 1)
    problem = jt.Problem(grid_network(6, 6, range(36)), jt.BPR(1, 30, 1, 2), np.ones((36, 36)))
    assert np.isnan(jax.grad(lambda tolls: jt.solve(problem, tolls).flow[0])(jnp.zeros(120))).all()


@pytest.mark.slow
def test_a_stationary_point_needs_no_least_squares(patch):
    """All routes have the same free time, so the equilibrium is the optimum and the gradient is zero."""
    usual, steps = sensitivity.least_squares, []

    def watched(*args, **options):
        found = usual(*args, **options)
        jax.debug.callback(steps.append, found.steps)
        return found

    patch.setattr(sensitivity, "least_squares", watched)
    problem = jt.Problem(grid_network(6, 6, range(36)), jt.BPR(1, 30, 1, 2), np.ones((36, 36)))
    gradient = jax.grad(total_time)(jnp.zeros(120), problem, gap=1e-14)
    np.testing.assert_allclose(gradient, 0, atol=1e-8)
    assert steps == [0]


@pytest.mark.slow
def test_second_derivatives():
    tolls, direction = np.random.default_rng(0).random((2, 24))
    gradient = jax.jit(jax.grad(lambda tolls: total_time(tolls, gap=1e-14)))
    expected = central_difference(gradient, tolls, direction, 1e-5)
    for differentiate in (jax.jacfwd, jax.jacrev):
        hessian = jax.jit(differentiate(gradient))(tolls)
        np.testing.assert_allclose(hessian @ direction, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_with_classes_and_a_cost_that_is_not_symmetric():
    problem = town()
    classes = [jt.UserClass(problem.demand / 2), jt.UserClass(problem.demand / 4, value_of_time=3, pce=2)]
    mixed = problem.replace(cost=lambda flow: problem.cost(flow + 0.2 * jnp.roll(flow, 1)), classes=classes)
    tolls, direction = np.random.default_rng(0).random((2, 24))
    gradient = jax.jit(jax.grad(lambda tolls: total_time(tolls, mixed, gap=1e-14)))
    expected = central_difference(gradient, tolls, direction, 1e-5)
    np.testing.assert_allclose(jax.jvp(gradient, (tolls,), (direction,))[1], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_grad_of_vmap_and_vmap_of_grad_agree_with_a_loop():
    tolls = jnp.array(np.random.default_rng(0).random((4, 24)))
    loop = np.array([reverse((town(), row))[1][0] for row in tolls])
    nested = jax.vmap(jax.vmap(jax.grad(total_time)))(tolls.reshape(2, 2, 24))
    np.testing.assert_allclose(nested.reshape(4, 24), loop, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(
        jax.grad(lambda t: jax.vmap(total_time)(t).sum())(tolls), loop, rtol=1e-7, atol=1e-8
    )


@pytest.mark.parametrize("form", ["cpu", pytest.param("default", marks=pytest.mark.slow)])
def test_an_easy_a_hard_and_a_nan_scenario_in_one_batch(form, patch):
    """With "default", every step runs in the form that a GPU would get."""
    patch.setattr(vectorize.lax, "platform_dependent", lambda *args, **forms: forms[form](*args))
    problem, factors = town(), jnp.array([0.1, 5, np.nan])

    def solve(factor):
        eq = jt.solve(problem.replace(demand=factor * problem.demand))
        return eq.total_time, eq

    (_, batch), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(factors)
    patch.undo()
    jax.clear_caches()
    assert batch.converged.tolist() == [True, True, False]
    assert batch.status.name.tolist() == ["converged", "converged", "invalid_input"]
    assert np.isnan([*batch.flow[2], slopes[2]]).all()
    for member in range(2):
        np.testing.assert_allclose(batch.flow[member], solve(factors[member])[1].flow, rtol=1e-8)
        expected = central_difference(
            lambda factor: solve(factor)[0], factors[member], 1, 1e-4 * factors[member]
        )
        assert slopes[member] == approx(expected, rel=1e-6)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_a_failed_solve_has_nan_derivatives(differentiate):
    for strict in (True, False):
        derivative = differentiate(lambda tolls, strict=strict: total_time(tolls, max_steps=1, strict=strict))
        assert np.isnan(derivative(jnp.zeros(24))).all()


@pytest.mark.slow
def test_a_warm_start_has_no_derivative_of_its_own():
    def chained(tolls):
        return total_time(tolls, start=jt.solve(town(), 2 * tolls))

    tolls = jnp.full(24, 0.3)
    assert dot(jax.grad(chained)(tolls), tolls) == approx(reverse((town(), tolls))[1][0] @ tolls, rel=1e-7)


def test_the_batched_gradient_lowers_for_cuda_without_callbacks():
    function = jax.jit(jax.vmap(jax.value_and_grad(total_time)))
    module = jax.export.export(function, platforms=["cuda"])(jnp.zeros((3, 24))).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module
