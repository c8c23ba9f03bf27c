"""Parts of a problem, such as a cost or a class, whose values belong to links or zones.

A part is made before it meets a network, so it keeps the labels that it was given until a problem lays it
along one. From then on it remembers that network, and its values follow their links and zones to another.
"""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...labels.ids import gather
from ...labels.index import Labelled, is_frame, is_labelled, is_table
from ..network import Network
from ..values import Editable, as_floats
from .transfer import Transfer
from .zones import as_zone_array, as_zone_matrix


class Axis(abc.ABC):
    """What a field runs along."""

    @abc.abstractmethod
    def align(self, values: Any, name: str, network: Network) -> Any:
        """The field along `network`, matched by its labels if it has any."""

    @abc.abstractmethod
    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        """The aligned field along another network."""

    def is_positional(self, values: Any) -> bool:
        """Whether the field means something only in some order of the links or zones."""
        return not is_table(values) and not callable(values) and np.ndim(values) > 0


@dataclasses.dataclass(frozen=True)
class AlongLinks(Axis):
    """A number, or one per link. Links that are not mentioned take `fill`, and added ones `default`."""

    fill: float | None = None
    default: float | None = None

    def align(self, values: Any, name: str, network: Network) -> Any:
        if not isinstance(values, Labelled):
            return values
        return as_floats(network.in_link_order(values, name, fill=self.fill), name)

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        carried = transfer.link_values(values, name, self.fill, self.default)
        return values if carried is values else as_floats(carried, name)


@dataclasses.dataclass(frozen=True)
class AlongZones(Axis):
    """A number, or one per zone or pair of zones. A `fill` of zero marks trips."""

    axes: int = 2
    fill: float | None = 0.0

    def align(self, values: Any, name: str, network: Network) -> Any:
        if not is_table(values):
            return values
        if self.axes == 1:
            return as_zone_array(values, name, network, self.fill)
        return as_zone_matrix(values, network, name, self.fill)

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        carried = transfer.zone_values(values, name, self.axes, self.fill)
        return values if carried is values else as_floats(carried, name)


class ChosenLinks(Axis):
    """A choice of links from `as_choice`, which becomes a tuple of their ids."""

    def align(self, values: Any, name: str, network: Network) -> Any:
        return tuple(network.link_ids[network.link_index(values)].tolist())

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        rows = transfer.rows(transfer.old.link_index(values), name)
        return tuple(transfer.new.link_ids[rows[rows >= 0]].tolist())

    def is_positional(self, values: Any) -> bool:
        return True


@cache
def parameters_along_links(kind: Any) -> dict[str, Axis]:
    """Axes for a cost whose constructor takes a value per link for each of its fields."""
    defaults = {
        name: argument.default for name, argument in inspect.signature(kind.__init__).parameters.items()
    }
    return {
        field.name: AlongLinks(
            default=default if isinstance(default := defaults.get(field.name), int | float) else None
        )
        for field in dataclasses.fields(kind)
    }


def as_parameter(values: Any, name: str) -> Any:
    """A number or floats per link or zone, with their labels if they have any."""
    if is_frame(values) or not is_labelled(values):
        return as_floats(values, name)
    given = Labelled.of(values, name)
    return Labelled(as_floats(given.values, name), given.labels)


def as_pair_parameter(values: Any, name: str) -> Any:
    """A number or floats per pair of zones. A table is kept as it is, until the zones are known."""
    if hasattr(values, "copy") and is_table(values):
        return values.copy()
    return values if is_table(values) else as_floats(values, name)


class Aligned(Editable):
    """A part with fields that run along links or zones."""

    # Outside the pytree, so that a part has the same structure, and compiles once, wherever it has been.
    __slots__ = ("_memory",)

    @abc.abstractmethod
    def _axes(self) -> dict[str, Axis]:
        """What each field runs along, for those that belong to links or zones."""

    def on(self, network: Network) -> Self:
        """A copy along the links and zones of `network`."""
        source, laid = self._laid
        transfer = None if source is None or source is network else Transfer(source, network)
        fields = {}
        for name, values, axis in self._along():
            if name not in laid:
                fields[name] = axis.align(values, name, network)
            elif transfer is not None:
                fields[name] = axis.carry(values, name, transfer)
        return self._with(fields, network)

    def carried(self, transfer: Transfer) -> Self:
        """A copy that has gone from along one network to along the other."""
        return self._with(
            {name: axis.carry(values, name, transfer) for name, values, axis in self._along()}, transfer.new
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. A dict for only some links leaves the others as they are."""
        source, laid = self._laid
        fields = {name: (values, axis) for name, values, axis in self._along()}
        kept = {name for name in laid if name not in changes}
        # A new array is in the order of the arrays that stay beside it. If none stays, it goes by position.
        orders = {type(fields[name][1]) for name in kept if fields[name][1].is_positional(fields[name][0])}
        for name in changes.keys() & fields.keys():
            (old, axis), new = fields[name], changes[name]
            if source is not None and isinstance(axis, AlongLinks) and is_labelled(new) and axis.fill is None:
                changes[name] = source.in_link_order(new, name, fill=old if name in laid else None)
                kept.add(name)
            elif (
                axis.is_positional(new)
                and isinstance(old, Labelled)
                and np.shape(new) == np.shape(old.values)
            ):
                changes[name] = Labelled(new, old.labels) if isinstance(axis, AlongLinks) else new
            elif type(axis) in orders and axis.is_positional(new):
                kept.add(name)
        edited = super().replace(**changes)
        object.__setattr__(edited, "_memory", (source, frozenset(kept)))
        return edited

    def _rescaled(self, **changes: Any) -> Self:
        """As `replace`, for arrays that were computed from the old ones and so keep their order."""
        edited = super().replace(**changes)
        object.__setattr__(edited, "_memory", self._laid)
        return edited

    def _set_parameters(self, **given: Any) -> None:
        """For a constructor. Parameters with the same labels get one order, so the part works alone."""
        first = None
        for name, values in given.items():
            values = as_parameter(values, name)
            if isinstance(values, Labelled):
                first = first or values.labels
                rows = {key: row for row, key in enumerate(values.labels.keys)}
                same_links = len(rows) == len(first) == len(values.labels) and rows.keys() == set(first.keys)
                if same_links and first.subjects == values.labels.subjects and first != values.labels:
                    order = np.array([rows[key] for key in first.keys])
                    values = Labelled(as_floats(gather(values.values, order)), first)
            setattr(self, name, values)

    @property
    def _laid(self) -> tuple[Network | None, frozenset[str]]:
        """The network that the part was last laid along, and the fields that still follow it."""
        return getattr(self, "_memory", (None, frozenset()))

    def _along(self) -> list[tuple[str, Any, Axis]]:
        fields = vars(self)
        return [
            (name, fields[name], axis) for name, axis in self._axes().items() if fields.get(name) is not None
        ]

    def _with(self, fields: Mapping[str, Any], network: Network) -> Self:
        laid = object.__new__(type(self))  # Equinox would hold on to a `copy.copy` for ever.
        vars(laid).update(vars(self), **fields)
        object.__setattr__(laid, "_memory", (network, frozenset(name for name, _, _ in laid._along())))
        return laid

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": self._laid}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            return value.values if isinstance(value, Labelled) else value
