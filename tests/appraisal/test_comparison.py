"""Comparisons against closed forms, and sums that reconcile."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt

from .conftest import LINKS, cars_and_lorries, to_b, two_routes

COLUMNS = ["trips", "time", "distance", "revenue", "surplus", "welfare"]


def assert_rows(table, **rows):
    assert list(table.columns) == COLUMNS
    assert list(table.index) == list(rows)
    np.testing.assert_allclose(table, list(rows.values()), atol=1e-6)


def assert_reconciles(comparison):
    summary, before, after = comparison.summary(), comparison.before, comparison.after
    totals = {"time": "total_time", "revenue": "revenue", "surplus": "consumer_surplus", "welfare": "welfare"}
    for column, total in totals.items():
        expected = getattr(after, total) - getattr(before, total)
        assert summary.loc["all", column] == pytest.approx(float(expected), abs=1e-7)
    np.testing.assert_allclose(comparison.by_origin().sum(), summary.loc["all"], atol=1e-6)
    for name in after.class_names:
        np.testing.assert_allclose(comparison.by_origin(name).sum(), summary.loc[name], atol=1e-6)


def test_a_toll_with_fixed_demand(untolled, tolled):
    comparison = jt.compare(untolled, tolled)
    assert_rows(comparison.summary(), all=[0, -16, 20, 96, -80, 16])
    assert_rows(comparison.summary("before"), all=[40, 1250, 240, 0, -1250, -1250])
    assert_rows(comparison.summary("after"), all=[40, 1234, 260, 96, -1330, -1234])
    # Both origins face the same two routes, so they share them in the same ratio.
    assert_rows(comparison.by_origin(), A=[0, -12, 15, 72, -60, 12], B=[0] * 6, C=[0, -4, 5, 24, -20, 4])
    assert_reconciles(comparison)
    assert comparison.notes == ()
    assert "welfare=+16)" in repr(comparison)


def test_the_link_table(untolled, tolled):
    table = jt.compare(untolled, tolled).link_table()
    assert list(table.index) == ["a", "b", "spur"]
    shown = table[["flow_before", "flow_after", "flow_change", "time_change", "toll_change"]]
    np.testing.assert_allclose(shown, [[20, 16, -4, -4, 6], [20, 24, 4, 2, 0], [10, 10, 0, 0, 0]], atol=1e-7)


@settings(max_examples=8)
@given(
    st.lists(st.sampled_from([0, 1.5, 9, np.inf]), min_size=2, max_size=2).filter(lambda t: min(t) < np.inf)
)
def test_sums_reconcile_and_change_sign_with_the_order(tolled, tolls):
    other = jt.solve(two_routes(demand=to_b(30, 10)), np.array([*tolls, 1.0]))
    assert_reconciles(jt.compare(tolled, other))
    pd.testing.assert_frame_equal(
        jt.compare(other, tolled).by_origin(), -jt.compare(tolled, other).by_origin()
    )
    assert not jt.compare(other, other).link_table().filter(like="_change").to_numpy().any()


@pytest.mark.slow
def test_classes_count_vehicles_and_their_own_money(with_classes):
    comparison = jt.compare(*with_classes)
    car = [0, 20, 50, 0, -10, -10]
    lorry = [0, 7.2 * 28 + 0.8 * 31 - 240, -16, 86.4, -32, 54.4]
    assert_rows(comparison.summary(), car=car, lorry=lorry, all=np.add(car, lorry))
    assert_rows(comparison.by_origin(), A=car, B=[0] * 6, C=lorry)
    assert_rows(comparison.by_origin("lorry"), A=[0] * 6, B=[0] * 6, C=lorry)
    assert comparison.link_table().loc["a", "vehicles_lorry_change"] == pytest.approx(3.2)
    assert_reconciles(comparison)


@pytest.mark.slow
def test_classes_are_matched_by_name(with_classes):
    before, after = with_classes
    swapped = jt.solve(two_routes(classes=cars_and_lorries()[::-1]), np.zeros(3))
    for table in ("summary", "by_origin", "link_table"):
        expected, found = (getattr(jt.compare(each, after), table)() for each in (before, swapped))
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)


@pytest.mark.slow
def test_elastic_demand_gains_the_rule_of_a_half():
    """Demand is 70 - cost: 40 trips at 30, and with a toll of 4 on both routes, 37 trips at 33."""
    problem = two_routes(demand=jt.LinearDemand(to_b(70), np.ones((3, 3))))
    comparison = jt.compare(jt.solve(problem, np.zeros(3)), jt.solve(problem, np.array([4.0, 4, 0])))
    surplus = -3 * (40 + 37) / 2
    assert_rows(comparison.summary(), all=[-3, 37 * 29 - 1200, -19, 148, surplus, surplus + 148])
    assert_reconciles(comparison)


@pytest.mark.slow
def test_a_turn_penalty_is_travel_time():
    """With a penalty of 3 from the spur into `a`, 18 take it in 28, and 22 take `b` in 31."""
    problem = two_routes(demand=to_b(0, 40), turns={("spur", "a"): 3.0})
    comparison = jt.compare(jt.solve(two_routes(demand=to_b(0, 40)), np.zeros(3)), jt.solve(problem))
    assert_rows(comparison.summary(), all=[0, 18 * (28 + 3) + 22 * 31 - 1200, 10, 0, -40, -40])
    assert_reconciles(comparison)


@pytest.mark.slow
def test_fees_and_the_prices_of_caps_count_as_tolls_do(untolled, tolled, with_a_fee):
    capped = jt.solve(two_routes(demand=to_b(30, 10), caps=[jt.Cap(16.0, ["a"])]))
    for after in (with_a_fee, capped):
        comparison = jt.compare(untolled, after)
        assert_rows(comparison.summary(), all=[0, -16, 20, 96, -80, 16])
        pd.testing.assert_frame_equal(
            comparison.by_origin(), jt.compare(untolled, tolled).by_origin(), atol=1e-6
        )


def test_an_edit_with_links_and_zones_in_another_order(untolled):
    """Route `a` gives way to a bypass with time 5 + x / 2, which takes 35 trips in 22.5."""
    links = {"spur": LINKS["spur"], "bypass": ("A", "B", 5, 0.5, 4), "b": LINKS["b"]}
    after = jt.solve(two_routes(links, "CAB", demand=to_b(30, 10, "CAB")), np.zeros(3))
    comparison = jt.compare(untolled, after)
    assert_rows(comparison.by_origin(), C=[0, -75, -10, 0, 75, 75], A=[0, -225, -30, 0, 225, 225], B=[0] * 6)
    assert_reconciles(comparison)
    table = comparison.link_table()
    assert table.edit.to_dict() == {"spur": "kept", "bypass": "added", "b": "kept", "a": "removed"}
    np.testing.assert_allclose(table.flow_change, [0, 35, -15, -20], atol=1e-7)
    np.testing.assert_allclose(table.time_change, [0, np.nan, -7.5, np.nan], atol=1e-7)


def test_a_layer_of_the_changes_keeps_a_removed_link_whole(tmp_path):
    braess = jt.datasets.braess()
    named = braess.network.replace(length=[1, 2, 3, 4, 5], attributes={"name": list("abcde")})
    problem = braess.replace(network=named)
    comparison = jt.compare(jt.solve(problem), jt.solve(problem.remove_links([(3, 4)])))
    jt.write_geojson(comparison, tmp_path / "change.geojson")
    features = json.loads((tmp_path / "change.geojson").read_text())["features"]
    table = pd.DataFrame([feature["properties"] for feature in features])
    assert list(table["name"]) == list("abced")
    assert list(table["length"]) == [1, 2, 3, 5, 4]
    assert list(table["edit"]) == ["kept"] * 4 + ["removed"]
    np.testing.assert_allclose(table["flow_change"], [-1, 1, 1, -1, -2], atol=1e-6)
    ends = named.coordinates[named.node_index([3, 4])]
    np.testing.assert_array_equal(features[-1]["geometry"]["coordinates"], ends)
    assert jt.to_networkx(comparison).edges[3, 4, 4]["flow_after"] == 0


def test_without_lengths_there_is_no_distance(untolled, tolled):
    bare = replace(tolled, network=tolled.network.replace(length=None))
    for table in (jt.compare(untolled, bare).summary(), jt.compare(untolled, bare).by_origin()):
        assert table.distance.isna().all()
        assert table.time.sum() == pytest.approx(-16)


def test_without_flows_by_origin_there_is_still_a_summary(untolled, tolled):
    comparison = jt.compare(untolled, replace(tolled, origin_flow=None))
    assert_rows(comparison.summary(), all=[0, -16, 20, 96, -80, 16])
    with pytest.raises(jt.InputError, match="keep_routes"):
        comparison.by_origin()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda eq: jt.compare(eq, eq.flow), "after must be a result of jt.solve"),
        (lambda eq: jt.compare(jax.tree.map(lambda x: x[None], eq), eq), "before is a batch"),
        (lambda eq: jax.jit(jt.compare)(eq, eq), "outside jit"),
        (
            lambda eq: jt.compare(eq, jt.solve(two_routes(demand=to_b(30, 10)), max_steps=0, strict=False)),
            "after is a solve that failed.*max_steps",
        ),
        (
            lambda eq: jt.compare(eq, replace(eq, network=eq.network.replace(zones=["A", "B", "D"]))),
            "same zones, but only before has 'C', and only after has 'D'",
        ),
        (
            lambda eq: jt.compare(eq, replace(eq, class_names=("van",))),
            "same classes, but only after has 'van'",
        ),
        (lambda eq: jt.compare(*[replace(eq, class_names=("all", "van"))] * 2), "called 'all'"),
        (lambda eq: jt.compare(eq, eq).by_origin("van"), "the classes are none"),
        (lambda eq: jt.compare(eq, eq).summary("later"), "of must be one of"),
    ],
)
def test_what_cannot_be_compared_is_named(untolled, call, message):
    with pytest.raises(jt.InputError, match=message):
        call(untolled)
