"""The inverse problem: adjusting a demand matrix so that its equilibrium meets traffic counts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..design.bilevel import SOLVER_OPTIONS, Bilevel, Design, require_concrete
from ..design.variables import distinct_links
from ..equilibrium.arguments import as_tolls
from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import InputError, warnings_to
from ..labels.links import Together, beside
from ..model.network import Network
from ..model.problem import Problem
from ..optimize.least_squares import least_squares
from ..optimize.options import SearchOptions, read_solver_options
from ..optimize.task import Task
from .matrices import require_matrices, stated_trips, with_demand
from .misfit import Misfit
from .observations import Figures, Observations

_PLAIN_OPTIONS = {"tol", "max_evaluations", "max_seconds", "progress", "seed"}
_TOL = 1e-5


def adjust_demand(
    problem: Problem,
    links: Any,
    counts: Any,
    *,
    prior_weight: float = 0.01,
    tolls: Any = None,
    method: Any = None,
    constraints: Callable[[Equilibrium], Any] | None = None,
    equalities: Callable[[Equilibrium], Any] | None = None,
    solver_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Design:
    """Change the demand as little as possible to bring the equilibrium flows close to `counts`.

    With the problem's own demand as `prior`, this minimises over `demand >= 0`

        sum((flow - counts)**2) / mean(counts) + prior_weight * sum((demand - prior)**2 / prior)

    Zone pairs without trips stay without, and trips within a zone are left alone. The result's `x` is the
    new matrix, and its `problem` has that demand. With classes `x` has a leading class axis. For linear or
    exponential demand it is the new `potential`. `calibrate` also fits the delay function, and takes periods.

    Args:
        problem: The network, and the prior demand.
        links: The counted links. None stands for those that label `counts`, or else for all.
            An entry `network.both_ways(link)` has one count for both directions together.
        counts: The vehicles of all classes on each of `links`, background flow included: in that order, or
            as a Series or dict by link.
        prior_weight: Raise it for noisy counts, and lower it to meet them more closely.
        tolls: Those in force when the counts were taken, as for `solve`.
        method: As for `minimize`, or `"gauss-newton"`, which is quick but takes no constraints or further
            starts. By default that and `"bundle"` both start from the prior, and the lower minimum wins.
        constraints, equalities: JAX functions of the equilibrium whose entries must be at most zero, or zero.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.
        **options: As for `minimize`. `A_eq` and `b_eq` on the flattened matrix can fix its row totals.
    """
    require_concrete(problem)
    if problem.periods:
        raise InputError("adjust_demand does not combine with periods. Use jt.calibrate, which does.")
    if not (isinstance(prior_weight, Real) and 0 <= prior_weight < np.inf):
        raise InputError(f"prior_weight must be a finite number, zero or more, not {prior_weight!r}.")
    rows, sites = _counted(problem.network, links, counts)
    first_rows = rows[np.unique(sites, return_index=True)[1]]
    counts = _read_counts(beside(links, counts), first_rows, problem.network)
    require_matrices(problem, "Call jt.minimize with a function that builds the demand and solves.")
    prior = stated_trips(problem)
    adjustable = (prior > 0) & ~np.eye(problem.network.num_zones, dtype=bool)
    variance, error = np.where(adjustable, prior, 1), np.sqrt(counts.mean() or 1.0)
    figures = Figures(problem)
    terms = [figures.vehicles(rows[sites == site].tolist()) for site in range(len(counts))]
    observations, tolls = Observations.of(terms, {"observed": counts}), as_tolls(tolls, problem)

    def with_trips(trips: Array) -> Problem:
        return with_demand(problem, list(trips) if problem.classes else [trips], _with_matrix)

    def by_gauss_newton(search: SearchOptions) -> Design:
        # In units of the prior's standard deviation, its term is a plain sum of squares.
        unit = np.sqrt(prior) * adjustable

        def trips_at(x: Any) -> Array:
            return _moved(prior, unit, x)

        settings = read_solver_options(solver_options, SOLVER_OPTIONS) | {"tolls": tolls}
        errors = np.full(len(counts), error)
        misfit = Misfit(lambda x: with_trips(trips_at(x)), [prior.size], observations, errors, settings)
        limits = {"weight": prior_weight, "lower": -np.sqrt(variance).ravel(), "default_tol": _TOL}
        found, _ = least_squares(misfit, prior.size, solve(problem, **settings), search, **limits)
        return Design(**vars(found) | {"x": trips_at(found.x)}, problem=misfit.problem(found.x))

    def objective(trips: Array, eq: Equilibrium) -> Array:
        change = ((trips - prior) ** 2 / variance).sum()
        return (((observations.modelled(eq) - counts) / error) ** 2).sum() + prior_weight * change

    def by_search(search: SearchOptions) -> Design:
        bounds = np.where(adjustable, 0, prior), np.where(adjustable, np.inf, prior)
        task = Task(prior, *bounds, search)
        # With this scale, the prior's term has the same curvature in every variable, and a gradient step
        # changes each cell in proportion to its size.
        task.suggest_scale(np.sqrt(variance * variance.max()).ravel() / 2)
        return Bilevel(task, lambda trips: (with_trips(trips), tolls), solver_options).optimize(objective)

    search = SearchOptions.read(constraints=constraints, equalities=equalities, **options)
    is_plain = not search.constrained and options.keys() <= _PLAIN_OPTIONS
    if method is None:
        return _better_of(by_gauss_newton, by_search, search) if is_plain else by_search(search)
    if method != "gauss-newton":
        return by_search(replace(search, method=method))
    if not is_plain:
        known = ", ".join(sorted(_PLAIN_OPTIONS))
        raise InputError(f'method="gauss-newton" takes no constraints, and no options but {known}.')
    return by_gauss_newton(search)


def _better_of(
    first: Callable[[SearchOptions], Design], second: Callable[[SearchOptions], Design], search: SearchOptions
) -> Design:
    """Two searches under one budget. The objective has local minima, and either may find the lower one."""
    one = first(search)
    spent = {"max_evaluations": one.evaluations, "max_seconds": float(one.history.seconds[-1])}
    left = {name: most - spent[name] for name in spent if (most := getattr(search, name)) is not None}
    if one.status == "interrupted" or min(left.values(), default=1) <= 0:
        return one
    with warnings_to(lambda _: None):  # The first has shown them.
        other = second(replace(search, **left))
    best = other if other.value < one.value else one
    history = one.history._then(other.history)
    return replace(best, evaluations=one.evaluations + other.evaluations, history=history)


def _with_matrix(demand: Any, matrix: Array) -> Any:
    return demand.replace(potential=matrix) if callable(demand) else matrix


@jax.jit
def _moved(prior: Any, unit: Any, x: Any) -> Array:
    trips = prior + unit * x.reshape(prior.shape)
    # A cell at its bound is zero whatever the rounding, and keeps its derivative so that it can rise again.
    is_empty = trips < 8 * jnp.finfo(trips.dtype).eps * prior
    return trips - jax.lax.stop_gradient(jnp.where(is_empty, trips, 0))


def _counted(network: Network, links: Any, counts: Any) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows of the counted links, and for each the position of its count."""
    if isinstance(links, list | tuple) and any(isinstance(entry, Together) for entry in links):
        groups = [entry if isinstance(entry, Together) else [entry] for entry in links]
        rows = distinct_links(network, [link for group in groups for link in group])
        return rows, np.repeat(np.arange(len(groups)), list(map(len, groups)))
    named = network.labelled_rows(counts, "counts") if links is None else None
    rows = distinct_links(network, links) if named is None else named
    return rows, np.arange(len(rows))


def _read_counts(counts: Any, rows: NDArray[np.intp], network: Network) -> NDArray[np.float64]:
    counts = network.in_link_order(counts, "counts", among=rows)
    try:
        counts = np.asarray(counts, float)
    except (TypeError, ValueError):
        raise InputError("counts must be numbers, one for each counted link.") from None
    if not len(rows):
        raise InputError("No link is counted, so there is nothing to adjust the demand to.")
    if counts.shape != rows.shape:
        raise InputError(f"counts has shape {counts.shape}, but {len(rows):,} links are counted.")
    if (bad := ~((counts >= 0) & (counts < np.inf))).any():
        raise InputError(
            f"The count on {network.describe_link(rows[bad.argmax()])} is {counts[bad.argmax()]:g}. "
            "It must be finite and zero or more; leave out links without a count."
        )
    return counts
