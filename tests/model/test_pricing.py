"""Caps, tariffs and route choice as parts of a problem."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.model import validation
from jaxtraffic.model.route_choice import Logit

from .test_labels import IDS, NETWORK, PROBLEM, VALUES


def weights_by_link(problem):
    rows, weights = problem.caps[0]._terms(problem.network)
    return dict(zip(problem.network.link_ids[rows].tolist(), weights.tolist(), strict=True))


@pytest.mark.parametrize(
    ("cap", "expected"),
    [
        (jt.Cap(1), dict.fromkeys(IDS, 1)),
        (jt.Cap(1, weights={20: 7}), dict.fromkeys(IDS, 0) | {20: 7}),
        (jt.Cap(1, [20, 10], weights=2), {20: 2, 10: 2}),
        (jt.Cap(1, [20, 10], weights=[7, 3]), {20: 7, 10: 3}),
        (jt.Cap(1, [20, 10], weights=VALUES), {20: 7, 10: 3}),
        (jt.Cap(1, [20, 10], weights={10: 3, 20: 7}), {20: 7, 10: 3}),
        (
            jt.Cap(1, IDS[::-1], weights=dict(zip(IDS, VALUES, strict=True))),
            dict(zip(IDS, VALUES, strict=True)),
        ),
    ],
)
def test_weights_stay_with_their_links(cap, expected):
    problem = PROBLEM.replace(caps=[cap])
    backwards = jt.Network(NETWORK.tail[::-1], NETWORK.head[::-1], NETWORK.zones, link_ids=IDS[::-1])
    moved = problem.replace(network=backwards)
    for same in (problem, moved, jax.tree.map(np.asarray, moved).replace()):
        assert weights_by_link(same) == expected
    assert weights_by_link(problem.remove_links([10])) == {k: w for k, w in expected.items() if k != 10}


def test_a_tariffs_bans_are_infinite_tolls():
    assert jt.Tariff(tolls={10: 2}, banned=[(3, 1)])._link_tolls(NETWORK).tolist() == [0, 2, 0, np.inf, 0]
    assert jt.Tariff(5)._link_tolls(NETWORK).tolist() == [0] * 5


def test_the_parts_are_named_and_summarised():
    problem = PROBLEM.replace(
        caps=[jt.Cap(1), jt.Cap(2, name="bridge")], tariffs=[jt.Tariff()], route_choice=Logit(1)
    )
    assert [part.name for part in (*problem.caps, *problem.tariffs)] == ["1", "bridge", "1"]
    assert repr(problem).endswith("2 caps, 1 tariff, logit over efficient routes)")


def test_a_traced_value_out_of_range_is_flagged():
    def is_valid(limit):
        return validation.is_valid(PROBLEM.replace(caps=[jt.Cap(limit, [10])]))

    assert jax.jit(jax.vmap(is_valid))(np.array([1, -1, np.inf])).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"caps": jt.Cap(1)}, "list of jt.Cap"),
        (lambda: {"caps": [jt.Cap(-1)]}, "limit of cap 1 is -1"),
        (lambda: {"caps": [jt.Cap([1, 2])]}, "must be a number"),
        (lambda: {"caps": [jt.Cap(1, [20, 10], weights=[1, -1])]}, "weight of cap 1 is -1 on link 10"),
        (lambda: {"caps": [jt.Cap(1, [20], weights=[1, 2])]}, r"shape \(2,\)"),
        (lambda: {"caps": [jt.Cap(1, [10, (2, 3)])]}, "twice"),
        (lambda: {"caps": [jt.Cap(1, IDS[::-1], weights=VALUES)]}, "either order"),
        (lambda: {"tariffs": [jt.Tariff(np.inf, name="day")]}, "fee of tariff day is inf"),
        (lambda: {"tariffs": [jt.Tariff(tolls=[1, 2])]}, r"tolls of tariff 1 has shape \(2,\)"),
        (lambda: {"tariffs": [jt.Tariff(tolls={50: np.nan})]}, "is nan on link 50"),
        (lambda: {"tariffs": [jt.Tariff(name="a")] * 2}, "share a name"),
        (lambda: {"route_choice": "logit"}, "must be a jt.Logit"),
        (lambda: {"route_choice": Logit(0)}, "theta is 0"),
        (lambda: {"route_choice": Logit(1, "some")}, "routes must be one of"),
    ],
)
def test_bad_parts_are_named(changes, message):
    with pytest.raises(jt.InputError, match=message):
        PROBLEM.replace(**changes())


@pytest.mark.parametrize(
    "changes", [{"caps": [jt.Cap(1)]}, {"tariffs": [jt.Tariff()]}, {"route_choice": Logit(1)}]
)
def test_a_robust_plan_refuses_them_by_name(changes):
    with pytest.raises(jt.InputError, match=f"robust_plan does not combine with {min(changes)}"):
        jt.robust_plan(PROBLEM.replace(**changes), 1)
