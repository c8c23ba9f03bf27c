"""Skims of what a route costs beside its links: turn penalties and surcharges."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt

from ..networks import stages


@pytest.mark.slow
def test_turn_penalties_count_in_time_and_have_their_own_skim():
    """With a penalty of 3 on the way round the triangle, 700 of 1,000 trips go direct."""
    network = jt.Network([1, 1, 2], [3, 2, 3], [1, 3])
    cost = jt.BPR(np.array([10.0, 4, 4]), np.array([1000.0, 400, 400]), 1.0, 1.0)
    eq = jt.solve(jt.Problem(network, cost, np.array([[0, 1000.0], [0, 0]]), turns={(1, 2, 3): 3.0}))
    expected = {"cost": 17, "time": 17, "penalty": 0.9}
    assert {name: eq.skim(name).loc[1, 3] for name in expected} == pytest.approx(expected)
    assert eq.od_table()[list(expected)].to_dict("records") == [pytest.approx(expected)]
    np.testing.assert_allclose(eq.path_table()[list(expected)], [[17, 17, 0], [17, 17, 3]])


def test_without_turns_there_are_no_penalties():
    eq = jt.solve(stages())
    assert eq.skim("penalty").loc[10, 500] == 0
    assert "penalty" not in eq.od_table()


@pytest.mark.slow
def test_a_route_sum_follows_a_route_that_is_cheapest_with_its_surcharge():
    """Three roads cost 1, 2 and 3, plus their flow. A surcharge empties the first; 0.6 take the third."""
    network = jt.Network([1, 1, 1], [2, 2, 2], [1, 2])
    problem = jt.Problem(network, lambda flow: np.arange(1, 4) + flow, np.array([[0, 1.0], [0, 0]]))

    def skim(weight):
        eq = jt.solve_paths(problem, surcharge=lambda uses, _: weight * (uses @ np.array([3, 1, 0])) ** 2)
        return eq.route_sum(eq.time)

    np.testing.assert_allclose(skim(np.array(1.2)), [[0, 3.6], [np.inf, 0]])
    assert jax.grad(lambda weight: skim(weight)[0, 1])(np.array(1.2)) == pytest.approx(0.5)
