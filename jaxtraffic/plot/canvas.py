"""A network on a matplotlib axis, with each link drawn as a band to the right of its direction of travel.

Widths and sideways shifts are in typographic points, so that bands stay side by side at any zoom.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .layout import MapLayout
from .style import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection

_ROOM_FOR_DETAIL = 24.0
"""The length of a typical link, in points, from which there is room for arrows and nodes' names."""
_MOST_NAMES = 80
_MARGIN = 14.0
"""In points: enough for the widest band or a node's name."""


@dataclass(frozen=True, eq=False)
class Canvas:
    """A network on an axis."""

    ax: "Axes"
    layout: MapLayout
    scale: float
    """Points on the page per unit of x."""

    @classmethod
    def on(cls, ax: "Axes", layout: MapLayout) -> "Canvas":
        size = 72 / ax.figure.dpi * np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size)
        extent = np.maximum(layout.extent, layout.extent.max() / 4 or 1)
        scale = float(np.min(np.maximum(size - 2 * _MARGIN, size / 2) / extent))
        half, centre = extent / 2 + _MARGIN / scale, layout.bounds.mean(axis=0)
        low, high = layout.in_coordinates(centre - half), layout.in_coordinates(centre + half)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=layout.aspect)
        ax.set_axis_off()
        return cls(ax, layout, scale)

    @property
    def room(self) -> float:
        """The length of a typical link, in points."""
        return self.scale * self.layout.typical_length

    @property
    def thinnest(self) -> float:
        return float(np.clip(self.room / 35, 0.3, 1.2))

    @property
    def widest(self) -> float:
        return float(np.clip(0.95 * np.sqrt(self.room), 2.8, 9))

    @property
    def has_room(self) -> bool:
        return self.room >= _ROOM_FOR_DETAIL and self.layout.network.num_nodes <= _MOST_NAMES

    def widths(self, strength: Floats) -> Floats:
        return self.thinnest + (self.widest - self.thinnest) * strength

    def draw(
        self, rows: np.ndarray, widths: Floats, values: Floats | None = None, **style: Any
    ) -> "LineCollection":
        """Draw the links in `rows`, in that order.

        `widths` covers all links, as parallel ones shift each other.
        """
        from matplotlib.collections import LineCollection

        lines = self.layout.lines
        pieces = lines.pieces_of(rows)
        starts = lines.starts[pieces]
        links = lines.owner[starts]
        bands = LineCollection(
            list(self.layout.in_coordinates(lines.points[np.c_[starts, starts + 1]])),
            array=None if values is None else values[links],
            linewidths=widths[links],
            offsets=self._shifts(widths)[links, None] * self._frame(pieces)[1],
            offset_transform=self._points_to_pixels(),
            # Round ends close the gaps between the pieces of a bend.
            capstyle="butt" if self.has_room and len(lines.starts) == len(widths) else "round",
            **style,
        )
        self.ax.add_collection(bands, autolim=False)
        return bands

    def draw_arrows(self, rows: np.ndarray, widths: Floats, **style: Any) -> None:
        """Half an arrowhead on each band's outer edge, or a whole one on a link with no parallel."""
        from matplotlib.collections import PolyCollection

        places, pieces = self.layout.lines.along(0.58)
        (ahead, right), shift = self._frame(pieces), self._shifts(widths)
        reach = 0.75 * widths + 0.42 * self.widest
        length = np.minimum(1.8 * reach, 0.4 * self.scale * self.layout.lines.lengths)
        along = np.stack([-length, -length, length], axis=1) / 2
        inner = np.where(shift > 0, shift, -reach)
        across = np.stack([inner, shift + reach, shift], axis=1)
        corners = along[..., None] * ahead[:, None] + across[..., None] * right[:, None]
        arrows = PolyCollection(
            list(corners[rows]),
            offsets=self.layout.in_coordinates(places[rows]),
            offset_transform=self.ax.transData,
            transform=self._points_to_pixels(),
            linewidths=0,
            zorder=2,
            **style,
        )
        self.ax.add_collection(arrows, autolim=False)

    def _frame(self, pieces: np.ndarray) -> tuple[Floats, Floats]:
        """Unit vectors along these straight pieces and to their right, on the page."""
        step = self.layout.lines.steps[pieces]
        length = np.hypot(*step.T)[:, None]
        ahead = step / np.where(length > 0, length, 1)
        return ahead, ahead[:, ::-1] * [1, -1]

    def _shifts(self, widths: Floats) -> Floats:
        return self.layout.shifts(widths, gap=self.thinnest if self.has_room else self.thinnest * 0.7)

    def _points_to_pixels(self) -> Any:
        from matplotlib.transforms import Affine2D

        return Affine2D().scale(1 / 72) + self.ax.figure.dpi_scale_trans
