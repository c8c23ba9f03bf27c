"""What one spelling of a column or a value settles, its other spellings settle too, or they are refused."""

import io
import json
import sqlite3
from contextlib import closing

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from .samples import NET, refused, save, triangle
from .samples import TRIPS as TNTP_TRIPS
from .test_builder import TRIPS, as_gmns, as_project, direct, on_direct
from .test_builder import read as read

TURN = {"from_node": [1], "via_node": [2], "to_node": [3]}
NODES = pd.DataFrame({"node_id": [1, 2, 3]})


def from_text(links, demand=TRIPS, **options):
    return jt.from_tables(io.StringIO(links), demand, **options)


def test_a_table_with_both_decimal_marks_does_not_settle_a_thousand():
    links = 'tail,head,free_time,capacity,b\n1,3,"10,5",1.200,0.15\n'
    refused("'1.200' is ambiguous.*decimal=", from_text, links)


def test_a_list_of_ids_shows_no_decimal_comma():
    links = "tail|head|t0|cap|via\n1|3|1.125|9|12,13\n3|1|1.125|9|1,2,3\n"
    assert from_text(links).cost.free_time[0] == 1.125
    refused("decimal=", from_text, 'tail,head,t0,cap,via\n1,3,1.125,9,"12,13"\n')


def test_the_demand_takes_the_decimal_mark_of_links_that_were_saved_alike():
    links, demand = "tail\thead\tt0\tcap\n1\t3\t10,5\t900\n", "from\tto\ttrips\n1\t3\t1.500\n"
    assert from_text(links, io.StringIO(demand)).demand[0, 1] == 1500
    assert from_text(links, io.StringIO(demand.replace("\t", ","))).demand[0, 1] == 1.5


def test_decimal_holds_in_every_format(read):
    assert read({"capacity": "1.200"}, decimal=",").cost.capacity.tolist() == [1200] * 6


def test_full_width_letters_are_letters():
    links = triangle(highway=direct(["footway", "primary"]), modes="c", allowed_uses="auto").to_csv(
        index=False
    )
    wide = "".join(chr(ord(letter) + 0xFEE0) if letter.isalnum() else letter for letter in links)
    problem = from_text(wide)
    assert problem.network.ends == from_text(links).network.ends
    assert problem.cost.free_time.tolist() == [10, 4, 4, 4, 4]


@pytest.mark.parametrize("row", ["id,id,min,veh/h", ",,(minutes),", "-,-,[min],[pcu/h]"])
def test_a_row_of_units_is_called_that(row):
    refused("line 2.*row of units", from_text, f"tail,head,free_time,capacity\n{row}\n1,3,1,5\n")


def test_a_first_row_without_its_trips_is_no_row_of_units():
    refused(
        "cell is empty. Fill it in", jt.read_demand, io.StringIO("from,to,trips\nWest,East,\nEast,West,5\n")
    )


def test_geojson_may_store_numbers_as_text(tmp_path):
    rows = triangle(link=range(11, 17), lanes=2).astype(str).to_dict("records")
    content = json.dumps({"features": [{"properties": row, "geometry": None} for row in rows]})
    problem = jt.from_tables(save(tmp_path, "links.geojson", content), TRIPS)
    assert problem.network == jt.from_tables(triangle(link=range(11, 17), lanes=2), TRIPS).network
    assert problem.cost.free_time.tolist() == [10, 10, 4, 4, 4, 4]


@pytest.mark.parametrize("column", ["tail", "lanes", "highway"])
def test_a_formula_that_was_never_calculated_is_no_id_or_tag(column, tmp_path):
    pytest.importorskip("openpyxl")
    triangle(**{column: direct(["=A1", 1])}).to_excel(tmp_path / "links.xlsx", index=False)
    refused(f"row 2.*{column}.*never calculated", jt.from_tables, tmp_path / "links.xlsx", TRIPS)


def test_names_that_differ_in_their_accents_are_two_nodes(tmp_path):
    path = save(tmp_path, "links.csv", "tail,head,t0,cap\nPré,Prè,1,1\n".encode("cp1252"))
    assert jt.from_tables(path, {("Pré", "Prè"): 1}, encoding="cp1252").network.num_nodes == 2


def test_a_project_in_a_code_page_needs_its_name(tmp_path):
    as_project(triangle(name="x"), NODES, tmp_path)
    with closing(sqlite3.connect(tmp_path / "project_database.sqlite")) as database, database:
        database.execute("UPDATE links SET name = CAST(? AS TEXT)", ["Pré".encode("cp1252")])
    refused("encoding=", jt.read_aequilibrae, tmp_path, TRIPS)
    assert jt.read_aequilibrae(tmp_path, TRIPS, encoding="cp1252").network.attributes["name"][0] == "Pré"


@pytest.mark.parametrize(
    ("nodes", "links"),
    [
        ({"Type": ["", "Centroid", ""]}, {}),
        ({"node_type": ["", "TAZ", ""]}, {}),
        ({}, {"kind": ["road"] * 2 + ["centroid_connector"] * 4}),
        ({}, {"facility_type": "a", "link_type_name": ["road"] * 2 + ["Centroid connector"] * 4}),
        ({}, {"is_connector": [0] * 2 + [1] * 4}),
    ],
)
def test_other_marks_of_a_centroid(nodes, links):
    problem = jt.from_tables(triangle(**links), TRIPS | {(1, 2): 1}, nodes=NODES.assign(**nodes))
    assert problem.network.no_through.tolist() == [2]


def test_an_unclear_mark_of_a_centroid_is_refused():
    refused(
        "'x' is not true or false", jt.from_tables, triangle(), TRIPS, nodes=NODES.assign(is_centroid="x")
    )


def test_a_zone_behind_another_does_not_open_all_centroids():
    pairs = [(zone, 9) for zone in range(1, 6)] + [(6, 5)]
    links = pd.DataFrame(pairs, columns=["tail", "head"]).assign(direction=0, free_time=1, capacity=1)
    nodes = {"node": [1, 2, 3, 4, 5, 6, 9], "zone_id": [1, 2, 3, 4, 5, 6, None]}
    refused("node 5.* 6.*through_zones=", jt.from_tables, links, {(6, 1): 1}, nodes=nodes)


def test_the_centroid_nodes_of_zone_csv_are_closed(tmp_path):
    save(tmp_path, "zone.csv", "zone_id,centroid_node_id\n1,1\n3,3\n20,2\n")
    assert as_gmns(triangle(lanes=1), NODES, tmp_path).network.no_through.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("cars_allowed", [0, 1]),
        ("motorcar", [0, 1]),
        ("fclass", ["track_grade2", "primary"]),
        ("n_lanes", [0, 1]),
    ],
)
def test_other_ways_to_bar_cars(read, name, values):
    ends = read({name: direct(values)}, without=["lanes"], lanes=1).network.ends
    assert len(ends) == 5 and (1, 3) not in ends


@pytest.mark.parametrize("kind", ["Shared-use path", "Foot path", "transit"])
def test_other_types_of_path(kind):
    assert jt.from_tables(triangle(road_type=direct([kind, "arterial"])), TRIPS).network.num_links == 5


def test_a_direction_without_lanes_is_left_out():
    links = triangle(highway="primary", oneway="no", **{"lanes:backward": 0}).iloc[:1]
    assert list(jt.from_tables(links, TRIPS).network.ends) == [(1, 3)]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("modes", ["traffic", "car"]),
        ("type", ["footway", "road"]),
        ("mode", ["rail", "car"]),
        ("status", ["closed", "open"]),
        ("active", [0, 1]),
        ("base_flow", [30, 0]),
        ("bpr_n", [2, 4]),
        ("peak_hour_factor", [0.9, 1]),
        ("direction", ["<->", "->"]),
        ("oneway:motor_vehicle", ["no", "yes"]),
    ],
)
def test_a_column_that_could_change_the_answer_is_refused_until_ignored(name, values):
    links = triangle(**{name: direct(values)})
    refused(f"ignore=..{name}", jt.from_tables, links, TRIPS)
    assert jt.from_tables(links, TRIPS, ignore=name).network.num_links == 6


def test_a_kind_of_link_may_be_a_railway():
    assert jt.from_tables(triangle(kind=direct(["rail", "road"])), TRIPS).network.num_links == 6


def test_bpr_b_beside_bpr_a_may_be_the_power():
    links = triangle(bpr_a=0.5, bpr_b=3).drop(columns=["b", "power"])
    refused("bpr_b may not be BPR's b", jt.from_tables, links, TRIPS)
    cost = jt.from_tables(links, TRIPS, columns={"b": "bpr_a", "power": "bpr_b"}).cost
    assert (cost.b[0], cost.power[0]) == (0.5, 3)


@pytest.mark.parametrize("heading", ["Capacity (each lane)", "Capacity/lane"])
def test_other_capacities_per_lane(heading):
    links = triangle(**{heading: 900, "No. of lanes": 2}).drop(columns="capacity")
    assert jt.from_tables(links, TRIPS).cost.capacity.tolist() == [1800] * 6


def test_no_default_stands_in_for_a_column_with_another_name(tmp_path):
    refused("columns=.'lanes': 'total_lanes'", as_gmns, triangle(total_lanes=2), NODES, tmp_path)
    links = triangle(highway="primary", length=1000, speed_limit=100).drop(columns="free_time")
    refused("columns=.'speed': 'speed_limit'", jt.from_tables, links, TRIPS)
    assert jt.from_tables(links, TRIPS, columns={"speed": "speed_limit"}).cost.free_time[0] == 0.6


def test_the_units_in_the_headings_of_streets():
    links = triangle(highway="primary", **{"maxspeed (mph)": 60}).drop(columns="free_time")
    assert jt.from_tables(links.assign(length=1609.344), TRIPS).cost.free_time[0] == pytest.approx(1)
    refused("length_unit=", jt.from_tables, links.assign(**{"Length (yd)": 1760}), TRIPS)


@pytest.mark.parametrize("speed", ["speed_kph", "maxspeed"])
def test_a_speed_alone_does_not_make_times_seconds(speed):
    links = triangle(travel_time=10, length=10, **{speed: 60}).drop(columns="free_time")
    graph = nx.from_pandas_edgelist(links, "tail", "head", True, nx.DiGraph)
    assert (
        jt.from_tables(links, TRIPS).cost.free_time[0]
        == jt.from_networkx(graph, TRIPS).cost.free_time[0]
        == 10
    )
    refused("length_unit=", jt.from_tables, links.drop(columns="travel_time"), TRIPS)


def test_a_declared_unit_that_makes_links_absurdly_long_is_refused(tmp_path):
    save(tmp_path, "config.csv", "long_length,speed\nmile,mph\n")
    links = triangle(length=1000, free_speed=50, lanes=1).drop(columns="free_time")
    refused("200 km.*length_unit=", as_gmns, links, NODES, tmp_path)


def test_two_roads_that_differ_only_in_name_are_both_kept():
    links = triangle(direction=0, road=direct(["A1", "B2"])).iloc[:2]
    assert jt.from_tables(links, TRIPS).network.num_links == 4


@pytest.mark.parametrize(("heading", "value"), [("delay", 0.5), ("turn_penalty", 0.5), ("Penalty (s)", 30)])
def test_other_headings_of_a_penalty(read, heading, value):
    assert read(turns=TURN | {heading: [value]}).turns.penalty.tolist() == [0.5]


@pytest.mark.parametrize("heading", ["cost", "banned"])
def test_a_column_of_turns_that_is_not_read_does_not_become_a_ban(heading):
    refused(
        f"column {heading} would not be applied",
        jt.from_tables,
        triangle(),
        TRIPS,
        turns=TURN | {heading: [1]},
    )


def test_penalties_and_fixed_costs_are_in_the_unit_of_the_times():
    links = triangle(fixed_cost=30)
    problem = jt.from_tables(links, TRIPS, time_unit="second", turns=TURN | {"penalty": [90]})
    assert (on_direct(problem, problem.fixed_cost), problem.turns.penalty[0]) == (0.5, 1.5)
    in_hours, movement = links.rename(columns={"free_time": "t0 (h)"}), {"ib_link_id": [3], "ob_link_id": [5]}
    problem = jt.from_tables(in_hours, TRIPS, turns=movement | {"penalty": [36]}, ban_unlisted_turns=False)
    assert problem.turns.penalty[0] == pytest.approx(0.01)


@pytest.mark.parametrize("name", ["zones.csv", "turn_restrictions.csv", "settings.json"])
def test_a_side_table_under_another_name_is_refused(name, tmp_path):
    save(tmp_path, name, "a,b\n1,2\n")
    refused(f"{name} would not be applied", as_gmns, triangle(lanes=1), NODES, tmp_path)


@pytest.mark.parametrize("levels", [["period"], ["origin", "destination", "period"]])
def test_periods_in_the_index_are_not_added_up(levels):
    demand = pd.DataFrame({"origin": 1, "destination": 3, "period": ["AM", "PM"], "trips": [5, 6]})
    refused("more than one period", jt.from_tables, triangle(), demand.set_index(levels))


def test_candidate_links_are_built_only_on_request():
    net = NET.replace("<NUMBER OF LINKS> 4", "<NUMBER OF LINKS> 3\n<NUMBER OF NEW LINKS> 1")

    def links(**options):
        return jt.read_tntp(io.StringIO(net), io.StringIO(TNTP_TRIPS), **options).network.num_links

    refused("'NUMBER OF LINKS'.*'NUMBER OF NEW LINKS'", links)
    assert (links(ignore="NUMBER OF NEW LINKS"), links(ignore="NUMBER OF LINKS")) == (3, 4)


@pytest.mark.parametrize(
    ("option", "value", "neutral"),
    [("hours", 2, 1), ("capacity_per_lane", True, False), ("time_unit", "hour", "minute")],
)
def test_added_links_must_say_whether_they_are_converted_like_the_network(option, value, neutral, tmp_path):
    links = triangle(lanes=3)
    jt.save(jt.from_tables(links, TRIPS, **{option: value}).remove_links([2]), tmp_path / "problem.h5")
    problem, twin = jt.load(tmp_path / "problem.h5"), links.iloc[:1]
    refused(f"read with {option}=", problem.add_links, twin)
    alike, plain = (problem.add_links(twin, **{option: each}).cost for each in (value, neutral))
    np.testing.assert_array_equal(*(np.array([alike.free_time[k], alike.capacity[k]]) for k in (0, -1)))
    assert (plain.free_time[-1], plain.capacity[-1]) == (10, 1000)
