"""Bans and penalties on moving from one link to the next."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..labels.ids import gather
from ..labels.index import is_labelled, is_series
from .alignment.aligned import Aligned
from .alignment.axes import Axis
from .alignment.transfer import Transfer
from .network import Network
from .values import as_floats

TurnRows = tuple[tuple[int, int], ...]
_LEVELS = [["from_link", "to_link"], ["from_node", "via_node", "to_node"]]  # As in `turn_table`.


class _Rows(Axis):
    def align(self, values: TurnRows, name: str, network: Network) -> TurnRows:
        for before, after in values:
            if max(before, after) >= network.num_links:
                raise InputError("These turns come from another network. List them by their nodes or links.")
            _require_turn(before, after, network)
        return values

    def carry(self, values: TurnRows, name: str, transfer: Transfer) -> TurnRows:
        rows = transfer.rows(values, "A turn").tolist()
        return self.align(tuple((before, after) for before, after in rows), name, transfer.new)


class Turns(Aligned):
    """The listed turns of a problem. All others are free.

    Attributes:
        rows: For each turn, the rows of the link that it leaves and the link that it enters.
        penalty: The cost of each turn, in units of time. Infinity bans it.
    """

    rows: TurnRows = eqx.field(static=True)
    penalty: Float[Array, " turn"]

    def __init__(self, rows: TurnRows, penalty: Any):
        self._set_fields(rows=rows, penalty=as_floats(penalty))
        if self.penalty.shape != (len(self.rows),):
            raise InputError(
                f"{len(self.rows)} turns are listed, but penalty has shape {self.penalty.shape}."
            )

    def _axes(self) -> dict[str, Axis]:
        return {"rows": _Rows()}

    def _carried(self, transfer: Transfer) -> Self:
        kept = np.flatnonzero((transfer.rows(self.rows, "A turn") >= 0).all(-1))
        remaining = type(self)(tuple(self.rows[k] for k in kept), gather(self.penalty, kept))
        return super(Turns, remaining)._carried(transfer)

    def replace(self, **changes: Any) -> Self:
        """A copy with new penalties: one for each turn, or a dict or Series for some of them."""
        if is_labelled(given := changes.get("penalty")):
            if (network := self._layout.network) is None:
                raise InputError("These turns belong to no network yet, so penalty must be an array.")
            changes["penalty"] = self.penalties(given, network)
        return super().replace(**changes)

    def penalties(self, given: Any, network: Network) -> Array:
        """The penalties with those of the turns that `given` names replaced. The turn is the last axis."""
        named = listed_turns(given, network)
        if strangers := [rows for rows in named if rows not in self.rows]:
            place = " to ".join(map(network.describe_link, strangers[0]))
            raise InputError(f"The turn from {place} is not listed. Add it with problem.replace(turns=...).")
        places = {rows: k for k, rows in enumerate(named)}
        sources = np.array([places.get(rows, -1) for rows in self.rows], np.intp)
        return as_floats(
            gather(as_floats(list(named.values()), "the turn penalties").T, sources, self.penalty)
        )


def as_turns(turns: Turns | Mapping[Any, Any] | None, network: Network) -> Turns | None:
    """Read `{(from_node, via_node, to_node): penalty}` or `{(from_link, to_link): penalty}`."""
    if turns is None:
        return None
    if not isinstance(turns, Turns):
        listed = listed_turns(turns, network)
        turns = Turns(tuple(listed), as_floats(list(listed.values()), "the turn penalties"))
    return turns._on(network) if turns.rows else None


def listed_turns(turns: Any, network: Network) -> dict[tuple[int, int], Any]:
    """The values of a dict or Series keyed by turns, by the rows of their two links."""
    if not isinstance(turns, Mapping) and not is_series(turns):
        raise InputError(
            "turns is a dict from (node, node, node) or (link, link) to a penalty; inf is a ban."
        )
    if is_series(turns) and set(turns.index.names) in map(set, _LEVELS):
        turns = turns.reorder_levels(_LEVELS[turns.index.nlevels - 2])
    keys: dict[tuple[int, int], Any] = {}
    listed = {}
    for turn, value in turns.items():
        rows = _link_rows(turn, network)
        if rows in keys:
            raise InputError(f"{keys[rows]!r} and {turn!r} are the same turn. List it once.")
        keys[rows], listed[rows] = turn, value
    return listed


def _link_rows(turn: Any, network: Network) -> tuple[int, int]:
    if not isinstance(turn, tuple) or len(turn) not in (2, 3):
        raise InputError(f"The turn {turn!r} is neither three node ids nor two links.")
    before, after = network.link_index([turn[:2], turn[1:]] if len(turn) == 3 else list(turn)).tolist()
    _require_turn(before, after, network)
    return before, after


def _require_turn(before: int, after: int, network: Network) -> None:
    if network.head_index[before] != network.tail_index[after]:
        raise InputError(
            f"No turn leads from {network.describe_link(before)} to {network.describe_link(after)}."
        )
