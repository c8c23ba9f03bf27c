"""The least intrusive tolls that produce the system optimum, after Hearn and Ramana (1998)."""

import time
from numbers import Real
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import ConvergenceError, InputError
from ..model.problem import Problem, refuse
from ..optimize.options import read_solver_options
from ..status import StatusName
from .bilevel import SOLVER_OPTIONS, require_concrete
from .optimum import system_optimum
from .valid_tolls import Floats, Mask, ValidTolls

_REWEIGHTINGS = 4


class FirstBestTolls(eqx.Module):
    """The result of `first_best_tolls`.

    Attributes:
        x: The toll per link, or per class and link if the problem has classes. A day's have the period
            first.
        value: The revenue that they raise, or the number of links with a toll.
        status: `"converged"`, or `"max_seconds"` if the tolls work but fewer booths might.
        equilibrium: The equilibrium under these tolls.
    """

    x: Float[Array, "... link"]
    value: float
    status: StatusName = eqx.field(static=True, converter=StatusName)
    equilibrium: Equilibrium

    @property
    def converged(self) -> bool:
        """Whether HiGHS proved the value least."""
        return self.status == "converged"

    def __repr__(self) -> str:
        return f"FirstBestTolls({self.status}, value={self.value})"


def first_best_tolls(
    problem: Problem, *, minimize: str = "revenue", max_seconds: float = 60.0, solver_options: Any = None
) -> FirstBestTolls:
    """The non-negative tolls that produce the system optimum with the least revenue or the fewest booths.

    The program has a constraint for every link and origin, so it suits networks of up to about a thousand
    links. Counting booths is an integer program, which is proven optimal only on small networks.

    Args:
        problem: What is being tolled. Each class and period has its own tolls, and a booth serves them all.
        minimize: `"revenue"`, or `"booths"` for the fewest tolled links. No toll is then considered that
            exceeds twice the cost of the dearest trip, and among equals the revenue is least.
        max_seconds: The time allowed to HiGHS.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.

    Raises:
        ConvergenceError: If no such tolls were found in time, or a solve fails.
    """
    require_concrete(problem)
    refuse(problem, "first_best_tolls", "caps", "tariffs", "route_choice")
    if minimize not in ("revenue", "booths"):
        raise InputError(f'minimize must be "revenue" or "booths", not {minimize!r}.')
    if not (isinstance(max_seconds, Real) and float(max_seconds) > 0):
        raise InputError(f"max_seconds must be a positive number, not {max_seconds!r}.")
    settings = read_solver_options(solver_options, SOLVER_OPTIONS)
    optimum = system_optimum(problem, **settings)
    valid = ValidTolls(problem, optimum, deadline=time.monotonic() + max_seconds)
    tolls, proven = valid.cheapest(valid.revenue), True
    if tolls is None:
        raise ConvergenceError(
            f"HiGHS found no tolls ({valid.message}). If it ran out of time, raise max_seconds. "
            "If there are none, the tolls in force may be too high already. "
            "jt.system_optimum(problem).tolls also produce the optimum, on a network of any size."
        )
    if minimize == "booths":
        tolls, proven = _fewest_booths(valid, tolls)
    money = tolls * valid.money
    x, paid = jnp.asarray(money.reshape(optimum.tolls.shape)), money.reshape(optimum.class_flow.shape)
    value = int(_booths(tolls).sum()) if minimize == "booths" else float(optimum._total(jnp.asarray(paid)))
    equilibrium = solve(problem, x, start=optimum, **settings)
    _require_optimal(equilibrium, optimum)
    return FirstBestTolls(x, value, "converged" if proven else "max_seconds", equilibrium)


def _require_optimal(equilibrium: Equilibrium, optimum: Equilibrium) -> None:
    """Check the tolls against the equilibrium that they produce, since HiGHS's tolerances are looser."""
    # The error in the flows is about the square root of the gap.
    precision = max(abs(float(optimum.gap)), abs(float(equilibrium.gap)), 1e-10) ** 0.5
    found, wanted = (float(each.operating_cost + each.external_cost) for each in (equilibrium, optimum))
    if abs(found - wanted) > 10 * precision * abs(wanted):
        raise InputError(
            "first_best_tolls does not combine with these operating costs or externalities: the least tolls "
            f"leave routes tied, so they come to {found:,.8g} and not the optimum's {wanted:,.8g}. "
            "Use jt.system_optimum(problem).tolls."
        )
    if abs(equilibrium.total_time - optimum.total_time) > 10 * precision * optimum.total_time:
        raise ConvergenceError(
            f"The tolls that HiGHS found give a total time of {equilibrium.total_time:,.8g}, and not the "
            f"optimum's {optimum.total_time:,.8g}. Use jt.system_optimum(problem).tolls instead.",
            equilibrium,
        )


def _booths(tolls: Floats) -> Mask:
    return np.asarray((tolls > 0).any(0))


def _fewest_booths(valid: ValidTolls, tolls: Floats) -> tuple[Floats, bool]:
    """Reweighted linear programs give a good answer at once, in case the integer program runs out of time."""
    choices = [tolls]
    for _ in range(_REWEIGHTINGS):
        weights = np.broadcast_to(1 / (choices[-1].max(0) + 1e-2), tolls.shape)
        if (sparser := valid.cheapest(weights)) is not None:
            choices.append(sparser)
    found, least_possible = valid.fewest()
    best = min(choices if found is None else [found, *choices], key=lambda tolls: _booths(tolls).sum())
    valid.deadline = np.inf
    polished = valid.cheapest(valid.revenue, allowed=_booths(best))
    if polished is None:  # The integer program's tolerance let through a choice that does not work.
        polished = min(choices, key=lambda tolls: _booths(tolls).sum())
    return polished, _booths(polished).sum() < least_possible + 0.99
