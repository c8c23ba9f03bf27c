"""Ways to pay, among which each trip picks the cheapest."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._programs import is_traced
from ..labels.index import is_table
from ..labels.links import as_choice
from .alignment.aligned import Aligned
from .alignment.axes import AlongLinks, Axis, ChosenLinks, ForEachKey, as_parameter
from .by_period import number_by_period, value_during
from .cost import Requirement, not_negative, toll_requirement
from .network import Network
from .values import as_floats, as_link_parameter


class Tariff(Aligned):
    """One way to pay for a trip. Each trip travels under whichever tariff is cheapest for it.

    `fee` and `tolls` may each be a dict by period, and are zero in a period that it leaves out.

    Args:
        fee: Paid once per trip.
        tolls: Per link and vehicle, on top of the tolls passed to `solve`. Infinity is a ban.
        banned: Links that it does not allow: ids, `(tail, head)` pairs or a mask.
        name: For tables and messages. By default, its position from 1.
    """

    fee: Any
    tolls: Any
    banned: tuple[Any, ...] = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(self, fee: Any = 0.0, tolls: Any = None, banned: Any = (), name: str | None = None):
        self.fee = number_by_period(fee, "fee", "tolls go by link")
        if isinstance(tolls, Mapping) and any(is_table(each) or np.ndim(each) for each in tolls.values()):
            tolls = {p: each if is_table(each) else as_floats(each, "tolls") for p, each in tolls.items()}
        elif tolls is not None:
            tolls = as_parameter(tolls, "tolls")
        self._set_fields(tolls=tolls, banned=() if banned is None else as_choice(banned))
        self.name = name

    def _during(self, period: str) -> Self:
        return self._copy(
            fee=value_during(self.fee, period, 0.0), tolls=value_during(self.tolls, period, 0.0)
        )

    def _link_tolls(self, network: Network) -> Any:
        """The toll on each link, with infinity where it is banned."""
        aligned = self._on(network)
        tolls = 0.0 if aligned.tolls is None else as_link_parameter(aligned.tolls, "tolls", network)
        is_banned = np.isin(np.arange(network.num_links), network.link_index(aligned.banned))
        return (jnp if is_traced(tolls) else np).where(is_banned, np.inf, tolls)

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each number."""
        yield from (not_negative("fee", fee) for fee in jax.tree.leaves(self.fee))
        yield from (toll_requirement("The toll", tolls) for tolls in jax.tree.leaves(self.tolls))

    def _axes(self) -> dict[str, Axis]:
        return {"tolls": ForEachKey(AlongLinks(fill=0.0)), "banned": ChosenLinks()}
