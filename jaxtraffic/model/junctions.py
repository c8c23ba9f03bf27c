"""Priority junctions: the non-separable, asymmetric cost of Codina's TNTP test networks."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .alignment.aligned import Aligned, Layout
from .alignment.axes import Axis, parameters_along_links
from .alignment.transfer import Transfer
from .cost import BPR, PerLink, Requirement, saturation
from .network import Network
from .values import as_link_parameter


class PriorityJunctions(Aligned):
    """BPR on links with priority. The others wait for the priority links that enter the same node.

    With `x = flow / (hours * capacity)`, a link with priority takes `free_time * (1 + b * x ** power)`.
    One that gives way takes `free_time + log(1 + exp(theta * slope * (s - 1))) / theta`, where `s` is its
    own `x` plus that of the priority links at its head. The Jacobian is not symmetric, so there is no
    Beckmann objective.

    Args:
        network: It says which links meet.
        gives_way: The links without priority: ids, `(tail, head)` pairs or a mask. Stored as a mask.
        free_time, capacity, b, power: As in `BPR`, with capacity per hour.
        hours: The length of the period that the demand covers.
        theta: How sharply the delay sets in around saturation.
        slope: The delay per unit of `s` well beyond saturation.
    """

    network: Network
    gives_way: tuple[bool, ...] = eqx.field(static=True, repr=False)
    free_time: PerLink
    capacity: PerLink
    b: PerLink
    power: PerLink
    hours: Float[Array, ""]
    theta: PerLink
    slope: PerLink

    def __init__(
        self,
        network: Network,
        gives_way: Any,
        free_time: Any,
        capacity: Any,
        b: Any = 0.1,
        power: Any = 1.5,
        hours: Any = 1.0,
        theta: Any = 0.2,
        slope: Any = 4.0,
    ):
        self.network = network
        self.gives_way = tuple(np.isin(np.arange(network.num_links), network.link_index(gives_way)).tolist())
        self.free_time = as_link_parameter(free_time, "free_time", network)
        self.capacity = as_link_parameter(capacity, "capacity", network)
        self.b = as_link_parameter(b, "b", network)
        self.power = as_link_parameter(power, "power", network)
        self.hours = as_link_parameter(hours, "hours", network)
        self.theta = as_link_parameter(theta, "theta", network)
        self.slope = as_link_parameter(slope, "slope", network)
        self._layout = Layout(network, frozenset(self._axes()))

    def _axes(self) -> dict[str, Axis]:
        axes = parameters_along_links(type(self))
        return {name: axis for name, axis in axes.items() if name not in ("network", "gives_way")}

    def _on(self, network: Network) -> Self:
        return self if network == self.network else self._carried(Transfer(self.network, network))

    def _carried(self, transfer: Transfer) -> Self:
        gives_way = transfer.link_values(np.array(self.gives_way), "gives_way").astype(bool)
        return super()._carried(transfer).replace(gives_way=gives_way, network=transfer.new)

    def __call__(self, flow: PerLink) -> PerLink:
        gives_way, junction = np.array(self.gives_way), self.network.head_index
        load = saturation(flow / self.hours, self.capacity)
        priority_load = jax.ops.segment_sum(jnp.where(gives_way, 0, load), junction, self.network.num_nodes)
        delay = jax.nn.softplus(self.theta * self.slope * (load + priority_load[junction] - 1)) / self.theta
        return jnp.where(gives_way, self.free_time + delay, self._with_priority(flow / self.hours))

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each parameter."""
        yield from self._with_priority._requirements()
        has_room = (self.capacity > 0) | jnp.isinf(self.free_time)
        yield "capacity", self.capacity, has_room, "positive; to close a link, make its free_time inf"
        for name, values in [("hours", self.hours), ("theta", self.theta)]:
            yield name, values, (values > 0) & jnp.isfinite(values), "finite and positive"
        yield "slope", self.slope, (self.slope >= 0) & jnp.isfinite(self.slope), "finite and zero or more"

    @property
    def _with_priority(self) -> BPR:
        return BPR(self.free_time, self.capacity, self.b, self.power)
