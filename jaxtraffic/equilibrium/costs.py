"""A problem's costs on the arcs of its graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._records import Record, static
from ..mcp.linear.krylov import LinearSolution, Operator, conjugate_residuals
from .cap_terms import CapPrices, CapTerms
from .outliers import typical_cost
from .shortest_paths.graph import Graph, PerArc, PerArcAndUser

LinearModel = tuple[PerArc, Callable[[PerArc], PerArc], PerArc]
"""A time, the product with its Jacobian, and that Jacobian's diagonal or a stand-in of its size."""

_KRYLOV_MEMORY = 100
_LEAST_SLOPE = 1e-4  # Of the mean. Links whose time is constant must still count in a residual.


class ArcCosts(Record):
    """What each class minimises on each arc: a time that depends on flow, plus its own constant.

    Flows are in car units throughout, which makes the Jacobian symmetric for separable costs.
    """

    graph: Graph
    link_time: Callable[[Array], Array]
    background: Float[Array, " link"]
    constant: PerArcAndUser  # Infinite where the arc is closed to the class.
    separable: bool = static()
    caps: CapTerms | None = None
    cap_prices: CapPrices | None = None

    def time(self, flow: PerArc) -> PerArc:
        """What all classes pay at a total flow. On closed links it is left to `constant`."""
        time = self._travel_time(flow)
        return time if self.cap_prices is None else time + self._penalty(flow)[0]

    def __call__(self, flow: PerArcAndUser) -> PerArcAndUser:
        return self.time(flow.sum(1))[:, None] + self.constant

    def typical(self) -> Float[Array, ""]:
        """An arc's typical cost on the empty network, against which outliers stand out."""
        return typical_cost(self(jnp.zeros_like(self.constant)))

    def can_start_from(self, flow: PerArcAndUser) -> Bool[Array, ""]:
        """A start is only a hint. One without a finite cost would hide routes, and is ignored."""
        return jnp.isfinite(jnp.square(self.time(flow.sum(1))).sum() + flow.sum())

    def linearize(self, flow: PerArc) -> LinearModel:
        model = self._linearize_travel_time(flow)
        if self.cap_prices is None:
            return model
        (time, product, diagonal), (penalty, further, its_diagonal) = model, self._penalty(flow)
        return time + penalty, lambda change: product(change) + further(change), diagonal + its_diagonal

    def _travel_time(self, flow: PerArc) -> PerArc:
        time = self.graph.arc_map.per_arc(
            self.link_time(self.graph.arc_map.link_totals(flow) + self.background)
        )
        return jnp.where(jnp.isinf(self.constant).all(1), 0, time)

    def _linearize_travel_time(self, flow: PerArc) -> LinearModel:
        graph = self.graph
        if self.separable:
            time, slope = jax.jvp(self._travel_time, (flow,), (jnp.full_like(flow, 1 / graph.copies),))
            # A square root's infinite slope at zero flow says nothing about the size of a step.
            slope = jnp.where(jnp.isfinite(slope), slope, 0)

            def by_slope(change: PerArc) -> PerArc:
                return slope * (
                    graph.arc_map.per_arc(graph.arc_map.link_totals(change)) if graph.num_tariffs else change
                )

            return time, by_slope, jnp.abs(slope)
        time, product = jax.linearize(self._travel_time, flow)

        def finite_product(change: PerArc) -> PerArc:
            return jnp.where(smooth, product(change), 0)

        # Two probes, as one alone may cancel along a row.
        size = sum(jnp.abs(product(probe)) for probe in _probes(flow)) / 2
        smooth = jnp.isfinite(size)
        return time, finite_product, jnp.where(smooth, size, 0)

    def _penalty(self, flow: PerArc) -> LinearModel:
        caps, graph = self.caps, self.graph
        assert caps is not None and self.cap_prices is not None
        penalty, slope = caps.penalty(graph.arc_map.link_totals(flow), self.cap_prices)

        def product(change: PerArc) -> PerArc:
            return graph.arc_map.per_arc(
                caps.charge(slope * caps.usage(graph.arc_map.link_totals(change)), graph.num_links)
            )

        diagonal = replace(caps, weight=caps.weight**2).charge(slope, graph.num_links)
        return (
            graph.arc_map.per_arc(caps.charge(penalty, graph.num_links)),
            product,
            graph.arc_map.per_arc(diagonal),
        )


def arc_scale(slope: PerArc, flow: PerArc) -> PerArc:
    """Scaling by the slope's root makes a system for a change in flow as symmetric as time and demand are."""
    mean = jnp.vdot(slope, flow) / jnp.where(flow.any(), flow.sum(), 1)
    return jnp.sqrt(slope + jnp.where(mean > 0, _LEAST_SLOPE * mean, 1))


def solve_on_arcs(
    operator: Operator,
    rhs: PerArc,
    slope: PerArc,
    flow: PerArc,
    rtol: ArrayLike,
    max_steps: int,
) -> LinearSolution:
    """Solves for a change in flow, given the `slope` of each arc's time at its `flow`."""
    scale = arc_scale(slope, flow)

    def scaled(y: Array) -> Array:
        return (scale * operator(y.reshape(rhs.shape) / scale)).ravel()

    found = conjugate_residuals(scaled, (scale * rhs).ravel(), rtol, max_steps, min(rhs.size, _KRYLOV_MEMORY))
    return found._replace(x=found.x.reshape(rhs.shape) / scale)


def _probes(like: Array) -> Any:
    random = np.random.default_rng(0)
    signs = np.stack([np.ones(len(like)), random.choice([-1, 1], len(like))])
    return (signs * random.uniform(0.9, 1.1, signs.shape)).astype(like.dtype)
