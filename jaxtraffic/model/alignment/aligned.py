"""Parts of a problem, such as a cost or a class, whose values belong to links or zones.

A part is made before it meets a network, so it keeps the labels that it was given until a problem aligns it
with one. From then on it holds that network, so that its values can follow their links and zones to another.
Both the labels and the network are in the static field `_layout`.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ..._programs import hoist
from ...errors import InputError
from ...labels.ids import gather
from ...labels.index import Labelled, Labels, is_labelled
from ..network import Network
from ..values import Editable, as_floats
from .axes import AlongLinks, Axis, ForEachKey, as_parameter
from .transfer import Transfer


@dataclass(frozen=True)
class Layout:
    """Which link or zone each entry of a part's arrays belongs to.

    A field that is neither aligned nor labelled goes by position on the next network that it meets.

    Attributes:
        network: The one that the part was last aligned with.
        aligned: The fields that are in the order of that network.
        labels: By field, the index of the Series or the keys of the dict that it was given as.
    """

    network: Network | None = None
    aligned: frozenset[str] = frozenset()
    labels: tuple[tuple[str, Labels], ...] = ()


class Aligned(Editable):
    """A part with fields that run along links or zones."""

    _layout: Layout = eqx.field(static=True, default=Layout(), init=False, repr=False)

    @abc.abstractmethod
    def _axes(self) -> dict[str, Axis]:
        """What each field runs along, for those that belong to links or zones."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. A dict for only some links leaves the others as they are."""
        network, aligned = self._layout.network, self._layout.aligned
        fields = {
            name: (values, axis.axis if isinstance(axis, ForEachKey) else axis)
            for name, values, axis in self._along()
        }
        kept = set(aligned - changes.keys())
        # A new array is taken to be in the order of the arrays that stay. If none stays, it goes by position.
        ordered = {type(fields[name][1]) for name in kept if fields[name][1].is_positional(fields[name][0])}
        for name in changes.keys() & fields.keys():
            (old, axis), new = fields[name], changes[name]
            if (
                network is not None
                and isinstance(axis, AlongLinks)
                and is_labelled(new)
                and axis.fill is None
            ):
                changes[name] = network.in_link_order(new, name, fill=old if name in aligned else None)
                kept.add(name)
            elif (
                isinstance(old, Labelled)
                and axis.is_positional(new)
                and np.shape(new) == np.shape(old.values)
            ):
                changes[name] = Labelled(new, old.labels) if isinstance(axis, AlongLinks) else new
            elif (type(axis) in ordered and axis.is_positional(new)) or (
                network is not None and axis.fits_any_network(new)
            ):
                kept.add(name)
        return self._rebuilt(changes, frozenset(kept))

    def _rescaled(self, **changes: Any) -> Self:
        """As `replace`, for arrays that were computed from the old ones and so keep their order."""
        return self._rebuilt(changes, self._layout.aligned)

    def _on(self, network: Network) -> Self:
        """A copy in the order of the links and zones of `network`."""
        source = self._layout.network
        transfer = None if source is None or source is network else Transfer(source, network)
        fields = {}
        for name, values, axis in self._along():
            if name not in self._layout.aligned:
                fields[name] = axis.align(values, name, network)
            elif transfer is not None:
                fields[name] = axis.carry(values, name, transfer)
        return self._aligned_with(network, fields)

    def _carried(self, transfer: Transfer) -> Self:
        """A copy for the new network of `transfer`, of a part that is aligned with the old one."""
        fields = {name: axis.carry(values, name, transfer) for name, values, axis in self._along()}
        return self._aligned_with(transfer.new, fields)

    def _set_fields(self, **given: Any) -> None:
        """For a constructor. The values go into their fields, and any labels into the layout."""
        for name, values in given.items():
            setattr(self, name, values.values if isinstance(values, Labelled) else values)
        labels = ((name, values.labels) for name, values in given.items() if isinstance(values, Labelled))
        self._layout = Layout(labels=tuple(labels))

    def _set_parameters(self, **given: Any) -> None:
        """For a cost's constructor. Parameters with the same labels get one order, so it can be called."""
        parameters = {name: as_parameter(values, name) for name, values in given.items()}
        labelled = {name: values for name, values in parameters.items() if isinstance(values, Labelled)}
        for name, values in labelled.items():
            parameters[name] = _in_order_of(next(iter(labelled.values())).labels, values)
        self._set_fields(**parameters)

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        return arguments | {name: Labelled(arguments[name], labels) for name, labels in self._layout.labels}

    def _along(self) -> list[tuple[str, Any, Axis]]:
        """The name, the values with any labels, and the axis of each field that has both."""
        fields = self._arguments()
        return [(name, fields[name], axis) for name, axis in self._axes().items() if fields[name] is not None]

    def _rebuilt(self, changes: Mapping[str, Any], aligned: frozenset[str]) -> Self:
        edited = super().replace(**changes)
        if edited._layout.network is not None:  # The constructor takes a network, and has aligned everything.
            return edited
        return edited._copy(_layout=replace(edited._layout, network=self._layout.network, aligned=aligned))

    def _aligned_with(self, network: Network, fields: Mapping[str, Any]) -> Self:
        """A copy with these fields, which must leave the whole part in the order of `network`."""
        return self._copy(**fields, _layout=Layout(network, frozenset(name for name, _, _ in self._along())))

    def _copy(self, **fields: Any) -> Self:
        """Skips the constructor's conversions. Equinox would never free the result of `copy.copy`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy


def _in_order_of(labels: Labels, given: Labelled) -> Labelled:
    """`given` in the order of `labels` if it has the same ones, and otherwise unchanged."""
    rows = {key: row for row, key in enumerate(given.labels.keys)}
    same_links = len(rows) == len(labels) == len(given.labels) and rows.keys() == set(labels.keys)
    if not same_links or labels.subjects != given.labels.subjects or labels == given.labels:
        return given
    return Labelled(as_floats(gather(given.values, np.array([rows[key] for key in labels.keys]))), labels)


def without_layout(part: Any) -> Any:
    """A built-in part as its numbers alone, so that its pytree structure is the same on every network."""
    return part._copy(_layout=Layout()) if isinstance(part, Aligned) else part


def aligned_function(function: Any, network: Network) -> Any:
    """A function with every built-in part that it is or holds aligned with `network`."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Aligned)

    if not any(map(is_part, jax.tree.leaves(function, is_part))):
        return function
    return jax.tree.map(lambda node: node._on(network) if is_part(node) else node, function, is_leaf=is_part)


def carried_function(function: Any, name: str, transfer: Transfer, *, of_zones: bool = False) -> Any:
    """A cost or demand function on another network. A user's must treat all links or pairs alike."""
    if isinstance(function, Aligned):
        return function._carried(transfer)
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
    """Whether it is elementwise and holds no array per link, as shown by an argument of another size."""
    try:
        traced = hoist(function, jax.ShapeDtypeStruct(foreign_shape, jax.numpy.result_type(float)))
    except (TypeError, ValueError, IndexError, AssertionError):
        return False
    # An array made to the argument's size, such as a range, could still tell the links apart.
    return traced.is_elementwise and not traced.uses("iota", "scatter")
