"""A route plan, what each failure does to it, and its tables."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..errors import InputError, listing
from ..model.network import Network
from ..status import StatusName
from .inputs import Floats, not_negative
from .lp import least_violation
from .methods import JudgedPlan, judge
from .two_stage import TwoStageProblem

if TYPE_CHECKING:
    import pandas as pd

_SLACK = 1e-6
"""The share of all trips by which a user's plan may miss a constraint."""


class RobustPlan(eqx.Module):
    """Flows to one destination in the normal state, and their rerouting after each failure.

    The arrays are NumPy's, since the linear programs are solved outside JAX.

    Attributes:
        flow: The plan, per link.
        value: `nominal_cost + rates @ rerouting_cost`, the paper's objective (32). It grows with the
            horizon, so compare only plans that share one.
        nominal_cost: The plan's cost per unit of time while nothing fails.
        rerouting: The flow that enters each link in each period after each failure. NaN for a failure
            that leaves this plan no feasible rerouting.
        rerouting_cost: Per failure, the cost of all travel up to the horizon. Infinite where
            `rerouting` is NaN.
        steady_flow: Per failure and link, the least-cost flow on which the rerouting settles.
        rates: Per failure.
        baseline: The least-cost plan that ignores failures, judged under the same ones.
        method: How the plan was found.
    """

    flow: Float[np.ndarray, " link"]
    value: float
    nominal_cost: float
    rerouting: Float[np.ndarray, "failure period link"]
    rerouting_cost: Float[np.ndarray, " failure"]
    steady_flow: Float[np.ndarray, "failure link"]
    rates: Float[np.ndarray, " failure"]
    baseline: "RobustPlan | None"
    method: str = eqx.field(static=True)
    _model: TwoStageProblem = eqx.field(static=True)

    @property
    def status(self) -> StatusName:
        """`converged`, or `infeasible` for a baseline or given plan that some failure leaves no rerouting."""
        return StatusName("converged" if self.converged else "infeasible")

    @property
    def converged(self) -> bool:
        """Whether `value` is finite."""
        return bool(np.isfinite(self.value))

    @property
    def network(self) -> Network:
        return self._model.graph.network

    @property
    def destination(self) -> Any:
        return self._model.graph.destination

    @property
    def failure_names(self) -> tuple[str, ...]:
        """The names along a failure axis."""
        return self._model.names

    @property
    def horizon(self) -> int:
        """The last period of `rerouting`."""
        return self._model.clock.horizon

    @property
    def settle(self) -> int:
        """The period from which `rerouting` is `steady_flow`."""
        return self._model.clock.settle

    @property
    def time_step(self) -> float:
        """The length of a period."""
        return self._model.clock.step

    @property
    def rounding(self) -> float:
        """The most by which a link's time was moved to make it whole periods. Costs are not rounded."""
        return self._model.rounding

    def evaluate(self, flow: Any) -> "RobustPlan":
        """Judge another plan under the same failures, capacities and periods.

        Args:
            flow: An array over all links, or `{link: flow}` with zero elsewhere. It must carry the trips
                to the destination within the normal capacities.
        """
        solution = judge(self._model, _as_plan(self._model, flow))
        return as_result(self._model, solution, "given", self.baseline)

    def link_table(self) -> "pd.DataFrame":
        """Per link: the planned flow, and how it differs from the baseline's."""
        import pandas as pd

        network = self.network
        columns = {"tail": network.tail, "head": network.head, "flow": self.flow}
        if self.baseline is not None:
            columns |= {"baseline_flow": self.baseline.flow, "change": self.flow - self.baseline.flow}
        return pd.DataFrame(columns, index=pd.Index(network.link_ids, name="link"))

    def failure_table(self) -> "pd.DataFrame":
        """Per failure: its rate, and the cost of rerouting this plan and the baseline."""
        import pandas as pd

        columns = {"rate": self.rates, "rerouting_cost": self.rerouting_cost}
        if self.baseline is not None:
            columns["baseline_rerouting_cost"] = self.baseline.rerouting_cost
        return pd.DataFrame(columns, index=pd.Index(self.failure_names, name="failure"))

    def rerouting_table(self, links: Any = None) -> "pd.DataFrame":
        """Per failure, link and period: the flow that enters, under this plan and under the baseline."""
        import pandas as pd

        rows, periods = self.network.link_index(links), np.arange(self.horizon + 1)
        levels: list[Any] = [list(self.failure_names), self.network.link_ids[rows], periods]
        index = pd.MultiIndex.from_product(levels, names=["failure", "link", "period"])
        columns = {"time": self.time_step * np.resize(periods, len(index))}
        for name, plan in {"flow": self, "baseline_flow": self.baseline}.items():
            if plan is not None:
                columns[name] = plan.rerouting[:, :, rows].swapaxes(1, 2).ravel()
        return pd.DataFrame(columns, index=index)

    def __repr__(self) -> str:
        if not isinstance(self.value, float):
            return f"RobustPlan(to zone {self.destination})"
        parts = [f"to zone {self.destination}", f"value={self.value:,.7g}"]
        if self.baseline is not None:
            parts.append(f"baseline.value={self.baseline.value:,.7g}")
        parts += [f"nominal_cost={self.nominal_cost:,.7g}", f"failures={len(self.failure_names):,}"]
        parts += [f"settle={self.settle}", f"horizon={self.horizon}", f"time_step={self.time_step:g}"]
        if self.rounding:
            parts.append(f"rounding={self.rounding:.3g}")
        return f"RobustPlan({', '.join(parts)})"


def as_result(
    model: TwoStageProblem, solution: JudgedPlan, method: str, baseline: RobustPlan | None = None
) -> RobustPlan:
    """A solution in the user's links and units."""
    graph, unit = model.graph, model.graph.flow_unit * model.cost_unit
    failures, links = len(model.reroutings), graph.network.num_links
    rerouting = np.full((failures, model.clock.horizon + 1, links), np.nan)
    costs = np.full(failures, np.inf)
    for failure, recourse in enumerate(solution.recourses):
        if recourse:
            rerouting[failure] = graph.link_flow(recourse.flow)
            costs[failure] = unit * model.clock.step * recourse.cost
    steady = np.reshape([graph.link_flow(r.failed.flow) for r in model.reroutings], (failures, links))
    return RobustPlan(
        flow=_frozen(graph.link_flow(solution.plan)),
        value=np.float64(unit * model.value(solution.plan, solution.recourses)),
        nominal_cost=np.float64(unit * model.normal.cost @ solution.plan),
        rerouting=_frozen(rerouting),
        rerouting_cost=_frozen(costs),
        steady_flow=_frozen(steady),
        rates=_frozen(np.array([r.rate for r in model.reroutings])),
        baseline=baseline,
        method=method,
        _model=model,
    )


def _frozen(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def _as_plan(model: TwoStageProblem, flow: Any) -> Floats:
    """A user's link flows as a plan, if they satisfy (30) and (31)."""
    graph, network = model.graph, model.graph.network
    given = not_negative(flow, network, "flow") / graph.flow_unit
    limit, slack = model.normal.capacity[: network.num_links], _SLACK * max(graph.supply.sum(), 1)
    if (over := np.flatnonzero((given > limit + slack) | np.isinf(given))).size:
        row = over[0]
        reason = f"its capacity is {graph.flow_unit * limit[row]:g}"
        raise InputError(
            f"flow is {graph.flow_unit * given[row]:g} on {network.describe_link(row)}, but "
            f"{reason if limit[row] else f'it is closed to trips to zone {graph.destination}'}."
        )
    given = np.minimum(given, limit)
    plan, unbalanced, _ = least_violation(
        graph.incidence, graph.supply, graph.per_arc(given, np.inf), lower=graph.per_arc(given, 0.0)
    )
    if nodes := np.flatnonzero(np.abs(unbalanced) > slack).tolist():
        raise InputError(
            f"flow does not carry the trips to zone {graph.destination}: outflow minus inflow differs from "
            f"the trips that start at {listing(map(graph.describe_node, nodes), len(nodes))}."
        )
    return plan
