"""What the index of a Series, or the keys of a dict, say about the values beside them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._programs import is_traced
from ..errors import InputError

_SUBJECTS = {
    "link": r"(link|arc|edge)s?(id)?",
    "tail": r"(tail|from|init|source)(node)?(id)?|anode|u",
    "head": r"(head|to|term|target)(node)?(id)?|bnode|v",
    "zone": r"(origin|destination|[od]?zone|taz)s?(zone)?(id)?",
    "node": r"nodes?(id)?",
    "scenario": r"scenarios?(id)?",
}


def subject(heading: Any) -> str | None:
    """What the labels under a heading name, if it says so: "Link ID" names a link."""
    word = re.sub(r"[\W_]", "", str(heading).lower())
    return next((kind for kind, pattern in _SUBJECTS.items() if re.fullmatch(pattern, word)), None)


@dataclass(frozen=True)
class Labels:
    """An index, or the keys of a dict.

    Attributes:
        keys: One label for each value.
        subjects: What each level of the index says that it names.
        is_default: Whether this is pandas' default index, which only counts the rows.
        has_own_name: Whether the index has a name, such as "No", that does not say what it labels.
    """

    keys: tuple[Any, ...] = field(repr=False)
    subjects: tuple[str | None, ...] = ()
    is_default: bool = False
    has_own_name: bool = False

    @staticmethod
    def of(index: Any) -> "Labels":
        keys, subjects = tuple(index.tolist()), tuple(map(subject, index.names))
        counts = index.dtype.kind in "iu" and keys == tuple(range(len(keys)))
        is_id = str(index.name).lower() == "id"
        return Labels(
            keys,
            subjects,
            is_default=counts and not is_id and subjects in [(None,), ("scenario",)],
            has_own_name=index.name is not None and not is_id and subjects == (None,),
        )

    def __len__(self) -> int:
        return len(self.keys)


@dataclass(frozen=True)
class Labelled:
    """Values with labels along their last axis. Unlike those of a Series, the values may be traced."""

    values: Any
    labels: Labels

    @staticmethod
    def of(values: Any, name: str) -> "Labelled":
        """From a Series, a dict, or a DataFrame by its columns."""
        if isinstance(values, Labelled):
            return values
        if not isinstance(values, Mapping):
            return Labelled(values.to_numpy(), Labels.of(values.axes[-1]))
        cells = list(values.values())
        if len({np.shape(cell) for cell in cells}) > 1:
            raise InputError(f"The values in {name} differ in shape. Give each key the same number of them.")
        if is_traced(cells):
            return Labelled(jnp.stack(cells, -1), Labels(tuple(values)))
        has_text = any(isinstance(cell, str) for cell in cells)
        return Labelled(
            np.moveaxis(np.array(cells, object if has_text else None), 0, -1), Labels(tuple(values))
        )


def is_frame(values: Any) -> bool:
    return hasattr(values, "columns") and hasattr(values, "index")


def is_series(values: Any) -> bool:
    return hasattr(values, "to_frame") and hasattr(values, "reset_index")


def is_labelled(values: Any) -> bool:
    """Whether `values` is a dict, or a Series or DataFrame with more than pandas' default labels."""
    if is_frame(values) or is_series(values):
        return not all(Labels.of(axis).is_default for axis in values.axes)
    return isinstance(values, Mapping | Labelled)


def is_table(values: Any) -> bool:
    """Whether `values` may name its zones, as anything but an array does."""
    return is_frame(values) or is_labelled(values) or isinstance(values, str | os.PathLike)
