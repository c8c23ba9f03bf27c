"""From the ways in which users name links, to rows of the arrays along them."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, listing
from .ids import Positions, Rows, as_list, gather, inverse, plain, repeated
from .index import Labelled, Labels, is_frame, is_labelled, is_series, subject

_BY_POSITION = "To go by position, pass .to_numpy()."


def way_back(link: Any) -> str:
    """The id of the link that runs against the direction of the row with this id."""
    return f"{link}:reverse"


class Together(list[Any]):
    """Link ids that belong together. It is a list, which a single count may cover as a whole."""


class LinkIndex:
    """A network's links, by their ids and their ends."""

    tail: NDArray[Any]
    head: NDArray[Any]
    link_ids: NDArray[Any]
    _table_labels: Labels | None = None
    """The index of the table whose columns the links were built from, if it names no links."""

    @property
    def num_links(self) -> int:
        """The number of links, and so of entries in an array along them."""
        return len(self.tail)

    def describe_link(self, row: int) -> str:
        """A link in the user's ids, for a message."""
        return f"link {self.link_ids[row]} ({self.tail[row]} → {self.head[row]})"

    def link_index(self, links: Any = None) -> Rows:
        """The rows of `links`: a list of ids or `(tail, head)` pairs, a mask, or None for all.

        A mask with labels is matched by them, and some rows of a link table stand for their links.
        """
        if links is None:
            return np.arange(self.num_links)
        links = as_choice(links)
        if not isinstance(links, Labelled) and not is_mask(links):
            return self._rows(links)
        mask = np.asarray(self.in_link_order(links, "The mask", fill=False), bool)
        self._require_per_link(mask, "A mask of links")
        return np.flatnonzero(mask)

    def both_ways(self, links: Any) -> Together:
        """The ids of `links`, each followed by that of the same road's other direction, if it has one.

        That is the other link of a two-way row, or else the one link with the opposite ends. A single id
        needs no list. As one entry of the links of `adjust_demand`, they share a count.
        """
        ids, find = self.link_ids.tolist(), self._link_positions.get

        def partner(row: int) -> int:
            id = str(ids[row])
            return find(id.removesuffix(":reverse") if id.endswith(":reverse") else way_back(id))

        rows = []
        for row in self.link_index([links] if np.isscalar(links) else links).tolist():
            opposite = [k for k in self._rows_between.get(self.ends[row][::-1], ()) if partner(k) < 0]
            if len(opposite := [partner(row)] if partner(row) >= 0 else opposite) > 1:
                raise InputError(
                    f"Parallel links run against {self.describe_link(row)}. Name one by its id: "
                    f"{', '.join(str(ids[k]) for k in opposite)}."
                )
            rows += [row, *opposite]
        return Together(ids[row] for row in dict.fromkeys(rows))

    def in_link_order(
        self, values: Any, name: str = "The Series", *, fill: Any = None, among: Rows | None = None
    ) -> Any:
        """A Series or dict keyed by links, in the order of the rows. Unlabelled values come back as they are.

        A DataFrame may have the links on either axis, and gives an array with them last. Links that a dict or
        DataFrame leaves out take `fill`, if there is one. A Series needs them all, as it may have lost rows
        by accident. With `among`, the result follows those rows alone.
        """
        if not is_labelled(values):
            return values
        wanted = np.arange(self.num_links) if among is None else np.asarray(among, np.intp)
        given = Labelled.of(self._with_links_across(values, name) if is_frame(values) else values, name)
        rows = self._rows_named(given.labels, name, wanted)
        if rows is None:
            return given.values
        sources = inverse(rows, self.num_links)[wanted]
        if len(rows) < self.num_links and (spare := np.setdiff1d(rows, wanted)).size:
            raise InputError(f"{name} names {self._describe_links(spare)}, not among the links chosen.")
        if (absent := wanted[sources < 0]).size:
            is_column = bool(given.labels.subjects) and not is_frame(values)
            if fill is None or is_column:
                raise InputError(
                    f"{name} has no value for {self._describe_links(absent)}. It needs one for each of "
                    f"{len(wanted):,} links{'' if fill is None else '; to give only some, pass .to_dict()'}."
                )
        return gather(given.values, sources, fill)

    def labelled_rows(self, values: Any, name: str) -> Rows | None:
        """The rows that the labels of a Series or dict name, or None if it goes by position."""
        if not is_labelled(values):
            return None
        return self._rows_named(Labelled.of(values, name).labels, name, np.arange(self.num_links))

    def _describe_links(self, rows: Rows) -> str:
        return listing(map(self.describe_link, rows), len(rows), most=3)

    def _remember_table(self, index: Any) -> None:
        """The index of the table that the links come from, with an entry for each."""
        labels = Labels.of(index)
        if not labels.is_default and "link" not in labels.subjects:
            self.__dict__.update(_table_labels=labels)

    def _require_per_link(self, array: Any, name: str) -> None:
        if np.shape(array)[:1] != (self.num_links,):
            raise InputError(
                f"{name} has shape {np.shape(array)}, but the network has {self.num_links:,} links."
            )

    def _rows_named(self, labels: Labels, name: str, wanted: Rows) -> Rows | None:
        if labels.is_default:
            return None
        if labels == self._table_labels and len(wanted) == self.num_links:
            return np.arange(self.num_links)
        keys = _link_keys(labels, name)
        if len(labels.subjects) > 1 and keys == [self.ends[row] for row in wanted]:
            return wanted  # In this order even parallel links are told apart.
        if self._are_rows_of_chosen(labels, wanted):
            return np.array(keys, np.intp)
        if self._may_label_a_table(labels) and self._are_links(keys):
            raise InputError(
                f"The index of {name} could be link ids, or label the rows of a table. {_BY_POSITION} "
                "To go by id, pass .rename_axis('link')."
            )
        try:
            rows = self._rows(keys)
        except InputError as error:
            hint = f" {_BY_POSITION}" if labels.subjects else ""
            raise InputError(f"{name} is matched to the links by its labels. {error}{hint}") from None
        if (twice := repeated(rows)) is not None:
            raise InputError(f"{name} lists {self.describe_link(twice)} twice. List it once.")
        return rows

    def _may_label_a_table(self, labels: Labels) -> bool:
        """Whether labels that could be link ids could also be those of the rows of the links' table."""
        if labels.subjects != (None,) or labels.keys == (ids := tuple(self.link_ids.tolist())):
            return False
        if (table := self._table_labels) is not None and table.keys != ids:
            return table.has_own_name == labels.has_own_name and set(table.keys) <= set(labels.keys)
        only_count = ids == tuple(range(1, len(ids) + 1))
        return table is None and labels.has_own_name and only_count and set(labels.keys) == set(ids)

    def _are_rows_of_chosen(self, labels: Labels, wanted: Rows) -> bool:
        """Whether this is the index of a link table cut down to some chosen links, and not their ids."""
        if labels.subjects != (None,) or not len(labels) == len(wanted) < self.num_links:
            return False
        return set(labels.keys) == set(wanted.tolist()) != set(self.link_ids[wanted].tolist())

    def _with_links_across(self, frame: Any, name: str) -> Any:
        size = self.num_links
        index, columns = map(Labels.of, frame.axes)
        says_link = [bool({"link", "tail"} & set(axis.subjects)) for axis in (index, columns)]
        down, across = (
            not axis.is_default and not any(axis.subjects) and self._are_links(axis.keys)
            for axis in (index, columns)
        )
        if any(says_link):
            transposed = not says_link[1]
        elif down and across and len(index) == size:
            raise InputError(
                f"Both the rows and the columns of {name} could be links. Say which, as with "
                "rename_axis(columns='link')."
            )
        else:
            transposed = (
                down and not across and not (columns.is_default and len(columns) == size > len(index))
            )
        return frame.T if transposed else frame

    def _are_links(self, keys: Iterable[Any]) -> bool:
        return all(self._candidates(key) for key in keys)

    def _rows(self, links: Any) -> Rows:
        if not any(isinstance(link, tuple | list | np.ndarray) for link in links):
            return self._link_positions.of(links)
        return np.array([self._row(link) for link in links], np.intp)

    def _row(self, link: Any) -> int:
        rows = self._candidates(link)
        if len(rows) == 1:
            return rows[0]
        if not isinstance(link, tuple | list | np.ndarray):
            raise InputError(f"The network has no link with id {plain(link)!r}.")
        if len(link) != 2:
            raise InputError(f"{link!r} is neither a link id nor a (tail, head) pair.")
        tail, head = map(plain, link)
        if not rows:
            raise InputError(f"The network has no link from {tail!r} to {head!r}.")
        ids = ", ".join(map(str, self.link_ids[rows]))
        raise InputError(f"Parallel links run from {tail} to {head}. Name one by its id: {ids}.")

    def _candidates(self, link: Any) -> list[int]:
        if isinstance(link, tuple | list | np.ndarray):
            ends = tuple(map(plain, link))
            if rows := self._rows_between.get(ends) or self._rows_between_texts.get(tuple(map(str, ends))):
                return rows
            link = ends
        row = self._link_positions.get(link)
        return [row] if row >= 0 else []

    @cached_property
    def ends(self) -> list[tuple[Any, Any]]:
        """Each link's `(tail, head)`."""
        return list(zip(self.tail.tolist(), self.head.tolist(), strict=True))

    @cached_property
    def _link_positions(self) -> Positions:
        return Positions(self.link_ids, "link")

    @cached_property
    def _rows_between(self) -> dict[tuple[Any, ...], list[int]]:
        return rows_by_key(self.ends)

    @cached_property
    def _rows_between_texts(self) -> dict[tuple[str, ...], list[int]]:
        return rows_by_key((str(tail), str(head)) for tail, head in self.ends)


def rows_by_key(keys: Iterable[Any]) -> dict[Any, list[int]]:
    rows: dict[Any, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return rows


def is_mask(links: Any) -> bool:
    """Whether `links` is a true or false for each link."""
    if isinstance(links, str) or is_frame(links) or not np.iterable(links):
        return False
    items = as_list(links.values() if isinstance(links, Mapping) else links)
    return bool(items) and all(isinstance(item, bool | np.bool_) for item in items)


def as_choice(links: Any) -> tuple[Any, ...] | Labelled:
    """A choice of links in a hashable form: a tuple of ids, pairs or flags, or flags with labels."""
    if isinstance(links, Labelled):
        return links
    if isinstance(links, str) or not hasattr(links, "__iter__") or getattr(links, "ndim", 1) == 0:
        raise InputError(f"Links are given as a list of ids or of (tail, head) pairs: write [{links!r}].")
    if is_frame(links):
        return _links_in_table(links)
    if is_labelled(links) and is_mask(links):
        mask = Labelled.of(links, "The mask")
        return Labelled(tuple(mask.values.tolist()), mask.labels)
    if is_series(links) and links.dtype.kind == "f" and subject(links.index.name) == "link":
        raise InputError(
            "This Series holds a number per link. To choose its links, pass its .index or a mask."
        )
    if hasattr(links, "nlevels"):
        links = _link_keys(Labels.of(links), "The index")
    return tuple(map(_plain_link, as_list(links)))


def beside(links: Any, values: Any) -> Any:
    """`values` in the order of `links` if the two are columns of one table, whose index only pairs them."""
    if not (is_series(values) and is_labelled(values) and is_series(links)) or is_mask(links):
        return values
    own, theirs = values.index, links.index
    if Labels.of(own).subjects != (None,):
        return values
    if own.equals(theirs):
        return values.to_numpy()
    is_shuffled = own.is_unique and len(own) == len(theirs) and set(own) == set(theirs)
    return values.loc[theirs].to_numpy() if is_shuffled and set(own) != set(links) else values


def _plain_link(link: Any) -> Any:
    return tuple(map(plain, link)) if isinstance(link, tuple | list) or np.ndim(link) else plain(link)


def _links_in_table(table: Any) -> tuple[Any, ...]:
    columns = {subject(name): table.index.get_level_values(k) for k, name in enumerate(table.index.names)}
    columns = {subject(name): column for name, column in table.items()} | columns
    if "link" in columns:
        return tuple(columns["link"].tolist())
    if "tail" in columns and "head" in columns:
        return tuple(zip(columns["tail"].tolist(), columns["head"].tolist(), strict=True))
    raise InputError("A table chooses links by an index or column named link, or by tail and head.")


def _link_keys(labels: Labels, name: str) -> list[Any]:
    """Each label as a link's id or its `(tail, head)`."""
    subjects = labels.subjects
    if "link" in subjects:
        return [key[subjects.index("link")] if len(subjects) > 1 else key for key in labels.keys]
    if "tail" in subjects and "head" in subjects:
        return [(key[subjects.index("tail")], key[subjects.index("head")]) for key in labels.keys]
    if "zone" in subjects or (len(subjects) == 1 and subjects[0]):
        kind = "zone" if "zone" in subjects else subjects[0]
        raise InputError(f"{name} is indexed by {kind}, but it needs a value per link. {_BY_POSITION}")
    return list(labels.keys)
