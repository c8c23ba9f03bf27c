"""Padding a problem to one of a few sizes, so that like networks share their compiled programs.

In the padded problem every unfolded arc is a link: the links, the turns with their penalties as fixed costs,
the free arcs, and then closed ones. Padded zones have no trips. Under `jit` nothing is padded, as the
caller's program is compiled for its own shapes anyway. Nor is a problem with tariffs, whose arcs share links.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from ..model.choice_demand import ChoiceDemand
from ..model.demand import ElasticDemand
from ..model.network import Network
from ..model.turns import TurnRows
from .assignment import Assignment, Start
from .cap_terms import CapTerms
from .functions import Cropped, Masked, is_built_in
from .resizing import EDGE, Fit, fit_all
from .shortest_paths.chains import NOWHERE, Chains
from .shortest_paths.graph import Graph, build_graph
from .shortest_paths.ways_in import WaysIn
from .vectorize import SEQUENTIAL_PLATFORMS

# The smallest class holds the textbook networks, up to Sioux Falls.
_FEWEST_ARCS, _FEWEST_VERTICES, _FEWEST_ZONES = 80, 32, 24
_CLASSES_PER_DOUBLING = 16  # So padding adds 2 % on average, and 4.4 % at most.


def _round_up(size: int, least: int) -> int:
    rank = math.ceil(math.log2(size) * _CLASSES_PER_DOUBLING)
    return least if size <= least else 16 * math.ceil(2 ** (rank / _CLASSES_PER_DOUBLING) / 16)


@dataclass(frozen=True, eq=False)
class SizeClass:
    """A graph and its padded form, with the ways in and out."""

    exact: Graph
    graph: Graph
    is_turn: np.ndarray

    @staticmethod
    @lru_cache(maxsize=16)
    def of(network: Network, turn_rows: TurnRows, platform: str, is_folded: bool) -> "SizeClass":
        exact = build_graph(network, turn_rows, may_fold=is_folded)
        arcs, links = (_round_up(size, _FEWEST_ARCS) for size in (exact.num_arcs, exact.num_unfolded_arcs))
        vertices = _round_up(exact.num_vertices + 2, _FEWEST_VERTICES)
        zones = max(exact.num_zones, _FEWEST_ZONES) if links == _FEWEST_ARCS else exact.num_zones
        # Two spare vertices, so that no route from a padded zone meets a padded arc.
        ends = [Fit(ends, (arcs,), vertices - 1) for ends in (exact.tail, exact.head)]
        ends += [Fit(ends, (zones,), vertices - 2) for ends in (exact.source, exact.sink)]
        chains = exact.chains and Chains(
            Fit(exact.chains.of_arc, (links,), NOWHERE),  # type: ignore[arg-type]
            Fit(exact.chains.first, (arcs,), NOWHERE),  # type: ignore[arg-type]
        )
        hierarchy = exact.hierarchy.padded(arcs, for_cpu=platform in SEQUENTIAL_PLATFORMS)
        (tail, head, source, sink), chains = fit_all((ends, chains), jax.device_put)
        ways_in = WaysIn.of(np.asarray(exact.head), arcs, vertices, zones)
        graph = Graph(tail, head, source, sink, ways_in, hierarchy, vertices, links, 0, chains=chains)
        turn = np.arange(links) - exact.num_links
        return SizeClass(exact, graph, (turn >= 0) & (turn < exact.num_turns))

    def pad(self, assignment: Assignment, start: Start) -> tuple[Assignment, Start]:
        links, arcs, zones = self.exact.num_links, self.graph.num_links, self.graph.num_zones
        if assignment.graph.num_tariffs:
            return assignment, assignment.or_cold(start)
        users, real_zones = len(assignment.demands), self.exact.num_zones

        def on_arcs(values: Any, fill: Any = 0) -> Fit:
            return Fit(values, (*np.shape(values)[:-1], arcs), fill, broadcast=(links,))

        def cost(function: Any) -> Any:
            if not is_built_in(function):
                return Cropped.of(function, (links,), (arcs,))
            return Masked(jax.tree.map(lambda each: on_arcs(each, EDGE), function), np.arange(arcs) < links)

        def on_pairs(values: Any) -> Fit:
            return Fit(values, (zones, zones), broadcast=(real_zones, real_zones))

        def demand(trips: Any) -> Any:
            if isinstance(trips, ChoiceDemand):
                full = trips.spelled_out(real_zones)
                return jax.tree.map(lambda each: Fit(each, (zones,) * each.ndim) if each.ndim else each, full)
            if callable(trips) and not isinstance(trips, ElasticDemand):
                return Cropped.of(trips, (real_zones, real_zones), (zones, zones))
            return jax.tree.map(on_pairs, trips)

        banned = np.zeros((arcs, users), bool)
        banned[:links], banned[self.exact.num_unfolded_arcs :] = assignment.banned, True
        changes: dict[str, Any] = {
            "graph": self.graph,
            "link_time": cost(assignment.link_time),
            "time_integral": assignment.time_integral and cost(assignment.time_integral),
            "background": on_arcs(assignment.background),
            "fixed_cost": Fit((assignment.fixed_cost, assignment.penalty), (arcs,)),
            "tolls": on_arcs(assignment.tolls),
            "own_tolls": jax.tree.map(on_arcs, assignment.own_tolls),
            "penalty": np.zeros(0, assignment.penalty.dtype),
            "is_turn": self.is_turn,
            "banned": banned,
            "caps": assignment.caps and _padded_caps(assignment.caps),
            "demands": tuple(map(demand, assignment.demands)),
        }
        padded = replace(assignment, **changes)
        if self.graph.is_region:
            return fit_all((padded, start))  # A copy made here would be kept until the solve ends.
        flows = np.zeros((0, 0, 0), assignment.tolls.dtype) if start is None else assignment.or_cold(start)
        return fit_all((padded, Fit(flows, (self.graph.num_arcs, users, zones))))

    def trim(self, fields: dict[str, Any], assignment: Assignment) -> dict[str, Any]:
        """The fields of a padded result, for the `assignment` that was padded."""
        if assignment.graph.num_tariffs:
            return fields
        exact = self.exact
        sizes = {
            "link": exact.num_links,
            "arc": exact.num_unfolded_arcs,
            "zone": exact.num_zones,
            "user": len(assignment.demands),
            "cap": len(assignment.caps.limit) if assignment.caps else 0,
        }

        def cut(name: str, axes: tuple[str, ...]) -> Fit:
            return Fit(fields[name], (*fields[name].shape[: -len(axes)], *(sizes[axis] for axis in axes)))

        trimmed = {
            name: cut(name, axes)
            for axes, names in _AXES.items()
            for name in names
            if fields.get(name) is not None
        }
        if turns := exact.num_turns:
            trimmed["turn_flow"] = Fit(fields["class_flow"], (sizes["user"], turns), skip=exact.num_links)
            trimmed["turn_penalty"] = Fit(assignment.penalty, (turns,))
        return fields | fit_all(trimmed, jax.device_put)


def _padded_caps(caps: CapTerms) -> CapTerms:
    """Further entries weigh nothing, and further caps have no limit."""
    entries, count = (
        max(2 ** (len(each) - 1).bit_length(), least) for each, least in ((caps.weight, 128), (caps.limit, 8))
    )
    fits: list[Any] = [Fit(each, (entries,)) for each in (caps.link, caps.cap, caps.weight)]
    fits.append(Fit(caps.limit, (count,), np.inf))
    return CapTerms(*fits)


_AXES: dict[tuple[str, ...], tuple[str, ...]] = {
    ("link",): ("flow", "time", "cost", "free_time", "fixed_cost", "tolls", "class_tolls", "class_flow"),
    ("cap",): ("cap_price",),
    ("zone",): ("origin_surplus",),
    ("zone", "zone"): ("od_cost", "demand"),
    ("arc", "user", "zone"): ("origin_flow",),
}
