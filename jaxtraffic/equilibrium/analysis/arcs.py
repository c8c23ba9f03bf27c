"""A result's values arranged by the arcs of its graph. The argument `xp` is `numpy` or `jax.numpy`."""

from typing import Any, NamedTuple

import numpy as np

from ..shortest_paths.graph import Graph, build_graph
from ..solved import Solved


def graph_of(result: Solved) -> Graph:
    tariffs = 0 if result.tariff_fees is None else len(result.tariff_fees)
    return build_graph(result.network, result.turn_rows, tariffs)


def on_arcs(graph: Graph, links: Any, turns: Any = 0, fees: Any = 0, xp: Any = np) -> Any:
    """One value per arc, from values per link, listed turn and tariff. `links` may have a row per tariff."""
    values = xp.concatenate(
        [
            xp.broadcast_to(links, (graph.copies, graph.num_links)).ravel(),
            xp.broadcast_to(turns, (graph.copies, graph.num_turns)).ravel(),
            xp.repeat(xp.broadcast_to(fees, (graph.num_tariffs,)), graph.num_zones),
        ]
    )
    return xp.pad(values, (0, graph.num_arcs - len(values)))


class Costs(NamedTuple):
    """The fields of a result that decide which routes are cheapest."""

    cost: Any
    turn_penalty: Any
    value_of_time: Any
    tariff_tolls: Any
    tariff_fees: Any

    @staticmethod
    def of(result: Solved) -> "Costs":
        return Costs(*(getattr(result, name) for name in Costs._fields))

    def tariff_charges(self, graph: Graph, xp: Any = np) -> Any:
        """In money, per arc."""
        tolls, fees = (self.tariff_tolls, self.tariff_fees) if graph.num_tariffs else (0, 0)
        return on_arcs(graph, tolls, fees=fees, xp=xp)

    def by_arc_and_class(self, graph: Graph, xp: Any = np) -> Any:
        cost = xp.stack(
            [on_arcs(graph, own, self.turn_penalty, xp=xp) for own in xp.atleast_2d(self.cost)], 1
        )
        if not graph.num_tariffs:
            return cost
        return cost + self.tariff_charges(graph, xp)[:, None] / xp.asarray(self.value_of_time)[None, :]
