"""A result's externalities. Drivers do not see them, so they follow from its times and need no solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import Hoisted, hoist, program
from ..errors import InputError
from ..model.cost import PerLink
from ..model.problem import Problem
from .solved import Solved


def externality_fields(problem: Problem, fields: dict[str, Any]) -> dict[str, Any]:
    """The further fields of a result with these `time` and `class_flow`, which may have leading axes."""
    if not (parts := problem.externalities):
        return {}
    time, classes = fields["time"], [str(users.name) for users in problem._users]

    def terms(time: PerLink) -> tuple[Array, Array]:
        amounts = [each._per_vehicle(time, classes) for each in parts]
        return jnp.stack(amounts), jnp.stack([each.price for each in parts])

    hoisted = hoist(terms, jax.ShapeDtypeStruct(time.shape[-1:], time.dtype), floats=True)
    amount, price = _evaluated(hoisted, time, fields["class_flow"])
    names = tuple(each.name for each in parts)
    return {"externality_names": names, "externality_amount": amount, "externality_price": price}


@program
def _evaluated(
    terms: Hoisted, time: Float[Array, "... link"], vehicles: Float[Array, "... user link"]
) -> tuple[Array, Array]:
    if time.ndim > 1:
        return jax.vmap(lambda *member: _evaluated(terms, *member))(time, vehicles)
    amount, price = terms(time)
    return jnp.where(jnp.isfinite(amount), amount, jnp.where(vehicles[None] == 0, 0, jnp.nan)), price


def require_known_amounts(result: Solved) -> None:
    """Name a link in use on which a user's function gave no finite amount."""
    for *leading, part, _, link in np.argwhere(np.isnan(np.asarray(result.externality_amount)))[:1]:
        raise InputError(
            f"The amount of {result.externality_names[part]} is not finite on "
            f"{result.network.describe_link(link)}, whose time is {result.time[(*leading, link)]:g}. "
            "Make its function finite there, for example with jnp.clip on the speed."
        )
