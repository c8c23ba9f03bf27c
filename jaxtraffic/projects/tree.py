"""Best-first branch and bound, with the solves of many nodes in one batch.

A box with few enough choices lists them, and drops each that its planes rule out. Its next solve is at the
mean of the rest, where a plane fits them best. The last few are solved as they are.
"""

import heapq
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from .box import Box
from .candidates import Choice, Floats
from .local_search import flips, improve
from .record import Record
from .relaxation import Relaxation

_MOST_LISTED = 16_384
_FEW = 3  # So few choices are solved for less than their bounds would cost.
_LEAST_PART = 0.05  # A link with less of its capacity would give too steep a floor.
_LEAST_SHARE = 0.02
_MOST_SHARE = 0.55  # Above this, the system optimum bounds as well, and needs no ceiling.
_ERROR_FACTOR = 3.0  # For the floor's own error, beside the ceiling's. Tuned on Sioux Falls.
_DIVES = 16  # One solve in so many tries a promising choice before its turn.


class _Node(NamedTuple):
    """A box as surveyed. If it is listed, these are its choices that are still in question."""

    box: Box
    bound: float
    choices: Choice | None = None
    bounds: Floats | None = None


class Tree:
    """A search that ends when no choice can beat the record's best by more than `tol`."""

    def __init__(self, record: Record, relaxation: Relaxation, tol: float):
        self.record, self.relaxation, self.rules, self.tol = record, relaxation, record.rules, tol
        self._has_links = relaxation.candidates.has_links
        self._open: list[tuple[float, int, Box | Choice]] = []
        self._order = count()
        self._dropped = np.inf  # The least bound of all that has left the tree.

    def close(self) -> None:
        record, costs = self.record, self.relaxation.candidates.costs
        part = min(self.rules.budget / costs.sum(), 1.0) if costs.any() else 1.0
        self._push(-np.inf, Box.of_all(len(costs), part))
        self._measure_stakes()
        while self._open:
            record.require_time()
            best, (nodes, leaves) = record.best, self._next_batch()
            for node in self._bounded(nodes):
                self._branch(node)
            self._solve(leaves, nodes)
            bound = min(self._open[0][0] if self._open else np.inf, self._dropped, record.value)
            record.bound = bound if bound > -np.inf else np.nan
            if record.best is not best:
                improve(record)

    def _measure_stakes(self) -> None:
        """By how much a ceiling errs for each project that it leaves out, and what selfish routing costs.

        Both are measured around the best choice so far. They steer the search, and no bound rests on them.
        """
        record, size = self.record, len(self._has_links)
        centre, each = record.centre, np.arange(size)
        points = np.vstack([flips(centre), centre, centre])
        planes = self._planes(np.r_[np.zeros(size + 1), 1], 1.0 * points, points & False, points | True)
        at_own = planes[:, 0] + (planes[:, 1:] * points).sum(1)
        is_known = np.isfinite(at_own)
        at_own = np.where(is_known, at_own, np.nan)
        without, within = np.where(centre, each, size), np.where(centre, size, each)
        stakes = at_own[without] + planes[without, 1 + each] - at_own[within]
        largest = np.nanmax(np.r_[stakes, np.finfo(float).tiny ** 0.5])
        self._stakes = np.maximum(np.nan_to_num(stakes, nan=largest), 1e-6 * largest)
        self._anarchy = record.value - at_own[-1] if self.relaxation.has_ceilings else np.nan

    def _share(self, box: Box) -> float:
        """A floor loses about `share * anarchy`, and its ceiling's error divided by the share."""
        if not 0 < self._anarchy < np.inf:
            return 1.0
        # A ceiling leaves out a free project's links, but has part of its capacity.
        error = self._stakes * np.where(self._has_links, box.point, box.point * (1 - box.point)) @ box.free
        share = np.sqrt(_ERROR_FACTOR * error / self._anarchy)
        return 1.0 if share > _MOST_SHARE else max(share, _LEAST_SHARE)

    def _next_batch(self) -> tuple[list[_Node], list[tuple[float, Choice]]]:
        nodes: list[_Node] = []
        leaves: list[tuple[float, Choice]] = []
        while self._open and max(len(nodes), len(leaves)) < self.record.batch_size:
            bound, _, item = heapq.heappop(self._open)
            if not self._keeps(np.array([bound]))[0]:
                self._open.clear()
            elif not isinstance(item, Box):
                leaves.append((bound, item))
            elif node := self._surveyed(_Node(item, bound)):
                nodes.append(node)
        return nodes, leaves

    def _surveyed(self, node: _Node) -> _Node | None:
        """The node narrowed by its planes, or None if it has been dropped or turned into leaves."""
        box, bound, choices, _ = node
        if choices is None and (choices := self.rules.choices(box.lower, box.upper, _MOST_LISTED)) is None:
            lower, upper = self.rules.narrowed(box.lower, box.upper)
            least, lowest = (box := replace(box, lower=lower, upper=upper)).least(self.rules)
            if not self._keeps(np.array([bound := max(bound, least)]))[0]:
                return None
            return _Node(_centred(box, lower, upper, 0.75 * box.point + 0.25 * lowest), bound)
        bounds = np.maximum(box.bounds(choices), bound)
        choices, bounds = choices[kept := self._keeps(bounds)], bounds[kept]
        if len(choices) > _FEW:
            mean = choices.mean(0)
            box = _centred(box, mean == 1, mean > 0, mean)
            return _Node(box, bounds.min(), choices, bounds)
        for choice, own in zip(choices, bounds.tolist(), strict=True):
            self._push(own, choice)
        return None

    def _bounded(self, nodes: list[_Node]) -> list[_Node]:
        """The nodes that are left after a new floor each, and a new ceiling where that floor needs one."""
        solves = []
        for k, (box, *_) in enumerate(nodes):
            solves.append((k, share := self._share(box), box.point, box.lower, box.upper))
            anchor = np.where(self._has_links, box.lower, box.point)
            if share < 1 and (box.anchor is None or (anchor != box.anchor).any()):
                solves.append((k, 0.0, anchor, box.lower, box.upper))
        if solves:
            owners, shares, points, *boxes = map(np.array, zip(*solves, strict=True))
            nodes, planes = list(nodes), self._planes(shares, points, *boxes)
            for k, *plane in zip(owners, shares, points, planes, strict=True):
                nodes[k] = nodes[k]._replace(box=nodes[k].box.with_plane(*plane))
        return [node for node in map(self._surveyed, nodes) if node]

    def _planes(self, *members: np.ndarray) -> Floats:
        parts = self.record.parts(len(members[0]))
        return np.concatenate([self.relaxation.planes(*(each[part] for each in members)) for part in parts])

    def _branch(self, node: _Node) -> None:
        box, bound, choices, bounds = node
        project = int(np.argmax(np.where(box.free, self._stakes * box.point * (1 - box.point), -1)))
        for is_built in (True, False):
            if choices is not None and bounds is not None:
                bound = bounds[choices[:, project] == is_built].min()
            self._push(bound, box.side(project, is_built))

    def _solve(self, leaves: list[tuple[float, Choice]], nodes: list[_Node]) -> None:
        listed = (node for node in nodes[::_DIVES] if node.choices is not None)
        dives = [node.choices[np.argmin(node.bounds)] for node in listed]  # type: ignore[index, arg-type]
        values = self.record.evaluate(np.array([choice for _, choice in leaves] + dives))
        # A choice whose solve failed keeps its bound, so the proof stays open.
        settled = (
            bound if np.isnan(value) else value for (bound, _), value in zip(leaves, values, strict=False)
        )
        self._dropped = min([self._dropped, *settled])

    def _keeps(self, bounds: Floats) -> Choice:
        """Where these bounds leave room to beat the best choice. The others are dropped."""
        value = self.record.value
        kept = bounds < (value - self.tol * abs(value) if value < np.inf else value)
        self._dropped = min(self._dropped, bounds[~kept].min(initial=np.inf))
        return kept

    def _push(self, bound: float, item: Box | Choice) -> None:
        heapq.heappush(self._open, (bound, -next(self._order), item))


def _centred(box: Box, lower: Choice, upper: Choice, point: Floats) -> Box:
    point = np.clip(np.clip(point, _LEAST_PART, 1 - _LEAST_PART), lower, upper)
    return replace(box, lower=lower, upper=upper, point=point)
