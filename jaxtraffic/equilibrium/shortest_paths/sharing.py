"""One solve on several devices, each with a block of the origins.

Within `shared`, an array whose last axis is the origin holds only that device's own. Zone matrices and all
that is by arc are whole and alike on every device, so the loops on demand and caps need not change.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..._programs import is_traced, quick_jit
from ...mcp.linear.parts import Parts
from ..resizing import aligned_zeros
from .arc_map import ArcMap
from .graph import Devices, Graph

_AXIS = "origin"
_PARTS = Parts(_AXIS)
ALIKE = PartitionSpec()
BY_ORIGIN = PartitionSpec(None, None, _AXIS)
STACKED = PartitionSpec(_AXIS)
"""For values that differ by device and are never combined. They leave by `stack` and return by `unstack`."""


def shared(function: Callable[..., Any], devices: Devices, takes: tuple, gives: Any) -> Callable[..., Any]:
    """`function` on every device, where each graph among its arguments has only that device's origins."""
    if not devices:
        return function

    def on_one_device(*arguments: PyTree) -> PyTree:
        return function(*jax.tree.map(_own_part, arguments, is_leaf=lambda each: isinstance(each, Graph)))

    return jax.shard_map(on_one_device, mesh=_mesh(devices), in_specs=takes, out_specs=gives, check_vma=False)


def stack(own: PyTree, devices: Devices) -> PyTree:
    return jax.tree.map(lambda values: values[None], own) if devices else own


def unstack(stacked: PyTree, devices: Devices) -> PyTree:
    return jax.tree.map(lambda values: values[0], stacked) if devices else stacked


def in_blocks(flows: Array, devices: Devices) -> Array:
    """With further origins that have no flow, so that every device gets as many."""
    if flows.shape[-1] % len(devices) == 0:
        return flows
    # XLA's own partitioner fails on some axes that do not divide evenly, so it is shown none.
    return shared(lambda whole: _PARTS.own(whole, axis=2), devices, (ALIKE,), BY_ORIGIN)(flows)


def without_further_origins(flows: Array, graph: Graph) -> Array:
    """The inverse of `in_blocks`. JAX cannot hold blocks of unequal size, so those are joined."""
    if flows.shape[-1] == graph.num_zones:
        return flows
    if is_traced(flows) or not flows.is_fully_addressable:
        return _gathered_alone(flows, graph)
    # One copy, where gathering makes three on each device.
    whole = aligned_zeros((*flows.shape[:-1], graph.num_zones), flows.dtype)
    for shard in flows.addressable_shards:
        block = whole[shard.index]
        block[...] = np.asarray(shard.data)[..., : block.shape[-1]]
    return jax.device_put(whole)


def gathered(values: Array, graph: Graph) -> Array:
    """The values of all the origins, on every device."""
    if not graph.devices:
        return values
    gather = shared(
        lambda own: _PARTS.whole(own, graph.num_zones, axis=2), graph.devices, (BY_ORIGIN,), ALIKE
    )
    return gather(values)


_gathered_alone = quick_jit(gathered)


def on_plain_arcs(flows: Array, graph: Graph) -> Array:
    """Each device unfolds its own flows. XLA's partitioner would copy them once more."""
    return shared(ArcMap.to_plain, graph.devices, (ALIKE, BY_ORIGIN), BY_ORIGIN)(graph.arc_map, flows)


def everywhere(values: PyTree, devices: Devices) -> PyTree:
    return lax.with_sharding_constraint(values, NamedSharding(_mesh(devices), ALIKE))


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def _own_part(graph: Any) -> Any:
    """A further origin starts where the last zone does, and has no trips."""
    if not isinstance(graph, Graph) or not graph.devices:
        return graph
    return replace(graph, source=_PARTS.own(graph.source, axis=0, fill="edge"), devices=(), parts=_PARTS)
