"""Demand from logit choices: where to go, and whether to drive."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import is_traced
from ..errors import InputError
from ..labels.index import is_table
from .alignment.aligned import Aligned
from .alignment.axes import AlongZones, Axis, as_pair_parameter, as_parameter
from .alignment.zones import ZoneMatrix
from .balancing import PerZone, balancing_constants, logit_rows
from .cost import Requirement, not_negative
from .network import Network
from .values import as_floats


def prohibitive_cost(dtype: Any) -> Any:
    """The cost that a demand function sees for a pair without a route. Infinity would give NaN slopes."""
    return jnp.finfo(dtype).max ** 0.25


class ChoiceDemand(Aligned):
    """A built-in demand whose surplus is a logsum. Zones whose parameters are all zero take no part."""

    theta: eqx.AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def __call__(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        """The trips made by road at these costs."""

    @abc.abstractmethod
    def origin_surplus(self, od_cost: ZoneMatrix) -> PerZone:
        """Consumer surplus by origin, in units of cost. The slope of its sum is minus the trips."""

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each parameter."""
        yield theta_requirement(self.theta)

    def _broadcast(self, zones: int) -> Self:
        """A copy in which scalar parameters are broadcast to a value for each zone or pair."""
        numpy: Any = jnp if is_traced(self) else np
        full = {
            name: numpy.broadcast_to(values, (zones,) * axis.axes)  # type: ignore[attr-defined]
            for name, values, axis in self._along()
            if not np.ndim(values)
        }
        return self._rescaled(**full) if full else self

    def _on(self, network: Network) -> Self:
        aligned = super()._on(network)
        for name, values, axis in aligned._along():
            shape = (network.num_zones,) * axis.axes  # type: ignore[attr-defined]
            if np.shape(values) not in ((), shape):
                raise InputError(
                    f"{name} has shape {np.shape(values)}. On this network it must be a number or of "
                    f"shape {shape}."
                )
        return aligned


class DestinationChoice(ChoiceDemand):
    """Each origin's trips go to the other zones in proportion to `attractions * exp(-theta * od_cost)`.

    Args:
        productions: The trips that leave each zone: a number, an array, or a Series or dict by zone.
        attractions: The size of each zone as a destination, in the same forms.
        theta: The weight of one unit of cost.
        balanced: Whether each zone also receives its `attractions`, scaled to the total of `productions`.
    """

    productions: PerZone
    attractions: PerZone
    theta: Float[Array, ""]
    balanced: bool = eqx.field(static=True)

    def __init__(self, productions: Any, attractions: Any, theta: Any, balanced: bool = False):
        if not isinstance(balanced, bool | np.bool_):
            raise InputError(f"balanced must be True or False, not {balanced!r}.")
        self._set_fields(
            productions=as_parameter(productions, "productions"),
            attractions=as_parameter(attractions, "attractions"),
        )
        self.theta = as_theta(theta)
        self.balanced = bool(balanced)

    def _axes(self) -> dict[str, Axis]:
        return {"productions": AlongZones(axes=1), "attractions": AlongZones(axes=1)}

    def _scaled(self, factor: float) -> Self:
        return self._rescaled(productions=factor * self.productions)

    def __call__(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        return self.productions.reshape(-1, 1) * self._choose(od_cost)[0]

    def origin_surplus(self, od_cost: ZoneMatrix) -> PerZone:
        return self.productions * self._choose(od_cost)[1] / self.theta

    def _choose(self, od_cost: ZoneMatrix) -> tuple[ZoneMatrix, PerZone]:
        """Each origin's shares and logsum."""
        leaving, size = (
            jnp.broadcast_to(each, len(od_cost)) for each in (self.productions, self.attractions)
        )
        elsewhere = ~jnp.eye(len(od_cost), dtype=bool)
        has_route = elsewhere & ~(od_cost >= prohibitive_cost(od_cost.dtype))
        # An origin that reaches no destination keeps its trips, so that a solve reports them as unreachable.
        cut_off = ~(has_route & (size > 0)[None, :]).any(1, keepdims=True)
        if self.balanced:
            cut_off |= (size > 0)[None, :] & ~(has_route & (leaving > 0)[:, None]).any(0, keepdims=True)
        cost = jnp.where(has_route, od_cost, 0)
        utility = jnp.where(has_route | (elsewhere & cut_off), -self.theta * cost, -jnp.inf)
        if self.balanced:
            size, any_trips = _normalized(size), leaving.sum() > 0
            constants = balancing_constants(utility, _normalized(leaving), jnp.where(any_trips, size, 0))
            utility += constants[None, :]
        shares, logsum = logit_rows(utility, size)
        return shares * size[None, :], logsum

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        leaving, size = self.productions, self.attractions
        yield not_negative("productions", leaving)
        yield not_negative("attractions", size)
        if size.ndim:
            others = (size > 0).sum() - (size > 0)
            rule = "zero, as no other zone has attractions and trips do not stay within a zone"
            yield "productions", leaving, (leaving == 0) | (others > 0), rule
        else:
            yield "attractions", size, size > 0, "positive"
        if self.balanced and (leaving.ndim or size.ndim):
            leaving, size = leaving + 0 * size, size + 0 * leaving
            share = _normalized(leaving) + _normalized(size)
            name = "The share of all productions plus the share of all attractions"
            rule = "at most 1 for trips to balance, as none stays within a zone; or pass balanced=False"
            yield name, share, share <= 1 + 8 * np.finfo(share.dtype).eps, rule


class ModeChoice(ChoiceDemand):
    """The road's logit share against one other mode: `total / (1 + exp(theta * (od_cost - other_cost)))`.

    Args:
        total: Trips by both modes: a number, a zone matrix or a table of zone pairs.
        other_cost: The other mode's cost with its constant, in the same forms; inf where there is none.
        theta: The weight of one unit of cost.
    """

    total: ZoneMatrix
    other_cost: ZoneMatrix
    theta: Float[Array, ""]

    def __init__(self, total: Any, other_cost: Any, theta: Any):
        self._set_fields(
            total=as_pair_parameter(total, "total"), other_cost=as_pair_parameter(other_cost, "other_cost")
        )
        self.theta = as_theta(theta)

    def _axes(self) -> dict[str, Axis]:
        return {"total": AlongZones(), "other_cost": AlongZones(fill=None)}

    def _scaled(self, factor: float) -> Self:
        return self._rescaled(total=factor * self.total)

    def _on(self, network: Network) -> Self:
        aligned = super()._on(network)
        if not is_table(self.other_cost):
            return aligned
        # A table may leave out the cost of a pair that has no trips.
        numpy: Any = jnp if is_traced(aligned.total) else np
        unused = np.isnan(np.asarray(aligned.other_cost)) & (numpy.asarray(aligned.total) == 0)
        return aligned._copy(other_cost=as_floats(numpy.where(unused, np.inf, aligned.other_cost)))

    def __call__(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        road, other = self._utilities(od_cost)
        return self.total * jax.nn.sigmoid(road - other)

    def origin_surplus(self, od_cost: ZoneMatrix) -> PerZone:
        return (self.total * jnp.logaddexp(*self._utilities(od_cost))).sum(1) / self.theta

    def _utilities(self, od_cost: ZoneMatrix) -> tuple[ZoneMatrix, ZoneMatrix]:
        """Of the road and the other mode. Trips with neither stay on the road, to be reported unreachable."""
        no_road, no_other = od_cost >= prohibitive_cost(od_cost.dtype), self.other_cost == jnp.inf
        road = jnp.where(no_road & ~no_other, -jnp.inf, -self.theta * jnp.where(no_road, 0, od_cost))
        return road, jnp.where(no_other, -jnp.inf, -self.theta * jnp.where(no_other, 0, self.other_cost))

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield not_negative("total", self.total)
        rule = "a number, or inf where there is no other mode"
        yield "other_cost", self.other_cost, self.other_cost > -jnp.inf, rule


def as_theta(theta: Any) -> Float[Array, ""]:
    theta = as_floats(theta, "theta")
    if theta.ndim:
        raise InputError(f"theta has shape {theta.shape}. It must be a number.")
    return theta


def theta_requirement(theta: Float[Array, ""]) -> Requirement:
    rule = "finite and positive: the weight of one unit of cost, such as 0.1 per minute"
    return "theta", theta, (theta > 0) & (theta < jnp.inf), rule


def _normalized(values: PerZone) -> PerZone:
    """Scaled to add up to one, unless all are zero."""
    total = values.sum()
    return values / (total + (total == 0))
