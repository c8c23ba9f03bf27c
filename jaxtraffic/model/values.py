"""Conversion of users' numbers to arrays, and the base of the model's immutable objects."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._forking import claim_jax
from .._programs import is_traced
from ..errors import InputError
from ..labels.links import LinkIndex


def as_floats(values: Any, name: str = "a value") -> Array:
    """`values` as a JAX array of the default float type. Numbers that the type would lose are refused."""
    claim_jax()
    if isinstance(values, jax.Array) and values.dtype == jnp.result_type(float) and not values.weak_type:
        return values  # Under a derivative, even a conversion that changes nothing is slow.
    if isinstance(values, jax.Array) or is_traced(values):
        return jnp.asarray(values, float)
    exact = on_host(values, name)
    limits = np.finfo(jnp.result_type(float))
    size = np.abs(exact[np.isfinite(exact) & (exact != 0)])
    lost = size[(size < limits.tiny) | (size > limits.max)]
    if limits.bits < 64 and lost.size:
        raise InputError(
            f"float32 cannot represent {lost.size:,} of the numbers for {name}, such as {lost[0]:.3g}. "
            "Unset JAX_ENABLE_X64, or set it to 1, to compute in float64."
        )
    # Concrete data stays concrete under jit, so that it can still be checked.
    with jax.ensure_compile_time_eval():
        return jax.device_put(exact.astype(limits.dtype))


def as_link_parameter(values: Any, name: str, network: LinkIndex, fill: Any = None) -> Array:
    """A number, or floats in the order of the links."""
    array = as_floats(network.in_link_order(values, name, fill=fill), name)
    if array.shape not in ((), (network.num_links,)):
        raise InputError(f"{name} has shape {array.shape}, but the network has {network.num_links:,} links.")
    return array


def as_link_array(values: Any, name: str, network: LinkIndex, fill: Any = None) -> Array:
    """Floats in the order of the links. A number applies to every link, and `fill` to those left out."""
    if np.isscalar(values):  # NumPy fills it, because `jnp.full` would compile a program.
        values = np.full(network.num_links, values)
    array = as_link_parameter(values, name, network, fill)
    return array if array.ndim else jnp.full(network.num_links, array)


def on_host(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected numbers for {name}: {error}.") from None


class Editable(eqx.Module):
    """An immutable pytree whose constructor takes its fields by name."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        fields = self._arguments()
        if unknown := changes.keys() - fields.keys():
            raise InputError(
                f"{type(self).__name__} has no field {min(unknown)}. It has {', '.join(fields)}."
            )
        return type(self)(**fields | changes)

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this object again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}
