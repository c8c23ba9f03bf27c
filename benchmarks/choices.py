"""Destination choice and logit route choice, each beside the method of successive averages.

    python benchmarks/choices.py [--models destinations balanced logit] [--averages 30]

Times are of compiled cold solves, and "plain solves" is the median ratio over calls that take turns with one.
The error is the part of all link flow that differs from the joint solution's. Successive averages use the
same compiled loadings, and for destinations a warm assignment to a gap of 1e-4 in each round, as a planning
package's feedback loop does.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from common import best_of, in_units_of, print_header, print_row

import jaxtraffic as jt
from jaxtraffic.equilibrium.assignment import Assignment
from jaxtraffic.equilibrium.logit.fixed_point import FixedPoint
from jaxtraffic.equilibrium.logit.solver import LogitSolver

GAP, FEEDBACK_GAP = 1e-10, 1e-4
DESTINATION_THETA, ROUTE_THETA = 0.1, 0.5


def with_destinations(problem: jt.Problem, balanced: bool) -> jt.Problem:
    """The published trips between zones give each zone's productions and attractions."""
    trips = np.asarray(problem.demand) * (1 - np.eye(problem.network.num_zones))
    return problem.replace(
        demand=jt.DestinationChoice(trips.sum(1), trips.sum(0), DESTINATION_THETA, balanced)
    )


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
    "destinations": ("Destination choice", partial(with_destinations, balanced=False), average_trips),
    "balanced": ("Balanced destination choice", partial(with_destinations, balanced=True), average_trips),
    "logit": ("Logit routes", lambda plain: plain.replace(route_choice=jt.Logit(ROUTE_THETA)), average_flows),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--network", default="Chicago-Sketch")
    parser.add_argument("--averages", type=int, default=30, help="rounds of them (%(default)s)")
    options = parser.parse_args()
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
