"""Logit route choice in the terms of the graph."""

from .._records import Record
from ..model.network import Network
from ..model.route_choice import Logit
from ..model.turns import TurnRows
from .shortest_paths.elimination import Elimination, build_elimination


class RouteChoice(Record):
    """It serves the graph of any size class as it is."""

    model: Logit
    elimination: Elimination | None  # For the sum over all routes.

    @staticmethod
    def of(model: Logit, network: Network, turn_rows: TurnRows) -> "RouteChoice":
        elimination = build_elimination(network, turn_rows) if model.routes == "all" else None
        return RouteChoice(model, elimination)
