"""Files read back as they were written, appear whole or not at all, and keep text as text."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.io.output import atomic

from .samples import DEMAND, LINKS, assert_same, quietly, save, warned

POINTS = {1: (8.0, 50.0), 2: (8.1, 50.0), 3: (8.0, 50.1)}
amounts = st.lists(st.floats(1e-30, 1e30), min_size=4, max_size=4)
names = st.text("=+-@'\",;é表 \tx", min_size=1).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def problem():
    links = pd.read_csv(io.StringIO(LINKS)).drop(columns="name")
    return jt.from_tables(links, io.StringIO(DEMAND), nodes=POINTS, through_zones=False)


def through_tntp(problem, folder):
    net, trips, nodes = (folder / f"{name}.tntp" for name in ("net", "trips", "node"))
    jt.write_tntp(problem, net, trips, nodes=nodes, overwrite=True)
    return jt.read_tntp(net, trips, nodes=nodes)


def through_gmns(problem, folder):
    jt.write_gmns(problem, folder, overwrite=True)
    return jt.read_gmns(folder)


@pytest.mark.parametrize("through", [through_tntp, through_gmns])
@given(free_time=amounts, capacity=amounts, fixed=amounts, trips=amounts)
def test_numbers_round_trip_exactly(problem, tmp_path, through, free_time, capacity, fixed, trips):
    cost = problem.cost.replace(free_time=[np.inf, *free_time[1:]], capacity=[*capacity[1:], np.inf])
    problem = problem.replace(cost=cost, fixed_cost=fixed, demand=np.reshape(trips, (2, 2)))
    again = through(problem, tmp_path)
    assert_same(again, problem)
    np.testing.assert_array_equal(again.network.coordinates, problem.network.coordinates)


@pytest.mark.parametrize("through", [through_tntp, through_gmns])
def test_chicago_sketch_round_trips(data, tmp_path, through):
    problem = jt.datasets.load("Chicago-Sketch")
    again = through(problem, tmp_path)
    assert_same(again, problem)
    np.testing.assert_array_equal(again.network.length, problem.network.length)
    np.testing.assert_array_equal(
        again.network.attributes["link_type"], problem.network.attributes["link_type"]
    )


@given(ids=st.lists(names, min_size=4, max_size=4, unique=True))
def test_any_ids_round_trip_through_gmns_and_never_become_formulas(problem, tmp_path, ids):
    a, b, c, d = ids
    network = jt.Network(
        [a, b, a, c], [b, c, c, a], [d, a], link_ids=ids, zone_nodes={d: [b]}, attributes={"name": ids}
    )
    problem = problem.replace(network=network)
    again = through_gmns(problem, tmp_path)
    assert_same(again, problem)
    assert again.network.attributes["name"].tolist() == ids
    for path in tmp_path.iterdir():
        with path.open(encoding="utf-8-sig", newline="") as file:
            assert not [cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=+-@\t"))]


def test_a_graph_round_trips(problem):
    again = jt.from_networkx(jt.to_networkx(problem), {(1, 2): 10, (2, 1): 1})
    rows = again.network.link_index(problem.network.link_ids)
    np.testing.assert_array_equal(again.network.head[rows], problem.network.head)
    np.testing.assert_array_equal(np.asarray(again.cost.b)[rows], problem.cost.b)
    np.testing.assert_array_equal(again.network.coordinates, problem.network.coordinates)
    assert again.network.no_through.tolist() == [1, 2]


def test_geojson_is_strict_json(problem, tmp_path):
    jt.write_geojson(problem.replace(cost=problem.cost.replace(capacity=np.inf)), tmp_path / "map.geojson")
    features = json.loads((tmp_path / "map.geojson").read_text(), parse_constant=pytest.fail)["features"]
    assert features[1]["geometry"] == {"type": "LineString", "coordinates": [[8.1, 50], [8, 50.1]]}
    assert features[1]["properties"].items() >= {"link": 2, "free_time": 2.25, "capacity": None}.items()
    partly = problem.replace(network=problem.network.replace(coordinates={1: (5, 0), 2: (6, 0)}))
    warned("No geometry for 3 links", jt.write_geojson, partly, tmp_path / "other.geojson")


def test_what_a_format_cannot_hold_is_refused_or_reported(problem, tmp_path):
    paths = tmp_path / "net", tmp_path / "trips"
    unfit_problems = {
        "other than BPR": problem.replace(cost=lambda flow: flow),
        "turns": problem.replace(turns={(1, 2, 3): 1.0}),
        "zones that are the nodes 1 to 2": problem.replace(network=problem.network.replace(zones=[1, 3])),
        "lowest-numbered": problem.replace(network=problem.network.replace(no_through=[2])),
    }
    for message, unfit in unfit_problems.items():
        with pytest.raises(jt.InputError, match=message):
            jt.write_tntp(unfit, *paths)
    with pytest.raises(jt.InputError, match="of their own"):
        jt.write_tntp(problem, paths[0], paths[0])
    assert not list(tmp_path.iterdir())
    warned(
        "no place for the link ids",
        jt.write_tntp,
        problem.replace(network=problem.network.replace(link_ids="abcd")),
        *paths,
    )


def test_nothing_is_overwritten_unasked_or_left_half_written(problem, tmp_path):
    existing = save(tmp_path, "demand.csv", "precious")
    writes = [
        lambda: jt.write_gmns(problem, tmp_path),
        lambda: jt.write_tntp(problem, tmp_path / "net.tntp", existing),
        lambda: jt.write_geojson(problem, existing),
        lambda: jt.write_csv(pd.DataFrame({"a": [1]}), existing),
        lambda: jt.write_omx({"trips": problem.demand}, existing, zones=[1, 2]),
    ]
    for write in writes:
        with pytest.raises(jt.InputError, match=r"already exists.*overwrite=True"):
            write()
    with pytest.raises(KeyboardInterrupt), atomic(existing, overwrite=True) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("demand.csv", "precious")]


FULL_DISK = """
import resource, sys
import numpy as np
import jaxtraffic as jt

zones = range(300)
trips = np.random.default_rng(0).random((300, 300))
problem = jt.Problem(jt.Network(zones, [*zones[1:], 0], zones), jt.BPR(1, 1), trips)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for write, thing, options in [(jt.save, problem, {}), (jt.write_omx, {"trips": trips}, {"zones": zones})]:
    try:
        write(thing, sys.argv[1], overwrite=True, **options)
    except jt.InputError as error:
        print(error)
"""


def test_a_full_disk_is_an_error_that_the_process_and_the_old_file_survive(tmp_path):
    pytest.importorskip("resource")
    old = save(tmp_path, "study.h5", "precious")
    done = subprocess.run([sys.executable, "-c", FULL_DISK, old], capture_output=True, text=True, check=True)
    assert done.stdout.count("File too large") == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("study.h5", "precious")]


@pytest.mark.parametrize(("index", "text"), [([5031, 2044], ",x\n5031,1\n2044,2\n"), ([0, 1], "x\n1\n2\n")])
def test_csv_keeps_an_index_that_does_more_than_count(tmp_path, index, text):
    jt.write_csv(pd.DataFrame({"x": [1, 2]}, index), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == text


@pytest.mark.parametrize("through", [through_tntp, through_gmns])
def test_tolls_and_background_flow_round_trip(problem, tmp_path, through):
    again = through(problem.replace(tolls={2: 3}, value_of_time=4, background={1: 5}), tmp_path)
    assert (again.tolls.tolist(), again.value_of_time, again.background[0]) == ([0, 3, 0, 0], 4, 5)


def test_csv_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    table = pd.DataFrame({"=a": ["=1+1", -2], "x": [-1.5, np.nan]}, pd.Index(["@b", "c"], name="link"))
    jt.write_csv(table, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == "link,'=a,x\n'@b,'=1+1,-1.5\nc,-2,\n"


@pytest.mark.parametrize("zones", [[0, 1], [7, 3], ["a", "=b"]])
def test_a_matrix_written_as_csv_keeps_its_labels(tmp_path, zones):
    jt.write_csv(pd.DataFrame([[0, 10], [1, 0]], zones, zones), tmp_path / "matrix.csv")
    assert quietly(jt.read_demand, tmp_path / "matrix.csv").loc[zones[0], zones[1]] == 10
