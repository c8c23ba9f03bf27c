"""A comparison's columns for operating costs and externalities, where its problems have any."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..equilibrium.result import Equilibrium
from .accounts import Accounts, Amounts, is_same

if TYPE_CHECKING:
    import pandas as pd


def with_costs(
    table: "pd.DataFrame", of: str, accounts: tuple[Accounts, Accounts], costs: list[Amounts]
) -> "pd.DataFrame":
    """`table` with those columns before `welfare`, which is less by the external cost.

    `costs` has the table's rows for each side. An externality that a side does not count is NaN there.
    """
    import pandas as pd

    before, after = (each.result for each in accounts)
    names = list(dict.fromkeys(after.externality_names + before.externality_names))
    is_operated = before.class_operating_cost is not None or after.class_operating_cost is not None
    columns = [*["operating_cost"] * is_operated, *names, *["external_cost"] * bool(names)]
    if not columns:
        return table
    old, new = (
        pd.DataFrame(amounts, table.index, side.cost_names).reindex(columns=columns)
        for side, amounts in zip(accounts, costs, strict=True)
    )
    extra = {"change": new - old, "before": old, "after": new}[of]
    if of == "change" and any(price_notes(before, after)):
        extra["external_cost"] = np.nan
    welfare = table["welfare"] - extra.get("external_cost", 0)
    return pd.concat([table.drop(columns="welfare"), extra], axis=1).assign(welfare=welfare)


def price_notes(before: Equilibrium, after: Equilibrium) -> Iterator[str]:
    """Why the change in external cost is not known. An externality without a price costs nothing."""
    old, new = (
        {name: np.asarray(eq.externality_price)[..., k] for k, name in enumerate(eq.externality_names)}
        for eq in (before, after)
    )
    for name in new | old:
        if not is_same(old.get(name, 0), new.get(name, 0)):
            reason = f"Only one of the two counts {name}"
            if name in old and name in new:
                reason = f"The price of {name} differs between the two"
            yield f"{reason}, so the change in welfare is not known. Give both the same externalities."
