"""Logit shares of destinations, and the constants that make each receive its trips (Wilson, 1967).

The constants minimise a convex function. Newton's method finds them, because Furness's method (iterative
proportional fitting) converges very slowly when `theta * cost` is large.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..mcp.linear.krylov import Operator, conjugate_gradients
from .alignment.zones import ZoneMatrix

PerZone = Float[Array, " zone"]

_MOST_STEPS = 500
_DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE = 0.25, 8.0


def logit_rows(utility: ZoneMatrix, size: PerZone) -> tuple[ZoneMatrix, PerZone]:
    """Each row's shares per unit of `size`, and its logsum. Both are zero in a row without alternatives.

    Sizes stay outside the logarithm, so that one of zero has a derivative.
    """
    best = lax.stop_gradient(jnp.where(size[None, :] > 0, utility, -jnp.inf).max(1))
    is_empty = best == -jnp.inf
    best = jnp.where(is_empty, 0, best)
    weight = jnp.exp(jnp.minimum(utility - best[:, None], jnp.log(jnp.finfo(utility.dtype).max) / 4))
    total = jnp.where(is_empty, 1, weight @ size)
    return weight * jnp.where(is_empty, 0, 1 / total)[:, None], best + jnp.log(total)


def balancing_constants(utility: ZoneMatrix, leaving: PerZone, arriving: PerZone) -> PerZone:
    """What to add to each column for it to receive `arriving`, with a mean of zero. NaN if nothing does.

    `leaving` and `arriving` each add up to one.
    """
    scale = lax.stop_gradient(_inverse_root(arriving))

    def excess(constants: PerZone) -> PerZone:
        shares, _ = logit_rows(utility + constants[None, :], arriving)
        # Shares do not depend on the mean of the constants, so the last term fixes it at zero.
        return arriving * (leaving @ shares - 1 + arriving @ constants)

    def invert(hessian: Operator, rhs: PerZone) -> PerZone:
        eps = jnp.finfo(rhs.dtype).eps
        # Groups of zones that exchange no trips make the Hessian singular, hence the ridge term.
        return _scaled_solve(hessian, rhs, scale, 16 * eps, eps**0.8)

    return lax.custom_root(
        excess,
        jnp.zeros_like(arriving),
        lambda *_: _minimize(utility, leaving, arriving),
        lambda hessian, rhs: lax.custom_linear_solve(hessian, rhs, invert, symmetric=True),
    )


class _Iterate(NamedTuple):
    constants: PerZone
    shares: ZoneMatrix
    objective: Array
    error: Array  # The fraction of all trips that ends in the wrong zone.


def _minimize(utility: ZoneMatrix, leaving: PerZone, arriving: PerZone) -> PerZone:
    """Levenberg and Marquardt's damped Newton method."""
    eps, scale = jnp.finfo(utility.dtype).eps, _inverse_root(arriving)

    def at(constants: PerZone) -> _Iterate:
        shares, logsum = logit_rows(utility + constants[None, :], arriving)
        error = arriving @ jnp.abs(leaving @ shares - 1)
        return _Iterate(constants, shares * arriving[None, :], leaving @ logsum - arriving @ constants, error)

    def step(state: tuple) -> tuple:
        steps, now, damping, _ = state
        arrivals = leaving @ now.shares

        def hessian(change: PerZone) -> PerZone:
            mean = arriving * (arriving @ change)
            return arrivals * change - (leaving * (now.shares @ change)) @ now.shares + mean

        ridge, rtol = damping * now.error + 16 * eps, jnp.clip(now.error, 1e-3, 0.1)
        trial = at(now.constants + _scaled_solve(hessian, arriving - arrivals, scale, ridge, rtol))
        rounding = 16 * eps * (1 + jnp.abs(now.objective) + arriving @ jnp.abs(now.constants))
        # Near its minimum the objective is too flat to tell a better point from a worse one.
        is_close, halved = now.error < eps**0.7, trial.error < now.error / 2
        is_better = jnp.where(is_close, halved, trial.objective <= now.objective + rounding)
        finished = is_close & ~halved
        damping *= jnp.where(is_better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
        return steps + 1, lax.cond(is_better, lambda: trial, lambda: now), damping, finished

    start = (jnp.int32(0), at(jnp.zeros_like(arriving)), jnp.ones((), utility.dtype), jnp.array(False))
    _, end, *_ = lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & ~state[-1], step, start)
    # A zone without attractions gets its constant's limit as they tend to zero, which derivatives need.
    drawn = leaving @ logit_rows(utility + end.constants[None, :], arriving)[0]
    constants = end.constants - jnp.where((arriving == 0) & (drawn > 0), jnp.log(drawn), 0)
    return jnp.where(end.error < eps**0.6, constants - arriving @ constants, jnp.nan)


def _inverse_root(values: PerZone) -> PerZone:
    return jnp.where(values > 0, lax.rsqrt(jnp.where(values > 0, values, 1)), 0)


def _scaled_solve(
    hessian: Callable[[PerZone], PerZone], rhs: PerZone, scale: PerZone, ridge: Array, rtol: Array
) -> PerZone:
    def scaled(change: PerZone) -> PerZone:
        return scale * hessian(scale * change) + ridge * change

    return scale * conjugate_gradients(scaled, scale * rhs, rtol, 4 * len(rhs) + 50).x
