"""Many scenarios on one network: warm-started, in chunks that fit in memory, over all devices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
from jax import lax

from ..._programs import Hoisted, default_device, hoist, is_staging, is_traced, program, waiting
from ...model.problem import Problem
from ..arguments import as_devices, as_limits, check_options
from ..arrays import ceil_div
from ..assignment import Assignment, graph_of
from ..day import Day, lower
from ..result import Equilibrium, as_equilibrium, remember_demand
from ..stages import solve_assignment
from ..vectorize import SEQUENTIAL_PLATFORMS
from ..warm_start import earlier_flows
from .at_once import Batch, BatchPlan, solve_at_once
from .in_parts import solve_in_parts
from .memory import Footprint, working_memory
from .scenarios import Scenarios


def solve_batch(
    problem: Problem,
    *,
    tolls: Any = None,
    demand: Any = None,
    cost: Mapping[str, Any] | None = None,
    closed: Any = None,
    background: Any = None,
    turns: Any = None,
    gap: float | None = None,
    start: Equilibrium | None = None,
    max_steps: int = 1000,
    strict: bool = True,
    progress: bool = False,
    unreachable: Literal["error", "skip"] = "error",
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    keep_routes: bool = False,
) -> Equilibrium:
    """Solve many scenarios. What varies, and each array of the result, has a scenario axis first.

    A scenario that fails raises nothing and spoils no other: its `status` says why, and its values are
    NaN, or the last iterate with `strict=False`. The batch is differentiable, and works under `jit`.

    Args:
        problem: What the scenarios share.
        tolls: For each scenario, what `solve` takes. One set of tolls is charged in all of them.
        demand: A factor per scenario on any demand, or a matrix or table per scenario (and class). For
            elastic demand, a dict of its parameters. With classes, also `{class: any of these}`.
        cost: The cost's parameters by name, such as `{"capacity": values}`, per scenario and link.
        closed: For each scenario a list of closed links, or a mask per scenario and link.
        background: Background flow, per scenario and link.
        turns: Penalties of the listed turns: per scenario and turn, or `{turn: a penalty per scenario}`.
        start: The result to start every scenario from. By default, the mean scenario is solved for that.
        gap, max_steps, strict, progress, unreachable: As for `solve`.
        memory: The working memory to use on each device, in bytes, beside inputs and results. By default
            1 GB on a CPU, and half of what JAX may allocate on a GPU.
        devices: By default all of JAX's. Under `jax.distributed`, every process makes the same call.
        keep_routes: Keep each scenario's flows by origin, for route tables, skims and warm starts.
    """
    check_options(problem, unreachable)
    scenarios = Scenarios.of(problem, tolls, demand, cost, closed, background, turns)
    limits = as_limits(gap, max_steps)
    one = jax.tree.map(lambda values: jax.ShapeDtypeStruct(values.shape[1:], values.dtype), scenarios)

    def assignment(scenario: Scenarios) -> Assignment | Day:
        varied, its_tolls = scenario.apply(problem)
        # Without the graph, which every scenario would get a copy of.
        return replace(lower(varied, its_tolls, unreachable == "skip"), graph=None)  # type: ignore[arg-type]

    with waiting(f"solving {len(scenarios):,} scenarios"):
        build = hoist(assignment, one)
        graph = graph_of(problem)
        typical = replace(_typical(*lax.stop_gradient((build, scenarios))), graph=graph)
        flows = earlier_flows(start, problem, typical)
        if flows is None:
            flows = solve_assignment(typical, None, limits, by_class=bool(problem.classes))["origin_flow"]
            flows = tuple(flows) if problem.periods else flows
        devices = as_devices(jax.devices() if devices is None else devices)
        memory, footprint = working_memory(memory, devices), Footprint.of(typical)
        batch, per_device = (
            Batch(build, graph, scenarios, flows, limits),
            ceil_div(len(scenarios), len(devices)),
        )
        most = footprint.most_at_once(memory, with_gradient=is_traced(batch))
        recompute = per_device * footprint.kept > memory
        chunk = (
            1
            if devices[0].platform in SEQUENTIAL_PLATFORMS
            else ceil_div(per_device, ceil_div(per_device, most))
        )
        plan = BatchPlan(devices, chunk, recompute, bool(problem.classes), strict, keep_routes, progress)
        if is_staging() or devices != (default_device(),):
            fields = solve_at_once(batch, plan=plan)
        else:
            fields = solve_in_parts(batch, plan, most_at_once=most)
        return remember_demand(as_equilibrium(problem, fields), typical.demands if demand is None else ())


@program
def _typical(build: Hoisted, scenarios: Scenarios) -> Assignment:
    return build(scenarios.typical())
