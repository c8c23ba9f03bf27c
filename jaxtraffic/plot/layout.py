"""Where nodes, links and zones lie on a map, for both matplotlib and the report page."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..model.network import Network
from .lines import Lines
from .schematic import interpolated, schematic
from .style import Floats

_SMALLEST_BEND = 2e-5
"""As a part of the map's side: a pixel when zoomed in fifty times."""
_MOST_BENDS = 400_000
_SCHEMATIC = "Schematic layout"


@dataclass(frozen=True, eq=False)
class MapLayout:
    """A point per node, the length of a unit of y in units of x, and a remark for the reader."""

    network: Network
    points: Floats
    aspect: float = 1.0
    remark: str = ""

    def true_to_scale(self, points: Floats) -> Floats:
        return points * np.array([1, self.aspect])

    def in_coordinates(self, points: Floats) -> Floats:
        return points / np.array([1, self.aspect])

    @cached_property
    def lines(self) -> Lines:
        """Each link from tail to head, true to scale: along its geometry, or else straight."""
        ends = self.points[np.c_[self.network.tail_index, self.network.head_index]]
        shapes = self.network.geometry or (None,) * len(ends)
        lines = Lines.of([pair if shape is None else shape for pair, shape in zip(ends, shapes, strict=True)])
        points = self.true_to_scale(lines.points)
        return Lines(points, lines.owner).simplified(
            _SMALLEST_BEND * np.ptp(points, axis=0).max(), _MOST_BENDS
        )

    @cached_property
    def bounds(self) -> Floats:
        """The lower left and the upper right corner of all that is drawn, true to scale."""
        points = np.concatenate([self.lines.points, self.true_to_scale(self.points)])
        return np.stack([points.min(axis=0), points.max(axis=0)])

    @property
    def extent(self) -> Floats:
        return self.bounds[1] - self.bounds[0]

    @property
    def typical_length(self) -> float:
        lengths = self.lines.lengths
        return float(np.median(lengths[lengths > 0]) if lengths.any() else self.extent.max() or 1)

    @cached_property
    def zone_points(self) -> Floats:
        """The middle of each zone's nodes."""
        members = (self.network.node_index(nodes) for nodes in self.network.zone_nodes.values())
        return np.array([self.points[nodes].mean(axis=0) for nodes in members])

    @property
    def zone_spacing(self) -> float:
        """The lower quartile of the distances from each zone to its nearest neighbour, true to scale."""
        from scipy.spatial import KDTree

        points = np.unique(self.true_to_scale(self.zone_points), axis=0)
        return float(np.quantile(KDTree(points).query(points, [2])[0], 0.25, method="lower"))

    @cached_property
    def alone(self) -> np.ndarray:
        """Whether each link is the only one between its two nodes."""
        _, road, sharing = np.unique(self._roads(), return_inverse=True, return_counts=True)
        return sharing[road] == 1

    def shifts(self, widths: Floats, gap: float) -> Floats:
        """How far the middle of each link's band lies to its right. Parallel links stack outwards."""
        direction = 2 * self._roads() + (self.network.tail_index < self.network.head_index)
        order = np.argsort(direction, kind="stable")
        taken = widths[order] + gap
        before = np.cumsum(taken) - taken
        shifts = np.empty(len(widths))
        shifts[order] = before - before[np.searchsorted(direction[order], direction[order])] + taken / 2
        return np.where(self.alone, 0.0, shifts)

    def _roads(self) -> np.ndarray:
        """A number per link, shared by all the links between the same two nodes."""
        low, high = np.sort([self.network.tail_index, self.network.head_index], axis=0)
        return low * self.network.num_nodes + high


@lru_cache(maxsize=8)
def lay_out(network: Network) -> MapLayout:
    """Nodes at their coordinates or at the ends of their links' geometry, or else in a schematic layout."""
    points = _given_points(network)
    known = np.isfinite(points.sum(axis=1))
    if not known.any() or not (network.geometry or np.ptp(points[known], axis=0).any()):
        return MapLayout(network, schematic(network), remark=_SCHEMATIC)
    aspect = _aspect(points[known], network.crs)
    if known.all():
        return MapLayout(network, points, aspect)
    remark = (
        f"{np.sum(~known):,} of {len(known):,} nodes have no coordinates, and lie between their neighbours"
    )
    return MapLayout(network, interpolated(network, points, known), aspect, remark)


def lay_out_like(network: Network, model: Network) -> MapLayout:
    """As `lay_out`, but a schematic layout keeps the nodes of `model` in their places, so that maps agree."""
    layout = lay_out(model)
    if network == model or layout.remark != _SCHEMATIC or np.isfinite(_given_points(network)).any():
        return lay_out(network)
    places = dict(zip(model.nodes.tolist(), layout.points, strict=True))
    points = np.array([places.get(node, (np.nan, np.nan)) for node in network.nodes.tolist()])
    known = np.isfinite(points[:, 0])
    if not known.any():
        return lay_out(network)
    return MapLayout(network, interpolated(network, points, known), remark=_SCHEMATIC)


def _given_points(network: Network) -> Floats:
    points = np.full((network.num_nodes, 2), np.nan)
    for tail, head, shape in zip(
        network.tail_index, network.head_index, network.geometry or (), strict=False
    ):
        if shape is not None:
            points[tail], points[head] = shape[0], shape[-1]
    if network.coordinates is None:
        return points
    return np.where(np.isfinite(network.coordinates).all(axis=1, keepdims=True), network.coordinates, points)


def _aspect(points: Floats, crs: str | None) -> float:
    """The length of a unit of y in units of x: `1 / cos(latitude)` if the coordinates are degrees, else one.

    A projected system's numbers are too large to be degrees. Without a reference system, only a small region
    far from (0, 0) is taken to be in degrees.
    """
    centre, extent = points.mean(axis=0), np.ptp(points, axis=0).max()
    plausible = crs is not None or extent < np.abs(centre).max() / 10
    in_degrees = plausible and np.all(np.abs(points) <= np.array([360, 80]))
    return float(1 / np.cos(np.radians(centre[1]))) if in_degrees else 1.0
