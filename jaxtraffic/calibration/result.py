"""What a calibration returns: the fitted problem, how well it fits, and how far it moved."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from ..design.bilevel import Design
from ..equilibrium.result import Equilibrium
from . import changes
from .observations import Observations
from .validation import Validation

if TYPE_CHECKING:
    import pandas as pd


class Calibration(Design):
    """A `Design` whose `problem` is the calibrated base year.

    `x` is a dict of what was fitted: the trips under `"demand"`, and each parameter's value by kind. `value`
    is the sum of the squared misfits and changes, each over its standard deviation. It is near the number of
    observations if those are as stated.

    Attributes:
        before: The equilibrium of the problem as it was given.
        observations, estimates: The data behind the tables below.
    """

    before: Equilibrium
    observations: dict[str, Observations]
    estimates: dict[str, NDArray[Any]]

    @property
    def parameters(self) -> "pd.DataFrame":
        """By parameter and kind: the `start`, the `estimate` and its `standard_error`.

        The error allows for the uncertainty of the matrix. It is infinite if the data cannot tell the
        parameter's value, and NaN for a kind that has no link to fit.
        """
        import pandas as pd

        table = pd.DataFrame(self.estimates).infer_objects().set_index(["parameter", "kind"])
        return table[["start", "estimate", "standard_error"]]

    @property
    def fitted(self) -> Validation:
        """The validation against the counts and journeys that were fitted."""
        return Validation(self.equilibrium, self.observations["fitted"], self.observations["journeys"])

    @property
    def held_out(self) -> Validation:
        """The validation against the counts that were left out, which is the honest test of the fit."""
        return Validation(self.equilibrium, self.observations["held_out"], Observations.none())

    def summary(self) -> "pd.DataFrame":
        """The measures of `Validation.summary` before and after, for the fitted and any held-out rows."""
        import pandas as pd

        parts = {"fitted": self.fitted, "held_out": self.held_out}
        columns = {
            (name, when): Validation(eq, part._counts, part._journeys).summary()
            for name, part in parts.items()
            if len(part._counts) or len(part._journeys)
            for when, eq in (("before", self.before), ("after", self.equilibrium))
        }
        return pd.DataFrame(columns).dropna(how="all")

    def demand_change(self) -> "pd.DataFrame":
        """The trips between zones before and after, in all and by class and period, and their mean length."""
        return changes.totals(self.before, self.equilibrium)

    def trip_lengths(self, bins: Any = 8) -> "pd.DataFrame":
        """The trips before and after by their length, in about this many `bins` or between the given edges.

        Both use the length of the cheapest route before the fit, or its time if the network has no lengths.
        """
        return changes.by_length(self.before, self.equilibrium, bins)

    def largest_changes(self, count: int = 10) -> "pd.DataFrame":
        """The zone pairs whose trips changed most."""
        return changes.largest(self.before, self.equilibrium, count)
