"""From a batch's arguments, with or without labels, to arrays that have the scenario as their first axis."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._programs import is_traced
from ...errors import InputError, listing
from ...labels.index import Labels, is_frame, is_labelled, is_series, is_table
from ...model.problem import Problem
from ...model.tolls import class_names
from ...model.values import as_floats

Align = Callable[[Any], Any]
"""Lays one scenario's labelled values along the links or zones."""


class Stacker:
    """Reads the arguments of one batch. The first with labelled scenarios sets their order for the rest."""

    def __init__(self, problem: Problem):
        self.problem = problem
        self.first: tuple[str, tuple[Any, ...]] | None = None
        self.has_default_index = False

    def stacked(self, values: Any, name: str, shapes: list[tuple[int, ...]], align: Align) -> Array:
        """From an array, or from a list, dict or Series with an entry per scenario."""
        values = self.listed(values, name)
        if isinstance(values, list | tuple) and any(map(_holds_tables, values)):
            rows = [as_floats(align(one) if _holds_tables(one) else one, name) for one in values]
            values = stack(rows, name)
        array = as_floats(values, name)
        if array.ndim == 0 or array.shape[1:] not in shapes:
            wanted = " or ".join(str(("scenarios", *shape)).replace("'", "") for shape in shapes)
            raise InputError(f"{name} has shape {array.shape}. In a batch it must be {wanted}.")
        return array

    def by_link(self, values: Any, name: str, fill: Any) -> Any:
        """A table of scenarios and links, or a dict from links to a value per scenario, as an array."""
        network = self.problem.network
        if is_frame(values):
            values = network._with_links_across(values, name)
            if set(class_names(self.problem)) & set(np.ravel(np.array(values.index.tolist(), object))):
                raise InputError(f"{name} has classes in its rows. Give a dict with a table for each class.")
            values = values.iloc[self._rows(Labels.of(values.index), name)]
            return network.in_link_order(values.reset_index(drop=True), name, fill=fill)
        if isinstance(values, Mapping) and not self._is_by_scenario(values):
            columns = {link: self.listed(column, name) for link, column in values.items()}
            return network.in_link_order(columns, name, fill=fill)
        if is_series(values) and len(values) == network.num_links and self._names_links(values):
            raise InputError(
                f"{name} is indexed by link, but needs a value per scenario. Pass a list with such a Series "
                "for each scenario. If its rows are scenarios, name its index 'scenario'."
            )
        return values

    def listed(self, values: Any, name: str) -> Any:
        """A dict or Series keyed by scenario as a list. Anything else comes back as it is."""
        if isinstance(values, Mapping):
            labels, entries = Labels(tuple(values)), list(values.values())
        elif is_series(values):
            labels, entries = Labels.of(values.index), values.tolist()
        else:
            return values
        if kinds := {"link", "tail", "zone", "node"} & set(labels.subjects):
            raise InputError(f"{name} is indexed by {min(kinds)}, but needs an entry per scenario.")
        return [entries[row] for row in self._rows(labels, name)]

    def _rows(self, labels: Labels, name: str) -> list[int]:
        in_place = list(range(len(labels)))
        is_numbered = set(labels.keys) == set(in_place)
        if labels.is_default and (self.first is None or set(self.first[1]) != set(in_place)):
            self.has_default_index = True
            return in_place
        if is_numbered and self.has_default_index and self.first is None:  # Its rows were sorted since.
            self.first = "An earlier argument", tuple(in_place)
        self.first = first, order = self.first or (name, labels.keys)
        if labels.keys == order:
            return list(range(len(labels)))
        rows = {key: row for row, key in enumerate(labels.keys)}
        if rows.keys() != set(order) or not len(rows) == len(labels) == len(order):
            raise InputError(
                f"{first} has the scenarios {listing(order, len(order))}, but {name} has "
                f"{listing(labels.keys, len(labels))}. "
                "Label them alike, or pass .to_numpy() to go by position."
            )
        return [rows[key] for key in order]

    def _is_by_scenario(self, values: Mapping[Any, Any]) -> bool:
        if not self.problem.network._are_links(values):
            return any(map(_holds_tables, values.values())) or not any(
                self.problem.network._are_links([key]) for key in values
            )
        return any(isinstance(one, Mapping) or self._names_links(one) for one in values.values())

    def _names_links(self, values: Any) -> bool:
        if not (is_series(values) and is_labelled(values)):
            return False
        labels = Labels.of(values.index)
        return "scenario" not in labels.subjects and self.problem.network._are_links(labels.keys)


def stack(rows: list[Any], name: str, axis: int = 0) -> Any:
    """Arrays side by side, on the host if possible. Smaller ones are broadcast to the rest."""
    numpy: Any = jnp if is_traced(rows) else np
    try:
        shape = np.broadcast_shapes(*map(np.shape, rows))
    except ValueError:
        raise InputError(
            f"The entries of {name} differ in shape: {sorted(set(map(np.shape, rows)))}."
        ) from None
    return numpy.stack([numpy.broadcast_to(row, shape) for row in rows], axis)


def _holds_tables(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(is_table(entry) for entry in values if type(entry) not in (int, float))
    return is_table(values)
