"""What a local method is given, how it asks for values, and what it returns."""

import abc
import inspect
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...errors import InputError
from ..geometry.curvature import Curvature, Vector
from ..geometry.region import FeasibleRegion
from .pieces import Pieces


class Trial(NamedTuple):
    """A point to evaluate, the stationarity so far, and the evaluations that choosing the point took."""

    point: Vector
    stationarity: float = np.nan
    extra_evaluations: int = 0


class Sample(NamedTuple):
    """What a `Minimizer` learns about a point.

    Attributes:
        point: The point, in the variables of the `Subproblem`.
        value: The function to minimise there, or NaN if it failed.
        gradient: A subgradient there. It is empty for a method that uses none.
        pieces: For the bundle method under constraints. Other methods get None.
    """

    point: Vector
    value: float
    gradient: Vector
    pieces: Pieces | None = None

    @property
    def failed(self) -> bool:
        """Whether the value or the gradient is not finite."""
        return not (np.isfinite(self.value) and np.isfinite(self.gradient).all())


class RunStatus(NamedTuple):
    """Why a run ended. If its samples had pieces, `multipliers` are those that balance their gradients."""

    status: str
    stationarity: float = np.nan
    multipliers: Vector | None = None


Trials = Generator[Trial, Sample, RunStatus]


@dataclass(frozen=True)
class Subproblem:
    """What a `Minimizer` works on: one function of a flat NumPy vector, within bounds and linear constraints.

    Fixed variables are left out and the others divided by their `scale`, so a step of one is a typical
    change. Nonlinear constraints are part of the function.

    Attributes:
        evaluate: From a point to its `Sample`. When the budget is spent it raises, which ends the run.
        tol: The relative gain that is too small to pursue.
        radius: A good length for the first step.
    """

    evaluate: Callable[[Vector], Sample]
    tol: float
    _region: FeasibleRegion
    # The objective as a JAX function of all the unscaled variables, for methods that are compiled.
    _traceable: Callable[[Any], Any]
    _unflatten: Callable[[Vector], PyTree]
    _highest: float  # A value seen earlier, against which gains are judged.
    radius: float = 0.25
    # A cap on `Magnitudes.height`, as a penalty inflates the range of the values.
    _most_height: float = np.inf
    # A warm start from earlier rounds under constraints: cutting planes, and the curvature to go on learning.
    _planes: Sequence[Sample] = ()
    _curvature: Curvature | None = None

    @property
    def lower(self) -> Vector:
        """The lower bounds."""
        return self._region.points.lower

    @property
    def upper(self) -> Vector:
        """The upper bounds."""
        return self._region.points.upper

    def project(self, point: Vector) -> Vector:
        """The nearest point that meets the bounds and the linear constraints."""
        return self._region.project(point)


class Minimizer(abc.ABC):
    """A local method. Subclass it, and pass an instance as `method=` to `minimize` or a design function.

    The search supplies starts, budgets, constraints and the history, and keeps the best point evaluated.

    Attributes:
        uses_gradient: Set it to False to be given values alone. The function need then not be traceable.
    """

    uses_gradient: bool = True

    @abc.abstractmethod
    def run(self, start: Sample, problem: Subproblem) -> Any:
        """Descend from `start`, and return `"converged"`, `"stalled"` or `"unbounded"`.

        Get values by `sample = problem.evaluate(point)`, or by `sample = yield point`. A method that only
        yields can have its starts evaluated as a batch.
        """

    def _require_size(self, variables: int) -> None:  # noqa: B027
        """Refuse a problem that is too large, before any work."""


def can_batch(method: Minimizer) -> bool:
    return method.uses_gradient and inspect.isgeneratorfunction(method.run)


def descend(method: Minimizer, start: Sample, problem: Subproblem) -> Trials:
    """Run `method`, whether it yields its points or calls `evaluate`. The start may have failed."""
    if not len(start.point):
        return RunStatus("converged", 0.0)
    if start.failed and np.isfinite(start.value):
        # A norm or a square root has no gradient at zero, so move the start slightly.
        inwards = np.where(start.point + 1e-8 < problem.upper, 1e-8, -1e-8)
        start = yield Trial(problem.project(start.point + inwards * np.linspace(0.5, 1, len(inwards))))
    if start.failed:
        return RunStatus("stalled")
    ending = method.run(start, problem)
    if inspect.isgenerator(ending):
        ending = yield from ending
    ending = ending if isinstance(ending, RunStatus) else RunStatus(ending)
    if not isinstance(ending.status, str) or ending.status not in ("converged", "stalled", "unbounded"):
        raise InputError(
            f'{type(method).__name__}.run must return "converged", "stalled" or "unbounded", '
            f"not {ending.status!r}."
        )
    return ending
