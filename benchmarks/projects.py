"""Which projects to build: `jt.select_projects` beside the published values and times.

    python benchmarks/projects.py [10 20 20_3 20_3:50 chicago ...] [--limit 300] [--chicago-limit 600]

The cases are Rey's (2020) on Sioux Falls, read from the folder `projects` under JAXTRAFFIC_DATA: ten networks
with ten candidate links and ten with twenty, each with 25, 50 and 75 % of their total cost as the budget.
Values are total times in thousands. Chicago Sketch gets generated projects, and a third of their cost.
The limits and "CPU seconds" are processor time, compilation included. "Found after" is time on the clock.
"""

import argparse
import os
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row

import jaxtraffic as jt

DATA = Path(os.environ.get("JAXTRAFFIC_DATA", "."))


def sioux_falls(name):
    """The network without its candidates, and a project for each."""
    path, trips = DATA / "projects" / f"{name}.txt", jt.datasets.load("SiouxFalls").demand
    problem = jt.read_tntp(path, trips, ignore=["NUMBER OF NEW LINKS"])
    whole = jt.read_tntp(path, trips, ignore=["NUMBER OF LINKS"])
    network, cost = whole.network, whole.cost
    columns = {"tail": network.tail, "head": network.head, "free_time": cost.free_time}
    links = pd.DataFrame(columns | {"capacity": cost.capacity})
    rows = range(problem.network.num_links, network.num_links)
    return problem, [jt.Project(network.attributes["cost"][k], links=links.iloc[[k]]) for k in rows]


def chicago(seed=0):
    """Twelve roads with the most delay widened by half, and eight two-way roads across busy corners."""
    problem, rng = jt.datasets.load("Chicago-Sketch"), np.random.default_rng(seed)
    network, eq, capacity = problem.network, jt.solve(problem), np.asarray(problem.cost.capacity)
    by_delay = np.argsort(-np.asarray(eq.flow * (eq.time - eq.free_time)))
    roads = dict.fromkeys(tuple(sorted(network.both_ways([network.link_ids[k]]))) for k in by_delay[:100])
    projects = []
    for road in list(roads)[:12]:
        rows = network.link_index(list(road))
        added = dict(zip(road, capacity[rows] / 2, strict=True))
        projects.append(jt.Project(rng.uniform(1, 3) * network.length[rows].mean(), capacity=added))
    flow, joined = np.asarray(eq.flow), {frozenset(ends) for ends in network.ends}
    for first in by_delay[:100]:
        onward = np.flatnonzero((network.tail == network.head[first]) & (network.head != network.tail[first]))
        second = onward[flow[onward].argmax()]
        if (
            len(projects) < 20
            and frozenset(ends := [network.tail[first], network.head[second]]) not in joined
        ):
            joined.add(frozenset(ends))
            length, time = (0.85 * float(x[first] + x[second]) for x in (network.length, eq.free_time))
            links = {"tail": ends, "head": ends[::-1], "free_time": time, "length": length, "capacity": 2500}
            projects.append(jt.Project(rng.uniform(2, 4) * length, links=pd.DataFrame(links)))
    return problem, projects


def select(problem, projects, share, limit):
    """The selection and its processor seconds. At the limit, the search is interrupted."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began = time.process_time()
    r = jt.select_projects(problem, projects, share * sum(project.cost for project in projects))
    signal.setitimer(signal.ITIMER_PROF, 0)
    return r, time.process_time() - began


def ours(r, seconds, target):
    """The value is from a cold solve, so that it does not rest on the search's own account."""
    met = r.history.best <= target
    found = float(r.history.seconds[met.argmax()]) if met.any() else "never"
    ending = "proven" if r.converged else f"gap {100 * r.gap:.2f} %"
    return f"{float(jt.solve(r.problem).total_time) / 1000:.3f}", found, ending, r.evaluations, seconds


def by_ranking(problem, projects, r):
    """The total time with the projects taken in the order of their gain alone per cost."""
    table, left, chosen = r.table(), r.budget, []
    for k in np.argsort(-(table["gain_alone"] / table["cost"]).to_numpy()):
        if table["gain_alone"].iloc[k] > 0 and projects[k].cost <= left:
            left -= projects[k].cost
            chosen.append(projects[k])
    added = sum(problem.network.in_link_order(each.capacity, fill=0.0) for each in chosen if each.capacity)
    problem = problem.replace(cost=problem.cost.replace(capacity=problem.cost.capacity + added))
    tables = [each.links for each in chosen if each.links is not None]
    return float(
        jt.solve(problem.add_links(pd.concat(tables, ignore_index=True)) if tables else problem).total_time
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", default=["10", "20", "chicago"], metavar="SIZE[_NUMBER][:PERCENT]"
    )
    parser.add_argument("--limit", type=float, default=300)
    parser.add_argument("--chicago-limit", type=float, default=600)
    arguments = parser.parse_args()
    print_header(
        "Case",
        "Best known",
        "Published proof, s",
        "Ours",
        "Found after, s",
        "Ending",
        "Solves",
        "CPU seconds",
    )
    for case in arguments.cases:
        if case == "chicago":
            problem, projects = chicago()
            r, seconds = select(problem, projects, 1 / 3, arguments.chicago_limit)
            ranked, base = by_ranking(problem, projects, r), float(jt.solve(problem).total_time)
            name = f"Chicago Sketch, from {base / 1000:.3f}"
            print_row(name, f"{ranked / 1000:.3f} by ranking", None, *ours(r, seconds, ranked * (1 + 1e-9)))
            continue
        pattern, _, percent = case.partition(":")
        known = pd.read_csv(DATA / "projects" / "best_known.csv")
        known = known[known["instance"].str.fullmatch(rf"SF_DNDP_{pattern}(_\d+)?")]
        for name, rows in known.groupby("instance", sort=False):
            problem, projects = sioux_falls(name)
            for row in (rows[rows["budget_pct"] == int(percent)] if percent else rows).itertuples():
                r, seconds = select(problem, projects, row.budget_pct / 100, arguments.limit)
                # Some are published to one decimal, and the others in single precision.
                rounding = 0.05 if round(row.best_known, 1) == row.best_known else 0.001
                proof = "none" if np.isnan(row.rey_fastest_proof_s) else row.rey_fastest_proof_s
                target = 1000 * (row.best_known + rounding)
                print_row(
                    f"{name}, {row.budget_pct} %", str(row.best_known), proof, *ours(r, seconds, target)
                )


if __name__ == "__main__":
    main()
