"""The choice of when to travel: a logit over the periods of the day."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._programs import is_traced
from ..errors import InputError
from ..labels.index import is_labelled, is_table
from .alignment.aligned import Aligned
from .alignment.axes import AlongZones, Axis
from .alignment.transfer import Transfer
from .alignment.zones import as_zone_matrix
from .by_period import in_period_order
from .choice_demand import as_theta, prohibitive_cost, theta_requirement
from .cost import Requirement, finite_or_zero, not_negative
from .demand import as_response, require_base_case
from .network import Network
from .values import as_floats

ByPair = Float[Array, "user zone zone"]
ByPeriod = Float[Array, "period user zone zone"]
Hours = Float[Array, " period"]

_LEAST_SHARE = 1e-6  # No finite cost gives a period none of the trips.


class TimeChoice(Aligned):
    """A logit choice of the period in which to travel. `TimeChoice.through` fits it to a base year.

    A pair's trips of the day go to each period in proportion to `hours * exp(-theta * (od_cost + penalty))`.
    The surplus is the logsum.

    Args:
        theta: The weight of one unit of cost.
        penalty: What makes a period less attractive, as a cost; infinity rules it out. One per period, or per
            period and pair, or per period, class and pair. A dict by period may hold numbers or tables.
        slope, reference: The day's trips are those of the periods, times
            `exp(-slope * (logsum cost - reference))`. Each is a number, per pair, or per class and pair.
        periods: The names along the first axis of `penalty`. By default they are the problem's.
    """

    theta: Float[Array, ""]
    penalty: Any
    slope: Any
    reference: Any
    periods: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        theta: Any,
        penalty: Any = 0.0,
        *,
        slope: Any = 0.0,
        reference: Any = 0.0,
        periods: Sequence[str] | None = None,
    ):
        self.theta = as_theta(theta)
        by_name = is_labelled(penalty) or (isinstance(penalty, list | tuple) and any(map(is_table, penalty)))
        self.penalty = penalty if by_name else as_floats(penalty, "penalty")
        self.slope, self.reference = as_floats(slope, "slope"), as_floats(reference, "reference")
        self.periods = None if periods is None else tuple(periods)

    @classmethod
    def through(cls, base: Any, theta: Any, elasticity: Any = 0.0) -> "TimeChoice":
        """The choice that gives a day's trips in each period at its costs, and that day's surplus too.

        Args:
            base: The result of solving a problem with periods.
            theta: The weight of one unit of cost, such as 0.08 per minute.
            elasticity: Of a pair's trips of the day, with respect to its mean cost in `base`, such as -0.3.
                A number, a zone matrix or a table of zone pairs.
        """
        require_base_case(base)
        if not base.period_names:
            raise InputError("TimeChoice.through takes the result of a problem with periods.")
        has_route = np.isfinite(np.asarray(base.od_cost)) if not is_traced(base) else None
        if has_route is not None and np.any(base.unassigned) and (has_route != has_route[:1]).any():
            raise InputError(
                "The base case left out trips that have no route, and a choice of time would move them to "
                "another period. Remove them from the demand, or open a route."
            )
        theta, hours = as_theta(theta), jnp.expand_dims(base.hours, range(1, base.demand.ndim))
        day = (hours * base.demand).sum(0)
        share = base.demand / jnp.where(day > 0, day, 1)[None]
        cost = finite_or_zero(base.od_cost)
        mean = (hours * share * cost).sum(0)
        # With this constant, the logsum cost in the base case is the mean cost.
        fitted = mean[None] - cost - jnp.log(jnp.where(share > 0, share, 1)) / theta
        penalty = jnp.where(share > 0, fitted, jnp.where(day[None] > 0, jnp.inf, 0))
        response = as_response(elasticity, mean > 0, base.network)
        choice = cls(theta, penalty, slope=response / jnp.where(mean > 0, mean, 1), reference=mean)
        return choice._copy(periods=base.period_names)._on(base.network)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. A new `penalty` follows the problem's periods."""
        return super().replace(**({"periods": None} if "penalty" in changes else {}) | changes)

    def _axes(self) -> dict[str, Axis]:
        return dict.fromkeys(("penalty", "slope", "reference"), _LastAxesAlongZones(fill=None))

    def _joined(self, network: Network, periods: Sequence[str], classes: int) -> Self:
        """Aligned with a problem, with `penalty` as an array in the order of its periods."""
        penalty = self.penalty
        if is_labelled(penalty):
            penalty = in_period_order(penalty, periods, "penalty", fill=0.0)
        elif self.periods not in (None, tuple(periods)) and np.ndim(penalty):
            if sorted(self.periods) != sorted(periods):
                raise InputError(
                    f"The time choice is for the periods {list(self.periods)}, but the problem has "
                    f"{list(periods)}. Make it again for these, or pass time_choice=None."
                )
            penalty = penalty[np.array([self.periods.index(name) for name in periods])]
        if isinstance(penalty, list | tuple):
            rows = [
                as_zone_matrix(row, network, "penalty", None) if is_table(row) else row for row in penalty
            ]
            penalty = jnp.stack(jnp.broadcast_arrays(*(as_floats(row, "penalty") for row in rows)))
        choice = self._copy(penalty=penalty, periods=tuple(periods))._on(network)
        pair = (network.num_zones,) * 2
        by_pair = [(), pair, (max(classes, 1), *pair)]
        shapes = {"penalty": [(), *((len(periods), *shape) for shape in by_pair)]}
        for name in self._axes():
            if (shape := getattr(choice, name).shape) not in (allowed := shapes.get(name, by_pair)):
                raise InputError(
                    f"{name} of the time choice has shape {shape}. With these periods, classes and zones it "
                    f"must be a number, or of shape {' or '.join(map(str, allowed[1:]))}."
                )
        return choice

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each parameter."""
        yield theta_requirement(self.theta)
        penalty = (
            jnp.min(self.penalty, 0) if is_traced(self.penalty) else np.min(np.atleast_1d(self.penalty), 0)
        )
        yield "The least penalty", penalty, abs(penalty) < np.inf, "finite, so that some period can be chosen"
        yield not_negative("slope", self.slope)
        yield "reference", self.reference, abs(self.reference) < np.inf, "finite"

    def _trips(self, day: ByPair, hours: Hours, od_cost: ByPeriod) -> ByPeriod:
        """The trips per hour in each period, if the periods state `day` in all."""
        share, rise, _ = self._choose(hours, od_cost)
        made = day * jnp.exp(-jnp.broadcast_to(self.slope, day.shape) * rise)
        return made[None] * share / hours[:, None, None, None]

    def _surplus(self, day: ByPair, hours: Hours, od_cost: ByPeriod) -> ByPair:
        """In units of cost. At the reference cost it is that of fixed demand, whatever the slope."""
        _, rise, has_route = self._choose(hours, od_cost)
        slope, reference = (jnp.broadcast_to(each, day.shape) for each in (self.slope, self.reference))
        # The second term gives the derivative in a slope of zero.
        fixed = jnp.where(has_route, rise * (slope * jnp.where(has_route, rise, 0) / 2 - 1), reference)
        elastic = jnp.expm1(-slope * rise) / jnp.where(slope > 0, slope, 1)
        return day * (jnp.where(slope > 0, elastic, fixed) - reference)

    def _costs_giving(self, trips: ByPeriod, hours: Hours, near: ByPeriod) -> ByPeriod:
        """The inverse of `_trips`. Where that leaves a pair's level of cost open, it is that of `near`."""
        day = jnp.tensordot(hours, trips, 1)
        share = trips / jnp.where(day > 0, day, 1)[None]
        offset = finite_or_zero(self._penalty()) + jnp.log(jnp.maximum(share, _LEAST_SHARE)) / self.theta
        slope, reference = (jnp.broadcast_to(each, day.shape) for each in (self.slope, self.reference))
        level = jnp.where(slope > 0, reference, jnp.tensordot(hours, share * (near + offset), 1))
        return jnp.where(day[None] > 0, level[None] - offset, near)

    def _penalty(self) -> ByPeriod:
        """With all four axes, some of which may have length one."""
        return jnp.expand_dims(
            self.penalty, {0: (0, 1, 2, 3), 1: (1, 2, 3), 3: (1,), 4: ()}[self.penalty.ndim]
        )

    def _choose(
        self, hours: Hours, od_cost: ByPeriod
    ) -> tuple[ByPeriod, ByPair, Bool[Array, "user zone zone"]]:
        """Each period's share, the logsum cost less the reference, and whether any period has a route."""
        penalty, far = self._penalty(), prohibitive_cost(od_cost.dtype)
        is_open = penalty < jnp.inf
        is_usable = is_open & ~(od_cost >= far)
        has_route = reduce(jnp.logical_or, is_usable)
        cost = jnp.where(is_usable, od_cost + finite_or_zero(penalty), 0)
        # Trips without a route in any period stay in, so that a solve reports them as unreachable.
        counts = is_usable | (is_open & ~has_route[None])
        utility = jnp.where(counts, jnp.log(hours)[:, None, None, None] - self.theta * cost, -jnp.inf)
        # Period by period, as XLA is several times slower at reducing along the first axis.
        best = lax.stop_gradient(reduce(jnp.maximum, utility))
        weight = jnp.exp(utility - best[None])
        total = reduce(jnp.add, weight)
        rise = -(best + jnp.log(total)) / self.theta - jnp.broadcast_to(self.reference, total.shape)
        return weight / total[None], jnp.where(has_route, rise, far), has_route


class _LastAxesAlongZones(AlongZones):
    """Numbers by pair of zones, after any axes for periods and classes."""

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        if isinstance(values, Mapping) or np.ndim(values) < 2 or transfer.keeps_zones:
            return values
        matrices = values.reshape(-1, *values.shape[-2:])
        carried = jnp.stack(
            [transfer.zone_values(each, f"{name} of the time choice", 2) for each in matrices]
        )
        return carried.reshape(*values.shape[:-2], *carried.shape[1:])
