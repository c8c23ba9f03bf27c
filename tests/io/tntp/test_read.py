"""The TNTP format's quirks, on small files and on the published ones."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.model.problem import untimed_cost

from ..samples import DEMAND, MATRIX, NET, TRIPS, assert_is_sample, noted, refused, save, warned

HEADER = re.search("~.*\n", NET)[0]
TOLLED = NET.replace("50\t0\t1\t;\n", "50\t7\t1\t;\n", 1)

SAME_NETS = {
    "plain": NET,
    "glued semicolons": NET.replace("\t;", ";"),
    "no semicolons": NET.replace("\t;", ""),
    "no leading tab": NET.replace("\n\t", "\n"),
    "spaces": NET.replace("\t", "  "),
    "spaces and tabs": NET.replace("\t", " \t "),
    "doubled tabs": NET.replace("\t", "\t\t"),
    "crlf without a final newline": NET.strip().replace("\n", "\r\n"),
    "utf16": NET.encode("utf-16"),
    "tabs in tags": NET.replace("> ", ">\t\t").replace("2\n", "2\t\t\n"),
    "extra tags": '<SCENARIO> "Build"\n<ORIGINAL HEADER>~\tfrom\tto\t;\n' + NET,
    "text after the metadata": NET.replace("METADATA>", "METADATA> ~\tInit node\t;\t."),
    "title": "2021 network\n\n" + NET,
    "no header": NET.replace(HEADER, ""),
    "nine names": NET.replace("\tlink_type", ""),
    "names with spaces": NET.replace(
        HEADER, "~ Init node Term node Capacity Length Free Flow Time B Power ;\n"
    ),
    "names with commas": NET.replace(
        HEADER, "~Tail, Head, Capacity (vph), Length, Time, alpha, beta, v, toll, type\n"
    ),
    "garbled names": NET.replace(HEADER, "~  i  j  u  L  t0  a  b um to ty\n"),
    "disabled row": NET.replace(HEADER, HEADER + "~ deleted:\n~3\t2\t1\t1\t1\t1\t1\t1\t1\t1\t;\n")
    + "~ end\n",
    "exponents": NET.replace("1200", "1.2e+003").replace("\t0\t", "\t0.00000E+00\t"),
    "ids as floats": NET.replace("\t1\t2\t", "\t1.0\t2.0\t"),
    "columns in another order": re.sub(r"(?m)^(~?\t\S+\t\S+)(\t\S+)(\t\S+)", r"\1\3\2", NET),
}
SAME_TRIPS = {
    "no spaces": TRIPS.replace(" : ", ":"),
    "tabs": TRIPS.replace("Origin ", "Origin\t").replace(" : ", "\t:\t"),
    "no semicolons": TRIPS.replace(";", ""),
    "commas": TRIPS.replace(":", ","),
    "comments": TRIPS.replace("\nOrigin", "\n~ Origin 9 : date\nOrigin"),
    "unsorted, with an empty block": "Origin 2\n1 : 1\nORIGIN 1\nOrigin 1\n2 : 10",
    "rounded total": TRIPS.replace("11.0", "1.10001e+001"),
    "multiplier": "<DEMAND MULTIPLIER> 0.5\nOrigin 1\n2 : 20;\nOrigin 2\n1 : 2;",
    "csv": DEMAND,
}
REFUSED = {
    "is a trips file, but it was passed as the network": (TRIPS, NET),
    "network file, but it was passed as the trips": (NET, NET),
    "link flows, but it was passed as the demand": (NET, "From \tTo \tVolume \tCost \n1 \t2 \t3 \t4 \n"),
    "not a TNTP network file": ("From To Volume Cost\n1 2 3 4\n", TRIPS),
    r"line 9, column 5 \(free_flow_time\): the cell is empty": (NET.replace("2.25", ""), TRIPS),
    r"line 8, column 8 \(speed\): the cell is empty": (NET.replace("\t50", "\t"), TRIPS),
    r"line 7, column 8 \(speed\)": (NET.replace("\t50", "\t").replace(HEADER, ""), TRIPS),
    "line 9: the row has 9 values": (NET.replace("\t2.25", ""), TRIPS),
    "line 9, column 5.*'x' is not a number": (NET.replace("2.25", "x"), TRIPS),
    "line 10, column 3.*capacity is 0": (NET.replace("900", "0"), TRIPS),
    "line 8, column 1.*not a node number": (NET.replace("\t1\t2\t1200", "\t1.5\t2\t1200"), TRIPS),
    "no column capacity": (re.sub(r"(?m)^(~?\t\S+\t\S+)\t\S+", r"\1", NET), TRIPS),
    "3 link rows, but its <NUMBER OF LINKS> is 4": (NET[: NET.index("\t3\t1\t1800")], TRIPS),
    "line 1: <NUMBER OF ZONES> must be followed by a whole number": (NET.replace("> 2", "> two"), TRIPS),
    "net.tntp has 1,000,000,000 zones, above the limit": (NET.replace("> 2", "> 1000000000"), TRIPS),
    "trips.tntp has 1,000,000,000 zones": (NET, TRIPS.replace("> 2", "> 1000000000")),
    "claims 20,000 zones": (NET.replace("> 2", "> 20000"), TRIPS),
    "has 2 zones, but trips.tntp has 3": (NET, TRIPS.replace("> 2", "> 3")),
    "zone 3, but the network has no such zone": (NET, TRIPS.replace("2 : 10", "3 : 10")),
    "line 8: cannot read '1 :' from origin 2": (NET, TRIPS.replace("1.0;", ";")),
    "line 6: cannot read '2 : -10.0'": (NET, TRIPS.replace("10.0", "-10.0")),
    "line 6: cannot read '2 : 10,5'": (NET, TRIPS.replace("10.0", "10,5")),
    "line 6: cannot read '2 : nan'": (NET, TRIPS.replace("10.0", "nan")),
    "line 5: trips are listed before any 'Origin'": (NET, TRIPS.replace("Origin 1\n", "")),
}


@pytest.fixture
def read(tmp_path):
    def read(net=NET, trips=TRIPS, **options):
        trips = save(tmp_path, "trips.tntp", trips) if isinstance(trips, str) else trips
        return jt.read_tntp(save(tmp_path, "net.tntp", net), trips, **options)

    return read


@pytest.mark.parametrize("variant", SAME_NETS)
def test_network_syntax(read, variant):
    problem = read(SAME_NETS[variant])
    assert_is_sample(problem)
    assert problem.network.length.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("variant", SAME_TRIPS)
def test_trips_syntax(read, variant):
    assert_is_sample(read(trips=SAME_TRIPS[variant]))


@pytest.mark.parametrize("message", REFUSED)
def test_faults_are_named(read, message):
    with pytest.raises(jt.InputError, match=message):
        read(*REFUSED[message])


def test_trips_as_a_matrix_an_archive_or_nothing(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "trips.tntp.zip", "w") as archive:
        archive.writestr("trips.tntp", TRIPS)
    for trips in (
        np.array(MATRIX),
        MATRIX,
        pd.DataFrame(MATRIX, [1, 2], [1, 2]),
        tmp_path / "trips.tntp.zip",
    ):
        assert_is_sample(read(trips=trips))
    assert read(trips=None).demand.tolist() == [[0, 0], [0, 0]]


def test_a_wrong_total_and_repeated_entries_are_refused_or_added_up(read):
    refused("10 trips.*is 11.*cut off", read, trips=TRIPS[: TRIPS.index("Origin 2")])
    problem = noted("added up", read, trips=TRIPS + "1 : 1;", ignore="TOTAL OD FLOW")
    assert problem.demand.tolist() == [[0, 10], [2, 0]]


def test_weights_come_from_the_call_then_the_trips_then_the_network(read):
    net = "<TOLL FACTOR> 2\n<DISTANCE FACTOR> 0.5\n" + TOLLED
    assert untimed_cost(read(net)).tolist() == [14.5, 1, 1.5, 2]
    assert untimed_cost(read(net, "<TOLL FACTOR> 3\n" + TRIPS)).tolist() == [21.5, 1, 1.5, 2]
    assert read(net, toll_weight=1, distance_weight=0).tolls.tolist() == [7, 0, 0, 0]
    refused("tolls on 1 link.*toll_weight=", read, TOLLED)
    with pytest.raises(jt.InputError, match="distance_weight"):
        read(distance_weight=-1)


@pytest.mark.parametrize("names", ["critical_speed\tlanes", "critical speed (km/h)"])
@pytest.mark.parametrize("blank", ["\t", " "])
def test_critical_speed_is_no_toll(read, names, blank):
    net = TOLLED.replace("toll\tlink_type", names).replace("\t", blank)
    problem = warned("no toll column", read, net, toll_weight=1)
    assert problem.fixed_cost.tolist() == [0] * 4
    assert "toll" not in problem.network.attributes


def test_first_thru_node(read):
    assert read(NET.replace("NODE> 1", "NODE> 3")).network.no_through.tolist() == [1, 2]
    assert read(NET.replace("NODE> 1", "NODE> 1000000000000")).network.no_through.tolist() == [1, 2, 3]
    unsaid = NET.replace("<FIRST THRU NODE> 1\n", "")
    refused("FIRST THRU.*through_zones=", read, unsaid)
    assert read(unsaid, through_zones=False).network.no_through.tolist() == [1, 2]
    assert read(NET.replace("NODE> 1", "NODE> 3"), through_zones=True).network.no_through.size == 0


def test_a_tag_that_may_matter_is_applied_or_refused(read, tmp_path):
    assert read("<DEMAND MULTIPLIER> 2\n" + NET).demand.tolist() == [[0, 20], [2, 0]]
    refused("<TIME FACTOR> is not applied.*ignore=", read, "<TIME FACTOR> 2\n" + NET)
    refused(
        "<TOLL FACTOR>.*ignore=", jt.read_demand, save(tmp_path, "class.txt", "<TOLL FACTOR> 2\n" + TRIPS)
    )


def test_zones_that_are_not_numbered_from_one(read):
    net = NET.replace("\t1\t2\t", "\t10\t500\t").replace("\t2\t3\t", "\t500\t7\t")
    net = net.replace("\t1\t3\t", "\t10\t7\t").replace("\t3\t1\t", "\t7\t10\t")
    problem = noted("zones are the 2 nodes", read, net, "Origin 10\n500 : 10;\nOrigin 500\n10 : 1;")
    assert problem.network.zones.tolist() == [10, 500]
    assert problem.demand.tolist() == MATRIX


@pytest.mark.parametrize(
    "nodes",
    [
        "Node\tX\tY\t;\n1\t0\t1\t;\n2\t-2\t3\t;\n3\t4\t5\t;\n",
        "NodeID   Xcoord  Ycoord\n3 4 5\n1 0 1\n2 -2 3",
        "1 0 1\n2 -2 3\n3 4 5\n",
        "Node \tX \tY \t;\n1 \t0 \t \t1 \t \t; \n2 \t-2 \t \t3 \t \t; \n3 \t4 \t \t5 \t \t; \n",
        "node y x\n1 1 0\n2 3 -2\n3 5 4\n",
    ],
)
def test_node_files(read, tmp_path, nodes):
    assert read(nodes=save(tmp_path, "node.tntp", nodes)).network.coordinates.tolist() == [
        [0, 1],
        [-2, 3],
        [4, 5],
    ]


def test_nodes_from_geojson(read, tmp_path):
    features = [
        {"properties": {"id": n}, "geometry": {"type": "Point", "coordinates": [n, -n]}} for n in (1, 2, 3)
    ]
    nodes = save(tmp_path, "nodes.geojson", json.dumps({"features": features}))
    assert read(nodes=nodes).network.coordinates.tolist() == [[1, -1], [2, -2], [3, -3]]


def test_an_asymmetric_network_is_known_by_its_content_under_any_name(read, data):
    net = (data / "tntp/Winnipeg-Asymmetric/Winnipeg-Asym_net.tntp").read_bytes()
    assert type(read(net, None, junctions=False).cost) is jt.BPR
    cost = read(net, None).cost
    assert (cost.hours, sum(cost.gives_way)) == (7, 395)


def test_an_asymmetric_network_is_known_by_its_name(read, tmp_path):
    net = save(tmp_path, "Town-Asym_net.tntp", NET.replace("\t1\t;", "\t0\t;", 1))
    refused("asymmetric.*junctions=False", jt.read_tntp, net, None)
    with pytest.raises(jt.InputError, match="PriorityJunctions"):
        read(junctions=True)


def test_munich_is_refused_for_its_empty_cell_and_reads_once_that_is_filled(read, data):
    net, trips = data / "tntp/Munich/munich_net.tntp", data / "tntp/Munich/munich_trips.tntp"
    with pytest.raises(
        jt.InputError, match=r"line 1418, column 5 \(free_flow_time\).*empty.*inf on 97 links"
    ):
        jt.read_tntp(net, trips)
    repaired = net.read_bytes().replace(b"0.0\t\t0.15", b"0.0\t0\t0.15")
    problem = noted("285 nodes", read, repaired, trips, through_zones=True)
    assert problem.network.nodes.max() == 2_146_237_932
    assert np.trace(np.asarray(problem.demand)) == pytest.approx(52_644, abs=1)


def test_gold_coast_has_no_tolls_and_capacities_per_lane(data):
    problem = jt.read_tntp(data / "tntp/GoldCoast/Goldcoast_network_2016_01.tntp", None)
    assert problem.cost.capacity[0] == 2 * 900
    assert list(problem.network.attributes) == ["speed", "critical_speed", "lanes"]
    assert not np.asarray(problem.fixed_cost).any()
