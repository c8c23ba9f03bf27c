"""Prepare users' cost and demand functions for the solver: check them, and hoist what they close over."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._programs import Hoisted, hoist
from .._records import Record, static
from ..errors import InputError
from ..model.alignment.aligned import without_layout
from ..model.choice_demand import DestinationChoice, ModeChoice
from ..model.cost import BPR, INRETS, Akcelik, Conical, SeparableCost
from ..model.demand import ExponentialDemand, LinearDemand


class _OffZero(Record):
    """A cost evaluated at a tiny flow in place of zero, where the derivative of a power is often NaN."""

    time: Hoisted

    def __call__(self, flow: Array) -> Array:
        trace = flow - lax.stop_gradient(flow) + jnp.finfo(flow.dtype).eps ** 2
        return self.time(jnp.where(flow <= 0, trace, flow))


class Cropped(Record):
    """A function of unpadded arrays, applied to padded ones. Its result is zero on the padding."""

    function: Callable[[Array], Array]
    shape: tuple[int, ...] = static()

    @staticmethod
    def of(function: Callable[[Array], Array], shape: tuple[int, ...], larger: tuple[int, ...]) -> Any:
        return function if shape == larger else Cropped(function, shape)

    def __call__(self, values: Array) -> Array:
        widths = [(0, larger - own) for own, larger in zip(self.shape, values.shape, strict=True)]
        return jnp.pad(self.function(values[tuple(map(slice, self.shape))]), widths)


def reported_time(link_time: Callable[[Array], Array], flow: Array) -> Array:
    """Times with the cost function's own values at zero flow, and finite derivatives."""
    if isinstance(link_time, Cropped):
        return Cropped(partial(reported_time, link_time.function), link_time.shape)(flow)
    time = link_time(flow)
    if not isinstance(link_time, _OffZero):
        return time
    correction = lax.stop_gradient(link_time).time(lax.stop_gradient(flow)) - lax.stop_gradient(time)
    return time + jnp.where(jnp.isfinite(correction), correction, 0)


def is_built_in(cost: Any) -> bool:
    """Whether this is a built-in elementwise cost, whose parameters can be padded to any number of links."""
    return type(cost) in (BPR, Conical, Akcelik, INRETS)


def explicit_cost(cost: Any, flow: Array) -> tuple[Any, Any, bool]:
    """The cost, any integral that a user gave it, and whether it is known to be separable."""
    if is_built_in(cost):
        return without_layout(cost), None, True
    example = jax.ShapeDtypeStruct(flow.shape, flow.dtype)
    time = hoist(lambda flow: _checked_call(cost, flow, "cost"), example, floats=True)
    integral = hoist(cost.integral, example, floats=True) if hasattr(cost, "integral") else None
    if isinstance(cost, SeparableCost):
        return time, integral, True
    return _OffZero(time), integral, time.is_elementwise


def explicit_demand(demand: Any, zones: int, dtype: Any) -> Any:
    """A matrix, or a function that is never negative."""
    if not callable(demand) or type(demand) in (
        LinearDemand,
        ExponentialDemand,
        DestinationChoice,
        ModeChoice,
    ):
        return without_layout(demand)

    def trips(od_cost: Array) -> Array:
        wanted = _checked_call(demand, od_cost, "demand")
        return jnp.where(wanted < 0, 0, wanted)

    return hoist(trips, jax.ShapeDtypeStruct((zones, zones), dtype), floats=True)


def acts_pair_by_pair(demand: Callable[[Array], Array], od_cost: Array) -> Bool[Array, ""]:
    """Whether each pair's trips depend on its own cost alone, judged by probing around these costs.

    Each probe doubles the costs of the pairs whose index has a certain bit set, and halves the rest, or the
    reverse. Any two indices differ in some bit, so a logarithmic number of probes covers all pairs of pairs.
    """
    od_cost = lax.stop_gradient(od_cost)
    position = jnp.arange(od_cost.size).reshape(od_cost.shape)
    bits = jnp.arange(2 * od_cost.size.bit_length() + 2)

    def compare(known: tuple[Array, Array], trial: Array) -> tuple[tuple[Array, Array], Array]:
        """The first two probes, all costs low and all high, give the trips to expect in the others."""
        is_high = (position >> (bits[-1] - trial) // 2) % 2 != trial % 2
        trips = lax.stop_gradient(demand(jnp.where(is_high, 2 * od_cost, od_cost / 2)))
        known = jnp.where(trial == 0, trips, known[0]), jnp.where(trial == 1, trips, known[1])
        expected, rtol = jnp.where(is_high, known[1], known[0]), jnp.finfo(trips.dtype).eps ** 0.75
        return known, jnp.isclose(trips, expected, rtol, 0, equal_nan=True).all()

    return lax.scan(compare, (od_cost, od_cost), bits)[1].all()


def _checked_call(function: Callable[[Array], Any], argument: Array, name: str) -> Array:
    try:
        result = jnp.asarray(function(argument), argument.dtype)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"JAX cannot trace the {name} function. Write it with jax.numpy, and with jnp.where for `if`."
        ) from error
    if result.shape != argument.shape:
        raise InputError(
            f"The {name} function returned shape {result.shape}; it must return {argument.shape}."
        )
    return result
