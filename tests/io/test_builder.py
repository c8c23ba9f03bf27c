"""One set of rules: the same columns and arguments mean the same in every format."""

import io
import sqlite3
from contextlib import closing

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt

from .samples import flow_between, refused, save, triangle

TRIPS = {(1, 3): 1000}
NODES = {"node_id": [1, 2, 3]}


def as_tables(links, nodes, folder, **options):
    return jt.from_tables(save(folder, "links.csv", links.to_csv(index=False)), TRIPS, nodes=nodes, **options)


def as_graph(links, nodes, folder, **options):
    graph = nx.from_pandas_edgelist(links, "tail", "head", True, nx.MultiDiGraph)
    nx.set_node_attributes(graph, nodes.set_index("node_id").to_dict("index"))
    return jt.from_networkx(graph, TRIPS, **options)


def as_gmns(links, nodes, folder, **options):
    links.rename(columns={"tail": "from_node_id", "head": "to_node_id"}).to_csv(
        folder / "link.csv", index=False
    )
    nodes.to_csv(folder / "node.csv", index=False)
    return jt.read_gmns(folder, demand=TRIPS, **options)


def as_project(links, nodes, folder, **options):
    with closing(sqlite3.connect(folder / "project_database.sqlite")) as database:
        for name, table in {"links": pd.DataFrame({"modes": "c", **links}), "nodes": nodes}.items():
            table.to_sql(name, database, index=False, if_exists="replace")
    return jt.read_aequilibrae(folder, TRIPS, zones="node_id", **options)


def as_tntp(links, nodes, folder, **options):
    rows = links.to_csv(sep="\t", index=False)
    net = save(folder, "net.tntp", f"<NUMBER OF ZONES> 3\n<FIRST THRU NODE> 1\n<END OF METADATA>\n~{rows}")
    return jt.read_tntp(net, TRIPS, nodes=nodes, **options)


@pytest.fixture(params=[as_tables, as_graph, as_gmns, as_project, as_tntp])
def read(request, tmp_path):
    def read(columns=None, nodes=None, without=(), **options):
        links = triangle(**{"lanes": 1} | (columns or {})).drop(columns=list(without))
        return request.param(links, pd.DataFrame(NODES | (nodes or {})), tmp_path, **options)

    read.format = request.param
    return read


def direct(values):
    return [values[0]] + [values[1]] * 5


def on_direct(problem, values):
    return float(np.asarray(values)[problem.network.link_index([(1, 3)])[0]])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("highway", ["footway", "primary"]),
        ("drive_access", [0, 1]),
        ("lanes", [0, 1]),
        ("modes", ["wb", "ct"]),
        ("modes", ["bicycle", "car"]),
        ("allowed_uses", ["bike", "auto"]),
        ("motor_vehicle", ["no", "yes"]),
    ],
)
def test_a_row_that_is_closed_to_cars_is_left_out(read, name, values):
    ends = read({name: direct(values)}).network.ends
    assert len(ends) == 5 and (1, 3) not in ends


@pytest.mark.parametrize(
    ("nodes", "links"),
    [
        ({"node_type": ["", "centroid", ""]}, {}),
        ({"is_centroid": [0, 1, 0]}, {}),
        ({}, {"link_type": ["road"] * 2 + ["centroid_connector"] * 4}),
    ],
)
def test_centroids_are_closed_to_through_traffic(read, nodes, links):
    is_stated = read.format is as_tntp  # Its <FIRST THRU NODE> opens them.
    assert read(links, nodes).network.no_through.tolist() == ([] if is_stated else [2])
    assert read(links, nodes, through_zones=True).network.no_through.size == 0
    assert read(links, nodes, through_zones=False).network.no_through.tolist() == [1, 2, 3]


def test_the_columns_of_other_dialects_are_applied(read):
    columns = {"preload": direct([300, 0]), "bpr_alpha": 0.5, "bpr_beta": 3, "vdf_plf": 0.8}
    problem = read(columns, without=["b", "power"], hours=2)
    cost = problem.cost
    found = [on_direct(problem, values) for values in (problem.background, cost.b, cost.power, cost.capacity)]
    assert found == [300, 0.5, 3, 2 * 0.8 * 1000]


@pytest.mark.parametrize("heading", ["Capacity (veh/h/lane)", "capacity_per_lane", "Cap [pcphpl]"])
def test_a_capacity_per_lane_is_multiplied_by_the_lanes(read, heading):
    problem = read({heading: 900, "lanes": direct([3, 1])}, without=["capacity"])
    assert on_direct(problem, problem.cost.capacity) == 2700


def test_the_arguments_for_units_lanes_and_weights(read):
    options = {"length_unit": "km", "speed_unit": "mph", "speed": 50, "lane_capacity": 700, "lanes": 2}
    options |= {"toll_weight": 0.5, "distance_weight": 3}
    problem = read({"length": 8.04672, "toll": 4}, without=["free_time", "capacity", "lanes"], **options)
    found = [problem.cost.free_time, problem.cost.capacity, problem.tolls, problem.fixed_cost]
    np.testing.assert_allclose(np.array(found)[:, 0], [6, 1400, 4, 3 * 8.04672])
    assert problem.value_of_time == 2


def test_a_table_of_turns(read):
    problem = read(turns={"from_node": [1, 3], "via_node": [2, 2], "to_node": [3, 1], "penalty": [1.5, None]})
    assert problem.turns.penalty.tolist() == [1.5, np.inf]
    assert [problem.network.ends[row] for row in problem.turn_rows[0]] == [(1, 2), (2, 3)]


def test_all_that_is_open_comes_in_one_message_with_the_arguments_that_settle_it(read):
    columns = {"toll": 2, "alpha": 0.3, "VDF_cap2": 50}
    refused("3 things open.*columns=.'b'.*ignore=..VDF_cap2.*toll_weight=", read, columns)


def test_two_candidates_are_one_column_if_they_agree(read):
    assert read({"alpha": 1.0}).cost.b.tolist() == [1] * 6
    refused("both give b, and differ", read, {"alpha": 0.3})


def test_a_column_of_node_numbers_is_not_the_b_of_bpr():
    links = {"u": [1], "v": [3], "A": [501], "B": [503], "free_time": 1, "capacity": 1}
    refused("B may not be BPR's b.*'b': None", jt.from_tables, links, TRIPS)
    assert jt.from_tables(links, TRIPS, columns={"b": None}).cost.b.tolist() == [0.15]


def test_a_type_of_path_closes_a_link_unless_its_uses_include_cars():
    links = triangle(facility_type=direct(["cycleway", "arterial"]))
    assert jt.from_tables(links, TRIPS).network.num_links == 5
    assert jt.from_tables(links.assign(allowed_uses="auto"), TRIPS).network.num_links == 6


def test_a_use_that_could_mean_cars_is_refused(read):
    refused("'PKW' may or may not include cars", read, {"allowed_uses": direct(["PKW", "auto"])})


def test_a_highway_that_is_no_tag_closes_nothing():
    assert jt.from_tables(triangle(highway=["yes", "no"] * 3), TRIPS).network.num_links == 6


def test_a_plain_table_needs_the_units_of_lengths_and_speeds():
    links = {"tail": [1], "head": [3], "capacity": 1}
    refused("speed_unit=.*length_unit=", jt.from_tables, links | {"length": 500, "speed": 10}, TRIPS)
    problem = jt.from_tables(links | {"Length (m)": 600, "Speed (m/s)": 10}, TRIPS)
    assert problem.cost.free_time.tolist() == [1]


@pytest.mark.parametrize("rows", ["1,3,AM,60\n1,3,PM,40\n", "1,3,AM,100\n3,1,PM,0\n"])
def test_the_trips_of_two_periods_are_not_added_up(rows):
    content = "origin,destination,period,trips\n" + rows
    refused("more than one period.*ignore=", jt.from_tables, triangle(), io.StringIO(content))
    assert jt.read_demand(io.StringIO(content), ignore="period").loc[1, 3] == 100


def test_the_links_of_two_periods_are_not_built_side_by_side():
    links = pd.concat([triangle(period="AM"), triangle(period="PM")])
    refused("more than one period", jt.from_tables, links, TRIPS)


def test_a_switch_is_true_or_false(read):
    refused("through_zones must be True or False", read, through_zones="no")


def test_a_rounding_error_below_zero_is_no_trips():
    problem = jt.from_tables(triangle(), TRIPS)
    rest = np.array([[0, 400], [-2e-13, 0]])
    for demand in (rest, pd.DataFrame(rest, [1, 3], [1, 3]), {(1, 3): 400, (3, 1): -2e-13}):
        assert problem.replace(demand=demand).demand.tolist() == [[0, 400], [0, 0]]
    refused("zero or more", problem.replace, demand=rest - 0.01)


@pytest.mark.slow
def test_the_users_of_a_link_go_back_in_as_vehicles():
    problem = jt.from_tables(triangle(), TRIPS)
    eq = jt.solve(problem.replace(classes=[jt.UserClass({(1, 3): 500}, "lorries", pce=2)]))
    assert flow_between(eq, 1, 3) == pytest.approx(600)
    assert problem.replace(demand=eq.select_link([1])).demand[0, 1] == pytest.approx(300)


@given(st.permutations(range(6)), st.sampled_from(",;\t|"), st.booleans(), st.integers(1, 999))
def test_one_decimal_mark_serves_a_whole_table(order, separator, has_commas, hundreds):
    links = triangle(free_time=10.5, capacity=1000 + hundreds).iloc[list(order)]
    marks = str.maketrans(",.", ".," if has_commas else ",.")
    written = links.assign(
        **{name: links[name].map("{:,}".format).str.translate(marks) for name in ("free_time", "capacity")}
    )
    cost = jt.from_tables(io.StringIO(written.to_csv(sep=separator, index=False)), TRIPS).cost
    assert (cost.free_time.tolist(), cost.capacity.tolist()) == ([10.5] * 6, [1000 + hundreds] * 6)
