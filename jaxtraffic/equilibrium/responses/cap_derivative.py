"""The derivative of the caps' prices: the change that keeps every binding cap at its limit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import total_cost
from ..assignment import Assignment, Solution
from ..cap_terms import CapPrices, PerCap
from ..shortest_paths.graph import PerArcAndUser


def binding_prices(assignment: Assignment, solution: Solution) -> CapPrices:
    """The solution's prices, with a penalty on each cap that binds.

    The penalty changes no derivative, since usage stays at the limit, but it keeps the linear systems well
    posed.
    """
    assert assignment.caps is not None and solution.cap_price is not None
    flow, od_cost, trips, _ = lax.stop_gradient(solution)
    caps, link_flow = lax.stop_gradient(assignment.caps), assignment.link_flow(flow)
    stiffness = caps.usual_stiffness(link_flow, total_cost(trips, od_cost) / trips.sum())
    return CapPrices(
        solution.cap_price, jnp.where(solution.cap_price > 0, stiffness, 0), jnp.full_like(stiffness, jnp.inf)
    )


class BindingCaps(NamedTuple):
    """The equations that keep the binding caps met. They have no solution if such a cap is unavoidable.

    Their unknowns are the changes in price, scaled to make the equations as symmetric as the classes allow.
    """

    assignment: Assignment  # With its `binding_prices`.
    excess: PerCap  # The change in usage minus limit if flows stayed fixed.

    def price(self, unknown: PerCap) -> PerCap:
        return self._scale * unknown / lax.stop_gradient(self.assignment.price_rates()).mean()

    def cost(self, unknown: PerCap) -> PerArcAndUser:
        return jnp.tensordot(
            self.assignment.cap_charge(self.price(unknown)), self.assignment.price_rates(), 0
        )

    def breach(self, flow: PerArcAndUser) -> PerCap:
        """The right-hand side, given the change in flow at fixed prices."""
        return self._scale * (self._usage(flow) + self.excess)

    def relief(self, unknown: PerCap, flow: PerArcAndUser) -> PerCap:
        """The left-hand side, given the change in flow that the unknowns bring about."""
        return jnp.where(self._scale > 0, -self._scale * self._usage(flow), unknown)

    @property
    def _scale(self) -> PerCap:
        assert self.assignment.cap_prices is not None
        return jnp.sqrt(lax.stop_gradient(self.assignment.cap_prices.stiffness))

    def _usage(self, flow: PerArcAndUser) -> PerCap:
        assert self.assignment.caps is not None
        return self.assignment.caps.usage(self.assignment.link_flow(flow))
