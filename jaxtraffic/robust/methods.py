"""Three ways to the plan: shortest paths, the deterministic equivalent (32), and the L-shaped method.

The last is the multicut form of Van Slyke and Wets's decomposition, with feasibility cuts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..errors import ConvergenceError
from .inputs import Floats
from .lp import FINE, solve_lp
from .rerouting import Recourse
from .two_stage import TwoStageProblem, plan_without_capacities

_GAP = 1e-10
_MAX_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class JudgedPlan:
    """A plan, and what each failure does to it."""

    plan: Floats
    recourses: list[Recourse | None]


def judge(model: TwoStageProblem, plan: Floats) -> JudgedPlan:
    return JudgedPlan(plan, model.recourses(plan))


def by_shortest_paths(model: TwoStageProblem) -> JudgedPlan | None:
    """Solve as if there were no capacities or terminal conditions. None if the answer breaks them."""
    failed = [rerouting.failed for rerouting in model.reroutings]
    caught = [rerouting.weight * rerouting.en_route for rerouting in model.reroutings]
    plan = plan_without_capacities(model.graph, model.normal, failed, caught)
    if plan is None or np.any(plan > model.normal.capacity + FINE):
        return None
    recourses = []
    for rerouting in model.reroutings:
        recourses.append(rerouting.along_shortest_paths(plan) if rerouting.rate else rerouting.solve(plan))
        if rerouting.rate and not recourses[-1]:
            return None
    return JudgedPlan(plan, recourses)


def by_equivalent(model: TwoStageProblem) -> JudgedPlan | None:
    """Solve one linear program over the plan and all reroutings. None if it is infeasible."""
    graph, normal = model.graph, model.normal
    weights = [rerouting.weight for rerouting in model.reroutings if rerouting.rate]
    blocks = [rerouting.program() for rerouting in model.reroutings if rerouting.rate]
    weighted = list(zip(weights, blocks, strict=True))
    result = solve_lp(
        np.concatenate(
            [normal.cost + sum(w * lp.slope for w, lp in weighted), *(w * lp.cost for w, lp in weighted)]
        ),
        sparse.block_array(
            [
                [graph.incidence, None],
                [
                    -sparse.vstack([lp.coupling for lp in blocks]),
                    sparse.block_diag([lp.matrix for lp in blocks]),
                ],
            ]
        ),
        np.concatenate([graph.supply, *(lp.rhs for lp in blocks)]),
        np.concatenate([normal.capacity, *(lp.upper for lp in blocks)]),
    )
    # A rare failure's weight can be below the solver's tolerance, so each rerouting is solved again alone.
    return None if result is None else judge(model, result.x[: graph.num_arcs])


class MasterProblem:
    """The first stage, with what the cuts so far tell of each failure's cost and feasibility."""

    def __init__(self, model: TwoStageProblem):
        self.model = model
        self.owners: list[int] = []
        self._rows: list[sparse.csr_array] = []
        self._bounds: list[float] = []
        self.stuck_at: dict[int, int] = {}
        """For each failure that has had no rerouting, the node where most vehicles were left."""

    def add_cut(self, failure: int, plan: Floats, recourse: Recourse | None) -> None:
        """Bound the failure's cost from below, or cut off a plan that it leaves without a rerouting."""
        estimates = np.zeros(len(self.model.reroutings))
        if recourse:
            value, slope, estimates[failure] = recourse.cost, recourse.slope, -1.0
        else:
            value, slope, self.stuck_at[failure] = self.model.reroutings[failure].shortfall(plan)
        self.owners.append(failure)
        self._rows.append(sparse.csr_array(np.r_[slope, estimates][None]))
        self._bounds.append(float(slope @ plan) - value)

    def solve(self, failures: list[int] | None = None) -> tuple[Floats, float] | None:
        """The best plan under the cuts of `failures`, or of all, and its estimated value, if any."""
        graph, normal = self.model.graph, self.model.normal
        weights = np.array([rerouting.weight for rerouting in self.model.reroutings])
        kept = np.flatnonzero(np.isin(self.owners, self.owners if failures is None else failures))
        result = solve_lp(
            np.r_[normal.cost, weights],
            sparse.hstack([graph.incidence, sparse.csr_array((graph.sink, len(weights)))]),
            graph.supply,
            np.r_[normal.capacity, np.full(len(weights), np.inf)],
            at_most=(sparse.vstack(self._rows, "csr")[kept], np.array(self._bounds)[kept]),
        )
        return None if result is None else (result.x[: graph.num_arcs], result.fun)

    def conflict(self) -> list[int]:
        """A minimal set of failures whose cuts together allow no plan."""
        failures = sorted(self.stuck_at)
        for failure in failures[::-1]:
            others = [other for other in failures if other != failure]
            if others and self.solve(others) is None:
                failures = others
        return failures


def by_decomposition(master: MasterProblem, start: JudgedPlan) -> JudgedPlan | None:
    """Alternate between the master and the failures, one at a time. None if the master turns infeasible."""
    model, latest = master.model, start
    best, best_value = start, np.inf
    for _ in range(_MAX_ROUNDS):
        if (value := model.value(latest.plan, latest.recourses)) < best_value:
            best, best_value = latest, value
        for failure, recourse in enumerate(latest.recourses):
            if model.reroutings[failure].rate:
                master.add_cut(failure, latest.plan, recourse)
        if (proposal := master.solve()) is None:
            return None
        plan, lower_bound = proposal
        # The cuts are exact at the latest plan, so the master returns to it only if it is optimal.
        repeats = np.isfinite(value) and np.allclose(plan, latest.plan, rtol=0, atol=FINE)
        if repeats or best_value - lower_bound <= _GAP * abs(lower_bound):
            return best
        latest = judge(model, plan)
    raise ConvergenceError(f"The decomposition did not end in {_MAX_ROUNDS} rounds. Try method='equivalent'.")
