"""Drivers who do not all take a cheapest route."""

from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..errors import InputError, require_choice
from .cost import Requirement
from .values import Editable, as_floats


class Logit(Editable):
    """Logit route choice: a route's share of its pair's trips is proportional to `exp(-theta * cost)`.

    Args:
        theta: Per unit of cost. The larger it is, the more closely drivers keep to the cheapest routes.
        routes: `"efficient"` routes lead ever farther from their origin, by time at zero flow plus fixed
            cost. `"all"` includes routes with loops, and is refused if their sum diverges.
    """

    theta: Float[Array, ""]
    routes: str = eqx.field(static=True)

    def __init__(self, theta: Any, routes: Literal["efficient", "all"] = "efficient"):
        require_choice("routes", routes, ("efficient", "all"))
        self.theta = as_floats(theta, "theta")
        self.routes = routes
        if self.theta.ndim:
            raise InputError(f"theta has shape {self.theta.shape}. It must be a number.")

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each number."""
        holds = (self.theta > 0) & (self.theta < jnp.inf)
        yield "theta", self.theta, holds, "finite and positive; for cheapest routes, leave out route_choice"
