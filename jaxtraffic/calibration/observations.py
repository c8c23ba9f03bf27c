"""Counts and journey times, each as a sum of some of an equilibrium's figures."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..equilibrium.result import Equilibrium
from ..model.network import Network
from ..model.problem import Problem

Floats = NDArray[np.float64]


class Figures:
    """Where each figure stands in the vector that observations are sums of.

    For each period it holds every class's vehicles by link, the background flow, link times and turn delays.
    """

    def __init__(self, model: Problem | Equilibrium):
        self.network: Network = model.network
        self.period_names = model.period_names
        if isinstance(model, Problem):
            self.class_names = tuple(str(users.name) for users in model.classes)
        else:
            self.class_names = model.class_names
        self.turns = {rows: position for position, rows in enumerate(model.turn_rows)}
        self._users = max(len(self.class_names), 1)
        self._times = (self._users + 1) * self.network.num_links
        self._per_period = self._times + self.network.num_links + len(self.turns)

    def vehicles(self, rows: Sequence[int], users: Iterable[int] | None = None, period: int = 0) -> list[int]:
        """Those of some classes on these links, or else all with the background flow."""
        users = range(self._users + 1) if users is None else users
        first = period * self._per_period
        return [first + user * self.network.num_links + row for user in users for row in rows]

    def times(self, rows: Sequence[int], period: int = 0) -> list[int]:
        """Those of a route's links, and of the listed turns between them."""
        turns = [self.turns[turn] for turn in pairwise(rows) if turn in self.turns]
        first = period * self._per_period + self._times
        return [first + place for place in (*rows, *(self.network.num_links + turn for turn in turns))]


class Observations(eqx.Module):
    """The rows of a table of counts or of journeys.

    Attributes:
        columns: The table as it was read, with `links` as ids.
        labels: Its index.
        row, figure: For each term of the sums, its row and its place among the `Figures`.
    """

    columns: dict[str, NDArray[Any]]
    labels: NDArray[Any]
    row: NDArray[np.intp]
    figure: NDArray[np.intp]

    @classmethod
    def of(cls, terms: Sequence[Sequence[int]], columns: dict[str, Any], labels: Any = None) -> Self:
        rows = np.arange(len(terms))
        figure = np.array([place for places in terms for place in places], np.intp)
        row = np.repeat(rows, np.array([len(places) for places in terms], np.intp))
        return cls(columns, rows if labels is None else labels, row, figure)

    @classmethod
    def none(cls) -> Self:
        return cls.of([], {"links": np.empty(0, object), "observed": np.empty(0)})

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def observed(self) -> Floats:
        return self.columns["observed"]

    @property
    def terms(self) -> list[NDArray[np.intp]]:
        return np.split(self.figure, np.flatnonzero(np.diff(self.row)) + 1) if len(self) else []

    def where(self, chosen: NDArray[np.bool_]) -> Self:
        terms = [places.tolist() for places, is_kept in zip(self.terms, chosen, strict=True) if is_kept]
        return self.of(
            terms, {name: cells[chosen] for name, cells in self.columns.items()}, self.labels[chosen]
        )

    def modelled(self, eq: Equilibrium) -> Float[Array, " observation"]:
        """What `eq` says that each row should be. It may be traced."""
        background = jnp.zeros_like(eq.time) if eq.background is None else eq.background
        return _sums(eq.class_flow, background, eq.time, eq.turn_penalty, self.row, self.figure, len(self))


@partial(jax.jit, static_argnums=6)
def _sums(
    vehicles: Array, background: Array, time: Array, turns: Array, row: Any, figure: Any, size: int
) -> Array:
    figures = jnp.concatenate([vehicles.reshape(*time.shape[:-1], -1), background, time, turns], axis=-1)
    return jax.ops.segment_sum(figures.ravel()[figure], row, size, indices_are_sorted=True)
