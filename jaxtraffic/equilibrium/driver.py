"""Runs the solver's loops and stages. No other part of a solve tells an eager call from a traced one.

Under `jit`, a solve is part of the caller's program and each loop is a `while_loop`. An eager solve is padded
to a size class and calls its stages as programs of their own, which other networks and models then reuse. Its
loops return to Python about once a second, so Ctrl-C and progress bars need no callback.
"""

import abc
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._programs import compiling_together, is_staging, is_traced, is_true, program, quick_jit
from .._records import Record
from .assignment import Assignment, Start
from .day import Day
from .progress import Report, silent
from .route_solver import Iterate
from .shortest_paths.sharing import everywhere, in_blocks, shared, without_further_origins
from .size_class import SizeClass
from .vectorize import member_by_member

Fields = dict[str, Any]

_CLEAR_PROGRESS = 0.8  # A step is idle unless it lowers the best error so far to this part of it.
# The first call of an eager loop expects a step to get through this many cells in a second.
SECONDS_PER_CALL, CELLS_PER_SECOND = 1.0, 2**24
# Each call maps its working memory afresh, which takes a region as long as a step. So its calls are longer.
_CELLS_PER_FURTHER_SECOND = 5e6


class Progress(NamedTuple):
    """The stopping rule of every loop."""

    best: Float[Array, ""]  # The error at the last step that was not idle.
    idle_steps: Int[Array, ""]  # Since then.
    running: Bool[Array, ""]

    @staticmethod
    def none(like: Array) -> "Progress":
        return Progress(np.asarray(np.inf, like.dtype), np.int32(0), np.True_)  # type: ignore[arg-type]

    def after(self, error: Array, *, stop: Array, patience: ArrayLike, restart: Any = False) -> "Progress":
        """The loop ends on `stop`, on an error that is not finite, or after `patience` idle steps.

        With `restart` the error proves nothing, and later ones are compared only with each other.
        """
        improved = restart | (error < _CLEAR_PROGRESS * self.best)
        idle_steps = jnp.where(improved, 0, self.idle_steps + 1)
        best = jnp.where(restart, jnp.inf, jnp.where(improved, error, self.best))
        has_failed = (idle_steps > patience) | ~(restart | jnp.isfinite(error))
        return Progress(best, idle_steps, self.running & ~stop & ~has_failed)


class LoopState(NamedTuple):
    """What a loop carries from step to step."""

    now: Iterate
    progress: Progress
    own: Any


class Loop(Record):
    """An iteration. Its fields are what stays the same from step to step."""

    @abc.abstractmethod
    def step(self, state: LoopState) -> LoopState: ...

    def is_running(self, state: LoopState) -> Any:
        return state.progress.running

    def cells_per_step(self) -> int | None:
        """The work of a step, in arcs times classes times origins. None if it runs loops of its own."""
        return None


def drive(loop: Loop, state: LoopState, report: Report = silent) -> LoopState:
    """Take steps until the loop stops. An eager call uses up `state`."""

    def reported(state: LoopState) -> LoopState:
        report(state.now.steps, state.now.gap)
        return state

    if is_staging():
        return lax.while_loop(loop.is_running, lambda state: reported(loop.step(state)), state)
    advance = loop.step if (cells := loop.cells_per_step()) is None else _paced(loop, cells)
    state = advance(state)
    while is_true(state.progress.running):
        state = advance(reported(state))
    return state


def _paced(loop: Loop, cells: int) -> Callable[[LoopState], LoopState]:
    """Each call takes the steps that fit in about a second. Where the calls end changes no result."""
    seconds = SECONDS_PER_CALL + cells / _CELLS_PER_FURTHER_SECOND
    most, began = max(int(seconds * CELLS_PER_SECOND / cells), 1), None

    def advance(state: LoopState) -> LoopState:
        nonlocal most, began
        if began is not None:
            most = int(np.clip(most * seconds / (time.monotonic() - began + 1e-9), 1, 4 * most))
        began = time.monotonic()
        return _several_steps(state, loop, np.int32(most))

    return advance


@partial(program, in_place=True)
def _several_steps(state: LoopState, loop: Loop, most: Any) -> LoopState:
    return lax.while_loop(
        lambda counted: (counted[0] < most) & counted[1].progress.running,
        lambda counted: (counted[0] + 1, loop.step(counted[1])),
        (jnp.int32(0), state),
    )[1]


def in_turn(function: Callable[..., Any], *stacked: Any) -> Any:
    """`function` on one member of the `stacked` values after another, with the results stacked.

    An eager call then reuses the programs of a single member.
    """
    if is_staging():
        return lax.map(lambda member: function(*member), stacked)
    size = jax.tree.leaves(stacked)[0].shape[0]
    return stack_members([function(*_member(stacked, np.int32(k))) for k in range(size)])


@program
def _member(stacked: Any, position: ArrayLike) -> Any:
    return jax.tree.map(lambda values: values[position], stacked)


@program
def stack_members(members: list[Any]) -> Any:
    return jax.tree.map(lambda *values: jnp.stack(values), *members)


def run_stages(
    stages: Callable[..., Any], traced_form: Callable[..., Any], report: Report, *args: Any
) -> Any:
    """`stages(report, *args)`, one program after another if all values are known. Otherwise `traced_form`."""
    if is_staging() or is_traced(args):
        return traced_form(report, *args)
    return compiling_together(stages, report, *args)


def as_one_program(
    stages: Callable[..., Any], report: Report, assignment: Assignment, *args: Any, specs: tuple
) -> Any:
    """The stages together. `specs` says where arguments and result lie when devices share the origins."""
    if report is silent:
        as_one: Callable[..., Any] = partial(_silently, stages=stages)
    else:  # A host callback cannot be kept in the store.
        as_one = member_by_member(partial(stages, report))
    return shared(as_one, assignment.graph.devices, *specs)(assignment, *args)


@program
def _silently(*args: Any, stages: Callable[..., Any]) -> Any:
    return member_by_member(partial(stages, silent))(*args)


def in_working_shapes(
    solve: Callable[..., Fields], assignment: Assignment | Day, start: Any, limits: Any, *options: Any
) -> Fields:
    """`solve(assignment, start, limits, *options)`, with results in the assignment's own shapes.

    An eager call is padded to a size class. Under `jit` that would gain nothing, since the caller's program
    is compiled for its own shapes anyway.
    """
    if assignment.graph.devices:
        fields = _on_devices(assignment, start, limits, solve, options)
        return fields | {"origin_flow": without_further_origins(fields["origin_flow"], assignment.graph)}
    if is_staging():
        return _staged(assignment, assignment.or_cold(start), limits, solve, options)
    size_class = SizeClass.of(assignment.graph)
    fields = compiling_together(solve, *size_class.pad(assignment, start), limits, *options)
    return size_class.trim(fields, assignment)


@partial(jax.jit, static_argnums=(3, 4))
def _staged(assignment: Assignment, start: Start, limits: Any, solve: Callable, options: tuple) -> Fields:
    return solve(assignment, start, limits, *options)


@partial(quick_jit, static_argnums=(3, 4))
def _on_devices(assignment: Any, start: Start, limits: Any, solve: Callable, options: tuple) -> Fields:
    """Every device gets every field, but of the flows by origin only its own."""
    devices = assignment.graph.devices
    fields = solve(assignment, in_blocks(assignment.or_cold(start), devices), limits, *options)
    flows = fields.pop("origin_flow")
    return everywhere(fields, devices) | {"origin_flow": flows}
