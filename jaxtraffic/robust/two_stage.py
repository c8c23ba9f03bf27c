"""The two-stage problem (29) to (31), read from a user's problem and failures."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, listing
from ..model.problem import Problem, refuse, require_problem, untimed_cost
from .failure import Failure
from .graph import SinkGraph, shortest_tree, towards, typical
from .inputs import Floats, not_negative, require_concrete
from .periods import Clock, make_clock
from .rerouting import Recourse, Rerouting
from .state import NetworkState, settle

MOST_FLOWS = 200_000_000
"""The limit on failures times periods times links: 1.6 GB for each plan's rerouting."""


@dataclasses.dataclass(frozen=True, eq=False)
class TwoStageProblem:
    """The normal state, and the rerouting after each failure."""

    graph: SinkGraph
    normal: NetworkState
    reroutings: tuple[Rerouting, ...]
    names: tuple[str, ...]
    clock: Clock
    cost_unit: float
    span: float
    """The time that rerouting would take without capacities."""

    def __post_init__(self) -> None:
        if self.size > MOST_FLOWS:
            raise InputError(
                f"{len(self.reroutings):,} failures over {self.clock.horizon + 1:,} periods on "
                f"{self.graph.network.num_links:,} links are more than {MOST_FLOWS:,} flows. Take a longer "
                "time_step or a shorter horizon, and close a link with a time of inf, not a huge number."
            )

    @property
    def size(self) -> int:
        return max(len(self.reroutings), 1) * (self.clock.horizon + 1) * self.graph.num_arcs

    @property
    def rounding(self) -> float:
        return self.clock.rounding([self.normal, *(rerouting.failed for rerouting in self.reroutings)])

    def value(self, plan: Floats, recourses: Sequence[Recourse | None]) -> float:
        """The scaled objective (29). It is infinite if a failure that can happen leaves no rerouting."""
        risks = [
            rerouting.weight * (recourse.cost if recourse else np.inf)
            for rerouting, recourse in zip(self.reroutings, recourses, strict=True)
            if rerouting.rate
        ]
        return float(self.normal.cost @ plan + sum(risks))

    def recourses(self, plan: Floats) -> list[Recourse | None]:
        return [rerouting.solve(plan) for rerouting in self.reroutings]

    def with_clock(self, clock: Clock) -> "TwoStageProblem":
        reroutings = tuple(dataclasses.replace(rerouting, clock=clock) for rerouting in self.reroutings)
        return dataclasses.replace(self, reroutings=reroutings, clock=clock)

    def only(self, failures: Sequence[int]) -> "TwoStageProblem":
        reroutings = tuple(self.reroutings[k] for k in failures)
        return dataclasses.replace(self, reroutings=reroutings, names=tuple(self.names[k] for k in failures))


def read_model(
    problem: Problem,
    destination: Any,
    failures: Iterable[Failure],
    capacities: Any,
    horizon: Any,
    settle_from: Any,
    time_step: Any,
) -> TwoStageProblem:
    _require_plain(problem)
    failures, names = _named(failures)
    network = problem.network
    graph = towards(network, np.asarray(problem.demand, float), destination)
    with jax.ensure_compile_time_eval():
        free_time = problem.link_time(jnp.zeros(network.num_links))
    time = not_negative(free_time, network, "The free-flow time")
    capacity = not_negative(capacities, network, "capacities", np.inf)
    fixed_cost = untimed_cost(problem)
    cost_unit = typical(time + fixed_cost)

    def state(label: str, time: Floats, capacity: Floats) -> NetworkState:
        cost = not_negative(time + fixed_cost, network, f"In {label}, toll plus time plus fixed_cost")
        arcs = graph.per_arc(time, 0.0), graph.per_arc(cost / cost_unit, 0.0)
        return settle(graph, label, *arcs, graph.per_arc(capacity / graph.flow_unit, np.inf))

    normal, failed = state("the normal state", time, capacity), []
    for name, failure in zip(names, failures, strict=True):
        new_time = not_negative(failure.times, network, f"times of failure {name}", time)
        new_capacity = not_negative(failure.capacities, network, f"capacities of failure {name}", capacity)
        changed = np.flatnonzero((new_time != time) | (new_capacity != capacity)).tolist()
        place = f" on {listing(map(network.describe_link, changed), len(changed), 2)}" if changed else ""
        failed.append(state(f"failure {name}{place}", new_time, new_capacity))

    rates = [failure.rate for failure in failures]
    span = _span(graph, normal, failed, rates, cost_unit)
    clock = make_clock([normal, *failed], span, horizon, settle_from, time_step)
    reroutings = (Rerouting(graph, normal, *pair, clock) for pair in zip(failed, rates, strict=True))
    return TwoStageProblem(graph, normal, tuple(reroutings), names, clock, cost_unit, span)


def plan_without_capacities(
    graph: SinkGraph, normal: NetworkState, failed: Sequence[NetworkState], caught: Sequence[np.ndarray]
) -> Floats | None:
    """The plan as a stochastic shortest path, or None if every plan strands vehicles.

    `caught` is each failure's chance of striking while a vehicle is on an arc. That vehicle then pays the
    failed state's least cost from the arc's head, so the chance times that cost adds to the arc's own.
    """
    cost = np.where(normal.is_open, normal.cost, np.inf)
    for state, chance in zip(failed, caught, strict=True):
        cost += chance * np.where(chance > 0, state.tree.distance[graph.head], 0.0)
    tree = shortest_tree(graph, cost)
    return None if np.isinf(tree.distance[:-1][graph.supply > 0]).any() else tree.load(graph.supply)


def _span(
    graph: SinkGraph,
    normal: NetworkState,
    failed: Sequence[NetworkState],
    rates: Sequence[float],
    cost_unit: float,
) -> float:
    """How long a vehicle on a likely route may need to finish its link and then reach the destination."""
    cautious = plan_without_capacities(graph, normal, failed, [rate * normal.time for rate in rates])
    likely = normal.flow + (0 if cautious is None else cautious) > 0
    needs = []
    for state in (normal, *failed):
        remaining = cost_unit * np.nan_to_num(state.tree.distance, posinf=0.0)
        needs += [(normal.time + remaining[graph.head])[likely], remaining[:-1][graph.supply > 0]]
    return float(np.concatenate(needs).max(initial=0))


def _require_plain(problem: Problem) -> None:
    require_problem(problem)
    refuse(problem, "A robust plan", "periods")
    require_concrete(problem)
    refuse(problem, "robust_plan", "caps", "tariffs", "route_choice", "externalities")
    if problem.is_elastic:
        raise InputError(
            "A robust plan needs fixed demand, not elastic: use problem.replace(demand=eq.demand)."
        )
    if problem.classes:
        raise InputError(
            "A robust plan has one demand, not classes: use problem.replace(classes=None, demand=...)."
        )
    if problem.turns is not None:
        raise InputError(
            "A robust plan cannot follow turn bans or penalties: use problem.replace(turns=None)."
        )


def _named(failures: Iterable[Failure]) -> tuple[list[Failure], tuple[str, ...]]:
    listed = list(failures) if isinstance(failures, Iterable) else [failures]
    if not all(isinstance(failure, Failure) for failure in listed):
        raise InputError("failures must be a list of jt.Failure objects.")
    names = tuple(str(k if failure.name is None else failure.name) for k, failure in enumerate(listed, 1))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two failures are called {twice!r}. Give each its own name.")
    return listed, names
