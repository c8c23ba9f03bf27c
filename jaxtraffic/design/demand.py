"""The inverse problem: adjusting a demand matrix so that its equilibrium meets traffic counts."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from jax.ops import segment_sum
from jaxtyping import Array
from numpy.typing import NDArray

from ..equilibrium.arguments import as_tolls
from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..labels.links import Together, beside
from ..model.demand import ElasticDemand
from ..model.network import Network
from ..model.problem import Problem
from ..optimize.options import SearchOptions
from ..optimize.task import Task
from .bilevel import Bilevel, Design, require_concrete
from .variables import distinct_links


def adjust_demand(
    problem: Problem,
    links: Any,
    counts: Any,
    *,
    prior_weight: float = 0.01,
    tolls: Any = None,
    method: Any = "bundle",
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
    exponential demand it is the new `potential`.

    Args:
        problem: The network, and the prior demand.
        links: The counted links. None stands for those that label `counts`, or else for all.
            An entry `network.both_ways(link)` has one count for both directions together.
        counts: The vehicles of all classes on each of `links`, background flow included: in that order, or
            as a Series or dict by link.
        prior_weight: Raise it for noisy counts, and lower it to meet them more closely.
        tolls: Those in force when the counts were taken, as for `solve`.
        method: As for `minimize`.
        constraints, equalities: JAX functions of the equilibrium whose entries must be at most zero, or zero.
        solver_options: Keywords for `solve`: `gap`, `max_steps`, `method`, `unreachable` or `devices`.
        **options: As for `minimize`. `A_eq` and `b_eq` on the flattened matrix can fix its row totals.
    """
    require_concrete(problem)
    if not (isinstance(prior_weight, Real) and 0 <= prior_weight < np.inf):
        raise InputError(f"prior_weight must be a finite number, zero or more, not {prior_weight!r}.")
    rows, sites = _counted(problem.network, links, counts)
    first_rows = rows[np.unique(sites, return_index=True)[1]]
    counts = _read_counts(beside(links, counts), first_rows, problem.network)
    tolls = as_tolls(tolls, problem)
    prior = _prior(problem)
    adjustable = (prior > 0) & ~np.eye(problem.network.num_zones, dtype=bool)
    variance = np.where(adjustable, prior, 1)
    mean_count = counts.mean() or 1.0

    def misfit(demand: Array, eq: Equilibrium) -> Array:
        flow = segment_sum((eq.class_flow.sum(0) + problem.background)[rows], sites, len(counts))
        change = ((demand - prior) ** 2 / variance).sum()
        return ((flow - counts) ** 2).sum() / mean_count + prior_weight * change

    settings = SearchOptions.read(method=method, constraints=constraints, equalities=equalities, **options)
    task = Task(prior, np.where(adjustable, 0, prior), np.where(adjustable, np.inf, prior), settings)
    # With this scale, the prior's term has the same curvature in every variable, and a gradient step changes
    # each cell in proportion to its size.
    task.suggest_scale(np.sqrt(variance * variance.max()).ravel() / 2)
    bilevel = Bilevel(task, lambda demand: (_with_demand(problem, demand), tolls), solver_options)
    return bilevel.optimize(misfit)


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


def _prior(problem: Problem) -> NDArray[np.float64]:
    matrices = []
    for users in problem._users:
        if callable(users.demand) and not isinstance(users.demand, ElasticDemand):
            raise InputError(
                "This demand function has no matrix to adjust. Call jt.minimize with a function "
                "that builds the demand from its parameters and solves."
            )
        matrix = getattr(users.demand, "potential", users.demand)
        matrices.append(np.broadcast_to(np.asarray(matrix, float), (problem.network.num_zones,) * 2))
    return np.stack(matrices) if problem.classes else matrices[0]


def _with_demand(problem: Problem, matrices: Array) -> Problem:
    def like(old: Any, matrix: Array) -> Any:
        return old.replace(potential=matrix) if isinstance(old, ElasticDemand) else matrix

    if not problem.classes:
        return problem.replace(demand=like(problem.demand, matrices))
    pairs = zip(problem.classes, matrices, strict=True)
    return problem.replace(classes=[users.replace(demand=like(users.demand, new)) for users, new in pairs])
