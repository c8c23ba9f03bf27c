"""How the engine's loops behave under `vmap`."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._programs import default_device

State = TypeVar("State")

SEQUENTIAL_PLATFORMS = {"cpu"}
"""Where a plain loop beats a wide array. Emptying this set runs the GPU's form on a CPU."""


def is_vectorized() -> bool:
    """Whether the default device is a GPU or the like. For shapes, which `by_platform` cannot choose."""
    return default_device().platform not in SEQUENTIAL_PLATFORMS


def by_platform(*args: Any, in_sequence: Callable[..., Any], at_once: Callable[..., Any]) -> Any:
    """Call whichever of two equivalent functions suits the device that the program is compiled for."""
    return lax.platform_dependent(*args, **dict.fromkeys(SEQUENTIAL_PLATFORMS, in_sequence), default=at_once)


@custom_vmap
def batch_max(value: Array) -> Array:
    """`value`, or under `vmap` its largest across the batch.

    A loop whose test differs between members copies its whole state on every pass. One whose extra
    passes change nothing can test this instead.
    """
    return value


@batch_max.def_vmap
def _largest(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(0)), False


def while_in_place(
    unfinished: Callable[[State], Array],
    step: Callable[[State, Array], tuple[State, Array]],
    start: State,
    store: Array,
) -> tuple[State, Array]:
    """A `while_loop` whose steps also edit a large array, which `vmap` does not copy.

    A member that has finished keeps its state, but its `store` is still passed to further steps.
    """

    def advance(both: tuple[State, Array]) -> tuple[State, Array]:
        state, store = step(*both)
        return jax.tree.map(partial(_if_running, unfinished(both[0])), state, both[0]), store

    return lax.while_loop(lambda both: batch_max(unfinished(both[0])), advance, (start, store))


def only_if(needed: Array, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if it is needed. Under `vmap` it runs if any member needs it.

    There `lax.cond` would always run it, and would give each member a copy of all that it reads, which the
    batching rules in this module cannot take.
    """
    computed = lax.cond(batch_max(needed), compute, lambda: otherwise)
    return jax.tree.map(partial(_if_running, needed), computed, otherwise)


@custom_vmap
def _if_running(_running: Array, new: Array, _old: Array) -> Array:
    """Outside `vmap`, a step or a branch runs only if its result is wanted."""
    return new


@_if_running.def_vmap
def _choose_by_member(size: int, in_batch: list[bool], *args: Array) -> tuple[Any, bool]:
    axes = tuple(0 if batched else None for batched in in_batch)
    return jax.vmap(jnp.where, axes, axis_size=size)(*args), True


def member_by_member(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` a loop over the batch on a CPU, and leave it vectorised elsewhere.

    A CPU gains nothing from a wider array, and each member then takes only the steps that it needs.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batched(_size: int, in_batch: list[Any], *args: Any) -> tuple[Any, Any]:
        varying, shared = eqx.partition(list(args), in_batch)

        def in_turn() -> Any:
            return lax.map(lambda member: wrapped(*eqx.combine(member, shared)), varying)

        def together() -> Any:
            return jax.vmap(lambda member: function(*eqx.combine(member, shared)))(varying)

        outputs = by_platform(in_sequence=in_turn, at_once=together)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wraps(function)(lambda *args: wrapped(*args))
