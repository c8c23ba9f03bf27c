"""Like networks share programs, edits keep them, and an eager solve can be left at any step."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.equilibrium import driver, progress

from .checks import assert_equilibrium, compilations
from .networks import grid_network, stages, town


def test_a_second_small_network_compiles_nothing():
    jt.solve(stages())
    others = [
        town(),
        town().replace(turns={(3, 4, 5): 0.7}),
        jt.Problem(grid_network(4, 5, range(20)), jt.BPR(1, 9), np.ones((20, 20))),
    ]
    with compilations() as seen:
        results = [jt.solve(problem) for problem in others]
    assert not seen
    assert_equilibrium(others[2], results[2], 1e-12)


def test_arrays_come_back_in_the_problems_own_shapes():
    eq = jt.solve(town().replace(turns={(3, 4, 5): 0.7}))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(eq))
    shapes = eq.cost.shape, eq.class_flow.shape, eq.turn_flow.shape, eq.od_cost.shape, eq.origin_flow.shape
    assert shapes == ((24,), (1, 24), (1, 1), (4, 4), (24 + 16, 1, 4))


def test_a_second_small_network_with_tariffs_compiles_nothing():
    def with_a_pass(problem):
        return problem.replace(tariffs=[jt.Tariff(1.0), jt.Tariff(0.0, tolls=0.4)])

    first, second = with_a_pass(stages()), with_a_pass(stages().remove_links([1]))
    jt.solve(first)
    with compilations() as seen:
        eq = jt.solve(second)
    assert not seen
    np.testing.assert_allclose(eq.tariff_trips[:, 0, 2], [10, 0], atol=1e-9)  # Three links would cost 1.2.


@pytest.mark.parametrize(
    "features",
    [
        {"tariffs": [jt.Tariff(1.0), jt.Tariff(0.0, tolls=0.4)], "caps": [jt.Cap(4.0, [1])]},
        {"route_choice": jt.Logit(1.0), "classes": [jt.UserClass(town().demand, tolls=0.1)] * 2},
    ],
)
@pytest.mark.slow
def test_padding_leaves_no_trace_in_any_field(features):
    problem = town().replace(turns={(3, 4, 5): 0.7}, **features)
    shapes = [leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(jt.solve, problem))]
    assert [leaf.shape for leaf in jax.tree.leaves(jt.solve(problem))] == shapes


@given(st.integers(0, 2**16))
def test_a_start_from_before_an_edit(seed):
    problem, random = town(seed), np.random.default_rng(seed)
    fewer = problem.remove_links([int(random.integers(1, 25))])
    for before, after in ((problem, fewer), (fewer, problem)):
        assert_equilibrium(after, jt.solve(after, start=jt.solve(before)), 1e-12)


def test_removing_a_link_that_nobody_uses_takes_no_step():
    problem = town().replace(fixed_cost=100.0 * (np.arange(24) == 2), turns={(1, 4, 7): 0.2})
    start = jt.solve(problem)
    with compilations() as seen:
        after = jt.solve(problem.remove_links([3]), start=start)
    assert (after.steps, seen) == (0, [])


@pytest.fixture
def one_step_per_call(monkeypatch):
    monkeypatch.setattr(driver, "CELLS_PER_SECOND", 1)
    monkeypatch.setattr(driver, "SECONDS_PER_CALL", 0)


@pytest.mark.parametrize("route_choice", [None, jt.Logit(0.5)], ids=["deterministic", "logit"])
def test_where_the_calls_end_does_not_change_the_result(request, route_choice):
    problem = town().replace(route_choice=route_choice)
    whole = jt.solve(problem)
    request.getfixturevalue("one_step_per_call")
    assert jax.tree.all(
        jax.tree.map(lambda a, b: np.array_equal(a, b, equal_nan=True), whole, jt.solve(problem))
    )


@pytest.mark.usefixtures("one_step_per_call")
def test_an_interrupted_solve_leaves_its_start_and_the_solver_usable(monkeypatch):
    start, seen = jt.solve(town(1)), []

    def interrupt(step, *_):
        seen.append(int(step))
        if step == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_show_step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jt.solve(town(), start=start, progress=True)
    assert seen == [1, 2]
    assert_equilibrium(town(), jt.solve(town(), start=start), 1e-12)


def test_an_interrupted_batch_drops_the_scenarios_that_wait(monkeypatch):
    done, before = [], set(threading.enumerate())

    def interrupt(*_):
        done.append(1)
        raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_count_scenarios", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jt.solve_batch(town(), demand=np.linspace(0.5, 2, 32), progress=True, memory=1)
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert len(done) < 32


def test_the_grid_of_exact_labels_is_built_from_bits():
    """A GPU's `pow` and `exp` are not exact, even for powers of two."""
    from jaxtraffic.equilibrium.shortest_paths.least_costs import _grid_for

    for dtype in (np.float32, np.float64):
        horizons = np.append(
            10 ** np.random.default_rng(0).uniform(-9, 30, 500), 2.0 ** np.arange(-9, 9)
        ).astype(dtype)
        np.testing.assert_array_equal(_grid_for(jnp.asarray(horizons)), 2 * np.spacing(horizons))
    module = jax.export.export(jax.jit(_grid_for), platforms=["cuda"])(1.0).mlir_module()
    assert not any(operation in module for operation in ("stablehlo.power", "stablehlo.exp", "stablehlo.log"))
