"""The choices of destination, route and time, each beside the method of successive averages.

    python benchmarks/choices.py [--models destinations balanced logit time] [--averages 30] [--periods 3 24]

Times are of compiled cold solves, and "plain solves" is the median ratio over calls that take turns with one.
The error is the part of all link flow that differs from the joint solution's. Successive averages use the
same compiled loadings, and for demand a warm assignment to a gap of 1e-4 in each round, as a planning
package's feedback loop does. The day is a weekday of six periods, with tolls on a tenth of the links in those
that are busiest. `--periods` instead gives its time and peak memory, in a new process for each number of
periods.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import variants
from common import best_of, in_fresh_process, in_units_of, peak_gb, print_header, print_row

import jaxtraffic as jt
from jaxtraffic.equilibrium.assignment import Assignment
from jaxtraffic.equilibrium.logit.fixed_point import FixedPoint
from jaxtraffic.equilibrium.logit.solver import LogitSolver

GAP, FEEDBACK_GAP = 1e-10, 1e-4


def average_trips(problem: jt.Problem) -> Callable[[int], Any]:
    wanted = jax.jit(problem.demand.__call__)
    empty = jt.solve(problem.replace(demand=np.zeros((problem.network.num_zones,) * 2)))

    def run(rounds: int) -> Any:
        eq = empty
        for done in range(rounds):
            trips = eq.demand + (wanted(eq.od_cost) - eq.demand) / (done + 1)
            eq = jt.solve(problem.replace(demand=trips), gap=FEEDBACK_GAP, start=eq)
        return eq.flow

    return run


def peak_tolls(day: jt.Problem) -> jt.Problem:
    tolls = variants.some_tolls(day)
    return day.replace(periods=[p.replace(tolls=tolls) if p.demand > p.hours else p for p in day.periods])


def average_periods(day: jt.Problem) -> Callable[[int], Any]:
    hours, fixed = np.array([period.hours for period in day.periods]), day.replace(time_choice=None)
    stated = sum(period._trips(day._users[0]) for period in day.periods)[None]
    wanted = jax.jit(lambda choice, od_cost: choice._trips(stated, hours, od_cost[:, None])[:, 0])

    def run(rounds: int) -> Any:
        eq = jt.solve(fixed, gap=FEEDBACK_GAP)
        for done in range(1, rounds):
            trips = eq.demand + (wanted(day.time_choice, eq.od_cost) - eq.demand) / done
            periods = [p.replace(demand=p.hours * own) for p, own in zip(day.periods, trips, strict=True)]
            eq = jt.solve(fixed.replace(periods=periods), gap=FEEDBACK_GAP, start=eq)
        return eq.flow

    return run


def grown(network: str, count: int) -> tuple[int, float, float | None]:
    """The steps, processor seconds and peak memory of a day in `count` periods."""
    solve = partial(jt.solve, peak_tolls(variants.time_choice(jt.datasets.load(network), count)), gap=GAP)
    steps, start = int(solve().steps), time.process_time()
    jax.block_until_ready(solve())
    return steps, time.process_time() - start, peak_gb()


def average_flows(problem: jt.Problem) -> Callable[[int], Any]:
    links = problem.network.num_links
    assignment = Assignment.of(problem, np.zeros(links))
    solver, _ = jax.jit(LogitSolver.begin)(assignment, None)
    model = FixedPoint(assignment.costs(), solver.routes, problem.demand[None])
    load = jax.jit(lambda model, flow: model(flow, problem.route_choice.theta).link_flow)

    def run(rounds: int) -> Any:
        flow = jax.numpy.zeros(assignment.graph.num_arcs)
        for done in range(rounds):
            flow += (load(model, flow) - flow) / (done + 1)
        return flow[:links]

    return run


MODELS = {
    "destinations": ("Destination choice", variants.destinations, average_trips),
    "balanced": ("Balanced destination choice", partial(variants.destinations, balanced=True), average_trips),
    "logit": ("Logit routes", variants.logit, average_flows),
    "time": (
        "A choice of six periods",
        lambda plain: peak_tolls(variants.time_choice(plain)),
        average_periods,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--network", default="Chicago-Sketch")
    parser.add_argument("--averages", type=int, default=30, help="rounds of them (%(default)s)")
    parser.add_argument("--periods", type=int, nargs="+", help="numbers of periods")
    options = parser.parse_args()
    if options.periods:
        print_header("Periods", "Steps", "Processor seconds", "Peak GB")
        for count in options.periods:
            print_row(count, *in_fresh_process(grown, options.network, count))
        return
    plain = jt.datasets.load(options.network)
    unit = partial(jt.solve, plain, gap=GAP)

    def times(call: Callable[[], Any]) -> tuple[float, float]:
        return best_of(call)[1], in_units_of(unit, call, budget=15)

    print_header("Model", "Method", "Steps", "Gap", "Error", "Seconds", "Plain solves")
    eq = unit()
    print_row("Plain", "Newton", int(eq.steps), float(eq.gap), None, best_of(unit)[1], 1)
    for name in options.models:
        title, vary, averaging = MODELS[name]
        problem = vary(plain)
        solve, average = partial(jt.solve, problem, gap=GAP), partial(averaging(problem), options.averages)
        eq = solve()
        print_row(title, "Newton", int(eq.steps), float(eq.gap), None, *times(solve))
        error = float(np.abs(average() - eq.flow).sum() / eq.flow.sum())
        print_row("", "Successive averages", options.averages, None, error, *times(average))


if __name__ == "__main__":
    main()
