"""From a user's start, bounds and options to a finished search."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._forking import claim_jax
from ..errors import InputError
from .blas import one_blas_thread
from .geometry.curvature import Vector
from .geometry.limits import Flattener, read_limits
from .geometry.region import FeasibleRegion, default_scale
from .ledger import Ledger
from .objective import Objective, Stateful
from .options import SearchOptions
from .result import Minimum
from .search import Search


class Task:
    """The variables of a search, checked: their layout, their start and their feasible region.

    `describe` names a variable for messages. With `shape`, the start may be one number for all of them.
    """

    @one_blas_thread()
    def __init__(
        self,
        x0: PyTree,
        lower: PyTree,
        upper: PyTree,
        options: SearchOptions,
        describe: Callable[[int], str] | None = None,
        shape: tuple[int, ...] | None = None,
    ):
        claim_jax()
        self.options, self.layout = options, Flattener(x0 if shape is None else np.zeros(shape))
        describe = describe or (lambda at: f"x{self.layout.variables.describe(at)}")
        start = self.layout.flatten(x0, "x0")
        if not np.isfinite(start).all():
            raise InputError(f"The start of {describe(int(np.isinf(start).argmax()))} is infinite.")
        rows = options.A, options.b, options.A_eq, options.b_eq
        self.limits = read_limits(self.layout, lower, upper, describe, *rows)
        start = np.clip(start, self.limits.lower, self.limits.upper)
        self.region = FeasibleRegion(self.limits, self._scale(start, describe))
        self.x0 = self.region.expand(self.region.project(self.region.reduce(start)))

    def suggest_scale(self, scale: Vector) -> None:
        """Use `scale` unless the user gave one."""
        if self.options.scale is None:
            self.region = FeasibleRegion(self.limits, scale)

    @one_blas_thread()
    def solve(
        self,
        function: Stateful,
        state: PyTree,
        *,
        maximize: bool = False,
        fused: bool = True,
        default_tol: float = 1e-9,
        plan: Callable[[Search], object] | None = None,
        bound: float = np.nan,
    ) -> Minimum:
        """Search from the start and from random points, or by another `plan`.

        `function` returns its value through `options.with_constraints`. No point can beat `bound`.
        """
        options = self.options
        objective = Objective(
            function,
            self.layout,
            self.x0,
            state,
            sign=-1 if maximize else 1,
            differentiate=options.method.uses_gradient,
            fused=fused,
            constrained=options.constrained,
        )
        if options.constrained and objective.is_equality is None:
            raise InputError("This search does not take constraints or equalities.")
        tol = (default_tol if jnp.finfo(float).bits == 64 else 1e-4) if options.tol is None else options.tol
        seconds = np.inf if options.max_seconds is None else options.max_seconds
        ledger = Ledger(options.max_evaluations or np.inf, seconds, options.progress)
        search = Search(objective, options.method, ledger, tol, options.batch)
        found = search.finish(plan or (lambda search: search.explore(self.region, self.starts(self.x0))))
        return replace(found, bound=bound)

    def starts(self, x: Vector, region: FeasibleRegion | None = None) -> list[Vector]:
        """The feasible point nearest to `x`, and then the random starts."""
        region = region or self.region
        first, given = (region.project(region.reduce(point)) for point in (x, self.x0))
        count = self.options.starts - 1 if len(first) else 0
        return [first, *region.draw(given, count, np.random.default_rng(self.options.seed))]

    def _scale(self, x0: Vector, describe: Callable[[int], str]) -> Vector:
        if self.options.scale is None:
            return default_scale(x0, self.limits)
        scale = self.layout.flatten(self.options.scale, "scale")
        if (bad := (scale <= 0) | np.isinf(scale)).any():
            raise InputError(f"The scale of {describe(int(bad.argmax()))} must be finite and positive.")
        return scale
