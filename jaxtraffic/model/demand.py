"""Demand that falls as the cost of a trip rises."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs import is_traced
from .._records import as_pytree
from ..errors import InputError
from ..labels.index import is_table
from .alignment.aligned import Aligned, aligned_function, carried_function
from .alignment.axes import AlongZones, Axis, as_pair_parameter
from .alignment.transfer import Transfer
from .alignment.zones import ZoneMatrix, as_zone_matrix
from .cost import Requirement
from .network import Network
from .values import as_floats

Demand = ZoneMatrix | Callable[[ZoneMatrix], ZoneMatrix]


class ElasticDemand(Aligned):
    """A built-in demand function. Each parameter is a number, a zone matrix or a table of zone pairs."""

    potential: ZoneMatrix
    slope: ZoneMatrix

    def __init__(self, potential: Any, slope: Any):
        self._set_fields(
            potential=as_pair_parameter(potential, "potential"), slope=as_pair_parameter(slope, "slope")
        )

    @classmethod
    def through(
        cls, eq: Any, elasticity: Any, *, user_class: str | None = None, period: str | None = None
    ) -> Self:
        """The demand that gives an equilibrium's trips at its costs, with this elasticity there.

        Trips that cost nothing, such as those within a zone, stay fixed.

        Args:
            eq: The base case.
            elasticity: The relative change in trips per relative change in cost, such as -0.3. A number,
                a zone matrix or a table of zone pairs.
            user_class: Whose trips and costs, if there are several classes.
            period: Which period of a day. The demand is then that of the whole period, as `Period` takes it.
        """
        trips, cost = _base_case(eq, user_class, period)
        responds = (trips > 0) & (cost > 0) & (cost < jnp.inf)
        response = as_response(elasticity, responds, eq.network)
        return cls._fitted(trips, jnp.where(responds, cost, 1), response)._on(eq.network)

    @classmethod
    def _fitted(cls, trips: ZoneMatrix, cost: ZoneMatrix, response: ZoneMatrix) -> Self:
        """The function through these points, where its elasticity is `-response`."""
        raise InputError(f"{cls.__name__} cannot be fitted. Use LinearDemand or ExponentialDemand.")

    def _axes(self) -> dict[str, Axis]:
        return {"potential": AlongZones(), "slope": AlongZones(fill=None)}

    def _on(self, network: Network) -> Self:
        aligned = super()._on(network)
        if not is_table(self.slope):
            return aligned
        # A table may leave out the slope of a pair that has no trips.
        numpy: Any = jnp if is_traced(aligned.potential) else np
        unused = np.isnan(np.asarray(aligned.slope)) & (numpy.asarray(aligned.potential) == 0)
        return aligned._copy(slope=as_floats(numpy.where(unused, 0, aligned.slope)))

    @abc.abstractmethod
    def __call__(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        """The trips made at these costs."""

    @abc.abstractmethod
    def surplus(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        """Consumer surplus: the integral of demand from `od_cost` upwards."""

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each parameter."""
        for name, values in self._arguments().items():
            yield name, values, (values >= 0) & (values < jnp.inf), "finite and zero or more"


class LinearDemand(ElasticDemand):
    """`max(0, potential - slope * od_cost)` trips per zone pair."""

    @classmethod
    def _fitted(cls, trips: ZoneMatrix, cost: ZoneMatrix, response: ZoneMatrix) -> Self:
        return cls(trips * (1 + response), trips * response / cost)

    def _scaled(self, factor: float) -> Self:
        return self._rescaled(potential=factor * self.potential, slope=factor * self.slope)

    def __call__(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        trips = self.potential - self.slope * od_cost
        return jnp.where(trips < 0, 0, trips)

    def surplus(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        return _surplus(self(od_cost) ** 2 / 2, self.slope, self.potential * od_cost)


class ExponentialDemand(ElasticDemand):
    """`potential * exp(-slope * od_cost)` trips per zone pair."""

    @classmethod
    def _fitted(cls, trips: ZoneMatrix, cost: ZoneMatrix, response: ZoneMatrix) -> Self:
        return cls(trips * jnp.exp(response), response / cost)

    def _scaled(self, factor: float) -> Self:
        return self._rescaled(potential=factor * self.potential)

    def __call__(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        return self.potential * jnp.exp(-self.slope * od_cost)

    def surplus(self, od_cost: ZoneMatrix) -> ZoneMatrix:
        return _surplus(self(od_cost), self.slope, self.potential * od_cost)


def _surplus(numerator: Array, slope: Array, paid: Array) -> Array:
    """`numerator / slope`. Where demand is fixed its infinite constant is left out, leaving `-paid`."""
    return jnp.where(slope == 0, -paid, numerator / jnp.where(slope == 0, 1, slope))


def as_response(elasticity: Any, responds: Array, network: Network) -> Array:
    """Minus the elasticity of each pair that `responds`, and zero for the others."""
    if is_table(elasticity) or np.ndim(elasticity):
        elasticity = as_zone_matrix(elasticity, network, "elasticity", fill=None)
    response = jnp.where(responds, -jnp.broadcast_to(as_floats(elasticity, "elasticity"), responds.shape), 0)
    if not is_traced(response):
        values = np.asarray(response)
        wrong = np.argwhere(~((values >= 0) & (values < np.inf)))
        if len(wrong):
            origin, destination = network.zones[wrong[0][-2:]]
            raise InputError(
                f"elasticity is {-values[*wrong[0]]:g} from zone {origin} to zone {destination}. Trips "
                "fall as their cost rises, so it must be finite and zero or less, such as -0.3."
            )
    return response


def require_base_case(eq: Any) -> None:
    if not hasattr(eq, "od_cost"):
        raise InputError(f"through takes the result of jt.solve, not a {type(eq).__name__}.")
    if eq.gap.ndim:
        raise InputError("through takes one equilibrium, not a batch. Pick a member, as in results[0].")
    if not is_traced(eq.converged) and not eq.converged:
        raise InputError(f"The base case is no equilibrium ({eq.status}).")


def _base_case(eq: Any, user_class: str | None, period: str | None) -> tuple[ZoneMatrix, ZoneMatrix]:
    """One class's trips and their costs."""
    require_base_case(eq)
    if period not in (eq.period_names or [None]):
        raise InputError(
            f"period is {period!r}, but the periods are {list(eq.period_names) or 'none'}. "
            "For the trips of a whole day, use jt.TimeChoice.through."
        )
    if period is not None:
        trips, cost = _base_case(eq[period], user_class, None)
        return eq.hours[eq.period_names.index(period)] * trips, cost
    names = list(eq.class_names)
    if user_class not in names and (user_class is not None or len(names) > 1):
        raise InputError(f"user_class is {user_class!r}, but the classes are {names or 'none'}.")
    if not names:
        return eq.demand, eq.od_cost
    position = 0 if user_class is None else names.index(user_class)
    return eq.demand[position], eq.od_cost[position]


class _Share(eqx.Module):
    """A fraction of a demand given as tables, which cannot be scaled until the zones are known."""

    whole: Any
    factor: float = eqx.field(static=True)


def share_of(demand: Any, factor: Any) -> Any:
    """`factor` times the trips of a demand in any form. A built-in function scales its parameters."""
    in_tables = isinstance(demand, Aligned) and any(map(is_table, demand._arguments().values()))
    if in_tables or is_table(demand) or isinstance(demand, _Share):
        return _Share(demand, factor)
    if hasattr(demand, "_scaled"):
        return demand._scaled(factor)
    if callable(demand):
        return jax.tree_util.Partial(_times, as_floats(factor), as_pytree(demand))
    trips = as_floats(demand, "demand")
    return factor * trips if is_traced((factor, trips)) else as_floats(np.asarray(factor) * np.asarray(trips))


def _times(factor: Array, demand: Callable[[ZoneMatrix], ZoneMatrix], od_cost: ZoneMatrix) -> ZoneMatrix:
    return factor * demand(od_cost)


def as_demand(demand: Any, network: Network) -> Demand:
    """A demand matrix along `network.zones`, or a demand function as a pytree."""
    if isinstance(demand, _Share):
        return share_of(as_demand(demand.whole, network), demand.factor)
    return (
        as_pytree(aligned_function(demand, network)) if callable(demand) else as_zone_matrix(demand, network)
    )


class DemandAxis(AlongZones):
    """For a field that holds a demand matrix or function."""

    takes_number = False

    def align(self, values: Any, name: str, network: Network) -> Demand:
        return as_demand(values, network)

    def carry(self, values: Any, name: str, transfer: Transfer) -> Demand:
        if callable(values):
            return carried_function(values, name, transfer, of_zones=True)
        return super().carry(values, name, transfer)
