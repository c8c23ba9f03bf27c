"""Ways to pay, among which each trip picks the cheapest."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import is_traced
from ..errors import InputError
from ..labels.links import as_choice
from .alignment.aligned import Aligned
from .alignment.axes import AlongLinks, Axis, ChosenLinks, as_parameter
from .cost import Requirement, not_negative, toll_requirement
from .network import Network
from .values import as_floats, as_link_parameter


class Tariff(Aligned):
    """One way to pay for a trip. Each trip travels under whichever tariff is cheapest for it.

    Args:
        fee: Paid once per trip.
        tolls: Per link and vehicle, on top of the tolls passed to `solve`. Infinity is a ban.
        banned: Links that it does not allow: ids, `(tail, head)` pairs or a mask.
        name: For tables and messages. By default, its position from 1.
    """

    fee: Float[Array, ""]
    tolls: Float[Array, " link"] | None
    banned: tuple[Any, ...] = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(self, fee: Any = 0.0, tolls: Any = None, banned: Any = (), name: str | None = None):
        self.fee = as_floats(fee, "fee")
        self._set_fields(
            tolls=None if tolls is None else as_parameter(tolls, "tolls"),
            banned=() if banned is None else as_choice(banned),
        )
        self.name = name
        if self.fee.ndim:
            raise InputError(f"fee has shape {self.fee.shape}. It must be a number; tolls go by link.")

    def _link_tolls(self, network: Network) -> Any:
        """The toll on each link, with infinity where it is banned."""
        aligned = self._on(network)
        tolls = 0.0 if aligned.tolls is None else as_link_parameter(aligned.tolls, "tolls", network)
        is_banned = np.isin(np.arange(network.num_links), network.link_index(aligned.banned))
        return (jnp if is_traced(tolls) else np).where(is_banned, np.inf, tolls)

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each number."""
        yield not_negative("fee", self.fee)
        if self.tolls is not None:
            yield toll_requirement("The toll", self.tolls)

    def _axes(self) -> dict[str, Axis]:
        return {"tolls": AlongLinks(fill=0.0), "banned": ChosenLinks()}
