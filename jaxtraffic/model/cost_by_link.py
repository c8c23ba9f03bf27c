"""A cost that uses a different function for each kind of link."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._programs import hoist
from .._records import as_pytree
from ..errors import InputError, listing
from ..labels.index import Labelled, is_frame, is_labelled
from .alignment.aligned import Aligned, aligned_function, carried_function
from .alignment.axes import Axis
from .alignment.transfer import Transfer
from .cost import PerLink, Requirement, SeparableCost
from .network import Network
from .quadrature import area_under

_SHARED = ("free_time", "capacity")


class _Kinds(Axis):
    def align(self, values: Any, name: str, network: Network) -> Any:
        return tuple(np.asarray(network.in_link_order(values, name), object).tolist())

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        return tuple(transfer.link_values(np.array(values, object), name).tolist())


class _Functions(Axis):
    def align(self, values: Any, name: str, network: Network) -> Any:
        return OrderedDict((kind, aligned_function(function, network)) for kind, function in values.items())

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        return OrderedDict(
            (kind, carried_function(function, f"The cost of kind {kind!r}", transfer))
            for kind, function in values.items()
        )


class CostByLink(Aligned):
    """Each link's time from the function that its kind selects.

    `free_time` and `capacity` can be read and replaced for all links at once, if every function has them.

    Args:
        kinds: A label per link, such as its road type: a list, or a Series or dict keyed by link.
        functions: `{kind: function}`. Each is a built-in cost or your own, and maps the flows on all links
            to times on all links. Its times and parameters on links of other kinds are ignored, even NaN.
    """

    kinds: tuple[Any, ...] = eqx.field(static=True, repr=False)
    functions: Mapping[Any, Any]

    def __init__(self, kinds: Iterable[Any], functions: Mapping[Any, Callable[[PerLink], PerLink]]):
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise InputError("functions must be a dict from each kind of link to a cost function.")
        given = Labelled.of(kinds, "kinds") if is_labelled(kinds) and not is_frame(kinds) else None
        labels = np.asarray(kinds if given is None else given.values, object)
        if labels.ndim != 1 or not labels.size:
            raise InputError("kinds must be a list with one label per link.")
        listed = tuple(labels.tolist())
        self._set_fields(kinds=listed if given is None else Labelled(listed, given.labels))
        if missing := [repr(kind) for kind in dict.fromkeys(self.kinds) if kind not in functions]:
            raise InputError(
                f"No function is given for links of kind {listing(missing, len(missing))}. "
                f"There are functions for {listing(map(repr, functions), len(functions))}."
            )
        # A plain dict would have JAX sort the kinds, which fails for numbers mixed with strings.
        self.functions = OrderedDict((kind, as_pytree(function)) for kind, function in functions.items())

    def _axes(self) -> dict[str, Axis]:
        return {"kinds": _Kinds(), "functions": _Functions()}

    def __call__(self, flow: PerLink) -> PerLink:
        return self._combine(flow, lambda function: function)

    def integral(self, flow: PerLink) -> PerLink:
        """The integral of each link's time from zero to `flow`, by quadrature where a function has none."""
        return self._combine(flow, lambda each: getattr(each, "integral", partial(area_under, each)))

    @property
    def free_time(self) -> PerLink:
        return self._parameter("free_time")

    @property
    def capacity(self) -> PerLink:
        return self._parameter("capacity")

    def replace(self, **changes: Any) -> Self:
        """A copy with new `kinds` or `functions`, or a new `free_time` or `capacity` in every function."""
        shared = {name: changes.pop(name) for name in _SHARED if name in changes}
        copy = super().replace(**changes)
        if not shared:
            return copy
        try:
            for name in shared:
                copy._require_of_all(name)
        except AttributeError as error:
            raise InputError(f"{error} Pass new functions instead.") from None
        editable = {kind: each for kind, each in copy.functions.items() if hasattr(each, "replace")}
        edited = copy.replace(functions={kind: each.replace(**shared) for kind, each in editable.items()})
        layout = edited._layout
        return (
            edited._on(layout.network) if layout.network is not None and "kinds" in layout.aligned else edited
        )

    def _requirements(self) -> Iterator[Requirement]:
        """Each function's requirements, on the links that use it."""
        for kind, chosen, function in self._in_use():
            ignored = ~chosen & isinstance(function, SeparableCost)
            for name, values, holds, rule in getattr(function, "_requirements", tuple)():
                yield f"{name} of kind {kind!r}", values, holds | ignored, rule

    def _in_use(self) -> Iterator[tuple[Any, np.ndarray, Any]]:
        for kind, function in self.functions.items():
            chosen = np.array([label == kind for label in self.kinds])
            if not chosen.any():
                continue
            if isinstance(function, SeparableCost):
                for name in function._arguments():
                    self._require_per_link(getattr(function, name), f"{name} of kind {kind!r}")
            yield kind, chosen, function

    def _combine(self, flow: PerLink, method: Callable[[Any], Callable[[PerLink], PerLink]]) -> PerLink:
        """Uses `where` and no indexing, so that the solver can still tell that the cost is elementwise."""
        if np.shape(flow) != (len(self.kinds),):
            raise InputError(f"kinds has {len(self.kinds):,} labels, but there are {np.size(flow):,} links.")
        combined = jnp.zeros(len(self.kinds))
        for kind, chosen, function in self._in_use():
            masked, own_flow = _masked(function, chosen, flow)
            values = method(masked)(own_flow)
            self._require_per_link(values, f"The time of kind {kind!r}")
            combined = jnp.where(chosen, values, combined)
        return combined

    def _parameter(self, name: str) -> PerLink:
        self._require_of_all(name)
        _, chosen, functions = zip(*self._in_use(), strict=True)
        return jnp.select(
            chosen, [jnp.broadcast_to(getattr(each, name), len(self.kinds)) for each in functions]
        )

    def _require_of_all(self, name: str) -> None:
        for kind, _, function in self._in_use():
            if not hasattr(function, name):
                raise AttributeError(f"The function of kind {kind!r} has no {name}.")

    def _require_per_link(self, values: Any, name: str) -> None:
        if np.shape(values) not in ((), (len(self.kinds),)):
            raise InputError(
                f"{name} has shape {np.shape(values)}, but kinds has {len(self.kinds):,} labels."
            )


def _masked(function: Any, chosen: np.ndarray, flow: PerLink) -> tuple[Any, PerLink]:
    """The function and its argument, with safe values on the links of other kinds.

    Discarding a NaN time is not enough: a reverse derivative would multiply it by zero and keep it.
    """
    if isinstance(function, SeparableCost):
        first = int(np.argmax(chosen))
        function = jax.tree.map(lambda p: jnp.where(chosen, p, p[first]) if p.ndim else p, function)
    elif not hoist(function, flow).is_elementwise:
        return function, flow  # It may need the other links' flows.
    return function, jnp.where(chosen, flow, 0)
