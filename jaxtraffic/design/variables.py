"""The variables of a design, and how users' labelled values are matched to them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..errors import InputError
from ..labels.index import is_frame, is_labelled
from ..labels.links import beside, is_mask
from ..model.by_period import is_keyed_by
from ..model.network import Network
from ..model.problem import Problem
from ..model.tolls import class_names, in_class_order, names_classes, rows_by_class, rows_by_period
from .day import hours_of

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]


class TollVariables:
    """A price for each chosen link and then for each group, in one row or in one for each period and class.

    The methods take and give the prices as one flat vector, as a search holds them.
    """

    def __init__(
        self,
        problem: Problem,
        links: Any,
        groups: Sequence[Any] | None,
        by_class: bool,
        by_period: bool = False,
    ):
        for name, is_set, parts in [("by_class", by_class, "classes"), ("by_period", by_period, "periods")]:
            if not isinstance(is_set, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {is_set!r}.")
            if is_set and not getattr(problem, parts):
                raise InputError(f"{name} needs a problem with {parts}. Give it some, or leave {name} out.")
        self.by_period, self.hours = by_period, hours_of(problem)
        self.problem, self.network, self.by_class = problem, problem.network, by_class
        self.links = links
        self.single = distinct_links(self.network, [] if links is None and groups is not None else links)
        shared = _read_groups(self.network, groups)
        self.sizes = np.array([1] * len(self.single) + [len(rows) for rows in shared], int)
        self.count = len(self.sizes)
        self._in_period = (len(problem.classes), self.count) if by_class else (self.count,)
        self.shape = (len(problem.periods), *self._in_period) if by_period else self._in_period
        # A day's tolls have the period first. If that axis has length one, they are charged all day.
        self._as_charged = (1, *self.shape) if problem.periods and not by_period else self.shape
        self.rows = np.concatenate([self.single, *shared])
        self.owners = np.repeat(np.arange(self.count), self.sizes)

    def tolls(self, x: Any) -> Array:
        """The toll on each link, as a JAX function of the prices."""
        return _on_links(x.reshape(self._as_charged), self.owners, self.rows, self.network.num_links)

    def host_tolls(self, x: Floats) -> Floats:
        """`tolls` in NumPy, for the relaxation, which runs in Python between solves."""
        return self._summed(x.reshape(self._as_charged)[..., self.owners], self.rows, self.network.num_links)

    def total(self, per_hour: Floats) -> Floats:
        """For each price, the sum over the hours, classes and links that it applies to.

        The values are by class and link, after a period axis if they differ by period.
        """
        values = self.hours[:, None, None] * per_hour.reshape(-1, *per_hour.shape[-2:])
        shared = tuple(axis for axis, differs in enumerate([self.by_period, self.by_class]) if not differs)
        return self._summed(values.sum(shared)[..., self.rows], self.owners, self.count).ravel()

    def mean(self, per_hour: Floats) -> Floats:
        """For each price, the mean over the hours, classes and links that it applies to."""
        return self.total(per_hour) / self.total(np.ones_like(per_hour))

    def align(self, values: Any, name: str, fill: float | None) -> Any:
        """A bound, start or scale in the order of the prices. What its labels leave out takes `fill`."""
        if not self.by_period or values is None:
            if is_keyed_by(values, self.problem.period_names):
                raise InputError(f"{name} is by period, but each price holds all day. Pass by_period=True.")
            return self._along_classes(values, name, fill)
        rows = rows_by_period(values, self.problem, name, fill)
        rows = [_spread(self._along_classes(row, name, fill), self._in_period, name) for row in rows]
        return _spread(rows, self.shape, name)

    @property
    def labels(self) -> tuple[tuple[str, tuple[Any, ...]], ...]:
        """The name and the labels of each axis of `shape`."""
        groups = [f"groups[{number}]" for number in range(self.count - len(self.single))]
        axes = [("period", self.problem.period_names)] * bool(self.by_period)
        axes += [("class", tuple(class_names(self.problem)))] * bool(self.by_class)
        return *axes, ("price" if groups else "link", (*self.network.link_ids[self.single].tolist(), *groups))

    def describe(self, variable: int) -> str:
        *row, price = np.unravel_index(variable, self.shape)
        whose = f" for class {self.problem._users[row[-1]].name}" if self.by_class else ""
        when = f" in period {self.problem.period_names[row[0]]}" if self.by_period else ""
        if price < len(self.single):
            return f"the toll on {self.network.describe_link(self.single[price])}{whose}{when}"
        return f"the price of groups[{price - len(self.single)}]{whose}{when}"

    def _along_classes(self, values: Any, name: str, fill: float | None) -> Any:
        if not self.by_class or values is None:
            return self._along_prices(values, name, fill)
        if is_frame(values) and is_labelled(values):
            values = rows_by_class(values, self.problem)
        if names_classes(values, self.problem):
            rows = (fill if row is None else row for row in in_class_order(values, self.problem, name))
            values = [_spread(self._along_prices(row, name, fill), (self.count,), name) for row in rows]
        return _spread(self._along_prices(values, name, fill), self._in_period, name)

    def _along_prices(self, values: Any, name: str, fill: float | None) -> Any:
        if is_labelled(values) and self.count > len(self.single):
            raise InputError(
                f"{name} has labels, but a group has none to match. Give a number, or a list with a value "
                "for each of links and then for each group."
            )
        return self.network.in_link_order(beside(self.links, values), name, fill=fill, among=self.single)

    @staticmethod
    def _summed(values: Floats, positions: Rows, size: int) -> Floats:
        sums = np.zeros((*values.shape[:-1], size))
        np.add.at(sums.T, positions, values.T)
        return sums


@partial(jax.jit, static_argnums=3)
def _on_links(prices: Array, owners: Rows, rows: Rows, links: int) -> Array:
    return jnp.zeros((*prices.shape[:-1], links)).at[..., rows].add(prices[..., owners])


def align_options(options: dict[str, Any], align: Callable[[Any, str, float | None], Any]) -> dict[str, Any]:
    """The options of a search, with those that have a value for each variable matched by their labels."""
    aligned = dict(options)
    if options.get("scale") is not None:
        aligned["scale"] = align(options["scale"], "scale", None)
    for name in ("A", "A_eq"):
        rows: Any = options.get(name)
        if is_frame(rows) and is_labelled(rows):
            rows = [row for _, row in rows.iterrows()]
        elif is_labelled(rows):
            rows = [rows]
        if isinstance(rows, list | tuple) and any(map(is_labelled, rows)):
            aligned[name] = np.stack([np.ravel(align(row, name, 0.0)) for row in rows])
    return aligned


def distinct_links(network: Network, links: Any) -> Rows:
    """The rows of `links`, in the order given."""
    rows = network.link_index(links)
    seen, counts = np.unique(rows, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"The list of links names {network.describe_link(seen[counts.argmax()])} twice.")
    return rows


def _read_groups(network: Network, groups: Any) -> list[Rows]:
    if groups is None:
        return []
    if is_mask(groups):
        groups = [groups]
    if isinstance(groups, str | Mapping) or is_frame(groups) or not hasattr(groups, "__len__"):
        raise InputError("groups must be a list, with a list of links for each shared price.")
    shared = [distinct_links(network, group) for group in groups]
    for number, rows in enumerate(shared):
        if not len(rows):
            raise InputError(f"groups[{number}] has no link.")
    return shared


def _spread(values: Any, shape: tuple[int, ...], name: str) -> Floats:
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or numbers that fit the shape {shape}.") from None
