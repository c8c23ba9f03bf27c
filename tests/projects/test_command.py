"""`jaxtraffic projects` and the map."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic import cli

LINKS = "tail,head,free_time,capacity,b,power\n1,2,10,1000,1,1\n2,1,10,1000,1,1\n"
TABLE = """project,cost,tail,head,two_way,added_capacity,free_time,capacity
Wider,2,1,2,yes,1000,,
=Bypass $1$,3,1,3,no,,5,3000
=Bypass $1$,,3,2,no,,5,3000
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(LINKS)
    Path("trips.csv").write_text("origin,destination,trips\n1,2,1000\n2,1,200\n")

    def run(table, *options):
        Path("projects.csv").write_text(table)
        status = cli.main(["projects", "links.csv", "trips.csv", "--projects", "projects.csv", *options])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("separator", [",", ";"])
def test_it_chooses_from_a_table_and_writes_every_file(run, separator):
    files = ["--table", "t.csv", "--save", "r.h5", "--plot", "m.png", "--report", "p.html", "-o", "l.csv"]
    status, out, _ = run(TABLE.replace(",", separator), "--budget", "4", *files)
    assert status == 0 and "This spends 3 of the budget of 4. The choice is proven best." in out
    table = pd.read_csv("t.csv")
    assert table["chosen"].tolist() == [False, True] and not table["project"][1].startswith("=")
    assert table["gain_alone"].tolist() == pytest.approx([5200, 7500])
    assert len(pd.read_csv("l.csv")) == 4 and Path("m.png").exists() and "Wider" in Path("p.html").read_text()

    ax = jt.plot.projects(jt.load("r.h5"))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["New link", "Not chosen"]
    assert "A  =Bypass $1$" in [text.get_text() for text in ax.texts if not text.get_parse_math()]
    assert ax.get_title("left") == "1 of 2 projects, proven best"
    plt.close(ax.figure)


@pytest.mark.parametrize(
    "options, chosen",
    [
        (["--budget", "5"], [True, True]),
        (["--budget", "5", "--at-most-one", "Wider", "=Bypass $1$"], [False, True]),
        (["--budget", "4", "--only-with", "=Bypass $1$", "Wider"], [True, False]),
    ],
)
def test_rules(run, options, chosen):
    assert run(TABLE, *options, "--table", "t.csv")[0] == 0
    assert pd.read_csv("t.csv")["chosen"].tolist() == chosen


def test_capacities_are_hourly(run):
    assert run(TABLE, "--budget", "5", "--hours", "2", "--save", "r.h5")[0] == 0
    assert jt.load("r.h5").problem.cost.capacity.tolist() == [4000, 4000, 6000, 6000]


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("Wider,2,", "Wider,-2,", "line 2, column 2 (cost): '-2' is negative"),
        ("Wider,2,", "Wider,,", "line 2, column 2 (cost): the project has no cost"),
        ("$,,3", "$,3,3", "line 4, column 2 (cost): the project already has a cost"),
        ("2,1,2,yes", "2,1,9,yes", "projects.csv, line 2: "),
        ("1000,,", "1000,,7", "line 2, column 8 (capacity): '7' describes a new link"),
        (",,5,3000\n=", ",,soon,3000\n=", "Project '=Bypass $1$': projects.csv, line 3"),
        ("project,cost", "project,price", "no column cost"),
    ],
)
def test_a_fault_in_the_table_is_named(run, old, new, words):
    status, _, error = run(TABLE.replace(old, new), "--budget", "4")
    assert status == 2 and words in error


def test_the_table_is_never_overwritten(run):
    assert run(TABLE, "--budget", "4", "--table", "projects.csv", "--force")[0] == 2
    assert Path("projects.csv").read_text() == TABLE
