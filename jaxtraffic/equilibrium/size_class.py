"""Padding a problem to one of a few sizes, so that like networks share their compiled programs.

Padded links lie on no arc, padded arcs are closed, and padded zones have no trips. Which axes of an array are
padded is read from the annotation of its field, so a new field needs no mention here.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import repeat
from typing import Any

import jax
import numpy as np

from ..model.choice_demand import ChoiceDemand
from ..model.demand import ElasticDemand
from .arrays import ceil_div
from .assignment import Assignment, Start
from .cap_terms import CapTerms
from .day import Day
from .resizing import EDGE, Fit, fit_all, fits_of
from .shortest_paths.arc_map import NOWHERE, ArcMap
from .shortest_paths.graph import Graph
from .shortest_paths.ways_in import WaysIn
from .solved import Solved
from .user_functions import Cropped, is_built_in
from .vectorize import is_vectorized

# The smallest class holds the textbook networks, up to Sioux Falls.
_FEWEST_ARCS, _FEWEST_VERTICES, _FEWEST_ZONES = 80, 32, 24
_FEWEST_CAPS, _FEWEST_CAP_ENTRIES = 8, 128
_CLASSES_PER_DOUBLING = 16  # So padding adds 2 % on average, and 4.4 % at most.


def _round_up(size: int, least: int) -> int:
    rank = math.ceil(math.log2(size) * _CLASSES_PER_DOUBLING)
    return least if size <= least else 16 * math.ceil(2 ** (rank / _CLASSES_PER_DOUBLING) / 16)


@dataclass(frozen=True, eq=False)
class SizeClass:
    """A padded graph, and the ways to and from it."""

    graph: Graph

    @staticmethod
    def of(exact: Graph) -> "SizeClass":
        return SizeClass(_padded(exact, not is_vectorized()))

    def pad(self, assignment: Assignment | Day, start: Any) -> tuple[Assignment | Day, Any]:
        return (
            self._pad_day(assignment, start) if isinstance(assignment, Day) else self._pad(assignment, start)
        )

    def _pad_day(self, day: Day, starts: tuple[Start, ...] | None) -> tuple[Day, tuple[Start, ...]]:
        padded, starts = zip(*map(self._pad, day.assignments, starts or repeat(None)), strict=True)
        pair = (self.graph.num_zones,) * 2
        choice = jax.tree.map(
            lambda each: Fit(each, each.shape[:-2] + pair) if each.ndim > 1 else each, day.choice
        )
        periods = tuple(replace(period, graph=None) for period in padded)
        return replace(day, graph=self.graph, periods=periods, choice=fit_all(choice)), starts

    def _pad(self, assignment: Assignment, start: Start) -> tuple[Assignment, Start]:
        exact, sizes = _axis_sizes(assignment.graph), _axis_sizes(self.graph)
        links, zones = sizes["link"], sizes["zone"]

        def cost(function: Any) -> Any:
            if not is_built_in(function):
                return Cropped.of(function, (exact["link"],), (links,))
            return jax.tree.map(lambda each: Fit(each, (links,), EDGE, (exact["link"],)), function)

        def demand(trips: Any) -> Any:
            if isinstance(trips, ChoiceDemand):
                full = trips._broadcast(exact["zone"])
                return jax.tree.map(lambda each: Fit(each, (zones,) * each.ndim) if each.ndim else each, full)
            if callable(trips) and not isinstance(trips, ElasticDemand):
                return Cropped.of(trips, (exact["zone"],) * 2, (zones, zones))
            return jax.tree.map(lambda each: Fit(each, (zones, zones), 0, (exact["zone"],) * 2), trips)

        padded = replace(
            assignment,
            **fits_of(Assignment, vars(assignment), sizes, exact, fills={"banned": True}),
            graph=None,  # type: ignore[arg-type]
            link_time=cost(assignment.link_time),
            time_integral=assignment.time_integral and cost(assignment.time_integral),
            demands=tuple(map(demand, assignment.demands)),
            caps=assignment.caps and _padded_caps(assignment.caps),
        )
        # A region's start is fitted only as it is read. A copy made here would last until the solve ends.
        if not self.graph.is_region:
            flows = (
                np.zeros((0, 0, 0), assignment.tolls.dtype) if start is None else assignment.or_cold(start)
            )
            start = Fit(flows, (self.graph.num_arcs, len(assignment.demands), zones))  # type: ignore[assignment]
        padded, start = fit_all((padded, start))
        return replace(padded, graph=self.graph), start

    def trim(self, fields: dict[str, Any], assignment: Assignment | Day) -> dict[str, Any]:
        """The fields of a padded result, in the shapes of the `assignment` that was padded."""
        caps = (assignment.periods[0] if isinstance(assignment, Day) else assignment).caps
        sizes = _axis_sizes(assignment.graph) | {"cap": len(caps.limit) if caps else 0}
        return fields | fit_all(fits_of(Solved, fields, sizes), jax.device_put)


def _axis_sizes(graph: Graph) -> dict[str, int]:
    sizes = {"link": graph.num_links, "turn": graph.num_turns, "plain": len(graph.arc_map.of_plain)}
    return sizes | {"arc": graph.num_arcs, "zone": graph.num_zones, "origin": graph.num_zones}


@lru_cache(maxsize=16)
def _padded(exact: Graph, for_cpu: bool) -> Graph:
    arcs, plain = (_round_up(size, _FEWEST_ARCS) for size in (exact.num_arcs, len(exact.arc_map.of_plain)))
    vertices = _round_up(exact.num_vertices + 2, _FEWEST_VERTICES)
    zones = max(exact.num_zones, _FEWEST_ZONES) if plain == _FEWEST_ARCS else exact.num_zones
    # Links and turns each get the most room that they could need, so that their numbers make no new class.
    room = ceil_div(plain, exact.copies)
    sizes = {"link": room, "turn": room, "plain": plain, "arc": arcs, "zone": zones}
    tables = fits_of(ArcMap, vars(exact.arc_map), sizes, fills=dict.fromkeys(vars(exact.arc_map), NOWHERE))
    # Two spare vertices, so that no route from a padded zone meets a padded arc.
    ends = [Fit(ends, (arcs,), vertices - 1) for ends in (exact.tail, exact.head)]
    ends += [Fit(ends, (zones,), vertices - 2) for ends in (exact.source, exact.sink)]
    (tail, head, source, sink), tables = fit_all((ends, tables), jax.device_put)
    ways_in = WaysIn.of(np.asarray(exact.head), arcs, vertices, zones)
    hierarchy = exact.hierarchy.padded(arcs, for_cpu=for_cpu)
    return Graph(tail, head, source, sink, ways_in, hierarchy, replace(exact.arc_map, **tables), vertices)


def _padded_caps(caps: CapTerms) -> CapTerms:
    """Further entries weigh nothing, and further caps have no limit."""
    sizes = {"entry": max(len(caps.weight), _FEWEST_CAP_ENTRIES), "cap": max(len(caps.limit), _FEWEST_CAPS)}
    sizes = {axis: 2 ** (size - 1).bit_length() for axis, size in sizes.items()}
    return CapTerms(**fits_of(CapTerms, vars(caps), sizes, fills={"limit": np.inf}))
