"""Plan routes to one destination at the least expected cost, on a network that may fail."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import ConvergenceError, InputError, listing, require_choice, warn
from ..model.problem import Problem
from .diagnosis import longer_clock
from .failure import Failure
from .lp import COARSE
from .methods import JudgedPlan, MasterProblem, by_decomposition, by_equivalent, by_shortest_paths, judge
from .result import RobustPlan, as_result
from .two_stage import TwoStageProblem, read_model

_METHODS = ("auto", "shortest_paths", "equivalent", "decomposition")
_MOST_FOR_EQUIVALENT = 60_000
"""Failures times periods times links, above which decomposition is usually the faster method."""
_RARE = 0.5
"""The rate times a link's time at which two failures in one crossing have a chance of about one in ten."""


def robust_plan(
    problem: Problem,
    destination: Any,
    failures: Iterable[Failure] = (),
    capacities: Any = None,
    horizon: int | None = None,
    settle: int | None = None,
    *,
    time_step: float | None = None,
    method: str = "auto",
) -> RobustPlan:
    """Route the trips to one zone so that the normal cost plus the expected cost of rerouting is least.

    This is the two-stage problem (23) to (32) of Dirkse and Ferris. Link times are the problem's times
    without assigned flow, and a link costs its time plus its `fixed_cost` and toll. It runs outside JAX,
    so it has no derivative.

    Args:
        problem: With fixed demand, and without classes, turns, caps, tariffs or logit route choice.
        destination: A zone's id.
        failures: The `Failure` states that the network may fall into.
        capacities: Hard limits on flow: `{link: limit}`, or an array over all links. By default there are
            none; the capacities in `problem.cost` are not limits.
        horizon: The last period after a failure that is counted. By default, `settle` plus the periods
            of the longest link.
        settle: The period from which flows must be the failure's steady state. By default, half as long
            again as the longest rerouted trip, and longer if a backlog needs it.
        time_step: The length of a period, to which times are rounded. By default 1 if the times are whole
            numbers; otherwise a warning states the step that was chosen, and `horizon` or `settle` needs one.
        method: `"shortest_paths"`, which applies while no capacity binds; `"equivalent"`, one linear
            program; `"decomposition"`, one per failure and round; or `"auto"` for the fastest.

    Raises:
        InputError: If no plan exists. It names the failure, and says whether capacity or the horizon
            is at fault.
    """
    require_choice("method", method, _METHODS)
    model = read_model(problem, destination, failures, capacities, horizon, settle, time_step)
    while True:
        master = MasterProblem(model)
        baseline = judge(model, model.normal.flow)
        solution, used = _solve(master, baseline, method)
        if solution:
            break
        clock, culprits = longer_clock(master)
        if horizon is not None or settle is not None:
            raise InputError(
                f"No plan survives {culprits}. The horizon is at fault: flows cannot settle by period "
                f"{model.clock.settle}. They can with settle={clock.settle}, horizon={clock.horizon}; "
                "or leave both out."
            )
        model = model.with_clock(clock)
    if np.isinf(model.value(solution.plan, solution.recourses)):
        raise ConvergenceError("The plan is only within rounding of feasible. Try method='decomposition'.")
    for doubt in _doubts(model, solution, step_was_chosen=time_step is None):
        warn(doubt)
    return as_result(model, solution, used, baseline=as_result(model, baseline, "baseline"))


def _solve(master: MasterProblem, baseline: JudgedPlan, method: str) -> tuple[JudgedPlan | None, str]:
    """The solution and the method that found it. Without a solution, `master` holds the conflict."""
    model = master.model
    if not any(rerouting.rate for rerouting in model.reroutings):
        return baseline, "baseline"
    if method in ("auto", "shortest_paths") and (solution := by_shortest_paths(model)):
        return solution, "shortest_paths"
    if method == "shortest_paths":
        raise InputError(
            "Shortest paths do not solve this problem: a capacity binds, or the horizon is too short "
            "for them. Use method='auto'."
        )
    small = model.size <= _MOST_FOR_EQUIVALENT
    if (method == "equivalent" or (method == "auto" and small)) and (solution := by_equivalent(model)):
        return solution, "equivalent"
    return by_decomposition(master, baseline), "decomposition"


def _doubts(model: TwoStageProblem, solution: JudgedPlan, step_was_chosen: bool) -> Iterable[str]:
    """The warnings that the user should see before trusting the plan."""
    clock, graph = model.clock, model.graph
    if not graph.supply.any():
        yield f"No trips to zone {graph.destination} use a link, so the plan is empty."
    if step_was_chosen and clock.step != 1 and model.reroutings:
        effect = (
            f"moves a link's time by up to {model.rounding:.3g}" if model.rounding else "needs no rounding"
        )
        yield (
            f"The time step is {clock.step:g}, which {effect}. horizon, settle and rerouting count "
            "periods of that length. Pass time_step to choose it yourself."
        )
    longest = model.normal.time[(solution.plan > 0) | (model.normal.flow > 0)].max(initial=0)
    if frequent := {r.failed.label: r.rate * longest for r in model.reroutings if r.rate * longest > _RARE}:
        yield (
            f"The rate is too high for assumption (A2) in {listing(frequent, len(frequent))}: rate times "
            f"link time reaches {max(frequent.values()):.3g}, but should be much less than 1. "
            "The model leaves out a second failure during one crossing."
        )
    pairs = zip(model.reroutings, solution.recourses, strict=True)
    if cut_short := [
        r.failed.label for r, recourse in pairs if recourse and r.outlasting(recourse.flow) > COARSE
    ]:
        yield (
            f"After {listing(cut_short, len(cut_short))}, rerouted vehicles are still on a link at the "
            "horizon, so the rest of their trips is not counted. Lengthen the horizon or leave it out."
        )
