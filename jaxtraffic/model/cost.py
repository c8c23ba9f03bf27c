"""Link cost functions: from the flows on all links to their travel times."""

import abc
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .alignment.aligned import Aligned, Axis, parameters_along_links

PerLink = Float[Array, " link"]
Requirement = tuple[str, Any, Any, str]
"""A quantity's name, its values, where they are acceptable, and the rule in words."""


class SeparableCost(Aligned):
    """A built-in cost in which each link's time depends on its own flow alone.

    Each parameter is a number, an array with one entry per link, or a Series or dict keyed by link.
    """

    def _axes(self) -> dict[str, Axis]:
        return parameters_along_links(type(self))

    @abc.abstractmethod
    def __call__(self, flow: PerLink) -> PerLink:
        """The travel time of each link."""

    @abc.abstractmethod
    def requirements(self) -> Iterator[Requirement]:
        """The valid range of each parameter."""


class BPR(SeparableCost):
    """The Bureau of Public Roads function, `free_time * (1 + b * (flow / capacity) ** power)`.

    An infinite capacity means no congestion, and an infinite free time closes the link.
    """

    free_time: PerLink
    capacity: PerLink
    b: PerLink
    power: PerLink

    def __init__(self, free_time: Any, capacity: Any, b: Any = 0.15, power: Any = 4.0):
        self._set_parameters(free_time=free_time, capacity=capacity, b=b, power=power)

    def __call__(self, flow: PerLink) -> PerLink:
        return scaled_by_free_time(self.free_time, 1 + self.b * self._congestion(flow))

    def integral(self, flow: PerLink) -> PerLink:
        """The integral of each link's time from zero to `flow`. It is zero on a closed link."""
        mean_factor = 1 + self.b * self._congestion(flow) / (self.power + 1)
        return finite_or_zero(self.free_time) * flow * mean_factor

    def requirements(self) -> Iterator[Requirement]:
        yield from road_requirements(self.free_time, self.capacity, (self.b == 0) | (self.free_time == 0))
        yield not_negative("b", self.b)
        yield not_negative("power", self.power)

    def _congestion(self, flow: PerLink) -> PerLink:
        return guarded_power(saturation(flow, self.capacity), self.power)


def not_negative(name: str, values: Array) -> Requirement:
    return name, values, (values >= 0) & (values < jnp.inf), "finite and zero or more"


def toll_requirement(name: str, values: Any) -> Requirement:
    return name, values, values > -jnp.inf, "a number; inf closes the link"


def road_requirements(
    free_time: PerLink, capacity: PerLink, never_congested: Array | bool
) -> Iterator[Requirement]:
    has_room = (capacity > 0) | ((capacity == 0) & ((free_time == jnp.inf) | never_congested))
    yield "free_time", free_time, free_time >= 0, "zero or more; inf closes the link"
    yield "capacity", capacity, has_room, "positive; to close a link, make its free_time inf"


def saturation(flow: PerLink, capacity: PerLink) -> PerLink:
    """`flow / capacity`, and zero with zero derivatives where capacity is zero or infinite."""
    ignored = (capacity == 0) | jnp.isinf(capacity)
    return jnp.where(ignored, 0, flow / jnp.where(ignored, 1, capacity))


def guarded_power(base: Array, power: Array) -> Array:
    """`base ** power`, with finite values and derivatives at zero and at a rounding error below it."""
    at_zero = base <= 0
    return jnp.where(at_zero, jnp.where(power == 1, base, power == 0), jnp.where(at_zero, 1, base) ** power)


def scaled_by_free_time(free_time: PerLink, factor: PerLink) -> PerLink:
    """`free_time * factor`, with zero derivatives on closed links."""
    return jnp.where(jnp.isinf(free_time), jnp.inf, finite_or_zero(free_time) * factor)


def finite_or_zero(values: Array) -> Array:
    """Infinities replaced by zero, for products with a flow that is zero there. NaN stays."""
    return jnp.where(jnp.isinf(values), 0, values)
