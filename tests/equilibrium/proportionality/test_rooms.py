"""Under `jit`, the split is compiled for two sizes of vector and chooses between them as it runs."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.equilibrium import stages
from jaxtraffic.equilibrium.proportionality import split
from jaxtraffic.equilibrium.proportionality.class_flows import proportional_class_flow

from .problems import mixed_town, two_routes

SMALL = 32


@pytest.mark.slow
def test_either_room_gives_the_same_flows_and_derivative(monkeypatch):
    calls = []
    monkeypatch.setattr(
        stages, "split_routes", lambda *given: calls.append(given) or split.split_routes(*given)
    )

    def given_for(problem, tolls):
        jt.solve(problem, tolls)
        return calls[-1]

    def outcome(*given):
        found = split.split_routes(*given)
        trips = np.zeros((2, *[given[0].num_zones] * 2))
        flow, pull = jax.vjp(lambda flow: proportional_class_flow(found, flow, trips), found.class_flow)
        return flow, pull(np.sin(np.arange(flow.size)).reshape(flow.shape))[0], found.fit.listing.each.size

    cases = given_for(two_routes(), np.array([1.0, 0])), given_for(*mixed_town(1))
    expected = [outcome(*given) for given in cases]
    assert expected[0][2] <= SMALL < expected[1][2]
    monkeypatch.setattr(split, "narrowed", lambda rooms, _: (SMALL, *rooms))
    traced = jax.jit(outcome)
    for given, (flow, slope, _) in zip(cases, expected, strict=True):
        np.testing.assert_allclose(traced(*given)[:2], [flow, slope], atol=1e-8)
