"""Maps hold each link's own line, as GDAL reads them."""

import json
import sys

import numpy as np
import pytest

import jaxtraffic as jt

from ..samples import links_of, refused, triangle, warned

geopandas = pytest.importorskip("geopandas")

BEND = "LINESTRING (500000 0, 500100 50, 500200 0)"
TRIPS = {(1, 3): 5}


@pytest.fixture(scope="module")
def problem():
    links = (
        triangle(direction=0, fid=7, name=["=Café", None] * 3).iloc[::2].assign(geometry=[BEND, None, None])
    )
    read = jt.from_tables(links, TRIPS, nodes={1: (500000, 0), 2: (500100, -90), 3: (500200, 0)})
    return read.replace(network=read.network.replace(crs="EPSG:32632"))


def test_a_geopackage_reads_back_as_the_same_links(problem, tmp_path):
    jt.write_geopackage(problem, path := tmp_path / "links.gpkg")
    frame = geopandas.read_file(path)
    assert (frame.crs.to_epsg(), frame.geometry[0].wkt, frame["name"][0]) == (32632, BEND, "=Café")
    assert frame.geometry[3].equals_exact(frame.geometry[0].reverse(), 0)
    again = jt.from_tables(path, TRIPS)
    assert links_of(again) == {str(id): link for id, link in links_of(problem).items()}
    np.testing.assert_array_equal(again.network.coordinates, problem.network.coordinates)
    with pytest.raises(jt.InputError, match="already exists"):
        jt.write_geopackage(problem, path)
    unplaced = problem.replace(network=problem.network.replace(crs=None), turns={(1, 3, 1): 1.0})
    warned("not turns", jt.write_geopackage, unplaced, path, overwrite=True)
    assert jt.from_tables(path, TRIPS).network.crs is None
    assert [file.name for file in tmp_path.iterdir()] == ["links.gpkg"]


def test_geojson_is_in_degrees_or_says_why_not(problem, tmp_path, monkeypatch):
    jt.write_geojson(problem, path := tmp_path / "links.geojson")
    line = json.loads(path.read_text())["features"][0]["geometry"]["coordinates"]
    # UTM zone 32 has its false easting on the meridian 9, where a degree is 0.9996 * 111,319.5 metres.
    np.testing.assert_allclose(line[::2], [[9, 0], [9 + 200 / 0.9996 / 111_319.5, 0]], atol=1e-8)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    refused("pip install .*pyproj", jt.write_geojson, problem, path, overwrite=True)
    unplaced = problem.replace(network=problem.network.replace(crs=None))
    refused("longitudes and latitudes.*crs=", jt.write_geojson, unplaced, path, overwrite=True)
    assert jt.from_tables(path, TRIPS).network.crs == "EPSG:4326"


@pytest.mark.parametrize("name", ["links.geojson", "links.gpkg"])
def test_closed_links_tolls_and_background_flow_read_back(problem, tmp_path, name):
    cost = problem.cost.replace(free_time={2: np.inf}, capacity={3: np.inf})
    problem = problem.replace(cost=cost, fixed_cost={1: np.inf}, tolls={3: 2}, value_of_time=4, background=7)
    (jt.write_geojson if name.endswith("json") else jt.write_geopackage)(problem, tmp_path / name)
    again, flow = jt.from_tables(tmp_path / name, TRIPS), np.full(6, 50.0)
    found, expected = (p.link_time(flow) + p.fixed_cost + p.tolls / p.value_of_time for p in (again, problem))
    np.testing.assert_allclose(found, expected)
    assert np.isinf(found).tolist() == [True] * 2 + [False] * 4


def test_a_tag_that_says_two_way_adds_no_link_when_read_back(problem, tmp_path):
    tagged = problem.replace(network=problem.network.replace(attributes={"oneway": ["-1"] * 6}))
    jt.write_geopackage(tagged, path := tmp_path / "links.gpkg")
    again = jt.from_tables(path, TRIPS)
    assert list(links_of(again).values()) == list(links_of(problem).values())
