"""Any optax optimizer, with each step projected onto the feasible set.

The optimizer sees the variables in the user's own structure and units, so a learning rate means what it says.
"""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..geometry.curvature import Vector
from .base import Minimizer, RunStatus, Sample, Subproblem, Trial, Trials
from .magnitudes import Magnitudes

_PATIENCE = 200
_MOST_HALVINGS = 8


@dataclass(frozen=True)
class Projected(Minimizer):
    """`method=optimizer`."""

    optimizer: Any

    def run(self, start: Sample, problem: Subproblem) -> Trials:
        return (yield from _follow(self.optimizer, start, problem))


def _follow(optimizer: Any, start: Sample, problem: Subproblem) -> Trials:
    """Take the optimizer's steps until the projected gradient vanishes or the best value stops falling."""
    region, tol = problem._region, problem.tol
    memory = optimizer.init(jax.tree.map(jnp.asarray, problem._unflatten(region.expand(start.point))))
    typical = Magnitudes(start, replace(problem, _highest=start.value))
    current, lowest, idle = start, start.value, 0
    while True:
        stationarity = typical.stationarity(current, region)
        if stationarity <= tol and current.value <= lowest + typical.negligible:
            return RunStatus("converged", stationarity)
        if typical.ran_away or idle > _PATIENCE:
            return RunStatus("unbounded" if typical.ran_away else "stalled", stationarity)
        step, memory, searched = _propose(optimizer, memory, problem, current)
        if not np.isfinite(step).all():
            return RunStatus("stalled", stationarity)
        target = region.project(current.point + step, units=region.scale / region.scale.max())
        for _ in range(_MOST_HALVINGS):
            sample = yield Trial(target, stationarity, searched)
            if not sample.failed:
                current = sample
                break
            target, searched = (target + current.point) / 2, 0
        typical.update(current, current)
        idle = 0 if current.value < lowest - typical.negligible else idle + 1
        lowest = min(lowest, current.value)


def _propose(optimizer: Any, memory: PyTree, problem: Subproblem, at: Sample) -> tuple[Vector, PyTree, int]:
    """The optimizer's step, its new state, and the evaluations that its line search made, if it has one."""
    region = problem._region
    held = np.where(at.gradient > 0, at.point <= region.points.lower, at.point >= region.points.upper)
    gradient = np.zeros(len(region.free))
    gradient[region.free] = np.where(held & region.is_box, 0, at.gradient) / region.scale
    x, gradient, lower, upper = map(
        problem._unflatten,
        (region.expand(at.point), gradient, region.limits.lower, region.limits.upper),
    )
    update, memory, searched = _update(
        optimizer, memory, x, np.asarray(at.value), gradient, (problem._traceable, lower, upper)
    )
    return region.reduce(np.asarray(update, float)), memory, int(searched)


@eqx.filter_jit
def _update(
    optimizer: Any, memory: PyTree, x: PyTree, value: Any, gradient: PyTree, context: tuple[Any, ...]
) -> tuple[Array, PyTree, Array]:
    import optax

    function, lower, upper = context

    def within_bounds(x: PyTree) -> Array:
        def clip(x: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

        value = function(_flat(jax.tree.map(clip, x, lower, upper)))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    update, memory = optax.with_extra_args_support(optimizer).update(
        gradient, memory, x, value=value, grad=gradient, value_fn=within_bounds
    )
    counts = optax.tree_utils.tree_get_all_with_path(memory, "num_linesearch_steps")
    return _flat(update), memory, sum((count for _, count in counts), jnp.zeros((), int))


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
