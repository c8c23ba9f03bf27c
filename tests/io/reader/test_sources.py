"""The same two-way table as a workbook, as Parquet and as every kind of layer."""

import io
import json
import re
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.inputs.reader.shapes import as_crs, vertices
from jaxtraffic.io.opening import reader_for

from ..samples import MATRIX, links_of, refused, save, warned

geopandas, openpyxl, shapely = map(pytest.importorskip, ("geopandas", "openpyxl", "shapely"))

FAR = 2**53 + 1
ROWS = pd.DataFrame(
    {
        "link_id": [7, 8, 9],
        "from_node_id": [1, 2, 1],
        "to_node_id": [2, 3, 3],
        "direction": [0, 1, -1],
        "free_flow_time": [1.5, 2, 3],
        "capacity_ab": [10, 20, None],
        "capacity_ba": [11, None, 31],
        "name": ["Café", "=Main", None],
    }
)
LINKS = {7: (1, 2, 1.5, 10), 8: (2, 3, 2, 20), "9:reverse": (3, 1, 3, 31), "7:reverse": (2, 1, 1.5, 11)}
BEND = [[8, 50], [8.5, 50.25], [9, 50]]
LINES = [BEND, [[9, 51], [9, 50]], [[8, 50], [9, 51]]]  # The second is drawn from its head.
TRIPS = pd.DataFrame({"origin": [1, 2], "destination": [2, 1], "demand": [10, 1]})


def layer():
    return geopandas.GeoDataFrame(ROWS, geometry=list(map(shapely.LineString, LINES)), crs=4326)


def saved(frame, path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That a shapefile cuts names.
        frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_file(path, **options)
    return path


def assert_is_layer(problem):
    network = problem.network
    assert links_of(problem) == LINKS
    assert (network.crs, network.attributes["name"][:2].tolist()) == ("EPSG:4326", ["Café", "=Main"])
    assert [line.tolist() for line in network.geometry] == [BEND, LINES[1][::-1], LINES[2][::-1], BEND[::-1]]
    assert network.coordinates.tolist() == [[8, 50], [9, 50], [9, 51]]


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.shp.zip", "a.geojson", "a.parquet"])
def test_layers_keep_their_links_lines_and_reference_system(tmp_path, name):
    assert_is_layer(reader_for(saved(layer(), tmp_path / name), TRIPS)())


def test_geodataframes_and_other_forms_of_geometry(tmp_path):
    assert_is_layer(jt.from_tables(layer().rename_geometry("shape"), TRIPS))
    parts = [
        shapely.MultiLineString([[(*p, 5) for p in line[k : k + 2]] for k in range(len(line) - 1)][::-1])
        for line in LINES
    ]
    assert_is_layer(jt.from_tables(layer().set_geometry(parts, crs=4326), TRIPS))
    as_text = jt.from_tables(io.StringIO(layer().to_csv(index=False)), TRIPS).network
    assert as_text.geometry[3].tolist() == BEND[::-1]
    broken = layer().set_geometry([None, shapely.Point(0, 0), shapely.LineString(LINES[2])])
    assert warned("geometry of 1 row", jt.from_tables, broken, TRIPS).network.geometry[:2] == (None, None)


@pytest.mark.parametrize(
    ("shape", "points"),
    [
        ("LINESTRING Z (0 1 9,2 3 9 )", [[0, 1], [2, 3]]),
        ("SRID=4326;multilinestring((0 1, 2 3), (2 3, 4e0 -5))", [[0, 1], [2, 3], [4, -5]]),
        ({"type": "Point", "coordinates": [1, 2, 3]}, [[1, 2]]),
        *(
            (bad, None)
            for bad in ("LINESTRING (0 1, 2", "LINESTRING EMPTY", "POLYGON ((0 0, 1 1))", b"x", 3, None)
        ),
    ],
)
def test_vertices(shape, points):
    assert (None if vertices(shape) is None else vertices(shape).tolist()) == points


def test_spellings_of_a_reference_system():
    assert {as_crs(c) for c in (4326, "epsg:4326", "urn:ogc:def:crs:EPSG::4326", "OGC:CRS84")} == {
        "EPSG:4326"
    }


def test_a_shapefile_that_cuts_a_pair_to_the_same_letters(tmp_path):
    frame = layer().drop(columns="free_flow_time").assign(travel_time_ab=1.0, travel_time_ba=2.0)
    path = saved(frame, tmp_path / "a.shp")
    refused("travel_tim and travel_t_1.*columns=", jt.from_tables, path, TRIPS)
    confirmed = jt.from_tables(path, TRIPS, columns={"free_time": ("travel_t_1", "travel_tim")})
    assert confirmed.cost.free_time.tolist() == [2, 2, 1, 1]
    renamed = frame.rename(columns=lambda name: name.replace("travel", "free"))
    refused("free_time_ and free_tim_1", jt.from_tables, saved(renamed, path), TRIPS)


def test_one_geopackage_with_nodes_in_another_reference_system(tmp_path):
    path, points = tmp_path / "model.gpkg", [(8, 50), (9, 50), (9, 51)]
    saved(
        geopandas.GeoDataFrame({"id": [1, 2, 3]}, geometry=shapely.points(points), crs=4326).to_crs(3857),
        path,
    )
    saved(layer(), path, layer="today")
    np.testing.assert_allclose(jt.from_tables(path, TRIPS, nodes=path).network.coordinates, points)
    saved(layer().iloc[:1], path, layer="plan")
    with pytest.raises(jt.InputError, match=r"which layer has the links.*'model\.gpkg:"):
        jt.from_tables(path, TRIPS)
    assert_is_layer(jt.from_tables(f"{path}:today", TRIPS))


def test_a_workbook_with_titles_margins_and_several_sheets(tmp_path):
    path = tmp_path / "model.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Surveyed in May"]}).to_excel(book, sheet_name="About")
        typed = ROWS.assign(from_node_id=["1", " 2", 1], free_flow_time=["1,5", 2, 3], name="x")
        typed.to_excel(book, sheet_name="Roads 2030", startrow=3, startcol=2, index=False)
        book.sheets["Roads 2030"]["A1"] = "Links of the town"
        pd.DataFrame(MATRIX, [1, 2], [1, 2]).to_excel(book, sheet_name="Trips", startrow=1, startcol=1)
        typed.assign(direction=0).to_excel(book, sheet_name="Wrong", index=False)
    problem = jt.from_tables(f"{path}:roads 2030", path)
    assert (links_of(problem), problem.demand.tolist()) == (LINKS, MATRIX)
    with pytest.raises(jt.InputError, match=r"which sheet has the links.*'Roads 2030'"):
        jt.from_tables(path, path)
    with pytest.raises(jt.InputError, match=r"xlsx:Wrong, row 4, column 6 \(capacity_ab\)"):
        jt.from_tables(f"{path}:Wrong", path)
    with path.open("rb") as file:
        assert jt.read_demand(file).to_numpy().tolist() == MATRIX


def test_a_matrix_is_found_beside_a_sheet_of_remarks(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "model.xlsx") as book:
        pd.DataFrame({"Read me": ["Surveyed in May"]}).to_excel(book, sheet_name="About", index=False)
        pd.DataFrame(MATRIX, [1, 2], [1, 2]).to_excel(book)
    assert jt.read_demand(path).to_numpy().tolist() == MATRIX


def test_a_formula_without_a_result_is_no_blank(tmp_path):
    ROWS.assign(name="x", fixed_cost=[1, "=1+1", None]).to_excel(tmp_path / "links.xlsx", index=False)
    with pytest.raises(jt.InputError, match=r"row 3, column 9 \(fixed_cost\).*never calculated"):
        jt.from_tables(tmp_path / "links.xlsx", TRIPS)


@pytest.mark.parametrize(("asks_to_calculate", "stored"), [(True, 0), (True, 2), (False, 0)])
def test_a_stored_zero_is_no_result_where_nothing_was_calculated(tmp_path, asks_to_calculate, stored):
    ROWS.assign(name="x", free_flow_time=[1, "=1+1", 3]).to_excel(draft := io.BytesIO(), index=False)
    with zipfile.ZipFile(draft) as book, zipfile.ZipFile(path := tmp_path / "links.xlsx", "w") as edited:
        for name in book.namelist():  # XlsxWriter stores 0, and asks for a calculation on loading.
            content = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>%d</v>" % stored, book.read(name))
            edited.writestr(
                name, content if asks_to_calculate else content.replace(b'fullCalcOnLoad="1"', b"")
            )
    if asks_to_calculate and not stored:
        refused("row 3, column 5.*never calculated", jt.from_tables, path, TRIPS)
    else:
        assert jt.from_tables(path, TRIPS).cost.free_time[1] == stored


def test_parquet_keeps_long_ids_and_the_labels_of_a_matrix(tmp_path):
    links, trips = tmp_path / "links.parquet", tmp_path / "trips.parquet"
    ROWS.replace({"from_node_id": {1: FAR}}).set_index("link_id").to_parquet(links)
    pd.DataFrame([[0, 1], [10, 0]], [FAR, 2], [str(FAR), "2"]).to_parquet(trips)
    problem = jt.from_tables(links, trips)
    assert (links_of(problem)[7][0], problem.demand.tolist()) == (FAR, MATRIX)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet", "a.xlsx"])
def test_a_file_that_is_cut_short_is_refused_by_name(tmp_path, name):
    path = tmp_path / name
    ROWS.to_excel(path) if name == "a.xlsx" else saved(layer(), path)
    cut = path.with_suffix(".dbf") if name == "a.shp" else path
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 2 // 3])
    with pytest.raises(jt.InputError, match=name):
        jt.from_tables(path, TRIPS)


@pytest.mark.parametrize(
    ("library", "start"), [("pyogrio", b"SQLite format 3\0"), ("pyarrow", b"PAR1\x15"), ("openpyxl", None)]
)
def test_a_missing_library_gives_the_install_command(tmp_path, monkeypatch, library, start):
    path = save(tmp_path, "links", start or b"")
    if start is None:
        with zipfile.ZipFile(path, "w") as book:
            book.writestr("xl/workbook.xml", "")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(jt.InputError, match=f"pip install {library}"):
        jt.from_tables(path, TRIPS)


def test_geojson_needs_no_library(tmp_path, monkeypatch):
    collection = layer().to_geo_dict(drop_id=True)
    monkeypatch.setitem(sys.modules, "shapely", None)
    assert_is_layer(jt.from_tables(save(tmp_path, "a.json", json.dumps(collection).encode("utf-16")), TRIPS))
