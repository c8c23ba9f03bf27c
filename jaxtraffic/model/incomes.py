"""One class of users as several, with values of time from a lognormal distribution."""

from numbers import Integral
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._programs import is_traced
from ..errors import InputError
from .classes import UserClass
from .demand import share_of
from .values import as_floats


def spread_value_of_time(user_class: UserClass, sigma: Any, bins: int = 5) -> list[UserClass]:
    """Split a class into equally large ones, whose values of time are lognormal about its own as the median.

    Each takes the median of its slice of the distribution. They are named `name_1` and so on, lowest first.

    Args:
        user_class: Its bins share its demand equally, and keep its `pce`, bans and tolls.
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
