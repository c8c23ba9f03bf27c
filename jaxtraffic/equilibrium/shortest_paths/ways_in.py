"""The arcs into each vertex as a table, so that a choice among them gathers where it would scatter."""

import numpy as np
from jaxtyping import Array, Int

from ..._records import Record, static
from ..arrays import ceil_div, indices
from .schedule import Indices

_PLACES = 4  # Enough for a crossroads.
_BLOCKS = 32  # A scatter stores its operand, so the further arcs are taken a block at a time.
_FEWEST_CELLS = (
    2**21
)  # Arcs times classes times zones. With fewer, a table costs more to compile than it saves.
_MANY_CLASSES = 64


class WaysIn(Record):
    """Its shapes follow from the numbers of arcs and vertices alone, so like graphs share their programs."""

    first: Int[Array, "place vertex"]  # -1 where a vertex has no more.
    further: Int[Array, "block arc"]  # Those that found no place, and then -1.
    blocks: Int[Array, ""]  # How many of them are in use.
    is_region: bool = static()  # Whether it pays even with one class.

    @staticmethod
    def of(head: Indices, num_arcs: int, num_vertices: int, num_zones: int) -> "WaysIn | None":
        """Any arcs beyond those of `head` are padding, and are left out."""
        if num_arcs * _MANY_CLASSES * num_zones < _FEWEST_CELLS:
            return None
        arcs = np.argsort(head, kind="stable")
        place = np.arange(len(arcs)) - np.searchsorted(head[arcs], head[arcs])
        fits, length = place < _PLACES, ceil_div(num_arcs, _BLOCKS)
        first = np.full((_PLACES, num_vertices), -1)
        first[place[fits], head[arcs[fits]]] = arcs[fits]
        rest = arcs[~fits]
        further = np.pad(rest, (0, _BLOCKS * length - len(rest)), constant_values=-1).reshape(_BLOCKS, length)
        blocks = indices(np.array(ceil_div(len(rest), length)))
        return WaysIn(indices(first), indices(further), blocks, num_arcs * num_zones >= _FEWEST_CELLS)

    def pays(self, cells: int) -> bool:
        return self.is_region or cells >= _FEWEST_CELLS
