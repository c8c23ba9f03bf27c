"""What a GMNS folder says beyond lengths and capacities, and what other readers need of ours."""

import csv

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from ..samples import assert_same, flow_between, links_of, quietly, refused, save, triangle, warned

HEADINGS = {"tail": "from_node_id", "head": "to_node_id", "free_time": "VDF_fftt1", "capacity": "VDF_cap1"}
HEADINGS |= {"b": "VDF_alpha1", "power": "VDF_beta1"}
NODES = {"node_id": [1, 2, 3], "x_coord": [0, 1, 2], "y_coord": [0, 1, 0], "zone_id": [1, 2, 3]}
MOVEMENT = "mvmt_id,node_id,ib_link_id,ob_link_id,penalty,allowed_uses\n"


@pytest.fixture
def read(tmp_path):
    def read(links=None, nodes=None, rows=slice(None), files=None, **options):
        table = triangle(link_id=list("abcdef"), **links or {}).rename(columns=HEADINGS)
        table.iloc[rows].to_csv(tmp_path / "link.csv", index=False)
        pd.DataFrame(NODES | (nodes or {})).to_csv(tmp_path / "node.csv", index=False)
        for name, content in (files or {}).items():
            save(tmp_path, f"{name}.csv", content)
        return jt.read_gmns(tmp_path, demand={(1, 3): 1000}, **options)

    return read


def penalties(problem):
    ids, minutes = problem.network.link_ids, problem.turns.penalty.tolist()
    return {(ids[a], ids[b]): m for (a, b), m in zip(problem.turn_rows, minutes, strict=True)}


def on_a(value, others=None):
    return [value] + [others] * 5


@pytest.mark.parametrize(
    ("uses", "is_open"),
    [
        *(
            (u, False)
            for u in ("non-motorized", "emergency_vehicle", "passenger_rail", "Passenger Rail", "hov2")
        ),
        *((u, False) for u in ("slow", "motorized", "loop")),
        *(
            (u, True)
            for u in ("Motor Vehicle", "auto bike", "walk;SOV", "\uff43ar", "general", "bus, private", "auto")
        ),
    ],
)
def test_uses_are_whole_names_and_groups_are_defined(read, uses, is_open):
    groups = 'use_group,uses\ngeneral,"private, bus"\nprivate,sov\nslow,"walk,bike"\n'
    groups += "motorized,bus\nloop,loop\nauto,da\n"
    problem = quietly(read, {"allowed_uses": on_a(uses)}, files={"use_group": groups})
    assert ("a" in links_of(problem)) == is_open


def test_movements_become_turns_in_minutes(read):
    rows = "1,2,c,e,120,\n2,2,c,e,90,\n3,2,f,d,,bus\n"
    bans = dict.fromkeys([("f", "d"), ("c", "d"), ("f", "e")], np.inf)
    assert penalties(read(files={"movement": MOVEMENT + rows})) == {("c", "e"): 1.5} | bans
    lone = {"movement": MOVEMENT + "1,2,c,e,90,\n"}
    refused("omits 1 turn.*ban_unlisted_turns=", read, files=lone)
    assert penalties(read(files=lone, ban_unlisted_turns=False)) == {("c", "e"): 1.5}
    assert penalties(read(files=lone, ban_unlisted_turns=True))["f", "d"] == np.inf
    refused("line 2.*do not meet", read, files={"movement": MOVEMENT + "1,3,c,e,90,\n"})


def test_a_movement_finds_its_way_along_undirected_links(read):
    files = {"movement": MOVEMENT + "1,2,e,c,30,\n"}
    problem = read({"directed": False}, rows=slice(None, None, 2), files=files, ban_unlisted_turns=False)
    assert penalties(problem) == {("e:reverse", "c:reverse"): 0.5}


@pytest.mark.parametrize("name", ["VDF_preload", "VDF_preload1"])
def test_a_preload_is_background_flow(read, name):
    assert read({name: on_a(300)}).background.tolist() == on_a(300, 0)


@pytest.mark.slow
def test_a_preload_moves_traffic_off_the_direct_link(read):
    eq = jt.solve(read({"VDF_preload": on_a(300)}, {"zone_id": [1, None, 3]}))
    assert flow_between(eq, 1, 3) == pytest.approx(500)


@pytest.mark.parametrize(
    "column",
    [
        {"VDF_PHF1": 0.8},
        {"VDF_cap2": 5},
        {"vdf_type": "conical"},
        {"VDF_penalty1": 2},
        {"toll_truck": 1},
        {"dir_flag": 0},
    ],
)
def test_a_column_that_is_not_applied_is_refused_until_it_is_ignored(read, column):
    (name,) = column
    refused(f"ignore=..{name}", read, column)
    assert read(column, ignore=[name]).network.num_links == 6


def test_neutral_columns_pass_and_side_tables_are_applied_or_refused(read):
    read({"VDF_plf": 1, "VDF_preload": 0, "dir_flag": 0, "directed": 1, "VDF_mu1": 100})
    assert read(files={"link_tod": "link_tod_id,link_id,capacity\n"}).network.num_links == 6
    halved = {"link_tod": "link_tod_id,link_id,capacity\n1,a,500\n"}
    refused(r"ignore=\['link_tod\.csv'\]", read, files=halved)
    assert read(files=halved, ignore="link_tod.csv").cost.capacity[0] == 1000


def test_the_settings_give_the_length_of_the_period(read):
    files = {"settings": "demand_period_starting_hours,demand_period_ending_hours\n7,9\n"}
    hourly = {"capacity": np.nan, "cap": 1000, "lanes": 1}
    assert read(hourly, files=files).cost.capacity.tolist() == [2000] * 6
    refused("cover 2 hours.*hours=1.*hours=2", read, files=files)
    assert read(files=files, hours=2).cost.capacity[0] == 2000
    refused("settings.csv.*hours=", read, files={"settings": "[demand_period],time_period\n,0700_0900\n"})


def test_a_table_of_zones_places_them(read):
    files = {"zone": "zone_id,node_id\n1,1\n3,2\n"}
    assert dict(read(nodes={"zone_id": None}, files=files).network.zone_nodes) == {1: (1,), 3: (2,)}
    refused("puts zone 3 at node 2", read, files=files)
    refused(
        "at which nodes.*zones='node_id'", read, nodes={"zone_id": None}, files={"zone": "zone_id\n1\n3\n"}
    )


def test_centroids_are_closed_unless_the_caller_opens_them(read):
    nodes = {"node_type": ["", "centroid", ""]}
    assert read(nodes=nodes).network.no_through.tolist() == [2]
    assert read(nodes=nodes, through_zones=True).network.no_through.size == 0
    assert read(nodes={"zone_id": [1, None, 3]}).network.no_through.tolist() == [1, 3]
    assert read().network.no_through.size == 0  # Every node is a zone, so they are junctions too.


@pytest.mark.parametrize(
    ("unit", "kmh"), [("km/hour", 1), ("Kilometres per hr", 1), ("mi/hr", 1.609344), ("m/sec", 3.6)]
)
def test_spellings_of_a_speed_unit(read, unit, kmh):
    links = {"free_time": np.full(6, np.nan), "capacity": 1, "length": 2, "free_speed": 60}
    problem = read(links, files={"config": f"long_length,speed\nkm,{unit}\n"})
    np.testing.assert_allclose(problem.cost.free_time, 2 / kmh)


def test_geometry_runs_from_tail_to_head(read):
    files = {"geometry": 'geometry_id,geometry\n5,"LINESTRING(0 0,1 -1,2 0)"\n', "config": "crs\n3735\n"}
    inline = [None, None, "LINESTRING (1 1, 0 1, 0 0)", None, None, None]
    network = read({"geometry_id": [5, 5, 5, None, None, None], "geometry": inline}, files=files).network
    assert [line[:, 0].tolist() for line in network.geometry[:3]] == [[0, 1, 2], [2, 1, 0], [0, 0, 1]]
    assert (network.geometry[3], network.crs) == (None, "EPSG:3735")
    assert warned("far from", read, {"geometry": "LINESTRING (900 900, 901 901)"}).network.geometry is None


def test_turns_preloads_and_geometry_round_trip(read, tmp_path):
    files = {
        "movement": MOVEMENT + "1,2,c,e,90,\n2,2,f,d,,bus\n",
        "use_group": "use_group,uses\nx,car\n",
        "config": "crs\n3735\n",
    }
    columns = {"VDF_preload": on_a(300), "geometry": on_a("LINESTRING (0 0, 1 -1, 2 0)"), "allowed_uses": "x"}
    problem, out = read(columns, files=files), tmp_path / "out"
    jt.write_gmns(problem, out)
    again = jt.read_gmns(out)
    assert_same(again, problem)
    assert (penalties(again), again.background.tolist()) == (penalties(problem), on_a(300, 0))
    assert (again.network.geometry[0].tolist(), again.network.crs) == ([[0, 0], [1, -1], [2, 0]], "EPSG:3735")
    jt.write_gmns(problem.replace(turns=None), out, overwrite=True)
    assert jt.read_gmns(out).turns is None


def test_the_output_has_all_that_path4gmns_needs(tmp_path):
    """It reads with csv.DictReader, compares ids as text, and skips a link without a length."""
    big = 613_000_000_000_000_001
    links = triangle(lanes=2.0, name="Café", capacity=[np.inf, 1, 1, 1, 1, 1], free_time=np.arange(6.0))
    problem = jt.from_tables(links.replace({"tail": {1: big}, "head": {1: big}}), {(big, 3): 7})
    jt.write_gmns(problem, tmp_path)
    link, node, demand = (
        list(csv.DictReader((tmp_path / f"{name}.csv").read_text("utf-8").splitlines()))
        for name in ("link", "node", "demand")
    )
    for row in link:
        assert next(iter(row)) == "link_id" and row["lanes"] == "2"
        assert all(0 < float(row[name]) < np.inf for name in ("length", "free_speed", "capacity"))
    assert [60 * float(r["length"]) / float(r["free_speed"]) for r in link[1:]] == pytest.approx(
        [1, 2, 3, 4, 5]
    )
    assert all(np.isfinite([float(row["x_coord"]), float(row["y_coord"])]).all() for row in node)
    assert [row["zone_id"] for row in node] == ["", "3", str(big)]
    assert list(demand[0].values()) == [str(big), "3", "7.0"]
    again = jt.read_gmns(tmp_path)
    assert_same(again, problem)
    assert again.network.length is None and again.network.coordinates is None
