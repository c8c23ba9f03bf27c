"""NetworkX graphs, and OpenStreetMap's tags."""

import networkx as nx
import numpy as np
import pytest

import jaxtraffic as jt

from ..samples import MATRIX, links_of, noted, refused, warned

FAR = 5414342274


def street(**tags):
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_node(7, x=8.0, y=50.0)
    graph.add_node(FAR, x=8.01, y=50.0)
    for ends in [(7, FAR), (FAR, 7)]:
        graph.add_edge(
            *ends, **{"osmid": [2, 1], "highway": "primary", "length": 1000.0, "oneway": False} | tags
        )
    return graph


def read(graph, match="default"):
    return warned(match, jt.from_networkx, graph, {(7, FAR): 10, (FAR, 7): 1})


@pytest.mark.parametrize(
    ("tag", "kmh"),
    [
        ("50", 50),
        (50.0, 50),
        ("70|100", 85),
        ("100; 70", 85),
        (["100", "70"], 85),
        (["70", "100"], 85),
        ("['70', '100']", 85),
        (["signals", "30"], 30),
        ("25 mph", 40.2336),
        ("10 knots", 18.52),
        ("7,5", 7.5),
        ("RO:urban", 50),
        ("DE:zone:30", 30),
        ("none", 130),
        ("walk", 6),
        ("signals", None),
        ("0", None),
        (float("nan"), None),
    ],
)
def test_maxspeed(tag, kmh):
    assert read(street(maxspeed=tag)).cost.free_time[0] == pytest.approx(60 / (kmh or 60))


@pytest.mark.parametrize(
    ("tags", "lanes"),
    [
        ({"lanes": "4", "oneway": False}, 2),
        ({"lanes": "4", "oneway": True}, 4),
        ({"lanes": "4"}, 2),
        ({"lanes": "1", "oneway": "False"}, 1),
        ({"lanes": ["6", "4"], "oneway": [True, False]}, 2),
        ({"lanes": "3", "lanes:forward": "2", "lanes:backward": "1", "reversed": True}, 1),
        ({"lanes": "3", "lanes:forward": "2", "reversed": True}, 1),
        ({"lanes": "3", "junction": "roundabout"}, 3),
        ({"lanes": float("nan")}, None),
    ],
)
def test_lanes_each_way(tags, lanes):
    assert read(street(**{"oneway": None} | tags)).cost.capacity[0] == 1200 * (lanes or 1)


def test_a_street_graph():
    problem = read(street(maxspeed="40", lanes="4"))
    assert problem.cost.free_time.tolist() == [1.5, 1.5]
    assert problem.cost.capacity.tolist() == [2 * 1200] * 2
    assert problem.network.zones.tolist() == [7, FAR]
    assert problem.network.coordinates.tolist() == [[8, 50], [8.01, 50]]
    assert problem.demand.tolist() == MATRIX


def test_the_order_of_lists_does_not_matter():
    tags = {"highway": ["primary", "residential"], "lanes": ["2", "4"], "maxspeed": ["30", "25 mph", "70"]}
    one, other = read(street(**tags)), read(street(**{name: values[::-1] for name, values in tags.items()}))
    assert one.network == other.network
    assert one.cost.free_time.tolist() == other.cost.free_time.tolist()
    assert one.cost.capacity.tolist() == other.cost.capacity.tolist()


def test_travel_time_is_in_seconds_and_a_missing_speed_is_reported():
    assert read(street(travel_time=90.0, maxspeed="10")).cost.free_time.tolist() == [1.5, 1.5]
    assert read(street(), "On 2 links, used the default speed").cost.free_time.tolist() == [1, 1]


def test_footpaths_are_left_out_and_the_graph_is_untouched():
    graph = street()
    graph.add_edge(7, FAR, highway=["footway", "steps"], length=5.0)
    before = graph.copy()
    assert noted("left out 1 link .highway=footway", read, graph).network.num_links == 2
    assert nx.utils.graphs_equal(graph, before)


def test_a_toll_tag_and_a_lost_direction_are_refused():
    refused("tolls on 2 links.*toll_weight=0", jt.from_networkx, street(toll="yes"), {(7, FAR): 1})
    refused("graph is undirected", jt.from_networkx, nx.Graph(street(oneway=True)), {(7, FAR): 1})


def test_an_undirected_graph_with_any_nodes():
    graph = nx.Graph([((0, 0), (0, 1), {"free_time": 2, "capacity": 5, "link": "a"})])
    nx.set_node_attributes(graph, {node: node for node in graph}, "pos")
    problem = jt.from_networkx(graph, {((0, 0), (0, 1)): 10, ((0, 1), (0, 0)): 1})
    assert problem.network.tail.tolist() == problem.network.zones.tolist() == [(0, 0), (0, 1)]
    assert problem.network.link_ids.tolist() == ["a", "a:reverse"]
    assert problem.demand.tolist() == MATRIX
    np.testing.assert_array_equal(problem.network.coordinates, [[0, 0], [0, 1]])


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.DiGraph([(7, FAR, {"free_time": 1})]), "no column capacity"),
        (nx.DiGraph([(7, FAR, {"free_time": -1, "capacity": 1})]), f"edge 7 → {FAR}, column 1 .free_time"),
        (street(length=None), f"edge 7 → {FAR}.*needs a length"),
        (nx.DiGraph(), "no edge"),
        ([(7, FAR)], "NetworkX graph"),
    ],
)
def test_faults_are_named(graph, message):
    with pytest.raises(jt.InputError, match=message):
        jt.from_networkx(graph, {(7, FAR): 1})


@pytest.mark.parametrize(
    ("tags", "reason"),
    [
        ({"access": "no"}, "access=no"),
        ({"access": ["yes", "private"]}, "access=private"),
        ({"access": "yes", "motor_vehicle": "no"}, "motor_vehicle=no"),
        ({"motorcar": "agricultural;forestry"}, "motorcar=agricultural"),
        ({"highway": "track"}, "highway=track"),
        ({"highway": ["residential", "footway"]}, "highway=footway"),
        ({"highway": "service", "service": "emergency_access"}, "service=emergency_access"),
        ({"access": "no", "motor_vehicle": "yes"}, None),
        ({"highway": "track", "motorcar": "yes"}, None),
        ({"access": float("nan")}, None),
    ],
)
def test_edges_closed_to_cars_are_left_out_by_their_tag(tags, reason):
    graph = street()
    graph.add_edge(7, FAR, **{"highway": "residential", "length": 5.0} | tags)
    assert noted(f"left out 1 link .{reason}" if reason else "", read, graph).network.num_links == 3 - bool(
        reason
    )


def test_local_access_and_barriers_are_applied():
    assert read(street(access="destination"), "destinations only").network.num_links == 2
    graph = street()
    nx.add_path(graph, [1, 2, 3], highway="service", access="destination", length=5)
    assert read(graph).network.num_links == 2
    graph.nodes[7]["barrier"], graph.nodes[FAR]["barrier"] = "bollard", "toll_booth"
    assert read(graph).network.no_through.tolist() == [7]


def test_a_direction_on_an_edge_is_applied_or_named():
    graph = nx.DiGraph([(7, FAR, {"free_time": 1, "capacity_ab": 2, "capacity_ba": 3, "direction": 0})])
    assert jt.from_networkx(graph, {(7, FAR): 1}).cost.capacity.tolist() == [2, 3]
    for kind in (nx.Graph, nx.DiGraph):
        graph = kind([(7, FAR, {"free_time": 1, "capacity": 2, "dir": -1})])
        refused("ignore=..dir", jt.from_networkx, graph, {(7, FAR): 1})


@pytest.mark.parametrize("tags", [{}, {"highway": "primary"}])
def test_a_directed_edge_is_never_turned_again(tags):
    graph = nx.DiGraph([(7, FAR, {"free_time": 1, "capacity": 2, "oneway": "-1"} | tags)])
    assert jt.from_networkx(graph, {(7, FAR): 1}).network.ends == [(7, FAR)]


def test_a_travel_time_without_street_tags_keeps_its_unit():
    graph = nx.DiGraph([(7, FAR, {"travel_time": 10, "capacity": 2, "lanes": 2})])
    assert jt.from_networkx(graph, {(7, FAR): 1}).cost.free_time.tolist() == [10]


def test_tags_mean_the_same_in_a_table_of_ways_a_table_of_edges_and_a_graph():
    ways = [
        (1, 2, {"highway": "primary", "lanes": "3", "lanes:forward": "2", "maxspeed:backward": "30"}),
        (2, 3, {"highway": "motorway", "lanes": "3", "maxspeed": "60 mph"}),
        (3, 4, {"highway": "tertiary", "junction": "roundabout"}),
        (4, 5, {"highway": "residential", "oneway": "-1"}),
        (5, 1, {"highway": "residential", "motor_vehicle:backward": "no"}),
    ]
    expected = {(1, 2, 1, 2400), (2, 1, 2, 1200), (2, 3, 0.621371, 6000), (3, 4, 1.5, 800)}
    expected |= {(5, 4, 2, 600), (5, 1, 2, 600)}
    graph = nx.MultiDiGraph()
    for u, v, tags in ways:  # As OSMnx builds it.
        is_one_way = u in (2, 3, 4)
        for ends, is_reversed in [((v, u) if u == 4 else (u, v), False), ((v, u), True)][: 2 - is_one_way]:
            graph.add_edge(*ends, **tags | {"length": 1000, "oneway": is_one_way, "reversed": is_reversed})
    table = [{"u": u, "v": v, "length": 1000} | tags for u, v, tags in ways]
    sources = [
        (jt.from_networkx, graph),
        (jt.from_tables, table),
        (jt.from_tables, nx.to_pandas_edgelist(graph)),
    ]
    for reader, source in sources:
        links = links_of(warned("default", reader, source, {(1, 3): 1})).values()
        assert sorted((u, v, round(time, 6), size) for u, v, time, size in links) == sorted(expected)


def test_geometry_is_kept_both_ways_and_through_a_round_trip():
    bend = [[8, 50], [8.005, 50.1], [8.01, 50]]
    problem = read(street(geometry=pytest.importorskip("shapely").LineString(bend)))
    again = jt.from_networkx(jt.to_networkx(problem), {(7, FAR): 1})
    for network in (problem.network, again.network):
        assert ([line.tolist() for line in network.geometry], network.crs) == (
            [bend, bend[::-1]],
            "EPSG:4326",
        )


def test_a_round_trip_names_what_it_leaves_behind():
    problem = read(street())
    changes = {
        "Conical": {"cost": jt.Conical(problem.cost.free_time, problem.cost.capacity)},
        "classes": {"classes": [jt.UserClass(problem.demand)]},
        "turns": {"turns": {(7, FAR, 7): 1.0}},
        "zones that are not nodes": {"network": problem.network.replace(zone_nodes={7: [FAR], FAR: [7]})},
    }
    for name, change in changes.items():
        refused(name, jt.from_networkx, jt.to_networkx(problem.replace(**change)), {(7, FAR): 1})
