"""Validation against figures worked out by hand, and the ways in which observations are given."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt

# A line A - B - C, with 1,000 trips from A to C, 400 back and 200 from A to B. Times never change.
NETWORK = jt.Network(list("ABBC"), list("BACB"), zones=list("ABC"), link_ids=[10, 20, 30, 40])
TRIPS = np.array([[0, 200, 1000], [0, 0, 0], [400, 0, 0]])
LINE = jt.Problem(NETWORK, jt.BPR(np.array([2.0, 3, 5, 7]), np.full(4, np.inf)), TRIPS)
FLOWS = {10: 1200, 20: 400, 30: 1000, 40: 400}


@pytest.fixture(scope="module")
def eq():
    return jt.solve(LINE)


def table(links, observed, **more):
    return pd.DataFrame({"links": links, "observed": observed, **more})


def test_the_measures_are_those_of_the_guidance(eq):
    observed, modelled = np.array([1000, 400, 1100, 300]), np.array(list(FLOWS.values()))
    fit = jt.validate(eq, table(list(FLOWS), observed), table([[10, 30], [40, 20], [10]], [8, 12, 2.9]))
    np.testing.assert_allclose(fit.counts["difference"], [200, 0, -100, 100], atol=1e-9)
    np.testing.assert_allclose(fit.counts["geh"], [6.0302, 0, 3.0861, 5.3452], atol=1e-4)
    np.testing.assert_allclose(fit.journeys["percent"], [-12.5, -100 / 6, -90 / 2.9])
    expected = {
        "geh_below_5": 0.5,
        "rmse_percent": 100 * np.sqrt(15_000) / 700,
        "slope": np.linalg.lstsq(observed[:, None], modelled)[0][0],
        "r2": np.corrcoef(observed, modelled)[0, 1] ** 2,
        "journeys_within_15_percent": 1 / 3,
    }
    assert fit.summary()[list(expected)].to_dict() == pytest.approx(expected)
    assert fit.summary(minute=1)["journeys_within_15_percent"] == pytest.approx(2 / 3)
    assert fit.criteria()["met"].tolist() == [False, True, True, True, False]
    assert fit.by_size()["counts"].tolist() == [2, 2, 0]
    np.testing.assert_allclose(
        fit.by_size([500])["rmse_percent"], [100 * 5000**0.5 / 350, 100 * 25_000**0.5 / 1050]
    )


def test_what_is_not_known_is_nan(eq):
    summary = jt.validate(eq, {10: 0}).summary()
    assert summary[["rmse_percent", "slope", "r2", "screenlines_within_5_percent"]].isna().all()
    assert np.isnan(summary["journeys_within_15_percent"])
    assert jt.validate(eq, None, table([[10]], [2])).criteria().index.tolist() == [
        "journeys_within_15_percent"
    ]


@given(st.lists(st.lists(st.sampled_from(list(FLOWS)), min_size=1, unique=True), min_size=3, max_size=3))
def test_the_links_of_a_row_add_up(eq, groups):
    fit = jt.validate(eq, table(groups, 100))
    np.testing.assert_allclose(fit.counts["modelled"], [sum(map(FLOWS.get, links)) for links in groups])
    assert jt.validate(eq, fit.counts).counts.equals(fit.counts)


def test_screenlines_are_rows_across_roads_or_named_groups(eq):
    links = [NETWORK.both_ways(10), [10, 30], 20, 40]
    counts = table(
        links, [1600, 2000, 500, 310], name=["AB", "east", "", ""], screenline=[None, None, "west", "west"]
    )
    fit = jt.validate(eq, counts)
    assert fit.screenlines["percent"].to_dict() == pytest.approx({"east": 10, "west": -100 / 81})
    assert fit.summary()["screenlines_within_5_percent"] == 0.5


@pytest.mark.parametrize(
    "counts",
    [
        {30: 5, 10: 7},
        {("B", "C"): 5, "10": 7},
        pd.Series([5, 7], pd.Index([30, 10], name="link")),
        pd.Series([5, 7], pd.MultiIndex.from_tuples(["BC", "AB"], names=["tail", "head"])),
        {"links": [("B", "C"), [10]], "observed": [5, 7]},
        [{"link": 30.0, "count": 5}, {"link": 10.0, "count": 7}],
        pd.DataFrame({"Volume": [5, 7]}, pd.Index([30, 10], name="Link ID")),
        pd.DataFrame({"from": ["B", "A"], "to": ["C", "B"], "count": ["5", "7"]}),
    ],
)
def test_every_form_of_counts_means_the_same(eq, counts):
    rows = jt.validate(eq, counts).counts[["links", "observed", "modelled"]]
    np.testing.assert_allclose(rows, [[30, 5, 1000], [10, 7, 1200]])


def test_a_table_keeps_its_index_and_its_other_columns(eq):
    counts = table([10, None, 30], [1, None, 2], site=["x", None, "y"]).set_axis([7, 8, 9])
    assert jt.validate(eq, counts).counts["site"].to_dict() == {7: "x", 9: "y"}


@pytest.mark.parametrize(
    "text",
    [
        "links,observed\n10 20,1500.5\n30,900\n",
        'Counts of May\n\nLink ID,Count (veh/h)\n"[10, 20]","1,500.5"\n30,900\n',
        'links,observed\n"[np.int64(10), np.int64(20)]",1500.5\n[30],900\n',
        "links;observed\n10,20;1500,5\n30;900\n",
        "links;observed\n10,20;1500.5\n30.0;900\n",
        "links,observed\n\"[('A', 'B'), ('B', 'A')]\",1500.5\n\"('B', 'C')\",900\n",
        "a_node,b_node,two_way,observed\nA,B,yes,1500.5\nB,C,,900\n",
        "link,direction,observed\n10,Both,1500.5\n30,EB,900\n",
    ],
)
def test_every_way_to_write_a_file_means_the_same(eq, tmp_path, text):
    (path := tmp_path / "counts.csv").write_text(text)
    np.testing.assert_allclose(
        jt.validate(eq, path).counts[["observed", "modelled"]], [[1500.5, 1600], [900, 1000]]
    )


def test_a_list_of_links_does_not_decide_the_decimal_mark(eq, tmp_path):
    (path := tmp_path / "counts.csv").write_text('links,observed\n"10,20","1,500"\n')
    with pytest.raises(jt.InputError, match=r"line 2.*decimal"):
        jt.validate(eq, path)
    assert jt.validate(eq, path, decimal=".").counts["observed"].tolist() == [1500]


def test_routes_come_as_links_or_nodes(eq):
    from_paths = eq.path_table().query("origin == 'A' and destination == 'C'").assign(observed=7)
    for journeys in (from_paths[["links", "observed"]], {"route": ["east"], "nodes": ["A B C"], "time": [7]}):
        assert jt.validate(eq, None, journeys).journeys["modelled"].tolist() == [7]


def test_counts_are_vehicles_with_the_background_and_times_have_the_turns():
    classes = [
        *jt.spread_value_of_time(jt.UserClass(TRIPS, "car"), 0.3, 1),
        jt.UserClass(TRIPS / 10, "lorry", pce=3),
    ]
    eq = jt.solve(LINE.replace(classes=classes, background={10: 50}, turns={(10, 30): 0.5, (40, 20): 0.25}))
    counts = table(10, 1, **{"class": [None, "All", "Lorry", "car", "car_1 + lorry"]})
    fit = jt.validate(eq, counts, table([[10, 30], [10], [30, 40, 20]], 1))
    np.testing.assert_allclose(fit.counts["modelled"], [1370, 1370, 120, 1200, 1320])
    np.testing.assert_allclose(fit.journeys["modelled"], [7.5, 2, 15.25])


def test_a_count_belongs_to_one_period_and_is_per_hour():
    periods = [
        jt.Period("am", 3, hours=2, background={10: 5}),
        jt.Period("pm", 1, hours=4, cost={"free_time": 9}),
    ]
    day = jt.solve(LINE.replace(periods=periods))
    when = {"period": ["pm", "AM"]}
    fit = jt.validate(day, table(10, 1, **when), table([[10, 30]] * 2, 1, **when))
    np.testing.assert_allclose([fit.counts["modelled"], fit.journeys["modelled"]], [[300, 1805], [18, 7]])
    for counts, message in [
        ({10: 1}, "no column period.*am, pm"),
        (table(10, 1, period=["am", "eve"]), "row 2.*'eve'"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.validate(day, counts)


@pytest.mark.parametrize(
    ("counts", "journeys", "message"),
    [
        (table([10, 99], 1), None, "counts, row 2.*no link with id 99"),
        (table([10, ("A", "C")], 1), None, "row 2.*no link from 'A' to 'C'"),
        (table([10, [20, 20]], 1), None, "row 2.*link 20.*twice"),
        (table([10, []], 1), None, "row 2.*no link"),
        (table([10, 20], [1, -5]), None, "row 2.*-5 is negative"),
        (table([10, 20], [1, np.nan]), None, "row 2.*missing"),
        (table([10, 20], 1, error=[1, 0]), None, "row 2.*error must be positive"),
        (table([10], 1, **{"class": "bus"}), None, "row 1.*no classes"),
        (table([10], 1, period="am"), None, "row 1.*no periods"),
        ({10: 1, 20: -1}, None, "link 20.*negative"),
        (table([10, 10], 1, tail=["A", "B"], head=["B", "A"]), None, "row 2.*another link than 10"),
        ({"links": [10], "Count (veh/day)": [1]}, None, "vehicles in an hour"),
        ({"links": [10]}, None, "no column observed"),
        ([5, 7], None, "does not say which links"),
        (None, table([[10, 30], [10, 40]], 1), "journeys, row 2.*break: link 40.*link 10"),
        (None, table([[10]], 0), "row 1.*no time"),
        (table([], []), None, "no counts and no journeys"),
    ],
)
def test_a_bad_row_is_named(eq, counts, journeys, message):
    with pytest.raises(jt.InputError, match=message):
        jt.validate(eq, counts, journeys)


def test_only_one_solved_equilibrium_is_validated():
    with pytest.raises(jt.InputError, match="not a Problem"):
        jt.validate(LINE, FLOWS)
    with pytest.raises(jt.InputError, match="failed"):
        jt.validate(jt.solve(jt.datasets.braess(), max_steps=0, strict=False), {1: 4})


def test_the_plots_show_the_rows(eq):
    import matplotlib.pyplot as plt

    fit = jt.validate(eq, table([10, 30, [10, 20]], [1000, 1100, 100]), table([[10, 30]], [8]))
    np.testing.assert_allclose(jt.plot.fit(fit).lines[-1].get_xydata(), fit.counts[["observed", "modelled"]])
    np.testing.assert_allclose(jt.plot.fit(fit, "journeys").lines[-1].get_xydata(), [[8, 7]])
    # Link 10 shows its own count, link 20 the count of both ways, and link 40 nothing.
    shown = jt.plot.misfit(fit).collections[-1].get_array()
    np.testing.assert_allclose(shown, [-3.0861, 6.0302, 51.4496], atol=1e-4)
    plt.close("all")
