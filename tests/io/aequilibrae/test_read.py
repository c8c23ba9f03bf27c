"""AequilibraE's own example projects, and a small one with faults put in."""

import sqlite3
import warnings
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.io.opening import reader_for

from ..samples import links_of, noted, quietly, refused

LINKS = {
    "link_id": [7, 8, 9],
    "a_node": [1, 2, 1],
    "b_node": [2, 3, 3],
    "direction": [0, 1, 1],
    "distance": [1000, 2000, 500],
    "modes": ["cT", "ct", "t"],
    "link_type": ["main", "side", "rail"],
    "speed_ab": [60, 30, None],
    "speed_ba": [20, None, None],
    "travel_time_ab": None,
    "travel_time_ba": None,
    "capacity_ab": [10, 20, None],
    "capacity_ba": [11, None, None],
    "lanes_ab": [2, 0.5, None],
    "lanes_ba": None,
}
MODES = {
    "mode_name": ["car", "transit", "trucks"],
    "mode_id": list("ctT"),
    "pce": [1, 3, 2.5],
    "vot": [0, None, 4],
}


@pytest.fixture
def read(tmp_path):
    def read(changes=None, demand=None, centroids=(1, 0, 1), more=None, **options):
        tables = {"links": LINKS | (changes or {}), "modes": MODES} | (more or {})
        tables["nodes"] = {"node_id": [1, 2, 3], "is_centroid": centroids}
        with closing(sqlite3.connect(tmp_path / "project_database.sqlite")) as database:
            for name, columns in tables.items():
                pd.DataFrame(columns).to_sql(name, database, index=False, if_exists="replace")
        return jt.read_aequilibrae(tmp_path, demand, **options)

    return read


@pytest.fixture(scope="module")
def sioux_falls(data, tmp_path_factory):
    with zipfile.ZipFile(data / "aequilibrae/sioux_falls.zip") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("project"))
    return folder


def test_a_blank_is_no_fault_where_the_mode_never_drives(read):
    problem = read(demand={(1, 3): 5})
    assert links_of(problem) == {7: (1, 2, 1, 10), 8: (2, 3, 4, 20), "7:reverse": (2, 1, 3, 11)}
    assert (problem.network.no_through.tolist(), problem.demand.tolist()) == ([1, 3], [[0, 5], [0, 0]])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"capacity_ba": None}, {}, r"row 1 \(link_id 7\), column 13 \(capacity_ba\).*lane_capacity="),
        ({"speed_ab": [60, 0, 0]}, {}, r"link_id 8.*speed_ab.*speed="),
        ({"speed_ab": None}, {"speed": {"main": 50}}, "speed lacks the link_type 'side'"),
        ({"speed_ab": None}, {"speed": 0}, "positive"),
        ({"direction": [0, 2, 1]}, {}, r"link_id 8.*direction"),
        ({}, {"columns": {"free_time": "travel_time"}}, "travel_time_ab.*the value is missing"),
        ({}, {"mode": "x"}, r"no mode 'x'.*T \(trucks\)"),
        ({}, {"mode": "cT", "demand": {(1, 3): 1}}, "Several modes"),
        ({}, {"centroids": 0}, "has no zones"),
        ({}, {"demand": "morning"}, "no such matrix"),
        ({}, {"demand": {(1, 2): 1}}, "no such zone"),
    ],
)
def test_faults_are_named(read, changes, options, message):
    with pytest.raises(jt.InputError, match=message):
        read(changes, **options)


def test_stated_defaults_fill_only_the_blanks(read):
    blanks = {"speed_ab": [60, None, None], "capacity_ab": None, "capacity_ba": [11, None, None]}
    problem = read(blanks, speed={"Side": 40}, lane_capacity=100)
    assert links_of(problem) == {7: (1, 2, 1, 200), 8: (2, 3, 3, 50), "7:reverse": (2, 1, 3, 11)}
    by_distance = read(columns={"free_time": "distance"})
    assert by_distance.cost.free_time.tolist() == by_distance.network.length.tolist() == [1000, 2000, 1000]


def test_without_centroids_the_demand_names_the_zones(read):
    assert read(demand={(2, 3): 5}, centroids=0).network.zones.tolist() == [2, 3]


def test_modes_become_classes(read):
    cars, trucks = read(demand={"c": {(1, 3): 5}, "trucks": {(3, 1): 2}}).classes
    assert (cars.name, cars.pce, cars.value_of_time, tuple(cars.banned)) == ("car", 1, 1, ())
    assert (trucks.pce, trucks.value_of_time, tuple(trucks.banned), trucks.demand[1, 0]) == (2.5, 4, (8,), 2)
    assert list(links_of(read(mode="T"))) == [7, "7:reverse"]


def test_a_fixed_cost_and_a_toll_are_money_at_each_modes_value_of_time(read):
    modes = {"modes": MODES | {"vot": [50, None, 100]}}
    for column in ("fixed_cost", "toll"):
        charge = {f"{column}_ab": [200, 0, 0], f"{column}_ba": 0}
        problem = read(charge, {"c": {(1, 3): 5}, "T": {(1, 3): 1}}, more=modes)
        minutes = [problem.fixed_cost[0] + problem.tolls[0] / c.value_of_time for c in problem.classes]
        assert minutes == [4, 2]
    refused("toll_weight=", read, charge, more={"modes": MODES})


def test_turn_restrictions_are_applied_to_their_modes(read):
    def turns(**columns):
        return {"turn_restrictions": {"from_node": [1], "via_node": [2], "to_node": [3]} | columns}

    for penalty, minutes in [(None, np.inf), (1.5, 1.5)]:
        problem = read(more=turns(penalty=[penalty], modes=["ct"]))
        assert (problem.turn_rows, problem.turns.penalty.tolist()) == (((0, 1),), [minutes])
    assert read(more=turns(penalty=[None], modes=["t"])).turns is None
    refused("differ by class.*ignore=", read, mode="cT", more=turns(penalty=[None], modes=["T"]))
    assert read(more=turns(penalty=[None], modes=["c"]), ignore="turn_restrictions").turns is None
    refused("no column from_node", read, more={"turn_restrictions": {"from_link": [7], "to_link": [8]}})


def test_times_of_unknown_unit_do_not_mix_with_minutes(read):
    times = {"travel_time_ab": [90, None, None], "travel_time_ba": [30, None, None]}
    refused("time_unit=", read, times)
    assert read(times, time_unit="s").cost.free_time.tolist() == [1.5, 4, 0.5]


def test_what_is_no_project(tmp_path):
    with pytest.raises(jt.InputError, match="not an AequilibraE project"):
        jt.read_aequilibrae(tmp_path)
    (tmp_path / "project_database.sqlite").write_text("not a database, but long enough to be looked at")
    with pytest.raises(jt.InputError, match="cannot be read"):
        jt.read_aequilibrae(tmp_path)


@pytest.mark.parametrize("matrix", ["demand_omx", "demand.omx", "demand_aem", "matrices/demand.omx:matrix"])
def test_sioux_falls_equals_its_tntp_original(sioux_falls, matrix):
    problem, original = (
        jt.read_aequilibrae(sioux_falls, matrix, through_zones=True, toll_weight=0),
        jt.datasets.load("SiouxFalls"),
    )
    assert links_of(problem) == links_of(original)
    np.testing.assert_array_equal(problem.demand, original.demand)
    np.testing.assert_array_equal(
        [problem.cost.b, problem.cost.power], [original.cost.b, original.cost.power]
    )


def test_sioux_falls_has_three_classes(data):
    read = reader_for(data / "aequilibrae/sioux_falls.zip", "demand_mc")
    problem = read(mode="cTM", through_zones=True, toll_weight=0)
    found = [
        (c.name, float(c.pce), len(c.banned), round(float(np.sum(np.asarray(c.demand)))))
        for c in problem.classes
    ]
    assert found == [("car", 1, 0, 271267), ("trucks", 2.5, 2, 90236), ("motorcycles", 0.2, 2, 89819)]
    refused("2 things open.*mode='cTM'.*toll_weight=0", read)
    cars = noted("routes may pass through them", read, mode="c", toll_weight=0)
    assert not cars.classes and not cars.network.no_through.size


@pytest.mark.slow
def test_sioux_falls_gives_the_published_flows(data, sioux_falls):
    published = pd.read_csv(data / "tntp/SiouxFalls/SiouxFalls_flow.tntp", sep=r"\s+")["Volume"]
    eq = jt.solve(jt.read_aequilibrae(sioux_falls, "demand_omx", through_zones=True, toll_weight=0))
    np.testing.assert_allclose(eq.flow, published, atol=1e-4)


@pytest.mark.slow
def test_coquimbo_is_the_same_network_as_a_geopackage_and_a_shapefile(data, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    problem = jt.read_aequilibrae(data / "aequilibrae/coquimbo.zip", speed=40, lane_capacity=900)
    network = problem.network
    assert (network.num_links, network.num_zones, network.crs) == (19_983 + 14_563 - 8, 133, "EPSG:4326")
    np.testing.assert_array_equal(
        [line[0] for line in network.geometry], network.coordinates[network.tail_index]
    )
    jt.write_geopackage(problem, tmp_path / "links.gpkg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That a shapefile cuts names.
        geopandas.read_file(tmp_path / "links.gpkg").to_file(tmp_path / "links.shp")
    for name in ("links.gpkg", "links.shp"):
        again = quietly(jt.from_tables, tmp_path / name, {(zone, zone): 0 for zone in network.zones})
        np.testing.assert_allclose(
            list(links_of(again).values()), list(links_of(problem).values()), rtol=1e-12
        )
