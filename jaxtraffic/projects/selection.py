"""The projects that a search chose."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from .._display import summary_html
from ..design.bilevel import Design
from ..errors import listing
from ..model.network import Network
from .record import relative_gap

if TYPE_CHECKING:
    import pandas as pd

_ENDINGS = {"max_seconds": "the time ran out", "interrupted": "the search was interrupted"}


class Selection(Design):
    """A `Design` whose `x` says of each project whether it is built, and whose `problem` has those built.

    `converged` means proven: no allowed choice beats `value` by more than `tol`. Otherwise `status` is
    `"max_seconds"`, `"interrupted"` or `"unproven"`, and `message` says why.

    Attributes:
        names, costs, budget: As given.
        gain_alone, gain_beside: See `table`.
        network: The network with every project's links.
        links: For each project, the rows in that network of the links that it builds or widens.
        existing: How many of its links, which come first, exist without a project.
        obstacle: What stood in the way of a proof, other than time.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    costs: NDArray[np.float64]
    budget: float
    gain_alone: NDArray[np.float64]
    gain_beside: NDArray[np.float64]
    network: Network
    links: tuple[NDArray[np.intp], ...]
    existing: int
    obstacle: str = eqx.field(static=True)

    @property
    def chosen(self) -> list[str]:
        """The names of the projects to build."""
        return [name for name, is_built in zip(self.names, self.x, strict=True) if is_built]

    @property
    def gap(self) -> float:
        """The distance from `value` to `bound`, as a part of `value`. NaN without a bound."""
        return relative_gap(self.value, self.bound)

    @property
    def converged(self) -> bool:
        """Whether the choice is proven best."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        """Whether the choice is proven, and if not, why not and what gap is left."""
        if self.converged:
            return "the choice is proven best"
        reasons = " and ".join(filter(None, [_ENDINGS.get(self.status), self.obstacle]))
        left = "" if np.isnan(self.bound) else f"; no choice is more than {100 * self.gap:.3g} % better"
        return f"the choice is unproven, as {reasons}{left}"

    def table(self) -> "pd.DataFrame":
        """By project: its `cost`, whether it is `chosen`, its `gain_alone` and its `gain_beside` the others.

        A gain is the fall in an objective that is minimised, or the rise in one that is maximised.
        `gain_alone` is over building nothing. `gain_beside` is what the choice would lose without a chosen
        project, or gain with another, whatever the budget and rules. A gain is NaN if either side leaves
        trips without a route, or was not solved.
        """
        import pandas as pd

        columns = {"cost": self.costs, "chosen": self.x}
        columns |= {"gain_alone": self.gain_alone, "gain_beside": self.gain_beside}
        return pd.DataFrame(columns, pd.Index(self.names, name="project"))

    def __repr__(self) -> str:
        proof = "proven" if self.converged else "unproven"
        proof += "" if self.converged or np.isnan(self.bound) else f", gap={100 * self.gap:.3g} %"
        return (
            f"Selection({len(self.chosen)} of {len(self.names)} projects, value={self.value:,.10g}, {proof})"
        )

    def _repr_html_(self) -> str:
        rows = {
            "Chosen": listing(self.chosen, len(self.chosen), most=20) or "none",
            "Cost": f"{self.costs @ self.x:,.10g} of {self.budget:,.10g}",
            "Value": f"{self.value:,.10g}",
            "Proof": self.message,
        }
        return summary_html(f"{len(self.chosen)} of {len(self.names)} projects", rows)
