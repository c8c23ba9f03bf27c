"""What traffic does to others, such as emissions. Drivers do not see it, but welfare counts it."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._records import as_pytree
from ..errors import InputError
from ..labels.index import is_frame, is_labelled, is_series
from .alignment.aligned import Aligned, carried_function
from .alignment.axes import AlongLinks, Axis
from .alignment.transfer import Transfer
from .cost import PerLink, Requirement, not_negative
from .network import Network
from .values import as_floats, as_link_parameter

# An externality's name is a skim and a column of a comparison, beside these.
_TAKEN = (
    *("trips", "time", "distance", "revenue", "surplus", "welfare"),
    *("cost", "toll", "penalty", "operating_cost", "external_cost"),
)


class Externality(Aligned):
    """Something that vehicles cause and do not pay for. Welfare is less by `price` times its total.

    Args:
        name: Its key in `eq.externalities`, and its column in a comparison.
        amount: Per vehicle and link: a number, an array, a Series or dict by link, or a JAX function of the
            link times. By class, a dict of those, or an array with a row for each class.
        price: Money per unit. At zero it is counted but not valued.
        per_length: Whether `amount` is per unit of the links' length. A function then takes their speeds,
            `length / time`, so it needs no array of its own and also serves for links that are added.
    """

    name: str = eqx.field(static=True)
    amount: Any
    price: Float[Array, ""]
    per_length: bool = eqx.field(static=True)

    def __init__(self, name: str, amount: Any, price: Any = 0.0, *, per_length: bool = False):
        if not (isinstance(name, str) and name):
            raise InputError(f"An externality starts with its name, such as 'co2', not {name!r:.60}.")
        if name in _TAKEN:
            raise InputError(f"Results already have a figure called {name!r}. Rename the externality.")
        self.name, self.per_length = name, bool(per_length)
        self.amount = _as_amount(amount, f"the amount of {name}")
        self.price = as_floats(price, f"the price of {name}")
        if self.price.ndim:
            raise InputError(f"The price of {name} has shape {self.price.shape}. It must be a number.")

    @property
    def _by_class(self) -> dict[str | None, Any]:
        """In a problem: the amounts by class, or under None if all share them."""
        return self.amount if isinstance(self.amount, dict) else {None: self.amount}

    @property
    def _depends_on_time(self) -> bool:
        return any(map(callable, self._by_class.values()))

    def _for_classes(self, names: Sequence[str], network: Network) -> Self:
        """Aligned with a problem. Amounts that differ by class become a dict with an entry for each."""
        if self.per_length and (network.length is None or np.isnan(network.length).any()):
            raise InputError(f"The amount of {self.name} is per_length, but not every link has a length.")
        is_aligned = "amount" in self._layout.aligned
        given = self.amount if is_aligned else _split_by_class(self.amount, names, self.name)
        if not (isinstance(self.amount, dict) if is_aligned else given is not None):
            return self._on(network)
        # A class that joins the problem later must not count as harmless.
        if given.keys() - set(names) or (is_aligned and len(given) < len(names)):
            raise InputError(
                f"The amount of {self.name} is for the classes {list(given)}, but the classes are "
                f"{list(names) or 'none'}. Give it for those."
            )
        if is_aligned:
            return self._on(network)
        axis = self._axes()["amount"]
        amounts = {name: axis.align(given.get(name, 0.0), "amount", network) for name in names}
        return self._aligned_with(network, {"amount": amounts})

    def _per_vehicle(self, time: PerLink, classes: Sequence[str]) -> Float[Array, "user link"]:
        """In a problem with these classes. It is zero on a closed link."""
        is_open = jnp.isfinite(time)
        # A link that takes no time never will, and a function of its speed may have no derivative there.
        time = jnp.where(is_open & (time > 0), time, jax.lax.stop_gradient(jnp.where(is_open, time, 1)))
        length: Any = self._layout.network.length if self.per_length else 1.0  # type: ignore[union-attr]
        length, is_open = jnp.asarray(length, time.dtype), is_open & (length > 0)
        argument = jnp.where(is_open, length / time, 1) if self.per_length else time

        def evaluated(amount: Any, rows: int) -> Array:
            values = self._called(amount, argument, rows) if callable(amount) else amount
            return jnp.broadcast_to(values, (rows, len(time)))

        if isinstance(self.amount, dict):
            amounts = jnp.concatenate([evaluated(self.amount[name], 1) for name in classes])
        else:
            amounts = evaluated(self.amount, len(classes))
        return jnp.where(is_open[None, :], amounts * jnp.atleast_2d(length), 0)

    def _called(self, function: Any, argument: PerLink, rows: int) -> Array:
        try:
            values = jnp.asarray(function(argument), argument.dtype)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(f"JAX cannot trace the amount of {self.name}. Use jax.numpy in it.") from error
        if values.shape not in ((), argument.shape, (rows, *argument.shape)):
            raise InputError(
                f"The amount of {self.name} returned shape {values.shape}. It must return {argument.shape}, "
                "or a row like that for each class."
            )
        return values

    def _requirements(self) -> Iterator[Requirement]:
        """The valid range of each number."""
        yield "The price", self.price, abs(self.price) < np.inf, "finite"
        for users, amount in self._by_class.items():
            if not callable(amount):
                yield not_negative("The amount" + (f" for class {users}" if users else ""), amount)

    def _axes(self) -> dict[str, Axis]:
        return {"amount": _Amounts(self.name, self.per_length)}


@dataclass(frozen=True)
class _Amounts(Axis):
    """Values per link or a function of them, which once aligned may be in a dict by class."""

    of: str
    per_length: bool

    def align(self, values: Any, name: str, network: Network) -> Any:
        if callable(values):
            return as_pytree(values)
        return as_link_parameter(values, f"The amount of {self.of}", network, fill=0.0)

    def carry(self, values: Any, name: str, transfer: Transfer, own: tuple[str, ...] = ()) -> Any:
        if isinstance(values, dict):
            return {k: self.carry(each, name, transfer, (f"{self.of}_{k}",)) for k, each in values.items()}
        name = f"The amount of {self.of}"
        if not callable(values):
            axis = AlongLinks(columns=(*own, self.of), by_length=not self.per_length)
            return axis.carry(values, name, transfer)
        try:
            return carried_function(values, name, transfer)
        except InputError:
            raise InputError(
                f"{name} is a function whose values cannot follow their links to another network. Write it "
                "as a function of speed alone, with per_length=True, or add the externality after the edit."
            ) from None


def _as_amount(values: Any, name: str) -> Any:
    """Labels are kept as they are, until a problem says whether they name links or classes."""
    if values is None:
        raise InputError(f"Expected numbers or a function for {name}, not None.")
    if callable(values):
        return as_pytree(values)
    if isinstance(values, Mapping):
        return {key: _as_amount(each, name) for key, each in values.items()}
    if isinstance(values, list | tuple) and any(callable(v) or is_labelled(v) or np.ndim(v) for v in values):
        return [_as_amount(each, name) for each in values]
    return copy(values) if is_labelled(values) else as_floats(values, name)


def _split_by_class(amount: Any, names: Sequence[str], of: str) -> Any:
    """A dict by class, or None if the classes share the amount."""
    if is_frame(amount):
        return dict((amount.T if set(names) & set(amount.index) else amount).items())
    if isinstance(amount, dict) or is_series(amount):
        is_by_class = any(key in names or callable(each) or np.ndim(each) for key, each in amount.items())
        return dict(amount.items()) if is_by_class else None
    if not (isinstance(amount, list) or getattr(amount, "ndim", 0) == 2):
        return None
    if len(amount) != len(names):
        raise InputError(
            f"The amount of {of} has {len(amount)} rows, but the classes are {list(names) or 'none'}."
        )
    return dict(zip(names, amount, strict=True))


def as_externalities(given: Any, classes: Sequence[str], network: Network) -> tuple[Externality, ...]:
    given = () if given is None else given
    if not isinstance(given, list | tuple) or not all(isinstance(each, Externality) for each in given):
        raise InputError("externalities must be a list of jt.Externality objects.")
    if len({each.name for each in given}) < len(given):
        raise InputError(f"Two externalities share a name: {[e.name for e in given]}. Give each its own.")
    return tuple(each._for_classes(classes, network) for each in given)
