"""`build_projects` against editing the problem by hand."""

import numpy as np
import pytest

import jaxtraffic as jt

from .cases import build, ring


@pytest.mark.parametrize("choice", [[1, 0, 1, 0, 1, 1, 0], [0, 0, 0, 0, 0, 1, 0], [0] * 7])
def test_a_choice_of_ones_own(choice):
    problem, projects = ring(1)
    built = jt.build_projects(problem, [each for each, x in zip(projects, choice, strict=True) if x])
    expected = build(problem, projects, choice)
    assert built.network.link_ids.tolist() == expected.network.link_ids.tolist()
    np.testing.assert_allclose(jt.solve(built).flow, jt.solve(expected).flow, atol=1e-6)


def test_capacity_is_added_to_a_periods_own():
    periods = [jt.Period("am", cost={"capacity": {1: 500}}), jt.Period("pm")]
    day = jt.Problem(jt.Network([1], [2], [1, 2]), jt.BPR(10, 1000), [[0, 900], [0, 0]], periods=periods)
    wider = jt.build_projects(day, jt.Project(1, capacity={(1, 2): 200}))
    assert [wider.during(name).cost.capacity.item() for name in ("am", "pm")] == [700, 1200]


def test_arguments_in_the_wrong_order_are_refused():
    problem, projects = ring(1)
    with pytest.raises(jt.InputError, match="problem must be"):
        jt.build_projects(projects, problem)
