"""What a design counts unless it is told otherwise: turn delay as time, and welfare where demand responds."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic import cli

# A road of 10 minutes, and one of 4 minutes with a turn of 8.
TURNING = jt.Problem(
    jt.Network([1, 1, 2], [3, 2, 3], [1, 3]),
    jt.BPR([10, 2, 2], 1, 0),
    [[0, 100], [0, 0]],
    turns={(1, 2, 3): 8},
)
# Time is 10 + 0.01 x, and demand 3000 - 100 u.
ONE_LINK = jt.Problem(
    jt.Network([1], [2], [1, 2]), jt.BPR(10, 1000, 1, 1), jt.LinearDemand([[0, 3000], [0, 0]], 100)
)


def test_turn_delay_is_time_in_totals_and_skims():
    before, after = jt.solve(TURNING), jt.solve(TURNING, [5.0, 0, 0])
    assert after.total_time - before.total_time == pytest.approx(200)
    comparison = jt.compare(before, after)
    assert [comparison.summary().time["all"], comparison.by_origin().time[1]] == pytest.approx([200, 200])
    skims = after.skim("time").loc[1, 3], after.od_table().time[0], after.path_table().time[0]
    assert [*skims, after.route_sum("time")[0, 1]] == pytest.approx([12] * 4)
    assert after.skim("penalty").loc[1, 3] == pytest.approx(8)


@pytest.mark.slow
@pytest.mark.parametrize("route_choice", [None, jt.Logit(20.0, "all")])
def test_turn_delay_has_its_derivative_with_and_without_jit(route_choice):
    def times(penalty):
        problem = TURNING.replace(turns=TURNING.turns.replace(penalty=penalty), route_choice=route_choice)
        eq = jt.solve(problem, np.array([5.0, 0, 0]))
        return eq.total_time, eq.route_sum("time")[0, 1]

    assert jax.jit(times)(np.array([8.0])) == pytest.approx((1200, 12))
    np.testing.assert_allclose(jax.jacrev(times)(np.array([8.0])), [[100], [1]])


def test_design_does_not_send_traffic_into_a_slow_turn():
    design = jt.design_tolls(TURNING, [1], upper=10)
    assert [design.value, design.bound, jt.system_optimum(TURNING).total_time] == pytest.approx([1000] * 3)
    # At 10 + x / 10 the road's marginal time meets the detour's 12 at a flow of 10, under a toll of 1.
    busy = TURNING.replace(cost=jt.BPR([10, 2, 2], 100, [1, 0, 0], 1))
    design = jt.design_tolls(busy, [1], upper=10)
    assert [design.x[0], design.value, design.bound] == pytest.approx([1, 1190, 1190], rel=1e-5)


def test_a_result_saved_without_its_turn_delay_gets_it_on_loading(tmp_path):
    eq = jt.solve(TURNING, [5.0, 0, 0])
    for saved in (eq, dataclasses.replace(eq, total_time=eq.flow @ eq.time)):
        jt.save(saved, tmp_path / "eq.h5", overwrite=True)
        assert jt.load(tmp_path / "eq.h5").total_time == pytest.approx(1200)


def test_where_demand_responds_tolls_maximise_welfare():
    assert jt.design_tolls(ONE_LINK).x[0] == pytest.approx(20 / 3, rel=1e-5)
    assert jt.design_scheme(lambda x: (ONE_LINK, x), np.ones(1), lower=0).x[0] == pytest.approx(
        20 / 3, rel=1e-4
    )


def test_the_command_line_maximises_welfare_and_states_no_gain_that_is_not_defined(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    jt.save(ONE_LINK, "problem.h5")
    assert cli.main(["tolls", "problem.h5", "--save", "design.h5"]) == 0
    assert jt.load("design.h5").x[0] == pytest.approx(20 / 3, rel=1e-5)
    for trips in (1000, 1500):
        jt.save(jt.solve(ONE_LINK.replace(demand=[[0, trips], [0, 0]])), f"{trips}.h5")
    capsys.readouterr()
    assert cli.main(["compare", "1000.h5", "1500.h5"]) == 0
    assert "Change in welfare: not defined\nThe fixed demand differs" in capsys.readouterr().out


def test_where_demand_responds_capacity_maximises_welfare():
    """At a capacity c the trips are 2000 c / (c + 1000), and welfare is their square over 200."""
    design = jt.design_capacity(ONE_LINK, investment=lambda added: 2.56 * added)
    capacity = max(np.roots(np.polysub(2.56 * np.poly([-1000] * 3), [4e7, 0])).real)
    assert design.x[0] == pytest.approx(capacity - 1000, rel=1e-4)


@pytest.mark.parametrize("budget", [3, 6, 10, 14, 20, 30, 45, 500])
def test_the_multiplier_of_a_search_that_is_cut_short_is_an_estimate_or_nan(budget):
    """Welfare is 20 x - 0.015 x², whose slope is 5 at a limit of 500."""
    design = jt.design_tolls(ONE_LINK, constraints=lambda eq: eq.flow - 500, max_evaluations=budget)
    (multiplier,) = design.multipliers
    assert multiplier == pytest.approx(5, rel=0.05) or (np.isnan(multiplier) and not design.converged)
