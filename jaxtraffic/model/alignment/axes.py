"""What a field of a cost, class or cap runs along, and how its values are put in a network's order."""

import abc
import dataclasses
import inspect
from functools import cache
from typing import Any

import numpy as np

from ...labels.index import Labelled, is_frame, is_labelled, is_table
from ..network import Network
from ..values import as_floats
from .transfer import Transfer
from .zones import as_zone_array, as_zone_matrix


class Axis(abc.ABC):
    """What a field runs along."""

    takes_number = False
    """Whether one number may stand for all links or zones."""

    @abc.abstractmethod
    def align(self, values: Any, name: str, network: Network) -> Any:
        """The field in the order of `network`, matched by its labels if it has any."""

    @abc.abstractmethod
    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        """A field that is in the order of the old network, in that of the new one."""

    def is_positional(self, values: Any) -> bool:
        """Whether the field is a plain array, whose meaning depends on the order of the links or zones."""
        return not is_table(values) and not callable(values) and np.ndim(values) > 0

    def fits_any_network(self, values: Any) -> bool:
        """Whether the field is one number, which needs no alignment."""
        return self.takes_number and values is not None and not is_table(values) and np.ndim(values) == 0


@dataclasses.dataclass(frozen=True)
class AlongLinks(Axis):
    """A number, or one per link. Links that are not mentioned take `fill`, and added ones `default`.

    With `columns`, it is an amount that an added link needs too: see `Addition.amounts`.
    """

    fill: float | None = None
    default: float | None = None
    columns: tuple[str, ...] = ()
    by_length: bool = False
    takes_number = True

    def align(self, values: Any, name: str, network: Network) -> Any:
        if not is_labelled(values):
            return values
        return as_floats(network.in_link_order(values, name, fill=self.fill), name)

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        if self.columns:
            carried = transfer.amounts(values, name, self.columns, self.by_length)
        else:
            carried = transfer.link_values(values, name, self.fill, self.default)
        return values if carried is values else as_floats(carried, name)


@dataclasses.dataclass(frozen=True)
class AlongZones(Axis):
    """A number, or one per zone or pair of zones. A `fill` of zero marks trips."""

    axes: int = 2
    fill: float | None = 0.0
    takes_number = True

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


@dataclasses.dataclass(frozen=True)
class ForEachKey(Axis):
    """A field along `axis`, or a dict of such fields, such as one for each period or parameter."""

    axis: Axis

    def align(self, values: Any, name: str, network: Network) -> Any:
        if not isinstance(values, dict):
            return self.axis.align(values, name, network)
        return {key: self.axis.align(each, f"{name}[{key!r}]", network) for key, each in values.items()}

    def carry(self, values: Any, name: str, transfer: Transfer) -> Any:
        if not isinstance(values, dict):
            return self.axis.carry(values, name, transfer)
        return {key: self.axis.carry(each, f"{name}[{key!r}]", transfer) for key, each in values.items()}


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
        if field.init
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
