"""`jaxtraffic calibrate` and `assign --counts`."""

import re

import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic import cli

from .base_year import KIND, PRIOR, observe

PROBLEM = PRIOR.replace(network=PRIOR.network.replace(attributes={"road": np.array(["main", "side"])[KIND]}))
OBSERVED = "--counts counts.csv --journeys journeys.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jt.save(PROBLEM, "prior.h5")
    for name, table in zip(("counts", "journeys"), observe(0), strict=True):
        table.to_csv(f"{name}.csv", index=False)
    return lambda command: (cli.main(command.split()), *capsys.readouterr())


def figures(output, name):
    return [float(number) for number in re.findall(r"[\d.]+", re.search(rf"{name} (.*)", output)[1])]


def test_calibrate_prints_the_fit_and_saves_a_problem_that_assign_takes(run):
    status, output, _ = run(
        f"calibrate prior.h5 {OBSERVED} --cost b power --by road --hold-out 0.25 --plot map.png"
    )
    expected = jt.calibrate(PROBLEM, *observe(0), cost=("b", "power"), by="road", hold_out=0.25)
    assert status == 0
    np.testing.assert_allclose(
        figures(output, "mean count")[:4], expected.summary().loc["rmse_percent"], atol=0.05
    )
    np.testing.assert_allclose(figures(output, "b, side"), expected.parameters.loc["b", "side"], rtol=0.05)
    np.testing.assert_allclose(jt.load("calibrated.h5").demand, expected.problem.demand, rtol=1e-6)

    status, table, output = run(f"assign calibrated.h5 {OBSERVED}")
    fit = jt.validate(expected, *observe(0)).summary()
    assert (status, len(table.splitlines())) == (0, 25)
    assert figures(output, "mean count")[0] == pytest.approx(fit["rmse_percent"], abs=0.05)


def test_the_readers_options_reach_the_counts(run, tmp_path):
    (tmp_path / "own.csv").write_text("links;Zählung;name\n1 3;1.200;Süd\n", "cp1252")
    status, output, _ = run(
        "assign prior.h5 --counts own.csv --encoding cp1252 --decimal , --column observed=Zählung -o f.csv"
    )
    assert status == 0
    assert re.search(r"Süd +1,200 ", output)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate prior.h5", "--counts"),
        ("calibrate prior.h5 --counts counts.csv -o counts.csv --force", "also an input"),
        ("calibrate prior.h5 --counts counts.csv --save prior.h5 --force", "also an input"),
        ("calibrate prior.h5 --counts counts.csv --no-demand", "nothing to fit"),
        ("assign braess --counts counts.csv -o flows.csv", "counts.csv, line 7, column 1 (links)"),
    ],
)
def test_bad_input_writes_nothing(run, tmp_path, command, message):
    status, _, error = run(command)
    assert status == 2
    assert message in error
    assert len(list(tmp_path.iterdir())) == 3
