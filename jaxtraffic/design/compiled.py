"""A design's function from variables to a problem, traced once so that each evaluation runs one program."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._programs import Hoisted, hoist, is_traced
from ..errors import warnings_to
from ..model import validation
from ..model.problem import Problem

Scenario = Callable[[PyTree], tuple[Problem, Any]]
"""From the design variables to the arguments of `solve`."""


def compile_scenario(scenario: Scenario, x0: PyTree, first: tuple[Problem, Any]) -> Scenario:
    """`scenario` with the arrays that vary computed by one program. `first` is its value at `x0`.

    It is returned as it is if `jit` cannot hold it, or if it has a loop, such as a solve, which would take
    long to compile.
    """
    leaves = jax.tree.leaves(first)
    structure: Any = jax.tree.structure(first)

    def varying(x: PyTree) -> dict[int, Any]:
        new_leaves, new_structure = jax.tree.flatten(scenario(x))
        # A function made by this call may close over `x`, which a program could not pass to it.
        pairs = zip(leaves, new_leaves, strict=True)
        if structure != new_structure or any(
            old is not new and not eqx.is_array_like(new) for old, new in pairs
        ):
            raise TypeError("More than arrays vary.")
        return {place: leaf for place, leaf in enumerate(new_leaves) if is_traced(leaf)}

    try:
        with warnings_to(lambda _: None):
            traced = hoist(varying, x0)
    except Exception:  # The call at `x0` succeeded, so the cause is the tracing.
        return scenario
    if traced.uses("while[", "callback"):
        return scenario
    traced, in_problem = jax.device_put(traced), len(jax.tree.leaves(first[0]))

    def compiled(x: PyTree) -> tuple[Problem, Any]:
        changed = _call(traced, x)
        problem, tolls = structure.unflatten([changed.get(place, leaf) for place, leaf in enumerate(leaves)])
        if min(changed, default=in_problem) < in_problem and not is_traced(problem):
            validation.check(problem)  # No constructor has run, and a solve checks only a traced problem.
        return problem, tolls

    return compiled


@jax.jit
def _call(function: Hoisted, x: PyTree) -> dict[int, Any]:
    return function(x)
