"""Limits on flow, which a solve meets by finding a price for each."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._programs import is_traced
from ..errors import InputError
from ..labels.ids import Rows, gather, repeated
from ..labels.index import Labelled
from ..labels.links import as_choice, beside
from .alignment.aligned import Aligned
from .alignment.axes import AlongLinks, Axis, ChosenLinks, as_parameter
from .alignment.transfer import Transfer
from .by_period import number_by_period, value_during
from .cost import Requirement, not_negative
from .network import Network
from .values import as_floats


class Cap(Aligned):
    """Holds the sum of `weights * flow` over some links to at most `limit`, by the least price that does so.

    Args:
        limit: Zero or more. Infinity never binds. With periods it holds in each, per hour; a dict by period
            sets it for those that it names.
        links: Ids, `(tail, head)` pairs or a mask. By default all, also those that are added later.
        weights: A number, one per link of the network, or one for each of `links`. Each car unit pays its
            link's weight times the price. In a problem they are a number or follow `links`.
        name: For tables and messages. By default, its position from 1.
    """

    limit: Any
    links: tuple[Any, ...] | None = eqx.field(static=True)
    weights: Float[Array, "*chosen"]
    name: str | None = eqx.field(static=True)

    def __init__(self, limit: Any, links: Any = None, *, weights: Any = 1.0, name: str | None = None):
        self.limit = number_by_period(limit, "limit", "make a Cap for each limit")
        self._set_fields(
            links=None if links is None else as_choice(links),
            weights=as_parameter(beside(links, weights), "weights"),
        )
        self.name = name

    def _during(self, period: str) -> Self:
        return self._copy(limit=value_during(self.limit, period, np.inf))

    def _terms(self, network: Network) -> tuple[Rows, Any]:
        """The rows of the cap's links, and the weight of each."""
        aligned = self if self._layout.network is network and not self._layout.labels else self._on(network)
        rows, numpy = network.link_index(aligned.links), jnp if is_traced(aligned.weights) else np
        return rows, numpy.broadcast_to(aligned.weights, rows.shape)

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each number."""
        for limit in jax.tree.leaves(self.limit):
            yield "limit", limit, limit >= 0, "zero or more; inf never binds"
        yield not_negative("The weight", self.weights)

    def _axes(self) -> dict[str, Axis]:
        return {"weights": AlongLinks()} if self.links is None else {"links": ChosenLinks()}

    def _on(self, network: Network) -> Self:
        weights = self._arguments()["weights"]
        if self.links is None and isinstance(weights, Labelled):
            return self._aligned_with(
                network, {"weights": as_floats(network.in_link_order(weights, "weights", fill=0.0))}
            )
        aligned = super()._on(network)
        rows = network.link_index(aligned.links)
        if (twice := repeated(rows)) is not None:
            raise InputError(f"A cap lists {network.describe_link(twice)} twice. List it once.")
        if isinstance(weights, Labelled):
            return aligned._weighted(network.in_link_order(weights, "weights", among=rows), rows, network)
        weights, is_in_order = aligned.weights, np.array_equal(rows, np.arange(network.num_links))
        if (
            weights.shape == rows.shape == (network.num_links,)
            and not is_in_order
            and "links" not in self._layout.aligned
        ):
            raise InputError(
                "A cap lists every link, in an order of its own, so its weights could follow either order. "
                "Leave out links, or give weights as a dict by link."
            )
        if weights.shape in [(), rows.shape]:
            return aligned._weighted(weights, rows, network)
        if weights.shape != (network.num_links,):
            raise InputError(
                f"weights has shape {weights.shape}, but the cap has {len(rows):,} of the network's "
                f"{network.num_links:,} links."
            )
        return aligned._weighted(gather(weights, rows), rows, network)

    def _carried(self, transfer: Transfer) -> Self:
        moved = super()._carried(transfer)
        if self.links is None or not self.weights.ndim:
            return moved
        rows = transfer.rows(transfer.old.link_index(self.links), "A cap")
        return moved._weighted(gather(self.weights, np.flatnonzero(rows >= 0)), rows[rows >= 0], transfer.new)

    def _weighted(self, weights: Any, rows: Rows, network: Network) -> Self:
        """A copy with a weight for each of `rows`. A cap on all links lists them in the network's order."""
        if self.links is None or len(rows) < network.num_links or not np.ndim(weights):
            return self._aligned_with(network, {"weights": as_floats(weights)})
        ordered = {
            "weights": as_floats(gather(weights, np.argsort(rows))),
            "links": tuple(network.link_ids.tolist()),
        }
        return self._aligned_with(network, ordered)
