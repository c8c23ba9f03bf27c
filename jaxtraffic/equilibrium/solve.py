"""`solve`: from a problem to its user equilibrium."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from .._programs import default_device, waiting
from ..errors import InputError, require_choice
from ..model.problem import Problem, refuse
from . import progress as progress_bar
from .arguments import as_devices, as_limits, check_options, checked_tolls
from .day import Day, lower
from .failure import conclude
from .formulations.generation import solve_path_model
from .formulations.multicommodity import solve_multicommodity
from .result import Equilibrium, as_equilibrium
from .stages import solve_assignment
from .warm_start import earlier_flows

_METHODS = ("auto", "multicommodity", "paths")


def solve(
    problem: Problem,
    tolls: Any = None,
    *,
    gap: float | None = None,
    start: Equilibrium | None = None,
    method: Literal["auto", "multicommodity", "paths"] = "auto",
    max_steps: int = 1000,
    strict: bool = True,
    progress: bool = False,
    unreachable: Literal["error", "skip"] = "error",
    devices: Sequence[Any] | None = None,
) -> Equilibrium:
    """Find the flows at which no driver can lower their cost by changing route.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `jacrev` in any nesting.

    Args:
        problem: The network, its costs and its demand.
        tolls: Per link and vehicle, or per class and link; by position, or by id in a Series or dict.
            Infinity closes a link. With periods, a dict by period or an array with the period first; one
            set of tolls is charged all day.
        gap: The relative gap to reach: by default 1e-12, or 1e-5 in float32.
        start: An earlier result, whatever its tolls, costs and demand, even from before links were edited.
        method: `"auto"` for the fast engine, or the paper's `"multicommodity"` or `"paths"` model.
        max_steps: The most steps to take.
        strict: If a solve fails, raise `ConvergenceError`, or return NaN where it is traced. With
            False, return the last iterate. Either way `converged` is False and derivatives are NaN.
        progress: Show a progress bar. Under `jit` or `vmap` that takes a host callback.
        unreachable: `"skip"` leaves out trips that have no route, and reports them.
        devices: Share the origins among these, such as `jax.devices()`. Under `jax.distributed`, every
            process makes the same call.

    Raises:
        InputError: For bad input, trips without a route, or a link whose cost is negative.
        ConvergenceError: If a concrete, strict solve fails.
    """
    check_options(problem, unreachable)
    require_choice("method", method, _METHODS)
    if method != "auto":
        refuse(problem, f"method={method!r}", "caps", "tariffs", "route_choice", "periods")
    sharing = () if devices is None or as_devices(devices) == (default_device(),) else as_devices(devices)
    if sharing and (method != "auto" or progress):
        option = "progress=True" if progress else f"method={method!r}"
        raise InputError(f"Sharing a solve among devices does not combine with {option}. Leave one out.")
    if sharing:
        refuse(problem, "Sharing a solve among devices", "periods")
    with waiting("solving the equilibrium"):
        tolls, skip = checked_tolls(tolls, problem), unreachable == "skip"
        assignment = lower(problem, tolls, skip, may_fold=method == "auto")
        if sharing:
            assignment = replace(assignment, graph=replace(assignment.graph, devices=sharing))
        limits, flows = as_limits(gap, max_steps), earlier_flows(start, problem, assignment)
        report = progress_bar.show if progress else progress_bar.silent
        if method == "auto" or isinstance(assignment, Day):
            fields = solve_assignment(assignment, flows, limits, report, by_class=bool(problem.classes))
        else:
            solve_model = solve_multicommodity if method == "multicommodity" else solve_path_model
            fields = solve_model(problem, assignment, assignment.or_cold(flows), limits)
        report(fields["steps"], fields["gap"], finished=True)
        return conclude(as_equilibrium(problem, fields), problem, assignment, strict=strict)
