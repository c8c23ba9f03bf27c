"""Cost and demand functions, built in or the user's own, on their way to a network."""

from typing import Any

import jax

from ..._programs import hoist
from ...errors import InputError
from ..network import Network
from .aligned import Aligned
from .transfer import Transfer


def laid_along(function: Any, network: Network) -> Any:
    """A function with every built-in part that it is or holds laid along `network`."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Aligned)

    if not any(map(is_part, jax.tree.leaves(function, is_part))):
        return function
    return jax.tree.map(lambda node: node.on(network) if is_part(node) else node, function, is_leaf=is_part)


def carried_function(function: Any, name: str, transfer: Transfer, *, of_zones: bool = False) -> Any:
    """A cost or demand function on another network. One's own follows only if it treats all alike."""
    if isinstance(function, Aligned):
        return function.carried(transfer)
    size = (transfer.old.num_zones + 2,) * 2 if of_zones else (transfer.old.num_links + 2,)
    if _treats_all_alike(function, size) or (transfer.keeps_zones if of_zones else transfer.keeps_links):
        return function
    raise InputError(
        f"{name} is a function of your own, {function_name(function)}, whose values cannot follow their "
        f"{'zones' if of_zones else 'links'} to another network. "
        "Write it for the new network, and pass both to replace."
    )


def function_name(function: Any) -> str:
    function = getattr(function, "function", function)
    return getattr(function, "__name__", type(function).__name__)


def _treats_all_alike(function: Any, foreign_shape: tuple[int, ...]) -> bool:
    """Such a function is elementwise, and takes an argument that fits none of the network's arrays."""
    try:
        traced = hoist(function, jax.ShapeDtypeStruct(foreign_shape, jax.numpy.result_type(float)))
    except (TypeError, ValueError, IndexError, AssertionError):
        return False
    # An array made to the argument's size, such as a range, could still tell the links apart.
    return traced.is_elementwise and not traced.uses("iota", "scatter")
