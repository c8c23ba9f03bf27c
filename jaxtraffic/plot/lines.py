"""Many polylines in one array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .style import Floats


@dataclass(frozen=True, eq=False)
class Lines:
    """The points of all the lines, one line after another, and the number of the line that each is on."""

    points: Floats
    owner: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[Floats]) -> "Lines":
        return cls(np.concatenate(lines), np.repeat(np.arange(len(lines)), [len(line) for line in lines]))

    @cached_property
    def starts(self) -> np.ndarray:
        """The first point of each straight piece. The next point is its last."""
        return np.flatnonzero(self.owner[:-1] == self.owner[1:])

    @property
    def steps(self) -> Floats:
        """Each straight piece as a vector."""
        return self.points[self.starts + 1] - self.points[self.starts]

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(np.bincount(self.owner[self.starts], np.hypot(*self.steps.T)), float)

    def pieces_of(self, lines: np.ndarray) -> np.ndarray:
        """The straight pieces of these lines, in their order."""
        rank = np.full(len(self.lengths), -1)
        rank[lines] = np.arange(len(lines))
        ranks = rank[self.owner[self.starts]]
        return np.argsort(ranks, kind="stable")[np.sum(ranks < 0) :]

    def along(self, part: float) -> tuple[Floats, np.ndarray]:
        """The point that lies this part of the way along each line, and the piece that it is on."""
        size = np.hypot(*self.steps.T)
        reached, wanted = np.cumsum(size), np.cumsum(self.lengths) - (1 - part) * self.lengths
        bounds = np.searchsorted(self.owner[self.starts], np.arange(len(wanted) + 1))
        piece = np.clip(np.searchsorted(reached, wanted), bounds[:-1], bounds[1:] - 1)
        short = (reached[piece] - wanted) / np.where(size[piece] > 0, size[piece], 1)
        return self.points[self.starts[piece] + 1] - short[:, None] * self.steps[piece], piece

    def simplified(self, tolerance: float, most: int) -> "Lines":
        """Without the bends smaller than `tolerance`, which grows until at most `most` bends are left."""
        lines = self
        while True:
            count = len(lines.owner)
            lines = lines._without_small_bends(tolerance, 0)._without_small_bends(tolerance, 1)
            if len(lines.owner) > 0.98 * count:
                if len(lines.owner) - 2 * len(self.lengths) <= most:
                    return lines
                tolerance *= 2

    def _without_small_bends(self, tolerance: float, parity: int) -> "Lines":
        """Remove small bends at the odd or the even points only, as each is judged by its neighbours."""
        inner = np.flatnonzero(self.owner[:-2] == self.owner[2:]) + 1
        inner = inner[inner % 2 == parity]
        chord, bend = (self.points[to] - self.points[inner - 1] for to in (inner + 1, inner))
        nearest = np.clip((bend * chord).sum(1) / np.maximum((chord**2).sum(1), 1e-300), 0, 1)
        small = inner[np.hypot(*(bend - nearest[:, None] * chord).T) <= tolerance]
        return Lines(np.delete(self.points, small, axis=0), np.delete(self.owner, small))
