"""Parameters of the cost to be fitted, with one value for each kind of link."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError, listing
from ..labels.ids import plain
from ..model.alignment.changes import OnLinks
from ..model.cost import INRETS
from ..model.cost_by_link import CostByLink
from ..model.problem import Problem
from .observations import Floats

_OWN_TO_LINK = ("capacity", "free_time")
"""These are scaled, so that the links of a kind keep their proportions."""
# Prior standard deviations of the logarithm. They are wide, and only steady a value that the data leave open.
_SPREAD, _OTHER_SPREAD = {"power": 0.7, "capacity": 0.5, "free_time": 0.5}, 2.0


class Parameter:
    """`limit + (start - limit) * exp(spread * variable)` for each kind, which never leaves the valid range.

    A link on which the parameter switches congestion off, as `b = 0` does on a connector, keeps its value.

    Attributes:
        kind: By link, the position of its kind, or -1 if it is not fitted.
        start: By kind, the median over the fitted links.
        is_fitted: By kind, whether it has such links.
    """

    def __init__(self, problem: Problem, name: str, kind: np.ndarray, kinds: list[Any]):
        self.name, self.spread = name, _SPREAD.get(name, _OTHER_SPREAD)
        values, off = np.full(len(kind), np.nan), np.zeros(len(kind))
        for uses, function in _functions(problem.cost, len(kind)):
            if name in _names(function, len(kind)):
                values = np.where(uses, getattr(function, name), values)
                off[uses] = isinstance(function, INRETS) and name == "alpha"
        self.kind = np.where(np.isfinite(values) & (values != off), kind, -1)
        if (self.kind < 0).all():
            raise InputError(
                f"{name} is zero or infinite on every link to be fitted, and such links keep their value. "
                f"Give it a start, as in problem.replace(cost=problem.cost.replace({name}=...))."
            )
        self.is_fitted = np.isin(np.arange(len(kinds)), self.kind)
        self.start, self.limit = np.full(len(kinds), np.nan), np.zeros(len(kinds))
        for k, label in enumerate(kinds):
            links = self.kind == k if self.is_fitted[k] else (kind == k) & ~np.isnan(values)
            if len(set(off[links])) > 1:
                raise InputError(f"{name} means two things on the links of kind {label!r}. Split that kind.")
            if links.any():
                self.start[k] = np.median(values[links])
                # A power below 1 has an infinite slope at no flow, and a conical function needs alpha > 1.
                self.limit[k] = off[links][0] or (name in ("power", "alpha") and self.start[k] > 1)
        self._reach = np.where(self.is_fitted, self.start - self.limit, 0)
        self._share = np.ones(len(kind))
        if name in _OWN_TO_LINK:
            np.divide(values, self.start[self.kind], out=self._share, where=self.kind >= 0)

    def estimate(self, variables: Floats) -> tuple[Floats, Floats]:
        """The value of each kind, and its derivative by the kind's variable."""
        distance = self._reach * np.exp(self.spread * variables)
        return np.where(self.is_fitted, self.limit + distance, self.start), self.spread * distance

    def applied(self, cost: Any, variables: Any) -> Any:
        def edited(function: Any) -> Any:
            if self.name not in _names(function, len(self.kind)):
                return function
            curve, old = (self.limit, self._reach, self.spread), getattr(function, self.name)
            new = _by_link(variables, *curve, self.kind, self._share, old)
            return eqx.tree_at(lambda each: getattr(each, self.name), function, new)

        if not isinstance(cost, CostByLink):
            return edited(cost)
        return cost._copy(
            functions=OrderedDict((kind, edited(each)) for kind, each in cost.functions.items())
        )


@jax.jit
def _by_link(variables: Array, limit: Any, reach: Any, spread: Any, kind: Any, share: Any, old: Any) -> Array:
    return jnp.where(kind < 0, old, share * (limit + reach * jnp.exp(spread * variables))[kind])


def read_parameters(problem: Problem, names: Any, by: Any) -> tuple[list[Parameter], list[Any]]:
    """The parameters to fit, and the labels of the kinds."""
    names = [names] if isinstance(names, str) else () if names is None else names
    if not (np.iterable(names) and all(isinstance(name, str) for name in names)):
        raise InputError(f"cost names the parameters to fit, such as ('b', 'power'), not {names!r}.")
    if not (names := list(dict.fromkeys(names))):
        if by is not None:
            raise InputError("by gives the kinds of link, but cost names no parameter to fit for them.")
        return [], []
    links = problem.network.num_links
    known = dict.fromkeys(name for _, each in _functions(problem.cost, links) for name in _names(each, links))
    if not known:
        raise InputError(
            "The cost is a function of your own, with no parameters by name. Write it as an equinox.Module "
            "whose fields are arrays, or leave out cost."
        )
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The cost has no parameter {unknown[0]!r}. It has {', '.join(known)}.")
    for period, name in product(problem.periods, names):
        if not isinstance((period.cost or {}).get(name), OnLinks | None):
            raise InputError(
                f"Period {period.name} has its own {name} on every link, so a fitted one would not apply in "
                f"it. Calibrate problem.during({period.name!r}) alone, or take {name} out of its cost."
            )
    kind, kinds = _kinds(problem, by)
    return [Parameter(problem, name, kind, kinds) for name in names], kinds


def _kinds(problem: Problem, by: Any) -> tuple[np.ndarray, list[Any]]:
    """The position of each link's kind, which is -1 for a blank, and the kinds."""
    import pandas as pd

    network = problem.network
    if by is None:
        by = problem.cost.kinds if isinstance(problem.cost, CostByLink) else ["all"] * network.num_links
    elif isinstance(by, str):
        if by not in network.attributes:
            known = listing(network.attributes, len(network.attributes), 20) or "none"
            raise InputError(f"by is {by!r}, but the network has no such attribute. It has {known}.")
        by = network.attributes[by]
    elif isinstance(by, Mapping):
        rows = network.labelled_rows(dict.fromkeys(by, 0), "by")
        given = dict(zip(np.asarray(rows).tolist(), by.values(), strict=True))
        by = [given.get(row) for row in range(network.num_links)]
    cells = np.asarray(network.in_link_order(by, "by"), object)
    if cells.shape != (network.num_links,):
        raise InputError(
            f"by must name an attribute, or give a kind for each of {network.num_links:,} links."
        )
    labels: list[Any] = [None if pd.isna(cell) or cell == "" else plain(cell) for cell in cells.tolist()]
    if not (kinds := [label for label in dict.fromkeys(labels) if label is not None]):
        raise InputError("by gives no link a kind.")
    with suppress(TypeError):  # Numbers mixed with text keep their order.
        kinds = sorted(kinds)
    positions = {label: k for k, label in enumerate(kinds)}
    return np.array([positions.get(label, -1) for label in labels]), kinds


def _functions(cost: Any, links: int) -> Iterator[tuple[np.ndarray, Any]]:
    """Each function of a cost, after a mask of the links that use it."""
    if isinstance(cost, CostByLink):
        yield from ((uses, function) for _, uses, function in cost._in_use())
    else:
        yield np.ones(links, bool), cost


def _names(function: Any, links: int) -> list[str]:
    """The fields that hold a number, or one for each link."""
    fields = dataclasses.fields(function) if isinstance(function, eqx.Module) else ()
    values = {each.name: getattr(function, each.name) for each in fields if not each.metadata.get("static")}
    return [n for n, v in values.items() if eqx.is_array_like(v) and np.shape(v) in ((), (links,))]
