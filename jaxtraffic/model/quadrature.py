"""Quadrature of users' functions: a fixed rule that is differentiable, and an adaptive one for kinks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .cost import finite_or_zero

_INTERVALS = 16  # Between the nodes of an adaptive panel.
_LONGEST_PANEL = 1 / 4
# Resolving a kink takes about 30 panels. After `_MOST_PANELS`, none is narrower than `_HURRIED_PANEL`.
_MOST_PANELS, _HURRIED_PANEL = 1000, 1 / 128


def integrate(function: Callable[[Array], Array], dtype: Any, panels: int = 4) -> Array:
    """The integral over [0, 1], entry by entry, by composite Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    points = ((nodes[None, :] + 1) / 2 + np.arange(panels)[:, None]).ravel() / panels
    values = lax.map(jax.checkpoint(function), jnp.asarray(points, dtype))
    return jnp.asarray(np.tile(weights, panels) / (2 * panels), dtype) @ values


def integrate_adaptively(function: Callable[[Array], Array], size: Array, separately: ArrayLike) -> Array:
    """The integral over [0, 1], entry by entry, to about ten digits of `size`. It has no derivative.

    Panels shrink until two nested Clenshaw-Curtis rules agree. `function` takes a position for each entry.
    Those are all equal unless the entries can be integrated `separately`.
    """
    (nodes, fine), (_, coarse) = _clenshaw_curtis(_INTERVALS), _clenshaw_curtis(_INTERVALS // 2)
    difference = fine.copy()
    difference[::2] -= coarse
    rule = jnp.asarray(np.column_stack([nodes, fine, difference]), size.dtype)
    eps = jnp.finfo(size.dtype).eps

    def panel(state: Any) -> Any:
        start, wanted, total, count = state
        shortest = jnp.where(count < _MOST_PANELS, 64 * eps, _HURRIED_PANEL)
        width = jnp.minimum(jnp.clip(wanted, shortest, _LONGEST_PANEL), 1 - start)

        def add(sums: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
            value = width * function(start + node[0] * width)
            return (sums[0] + node[1] * value, sums[1] + node[2] * value), None

        (area, error), _ = lax.scan(add, (0 * total, 0 * total), rule)
        error, allowed = jnp.abs(error), eps**0.7 * (size + jnp.abs(total))
        is_rough = jnp.where(separately, error > allowed, error.sum() > allowed.sum()) & (width > shortest)
        total += jnp.where(is_rough | (start >= 1), 0, area)
        return (
            jnp.where(is_rough, start, start + width),
            width * jnp.where(is_rough, 0.25, 2),
            total,
            count + 1,
        )

    zeros = jnp.zeros_like(size)
    return lax.while_loop(lambda state: (state[0] < 1).any(), panel, (zeros, zeros + 1, zeros, jnp.int32(0)))[
        2
    ]


def _clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. The ends are nodes, so a kink near an end is detected."""
    nodes, degrees = np.polynomial.chebyshev.chebpts2(intervals + 1), np.arange(intervals + 1)
    means = np.zeros(intervals + 1)
    means[::2] = 1 / (1 - degrees[::2] ** 2)
    return (nodes + 1) / 2, np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, intervals).T, means)


def area_under(time: Callable[[Array], Array], flow: Array) -> Array:
    """The integral of each link's time from zero to `flow`. It is zero on a closed link."""
    # The substitution u^3 smooths a fractional power's corner at zero flow.
    return flow * integrate(lambda u: 3 * u**2 * finite_or_zero(time(u**3 * flow)), jnp.result_type(float))
