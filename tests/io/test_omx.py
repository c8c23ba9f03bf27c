"""OMX matrices."""

import io
import sys

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from .samples import LINKS, MATRIX, TRIPS, assert_is_sample, noted, refused, save


@pytest.fixture
def omx(tmp_path):
    def omx(values=MATRIX, attributes=None, **lookups):
        with h5py.File(tmp_path / "demand.omx", "w") as file:
            file["data/trips"] = values
            for name, labels in lookups.items():
                file[f"lookup/{name}"] = labels
            for (item, name), value in (attributes or {}).items():
                file[item].attrs[name] = value
        return tmp_path / "demand.omx"

    return omx


def test_a_lookup_in_another_order_is_matched_by_label(omx):
    path = omx([[0, 31, 32], [13, 0, 12], [23, 21, 0]], taz=np.array([3, 1, 2], np.uint32))
    expected = [[0, 12, 13], [21, 0, 23], [31, 32, 0]]
    for demand in (path, jt.read_omx(path)):
        problem = jt.from_tables(io.StringIO(LINKS), demand)
        assert problem.demand.tolist() == expected
    assert problem.replace(demand=jt.read_omx(path)).demand.tolist() == expected


def test_labels(omx):
    assert jt.read_omx(omx(name=[b"north", "süd".encode()])).loc["north", "süd"] == 10
    assert_is_sample(jt.from_tables(io.StringIO(LINKS), omx(), zones="node_id"))
    sides = {("lookup/rows", "DIM"): 0, ("lookup/columns", "DIM"): 1}
    assert jt.read_omx(omx(attributes=sides, rows=[1, 2], columns=[8, 9])).loc[1, 9] == 10
    assert jt.read_omx(omx(old=[1, 2], new=[8, 9]), lookup="new").loc[8, 9] == 10


def test_rows_without_a_lookup_are_the_centroids(omx):
    links = {"tail": [101, 1, 2], "head": [1, 2, 102], "free_time": 1, "capacity": 1}
    nodes = {"node": [1, 2, 102, 101], "is_centroid": [0, 0, 1, 1]}
    for demand in (path := omx(), jt.read_omx(path), jt.read_demand(path)):
        refused("no zone ids.*zones='node_id'", jt.from_tables, links, demand)
        problem = jt.from_tables(links, demand, nodes=nodes)
        assert (problem.network.zones.tolist(), problem.demand.tolist()) == ([101, 102], MATRIX)
        assert problem.replace(demand=demand).demand.tolist() == MATRIX
    refused("3 rows without zone ids", problem.replace, demand=omx(np.ones((3, 3))))


def test_the_missing_value_is_not_a_number_of_trips(omx):
    path = omx(np.float32([[-0.1, 10], [1, 0]]), {("data/trips", "NA"): -0.1}, taz=[1, 2])
    assert np.isnan(jt.read_omx(path).loc[1, 1])
    assert_is_sample(noted("1 blank cell", jt.from_tables, io.StringIO(LINKS), path))


@pytest.mark.parametrize(
    ("lookups", "options", "message"),
    [
        ({"old": [1, 2], "new": [8, 9]}, {}, "more than one lookup.*lookup="),
        ({"taz": [1, 2]}, {"lookup": "zone"}, "no lookup 'zone'.*'taz'"),
        ({"taz": [1, 2]}, {"matrix": "cars"}, "no matrix 'cars'.*'trips'"),
        ({"taz": [1, 1]}, {}, "repeats"),
        ({"taz": [1, 2, 3]}, {}, "does not fit"),
    ],
)
def test_unclear_files_are_refused(omx, lookups, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.read_omx(omx(**lookups), **options)


def test_a_billion_zones_are_refused_before_any_allocation(tmp_path):
    with h5py.File(tmp_path / "huge.omx", "w") as file:
        file.create_dataset("data/trips", (10**9, 10**9), "i1", chunks=(10, 10))
    with pytest.raises(jt.InputError, match="1,000,000,000 zones"):
        jt.read_omx(tmp_path / "huge.omx")
    with pytest.raises(jt.InputError, match="not a readable OMX"):
        jt.read_omx(save(tmp_path, "text.omx", LINKS))


@pytest.mark.parametrize("zones", [[5414342274, 7], ["süd", "=1+1"]])
def test_skims_round_trip(tmp_path, zones):
    time = np.array([[0, np.inf], [1 / 3, 0]])
    reordered = pd.DataFrame(MATRIX, zones, zones).iloc[::-1]
    jt.write_omx({"time": time, "toll": reordered}, tmp_path / "skims.omx", zones=zones)
    for name, expected in [("time", time), ("toll", MATRIX)]:
        skim = jt.read_omx(tmp_path / "skims.omx", matrix=name)
        assert skim.index.tolist() == skim.columns.tolist() == zones
        np.testing.assert_array_equal(skim, expected)
    with h5py.File(tmp_path / "skims.omx") as file:
        assert (file.attrs["OMX_VERSION"], file.attrs["SHAPE"].tolist()) == (b"0.2", [2, 2])


def test_read_demand_gives_a_labelled_matrix(tmp_path):
    expected = pd.DataFrame(MATRIX, [1, 2], [1, 2], float).rename_axis(index="origin", columns="destination")
    pd.testing.assert_frame_equal(jt.read_demand(save(tmp_path, "trips.txt", TRIPS)), expected)


def test_real_files(data):
    np.testing.assert_array_equal(
        jt.read_omx(data / "omx/SiouxFalls.omx"), jt.datasets.load("SiouxFalls").demand
    )
    assert jt.read_omx(data / "omx/sfalls_skims.omx", matrix="distance").loc[1, 2] == pytest.approx(6)
    assert jt.read_omx(data / "omx/no_index.omx", matrix="m1").shape == (10, 10)
    with pytest.raises(jt.InputError, match="'distance', 'free_flow_time'"):
        jt.read_omx(data / "omx/sfalls_skims.omx")


def test_replace_reads_demand_as_from_tables_does(tmp_path):
    links = pd.DataFrame({"tail": ["1", "2"], "head": ["2", "1"], "free_time": 1, "capacity": 1})
    problem = jt.from_tables(links, {(1, 2): 10, (2, 1): 1})
    jt.write_omx({"trips": problem.demand}, tmp_path / "own.omx", zones=problem.network.zones)
    for demand in (jt.read_omx(tmp_path / "own.omx"), tmp_path / "own.omx", save(tmp_path, "t.txt", TRIPS)):
        np.testing.assert_array_equal(problem.replace(demand=demand).demand, MATRIX)
    untidy = pd.DataFrame([[np.nan, 10, 0], [1, np.nan, 0], [0, 0, 0]], [1, 2, 9], [1, 2, 9])
    again = problem.replace(demand=untidy)
    np.testing.assert_array_equal(again.demand, MATRIX)


def test_tables_are_written_by_their_labels(tmp_path):
    square = pd.DataFrame([[np.nan, -1], [np.inf, 0.5]], [1, 2], [1, 2])
    square = square.rename_axis(index="origin", columns="destination")
    pairs = square.unstack()
    tables = {"pairs": pairs, "long": pairs.rename("long").reset_index(), "text": square[[2, 1]].rename(str)}
    jt.write_omx(tables, tmp_path / "skims.omx")
    for name in tables:
        pd.testing.assert_frame_equal(jt.read_omx(tmp_path / "skims.omx", matrix=name), square)
    with pytest.raises(jt.InputError, match="destinations in its rows"):
        jt.write_omx({"pivot": square.T}, tmp_path / "pivot.omx")


def test_compression_that_hdf5_lacks_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: False)
    with h5py.File(tmp_path / "blosc.omx", "w") as file:
        file.create_dataset("data/trips", (2, 2), float, compression=32001, allow_unknown_filter=True)
    with pytest.raises(jt.InputError, match=r"compressed with blosc.*pip install hdf5plugin"):
        jt.read_omx(tmp_path / "blosc.omx")


def test_totals_are_not_taken_for_a_zone(tmp_path):
    pairs = pd.DataFrame({"origin": [1, 2], "destination": [2, 1], "demand": [10, 1]})
    pivot = pairs.pivot_table("demand", "origin", "destination", "sum", fill_value=0, margins=True)
    with pytest.raises(jt.InputError, match="'All' is no zone, but the totals"):
        jt.from_tables(save(tmp_path, "links.csv", LINKS), pivot)
    with pytest.raises(jt.InputError, match="totals"):
        jt.read_demand(save(tmp_path, "trips.csv", "o,d,trips\n1,2,10\n2,1,1\nTotal,Total,11\n"))
