"""The road network: links, nodes and zones under the users' ids."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from functools import cached_property
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, listing
from ..labels.ids import Positions, Rows, as_ids, require_unique
from ..labels.index import is_frame, is_labelled, is_series
from ..labels.links import LinkIndex, is_mask


@jax.tree_util.register_static
class Network(LinkIndex):
    """Directed links between nodes, and the zones where trips start and end.

    Everything here is NumPy data that JAX treats as static, so ids may be any integers or strings.

    Args:
        tail, head: The node that each link leaves and enters.
        zones: The zones' ids, in the order of the demand matrix. Each is a node's id unless
            `zone_nodes` says otherwise.
        link_ids: By default, row numbers from 1.
        zone_nodes: For each zone, the nodes at which its trips may start and end at no cost.
        no_through: Nodes where a route may start or end, but which it may not pass.
        length: Per link, in the user's unit.
        coordinates: `{node: (x, y)}`. Stored as an array along `nodes`, with NaN where unknown.
        attributes: Further columns per link, carried along for the user.
        geometry: Per link, its (x, y) points from tail to head, or None for a straight line.
        crs: The reference system of the coordinates and the geometry, such as `"EPSG:4326"`.
    """

    zones: NDArray[Any]
    nodes: NDArray[Any]
    tail_index: NDArray[np.intp]
    head_index: NDArray[np.intp]
    zone_nodes: Mapping[Any, tuple[Any, ...]]
    no_through: NDArray[Any]
    length: NDArray[np.float64] | None
    coordinates: NDArray[np.float64] | None
    attributes: Mapping[str, NDArray[Any]]
    geometry: tuple[NDArray[np.float64] | None, ...] | None
    crs: str | None

    def __init__(
        self,
        tail: Iterable[Any],
        head: Iterable[Any],
        zones: Iterable[Any],
        *,
        link_ids: Iterable[Any] | None = None,
        zone_nodes: Mapping[Any, Iterable[Any]] | None = None,
        no_through: Iterable[Any] = (),
        length: ArrayLike | None = None,
        coordinates: Mapping[Any, Any] | None = None,
        attributes: Mapping[str, ArrayLike] | None = None,
        geometry: Iterable[ArrayLike | None] | None = None,
        crs: str | None = None,
    ):
        if not isinstance(crs, str | None):
            raise InputError(f"crs must be text, such as 'EPSG:4326', not {type(crs).__name__}.")
        head, link_ids, length, geometry = (
            _beside(tail, column) for column in (head, link_ids, length, geometry)
        )
        attributes = {name: _beside(tail, column) for name, column in (attributes or {}).items()}
        index = tail.index if is_series(tail) else None  # type: ignore[attr-defined]
        tail, head, zones = as_ids(tail, "tail"), as_ids(head, "head"), as_ids(zones, "zones")
        if len(tail) == 0 or len(zones) == 0:
            raise InputError("A network needs at least one link and one zone.")
        link_ids = as_ids(range(1, len(tail) + 1) if link_ids is None else link_ids, "link_ids")
        require_unique(link_ids, "link")
        require_unique(zones, "zone")
        self.__dict__.update(tail=tail, head=head, link_ids=link_ids)
        self._require_per_link(head, "head")
        self._require_per_link(link_ids, "link_ids")
        if index is not None:
            self._remember_table(index)
        given = zone_nodes or {}
        if strangers := given.keys() - set(zones.tolist()):
            raise InputError(f"zone_nodes names {listing(strangers, len(strangers))}, not among the zones.")
        members = {
            z: tuple(as_ids(given[z], "zone_nodes").tolist()) if z in given else (z,) for z in zones.tolist()
        }
        named = [*tail.tolist(), *head.tolist(), *(node for group in members.values() for node in group)]
        nodes = as_ids(_in_order(named), "nodes")
        self.__dict__.update(
            zones=zones,
            nodes=nodes,
            zone_nodes=MappingProxyType(members),
            no_through=_closed_nodes(no_through),
            length=None if length is None else self._column(length, "length", float),
            coordinates=None if coordinates is None else _along_nodes(coordinates, nodes),
            attributes=MappingProxyType(
                {name: self._column(column, name) for name, column in attributes.items()}
            ),
            geometry=None if geometry is None else self._lines(geometry),
            crs=crs,
        )
        self.__dict__.update(tail_index=self.node_index(tail), head_index=self.node_index(head))
        self.__dict__.update(no_through=as_ids(nodes[self.node_index(self.no_through)], "no_through"))

    @property
    def num_nodes(self) -> int:
        """The number of `nodes`. `tail_index` and `head_index` give the positions of links' ends in them."""
        return len(self.nodes)

    @property
    def num_zones(self) -> int:
        """The number of zones, and so of rows in a zone matrix."""
        return len(self.zones)

    @property
    def _places(self) -> dict[Any, Any]:
        if self.coordinates is None:
            return {}
        is_placed = np.isfinite(self.coordinates).all(1)
        return dict(zip(self.nodes[is_placed].tolist(), self.coordinates[is_placed].tolist(), strict=True))

    def replace(self, **changes: Any) -> "Network":
        """A copy with some of the constructor's arguments changed."""
        arguments = self._arguments()
        if "zones" in changes:
            changes["zones"] = as_ids(changes["zones"], "zones")
            kept = arguments["zone_nodes"].keys() & set(changes["zones"].tolist())
            arguments["zone_nodes"] = {zone: self.zone_nodes[zone] for zone in kept}
        edited = Network(**arguments | changes)
        if "tail" not in changes:
            edited.__dict__.update(_table_labels=self._table_labels)
        return edited

    def node_index(self, nodes: Iterable[Any]) -> Rows:
        """The positions of these node ids in `nodes`."""
        return self._node_positions.of(nodes)

    def zone_index(self, zones: Iterable[Any]) -> Rows:
        """The rows of these zone ids in a zone matrix."""
        return Positions(self.zones, "zone").of(zones)

    @cached_property
    def _node_positions(self) -> Positions:
        return Positions(self.nodes, "node")

    def _column(self, values: Any, name: str, dtype: Any = None) -> NDArray[Any]:
        column = np.array(values if is_frame(values) else self.in_link_order(values, name), dtype)
        self._require_per_link(column, name)
        column.flags.writeable = False
        return column

    def _lines(self, geometry: Any) -> tuple[Any, ...] | None:
        """A read-only array of points or None for each link, and None alone if all are straight."""
        rows = self.labelled_rows(
            dict.fromkeys(geometry) if isinstance(geometry, Mapping) else geometry, "geometry"
        )
        given = list(geometry.values() if isinstance(geometry, Mapping) else geometry)
        if rows is not None:
            given = list(map(dict(zip(rows.tolist(), given, strict=True)).get, range(self.num_links)))
        if len(given) != self.num_links:
            raise InputError(
                f"geometry has {len(given):,} lines, but the network has {self.num_links:,} links."
            )
        lines = tuple(map(_as_line, given, self.link_ids))
        return lines if any(line is not None for line in lines) else None

    def _arguments(self) -> dict[str, Any]:
        points = self.coordinates
        return {
            "tail": self.tail,
            "head": self.head,
            "zones": self.zones,
            "link_ids": self.link_ids,
            "zone_nodes": dict(self.zone_nodes),
            "no_through": self.no_through,
            "length": self.length,
            "coordinates": None
            if points is None
            else dict(zip(self.nodes.tolist(), points.tolist(), strict=True)),
            "attributes": dict(self.attributes),
            "geometry": self.geometry,
            "crs": self.crs,
        }

    @cached_property
    def _digest(self) -> bytes:
        """Networks compare by content, so a file that is read twice causes no second compilation."""
        arrays = [self.tail, self.head, self.zones, self.link_ids, self.no_through]
        arrays += self.attributes.values()
        content = [array.tolist() for array in arrays], dict(self.zone_nodes), list(self.attributes), self.crs
        floats = [self.length, self.coordinates, *(self.geometry or ())]
        sizes = [-1 if array is None else len(array) for array in floats]
        digest = hashlib.sha256(repr((content, sizes)).encode())
        numbers = np.concatenate([[], *(array.ravel() for array in floats if array is not None)])
        digest.update(np.where(np.isnan(numbers), np.nan, numbers).tobytes())  # NaN has many bit patterns.
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and (self is other or self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Network is immutable. Use network.replace({name}=...).")

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arguments, (self._arguments(),)

    def __repr__(self) -> str:
        return f"Network({self.num_links:,} links, {self.num_nodes:,} nodes, {self.num_zones:,} zones)"


def _from_arguments(arguments: dict[str, Any]) -> Network:
    return Network(**arguments)


def _beside(tail: Any, column: Any) -> Any:
    """A column of the table that `tail` comes from, in the order of `tail`. Anything else is unchanged."""
    if not (is_series(tail) and is_series(column)):
        return column
    if column.index.equals(tail.index):
        return column.to_numpy()
    if is_labelled(column) and is_labelled(tail) and Counter(column.index) == Counter(set(tail.index)):
        return column.loc[tail.index].to_numpy()
    return column


def _closed_nodes(nodes: Any) -> NDArray[Any]:
    """Node ids, from a list of them or from a mask that is labelled with them."""
    if isinstance(nodes, Sized) and is_mask(nodes):
        if not is_labelled(nodes):
            raise InputError("no_through is a list of node ids, or a mask that is labelled with them.")
        nodes = [node for node, is_closed in nodes.items() if is_closed]  # type: ignore[attr-defined]
    return as_ids(nodes, "no_through")


def _in_order(ids: list[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(ids))
    try:
        return sorted(distinct)
    except TypeError:  # Numbers mixed with strings.
        return distinct


def _along_nodes(coordinates: Mapping[Any, Any], nodes: NDArray[Any]) -> NDArray[np.float64]:
    if is_frame(coordinates):
        raise InputError("coordinates is a dict {node: (x, y)}. For a table of nodes, use jt.from_tables.")
    points = np.array([coordinates.get(node, (np.nan, np.nan)) for node in nodes.tolist()], float)
    if points.shape != (len(nodes), 2):
        raise InputError("coordinates must map each node to an (x, y) pair.")
    points.flags.writeable = False
    return points


def _as_line(points: Any, link: Any) -> NDArray[np.float64] | None:
    if points is None:
        return None
    try:
        line = np.array(points, float)
    except (TypeError, ValueError):
        line = np.empty(0)
    if line.shape[1:] != (2,) or len(line) < 2 or not np.isfinite(line).all():
        raise InputError(f"The geometry of link {link} must be two or more finite (x, y) points, or None.")
    line.flags.writeable = False
    return line
