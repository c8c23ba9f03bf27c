"""What each `method` tries, in order, until the problem is solved: scalings, perturbations and restarts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..status import Status, first_status
from .linear.jacobian import JacobianLayout
from .linear.sparsity import SMALL
from .methods.fischer_burmeister import FischerBurmeister
from .methods.normal_map import NormalMap
from .methods.path import Path
from .newton.continuation import continue_to_solution
from .newton.iteration import StoppingRule, select
from .newton.reformulation import Curve, Newton, NewtonSystem, Reformulation
from .newton.starts import finite_start
from .newton.system import Point, System
from .problem import MCP, Scalar, Vector, is_empty, noise

METHODS = ("auto", "fischer_burmeister", "normal_map", "path")
_FISCHER_BURMEISTER, _NORMAL_MAP, _PATH, _OWN = range(4)
# A point is far out at this multiple of the start's size. Two points are the same within this relative
# distance.
_FAR_OUT, _SAME_POINT = 1e3, 1e-3


class Attempt(NamedTuple):
    """The settings of one run of Newton's method.

    They are array data, so all attempts share a compiled loop.
    """

    method: Any
    scaled: Any = True
    stiffness: Any = 1.0  # A further factor on F, for problems where a small F calls for a long step.
    watchdog: Any = True
    weight: Any = 0.0  # The first proximal weight.
    smoothing: Any = 0.0  # The first smoothing, relative to the start's residual.
    resume: Any = False  # Whether to start from the best point so far.
    restart: Any = 0  # If positive, which arbitrary point to start from.
    steps: Any = 100
    patience: Any = 12


def schedule(method: str | Reformulation, size: int, dense: bool) -> tuple[Attempt, ...]:
    """The attempts that make up a method."""
    if isinstance(method, Reformulation) or method != "auto":
        code = _OWN if isinstance(method, Reformulation) else METHODS.index(method) - 1
        alone = Attempt(code, steps=500 + size, patience=30)
        cautious = alone._replace(scaled=False, watchdog=False)
        return alone, cautious, cautious._replace(scaled=True, weight=1.0, resume=True, steps=200)
    path, newton = Attempt(_PATH), Attempt(_FISCHER_BURMEISTER)
    smoothing = Attempt(_NORMAL_MAP, smoothing=1.0, watchdog=False, steps=150)
    proximal = Attempt(_FISCHER_BURMEISTER, weight=1.0, watchdog=False, resume=True, steps=200)
    unscaled = newton._replace(scaled=False, watchdog=False)
    if size > SMALL:
        # The number of pivots grows with the problem's size, while the number of smoothing steps hardly does.
        stiff = smoothing._replace(stiffness=2.0 ** (size.bit_length() - 1))
        pivoting = path if dense else Attempt(_NORMAL_MAP)
        return smoothing, newton._replace(resume=True), stiff, pivoting, proximal, unscaled
    restarts = [
        attempt._replace(restart=3 * turn + place + 1, scaled=turn % 2 == 0)
        for turn in range(4)
        for place, attempt in enumerate([path, newton, smoothing])
    ]
    return (
        path,
        newton,
        path._replace(scaled=False),
        proximal,
        smoothing,
        path._replace(steps=200, patience=30, resume=True),
        unscaled,
        path._replace(weight=1.0, watchdog=False, steps=200),
        proximal._replace(scaled=False, resume=False),
        *restarts,
        proximal,
    )


class Either(Reformulation):
    """One of two methods, chosen at run time. They share the Jacobian, its solve and the search."""

    first: Reformulation
    second: Reformulation
    use_first: Bool[Array, ""]

    def lift(self, system: System, point: Point) -> Point:
        return self._chosen("lift", system, point)

    def equation(self, system: System, point: Point) -> Vector:
        return self._chosen("equation", system, point)

    def newton_system(self, system: System, point: Point) -> NewtonSystem:
        return self._chosen("newton_system", system, point)

    def curve(self, system: System, newton: Newton) -> Curve:
        return self._chosen("curve", system, newton)

    def _chosen(self, name: str, *args: Any) -> Any:
        return select(self.use_first, getattr(self.first, name)(*args), getattr(self.second, name)(*args))


class BestSoFar(NamedTuple):
    z: Vector
    value: Vector
    residual: Scalar
    steps: Int[Array, ""]
    attempts: Int[Array, ""]
    at_rounding: Bool[Array, ""]  # Whether the residual is no larger than F's rounding error.
    is_final: Bool[Array, ""]  # Whether that rounding error would stop every other attempt too.


def run_attempts(
    mcp: MCP, layout: JacobianLayout, z0: Vector, method: str | Reformulation, tol: Scalar, max_steps: Array
) -> BestSoFar:
    """The point of least residual that the attempts find. They stop at the first that meets `tol`."""
    attempts = schedule(method, mcp.size, layout.kind == "dense")
    table = Attempt(*map(jnp.array, zip(*attempts, strict=True)))
    used = {attempt.method for attempt in attempts}
    z0 = jnp.clip(z0, mcp.lower, mcp.upper)
    valid = ~is_empty(mcp.lower, mcp.upper).any() & jnp.isfinite(z0).all()

    def unfinished(best: BestSoFar) -> Array:
        hopeful = (best.residual > tol) & jnp.isfinite(best.residual) & ~best.is_final
        allowed = (best.attempts < len(attempts)) & (best.steps < max_steps)
        return valid & ((best.attempts == 0) | (hopeful & allowed))

    def try_next(best: BestSoFar) -> BestSoFar:
        attempt = jax.tree.map(lambda column: column[best.attempts], table)
        start, value = finite_start(mcp, jnp.where(attempt.resume, best.z, z0), attempt.restart)
        system = _system(mcp, layout, start, value, attempt, tol)
        steps = jnp.minimum(attempt.steps, max_steps - best.steps)
        stop = StoppingRule(tol, jnp.zeros_like(tol), jnp.zeros_like(tol), steps, attempt.patience)
        chosen = method if isinstance(method, Reformulation) else _method(used, attempt.method)
        progress = continue_to_solution(chosen, system, system.rows * value, stop, attempt.watchdog)
        found, better = system.columns * progress.best.z, progress.best.residual < best.residual
        z, value, at_rounding = _inspect(mcp, jnp.where(better, found, best.z), tol)
        # Rounding errors are large far from the start, and a singular problem may have other solutions near
        # it. So a distant point ends the search only when a second attempt finds it again.
        is_near = _size(z) < _FAR_OUT * _size(z0)
        is_found_again = ~attempt.resume & (_size(found - best.z) < _SAME_POINT * _size(z))
        is_final = at_rounding & (is_near | is_found_again)
        steps = best.steps + progress.steps
        return BestSoFar(z, value, mcp.residual(z, value), steps, best.attempts + 1, at_rounding, is_final)

    none, no = jnp.array(0), jnp.array(False)
    best = BestSoFar(z0, z0, jnp.full_like(tol, jnp.inf), none, none, no, no)
    return jax.lax.while_loop(unfinished, try_next, best)


def status_of(best: BestSoFar, tol: Scalar, max_steps: Array, thorough: bool) -> Status:
    """Why the attempts ended. Only a `thorough` search is evidence that there is no solution."""
    nearly = best.residual < jnp.finfo(tol.dtype).eps ** 0.5
    return first_status(
        converged=best.residual <= tol,
        invalid_input=best.attempts == 0,
        not_finite=~jnp.isfinite(best.residual),
        max_steps=best.steps >= max_steps,
        stalled=best.at_rounding | nearly | (not thorough),
        otherwise="no_solution",
    )


def _size(z: Vector) -> Scalar:
    return jnp.abs(z).max(initial=1)


def _method(used: set[int], code: Array) -> Reformulation:
    """The method with this code. Those that no attempt uses are not compiled."""
    normal = Path(pivoting=code == _PATH) if _PATH in used else NormalMap()
    if _FISCHER_BURMEISTER not in used:
        return normal
    if len(used) == 1:
        return FischerBurmeister()
    return Either(FischerBurmeister(), normal, code == _FISCHER_BURMEISTER)


def _system(
    mcp: MCP, layout: JacobianLayout, start: Vector, value: Vector, attempt: Attempt, tol: Scalar
) -> System:
    ones, zero = jnp.ones_like(start), jnp.zeros_like(tol)
    plain = System(mcp, layout, ones, ones, zero, start, zero)
    rows, columns = select(attempt.scaled, plain.jacobian(start).equilibrate(), (ones, ones))
    rows = attempt.stiffness * rows
    z, lower, upper = start / columns, mcp.lower / columns, mcp.upper / columns
    violation = jnp.where(lower == upper, 0, jnp.clip(rows * value, z - upper, z - lower))
    # A start that is already good enough must not be smoothed away.
    smoothing = jnp.where(mcp.residual(start, value) > tol, attempt.smoothing * jnp.abs(violation).max(), 0)
    return System(mcp, layout, rows, columns, zero + attempt.weight, z, smoothing)


def _inspect(mcp: MCP, z: Vector, tol: Scalar) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """The point to report, F there, and whether the residual is within F's rounding error.

    F is evaluated at `z`, at three tiny perturbations of `z` to estimate that error, and with the active
    variables exactly on their bounds. A loop makes all five evaluations, so that F is compiled once.
    """
    jitter, last = 100 * jnp.finfo(z.dtype).eps, 4

    def look(turn: Array, state: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        kept, value, blur = state
        at_lower, at_upper = mcp.active_set(z, value, 0)
        snapped = jnp.where(at_lower, mcp.lower, jnp.where(at_upper, mcp.upper, z))
        shaken = jnp.clip(z * (1 + jitter * (2 * noise(len(z), turn) - 1)), mcp.lower, mcp.upper)
        trial = jnp.where(turn == 0, z, jnp.where(turn == last, snapped, shaken))
        seen = mcp.value(trial)
        take = (turn == 0) | ((turn == last) & (mcp.residual(trial, seen) <= tol))
        change = jnp.abs(mcp.violation(trial, seen) - mcp.violation(z, value))
        blur = jnp.where((turn > 0) & (turn < last), jnp.fmax(blur, change), blur)
        return jnp.where(take, trial, kept), jnp.where(take, seen, value), blur

    z, value, blur = jax.lax.fori_loop(0, last + 1, look, (z, z, jnp.zeros_like(z)))
    return z, value, jnp.all(mcp.violation(z, value) <= jnp.maximum(blur, tol))
