"""A candidate for the budget."""

from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from ..labels.index import is_frame, is_labelled


class Project:
    """New links and added capacity, which are built whole or not at all.

    Args:
        cost: In the unit of the budget.
        links: A table or file of new links, as for `Problem.add_links`.
        capacity: What it adds to links that exist: a dict or Series, by link id or `(tail, head)` pair.
        name: For tables, maps and rules. By default, its position from 1.
        **options: The keywords of `add_links`, such as `nodes` or `time_unit`.
    """

    def __init__(
        self, cost: float, *, links: Any = None, capacity: Any = None, name: str | None = None, **options: Any
    ):
        whose = "A project" if name is None else f"Project {name!r}"
        if (amount := as_number(cost)) is None or not 0 <= amount < np.inf:
            raise InputError(f"{whose} has the cost {cost}. It must be a finite number, zero or more.")
        if links is None and capacity is None:
            raise InputError(f"{whose} builds nothing. Give it links, capacity or both.")
        if capacity is not None and (is_frame(capacity) or not is_labelled(capacity)):
            raise InputError(
                f"{whose} must say where its capacity goes, with a dict or Series by link such as "
                "{(10, 15): 1800}."
            )
        if options and links is None:
            raise InputError(f"{whose} has no links, so {min(options)} does not apply to it.")
        self.cost, self.links, self.capacity, self.options = amount, links, capacity, options
        self.name = None if name is None else str(name)

    def __repr__(self) -> str:
        parts = [] if self.name is None else [repr(self.name)]
        parts += [f"cost={self.cost:,.10g}"] + ["new links"] * (self.links is not None)
        return f"Project({', '.join(parts + ['added capacity'] * (self.capacity is not None))})"


def as_number(value: Any) -> float | None:
    """A real number, also from an array without axes, or else None."""
    value = value.item() if getattr(value, "shape", None) == () else value
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else None
