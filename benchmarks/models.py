"""What elastic demand, user classes, caps and junction costs add to the time of a plain solve.

    python benchmarks/models.py [--models linear classes] [--network Chicago-Sketch]

Times are of compiled cold solves. The gap is recomputed by SciPy's Dijkstra from the flows and the trips
made. "Error" is how far those trips are from the demand at Dijkstra's costs, as a share of all trips, or how
far a cap with a price is from its limit.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from check import Instance, Roads
from common import Unfinished, best_of, from_fresh_process, print_header, print_row, timed, use_cache

import jaxtraffic as jt

GAP, JUNCTION_GAP = 1e-10, 1e-8
ELASTICITY = 0.5


def _relative_slope(problem: jt.Problem) -> np.ndarray:
    """The share of a pair's trips lost per unit of cost, at free flow."""
    plain = Instance.of(problem)
    free_cost = plain.roads.least_costs(plain.free_time + plain.fixed_cost)
    return ELASTICITY / np.where(free_cost > 0, free_cost, np.inf)


def linear(problem: jt.Problem) -> jt.Problem:
    """The published trips at free-flow costs, with an elasticity of -0.5 there."""
    potential, slope = (1 + ELASTICITY) * problem.demand, _relative_slope(problem) * problem.demand
    return problem.replace(demand=jt.LinearDemand(potential, slope))


def exponential(problem: jt.Problem) -> jt.Problem:
    """The same trips and elasticity at free flow as `linear`."""
    potential = np.exp(ELASTICITY) * problem.demand
    return problem.replace(demand=jt.ExponentialDemand(potential, _relative_slope(problem)))


def classes(problem: jt.Problem) -> jt.Problem:
    """The same car units in three classes. A tenth of the links charge their free time; trucks pay triple."""
    tolled = np.random.default_rng(0).random(problem.network.num_links) < 0.1
    tolls, demand = tolled * problem.cost.free_time, problem.demand
    return problem.replace(
        classes=[
            jt.UserClass(0.6 * demand, "commuter", value_of_time=1.0, tolls=tolls),
            jt.UserClass(0.25 * demand, "business", value_of_time=2.5, tolls=tolls),
            jt.UserClass(0.06 * demand, "truck", value_of_time=2.0, pce=2.5, tolls=3 * tolls),
        ]
    )


def caps(problem: jt.Problem, count: int = 100) -> jt.Problem:
    """Some of the links with most delay, held to the flows that a toll of their time would leave."""
    free = jt.solve(problem)
    flow, time = np.asarray(free.flow), np.asarray(free.time)

    def tolled(rows: np.ndarray) -> np.ndarray:
        return np.asarray(jt.solve(problem, time * np.isin(np.arange(len(time)), rows)).flow)

    rows = np.argsort(-flow * (time - np.asarray(free.free_time)))[: 2 * count]
    rows = rows[tolled(rows)[rows] < 0.95 * flow[rows]][:count]  # Those that drivers can avoid.
    limits = tolled(rows)
    return problem.replace(caps=[jt.Cap(limits[row], problem.network.link_ids[[row]]) for row in rows])


VARIANTS = {
    "linear": ("Linear elastic demand", linear),
    "exponential": ("Exponential elastic demand", exponential),
    "caps": ("100 link caps", caps),
    "classes": ("Three classes", classes),
}


def verify(problem: jt.Problem, result: jt.Equilibrium) -> tuple[float, float | None]:
    """The gap, and the error in demand or in the caps."""
    roads, cost = Roads.of(problem.network), np.asarray(problem.cost(result.flow) + problem.fixed_cost)
    error = None
    if problem.caps:
        rows = np.concatenate([problem.network.link_index(cap.links) for cap in problem.caps])
        limits = np.array([cap.limit for cap in problem.caps])
        excess = (np.asarray(result.flow)[rows] - limits) / np.maximum(limits, 1)
        error = np.where(result.cap_price > 0, np.abs(excess), excess).max()
        cost = cost + np.bincount(rows, result.cap_price, len(cost))
    costs = [cost + np.asarray(users.tolls / users.value_of_time) for users in problem.classes] or [cost]
    trips = np.reshape(np.asarray(result.demand), (len(costs), roads.num_zones, roads.num_zones))
    gap = roads.gap(np.asarray(result.class_flow), costs, trips)
    if not problem.is_elastic:
        return gap, error
    return gap, float(np.abs(problem.demand(roads.least_costs(cost)) - trips[0]).sum() / trips.sum())


def compare(problems: dict[str, jt.Problem], gap: float) -> Iterator[tuple]:
    """A row for each problem, against the first."""
    times = []
    for title, problem in problems.items():
        solve = partial(jt.solve, problem, gap=gap, strict=False)
        first = timed(solve)[1]
        result, seconds = best_of(solve)
        times.append(seconds)
        outcome = "converged" if result.converged else str(result.status)
        outcome += f", {np.count_nonzero(result.cap_price)} binding" if problem.caps else ""
        checks = verify(problem, result)
        yield (
            problem.name,
            title,
            f"{gap:g}",
            outcome,
            int(result.steps),
            *checks,
            first,
            seconds,
            seconds / times[0],
        )


def measure(options: argparse.Namespace) -> Iterator[tuple]:
    use_cache(options.cache)
    if chosen := [VARIANTS[name] for name in options.models if name in VARIANTS]:
        plain = jt.datasets.load(options.network)
        yield from compare({"Plain": plain} | {title: vary(plain) for title, vary in chosen}, GAP)
    if "junctions" in options.models:
        load = partial(jt.datasets.load, "Winnipeg-Asymmetric")
        problems = {"Plain BPR": load(junctions=False), "Priority junctions": load(junctions=True)}
        yield from compare(problems, JUNCTION_GAP)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    models = [*VARIANTS, "junctions"]
    parser.add_argument("--models", nargs="+", choices=models, default=models)
    parser.add_argument("--network", default="Chicago-Sketch", help="for all models but junctions")
    parser.add_argument("--limit", type=float, default=600, help="seconds for the whole run (%(default)s)")
    parser.add_argument("--cache", type=Path, help="reuse the compiled programs here")
    options = parser.parse_args()
    times = "First call, s", "Cold solve, s", "Plain solves"
    print_header("Network", "Model", "Gap", "Outcome", "Steps", "Checked gap", "Error", *times)
    try:
        for row in from_fresh_process(measure, options, limit=options.limit):
            print_row(*row)
    except Unfinished as reason:
        raise SystemExit(f"The benchmark {reason}.") from None


if __name__ == "__main__":
    main()
