"""The built-in volume-delay functions: BPR, Spiess's conical function, Akçelik's, and that of INRETS.

In each, an infinite capacity means no congestion, and an infinite free time closes the link. The formulas
are rearranged to avoid cancellation at low flow, and their integrals are in closed form.
"""

import abc
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .alignment.aligned import Aligned
from .alignment.axes import Axis, parameters_along_links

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
    def _requirements(self) -> Iterator[Requirement]:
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

    def _requirements(self) -> Iterator[Requirement]:
        yield from road_requirements(self.free_time, self.capacity, (self.b == 0) | (self.free_time == 0))
        yield not_negative("b", self.b)
        yield not_negative("power", self.power)

    def _congestion(self, flow: PerLink) -> PerLink:
        return guarded_power(saturation(flow, self.capacity), self.power)


class Conical(SeparableCost):
    """Spiess's function, `free_time * (2 + sqrt(alpha**2 * (1 - x)**2 + beta**2) - alpha * (1 - x) - beta)`.

    Here `x = flow / capacity` and `beta = (2 * alpha - 1) / (2 * alpha - 2)`. The time doubles at capacity,
    where the factor's slope is `alpha`. That slope is never zero, and never above `2 * alpha`.
    """

    free_time: PerLink
    capacity: PerLink
    alpha: PerLink

    def __init__(self, free_time: Any, capacity: Any, alpha: Any = 4.0):
        self._set_parameters(free_time=free_time, capacity=capacity, alpha=alpha)

    def __call__(self, flow: PerLink) -> PerLink:
        return scaled_by_free_time(self.free_time, 1 + self._rise(flow))

    def integral(self, flow: PerLink) -> PerLink:
        """The integral of each link's time from zero to `flow`. It is zero on a closed link."""
        rise, offset = self._rise(flow), self._offset
        # Integration by parts: the saturation is a rational function of the rise, with this integral.
        curved = (1 + offset) ** 2 * jnp.log1p(rise / offset) - rise * (offset + rise / 2)
        inverse = rise - curved / (2 * self.alpha)
        return finite_or_zero(self.free_time) * (flow * (1 + rise) - finite_or_zero(self.capacity) * inverse)

    def _requirements(self) -> Iterator[Requirement]:
        yield from road_requirements(self.free_time, self.capacity, never_congested=self.free_time == 0)
        yield "alpha", self.alpha, (self.alpha > 1) & (self.alpha < jnp.inf), "finite and above 1"

    @property
    def _offset(self) -> Array:
        """`beta - 1`."""
        return 0.5 / (self.alpha - 1)

    def _rise(self, flow: PerLink) -> PerLink:
        """The time over the free time, less one."""
        load, offset = self.alpha * saturation(flow, self.capacity), self._offset
        spare = self.alpha - load
        root = jnp.sqrt(spare**2 + (1 + offset) ** 2)
        return load * (root - spare + offset) / (root + self.alpha + offset)


class Akcelik(SeparableCost):
    """Akçelik's function, `free_time + T / 4 * (x - 1 + sqrt((x - 1)**2 + 8 * j * x / (capacity * hours)))`.

    Here `x = flow / capacity` and `T = hours * units_per_hour`. Below capacity the delay is that of a
    random queue; above it, that of a queue which grows throughout the period.

    Args:
        free_time: In minutes, unless `units_per_hour` says otherwise.
        capacity: Vehicles per hour, as the flow must be.
        j: The delay parameter for the whole link. Multiply one given per kilometre by the link's length.
        hours: How long the flow lasts.
        units_per_hour: An hour in the unit of `free_time`: 60 for minutes, 3600 for seconds.
    """

    free_time: PerLink
    capacity: PerLink
    j: PerLink
    hours: PerLink
    units_per_hour: PerLink

    def __init__(
        self, free_time: Any, capacity: Any, j: Any = 0.1, hours: Any = 1.0, units_per_hour: Any = 60
    ):
        self._set_parameters(
            free_time=free_time, capacity=capacity, j=j, hours=hours, units_per_hour=units_per_hour
        )

    def __call__(self, flow: PerLink) -> PerLink:
        time = self.free_time + self._quarter_period * self._queue(flow)
        return jnp.where(jnp.isinf(self.free_time), jnp.inf, time)

    def integral(self, flow: PerLink) -> PerLink:
        """The integral of each link's time from zero to `flow`. It is zero on a closed link."""
        queue, spread = self._queue(flow), self._spread
        # Integration by parts: `inverse` integrates the saturation, which as a function of `queue` is
        # `queue * (queue + 2) / (spread + 2 * queue)`.
        curved = spread / 2 * jnp.log1p(2 * queue / jnp.where(spread > 0, spread, 1))
        inverse = queue**2 / 4 + (1 - spread / 4) * (queue - curved)
        delay = self._quarter_period * (flow * queue - finite_or_zero(self.capacity) * inverse)
        return jnp.where(jnp.isinf(self.free_time), 0, finite_or_zero(self.free_time) * flow + delay)

    def _requirements(self) -> Iterator[Requirement]:
        yield from road_requirements(self.free_time, self.capacity, never_congested=False)
        yield "j", self.j, (self.j >= 0) & (self.j < jnp.inf), "finite and zero or more"
        for name, values in (("hours", self.hours), ("units_per_hour", self.units_per_hour)):
            yield name, values, (values > 0) & (values < jnp.inf), "finite and positive"

    @property
    def _quarter_period(self) -> Array:
        return self.hours * self.units_per_hour / 4

    @property
    def _spread(self) -> Array:
        return saturation(8 * self.j / self.hours, self.capacity)

    def _queue(self, flow: PerLink) -> PerLink:
        """The term in brackets in the formula, `x - 1 + sqrt(...)`."""
        load = saturation(flow, self.capacity)
        excess, random = load - 1, self._spread * load
        square = excess**2 + random
        # Without randomness there is a kink at capacity, where the root's slope would be NaN.
        root = jnp.where(square == 0, excess, jnp.sqrt(jnp.where(square == 0, 1, square)))
        below = excess < 0
        return jnp.where(below, random / jnp.where(below, root - excess, 1), excess + root)


class INRETS(SeparableCost):
    """The function of the French institute INRETS, in two pieces that meet at capacity.

    With `x = flow / capacity`, it is `free_time * (1.1 - alpha * x) / (1.1 - x)` up to capacity, and
    `free_time * (1.1 - alpha) / 0.1 * x**2` beyond. With `alpha = 1` there is no delay below capacity.
    """

    free_time: PerLink
    capacity: PerLink
    alpha: PerLink

    def __init__(self, free_time: Any, capacity: Any, alpha: Any = 0.9):
        self._set_parameters(free_time=free_time, capacity=capacity, alpha=alpha)

    def __call__(self, flow: PerLink) -> PerLink:
        within, beyond = self._pieces(flow)
        return scaled_by_free_time(self.free_time, (1.1 - self.alpha * within) / (1.1 - within) * beyond**2)

    def integral(self, flow: PerLink) -> PerLink:
        """The integral of each link's time from zero to `flow`. It is zero on a closed link."""
        within, beyond = self._pieces(flow)
        up_to_capacity = (self.alpha - 1) * (within + 1.1 * jnp.log1p(-within / 1.1))
        past_capacity = (1.1 - self.alpha) / 0.1 * (beyond**3 - 1) / 3 - (beyond - 1)
        delay = finite_or_zero(self.capacity) * (up_to_capacity + past_capacity)
        return finite_or_zero(self.free_time) * (flow + delay)

    def _requirements(self) -> Iterator[Requirement]:
        yield from road_requirements(self.free_time, self.capacity, never_congested=self.free_time == 0)
        yield "alpha", self.alpha, (self.alpha <= 1) & (self.alpha > -jnp.inf), "finite and at most 1"

    def _pieces(self, flow: PerLink) -> tuple[PerLink, PerLink]:
        """`min(x, 1)` and `max(x, 1)`. At capacity only the first has a slope, which is that from below."""
        load = saturation(flow, self.capacity)
        return jnp.where(load > 1, 1, load), jnp.where(load > 1, load, 1)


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
