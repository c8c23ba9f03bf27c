"""The misfit between an equilibrium and what was observed, linearised in the variables of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import warnings_to
from ..model.problem import Problem
from ..model.values import as_floats
from ..optimize.least_squares import Linearized
from .observations import Floats, Observations


@dataclass(frozen=True)
class Misfit:
    """Modelled less observed, in units of `errors`.

    Attributes:
        build: A JAX function from the blocks of the variables, whose `sizes` are given, to a problem.
        settings: The other arguments of `solve`.
    """

    build: Callable[..., Problem]
    sizes: Sequence[int]
    observations: Observations
    errors: Floats
    settings: dict[str, Any]

    def blocks(self, x: Floats) -> list[Floats]:
        return np.split(x, np.cumsum(self.sizes)[:-1])

    def problem(self, x: Floats) -> Problem:
        return self.build(*map(as_floats, self.blocks(x)))

    def __call__(self, x: Floats, start: Equilibrium) -> Linearized:
        """One solve. Each product after it is a tangent or an adjoint of that equilibrium."""

        def modelled(*blocks: Any) -> tuple[Any, Equilibrium]:
            with warnings_to(lambda _: None):  # The solve of the problem as given has shown them.
                eq = solve(self.build(*blocks), start=start, strict=False, **self.settings)
            return self.observations.modelled(eq), eq

        def on_device(blocks: Sequence[Floats]) -> list[Any]:
            return [np.asarray(block, start.flow.dtype) for block in blocks]

        point = jax.device_put(on_device(self.blocks(x)))
        values, tangent, eq = jax.linearize(modelled, *point, has_aux=True)
        adjoint = jax.linear_transpose(tangent, *point)
        residuals = (np.asarray(values, float) - self.observations.observed) / self.errors
        return Linearized(
            residuals if eq.converged else np.full_like(residuals, np.nan),
            lambda step: np.asarray(tangent(*on_device(self.blocks(step))), float) / self.errors,
            lambda weights: np.concatenate(adjoint(*on_device([weights / self.errors])), dtype=float),
            eq,
        )
