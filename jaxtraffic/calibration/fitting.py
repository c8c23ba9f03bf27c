"""`calibrate`: the most probable matrix and delay parameters, given counts and journey times."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ..design.bilevel import SOLVER_OPTIONS, require_concrete
from ..equilibrium.arguments import as_tolls
from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import InputError
from ..model.problem import Problem
from ..optimize.least_squares import Restarts, least_squares
from ..optimize.options import SearchOptions, read_solver_options
from .matrices import DemandFactors, following_periods, stated_trips
from .misfit import Misfit
from .observations import Floats, Observations
from .parameters import Parameter, read_parameters
from .reading import read_observations
from .result import Calibration
from .uncertainty import standard_errors

_OWN_ERROR, _COMMON_ERROR = 0.05, 0.01  # The default error, as parts of the observation and of their mean.
_TOL = 3e-4
_REACH = 1.0  # The longest step, in prior standard deviations. The variables are exponents, and can overflow.
_EARLY_ERROR = 0.3  # What a descent adds at first to each count's error, as a part of the mean count.
_SUSPECT = 0.1  # A fit starts again if the stated errors would give so large a value less often than this.


def calibrate(
    problem: Problem,
    counts: Any,
    journeys: Any = None,
    *,
    demand: bool = True,
    cost: Any = (),
    by: Any = None,
    hold_out: float = 0.0,
    seed: int = 0,
    spread: Mapping[str, float] | None = None,
    tolls: Any = None,
    tol: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    progress: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    columns: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Calibration:
    """Fit the matrix and the delay parameters together to counts and journey times.

    Each observation is weighted by its `error`. Without one, that is 5 % of it plus 1 % of its table's mean.

    Args:
        problem: The base year as it stands, which is also the prior.
        counts, journeys: As for `validate`.
        demand: Whether to fit a factor on all trips, and on each origin's, destination's and cell's. Pairs
            without trips stay without, and trips within a zone are left alone.
        cost: The parameters to fit, such as `("b", "power")`, with one value for each kind of link. For
            `capacity` and `free_time` that is the kind's median, and its links keep their proportions.
        by: The name of a network attribute, or a kind for each link. Links without a kind are left alone. By
            default there is one kind, or those of a `CostByLink`.
        hold_out: The share of the counts to leave out of the fit, as a test of it.
        seed: Chooses those counts, and any further starts.
        spread: How far the matrix may be off, as standard deviations of the factors' logarithms. The default
            is `{"total": 0.2, "origin": 0.15, "destination": 0.15, "cell": 0.25}`, and 0 fixes a factor.
        tolls: Any that were in force beside the problem's own, as for `solve`.
        tol: The relative gain that is too small to pursue: 3e-4.
        max_evaluations, max_seconds, progress: As for `minimize`. An evaluation is one solve.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.
        columns, encoding, decimal: As for `validate`.
    """
    require_concrete(problem)
    if not isinstance(demand, bool | np.bool_):
        raise InputError("demand says whether to fit the matrix: True or False. The prior is the problem's.")
    if not (isinstance(hold_out, Real) and 0 <= hold_out < 1):
        raise InputError(f"hold_out must be a share of the counts, from 0 to below 1, not {hold_out!r}.")
    budgets = {"max_evaluations": max_evaluations, "max_seconds": max_seconds}
    options = SearchOptions.read(seed=seed, tol=tol, progress=progress, **budgets)
    parameters, kinds = read_parameters(problem, cost, by)
    factors = DemandFactors(problem, spread) if demand else None
    if not (parameters or factors):
        raise InputError("There is nothing to fit. Name parameters in cost, or leave demand=True.")
    settings = read_solver_options(solver_options, SOLVER_OPTIONS) | {"tolls": as_tolls(tolls, problem)}
    before = solve(problem, **settings)
    reading = {"columns": columns, "encoding": encoding, "decimal": decimal}
    counts, journeys = read_observations(before, counts, journeys, **reading)
    _require_plausible(journeys, before)
    is_held_out = _held_out(counts, hold_out, seed)
    tables = counts.where(~is_held_out), journeys

    def build(*blocks: Any) -> Problem:
        fitted = problem.cost
        for parameter, variables in zip(parameters, blocks, strict=False):
            fitted = parameter.applied(fitted, variables)
        edited = problem.replace(cost=fitted) if parameters else problem
        return factors.applied(edited, blocks[-1]) if factors else edited

    sizes = [len(kinds)] * len(parameters) + ([factors.size] if factors else [])
    terms = [places.tolist() for table in tables for places in table.terms]
    observations = Observations.of(terms, {"observed": np.concatenate([table.observed for table in tables])})
    misfit = Misfit(build, sizes, observations, np.concatenate([*map(_errors, tables)]), settings)
    number, eps = len(kinds) * len(parameters), float(np.finfo(before.flow.dtype).eps)
    restarts = _restarts(misfit.errors, tables[0].observed, number if factors else 0, seed)
    search: dict[str, Any] = {"reach": _REACH, "restarts": restarts, "default_tol": _TOL}
    found, at = least_squares(misfit, sum(sizes), before, options, **search)

    errors = standard_errors(at, found.value, number, sum(sizes), eps) if number else np.empty(0)
    estimates = _estimates(parameters, kinds, found.x[:number], errors)
    fitted = misfit.problem(found.x)
    x = {each.name: estimates["estimate"][estimates["parameter"] == each.name] for each in parameters}
    if factors:
        fitted, x = following_periods(fitted, problem), {"demand": stated_trips(fitted)} | x
    parts = {"fitted": tables[0], "held_out": counts.where(is_held_out), "journeys": journeys}
    more = {"problem": fitted, "before": before, "observations": parts, "estimates": estimates}
    return Calibration(**vars(found) | {"x": x} | more)


def _errors(table: Observations) -> Floats:
    if not len(table):
        return np.empty(0)
    default = _OWN_ERROR * table.observed + _COMMON_ERROR * table.observed.mean()
    stated = table.columns.get("error", default)
    errors = np.where(np.isnan(stated), default, stated)
    return np.where(errors > 0, errors, 1)  # Every count is zero.


def _restarts(errors: Floats, counts: Floats, kept: int, seed: int) -> Restarts:
    """Starts that draw all but the first `kept` variables from their prior.

    A route that the model does not use has no gradient, so a fit can settle on the wrong routes. Small counts
    lead it there, as their errors are small too. So a descent starts with errors that are nearly alike.
    """
    from scipy.special import chdtri

    random, added = np.random.default_rng(seed), np.zeros(len(errors))
    added[: len(counts)] = _EARLY_ERROR * counts.sum() / max(len(counts), 1)

    def draw(x: Floats) -> Floats:
        return np.r_[x[:kept], random.normal(size=len(x) - kept)]

    return Restarts(chdtri(len(errors), _SUSPECT), draw, errors / np.hypot(errors, added))


def _held_out(counts: Observations, share: float, seed: int) -> NDArray[np.bool_]:
    """Repeated counts of the same thing go together, or the fit would have seen the one held back."""
    sites: dict[frozenset[int], int] = {}
    site = [sites.setdefault(frozenset(places.tolist()), len(sites)) for places in counts.terms]
    if share and len(sites) < 2:
        raise InputError("hold_out needs at least two different counts: one to fit, and one to hold back.")
    number = np.clip(round(share * len(sites)), 1, len(sites) - 1) if share else 0
    return np.isin(site, np.random.default_rng(seed).permutation(len(sites))[:number])


def _require_plausible(journeys: Observations, eq: Equilibrium) -> None:
    if not len(journeys):
        return
    modelled = np.asarray(journeys.modelled(eq), float)
    if np.isinf(modelled).any():
        row = np.isinf(modelled).argmax()
        raise InputError(
            f"Row {row + 1} of the journeys, along {journeys.columns['links'][row]}, uses a closed link or a "
            "banned turn, so its time cannot be fitted. Correct the route or the network."
        )
    # Seconds, minutes and hours differ by 60, and no delay function explains half of that.
    free = np.asarray(journeys.modelled(eqx.tree_at(lambda each: each.time, eq, eq.free_time)), float)
    if np.median(modelled / journeys.observed) < 1 / 30 or np.median(free / journeys.observed) > 30:
        raise InputError(
            f"The journeys took {np.median(journeys.observed):.3g} at the median, and the model says "
            f"{np.median(modelled):.3g}. Give their times in the network's unit."
        )


def _estimates(parameters: list[Parameter], kinds: list[Any], x: Floats, errors: Floats) -> dict[str, Any]:
    """The columns of the table of parameters, from the standardised variables and their errors."""
    shape = len(parameters), len(kinds)
    pairs = [each.estimate(own) for each, own in zip(parameters, x.reshape(shape), strict=True)]
    values, slopes = np.reshape(pairs, (shape[0], 2, shape[1])).transpose(1, 0, 2).reshape(2, x.size)
    is_fitted = np.ravel([each.is_fitted for each in parameters])
    return {
        "parameter": np.repeat(np.array([each.name for each in parameters], object), len(kinds)),
        "kind": np.fromiter(kinds * len(parameters), object),
        "start": np.ravel([each.start for each in parameters]),
        "estimate": values,
        "standard_error": np.where(is_fitted, np.abs(slopes), np.nan) * errors,
    }
