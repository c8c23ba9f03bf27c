"""The best K tolls: the part of the avoidable delay that `jt.design_tolls(max_tolled=K)` leaves.

    python benchmarks/toll_design.py [nine-node SiouxFalls:10,20 Anaheim:15 ...] [--seed 0] [--time-factor 1]

The avoidable delay is the total time without tolls less the system optimum's. Toll and distance weights are
left out. The nine-node network is read from the folder `cases/nine_node` under JAXTRAFFIC_DATA.

    python benchmarks/toll_design.py --day [Chicago-Sketch ...] [--time-factor 1]

A toll on every link in each of six periods, with a choice among them: the part of the possible gain in
welfare that `jt.design_tolls(by_period=True)` reaches in ten minutes.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from common import peak_gb, print_header, print_row
from variants import time_choice

import jaxtraffic as jt

# For each network, the seconds allowed, and the most that may be left with each number of tolls, in percent.
CASES = {
    "nine-node": (None, {1: 53.2, 2: 53.2, 3: 13.9, 4: 13.9, 5: 0.01}),
    "SiouxFalls": (60, {10: 20.0, 20: 4.15, 30: 0.85}),
    "Chicago-Sketch": (600, {20: 73.7}),
}
PUBLISHED = {
    ("nine-node", 5): "0 % (Hearn and Ramana 1998)",
    ("SiouxFalls", 10): "24.97 % (Guo, Li, Nie and Xie, arXiv 2412.06482)",
}


def load(name):
    if name != "nine-node":
        return jt.datasets.load(name).replace(fixed_cost=0.0)
    folder = Path(os.environ.get("JAXTRAFFIC_DATA", "."), "cases", "nine_node")
    return jt.from_tables(folder / "links.csv", folder / "demand.csv")


def rows(case, seed, time_factor):
    name, _, counts = case.partition(":")
    seconds, targets = CASES.get(name, (600, {}))
    problem = load(name)
    untolled, optimum = (float(eq.total_time) for eq in (jt.solve(problem), jt.system_optimum(problem)))
    for most in map(int, counts.split(",")) if counts else targets or [10]:
        began = time.process_time()
        design = jt.design_tolls(
            problem, max_tolled=most, seed=seed, max_seconds=seconds and seconds * time_factor
        )
        took, history = time.process_time() - began, design.history
        # From a cold solve, so that the figure does not rest on the search's own account.
        left = 100 * (float(jt.solve(problem, design.x).total_time) - optimum) / (untolled - optimum)
        met = 100 * (history.best - optimum) / (untolled - optimum) <= targets.get(most, -np.inf)
        yield [
            name,
            f"{np.count_nonzero(design.x)} of {most}",
            f"{left:z.2f} %",
            f"{targets[most]} %" if most in targets else "",
            PUBLISHED.get((name, most), ""),
            f"{history.evaluations[met.argmax()]:,}" if met.any() else "",
            f"{design.evaluations:,}",
            f"{took:.0f}",
            design.status.name,
        ]


def day_row(name, time_factor):
    day = time_choice(jt.datasets.load(name))
    began = time.process_time()
    design = jt.design_tolls(day, by_period=True, max_seconds=600 * time_factor)
    took = time.process_time() - began
    before, after = (float(jt.solve(day, tolls).welfare) for tolls in (None, design.x))
    reached = f"{100 * (after - before) / (design.bound - before):.2f} %"
    return name, design.x.size, reached, "95 %", design.evaluations, took, peak_gb(), design.status.name


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="NETWORK[:K,K...]")
    parser.add_argument("--day", action="store_true", help="toll every link in every period of a day")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--time-factor", type=float, default=1, help="stretches the budgets, on a busy machine"
    )
    arguments = parser.parse_args()
    if arguments.day:
        print_header("Network", "Tolls", "Gain", "Target", "Solves", "CPU seconds", "Peak GB", "Ending")
        for name in arguments.cases or ["Chicago-Sketch"]:
            print_row(*day_row(name, arguments.time_factor))
        return
    print("| Network | Tolls | Left | Target | Published | To the target | Solves | CPU seconds | Ending |")
    print("|---" * 9 + "|")
    for case in arguments.cases or CASES:
        for row in rows(case, arguments.seed, arguments.time_factor):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
