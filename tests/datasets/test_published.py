"""The published networks: their weights, the paper's variant, and downloads from a loopback server."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.datasets.catalogue import CATALOGUE, Entry
from jaxtraffic.model.problem import untimed_cost

from ..io.samples import NET, TRIPS, assert_is_sample, quietly, save

FILES = {"Tiny_net.tntp": NET, "Tiny_trips.tntp": TRIPS}


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A served folder with a dataset called Tiny, and the list of requests for it."""
    folder, requests = tmp_path / "served/tntp/Tiny", []
    folder.mkdir(parents=True)
    checksums = {
        name: hashlib.sha256(save(folder, name, text).read_bytes()).hexdigest()
        for name, text in FILES.items()
    }
    monkeypatch.setitem(CATALOGUE, "Tiny", Entry(*FILES, None, checksums, distance_weight=2))

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder.parent)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("JAXTRAFFIC_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXTRAFFIC_DATA", raising=False)
        yield folder, requests
        server.shutdown()


def test_a_dataset_is_downloaded_once_and_states_its_terms(mirror):
    for _ in range(2):
        problem = jt.datasets.load("tiny")
        assert mirror[1] == ["/Tiny/Tiny_net.tntp", "/Tiny/Tiny_trips.tntp"]
    assert_is_sample(problem)
    assert problem.fixed_cost.tolist() == [2, 4, 6, 8]
    assert "academic research only" in problem.notes[0]


def test_a_damaged_cache_is_downloaded_again(mirror, tmp_path):
    jt.datasets.load("Tiny")
    save(tmp_path / "cache/tntp/Tiny", "Tiny_net.tntp", NET.replace("1200", "1"))
    assert_is_sample(jt.datasets.load("Tiny"))


def test_an_altered_or_absent_download_is_refused(mirror, tmp_path):
    altered = save(mirror[0], "Tiny_net.tntp", NET.replace("1200", "1"))
    with pytest.raises(jt.InputError, match="does not match its checksum"):
        jt.datasets.load("Tiny")
    assert not list((tmp_path / "cache/tntp/Tiny").iterdir())
    altered.unlink()
    with pytest.raises(jt.InputError, match=r"404.*JAXTRAFFIC_DATA"):
        jt.datasets.load("Tiny")


def test_local_data_takes_precedence(mirror, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXTRAFFIC_DATA", str(tmp_path / "served"))
    assert_is_sample(jt.datasets.load("Tiny"))
    monkeypatch.setenv("JAXTRAFFIC_DATA", str(tmp_path / "mistyped"))
    with pytest.raises(jt.InputError, match="not a folder"):
        jt.datasets.load("Tiny")
    assert mirror[1] == []


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(jt.InputError, match="Did you mean 'SiouxFalls'"):
        jt.datasets.load("SouixFalls")


def test_checksums_match_the_reference_files(data):
    present = [
        (data / "tntp" / name / file, digest)
        for name, e in CATALOGUE.items()
        for file, digest in e.checksums.items()
    ]
    present = [(path, digest) for path, digest in present if path.exists()]
    assert present
    assert [path for path, digest in present if hashlib.sha256(path.read_bytes()).hexdigest() != digest] == []


@pytest.mark.parametrize(
    ("name", "trips"),
    [
        ("SiouxFalls", 360_600),
        ("Anaheim", 104_694.4),
        ("Barcelona", 184_679.561),
        ("Winnipeg", 64_784),
        ("Chicago-Sketch", 1_260_907.44),
        pytest.param("chicago-regional", None, marks=pytest.mark.slow),
    ],
)
def test_costs_at_the_published_flows_are_the_published_costs(data, name, trips):
    problem = jt.datasets.load(name) if trips else quietly(jt.datasets.load, name)
    lines = next((data / "tntp" / name).glob("*_flow.tntp")).read_text().splitlines()
    tail, head, flow, cost = np.array(
        [line.split()[:4] for line in lines if line.strip()[:1].isdigit()], float
    ).T
    np.testing.assert_array_equal([problem.network.tail, problem.network.head], [tail, head])
    bpr = {key: np.asarray(values) for key, values in problem.cost._arguments().items()}
    time = bpr["free_time"] * (1 + bpr["b"] * (flow / bpr["capacity"]) ** bpr["power"])
    np.testing.assert_allclose(time + untimed_cost(problem), cost, rtol=1e-12)
    assert trips is None or np.asarray(problem.demand).sum() == pytest.approx(trips)


@pytest.mark.slow
def test_berlin_keeps_its_parallel_links(data):
    network = jt.datasets.load("berlin center").network
    assert network.num_links - len(set(zip(network.tail, network.head, strict=True))) == 6
    assert np.isfinite(network.coordinates).all()


def test_an_asymmetric_network_has_its_own_junction_costs(data):
    assert type(jt.datasets.load("Winnipeg-Asymmetric").cost) is jt.PriorityJunctions
    assert type(jt.datasets.load("Winnipeg-Asymmetric", junctions=False).cost) is jt.BPR


def test_the_papers_variant_equals_the_published_case(data):
    problem, folder = jt.datasets.load("sioux_falls_1997"), data / "cases/sioux_falls_1997"
    links = pd.read_csv(folder / "links.csv")
    for name, values in {**problem.cost._arguments(), **problem.network.attributes}.items():
        np.testing.assert_allclose(values, links[name], rtol=1e-15)
    np.testing.assert_allclose(
        problem.demand, problem.replace(demand=pd.read_csv(folder / "demand.csv")).demand, rtol=1e-15
    )
