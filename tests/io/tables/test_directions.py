"""Two-way rows, AB and BA columns, and the user's own headings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt

from ..samples import flow_between, links_of, quietly, refused, save, triangle

ROWS = {"link": [7, 8, 9], "tail": [1, 2, 1], "head": [2, 3, 3], "free_time": [1, 2, 3]}
PAIR = {"capacity_ab": [10, 20, None], "capacity_ba": [11, None, 31]}
LINKS = {7: (1, 2, 1, 10), 8: (2, 3, 2, 20), "9:reverse": (3, 1, 3, 31), "7:reverse": (2, 1, 1, 11)}


@pytest.fixture(params=["frame", "csv"])
def read(request, tmp_path):
    def read(table, **options):
        table = pd.DataFrame(table)
        source = table if request.param == "frame" else save(tmp_path, "links.csv", table.to_csv(index=False))
        return jt.from_tables(source, {(1, 3): 1000}, **options)

    return read


@pytest.mark.parametrize(
    "column",
    [
        {"direction": [0, 1, -1]},
        {"Dir": [0.0, 1.0, -1.0]},
        {"DIRECTION (1=AB)": ["Both", "AB", "BA"]},
        {"oneway": ["no", "yes", "-1"]},
        {"One Way": [0, 1, -1]},
        {"oneway": ["B", "F", "T"]},
        {"two_way": ["TRUE", "FALSE", "-1"]},
        {"directed": [0, 1, -1]},
        {"direction": ["NB", "SB", "EB"], "oneway": [0, 1, -1]},
        {},
    ],
)
def test_each_way_that_is_driven_is_a_link_with_its_own_side(read, column):
    problem = read(ROWS | PAIR | column)
    assert list(links_of(problem).items()) == list(LINKS.items())
    assert set(problem.network.attributes) == ({"direction"} if len(column) == 2 else set())


@pytest.mark.parametrize("name", ["direction", "dir", "oneway", "two_way"])
def test_a_reversed_row_is_never_driven_forwards(read, name):
    one_way = int(name != "two_way")
    problem = read(triangle(**{name: [-1] + [one_way] * 5}))
    assert [ends for *ends, _, _ in links_of(problem).values()][:2] == [[3, 1], [3, 1]]


@pytest.mark.slow
def test_nobody_drives_the_wrong_way_round_the_triangle():
    eq = jt.solve(quietly(jt.from_tables, triangle(direction=[-1, 1, 1, 1, 1, 1]), {(1, 3): 1000}))
    assert (flow_between(eq, 1, 3), flow_between(eq, 1, 2)) == (0, pytest.approx(1000))


@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        (("AB_CAP", "BA_CAP"), None),
        (("ABCapacity", "BACapacity"), None),
        (("CAPAB", "CAPBA"), None),
        (("Capacity AB (veh/h)", "Capacity BA (veh/h)"), None),
        (("capacity", "capacity_ba"), None),
        (("AB_CAP_AM", "BA_CAP_AM"), {"capacity": "CAP_AM"}),
        (("AB_AMCAP", "BA_AMCAP"), {"capacity": "amcap"}),
        (("Cap AB (AM)", "Cap BA (AM)"), {"capacity": "Cap (AM)"}),
        (("there", "back"), {"capacity": ("there", "back")}),
    ],
)
def test_spellings_of_a_pair(read, headings, columns):
    decoy = {"AB_CAP_PM": 5, "BA_CAP_PM": 6}
    table = ROWS | {"dir": [0, 1, -1]} | decoy | dict(zip(headings, PAIR.values(), strict=True))
    problem = quietly(read, table, columns=columns)
    assert links_of(problem) == LINKS
    assert problem.network.attributes["cap_pm"].tolist() == [5, 5, 6, 6]


def test_a_blank_on_a_driven_side_names_its_row_and_column(read):
    with pytest.raises(
        jt.InputError, match=r"(row 2|line 3), column 6 \(capacity_ba\): the value is missing"
    ):
        read(ROWS | PAIR | {"direction": [0, 0, -1]})
    with pytest.raises(jt.InputError, match="capacity_ba, which is absent"):
        read(ROWS | {"capacity_ab": 1, "direction": 0})
    assert links_of(read(ROWS | {"free_time": [1, 2, np.inf], "capacity": [1, 1, None]}))[9][2] == np.inf


def test_a_plain_column_fills_the_blanks_of_its_pair(read):
    table = ROWS | PAIR | {"direction": [0, 0, 1], "capacity": 5}
    assert read(table).cost.capacity.tolist() == [10, 20, 5, 11, 5]
    assert read(table, columns={"capacity": "capacity"}).cost.capacity.tolist() == [5] * 5


def test_a_table_that_lists_both_directions_of_its_two_way_roads_gets_no_more(read):
    assert links_of(read(triangle(direction=0))) == links_of(read(triangle()))
    refused("also a row of its own", read, triangle(direction=0).iloc[:5])


@pytest.mark.parametrize(
    "column", [{"length": [1, 2]}, {"free_time": [1, 2]}, {"name": ["High", "Low"]}, {"b": [1, 2]}]
)
def test_two_different_two_way_roads_drawn_opposite_ways_are_both_kept(read, column):
    table = {"tail": [1, 3], "head": [3, 1], "direction": 0, "free_time": 1, "capacity": 1} | column
    assert read(table).network.link_ids.tolist() == [1, 2, "1:reverse", "2:reverse"]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"direction": [0, 2, 1]}, "(row 2|line 3).*2'? is not a value of direction"),
        ({"dir": ["both", "NB", "AB"]}, "'NB' is not a value"),
        ({"oneway": ["yes", "reversible", "no"]}, "'reversible' is not a value"),
        ({"oneway": list("TFT")}, "may be yes, no or a direction"),
        ({"dir": [0, None, 1]}, "the direction is missing"),
        ({"directed": [1, None, 1]}, "the direction is missing"),
        ({"dir_flag": [1, 0, 1]}, "may or may not be the direction"),
        ({"oneway": "no", "dir": 1}, "disagrees with the column dir"),
    ],
)
def test_an_unclear_direction_is_refused_until_it_is_ignored(read, column, message):
    table, name = ROWS | {"capacity": 1} | column, next(iter(column))
    refused(f"{message}.*ignore=..{name}", read, table)
    assert read(table, ignore=name).network.num_links == 3


def test_a_compass_is_no_direction_and_a_blank_among_exceptions_is_the_rule(read):
    table = ROWS | {"capacity": 1}
    assert read(table | {"direction": ["NB", "SB", "N"]}).network.attributes["direction"][0] == "NB"
    assert read(table | {"oneway": ["yes", None, None]}).network.num_links == 5
    assert read(table | {"two_way": ["yes", None, None]}).network.num_links == 4
    assert read(table | {"dir": 0}, columns={"direction": None}).network.num_links == 3
    refused("is not a value of direction", read, table | {"way": list("NSN")}, columns={"direction": "way"})


def test_both_directions_of_a_road_have_one_name(read):
    problem = read(ROWS | {"capacity": 1, "direction": [0, 1, -1]})
    assert problem.network.both_ways(7) == [7, "7:reverse"]
    assert problem.network.both_ways(["7:reverse", 8]) == ["7:reverse", 7, 8]
    assert list(links_of(problem.remove_links(problem.network.both_ways(7)))) == [8, "9:reverse"]
    assert read(triangle()).network.both_ways([(1, 3)]) == [1, 2]


@pytest.mark.slow
def test_a_count_may_cover_both_directions():
    problem = jt.from_tables(ROWS | {"capacity": 900, "direction": 0}, {(1, 2): 100, (2, 1): 300})
    fitted = jt.adjust_demand(problem, [problem.network.both_ways(7)], [600], prior_weight=1)
    # Both cells grow by the factor f that minimises (400 f - 600)**2 / 600 + 400 (f - 1)**2, which is 1.2.
    np.testing.assert_allclose(fitted.x, [[0, 120], [360, 0]], rtol=1e-3)


def test_own_headings_in_all_three_tables():
    links = {"A": [1], "B": [2], "Length": [3.0], "capacity": [1], "CAP_AM": [9], "Way": [0], "Buses": [4]}
    columns = {"tail": "A", "head": "B", "free_time": "length", "capacity": "cap am", "direction": "Way"}
    columns |= {"background": "Buses", "origin": "I", "destination": "J", "demand": "AM", "node": "N"}
    demand, nodes = {"I": [2], "J": [1], "AM": [5], "trips": [0]}, {"N": [2, 1], "x": [7, 8], "y": [0, 0]}
    problem = jt.from_tables(links, demand, nodes=nodes, columns=columns)
    assert links_of(problem) == {1: (1, 2, 3, 9), "1:reverse": (2, 1, 3, 9)}
    assert (problem.cost.b.tolist(), problem.network.length.tolist()) == ([0.15] * 2, [3] * 2)
    assert (problem.demand.tolist(), problem.background.tolist()) == ([[0, 0], [5, 0]], [4, 4])
    assert problem.network.coordinates[:, 0].tolist() == [8, 7]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"CAP_AM": "capacity"}, "Its values are your headings"),
        ({"capacity": "CAP_PM"}, "'CAP_PM', but .* no such column"),
        ({"capacity": "capacity (PM)"}, "no such column"),
        ({"b": "power", "alpha": "b"}, "b twice"),
        (["capacity"], "is a dict"),
    ],
)
def test_faulty_columns_are_refused(read, columns, message):
    with pytest.raises(jt.InputError, match=message):
        read(triangle(), columns=columns)


@given(st.lists(st.sampled_from([1, 0, -1]), min_size=1, max_size=8), st.randoms())
def test_two_way_rows_equal_the_same_links_written_out(ways, random):
    rows = [
        {"id": k, "from": k, "to": k + 1, "dir": way, "t0_ab": k + 1, "t0_ba": k + 50, "cap": k + 1}
        for k, way in enumerate(ways)
    ]
    expected = {k: (k, k + 1, k + 1, k + 1) for k, way in enumerate(ways) if way >= 0}
    expected |= {f"{k}:reverse": (k + 1, k, k + 50, k + 1) for k, way in enumerate(ways) if way <= 0}
    table = pd.DataFrame(random.sample(rows, len(rows)))[random.sample(list(rows[0]), 7)]
    assert links_of(jt.from_tables(table, {(0, 1): 1})) == expected
