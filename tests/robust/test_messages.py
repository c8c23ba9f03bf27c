"""Time steps, default horizons, and what the user is told about input that cannot work."""

import re

import jax
import numpy as np
import pytest

import jaxtraffic as jt

from .reference import make_problem
from .test_small import FORK, LINKS, closure

METHODS = ["auto", "equivalent", "decomposition"]
# When b → d fails, the 4 vehicles on a → b need b → a, and then the spare capacity of a → d.
LONG_APPROACH = [("a", "b", 2), ("b", "d", 1), ("a", "d", 4), ("b", "a", 1), ("a", "a", 1)]
ONLY_OVER_B = {("a", "d"): 0}


def backlog(room):
    problem = make_problem(LONG_APPROACH, {"a": 2.0}, "d")
    return problem, "d", [jt.Failure(0.001), *closure(0.01, capacities={("a", "d"): 2 + room})], ONLY_OVER_B


def scaled(factor):
    return make_problem([(i, j, factor * time) for i, j, time in LINKS], {"a": 2.0}, "d")


@pytest.mark.parametrize("factor", [0.5, 0.1, 0.25])
def test_an_exact_step_is_stated_and_only_changes_the_unit(factor):
    with pytest.warns(jt.InputWarning, match=f"time step is {factor}, which needs no rounding"):
        plan = jt.robust_plan(scaled(factor), "d", closure(0.1 / factor))
    assert (plan.time_step, plan.rounding) == (factor, 0)
    with pytest.raises(jt.InputError, match=f"Pass time_step, such as {factor}"):
        jt.robust_plan(scaled(factor), "d", closure(0.1 / factor), horizon=10, settle=6)
    plan = jt.robust_plan(scaled(factor), "d", closure(0.1 / factor), horizon=10, settle=6, time_step=factor)
    assert plan.value == pytest.approx(11.6 * factor)


def test_rounding_is_stated_and_leaves_costs_exact():
    problem = scaled(np.pi)
    with pytest.warns(jt.InputWarning, match="time step is 0.5, which moves a link's time by up to 0.217"):
        plan = jt.robust_plan(problem, "d", closure(0.01))
    assert plan.nominal_cost == pytest.approx(4 * np.pi, rel=1e-14)
    chosen = jt.robust_plan(problem, "d", closure(0.01), time_step=3)
    assert chosen.rounding == pytest.approx(3 * np.pi - 9)
    assert "time_step=3, rounding=0.425" in repr(chosen)


def test_a_failures_own_times_count_towards_the_step():
    with pytest.warns(jt.InputWarning, match="time step is 0.5"):
        jt.robust_plan(FORK, "d", [jt.Failure(0.01, {2: 7.5})])


def test_whole_times_in_a_tiny_unit_get_a_longer_step():
    with pytest.warns(jt.InputWarning, match="time step is 10000, which needs no rounding"):
        assert jt.robust_plan(scaled(1e4), "d", closure(1e-6)).horizon < 20


@pytest.mark.parametrize("periods", [{"horizon": 30}, {"settle": 12}, {}])
def test_what_is_left_out_is_filled_in(periods):
    plan = jt.robust_plan(FORK, "d", closure(0.1), **periods)
    assert all(getattr(plan, name) == value for name, value in periods.items())
    assert plan.horizon == plan.settle + 3
    assert plan.value == pytest.approx(4 + 0.1 * (6 * (plan.horizon + 1) + 10))


@pytest.mark.parametrize("method", METHODS)
def test_the_default_horizon_grows_with_a_backlog(method):
    plan = jt.robust_plan(*backlog(room=0.1), method=method)
    assert plan.settle > 40
    np.testing.assert_allclose(plan.rerouting[1, 1:41, 2], 2.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_short_horizon_is_blamed_and_its_remedy_works(method):
    with pytest.raises(jt.InputError, match=r"failure 2 on link 2 \(b → d\).*horizon is at fault") as error:
        jt.robust_plan(*backlog(room=0.1), horizon=30, settle=20, method=method)
    assert "apacity" not in str(error.value)
    remedy = {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", str(error.value))}
    assert np.isfinite(jt.robust_plan(*backlog(room=0.1), **remedy).value)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("periods", [{}, {"horizon": 30, "settle": 20}])
def test_a_backlog_that_never_clears_is_blamed_on_capacity(method, periods):
    with pytest.raises(jt.InputError, match=r"failure 2 .*Capacity is at fault.*backlog") as error:
        jt.robust_plan(*backlog(room=0), **periods, method=method)
    assert "horizon" not in str(error.value)


@pytest.mark.parametrize("method", METHODS)
def test_vehicles_that_cannot_leave_a_node_are_blamed_on_capacity(method):
    failures = closure(0.01, capacities={("a", "d"): 9, ("b", "a"): 1}, name="flood")
    with pytest.raises(jt.InputError, match=r"failure flood .*Capacity is at fault.*node b"):
        jt.robust_plan(FORK, "d", failures, ONLY_OVER_B, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_failures_that_conflict_are_named_together(method):
    problem = make_problem([(0, 1, 1), (1, 9, 1), (0, 2, 1), (2, 9, 1)], {0: 1.0}, 9)
    failures = [jt.Failure(0.01, {2: np.inf}), jt.Failure(0.01, {1: 5}), jt.Failure(0.01, {4: np.inf})]
    with pytest.raises(jt.InputError, match=r"all of failure 1 [^,]*, failure 3 .*each alone"):
        jt.robust_plan(problem, 9, failures, method=method)


def test_no_time_to_settle():
    with pytest.raises(jt.InputError, match="horizon is at fault"):
        jt.robust_plan(FORK, "d", closure(0.1, capacities={3: 9}), ONLY_OVER_B, horizon=0, settle=0)
    assert jt.robust_plan(FORK, "d", closure(0.1), horizon=0, settle=0).value == pytest.approx(6.6)


def test_high_rates_draw_a_warning():
    with pytest.warns(jt.InputWarning, match=r"\(A2\) in failure 2 .*reaches 6") as caught:
        jt.robust_plan(FORK, "d", closure(0.01) + closure(2.0))
    assert caught[0].filename == __file__


def test_trips_cut_short_by_the_horizon_draw_a_warning():
    with pytest.warns(jt.InputWarning, match="still on a link at the horizon"):
        jt.robust_plan(
            make_problem(LONG_APPROACH[:4], {"a": 2.0}, "d"), "d", closure(0.1), horizon=9, settle=9
        )


def test_no_trips_and_no_failures():
    with pytest.warns(jt.InputWarning, match="No trips to zone a"):
        assert jt.robust_plan(FORK, "a", closure(0.1)).value == 0
    plan = jt.robust_plan(FORK, "d", [])
    assert plan.value == 4
    assert plan.rerouting.shape[::2] == (0, 4)
    assert plan.failure_table().empty


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"destination": "b"}, "no zone with id 'b'"),
        ({"destination": ["a", "d"]}, "one zone's id"),
        ({"failures": [{"rate": 1}]}, "list of jt.Failure"),
        ({"failures": closure(0.1, name="x") * 2}, "called 'x'"),
        ({"failures": [jt.Failure(0.1, {("d", "a"): 1})]}, "no link from 'd' to 'a'"),
        ({"failures": [jt.Failure(0.1, {1: -1})]}, r"times of failure 1 has -1 on link 1 \(a → b\)"),
        ({"failures": [jt.Failure(0.1, {1: "slow"})]}, "must be a number"),
        ({"failures": [jt.Failure(0.1, {1: 5, ("a", "b"): 6})]}, "twice"),
        (
            {"failures": [jt.Failure(0.1, {2: np.inf, 3: np.inf})]},
            "In failure 1 .* no route leads from node a",
        ),
        ({"failures": closure(0.1, capacities={3: 0})}, "In failure 1 .*Capacity is at fault"),
        (
            {"failures": closure(0.1, capacities={3: 0.5})},
            r"In failure 1 .*1.5 of the 2 .*is link 3 \(a → d\)\.",
        ),
        ({"capacities": {2: 0.5, 3: 1}}, r"normal state, capacity.* link 2 \(b → d\), link 3"),
        ({"capacities": {1: np.nan}}, "capacities has nan"),
        ({"capacities": [1, 2]}, "4 numbers"),
        ({"horizon": 10, "settle": 11}, "after the horizon"),
        ({"horizon": 2.5}, "whole number"),
        ({"settle": -1}, "whole number"),
        ({"horizon": 10**12}, "longer time_step"),
        ({"time_step": 1e-9}, "longer time_step"),
        ({"time_step": 0}, "time_step must be finite and positive"),
        ({"method": "benders"}, "method must be one of"),
        ({"method": "shortest_paths", "capacities": {1: 1}}, "a capacity binds"),
        ({"problem": FORK.network}, "must be a jt.Problem"),
        ({"problem": FORK.replace(fixed_cost=-2.0)}, "time plus fixed_cost has -1"),
        ({"problem": FORK.replace(demand=jt.LinearDemand(FORK.demand, 0.1))}, "not elastic"),
        ({"problem": FORK.replace(classes=[jt.UserClass(FORK.demand)])}, "not classes"),
        ({"problem": FORK.replace(turns={("a", "b", "d"): 1.0})}, "turn bans"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.robust_plan(**{"problem": FORK, "destination": "d", "failures": closure(0.1)} | changes)


@pytest.mark.parametrize("rate", [-1, np.nan, np.inf, "often", [0.1, 0.2], None])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(jt.InputError, match="rate must be"):
        jt.Failure(rate)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ([2, 1, 0, 0], "node b"),
        ([0, 0, 2, 0], "capacity is 1.5"),
        ([3, 2, 0, 1], "closed"),
        ([1], "4 numbers"),
    ],
)
def test_a_plan_that_is_not_one_is_refused(flow, message):
    with pytest.raises(jt.InputError, match=message):
        jt.robust_plan(FORK, "d", capacities={3: 1.5, 4: 0}).evaluate(flow)


def test_tracing_is_refused():
    with pytest.raises(jt.InputError, match="jit, vmap or grad"):
        jax.grad(lambda demand: jt.robust_plan(FORK.replace(demand=demand), "d").value)(FORK.demand)
    with pytest.raises(jt.InputError, match="jit, vmap or grad"):
        jax.jit(lambda rate: jt.robust_plan(FORK, "d", closure(rate)).value)(0.1)
    assert jax.jit(lambda: jt.robust_plan(FORK, "d").value)() == 4
