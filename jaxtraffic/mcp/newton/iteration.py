"""The Newton loop that every method shares, with PATH's non-monotone watchdog search.

It follows Dirkse and Ferris (1995), as outlined in section 3 of the paper. The merit is the norm of the
reformulated equations. A few steps in a row may be accepted although they do not lower it; the code calls
these trusted steps. If they do not bring the merit below that of recent checkpoints, the loop returns to the
last checkpoint and does a line search from there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..problem import Scalar
from .reformulation import Curve, Newton, Reformulation
from .system import Point, System

_SUFFICIENT_DECREASE = 1e-4
_MEMORY = 5  # The checkpoints whose highest merit a step must beat.
_TRUSTED_STEPS = 4
_TRUSTED_RISE = 1e3  # The factor by which a trusted step may raise the merit.
_KRYLOV_ACCURACY = 1e-3


class StoppingRule(NamedTuple):
    """When a run ends."""

    tol: Scalar  # On the residual of the user's own problem.
    reduction: Scalar  # A perturbed problem is solved once its merit has fallen by this factor,
    floor: Scalar  # or to this value.
    steps: Int[Array, ""]
    patience: Int[Array, ""]  # Steps allowed without a new low in the merit.


class Iteration(NamedTuple):
    """The state of the Newton loop."""

    point: Point
    checkpoint: Point
    best: Point  # The least residual so far.
    merit: Scalar
    recent: Float[Array, " memory"]  # The merits of the last checkpoints.
    trusted: Int[Array, ""]  # Steps since the checkpoint; negative right after a return to it.
    shift: Scalar  # Added to the Jacobian's diagonal, to regularise it.
    record: Scalar  # The merit at the last clear improvement.
    idle: Int[Array, ""]  # Steps since that improvement.
    steps: Int[Array, ""]
    troubled: Bool[Array, ""]  # Whether the loop has ever returned to a checkpoint.
    target: Scalar  # The merit at which to stop.


def run_newton(
    method: Reformulation, system: System, point: Point, stop: StoppingRule, watchdog: Bool[Array, ""]
) -> Iteration:
    """Take Newton steps from `point`. Without the watchdog, every step lowers the merit."""
    merit = _merit(method, system, point)
    zero = jnp.zeros((), int)
    run = Iteration(
        point=point,
        checkpoint=point,
        best=point,
        merit=merit,
        recent=jnp.full(_MEMORY, merit),
        trusted=zero,
        shift=jnp.zeros_like(merit),
        record=merit,
        idle=zero,
        steps=zero,
        troubled=jnp.array(False),
        target=jnp.maximum(stop.reduction * merit, stop.floor),
    )

    def unfinished(run: Iteration) -> Bool[Array, ""]:
        unsolved = (run.best.residual > stop.tol) & (run.merit > run.target) & jnp.isfinite(run.merit)
        return unsolved & (run.steps < stop.steps) & (run.idle < stop.patience)

    return jax.lax.while_loop(unfinished, lambda run: _step(method, system, run, watchdog), run)


def _step(method: Reformulation, system: System, run: Iteration, watchdog: Bool[Array, ""]) -> Iteration:
    curve = method.curve(system, _newton(method, system, run))
    reference = jnp.where(watchdog, run.recent.max(), run.merit)
    trusting = watchdog & (run.trusted >= 0) & (run.trusted < _TRUSTED_STEPS)
    required = reference - _SUFFICIENT_DECREASE * curve.lengths * jnp.minimum(run.merit, reference)
    allowed = jnp.where(trusting, _TRUSTED_RISE * reference, required)
    trial, merit, index = _search(method, system, curve, allowed, run.point)

    found = merit < allowed[index]
    passed = merit < required[index]
    retreat = ~passed & ~(found & trusting)
    checkpoint = select(passed, trial, run.checkpoint)
    recent = jnp.where(passed, jnp.roll(run.recent, 1).at[0].set(merit), run.recent)
    improved = found & (merit < 0.95 * run.record)
    return Iteration(
        point=select(retreat, checkpoint, trial),
        checkpoint=checkpoint,
        best=select(trial.residual < run.best.residual, trial, run.best),
        merit=jnp.where(retreat, recent[0], merit),
        recent=recent,
        trusted=jnp.where(passed, 0, jnp.where(retreat, -1, run.trusted + 1)),
        shift=_adapted(run.shift, jnp.where(found, curve.lengths[index], 0)),
        record=jnp.where(improved, merit, run.record),
        idle=jnp.where(improved, 0, run.idle + 1),
        steps=run.steps + 1,
        troubled=run.troubled | retreat,
        target=run.target,
    )


def _newton(method: Reformulation, system: System, run: Iteration) -> Newton:
    jacobian = system.jacobian(run.point.z)
    by_z, by_value, target = method.newton_system(system, run.point)
    # The least shift keeps a singular Jacobian solvable, and is too small to slow convergence.
    shift = jnp.maximum(run.shift, 100 * jnp.finfo(target.dtype).eps)
    dz = jacobian.solver(by_z + shift * by_value, by_value, _KRYLOV_ACCURACY)(target)
    return Newton(run.point, jacobian, shift, dz, ~run.troubled & (run.steps < 50))


def _search(
    method: Reformulation, system: System, curve: Curve, allowed: Float[Array, " trial"], like: Point
) -> tuple[Point, Scalar, Int[Array, ""]]:
    """The first trial point whose merit is below its entry of `allowed`, or else the last point."""

    def rejected(state: tuple[Point, Scalar, Array]) -> Array:
        _, merit, index = state
        return ~(merit < allowed[index]) & (index + 1 < len(allowed))

    def shorten(state: tuple[Point, Scalar, Array]) -> tuple[Point, Scalar, Array]:
        index = state[2] + 1
        trial = system.evaluate(curve.points[index])
        return trial, _merit(method, system, trial), index

    return jax.lax.while_loop(rejected, shorten, (like, jnp.full_like(like.residual, jnp.inf), jnp.array(-1)))


def _adapted(shift: Scalar, length: Scalar) -> Scalar:
    """A very short step is the sign of a nearly singular Jacobian, which a larger shift cures."""
    raised = jnp.clip(30 * shift, 1e-4, 1e4)
    return jnp.where(length < 0.01, raised, jnp.where(length > 0.4, shift / 10, shift))


def _merit(method: Reformulation, system: System, point: Point) -> Scalar:
    merit = jnp.linalg.norm(method.equation(system, point))
    return jnp.where(jnp.isfinite(merit) & jnp.isfinite(point.value).all(), merit, jnp.inf)


def select(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
