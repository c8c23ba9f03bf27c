"""Every feature through each interface that users call, in plain solves: the second call, and the first.

    python benchmarks/features.py [--networks small large Chicago-Sketch] [--features caps]

A plain solve is a compiled cold solve of the network with a toll on a tenth of its links. All solves go to a
gap of 1e-10, and return flows, total time, revenue and welfare. The gradient is that of welfare for every
toll, from a cold start. A batch is timed per scenario. The command line is a whole process that loads a saved
problem, solves it and writes its links. Each row runs in a process of its own, whose store of programs starts
with those of the rows before it. A study is timed through its one call.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import variants
from common import Unfinished, format_cell, from_fresh_process, print_header, print_row, use_cache

import jaxtraffic as jt

GAP = 1e-10
CITIES = {"small": partial(jt.datasets.city, 7, seed=11), "large": partial(jt.datasets.city, 30, seed=12)}
Call = Callable[[], Any]

MODELS: dict[str, tuple[str, Callable[[jt.Problem], jt.Problem]]] = {
    "plain": ("Plain", lambda problem: problem),
    "turns": ("Turns", variants.turns),
    "money": ("Fuel and emissions", variants.money),
    "elastic": ("Elastic demand", variants.elastic),
    "destinations": ("Destination choice", variants.destinations),
    "logit": ("Logit routes", variants.logit),
    "caps": ("10 caps", variants.caps),
    "tariffs": ("2 tariffs", variants.tariffs),
    "classes": ("3 classes, with lorries", variants.classes),
    "incomes": ("12 values of time", variants.incomes),
    "together": (
        "3 classes, elastic, 10 caps",
        lambda p: variants.caps(variants.elastic(variants.classes(p))),
    ),
    "periods": ("6 periods", variants.periods),
    "time": ("6 periods and a choice", variants.time_choice),
}


def outcome(problem: jt.Problem, tolls: Any) -> tuple:
    eq = jt.solve(problem, tolls, gap=GAP)
    return eq.welfare, eq.flow, eq.total_time, eq.revenue


def call(problem: jt.Problem, tolls: np.ndarray, _folder: Path) -> tuple[Call, int]:
    """An interface returns its call, and the number of scenarios that this solves."""
    return partial(outcome, problem, tolls), 1


def jit(problem: jt.Problem, tolls: np.ndarray, _folder: Path) -> tuple[Call, int]:
    return partial(jax.jit(outcome), problem, tolls), 1


def gradient(problem: jt.Problem, tolls: np.ndarray, _folder: Path) -> tuple[Call, int]:
    return partial(jax.value_and_grad(lambda tolls: outcome(problem, tolls)[0]), tolls), 1


def batch(problem: jt.Problem, tolls: np.ndarray, _folder: Path) -> tuple[Call, int]:
    count = 64 if problem.network.num_links < 1000 else 4
    growth = variants.scenarios(problem, count)[1]
    return lambda: jt.solve_batch(problem, tolls=tolls, demand=growth, gap=GAP).welfare, count


def command(problem: jt.Problem, tolls: np.ndarray, folder: Path) -> tuple[Call, int]:
    jt.save(problem.replace(tolls=tolls), folder / "problem.h5", overwrite=True)
    words = "assign", "problem.h5", "--gap", str(GAP), "--output", "links.csv", "--force"
    run = partial(subprocess.run, [sys.executable, "-m", "jaxtraffic", *words], cwd=folder, check=True)
    return lambda: run(capture_output=True).returncode, 1


INTERFACES = {each.__name__: each for each in (call, jit, gradient, batch, command)}


def skims(problem: jt.Problem, tolls: np.ndarray, _folder: Path) -> Call:
    def analyse() -> int:
        eq = jt.solve(problem, tolls, gap=GAP)  # Anew, as a result keeps its split of routes.
        return len(eq.skim("time")) + len(eq.select_link(problem.network.link_ids[:2]))

    return analyse


def page(problem: jt.Problem, tolls: np.ndarray, folder: Path) -> Call:
    before, after = jt.solve(problem, gap=GAP), jt.solve(problem, tolls, gap=GAP)
    return lambda: str(jt.compare(before, after).write_html(folder / "page.html", overwrite=True))


def price(problem: jt.Problem, tolls: np.ndarray, _folder: Path) -> Call:
    busy = np.asarray(jt.solve(problem).time / problem.cost.free_time)
    return lambda: jt.design_tolls(problem, groups=busy > np.quantile(busy, 0.9), upper=5.0).value


def calibration(problem: jt.Problem, _tolls: np.ndarray, _folder: Path) -> Call:
    truth = problem.replace(demand=1.2 * problem.demand, cost=problem.cost.replace(b=2 * problem.cost.b))
    counts = pd.Series(np.asarray(jt.solve(truth).flow), problem.network.link_ids).iloc[::5].to_dict()
    return lambda: jt.calibrate(problem, counts, cost=("b",)).value


def projects(problem: jt.Problem, _tolls: np.ndarray, _folder: Path) -> Call:
    eq, capacity = jt.solve(problem), np.asarray(problem.cost.capacity)
    rows = np.argsort(-np.asarray(eq.flow * (eq.time - eq.free_time)))[:8]
    wider = [jt.Project(1.0, capacity={problem.network.link_ids[row]: capacity[row]}) for row in rows]
    return lambda: jt.select_projects(problem, wider, budget=3).value


STUDIES = {
    "skims": ("A solve, a skim and a select link", skims),
    "page": ("A comparison and its page", page),
    "price": ("The best single price", price),
    "calibration": ("Calibration to a fifth of the links", calibration),
    "projects": ("The best 3 of 8 projects", projects),
}


def measure(network: str, feature: str, options: argparse.Namespace, folder: Path) -> Iterator[Any]:
    """The seconds of a plain solve, and then a cell for each interface."""
    use_cache(folder / "programs")

    def seconds(run: Call) -> float:
        def clock() -> float:
            return time.process_time() + sum(os.times()[2:4]) if options.processor else time.perf_counter()

        start = clock()
        results = jax.block_until_ready(run())
        taken = clock() - start
        assert all(
            np.isfinite(each).all() for each in jax.tree.leaves(results) if isinstance(each, jax.Array)
        )
        return taken

    def least(run: Call) -> float:
        times = [seconds(run)]
        while len(times) < 9 and sum(times) < 1:
            times.append(seconds(run))
        return min(times)

    plain = CITIES[network]() if network in CITIES else jt.datasets.load(network)
    tolls = variants.some_tolls(plain)
    first_plain = seconds(unit := partial(outcome, plain, tolls))
    yield least(unit)
    problem = MODELS[feature][1](plain) if feature in MODELS else plain
    for name in options.interfaces:
        if feature in STUDIES and name != "call":
            yield None
            continue
        study = feature in STUDIES and (STUDIES[feature][1](problem, tolls, folder), 1)
        run, count = study or INTERFACES[name](problem, tolls, folder)
        first = first_plain if (feature, name) == ("plain", "call") else seconds(run)
        second, each = least(run), count * least(unit)
        yield f"{format_cell(second / each)} ({format_cell(float(f'{first / each:.2g}'))})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    features = MODELS | STUDIES
    parser.add_argument("--networks", nargs="+", default=list(CITIES), help="small, large or a published one")
    parser.add_argument("--features", nargs="+", choices=features, default=list(features))
    parser.add_argument("--interfaces", nargs="+", choices=INTERFACES, default=list(INTERFACES))
    parser.add_argument("--processor", action="store_true", help="time the processor, for a busy machine")
    parser.add_argument("--limit", type=float, default=900, help="seconds for each row (%(default)s)")
    options = parser.parse_args()
    print_header("Network", "Feature", "Plain solve, s", *options.interfaces)
    with tempfile.TemporaryDirectory() as folder:
        for network in options.networks:
            for feature in options.features:
                cells = []
                try:
                    for cell in from_fresh_process(
                        measure, network, feature, options, Path(folder), limit=options.limit
                    ):
                        cells.append(cell)
                except Unfinished as reason:
                    cells.append(str(reason))
                print_row(network, features[feature][0], *cells)


if __name__ == "__main__":
    main()
