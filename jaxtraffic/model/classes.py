"""Groups of users who share the roads but see different costs."""

from numbers import Integral
from statistics import NormalDist
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import is_traced
from .._records import as_pytree
from ..errors import InputError
from ..labels.links import as_choice
from .alignment.aligned import Aligned
from .alignment.axes import AlongLinks, Axis, ChosenLinks, as_parameter
from .demand import DemandAxis, share_of
from .values import as_floats


class UserClass(Aligned):
    """A class of vehicles with its own demand.

    Args:
        demand: Vehicles per zone pair: a matrix, a labelled table, or a function of this class's costs.
        name: For tables and messages. By default, its position from 1.
        value_of_time: Money per unit of time. The class sees a toll as `toll / value_of_time`. By default
            it is the problem's, or else 1.
        pce: The car units that one vehicle adds to a link's flow.
        banned: Links that it may not use: ids, `(tail, head)` pairs or a mask.
        tolls: Per link and vehicle, paid on top of the problem's tolls and those passed to `solve`.
        operating_cost: Money per link and vehicle, such as fuel. It is nobody's revenue.
        relative: Whether `value_of_time` is a multiple of that of the problem which the class joins.
    """

    demand: Any
    name: str | None = eqx.field(static=True)
    value_of_time: Float[Array, ""]
    pce: Float[Array, ""]
    banned: tuple[Any, ...] = eqx.field(static=True)
    tolls: Float[Array, " link"] | None
    relative: bool = eqx.field(static=True)
    operating_cost: Float[Array, " link"] | None

    def __init__(
        self,
        demand: Any,
        name: str | None = None,
        value_of_time: Any = None,
        pce: Any = 1.0,
        banned: Any = None,
        tolls: Any = None,
        *,
        operating_cost: Any = None,
        relative: bool = False,
    ):
        self.demand = as_pytree(demand) if callable(demand) and not isinstance(demand, Aligned) else demand
        self.name = name
        self.value_of_time = as_floats(1.0 if value_of_time is None else value_of_time, "value_of_time")
        self.relative = relative or value_of_time is None
        self.pce = as_floats(pce, "pce")
        self._set_fields(
            banned=() if banned is None else as_choice(banned),
            tolls=None if tolls is None else as_parameter(tolls, "tolls"),
            operating_cost=None if operating_cost is None else as_parameter(operating_cost, "operating_cost"),
        )

    def _axes(self) -> dict[str, Axis]:
        columns = f"operating_cost_{self.name}", "operating_cost"
        return {
            "demand": DemandAxis(),
            "banned": ChosenLinks(),
            "tolls": AlongLinks(fill=0.0),
            "operating_cost": AlongLinks(fill=0.0, columns=columns, by_length=True),
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. A new `value_of_time` is in money, unless `relative` is given."""
        return super().replace(**({"relative": False} if "value_of_time" in changes else {}) | changes)

    def _valued_at(self, value_of_time: Array | None) -> Self:
        """This class with a value of time in money, in a problem whose own is `value_of_time`."""
        if not self.relative:
            return self
        own = self.value_of_time
        return self.replace(value_of_time=own if value_of_time is None else own * value_of_time)


def spread_value_of_time(user_class: UserClass, sigma: Any, bins: int = 5) -> list[UserClass]:
    """Split a class into equally large ones, whose values of time are lognormal about its own as the median.

    Each takes the median of its slice of the distribution. They are named `name_1` and so on, lowest first.

    Args:
        user_class: Its bins share its demand equally, and keep its `pce`, bans, tolls and operating cost.
        sigma: The standard deviation of the logarithm of the value of time. It may be differentiated.
        bins: How many classes to make.
    """
    if not isinstance(user_class, UserClass):
        raise InputError(
            f"user_class must be a jt.UserClass, not {type(user_class).__name__}. Make one with "
            "jt.UserClass(problem.demand, value_of_time=...)."
        )
    if isinstance(bins, bool) or not isinstance(bins, Integral) or bins < 1:
        raise InputError(f"bins is {bins!r}. It must be a whole number, one or more.")
    sigma = as_floats(sigma, "sigma")
    if sigma.ndim or not (is_traced(sigma) or 0 <= float(sigma) < np.inf):
        raise InputError(f"sigma is {sigma}. It must be one finite number, zero or more.")
    sigma = jnp.where(sigma < 0, jnp.nan, sigma)
    shared = user_class._rescaled(demand=share_of(user_class.demand, 1 / bins))
    return [
        shared.replace(
            name=None if user_class.name is None else f"{user_class.name}_{k + 1}",
            value_of_time=user_class.value_of_time * jnp.exp(sigma * NormalDist().inv_cdf((k + 0.5) / bins)),
            relative=user_class.relative,
        )
        for k in range(bins)
    ]
