"""From a file's description back to objects. Only the types that `schema` lists are ever built."""

import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._forking import claim_jax
from ..equilibrium.result import Equilibrium, remember_demand
from ..model.network import Network
from ..status import Status, StatusName
from .arrays import read_array
from .schema import DEMAND_FUNCTIONS, MAPPINGS, RECORDS, SEQUENCES, TEXTS, NewerFile


class Reader:
    """Undoes `Writer.node`."""

    def __init__(self, file: Any):
        claim_jax()
        self._file = file
        self._networks: dict[str, Network] = {}

    def value(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        kind = node["type"]
        if kind in SEQUENCES:
            return SEQUENCES[kind](map(self.value, node["items"]))
        if kind in MAPPINGS:
            return MAPPINGS[kind](
                zip(map(self.value, node["keys"]), map(self.value, node["items"]), strict=True)
            )
        if kind in TEXTS:
            return TEXTS[kind][2](node["text"])
        if kind == "Equilibrium":
            functions = self.value(node["fields"].pop(DEMAND_FUNCTIONS, None)) or ()
            return remember_demand(
                Equilibrium(**_with_turn_delay(self._fields(node, Equilibrium))), functions
            )
        if kind in ("Logit", "TimeChoice"):
            return _stacked_choice(RECORDS[kind], self._fields(node, RECORDS[kind]))
        if kind in RECORDS:
            return RECORDS[kind](**self._fields(node, RECORDS[kind]))
        special = {
            "array": self._array,
            "blank": _blank,
            "Network": self._network,
            "Status": _status,
            "StatusName": _status_name,
        }
        if kind not in special:
            raise NewerFile(f"it holds a {kind}, which this release does not know")
        return special[kind](node)

    def _fields(self, node: dict[str, Any], kind: Any) -> dict[str, Any]:
        if unknown := node["fields"].keys() - inspect.signature(kind.__init__).parameters.keys():
            raise NewerFile(
                f"its {node['type']} has a field {min(unknown)}, which this release does not know"
            )
        return {name: self.value(field) for name, field in node["fields"].items()}

    def _network(self, node: dict[str, Any]) -> Network:
        if "fields" in node:
            fields = self._fields(node, Network)
            if fields.get("coordinates"):
                nodes, points = fields["coordinates"]
                fields["coordinates"] = dict(zip(nodes.tolist(), points, strict=True))
            if fields.get("geometry"):
                sizes, points = fields["geometry"]
                fields["geometry"] = [
                    line if len(line) else None for line in np.split(points, np.cumsum(sizes)[:-1])
                ]
            self._networks[node["place"]] = Network(**fields)
        return self._networks[node["place"]]

    def _array(self, node: dict[str, Any]) -> Any:
        dtype = np.dtype(node["dtype"])
        if "items" in node:
            array = np.fromiter(map(self.value, node["items"]), object, len(node["items"]))
            array = array.astype(dtype.kind)
        else:
            array = read_array(self._file, node["place"])
            array = array.astype(dtype) if dtype.kind in "mM" else array
        array = array.reshape(node["shape"])
        if node["kind"] != "jax":
            return array[()] if node["kind"] == "scalar" else array
        # In the precision now in use, so that a result can start a solve.
        return jax.device_put(array.astype(jax.numpy.result_type(float)) if dtype.kind == "f" else array)


def _stacked_choice(kind: type, fields: dict[str, Any]) -> Any:
    """A result has a `theta` for each scenario or period, where the constructor takes one number."""
    theta = fields["theta"]
    return eqx.tree_at(lambda choice: choice.theta, kind(**fields | {"theta": np.ravel(theta)[0]}), theta)


def _with_turn_delay(fields: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 left turn delay out of `total_time`, which then equals the time on links alone."""

    if fields.get("period_names"):
        return fields

    def total(vehicles: str, time: str) -> np.ndarray:
        times = np.nan_to_num(np.asarray(fields[time]), posinf=0)
        return (np.asarray(fields[vehicles]).sum(-2) * times).sum(-1)

    stored, in_turns = np.asarray(fields["total_time"]), total("turn_flow", "turn_penalty")
    lacks = stored < total("class_flow", "time") + in_turns / 2
    if not np.any(lacks & (in_turns > 0)):
        return fields
    return fields | {"total_time": jax.device_put(np.where(lacks, stored + in_turns, stored))}


def _blank(node: dict[str, Any]) -> Any:
    import pandas as pd

    return {"NA": pd.NA, "NaT": pd.NaT}[node["name"]]


def _status_name(node: dict[str, Any]) -> StatusName:
    try:
        return StatusName(node["name"])
    except ValueError:
        raise NewerFile(f"it has the status {node['name']!r}, which this release does not know") from None


def _status(node: dict[str, Any]) -> Status:
    names = np.array(node["names"], object)
    codes = [_status_name({"name": name})._code for name in names.ravel()]
    return Status(jax.device_put(np.array(codes, np.int32).reshape(names.shape)))
