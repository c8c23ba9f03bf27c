"""What a minimisation returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import NDArray

from ..status import StatusName

if TYPE_CHECKING:
    import pandas

# In a search, these two statuses need other words than in a solve.
_MESSAGES = {
    "converged": "the point is stationary within the tolerance",
    "stalled": "progress stopped before the point could be shown to be stationary",
}


class History(eqx.Module):
    """One entry for each point tried, in order. `plt.plot(history.evaluations, history.best)` draws it.

    Attributes:
        evaluations: How many evaluations had been made, counted over all starts.
        seconds: The time since the search began, compilation included.
        value: The objective at the point, with its own sign. NaN where it failed.
        best: The best value at a feasible point so far, or NaN. This is also `np.asarray(history)`.
        start: The start that the point belongs to. Start 0 is the one you gave.
        stationarity: The method's measure when it chose the point, or NaN if it had none.
    """

    evaluations: NDArray[np.int64]
    seconds: NDArray[np.float64]
    value: NDArray[np.float64]
    best: NDArray[np.float64]
    start: NDArray[np.int64]
    stationarity: NDArray[np.float64]

    def table(self) -> "pandas.DataFrame":
        """The same columns as a DataFrame."""
        import pandas

        return pandas.DataFrame(vars(self))

    def _then(self, later: "History") -> "History":
        """With a later search for the same minimum as further starts."""
        return History(
            np.r_[self.evaluations, self.evaluations[-1] + later.evaluations],
            np.r_[self.seconds, self.seconds[-1] + later.seconds],
            np.r_[self.value, later.value],
            np.r_[self.best, np.fmin(self.best[-1], later.best)],
            np.r_[self.start, self.start[-1] + 1 + later.start],
            np.r_[self.stationarity, later.stationarity],
        )

    def __len__(self) -> int:
        return len(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.best, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"History({len(self):,} points: {', '.join(vars(self))})"


class Minimum(eqx.Module):
    """The best point that a search found.

    Attributes:
        x: The point, shaped like the start.
        value: The objective there.
        status: Why the search ended: `"converged"`, `"stalled"`, `"infeasible"`, `"unbounded"`,
            `"max_evaluations"`, `"max_seconds"` or `"interrupted"`. It is both a `Status` and a string.
        stationarity: The relative gain that a local model still promised at the end. On convergence it is
            at most `tol`, or `tol ** (2 / 3)` if the value had already stopped falling.
        evaluations: How often the objective was evaluated, over all starts.
        history: Every point tried.
        state: The state that the objective returned at `x`, if it has one.
        violation: The worst breach of `constraints` and `equalities` at `x`, in their own units.
        multipliers: One vector: the entries of `constraints`, then those of `equalities`. Each is the rate at
            which the objective would gain if the entry's limit of zero were raised. NaN if infeasible,
            or if the search ended before it had an estimate.
        bound: A value that no point can beat, or NaN if none is known.
    """

    x: PyTree[Float[Array, "..."]]
    value: float
    status: StatusName = eqx.field(static=True, converter=StatusName)
    stationarity: float
    evaluations: int
    history: History
    state: PyTree
    violation: float = eqx.field(default=0.0, kw_only=True)
    multipliers: NDArray[np.float64] = eqx.field(default_factory=lambda: np.empty(0), kw_only=True)
    bound: float = eqx.field(default=np.nan, kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether `x` is stationary. It may still be only a local optimum."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status in words, with a remedy."""
        return _MESSAGES.get(self.status) or StatusName(self.status).message

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.status}, value={self.value}, evaluations={self.evaluations})"
