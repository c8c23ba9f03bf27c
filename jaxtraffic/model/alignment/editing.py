"""Networks with links added or removed, and the transfer that takes a problem's values to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..._programs import is_traced
from ...errors import InputError, listing
from ...inputs.builder.additions import NewLinks
from ...inputs.reader.cells import key
from ...labels.ids import Positions, Rows, gather, inverse
from ...mcp.solve import without_derivatives
from ..network import Network
from ..values import on_host
from .aligned import function_name
from .transfer import Transfer


def removal(network: Network, links: Any) -> Transfer:
    """The transfer to a copy without `links`. Zones stay, even if no link reaches them any more."""
    if links is None:
        raise InputError("Name the links to remove: a list of ids or of (tail, head) pairs, or a mask.")
    rows = np.setdiff1d(np.arange(network.num_links), network.link_index(links))
    tail, head = network.tail[rows], network.head[rows]
    nodes = {
        *tail.tolist(),
        *head.tolist(),
        *(node for group in network.zone_nodes.values() for node in group),
    }
    fewer = network.replace(
        tail=tail,
        head=head,
        link_ids=network.link_ids[rows],
        no_through=[node for node in network.no_through.tolist() if node in nodes],
        length=None if network.length is None else network.length[rows],
        attributes={name: column[rows] for name, column in network.attributes.items()},
        geometry=None if network.geometry is None else [network.geometry[row] for row in rows],
    )
    return Transfer(network, fewer, rows)


@dataclass(frozen=True)
class Addition(Transfer):
    """The transfer to a network with more links, whose values come from the columns of their table.

    Attributes:
        columns: The table's columns, by the name of the field that each extends.
        used: The columns that some field has taken so far.
        notes: What was defaulted so far.
    """

    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    has_distance_weight: bool = False

    @staticmethod
    def of(network: Network, links: NewLinks) -> "Addition":
        added = Network(**links.network_arguments)
        rows: Rows = np.r_[np.arange(network.num_links), np.full(added.num_links, -1)]
        columns = {**added.attributes, **links.parameters}
        joined = _joined(network, added, links.parameters)
        return Addition(network, joined, rows, columns, set(), list(links.notes), links.has_distance_weight)

    def require_used(self, cost: Any) -> None:
        """Refuse a table whose columns give cost parameters that this cost does not take."""
        if "free_time" not in self.used:
            raise InputError(
                f"The cost is a function of your own, {function_name(cost)}, which cannot take the new "
                "links' free_time. Add the links under a built-in cost, then replace that with yours."
            )
        given = {
            name for name in ("b", "power") if name in self.columns and not np.isnan(self.columns[name]).all()
        }
        if unused := given - self.used - ({"b"} if "alpha" in self.used else set()):
            raise InputError(
                f"{function_name(cost)} has no {min(unused)}. Remove that column from the table."
            )

    def link_values(self, values: Any, name: str, fill: Any = None, default: Any = None) -> Any:
        """The old links' values, followed by the new links' from the column called `name`.

        A blank takes the value that all old links share, if there is one, or else `fill` or `default`.
        """
        old, added = self.old.num_links, self.new.num_links - self.old.num_links
        if np.shape(values) not in [(), (old,)]:
            return values
        is_shared, column = not np.ndim(values), self._column(name, values)
        otherwise = values if is_shared else default if fill is None else fill
        is_uniform = False
        if not (is_shared or is_traced(values)) and values.dtype.kind == "f":
            known = np.asarray(values)
            if name == "fixed_cost" and not self.has_distance_weight:
                column = self._with_distance_cost(known, column.astype(float))
            elif is_uniform := fill is None and default is not None and bool(np.all(known == known[0])):
                otherwise = known[0]
        given = np.flatnonzero([cell is not None and cell == cell for cell in column.tolist()])
        if otherwise is None and len(given) < added:
            blank = old + np.setdiff1d(np.arange(added), given)
            raise InputError(
                f"The table gives no {name} for {self.new._describe_links(blank)}. Add that column."
            )
        if is_shared and (
            not len(given) or (not is_traced(values) and np.all(column[given] == float(values)))
        ):
            return values
        if len(given) < added and not (is_shared or is_uniform) and fill is None:
            self.notes.append(f"Added links without {name} took the default {default:g}.")
        cells = column[given] if values.dtype == object else on_host(column[given], name)
        rest = gather(cells, inverse(given, added), otherwise)
        numpy: Any = jnp if is_traced(values) else np
        return numpy.concatenate([numpy.broadcast_to(values, old), rest])

    def amounts(self, values: Any, name: str, columns: tuple[str, ...], by_length: bool) -> Any:
        """The old links' amounts, followed by the new links' from the first of `columns` that the table has.

        A blank follows the old links, if they share one value or, with `by_length`, one rate per length.
        """
        headings, old = {key(heading): heading for heading in self.columns}, self.old.num_links
        heading = next((headings[key(each)] for each in columns if key(each) in headings), columns[0])
        given = on_host(self._column(heading, values), heading)
        if (is_blank := np.isnan(given)).all() and not np.ndim(values):
            return values
        numpy: Any = jnp if is_traced(values) else np
        usual = self._usual_amounts(numpy.asarray(values), is_blank, by_length) if np.ndim(values) else values
        if usual is None and is_blank.any():
            links = self.new._describe_links(old + np.flatnonzero(is_blank))
            hint = ", or a length if the other links have one rate per length" * by_length
            raise InputError(f"{name} is not known for {links}. Give the table a column {columns[0]}{hint}.")
        added = given if usual is None else numpy.where(is_blank, usual, given)
        return numpy.concatenate([numpy.broadcast_to(values, old), added])

    def _usual_amounts(self, values: Any, wanted: NDArray[np.bool_], by_length: bool) -> Any:
        """What the old links suggest for the `wanted` new ones, or None."""
        if is_traced(known := without_derivatives(values)):
            return None
        known, length, old = np.asarray(known), self.new.length, self.old.num_links
        rtol = 1000 * np.finfo(known.dtype).eps
        if by_length and length is not None and not np.isnan(length[old:][wanted]).any():
            counted = (known > 0) & (length[:old] > 0)  # Connectors may have been left at zero.
            rates = known[counted] / length[:old][counted]
            if 2 * len(rates) > np.sum(length[:old] > 0) and np.allclose(rates, rates[0], rtol, 0):
                return values[counted].sum() / length[:old][counted].sum() * np.nan_to_num(length[old:])
        return values.mean() if np.all(known == known[0]) else None

    def _with_distance_cost(self, old: NDArray[Any], given: NDArray[Any]) -> NDArray[Any]:
        """New links' fixed costs, which follow their lengths if most of the old ones do."""
        if self.old.length is None or self.new.length is None or not np.any(self.old.length > 0):
            return given
        rates = old[self.old.length > 0] / self.old.length[self.old.length > 0]
        weight, is_blank = rates.min(), np.isnan(given)
        sharing = np.count_nonzero(np.isclose(rates, weight, rtol=1e-9, atol=0))
        if not 0 < weight < np.inf or 2 * sharing <= len(rates):
            return given
        by_length = weight * self.new.length[self.old.num_links :]
        # If the table gives other fixed costs, it is unclear whether they include the cost of distance.
        differs = ~is_blank & ~np.isclose(given, by_length, rtol=1e-9, atol=0)
        if np.isnan(by_length[is_blank]).any() or (differs.any() and sharing > 1):
            raise InputError(
                f"The network's links cost {weight:g} per unit of length. Give the new ones a length and "
                f"pass distance_weight={weight:g} to charge them likewise, or pass distance_weight=0."
            )
        return np.where(is_blank, by_length, given)

    def _column(self, name: str, values: Any) -> NDArray[Any]:
        """The table's column for a field. Kinds may also be under the attribute that holds the old ones."""
        names = [name]
        if np.ndim(values) and values.dtype == object:
            sources = [
                each for each, column in self.old.attributes.items() if column.tolist() == values.tolist()
            ]
            names += [name.removesuffix("s"), *sources]
        found = next((each for each in names if each in self.columns), None)
        if found is None:
            return np.full(self.new.num_links - self.old.num_links, None)
        self.used.add(found)
        return self.columns[found]


def _joined(old: Network, new: Network, parameters: Mapping[str, NDArray[Any]]) -> Network:
    known = Positions(old.nodes, "node")
    if new.crs and old.crs and new.crs != old.crs:
        raise InputError(
            f"The new links are in {new.crs}, but the network is in {old.crs}. Convert them first."
        )
    taken = Positions(old.link_ids, "link")
    if twins := [repr(id) for id in new.link_ids.tolist() if taken.get(id) >= 0]:
        raise InputError(
            f"The network already has a link {listing(twins, len(twins))}. Give each its own id."
        )
    spelling = {node: node if (k := known.get(node)) < 0 else old.nodes[k] for node in new.nodes.tolist()}

    def appended(ours: NDArray[Any], theirs: NDArray[Any]) -> list[Any]:
        return [*ours.tolist(), *map(spelling.get, theirs.tolist())]

    placed = {spelling[node]: point for node, point in new._places.items()} | old._places
    sizes = old.num_links, new.num_links
    return old.replace(
        tail=appended(old.tail, new.tail),
        head=appended(old.head, new.head),
        link_ids=[*old.link_ids.tolist(), *new.link_ids.tolist()],
        no_through=list(dict.fromkeys(appended(old.no_through, new.no_through))),
        length=stacked_column([old.length, new.length], sizes),
        coordinates=placed or None,
        attributes={
            name: stacked_column(
                [old.attributes.get(name), new.attributes.get(name, parameters.get(name))], sizes
            )
            for name in {**old.attributes, **new.attributes}
        },
        geometry=[line for part in (old, new) for line in part.geometry or [None] * part.num_links],
    )


def stacked_column(columns: list[Any], sizes: tuple[int, int]) -> Any:
    """One column after the other. Where one is absent, numbers are NaN and anything else is None."""
    present = [column for column in columns if column is not None]
    if not present:
        return None
    kinds = {column.dtype.kind for column in present}
    if len(present) == len(columns) and (len(kinds) == 1 or kinds <= set("iuf")):
        return np.concatenate(present)
    # A float would round an id of many digits.
    are_floats = kinds <= set("iuf") and all(c.dtype.kind == "f" or np.abs(c).max() < 2**53 for c in present)
    blank, dtype = (np.nan, float) if are_floats else (None, object)
    return np.concatenate(
        [
            np.full((size, *present[0].shape[1:]), blank, dtype) if column is None else column.astype(dtype)
            for column, size in zip(columns, sizes, strict=True)
        ]
    )
