"""The public functions that return the paper's models as MCPs, or solve with path surcharges."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._programs import hoist
from ...errors import InputError
from ...model.problem import Problem, refuse, require_problem
from ..arguments import as_limits, as_tolls
from ..assignment import Assignment
from ..failure import conclude
from ..result import Equilibrium, as_equilibrium
from .generation import check_size, generate, listed_model, solve_path_model
from .multicommodity import MulticommodityMCP, build_multicommodity
from .paths import PathMCP, Surcharge

_MAX_STEPS = 1000


def multicommodity_mcp(problem: Problem, tolls: ArrayLike | None = None) -> MulticommodityMCP:
    """Equations (14) and (15) of the paper for this problem, to pass to `solve_mcp` or to extend.

    The result has `F(z, tolls)`, `z0`, `lower`, `upper`, `link_flow(z)` and `od_cost(z)`.

    Raises:
        InputError: For trips without a route, or a model of more than 5,000 variables.
    """
    assignment = _assignment(problem, tolls)
    model = build_multicommodity(assignment, assignment.or_cold(None))
    model.setting.require_routes(problem.network)
    return replace(model, problem=problem)


def path_mcp(
    problem: Problem,
    tolls: ArrayLike | None = None,
    *,
    surcharge: Callable[[Array, Array], Any] | None = None,
) -> PathMCP:
    """Equations (12) and (13) of the paper for this problem, to pass to `solve_mcp` or to extend.

    The result has the members of `multicommodity_mcp`'s, and `paths`. It holds every simple path if there
    are at most 1,500. Otherwise it holds those generated for the equilibrium at `tolls`, which may be too
    few for another. `surcharge` is as in `solve_paths`.
    """
    assignment = _assignment(problem, tolls)
    check_size(assignment)
    extra = _explicit(surcharge, assignment)
    model = listed_model(problem, assignment, extra)
    if model is None:
        start = assignment.or_cold(None)
        model = generate(problem, assignment, start, as_limits(None, _MAX_STEPS), extra).model
    model.setting.require_routes(problem.network)
    return replace(model, problem=problem)


def solve_paths(
    problem: Problem,
    tolls: ArrayLike | None = None,
    *,
    surcharge: Callable[[Array, Array], Any] | None = None,
    gap: float | None = None,
    max_steps: int = _MAX_STEPS,
    strict: bool = True,
) -> Equilibrium:
    """`solve(method="paths")`, for path costs that are not sums over links.

    Args:
        surcharge: A JAX function `surcharge(uses, time)` of one path. `uses` is one on the path's links and
            zero elsewhere, and `time` is every link's travel time. It returns what the path costs beyond the
            sum of its links' costs: a number, or one per class, in units of time and never negative.

    The other arguments are those of `solve`. With a surcharge, `od_cost` and `gap` include it, `revenue`
    does not, `beckmann` is NaN, and the routes taken are read from `path_mcp` instead of `path_table`.
    """
    assignment = _assignment(problem, tolls)
    start, limits = assignment.or_cold(None), as_limits(gap, max_steps)
    fields = solve_path_model(problem, assignment, start, limits, _explicit(surcharge, assignment))
    return conclude(as_equilibrium(problem, fields), problem, assignment, strict=strict)


def _assignment(problem: Problem, tolls: ArrayLike | None) -> Assignment:
    require_problem(problem)
    refuse(problem, "The paper's formulation", "caps", "tariffs", "route_choice")
    return Assignment.of(problem, as_tolls(tolls, problem), may_fold=False)


def _explicit(surcharge: Callable[[Array, Array], Any] | None, assignment: Assignment) -> Surcharge | None:
    if surcharge is None:
        return None
    if not callable(surcharge):
        raise InputError(f"surcharge must be a function of (uses, time), not {type(surcharge).__name__}.")
    users = len(assignment.demands)

    def for_each_class(uses: Array, time: Array) -> Array:
        extra = jnp.asarray(surcharge(uses, time), time.dtype)
        if extra.shape not in ((), (users,)):
            raise InputError(
                f"surcharge returned shape {extra.shape}. It must return a number, or one per class."
            )
        return jnp.broadcast_to(extra, users)

    per_link = jax.ShapeDtypeStruct((assignment.graph.num_links,), assignment.tolls.dtype)
    return hoist(for_each_class, per_link, per_link, floats=True)
