"""The budget and the rules, as linear inequalities over the choices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..labels.index import Labelled, is_frame, is_labelled, is_series
from ..model.values import on_host
from .candidates import Choice, Floats
from .project import as_number

_ROUNDING = 1e-12  # Costs of 0.1 and 0.2 must fit a budget of 0.3.


class Rules:
    """`matrix @ choice <= limits`, with each row scaled to entries of at most one.

    A *box* is all the choices between a `lower` and an `upper` one.
    """

    def __init__(self, names: Sequence[str], costs: Floats, budget: Any, A: Any, b: Any):
        if (amount := as_number(budget)) is None or not amount >= 0:
            raise InputError(f"budget is {budget}. It must be a number, zero or more; inf is no limit.")
        self.budget, (rows, limits) = amount, _read(A, b, names)
        rows, limits = np.vstack([costs, rows]), np.r_[amount, limits]
        size = np.abs(rows).max(1)
        size[size == 0] = 1
        self.matrix = rows / size[:, None]
        reach = np.abs(self.matrix).sum(1)
        self.limits = np.minimum(limits / size, reach) + _ROUNDING * reach

    def allow(self, choices: Choice) -> Choice:
        return (choices @ self.matrix.T <= self.limits).all(-1)

    def best(self, gains: Floats) -> Choice | None:
        """An allowed choice with the largest sum of `gains`, or None if there is none."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        rules = [LinearConstraint(self.matrix, ub=self.limits)]
        gains = gains / (np.abs(gains).max() or 1)
        while (x := milp(-gains, integrality=1, bounds=Bounds(0, 1), constraints=rules).x) is not None:
            if self.allow(choice := x > 0.5):
                return choice
            # The solver's tolerance let this one through, so it is ruled out by name.
            rules.append(LinearConstraint(np.where(choice, 1.0, -1.0), ub=choice.sum() - 1))
        return None

    def narrowed(self, lower: Choice, upper: Choice) -> tuple[Choice, Choice]:
        """The box, with those projects decided that one rule alone decides."""
        free = upper & ~lower
        decisive = free & (np.abs(self.matrix) > self._slack(lower, free)[:, None])
        needed, barred = (decisive & (self.matrix < 0)).any(0), (decisive & (self.matrix > 0)).any(0)
        return lower | (needed & ~barred), upper & ~barred

    def choices(self, lower: Choice, upper: Choice, most: int) -> Choice | None:
        """The allowed choices in a box, or None if listing them takes more than `most` rows."""
        free = upper & ~lower
        rows, slack = (lower | free)[None], self._slack(lower, free)[None]
        for k in np.flatnonzero(free):
            column, without = self.matrix[:, k], rows.copy()
            without[:, k] = False
            slack = np.concatenate([slack + np.minimum(column, 0), slack - np.maximum(column, 0)])
            fits = (slack >= 0).all(1)
            rows, slack = np.concatenate([without, rows])[fits], slack[fits]
            if len(rows) > most:
                return None
        return rows[self.allow(rows)]

    def _slack(self, lower: Choice, free: Choice) -> Floats:
        """What each rule has to spare if every free project is decided in its favour."""
        return self.limits - self.matrix @ lower - np.minimum(self.matrix, 0) @ free


def _read(A: Any, b: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    if (A is None) != (b is None):
        raise InputError("The rules A @ x <= b need both A and b.")
    if A is None:
        return np.zeros((0, len(names))), np.zeros(0)
    if is_frame(A):
        if is_series(b) and is_labelled(b) and set(b.index) == set(A.index):
            b = b.reindex(A.index)
        A = [row for _, row in A.fillna(0).iterrows()]
    rows = [A] if is_labelled(A) else A
    if isinstance(rows, list | tuple):
        rows = [_by_name(row, names) if is_labelled(row) else row for row in rows]
    matrix, limits = np.atleast_2d(on_host(rows, "A")), on_host(b, "b")
    matrix = matrix if matrix.size else np.zeros((0, len(names)))
    if matrix.shape[1:] != (len(names),) or limits.shape not in ((), (len(matrix),)):
        raise InputError(
            f"A has shape {matrix.shape} and b {limits.shape}. A needs a column for each of the "
            f"{len(names)} projects, and b an entry for each of its rows."
        )
    if not (np.isfinite(matrix).all() and (limits > -np.inf).all()):
        raise InputError("A and b must hold finite numbers.")
    return matrix, np.broadcast_to(limits, len(matrix))


def _by_name(row: Mapping[Any, Any], names: Sequence[str]) -> list[Any]:
    given = Labelled.of(row, "A")
    entries = dict(zip(map(str, given.labels.keys), given.values, strict=True))
    if unknown := [name for name in entries if name not in names]:
        raise InputError(f"A names the project {unknown[0]!r}, but the projects are {', '.join(names)}.")
    return [entries.get(name, 0.0) for name in names]
