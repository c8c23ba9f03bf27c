"""What is saved comes back exactly, and a file that cannot be trusted says why."""

import datetime
import json
from collections import namedtuple
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.model.choice_demand import DestinationChoice, ModeChoice
from jaxtraffic.model.route_choice import Logit
from jaxtraffic.model.values import Editable
from jaxtraffic.storage.schema import RECORDS

from ..model.test_labels import PROBLEM, assert_same
from ..model.test_responses import PROBLEM as TWO_ROUTES
from ..model.test_transfer import build

VERSION_1 = Path(__file__).with_name("version_1.h5")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.h5"


def kept(thing, path):
    jt.save(thing, path, overwrite=True)
    return jt.load(path)


def rewrite(path, change):
    """Applies `change` to a file's description of its contents."""
    with h5py.File(path, "r+") as file:
        contents = json.loads(file.pop("contents")[()].tobytes())
        change(contents)
        file["contents"] = np.frombuffer(json.dumps(contents).encode(), np.uint8)


def minimum(x):
    history = jt.History(*np.arange(12.0).reshape(6, 2))
    return jt.Minimum(x, 1.5, "max_seconds", np.inf, 7, history, None)


@pytest.mark.parametrize(
    "problem",
    [
        build().replace(name="süd \0", notes=["one", "two"], route_choice=Logit(0.5, "all")),
        build(cost="junctions"),
        PROBLEM.replace(demand=DestinationChoice(5, {1: 2, 2: 3, 3: 4}, 0.1, balanced=True)),
        PROBLEM.replace(demand=ModeChoice(PROBLEM.demand, np.inf, 0.1)),
        PROBLEM.replace(demand=jt.ExponentialDemand(PROBLEM.demand, 0.1), fixed_cost={10: np.inf}),
        PROBLEM.replace(
            cost=jt.CostByLink(
                [7, "a", 7, None, 7], {"a": jt.Conical(1, 2), 7: jt.Akcelik(1, 2), None: jt.INRETS(1, 2)}
            )
        ),
    ],
)
def test_a_problem_comes_back(problem, path):
    assert_same(kept(problem, path), problem)


@given(
    ids=st.lists(
        st.integers() | st.text() | st.tuples(st.integers(), st.text()), min_size=3, max_size=3, unique=True
    )
)
def test_any_ids_come_back(tmp_path, ids):
    network = jt.Network(
        ids, ids[::-1], ids[1:], link_ids=ids, zone_nodes={ids[1]: ids[:2]}, no_through=ids[:1]
    )
    again = kept(network, tmp_path / "network.h5")
    assert again == network
    assert again.link_ids.tolist() == ids


def test_columns_shapes_and_places_come_back(path):
    attributes = {
        "a/b": np.array(["7", "é"]),
        "mixed": np.array([[1, "x"], np.nan], object),
        "cells": np.array([datetime.date(2020, 1, 2), b"\0"], object),
        "blank": pd.array([True, None], "boolean").to_numpy(object),
        "opened": np.array(["2020-01-02", "NaT"], "datetime64[s]"),
        "lanes": np.array([[1, 2], [3, 4]], np.uint8),
    }
    shapes = {"geometry": [None, [(0, 0), (1, 1 / 3)]], "crs": "EPSG:4326", "coordinates": {"b": (1, 2)}}
    network = jt.Network(["a", "b"], ["b", "a"], ["a"], length=[np.nan, 2], attributes=attributes, **shapes)
    again = kept(network, path)
    assert again == network
    assert [c.dtype for c in again.attributes.values()] == [c.dtype for c in attributes.values()]


def test_an_equilibrium_keeps_its_routes_and_starts_a_solve(path):
    eq = jt.solve(TWO_ROUTES, {"a": 1})
    again = kept(eq, path)
    assert_same(again, eq)
    pd.testing.assert_frame_equal(again.path_table(), eq.path_table())
    assert jt.solve(TWO_ROUTES, {"a": 1}, start=again).steps == 0


@pytest.mark.slow
def test_a_batch_keeps_each_scenarios_status(path):
    batch = jt.solve_batch(TWO_ROUTES, closed=[[], ["a", "b"]])
    again = kept(batch, path)
    assert_same(again, batch)
    assert again.status.name.tolist() == ["converged", "unreachable"]


def test_a_minimum_keeps_the_form_of_its_point(path):
    found = minimum({"cordon": jax.numpy.ones(()), "keys": [np.float32(2), (np.zeros((0, 2)),)]})
    again = kept(found, path)
    assert_same(again, found)
    assert (again.status, type(again.status)) == ("max_seconds", type(found.status))


def test_a_file_of_version_1_opens_whole():
    """Never write this file again. It has 40 car units, and costs of 10 + x + 3 and 20 + x / 2."""
    design = jt.load(VERSION_1)
    problem, eq = design.problem, design.equilibrium
    assert (type(design), design.status, design.x["toll"], design.evaluations) == (
        jt.Design,
        "converged",
        3,
        2,
    )
    assert problem.network == eq.network
    assert problem.network.link_ids.tolist() == ["a", 2**70, 7]
    assert (problem.network.crs, problem.network.geometry[1].tolist()) == (
        "EPSG:3857",
        [[0, 0], [1, 1], [2, 0]],
    )
    assert problem.network.attributes["name"].tolist() == ["Brücke", None, "ramp"]
    assert [(users.name, users.banned) for users in problem.classes] == [("car", ()), ("lorry", ("a",))]
    assert (problem.turns.rows, problem.turns.penalty.tolist()) == (((0, 2),), [np.inf])
    np.testing.assert_allclose(problem.cost(eq.flow), [28, 31, 1], rtol=1e-11)
    np.testing.assert_allclose([*eq.flow, eq.revenue], [18, 22, 0, 54], rtol=1e-11)
    assert eq.status == "converged"
    routes = eq.path_table()
    assert routes["links"].tolist().count(("a",)) == 1
    np.testing.assert_allclose(sorted(routes["flow"]), [2, 18, 18], rtol=1e-9)
    assert [type(part).__name__ for part in design.x["parts"]] == [
        *["Cap", "Tariff", "Logit", "Conical", "Akcelik", "INRETS", "PriorityJunctions"],
        *["LinearDemand", "ExponentialDemand", "DestinationChoice", "ModeChoice"],
    ]


def test_every_built_in_part_can_be_stored():
    parts = {kind for kind in vars(jt).values() if isinstance(kind, type) and issubclass(kind, Editable)}
    assert parts <= set(RECORDS.values())


def test_a_field_that_an_older_file_lacks_takes_its_default(path):
    jt.save(build(), path)
    rewrite(path, lambda contents: contents["fields"].pop("caps"))
    assert_same(jt.load(path), build().replace(caps=None))


def steep(flow):
    return flow**8


class Tailored(jt.BPR):
    pass


class Learned(eqx.Module):
    weight: jax.Array

    def __call__(self, flow):
        return self.weight * flow


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (PROBLEM.replace(cost=steep), "cost is a function of your own, steep"),
        (PROBLEM.replace(cost=Tailored(1, 1)), "of your own, Tailored"),
        (PROBLEM.replace(cost=Learned(np.ones(5))), "of your own, Learned"),
        (
            PROBLEM.replace(cost=jt.CostByLink(["ramp"] * 5, {"ramp": steep})),
            r"cost\.functions\.ramp is a .* steep",
        ),
        (PROBLEM.replace(classes=[jt.UserClass(steep)]), r"classes\.0\.demand is a .* steep"),
        (minimum(namedtuple("Prices", "toll")(1.0)), "x is a Prices"),
        (jax.tree.map(np.negative, PROBLEM), "must be zero or more"),
        ("study.h5", "not a str"),
    ],
)
def test_what_cannot_be_stored_is_named_and_nothing_is_written(thing, message, path):
    with pytest.raises(jt.InputError, match=message):
        jt.save(thing, path)
    assert not list(path.parent.iterdir())


def test_a_file_is_replaced_only_on_request_and_only_whole(path, monkeypatch):
    jt.save(PROBLEM, path)
    with pytest.raises(jt.InputError, match="overwrite=True"):
        jt.save(build(), path)

    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(h5py.Group, "create_dataset", full_disk)
    with pytest.raises(jt.InputError, match="No space left"):
        jt.save(build(), path, overwrite=True)
    assert_same(jt.load(path), PROBLEM)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0, 0.0005, 0.3, 0.999])
def test_a_file_that_is_cut_off_says_so(path, share):
    jt.save(PROBLEM, path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(jt.InputError, match="cut off or damaged"):
        jt.load(path)


def test_a_changed_byte_is_noticed_or_harmless(path):
    jt.save(PROBLEM, path)
    whole, noticed = np.frombuffer(path.read_bytes(), np.uint8), 0
    for place in np.random.default_rng(0).choice(len(whole), 40):
        path.write_bytes((whole ^ (np.arange(len(whole)) == place).astype(np.uint8)).tobytes())
        try:
            assert_same(jt.load(path), PROBLEM)
        except jt.InputError:
            noticed += 1
    assert noticed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda contents: contents.update(type="Timetable"), "newer jaxtraffic: it holds a Timetable"),
        (lambda contents: contents["fields"].update(weather=1), "newer jaxtraffic.* field weather"),
        (lambda contents: contents["fields"]["status"].update(name="bored"), "newer jaxtraffic.*'bored'"),
        (lambda contents: contents["fields"]["x"].update(place="data/y"), "damaged .*data/y is missing"),
    ],
)
def test_unknown_contents_are_refused(path, change, message):
    jt.save(minimum(np.ones(2)), path)
    rewrite(path, change)
    with pytest.raises(jt.InputError, match=message):
        jt.load(path)


def test_newer_and_foreign_files_are_refused(path):
    jt.save(PROBLEM, path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(jt.InputError, match=r"format version 2.*Upgrade"):
        jt.load(path)
    jt.write_omx({"trips": np.ones((1, 1))}, path, zones=[1], overwrite=True)
    with pytest.raises(jt.InputError, match=r"did not write it.*read_omx"):
        jt.load(path)
    path.write_text("tail,head\n1,2\n")
    with pytest.raises(jt.InputError, match="not an HDF5 file"):
        jt.load(path)


def test_arrays_come_from_the_file_itself_and_fit_in_it(path):
    jt.save(minimum(np.ones(2)), path)
    with h5py.File(path, "r+") as file:
        del file["data/x"]
        file["data/x"] = h5py.ExternalLink("other.h5", "x")
    with pytest.raises(jt.InputError, match="data/x is missing"):
        jt.load(path)
    with h5py.File(path, "r+") as file:
        del file["data/x"]
        file.create_dataset("data/x", (10**12,), float, chunks=(10**6,))
    with pytest.raises(jt.InputError, match="more numbers than the file holds"):
        jt.load(path)


def test_a_batch_with_logit_routes_comes_back(path):
    eq = jt.solve(jt.datasets.braess().replace(route_choice=jt.Logit(0.3)))
    jt.save(jax.tree.map(lambda values: np.stack([values] * 2), eq), path)
    member = jt.load(path)[1]
    assert member.route_choice.theta == 0.3 and member.total_time == eq.total_time
