"""Users' ids, and their positions in arrays."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._programs import is_traced
from ..errors import InputError, listing

Rows = NDArray[np.intp]
"""Positions in an array, with -1 for none."""


def plain(value: Any) -> Any:
    """A Python value for an id, with 7.0 read as 7."""
    if type(value) in (int, str):
        return value
    value = value.item() if isinstance(value, np.generic | jax.Array) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_list(values: Iterable[Any]) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)


def as_ids(values: Iterable[Any], name: str) -> NDArray[Any]:
    """A read-only array: int64 where every id fits, otherwise Python objects."""
    ids = list(map(plain, as_list(values)))
    for row, value in enumerate(ids):
        if value is None or (isinstance(value, float) and np.isnan(value)):
            raise InputError(f"Entry {row + 1} of {name} is missing. Give every one an id.")
    whole = all(type(value) is int and abs(value) < 2**63 for value in ids)
    array = np.fromiter(ids, np.int64 if whole else object, len(ids))
    array.flags.writeable = False
    return array


def require_unique(ids: NDArray[Any], kind: str) -> None:
    seen = set()
    for value in ids.tolist():
        if value in seen:
            raise InputError(f"The {kind} id {value!r} appears twice. Give each {kind} its own.")
        seen.add(value)


class Positions:
    """Where each id is. As in a file, 7 and "7" name the same thing, unless both are in use."""

    def __init__(self, ids: Iterable[Any], kind: str):
        self._exact = {id: position for position, id in enumerate(as_list(ids))}
        self._kind = kind

    def get(self, id: Any) -> int:
        """The position of an id, or -1."""
        id = plain(id)
        found = self._exact.get(id)
        return self._as_text.get(str(id), -1) if found is None else found

    def of(self, ids: Iterable[Any]) -> Rows:
        """The positions of ids that must all be known."""
        ids = as_list(ids)
        rows = np.fromiter(map(self.get, ids), np.intp, len(ids))
        if unknown := dict.fromkeys(repr(plain(ids[k])) for k in np.flatnonzero(rows < 0)):
            raise InputError(f"The network has no {self._kind} with id {listing(unknown, len(unknown))}.")
        return rows

    @cached_property
    def _as_text(self) -> dict[str, int]:
        return {str(id): position for id, position in self._exact.items()}


def inverse(rows: Rows, size: int) -> Rows:
    """For each of `size` positions, where it stands in `rows`."""
    places = np.full(size, -1, np.intp)
    places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    return places


def repeated(rows: Rows) -> int | None:
    """The first position that `rows` holds twice."""
    twice = np.flatnonzero(np.bincount(rows) > 1)
    return int(twice[0]) if twice.size else None


def gather(values: Any, rows: Rows, fill: Any = None) -> Any:
    """`values[..., rows]`, with `fill` where there is no row. On the host if possible: JAX would compile."""
    numpy: Any = jnp if is_traced((values, fill)) else np
    values = numpy.asarray(values)
    shape = (*values.shape[:-1], len(rows))
    taken = values[..., np.maximum(rows, 0)] if values.shape[-1] else np.zeros(shape, values.dtype)
    if (rows >= 0).all():
        return taken
    return numpy.where(np.broadcast_to(rows < 0, shape), numpy.broadcast_to(fill, shape), taken)
