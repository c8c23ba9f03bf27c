"""Where `jaxtraffic tolls` may charge: the links and cordons named, or those that the file marks."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, listing
from ..inputs.reader.cells import as_id
from ..model.cordon import cordon
from ..model.network import Network

_COLUMNS = ("tollable", "toll_min", "toll_max")


class Tollable(NamedTuple):
    """The arguments of `design_tolls` that say what is priced, and a name for each price."""

    arguments: dict[str, Any]
    names: list[str]


def read_tollable(network: Network, options: argparse.Namespace) -> Tollable:
    cordons = [
        [_id(node, "--cordon") for text in nodes for node in text.split(",") if node]
        for nodes in options.cordon
    ]
    groups = [cordon(network, nodes) for nodes in cordons]
    columns = {name: network.attributes[name] for name in _COLUMNS if name in network.attributes}
    if any(column.dtype.kind not in "biuf" for column in columns.values()):
        raise InputError(f"The columns {', '.join(columns)} must hold numbers: 1 or 0 for tollable.")
    if options.links is not None:
        rows = network.link_index([_link(text) for text in options.links])
    else:
        rows = network.link_index([] if groups else _marked(columns))
    arguments = {"links": network.link_ids[rows], "groups": groups}
    for side, name, default in [("lower", "toll_min", 0), ("upper", "toll_max", np.inf)]:
        if name in columns:
            bounds = np.append(columns[name][rows], np.full(len(groups), np.nan))
            arguments[side] = np.where(np.isnan(bounds), default, bounds)
    names = [network.describe_link(row) for row in rows] + [
        f"entering the cordon round {listing(nodes, len(nodes))} (by {group.sum():,} of the links)"
        for nodes, group in zip(cordons, groups, strict=True)
    ]
    return Tollable(arguments, names)


def _marked(columns: dict[str, np.ndarray]) -> np.ndarray | None:
    if "tollable" in columns:
        return columns["tollable"] > 0
    return np.any([~np.isnan(column) for column in columns.values()], axis=0) if columns else None


def _link(text: str) -> Any:
    ids = tuple(_id(part, "--links") for part in text.split(","))
    return ids if len(ids) > 1 else ids[0]


def _id(text: str, flag: str) -> Any:
    try:
        return as_id(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
