"""From objects to a description that JSON can hold, and the arrays that it refers to."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ..equilibrium.result import Equilibrium, demand_functions
from ..errors import InputError
from ..model.alignment.aligned import function_name
from ..model.network import Network
from ..model.problem import Problem
from ..status import Status, StatusName
from .arrays import NUMBERS
from .schema import DEMAND_FUNCTIONS, MAPPINGS, MISSING_VALUES, RECORDS, SEQUENCES, TEXTS

_NAMES = {kind: name for name, kind in (RECORDS | SEQUENCES | MAPPINGS).items()}


class Writer:
    """Describes one object.

    Attributes:
        arrays: By their place in the file, which is the path of the fields that lead to them.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}
        self._networks: dict[Network, str] = {}

    def node(self, value: Any, place: str) -> Any:
        """A plain value, or a dict whose `type` says how to read the rest of it."""
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if isinstance(value, StatusName):
            return {"type": "StatusName", "name": str(value)}
        if isinstance(value, Status):
            return {"type": "Status", "names": np.asarray(value.name).tolist()}
        if isinstance(value, Network):
            return self._network(value, place)
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value, place)
        if kind in SEQUENCES.values():
            return {"type": _NAMES[kind], "items": self._items(value, place)}
        if kind in MAPPINGS.values():
            return {
                "type": _NAMES[kind],
                "keys": self._items(value, f"{place}/keys"),
                "items": self._values(value, place),
            }
        if kind in RECORDS.values():
            return self._record(value, place)
        if kind.__name__ in MISSING_VALUES and kind.__module__.startswith("pandas"):
            return {"type": "blank", "name": MISSING_VALUES[kind.__name__]}
        for name, (base, to_text, _) in TEXTS.items():
            if isinstance(value, base):
                return {"type": name, "text": to_text(value)}
        raise InputError(_refusal(value, place))

    def _items(self, values: Any, place: str) -> list[Any]:
        return [self.node(value, f"{place}/{position}") for position, value in enumerate(values)]

    def _fields(self, fields: Mapping[str, Any], place: str) -> dict[str, Any]:
        return {name: self.node(value, f"{place}/{name}") for name, value in fields.items()}

    def _values(self, mapping: Mapping[Any, Any], place: str) -> list[Any]:
        """A dict's values. Arrays are stored under the keys if all are identifiers, else by position."""
        named = all(type(key) is str and key.isidentifier() and key != "keys" for key in mapping)
        return list(self._fields(mapping, place).values()) if named else self._items(mapping.values(), place)

    def _record(self, record: Any, place: str) -> dict[str, Any]:
        fields = {
            field.name.lstrip("_"): getattr(record, field.name)
            for field in dataclasses.fields(record)
            if field.init
        }
        if isinstance(record, Equilibrium):
            built_in = tuple(each if type(each) in _NAMES else None for each in demand_functions(record))
            fields |= {DEMAND_FUNCTIONS: built_in} if any(map(callable, built_in)) else {}
        nodes = self._fields(fields, place)
        if isinstance(record, Problem):
            record.replace()  # Validates: a gradient or a stack of problems could be saved but not loaded.
        return {"type": _NAMES[type(record)], "fields": nodes}

    def _network(self, network: Network, place: str) -> dict[str, Any]:
        """Stored once, however many parts refer to it."""
        if network in self._networks:
            return {"type": "Network", "place": self._networks[network]}
        self._networks[network] = place
        lines = network.geometry
        fields = network._arguments() | {
            "zone_nodes": {zone: nodes for zone, nodes in network.zone_nodes.items() if nodes != (zone,)},
            "coordinates": None if network.coordinates is None else (network.nodes, network.coordinates),
            "geometry": lines
            and (
                np.array([0 if line is None else len(line) for line in lines]),
                np.concatenate([line for line in lines if line is not None]),
            ),
        }
        return {"type": "Network", "place": place, "fields": self._fields(fields, place)}

    def _array(self, value: Any, place: str) -> dict[str, Any]:
        array = np.asarray(value)
        kind = (
            "jax" if isinstance(value, jax.Array) else "scalar" if isinstance(value, np.generic) else "numpy"
        )
        node = {"type": "array", "kind": kind, "dtype": array.dtype.str, "shape": array.shape}
        if array.dtype.kind in "OUS":
            return node | {"items": self._items(array.ravel().tolist(), place)}
        if array.dtype.kind not in NUMBERS + "mM":
            raise InputError(f"{_described(place)} holds {array.dtype}, which cannot be stored. Convert it.")
        self.arrays[place] = array.astype(np.int64) if array.dtype.kind in "mM" else array
        return node | {"place": place}


def _refusal(value: Any, place: str) -> str:
    if callable(value):
        return (
            f"{_described(place)} is a function of your own, {function_name(value)}, and a file holds no "
            "code. Save the equilibrium alone, or save with a built-in function and put yours back later."
        )
    return (
        f"{_described(place)} is a {type(value).__name__}, which cannot be stored. "
        "Use numbers, text, arrays, lists or dicts."
    )


def _described(place: str) -> str:
    return f"The field {place.removeprefix('data/').replace('/', '.')}"
