"""The solver's own pytrees. What users hold is an Equinox module, whose checks take far longer."""

from collections.abc import Iterable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, dataclass_transform

import jax


def static(*, default: Any = MISSING) -> Any:
    """A field that is part of a record's structure, and no leaf."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Record:
    """A subclass is a frozen dataclass and a pytree. Its methods are plain: they close over its leaves."""

    def __init_subclass__(cls) -> None:
        declared = fields(dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        leaves = [each.name for each in declared if not each.metadata]
        statics = [each.name for each in declared if each.metadata]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(record).__getitem__
            return list(map(values, leaves)), tuple(map(values, statics))

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip(leaves + statics, (*children, *structure), strict=True))
            return record

        # With `register_dataclass`, two classes with as many fields would have equal structures.
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
