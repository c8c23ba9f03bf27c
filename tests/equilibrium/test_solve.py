"""Closed forms, warm starts, bad input and failure, on one small network."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt

from .checks import approx, assert_equilibrium, compilations
from .networks import BIG, STAGES_FLOW, stages, town


def on_link(row, value):
    return np.where(np.arange(5) == row, value, 0.0)


def test_closed_form_with_a_free_connector_and_odd_ids():
    eq = jt.solve(stages())
    np.testing.assert_allclose(eq.flow, STAGES_FLOW, rtol=1e-11)
    np.testing.assert_allclose(eq.od_cost, [[0, 5, 10], [np.inf, 0, 5], [np.inf, np.inf, 0]], rtol=1e-11)
    assert (eq.total_time, eq.revenue, eq.beckmann) == approx((100, 0, 71), rel=1e-11)
    assert eq.link_table()["head"].tolist() == [500, 500, 7, 7, BIG]
    assert eq.status == "converged"
    assert eq.gap_history[eq.steps] == eq.gap
    assert np.isnan(eq.gap_history[eq.steps + 1 :]).all()


def test_a_toll_moves_flow_and_is_no_part_of_time():
    eq = jt.solve(stages(), on_link(0, 1.5))
    np.testing.assert_allclose(
        [eq.flow[:2], eq.time[:2], eq.cost[:2]], [[3, 7], [4, 5.5], [5.5, 5.5]], rtol=1e-11
    )
    assert eq.revenue == approx(4.5)


def test_a_series_of_tolls_is_matched_by_link_id():
    tolled = jt.solve(stages(), on_link(0, 1.5))
    shuffled = tolled.link_table().sort_values("flow")["toll"]
    np.testing.assert_array_equal(jt.solve(stages(), shuffled).flow, tolled.flow)
    with pytest.raises(jt.InputError, match="one for each of 5 links"):
        jt.solve(stages(), shuffled.iloc[:2])


def test_trips_within_a_zone_use_no_link():
    problem = stages()
    eq = jt.solve(problem.replace(demand=problem.demand + 99 * jnp.eye(3)))
    np.testing.assert_allclose(eq.flow, STAGES_FLOW, rtol=1e-11)


def test_no_demand_gives_zeros():
    eq = jt.solve(stages(trips=0))
    assert not np.any([*eq.flow, eq.gap, eq.total_time, eq.beckmann])


def test_a_network_that_costs_nothing():
    eq = jt.solve(stages(free_time=[0] * 5))
    assert (eq.flow[4], eq.total_time, eq.gap, eq.od_cost[0, 2]) == (10, 0, 0, 0)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("by", ["toll", "time", "fixed_cost", "huge toll"])
def test_an_infinite_cost_closes_a_link(by, warm):
    problem, tolls = stages(), on_link(1, {"toll": np.inf, "huge toll": 1e20}.get(by, 0))
    start = jt.solve(problem) if warm else None
    if by == "time":
        problem = problem.replace(
            cost=problem.cost.replace(free_time=problem.cost.free_time + on_link(1, np.inf))
        )
    if by == "fixed_cost":
        problem = problem.replace(fixed_cost=on_link(1, np.inf))
    eq = jt.solve(problem, tolls, start=start)
    np.testing.assert_allclose(eq.flow, [10, 0, 8, 2, 10], rtol=1e-11)
    assert (eq.total_time, eq.revenue, eq.beckmann) == approx((160, 0, 98))


def test_infinite_capacity_means_no_congestion():
    problem = stages()
    eq = jt.solve(problem.replace(cost=problem.cost.replace(capacity=1 + on_link(1, np.inf))))
    np.testing.assert_allclose(eq.flow[:2], [1, 9], rtol=1e-11)


def test_trips_without_a_route_are_named_or_skipped():
    problem = stages()
    problem = problem.replace(demand=problem.demand.at[1, 0].set(7.5))
    with pytest.raises(jt.InputError, match=r"500 → 10 \(7.5 trips\)"):
        jt.solve(problem)
    with pytest.warns(jt.InputWarning, match=r"500 → 10 \(7.5 trips\).*left out"):
        eq = jt.solve(problem, unreachable="skip")
    np.testing.assert_allclose(eq.flow, STAGES_FLOW, rtol=1e-11)
    assert (eq.unassigned, eq.demand[1, 0]) == (7.5, 0)


@pytest.mark.filterwarnings("ignore::jaxtraffic.InputWarning")
def test_skipped_trips_cost_the_others_no_precision():
    problem = stages()
    problem = problem.replace(demand=problem.demand.at[1, 0].set(1e18).at[1, 2].set(3))
    expected = jt.solve(problem.replace(demand=problem.demand.at[1, 0].set(0)))
    for start in (None, jt.solve(stages())):
        eq = jt.solve(problem, unreachable="skip", start=start)
        np.testing.assert_allclose(eq.flow, expected.flow, rtol=1e-11)
        np.testing.assert_array_equal(eq.demand, expected.demand)


@pytest.mark.parametrize("tolls", [None, 1, on_link(0, 2), {1: 2}])
def test_a_result_holds_jax_arrays_wherever_the_tolls_came_from(tolls):
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(jt.solve(stages(), tolls)))


def test_negative_tolls_are_solved_or_refused_by_name():
    np.testing.assert_allclose(jt.solve(stages(), on_link(0, -3)).flow[:2], [6, 4], rtol=1e-11)
    with pytest.raises(jt.InputError, match=rf"cost is -1 on link 5 \(7 → {BIG}\)"):
        jt.solve(stages(), on_link(4, -1))
    with pytest.raises(jt.InputError, match="cost is -"):
        jt.solve(town(), np.full(24, -1e3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolls": on_link(2, np.nan)}, r"toll is nan on link 3 \(500 → 7\)"),
        ({"tolls": np.zeros(4)}, r"must be \(5,\)"),
        ({"tolls": "high"}, "Expected numbers for tolls"),
        ({"gap": -1}, "gap is -1"),
        ({"gap": np.nan}, "gap is nan"),
        ({"gap": "tight"}, "gap is 'tight'"),
        ({"method": "frank_wolfe"}, "method must be one of 'auto'"),
        ({"unreachable": "ignore"}, "unreachable must be one of 'error'"),
        ({"start": np.zeros(5)}, "earlier result"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.solve(stages(), **options)


def test_a_start_from_another_network_is_refused():
    with pytest.raises(jt.InputError, match="another network"):
        jt.solve(town(), start=jt.solve(stages()))


def test_bad_values_that_bypass_the_constructor_are_still_named():
    with pytest.raises(jt.InputError, match="free_time is -1"):
        jt.solve(jax.tree.map(jnp.negative, stages()))


def test_a_gap_of_zero_stalls_soon():
    with pytest.raises(jt.ConvergenceError, match="stalled") as caught:
        jt.solve(town(), gap=0)
    last = caught.value.result
    assert last.status == "stalled"
    assert abs(last.gap) < 1e-14
    assert last.steps < 25


def test_a_failure_raises_or_returns_the_last_iterate_or_is_nan():
    with pytest.raises(jt.ConvergenceError, match="max_steps") as caught:
        jt.solve(town(), max_steps=1)
    last = jt.solve(town(), max_steps=1, strict=False)
    np.testing.assert_array_equal(caught.value.result.flow, last.flow)
    assert (last.converged, last.status.name, last.steps) == (False, "max_steps", 1)
    traced = jax.jit(lambda problem: jt.solve(problem, max_steps=1))(town())
    assert not traced.converged
    assert all(
        np.isnan(getattr(traced, name)).all() for name in ("flow", "od_cost", "total_time", "beckmann")
    )
    with pytest.raises(jt.InputError, match="failed"):
        traced.link_table()


def test_warm_starts_save_steps():
    problem = town()
    cold = jt.solve(problem)
    assert jt.solve(problem, start=cold).steps == 0
    for changed, tolls in (
        (problem, np.full(24, 1e-3)),
        (problem.replace(demand=1.001 * problem.demand), 0.0),
    ):
        warm = jt.solve(changed, tolls, start=cold)
        assert_equilibrium(changed, warm, 1e-12, tolls)
        assert warm.steps < cold.steps


def test_new_values_never_recompile_and_leave_nothing_behind():
    first = jt.solve(town(0))
    with compilations() as seen:
        before = len(jax.live_arrays())
        for seed in range(200):
            jt.solve(
                town(seed), np.full(24, seed), gap=10.0 ** -(seed % 12), start=first if seed % 2 else None
            )
        third = jt.solve(town(0))
    assert not seen
    assert len(jax.live_arrays()) < before + 50
    np.testing.assert_array_equal(first.flow, third.flow)


def test_results_pickle_and_display():
    eq = pickle.loads(pickle.dumps(jt.solve(stages())))
    assert jt.solve(stages(), start=eq).steps == 0
    assert repr(eq).startswith("Equilibrium(converged, gap=")
    assert "Total travel time" in eq._repr_html_()
    assert "&lt;script&gt;" in stages().replace(name="<script>")._repr_html_()


def test_progress_is_shown_on_request(capsys):
    eq = jt.solve(stages(), progress=True)
    jax.effects_barrier()
    assert f"Equilibrium: {eq.steps} steps" in capsys.readouterr().err


@pytest.mark.slow
def test_float32_follows_the_dtype_and_refuses_what_it_cannot_hold(data):
    script = """
import jax, jaxtraffic as jt, pytest
problem = jt.datasets.load("SiouxFalls")
eq = jt.solve(problem)
assert eq.flow.dtype == "float32" and abs(eq.beckmann / 4231335.287 - 1) < 1e-5
slope = jax.grad(lambda k: jt.solve(problem.replace(demand=k * problem.demand)).beckmann)(1.0)
assert abs(slope / 7480225.3 - 1) < 1e-3
with pytest.raises(jt.InputError, match="float32"):
    jt.datasets.load("Barcelona")
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True)
