"""The command line on a day, and with trips that respond to cost."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic import cli

from .io.periods.test_demand import HOURS, matrix, table
from .io.samples import triangle

DAY = "links.csv day.csv --hours am=2,pm=16:00-19:00"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jt.write_csv(triangle(), "links.csv")
    jt.write_csv(triangle().iloc[:1], "road.csv")
    jt.write_csv(table(), "day.csv")
    jt.write_omx({"am": matrix(2000), "pm": matrix(back=900)}, "day.omx")
    jt.write_omx({"trips": matrix(1000)}, "hour.omx")
    jt.save(jt.from_tables(triangle(), matrix(1)), "hour.h5")
    jt.save(jt.from_tables(triangle(), table(), hours=HOURS), "day.h5")

    def run(command):
        return cli.main(command.split()), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "problem", [DAY, "day.h5", "day.h5 day.omx", "hour.h5 day.omx --hours am=2 --hours pm=3"]
)
def test_assign_gives_the_links_of_each_period(run, problem):
    status, links, summary = run(f"assign {problem}")
    flow = pd.read_csv(io.StringIO(links), index_col=["period", "link"])["flow"]
    assert status == 0 and [flow["am", 1], flow["pm", 2]] == pytest.approx([600, 400 / 3])
    assert "2,900 trips in am (2 h), pm (3 h)" in summary and re.search(r"am +2,000 +16\.00", summary)


def test_periods_may_be_factors_and_a_value_of_time_converts_their_tolls(run):
    _, links, _ = run("assign links.csv hour.omx --period am=2:2 --period pm=0.3:3")
    flow = pd.read_csv(io.StringIO(links)).query("link == 1")["flow"]
    assert flow.tolist() == pytest.approx([600, 0])
    jt.write_csv(triangle(toll_am=[6, 0, 0, 0, 0, 0]), "links.csv", overwrite=True)
    _, links, _ = run(f"assign {DAY} --toll-weight 0.5 --value-of-time 4")
    assert pd.read_csv(io.StringIO(links)).loc[0, ["flow", "toll"]].tolist() == pytest.approx([500, 12])


def test_two_saved_days_are_compared_by_period(run):
    run(f"assign {DAY} --save before.h5")
    jt.save(jt.solve(jt.load("day.h5"), {"am": {1: 3}}), "after.h5")
    status, summary, _ = run("compare before.h5 after.h5 -o change.csv")
    change = pd.read_csv("change.csv").query("link == 1")["flow_change"]
    assert status == 0 and change.tolist() == pytest.approx([-100, 0])
    assert re.search(r"am +2,000 +2,000 +16\.00 +16\.50 +3,000", summary)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("assign links.csv day.csv", "--hours AM=2 --hours PM=3"),
        ("assign links.csv day.omx", "--pce am=1"),
        ("assign links.csv day.csv --hours am=2 --hours 3", "write NAME=VALUE"),
        ("assign day.h5 hour.omx", "must come in the problem's periods"),
        ("assign day.h5 --period am=2:2", "the trips have periods"),
        ("assign links.csv hour.omx --period am=2", "NAME=FACTOR:HOURS"),
        ("assign links.csv hour.omx --period am=2:2 --hours 2", "hourly capacities"),
        ("tolls links.csv hour.omx --by-period", "--by-period needs periods"),
        ("tolls links.csv hour.omx --time-choice 0.1", "--time-choice needs periods"),
        ("tolls day.h5 --elasticity 0.3", "zero or less"),
    ],
)
def test_what_cannot_be_done_is_refused_in_the_commands_own_terms(run, command, message):
    status, _, errors = run(command)
    assert status == 2 and message in errors


@pytest.mark.slow
@pytest.mark.parametrize("day", ["", "--by-period", "--by-period --time-choice 0.1"])
def test_the_best_toll_on_one_road_is_the_delay_that_a_driver_causes(run, day):
    periods = "--period am=2:2 --period pm=0.9:3" * bool(day)
    status, summary, _ = run(
        f"tolls road.csv hour.omx {periods} {day} --cordon 3 --elasticity -0.5 -o links.out"
    )
    links = pd.read_csv("links.out")
    assert status == 0 and "reach 100.0 %" in summary
    np.testing.assert_allclose(links["toll"], links["flow"] / 100, rtol=1e-3)
    if "choice" not in day:
        trips = np.array([1000, 300])[: len(links)]
        expected = trips * np.exp(-0.5 * (links["cost"] / (10 + trips / 100) - 1))
        np.testing.assert_allclose(links["flow"], expected, rtol=1e-8)
