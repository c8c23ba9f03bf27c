"""Twelve values of time on Anaheim, which is large enough for the split to choose its room and to pool."""

import re

import numpy as np
import pytest

import jaxtraffic as jt

from ..checks import assert_conserved, least_costs, paid

CLASSES = 12

pytestmark = [pytest.mark.slow, pytest.mark.runs_long]


@pytest.fixture
def anaheim(data):
    """The problem, its tolls, and Xie, Wang, Li and Nie's flows for a value of time from 6 to 30 an hour."""
    folder, trips = data / "value_of_time", data / "tntp/Anaheim/Anaheim_trips.tntp"
    problem = jt.read_tntp(folder / "Anaheim_net.tntp", trips, toll_weight=0, distance_weight=0)
    tolls = np.loadtxt(folder / "Anaheim_tol.tntp", skiprows=1)
    # A negative rounding error runs into the column before it.
    flows = np.loadtxt(re.sub(r"(?<=\d)-", " -", (folder / "Anaheim_SBA.lfp").read_text()).splitlines()[1:])
    ends = np.column_stack([problem.network.tail, problem.network.head])
    assert np.array_equal(tolls[:, :2], ends) and np.array_equal(flows[:, 1:3], ends)
    return problem, tolls[:, 2], flows[:, 4]


def in_bins(problem, bins):
    """Always twelve classes, so that all share one compiled solve."""
    values = np.repeat(np.linspace(6, 30, 2 * bins + 1)[1::2] / 60, CLASSES // bins)
    return problem.replace(classes=[jt.UserClass(problem.demand / CLASSES, value_of_time=v) for v in values])


def distance(flow, reference):
    return np.abs(flow - reference).sum() / reference.sum()


def test_bins_approach_the_published_flows_of_a_continuous_value_of_time(anaheim):
    problem, tolls, published = anaheim
    flows = [np.asarray(jt.solve(in_bins(problem, bins), tolls).flow) for bins in (1, 3, 6, 12)]
    errors = [distance(flow, published) for flow in flows]
    assert np.all(np.diff(errors) < 0) and errors[-1] < 2e-4
    assert flows[-1] @ tolls == pytest.approx(published @ tolls, rel=2e-5)


@pytest.mark.parametrize("gap", [1e-12, 1e-4, 1e-2])
def test_like_classes_get_like_flows_from_a_start_that_drove_them_apart(anaheim, gap):
    problem, tolls, _ = anaheim
    problem, random = in_bins(problem, 3), np.random.default_rng(0)
    start = jt.solve(problem, tolls + 0.1 * random.random((CLASSES, len(tolls))), gap=1e-4)
    exact, eq = jt.solve(problem, tolls), jt.solve(problem, tolls, start=start, gap=gap)
    np.testing.assert_allclose(exact.class_flow[0], exact.class_flow[3], atol=1e-7)
    assert distance(eq.class_flow, exact.class_flow) < 3 * distance(eq.flow, exact.flow) + 1e-9
    np.testing.assert_allclose(eq.class_flow.sum(0), eq.flow, rtol=1e-13)
    least = 0
    for flow, demand, cost in zip(eq.class_flow, eq.demand, eq.cost, strict=True):
        assert_conserved(problem.network, flow, demand)
        least += paid(demand, least_costs(problem.network, cost))
    assert 1 - least / paid(eq.class_flow, eq.cost) < 2 * gap
