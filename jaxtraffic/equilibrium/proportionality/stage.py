"""The last stage of a solve with several classes: those that tie share their routes in proportion."""

from jaxtyping import Array

from ..._programs import program
from ...status import Status
from ..assignment import Solution
from ..shortest_paths.graph import PerArcAndUser, ZoneMatrices
from .derivative import proportional_class_flow
from .split import RouteSplit


def share_ties(split: RouteSplit, solution: Solution, status: Status) -> tuple[Solution, Status, Array]:
    """The solution with proportional class flows, its status, and whether that is still `converged`."""
    flow, status, converged = _conclude(split, solution.flow, solution.trips, status)
    return solution._replace(flow=flow), status, converged


@program
def _conclude(
    split: RouteSplit, flow: PerArcAndUser, trips: ZoneMatrices, status: Status
) -> tuple[PerArcAndUser, Status, Array]:
    status = Status.first(no_split=(status == "converged") & ~split.found, otherwise=status)
    return proportional_class_flow(split, flow, trips), status, status == "converged"
