"""Folding away the vertices at which a route has no choice. On a street map they are the majority.

No cost is negative, so no route gains by turning straight back. Arcs that can only follow one another then
carry the same flow, and act as one arc. Those that lead only into a dead end carry none.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .arc_map import NOWHERE
from .schedule import Indices


class Folded(NamedTuple):
    tail: Indices
    head: Indices
    of_arc: Indices  # The chain of each arc, or NOWHERE for one that no route uses.


class _Chain(NamedTuple):
    tail: int
    head: int
    arcs: tuple[int, ...]


def fold(tail: list[int], head: list[int], ends_of_trips: set[int]) -> Folded:
    """The longest chains, in the order of their first arcs."""
    entering: dict[int, set[_Chain]] = defaultdict(set)
    leaving: dict[int, set[_Chain]] = defaultdict(set)

    def add(chain: _Chain) -> None:
        leaving[chain.tail].add(chain)
        entering[chain.head].add(chain)

    for arc, ends in enumerate(zip(tail, head, strict=True)):
        if ends[0] != ends[1]:
            add(_Chain(*ends, (arc,)))
    unsure = sorted({*tail, *head})
    while unsure:
        if (vertex := unsure.pop()) in ends_of_trips:
            continue
        ways_in, ways_out = entering[vertex], leaving[vertex]
        if (through := _only_ways_through(ways_in, ways_out)) is None:
            continue
        for chain in ways_in | ways_out:
            leaving[chain.tail].remove(chain)
            entering[chain.head].remove(chain)
            unsure += chain.tail, chain.head
        for before, after in through:
            add(_Chain(before.tail, after.head, before.arcs + after.arcs))

    chains = sorted((chain for each in leaving.values() for chain in each), key=lambda chain: min(chain.arcs))
    of_arc = np.full(len(tail), NOWHERE)
    for number, chain in enumerate(chains):
        of_arc[list(chain.arcs)] = number
    rows = np.array([(chain.tail, chain.head) for chain in chains], np.intp).reshape(-1, 2)
    return Folded(rows[:, 0], rows[:, 1], of_arc)


def _only_ways_through(ways_in: set[_Chain], ways_out: set[_Chain]) -> list[tuple[_Chain, _Chain]] | None:
    """The pairs that can follow one another, or None if routes part or join here."""
    pairs = [(before, after) for before in ways_in for after in ways_out if before.tail != after.head]
    is_one_to_one = len({before for before, _ in pairs}) == len({after for _, after in pairs}) == len(pairs)
    return pairs if is_one_to_one else None
