"""How long a user waits: first calls, new processes, a second network, edits, and compiled solves.

    python benchmarks/waiting.py [--baseline FOLDER]

FOLDER is another checkout of the package, such as one made by `git worktree add`. It runs the same calls in
the same run, taking turns with this one, and the last column is the ratio. Every process starts with a
cache folder of its own, except the one that follows another to reuse it. Imports and reading are not timed.
The gradient is a bare `jax.grad` of total time, as a notebook would take it. Each figure is the median over
a few rounds in new processes, as one round can be off by a fifth.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from common import print_header, print_row, timed

import jaxtraffic as jt

COMPILED = ("Barcelona", "Winnipeg", "Chicago-Sketch", "SiouxFalls", "Braess-Example")


def first_calls(edits: bool) -> dict[str, float]:
    problem = jt.datasets.load("Chicago-Sketch")
    gradient = jax.grad(lambda tolls: jt.solve(problem, tolls).total_time)
    before, solve = timed(partial(jt.solve, problem))
    _, differentiate = timed(partial(gradient, np.zeros(problem.network.num_links)))
    seconds = {"first solve": solve, "first solve and gradient": solve + differentiate}
    if edits and hasattr(problem, "remove_links"):
        rows = np.argsort(np.asarray(before.flow) * (np.asarray(before.free_time) > 0))[-3:]
        fewer = problem.remove_links(problem.network.link_ids[rows])
        seconds["solve after removing three links"] = timed(partial(jt.solve, fewer))[1]
    return seconds


def small_networks() -> dict[str, float]:
    cases = Path(os.environ["JAXTRAFFIC_DATA"], "cases")
    problems = {
        "Braess": jt.datasets.load("Braess-Example"),
        "then nine-node": jt.from_tables(cases / "nine_node/links.csv", cases / "nine_node/demand.csv"),
        "then Harker-Friesz": jt.from_tables(
            cases / "harker_friesz/links.csv", cases / "harker_friesz/demand_low.csv"
        ),
    }
    braess = problems["Braess"]
    for name, weight in (("then a cost function of one's own", 0.1), ("then another float in it", 0.2)):
        problems[name] = braess.replace(cost=lambda flow, weight=weight: braess.cost(flow) + weight * flow)
    return {name: timed(partial(jt.solve, problem))[1] for name, problem in problems.items()}


def serve() -> None:
    """Time a compiled solve of each network that is asked for, so that two processes can take turns."""
    problems = {name: jt.datasets.load(name) for name in COMPILED}
    for line in sys.stdin:
        print(timed(partial(jt.solve, problems[line.strip()]))[1], flush=True)


def launch(checkout: Path, cache: str, task: str) -> subprocess.Popen:
    environment = {
        name: value for name, value in os.environ.items() if "CACHE" not in name and "PROGRAMS" not in name
    }
    environment |= {"PYTHONPATH": str(checkout), "JAXTRAFFIC_CACHE": cache}
    command = [sys.executable, __file__, "--task", task]
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def waits(checkout: Path, *, keeps_programs: bool) -> dict[str, float]:
    def run(cache: str, task: str) -> dict[str, float]:
        return json.loads(launch(checkout, cache, task).communicate()[0])

    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other:
        ever = run(cache, "ever")
        again = run(cache, "again") if keeps_programs else ever
        rows = {f"Chicago Sketch, {name}": seconds for name, seconds in ever.items()}
        return (
            rows
            | {f"In a new process, {name}": seconds for name, seconds in again.items()}
            | run(other, "small")
        )


def compiled_solves(checkouts: list[Path], turns: int) -> list[dict[str, float]]:
    def ask(server: subprocess.Popen, name: str) -> float:
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    with tempfile.TemporaryDirectory() as cache:
        servers = [launch(checkout, cache, "serve") for checkout in checkouts]
        times = {
            name: [[ask(server, name) for server in servers] for _ in range(turns + 1)][1:]
            for name in COMPILED
        }
        for server in servers:
            server.communicate()
    return [
        {f"Compiled, {name}": statistics.median(turn[side] for turn in times[name]) for name in COMPILED}
        for side in range(len(checkouts))
    ]


def one_round(checkouts: list[Path], turns: int) -> list[dict[str, float]]:
    columns = [waits(each, keeps_programs=(each / "jaxtraffic/_programs").is_dir()) for each in checkouts]
    return [a | b for a, b in zip(columns, compiled_solves(checkouts, turns), strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--baseline", type=Path, help="another checkout to compare with")
    parser.add_argument("--turns", type=int, default=21, help="compiled solves per network (%(default)s)")
    parser.add_argument("--rounds", type=int, default=3, help="repeats of it all (%(default)s)")
    parser.add_argument("--task", choices=["ever", "again", "small", "serve"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task == "serve":
        return serve()
    if options.task:
        return print(
            json.dumps(small_networks() if options.task == "small" else first_calls(options.task == "ever"))
        )
    checkouts = [Path(__file__).resolve().parents[1], *filter(None, [options.baseline])]
    rounds = [one_round(checkouts, options.turns) for _ in range(options.rounds)]
    print_header("Wait", "Seconds", "Baseline", "Ratio")
    for name in rounds[0][0]:
        ours, *theirs = np.array([[side[name] for side in sides if name in side] for sides in rounds]).T
        print_row(name, *map(np.median, (ours, *theirs, *(ours / other for other in theirs))))


if __name__ == "__main__":
    main()
