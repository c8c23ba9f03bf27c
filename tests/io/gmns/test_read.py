"""GMNS and its dialects."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from ..samples import MATRIX, noted, quietly, refused, save, warned

LINKS = {
    "link_id": ["a 1", "b", "c", "d"],
    "from_node_id": [1, 2, 1, 3],
    "to_node_id": [2, 3, 3, 1],
    "directed": True,
    "length": [1, 2, 3, 4],
    "free_speed": 30,
    "capacity": 1000,
    "lanes": [1, 2, 3, 1],
    "VDF_alpha1": 0.5,
    "VDF_beta1": 2,
}
NODES = {"node_id": [1, 2, 3], "x_coord": [0, 1, 2], "y_coord": [0, 1, 0], "zone_id": [1, 2, None]}
STREET_CORNERS = {"x_coord": [8.0, 8.0, 8.0], "y_coord": [50.0, 50.001, 50.002]}
STREET_METRES = [112, 115, 230, 225]


@pytest.fixture
def read(tmp_path):
    def read(links=None, nodes=None, config="long_length,speed\nmile,mph\n", **options):
        for name, usual, changes in [("link", LINKS, links), ("node", NODES, nodes)]:
            columns = {key: values for key, values in (usual | (changes or {})).items() if values is not None}
            pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)
        save(tmp_path, "demand.csv", "o_zone_id,d_zone_id,volume\n1,2,10\n2,1,1\n")
        (tmp_path / "config.csv").unlink(missing_ok=True)
        if config:
            save(tmp_path, "config.csv", config)
        return jt.read_gmns(tmp_path, **options)

    return read


def test_times_are_minutes_and_capacity_is_per_lane(read):
    problem = read()
    np.testing.assert_allclose(problem.cost.free_time, [2, 4, 6, 8])
    assert problem.cost.capacity.tolist() == [1000, 2000, 3000, 1000]
    assert (problem.cost.b.tolist(), problem.cost.power.tolist()) == ([0.5] * 4, [2] * 4)
    assert problem.network.link_ids.tolist() == LINKS["link_id"]
    assert problem.demand.tolist() == MATRIX
    assert read(capacity_per_lane=False).cost.capacity.tolist() == [1000] * 4


def test_vdf_columns_win_where_they_are_filled(read):
    cost = read({"VDF_cap1": [None, 1500, None, None], "vdf_fftt": [9, None, None, None]}).cost
    assert cost.capacity.tolist() == [1000, 1500, 3000, 1000]
    np.testing.assert_allclose(cost.free_time, [9, 4, 6, 8])


def test_units(read):
    np.testing.assert_allclose(read(config="long_length,speed\nkm,mph\n").cost.free_time[0], 2 / 1.609344)
    np.testing.assert_allclose(read(length_unit="feet", speed_unit="ft/s").cost.free_time[0], 1 / 30 / 60)
    np.testing.assert_allclose(noted("no unit of length", read, config=None).cost.free_time[0], 2)
    with pytest.raises(jt.InputError, match=r"long_length in config\.csv is 'furlong'"):
        read(config="long_length,speed\nfurlong,mph\n")


def test_undeclared_metres_are_known_by_the_map_or_by_a_column_of_miles(read):
    in_miles = {"vdf_length_mi": np.array(STREET_METRES) / 1609}
    for links, nodes in [({}, STREET_CORNERS), (in_miles, {})]:
        problem = noted(
            "metre over speed in km/h", read, links | {"length": STREET_METRES}, nodes, config=None
        )
        np.testing.assert_allclose(problem.cost.free_time, np.array(STREET_METRES) / 500)


@pytest.mark.parametrize("config", [None, "long_length,speed\nmile,mph\n"])
def test_lengths_that_match_a_projected_map_take_its_unit_or_are_refused(read, config):
    links = {"length": [1000, 1000, 2000, 2000], "free_speed": 50}
    nodes = {"x_coord": [500_000, 501_000, 502_000], "y_coord": 0}
    refused("projected coordinates.*length_unit=", read, links, nodes, config)
    assert read(links, nodes, config, length_unit="m", speed_unit="kph").cost.free_time[0] == pytest.approx(
        1.2
    )
    refused("no unit of length.*length_unit=", read, links, config=None)
    pytest.importorskip("pyproj")
    assert read(links, nodes, "crs\n32632\n").cost.free_time[0] == pytest.approx(1.2)


def test_blank_speeds_and_lanes_take_the_callers(read):
    links = {"free_speed": [None, 30, None, 30], "lanes": [None, 2, 3, 1], "facility_type": list("abba")}
    refused("2 things open.*speed=.*lanes=", read, links)
    cost = read(links, speed={"a": 60, "b": 20}, lanes=4).cost
    np.testing.assert_allclose([cost.free_time, cost.capacity / 1000], [[1, 4, 9, 8], [4, 2, 3, 1]])
    blank = {"length": STREET_METRES, "free_speed": [None] * 4}
    np.testing.assert_allclose(read(blank, STREET_CORNERS, None, speed=60).cost.free_time[0], 0.112)


def test_a_unit_given_in_the_call_settles_a_contradiction(read):
    noted("taken to be metre", read, {"length": STREET_METRES}, STREET_CORNERS)
    assert read({"length": STREET_METRES}, STREET_CORNERS, length_unit="mile").cost.free_time[0] == 224


def test_undirected_links_go_both_ways_and_dir_flag_reverses_nothing(read):
    problem = read({"directed": ["TRUE", "false", 1, 1], "dir_flag": -1})
    assert problem.network.tail.tolist() == [1, 2, 1, 3, 3]
    assert problem.network.head.tolist() == [2, 3, 3, 1, 2]
    assert problem.network.link_ids[-1] == "b:reverse"
    assert problem.cost.capacity.tolist()[-1] == 2000


@pytest.mark.parametrize(
    "path",
    [
        {"allowed_uses": ["auto, bike", "ALL", "WALK, BIKE", None], "capacity": [1, 1, None, 1]},
        {"allowed_uses": ["bike;auto", "", "walk", "sov"], "free_speed": [1, 1, None, 1]},
        {"capacity": [1, 1, 0, 1], "lanes": [1, 1, 0, 1]},
        {"facility_type": ["", "", "Footway", ""], "capacity": [1, 1, None, 1]},
    ],
)
def test_a_walk_only_link_is_left_out_and_reported(read, path):
    assert noted("left out 1 link .*: c", read, path).network.link_ids.tolist() == ["a 1", "b", "d"]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"length": None}, "no column length"),
        ({"free_speed": None}, "no column free_speed"),
        ({"capacity": None}, "no column capacity"),
        ({"from_node_id": None}, "no column from_node_id"),
        ({"capacity": [1, None, 1, 1]}, r"line 3, column 7 \(capacity\).*lane_capacity="),
        ({"length": [1, None, 1, 1]}, r"line 3, column 5 \(length\)"),
        ({"free_speed": [1, 0, 1, 1]}, r"line 3, column 6 \(free_speed\)"),
        ({"to_node_id": [2, 9, 3, 1]}, "line 3.*node.csv has no node '9'"),
        ({"directed": "maybe"}, "'maybe' is not a value of directed"),
        ({"allowed_uses": "walk"}, "no link for cars"),
    ],
)
def test_what_a_cost_needs_is_never_invented(read, links, message):
    with pytest.raises(jt.InputError, match=message):
        read(links)


def test_defaults_are_reported(read):
    problem = warned(
        "1 lane was assumed", read, {"lanes": None, "capacity": [1, None, 1, 1]}, lane_capacity=9
    )
    assert problem.cost.capacity.tolist() == [1, 9, 1, 1]
    assert noted("default 0.15", read, {"VDF_alpha1": None}).cost.b.tolist() == [0.15] * 4


def test_zones(read):
    assert dict(read(nodes={"zone_id": [2, 0, 1]}).network.zone_nodes) == {1: (3,), 2: (1,)}
    spread = {"zone_id": [1, 2, 2]}
    assert noted("several nodes", read, nodes=spread).network.zone_nodes[2] == (2, 3)
    network = read(nodes=spread | {"node_type": ["", "", "Centroid"]}, through_zones=False).network
    assert (network.zone_nodes[2], network.no_through.tolist()) == ((3,), [1, 3])
    assert read(nodes={"zone_id": [2, 0, 1]}, zones="node_id").network.zone_nodes[2] == (2,)
    assert read(nodes={"zone_id": None}).demand.tolist() == MATRIX
    with pytest.raises(jt.InputError, match="zone 3, but the network has no such zone"):
        read(nodes={"zone_id": [2, 1, None]}, demand={(1, 3): 5})


def test_a_folder_that_is_no_network(tmp_path):
    with pytest.raises(jt.InputError, match=r"no link\.csv"):
        jt.read_gmns(tmp_path)
    with pytest.raises(jt.InputError, match="not a folder"):
        jt.read_gmns(tmp_path / "link.csv")


def test_sioux_falls_equals_its_tntp_original(data):
    problem, original = jt.read_gmns(data / "gmns/sioux_falls"), jt.datasets.load("SiouxFalls")
    np.testing.assert_array_equal(problem.demand, original.demand)
    np.testing.assert_array_equal(problem.cost.free_time, original.cost.free_time)
    np.testing.assert_allclose(problem.cost.capacity, original.cost.capacity)


@pytest.mark.slow
def test_anaheim_gives_its_own_published_flows(data):
    problem = jt.read_gmns(data / "gmns/anaheim_plus")
    np.testing.assert_allclose(jt.solve(problem).flow, problem.network.attributes["ref_volume"], atol=1e-3)


def test_lima_is_in_feet_and_its_demand_is_between_nodes(data):
    pytest.importorskip("pyproj")
    problem = noted("demand names nodes.*taken to be foot", jt.read_gmns, data / "gmns/lima")
    assert (problem.network.num_links, problem.network.num_zones) == (6095, 417)
    assert np.asarray(problem.cost.free_time)[0] == pytest.approx(60 * 277 / 5280 / 25)
    settled = quietly(jt.read_gmns, data / "gmns/lima", length_unit="foot", zones="node_id")
    assert settled.network == problem.network and len(problem.network.no_through) == 417
    with pytest.raises(jt.InputError, match="1,220 trips"):
        jt.read_gmns(data / "gmns/lima", zones="zone_id")


@pytest.mark.slow
def test_two_corridor_solves_to_its_reference(data):
    eq = jt.solve(quietly(jt.read_gmns, data / "gmns/two_corridor"))
    assert (eq.flow[0], eq.od_cost[0, 1]) == pytest.approx((5447.852626, 30.322448), abs=1e-6)
