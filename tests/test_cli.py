"""The command line: in this process where possible, and in its own where JAX's settings matter."""

import inspect
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic import cli
from jaxtraffic.cli.reading import READER_OPTIONS, with_flags
from jaxtraffic.inputs.reader.reading import Options

from .io.samples import NET, TRIPS, save

BRAESS_FLOWS = [4, 2, 2, 2, 4]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds Braess's network in every format."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXTRAFFIC_MIRROR", "nowhere://")
    braess = jt.datasets.braess()
    jt.write_tntp(braess, "net.txt", "trips.txt")
    jt.write_gmns(braess, "gmns")
    links = {"tail": braess.network.tail, "head": braess.network.head, **braess.cost._arguments()}
    jt.write_csv(pd.DataFrame(links), "links.csv")

    def run(command):
        status = cli.main(command.split())
        return status, *capsys.readouterr()

    return run


def totals(output, name):
    return [float(number.replace(",", "")) for number in re.search(rf"{name} +(\S+) +(\S+)", output).groups()]


@pytest.mark.parametrize("problem", ["net.txt trips.txt", "links.csv gmns/demand.csv", "gmns", "braess"])
def test_assign_writes_the_link_table_to_standard_output(run, problem):
    status, table, summary = run(f"assign {problem}")
    assert status == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(table))["flow"], BRAESS_FLOWS)
    assert "Total travel time: 552\n" in summary


def test_files_are_written_on_request_and_replaced_only_by_force(run, tmp_path):
    assert run("assign braess -o flows.csv --plot map.png")[0] == 0
    np.testing.assert_allclose(pd.read_csv("flows.csv")["flow"], BRAESS_FLOWS)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    kept = save(tmp_path, "flows.csv", "precious")
    assert run("assign braess -o flows.csv")[::2] == (
        2,
        "jaxtraffic: flows.csv already exists. Pass --force to replace it.\n",
    )
    assert kept.read_text() == "precious"
    assert run("assign braess -o flows.csv --force")[0] == 0
    assert len(pd.read_csv("flows.csv")) == 5


def test_results_go_back_to_graphs_and_geojson(tmp_path):
    eq = jt.solve(jt.datasets.braess())
    assert jt.to_networkx(eq).edges[1, 3, 1]["flow"] == pytest.approx(4)
    jt.write_geojson(eq, tmp_path / "flows.geojson")
    features = json.loads((tmp_path / "flows.geojson").read_text())["features"]
    np.testing.assert_allclose([feature["properties"]["flow"] for feature in features], BRAESS_FLOWS)


def test_a_toll_on_the_shortcut_cures_braess(run):
    status, output, _ = run("tolls braess --links 3,4 -o tolls.csv")
    assert status == 0
    assert totals(output, "Total travel time") == pytest.approx([552, 498])
    assert "link 4 (3 → 4)" in output and "reach 100.0 % of the possible gain" in output
    np.testing.assert_allclose(pd.read_csv("tolls.csv")["flow"], [3, 3, 3, 0, 3], atol=1e-6)


def test_a_design_that_charges_nothing_is_not_reported_as_tolls(run, tmp_path):
    assert run("tolls braess --cordon 3 --lower 0 --upper 0 --report r.html")[0] == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Nothing is charged" in page and "With tolls" not in page


def test_the_mean_time_is_that_of_the_trips_made():
    network = jt.Network([1], [2], [1, 2])
    with pytest.warns(jt.InputWarning, match="left out"):
        eq = jt.solve(jt.Problem(network, jt.BPR([10.0], 1, 0), [[0, 3], [1, 0]]), unreachable="skip")
    assert totals(cli.summary.totals(eq, eq), "Mean time per trip") == [10, 10]


def test_a_cordon_is_priced_in_money_and_reported(run, tmp_path):
    # Entering node 3 costs the route by the shortcut and one other. At 2 a minute, 13 is worth 6.5 minutes.
    status, output, errors = run(
        "tolls braess --cordon 3 --lower 13 --upper 13 --value-of-time 2 --report r.html"
    )
    expected = jt.solve(jt.datasets.braess(), {(1, 3): 6.5})
    assert totals(output, "Revenue") == pytest.approx([0, 2 * float(expected.revenue)], rel=1e-3)
    assert (status, errors) == (0, "Wrote r.html\n")
    assert "in money:\n  13.00 on entering the cordon round 3 " in output
    assert "With tolls" in (tmp_path / "r.html").read_text("utf-8")


def test_the_best_link_is_chosen_and_printed_for_a_planner(run):
    _, output, _ = run("tolls braess --max-tolled 1")
    assert totals(output, "Tolled links") == [0, 1]
    assert not re.search(r"gap|converge|evaluation|\de[+-]\d", output, re.IGNORECASE)
    assert len({len(line) for line in output.splitlines() if line.endswith((" %", "change"))}) == 1
    assert "Raise --max-evaluations" in run("tolls braess --max-tolled 1 --max-evaluations 3")[1]


def test_saved_results_are_compared(run, tmp_path):
    assert run("assign braess -o today.h5")[0] == run("tolls braess --links 4 --save tolled.h5")[0] == 0
    for page in ("comparison.html", "comparison-2.html"):
        status, output, errors = run("compare today.h5 tolled.h5")
        assert (status, errors) == (0, f"Wrote {tmp_path / page}\n")
    assert totals(output, "Total travel time") == pytest.approx([552, 498])
    assert run("compare today.h5 tolled.h5 -o change.csv --report page.html")[0] == 0
    np.testing.assert_allclose(pd.read_csv("change.csv")["flow_change"], [-1, 1, 1, -2, -1], atol=1e-6)
    assert run("compare today.h5 tolled.h5 -o change.geojson --report page.html --force")[0] == 0
    features = json.loads((tmp_path / "change.geojson").read_text())["features"]
    changes = [feature["properties"]["flow_change"] for feature in features]
    np.testing.assert_allclose(changes, [-1, 1, 1, -2, -1], atol=1e-6)
    jt.save(jt.datasets.braess(), "problem.h5")
    assert "holds a Problem" in run("compare problem.h5 tolled.h5")[2]


def test_own_headings_are_read_and_a_layer_is_written(run, tmp_path):
    pd.read_csv("links.csv").rename(columns={"capacity": "Q_AM"}).to_csv("own.csv", index=False)
    _, table, _ = run("assign own.csv trips.txt --column capacity=Q_AM")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(table))["flow"], BRAESS_FLOWS)
    assert run("assign braess -o flows.geojson")[0] == 0
    assert len(json.loads((tmp_path / "flows.geojson").read_text())["features"]) == 5


def test_columns_choose_the_tolled_links_and_their_bounds(run):
    pd.read_csv("links.csv").assign(toll_max=[None, None, None, 6.5, None]).to_csv("bounded.csv", index=False)
    status, output, _ = run("tolls bounded.csv trips.txt")
    # A toll of 6.5 leaves one trip on the shortcut.
    assert (status, totals(output, "Revenue")) == (0, pytest.approx([0, 6.5]))


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("", "required"),
        ("assign", "NET"),
        ("assign missing.tntp trips.txt", "no file 'missing.tntp'"),
        ("assign missing.tntp", "not a file"),
        ("assign net.txt", "needs a file of trips"),
        ("assign trips.txt net.txt", "is a trips file"),
        ("assign links.csv links.csv", "no column"),
        ("assign braess --gap small", "--gap"),
        ("assign braess --gap -1", "gap"),
        ("assign braess --nodes nodes.csv", "--nodes does not apply"),
        ("assign braess -o absent/flows.csv", "no folder absent"),
        ("assign braess -o gmns --force", "is a folder"),
        ("assign net.txt trips.txt -o trips.txt --force", "also an input"),
        ("assign gmns -o gmns/link.csv --force", "also an input"),
        ("assign braess --plot map.doc", ".png"),
        ("tolls braess --links 4,3", "no link from 4 to 3"),
        ("tolls braess --links 4 --lower 2 --upper 1", "link 4"),
        ("tolls braess --cordon 9", "no node with id 9"),
        ("tolls braess --cordon 1", "no link leads from outside"),
        ("tolls braess --value-of-time 0", "--value-of-time must be"),
        ("tolls braess --report page.pdf", ".html"),
        ("assign braess -o page.html", "writes no such file"),
        ("assign links.csv trips.txt --column capacity", "NAME=HEADING"),
        ("assign net.txt trips.txt --mode c", "--mode does not apply"),
        ("compare absent.h5 absent.h5", "absent.h5"),
        ("demo --size 1", "size is 1"),
    ],
)
def test_bad_input_gets_one_line(run, command, reason):
    status, _, errors = run(command)
    assert status == 2
    assert errors.startswith("jaxtraffic: ") and errors.count("\n") == 1 and reason in errors


@pytest.mark.slow
def test_a_failed_solve_writes_nothing(run, tmp_path):
    status, _, errors = run("assign city --max-steps 1 -o flows.csv")
    assert (status, errors.count("\n")) == (1, 1)
    assert not (tmp_path / "flows.csv").exists()


def test_advice_names_the_commands_own_options():
    advice = "Pass length_unit='foot', capacity_per_lane=False or unreachable='skip', not my_zones='a'."
    assert (
        with_flags(advice)
        == "Pass --length-unit foot, --no-capacity-per-lane or --unreachable skip, not my_zones='a'."
    )
    advice = "Pass speed=, columns={'b': None, 'capacity': ('N', 'S')} or ignore=['TOTAL OD FLOW']."
    flags = "Pass --speed, --column b= --column capacity=N,S or --ignore 'TOTAL OD FLOW'."
    assert with_flags(advice) == flags


def test_warnings_are_plain_text(run, tmp_path):
    save(tmp_path, "net.txt", NET.replace("toll", "width"))
    save(tmp_path, "trips.txt", TRIPS)
    _, _, errors = run("tolls net.txt trips.txt --links 9 --toll-weight 1")
    assert errors.startswith("warning: ") and "no toll column" in errors


def test_the_options_that_a_refusal_names_settle_it(run, tmp_path):
    links = pd.read_csv("links.csv").assign(toll=1, VDF_cap2=5, name="Café")
    save(tmp_path, "old.csv", links.to_csv(index=False).encode("cp1252"))
    assert "--encoding cp1252" in run("assign old.csv trips.txt")[2]
    status, _, errors = run("assign old.csv trips.txt --encoding cp1252")
    assert status == 2 and "--ignore VDF_cap2" in errors and "--toll-weight 0" in errors
    _, table, _ = run("assign old.csv trips.txt --encoding cp1252 --ignore VDF_cap2 --toll-weight 0")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(table))["flow"], BRAESS_FLOWS)


def test_every_reader_and_the_command_take_the_same_arguments():
    shared = set(Options.__annotations__)
    for reader in (jt.from_tables, jt.from_networkx, jt.read_tntp, jt.read_gmns, jt.read_aequilibrae):
        assert shared <= inspect.signature(reader).parameters.keys()
    assert READER_OPTIONS.keys() - shared == {"junctions", "mode"} and shared <= READER_OPTIONS.keys()
    with pytest.raises(TypeError, match="tol_weight"):
        jt.from_tables({}, {}, tol_weight=1)


def test_a_folder_of_tntp_files_is_read_and_its_notes_are_shown(run, tmp_path):
    (folder := tmp_path / "town").mkdir()
    jt.write_tntp(jt.datasets.braess(), folder / "town_net.tntp", folder / "town_trips.tntp")
    _, table, summary = run("assign town")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(table))["flow"], BRAESS_FLOWS)
    assert "pass --distance-weight" in summary
    status, output, errors = run("assign town -o map.geojson")
    assert (status, output) == (2, "") and "needs coordinates" in errors


def test_a_value_of_time_converts_the_files_tolls(run):
    pd.read_csv("links.csv").assign(toll=[0, 0, 0, 13, 0]).to_csv("tolled.csv", index=False)
    _, table, _ = run("assign tolled.csv trips.txt --toll-weight 0.5 --value-of-time 4")
    # 6.5 minutes leave one trip on the shortcut, and are worth 26.
    assert pd.read_csv(io.StringIO(table)).loc[3, ["flow", "toll"]].tolist() == pytest.approx([1, 26])


def test_a_saved_problem_is_solved(run):
    jt.save(jt.datasets.braess(), "saved_problem.h5")
    for command in ("assign saved_problem.h5", "assign saved_problem.h5 trips.txt"):
        status, table, _ = run(command)
        assert status == 0
        np.testing.assert_allclose(pd.read_csv(io.StringIO(table))["flow"], BRAESS_FLOWS)
    run("assign braess --save result.h5")
    assert "not a problem to solve" in run("assign result.h5")[2]


@pytest.mark.slow
def test_the_demo_relieves_congestion_and_says_where_its_page_is(tmp_path):
    (tmp_path / "jaxtraffic-demo.html").write_text("mine")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "jaxtraffic", "demo"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    before, after = totals(done.stdout, "Total travel time")
    assert after < 0.97 * before
    page, mine, picture = sorted(tmp_path.iterdir())
    assert done.stderr == f"Wrote {picture}\nWrote {page}\n"
    assert mine.read_text() == "mine" and "Net present value" in page.read_text(encoding="utf-8")
    assert "cut short" not in page.read_text(encoding="utf-8")
    assert picture.read_bytes().startswith(b"\x89PNG")
