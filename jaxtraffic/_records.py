"""The solver's own pytrees. What users hold is an Equinox module, whose checks take far longer."""

from dataclasses import MISSING, dataclass, field
from typing import Any, dataclass_transform

import jax


def static(*, default: Any = MISSING) -> Any:
    """A field that is part of a record's structure, and no leaf."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Record:
    """A subclass is a frozen dataclass and a pytree. Its methods are plain: they close over its leaves."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
