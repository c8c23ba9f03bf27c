"""`select_projects`: from a list of candidates to the best choice within a budget."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..design.bilevel import require_concrete
from ..design.objectives import read_objective, warn_if_travel_counts_as_loss
from ..equilibrium.result import Equilibrium
from ..errors import ConvergenceError, InputError, warnings_to
from ..model.problem import Problem
from ..optimize.ledger import OutOfBudget
from ..optimize.options import SearchOptions, read_solver_options
from ..status import StatusName
from .candidates import Candidates, Choice
from .local_search import flips, gains, improve, rank
from .project import Project
from .record import TIE, Record, relative_gap
from .relaxation import Relaxation, why_no_bound
from .rules import Rules
from .selection import Selection
from .tree import Tree
from .values import Values

_MOST_TRIED = 4096  # Without a bound, every choice is tried if there are no more than this.
_NOT_WORTH_BOUNDS = 32  # Up to this many are tried even with one.


def select_projects(
    problem: Problem,
    projects: Sequence[Project],
    budget: float,
    *,
    objective: str | Callable[[Equilibrium], Any] | None = None,
    A: Any = None,
    b: Any = None,
    tol: float = 1e-6,
    max_seconds: float | None = None,
    progress: bool = False,
    solver_options: Mapping[str, Any] | None = None,
) -> Selection:
    """Choose the projects that serve the objective best within the budget, and prove that none do better.

    A choice is ruled out if it breaks a cap, or leaves trips without a route that projects could give them.
    Out of time or interrupted, the search returns its best choice and the bound that it has reached.

    Args:
        problem: The network without the projects.
        projects: A list of `Project` objects.
        budget: The most that the chosen ones may cost together.
        objective: As for `design_tolls`: by default total time, or welfare where demand responds. A function
            is given the equilibrium of the problem with the chosen projects alone.
        A, b: Rules `A @ x <= b`, where `x` is 1 for a project that is built. A row of `A` may be a dict by
            name, so `A=[{"Bridge": 1, "Tunnel": 1}], b=[1]` says "not both".
        tol: The part of the value by which a better choice may still exist when the search ends.
        max_seconds: A limit on the time. A proof on a large network may need one.
        progress: Show the best value and the gap that is left.
        solver_options: Keywords for `solve`: `max_steps`, `unreachable` or `devices`. A `gap` applies to the
            solves that give bounds, which hold at any gap. Choices are always solved in full.
    """
    began = time.monotonic()
    require_concrete(problem)
    SearchOptions(tol=tol, max_seconds=max_seconds)
    settings = read_solver_options(solver_options, ("gap", "max_steps", "unreachable", "devices"))
    goal, gap = read_objective(objective, problem), settings.pop("gap", None)
    warn_if_travel_counts_as_loss(goal, problem)
    candidates = Candidates(problem, projects)
    rules = Rules(candidates.names, candidates.costs, budget, A, b)
    cheapest = _cheapest(candidates, rules)
    values = Values(candidates, goal, settings)
    record = Record(values, rules, began, np.inf if max_seconds is None else max_seconds, progress)
    nothing, tol = np.zeros(len(candidates), bool), 1e-6 if tol is None else tol
    listed = rules.choices(nothing, ~nothing, _MOST_TRIED)
    unbounded = why_no_bound(candidates, goal)
    is_tried = listed is not None and (unbounded is not None or len(listed) <= _NOT_WORTH_BOUNDS)
    ending = None
    with warnings_to(lambda _: None):
        try:
            rank(record, cheapest)
            improve(record)
            if listed is not None and is_tried:
                record.bound = record.evaluate(listed).min()
            elif unbounded is None:
                Tree(record, Relaxation(values, gap, record.centre), tol).close()
            improve(record)
        except OutOfBudget:
            ending = "max_seconds"
        except KeyboardInterrupt:
            if record.best is None:
                raise
            ending = "interrupted"
        finally:
            record.close()
        if unbounded and not is_tried:
            obstacle = f"no bound is known for {unbounded} and the choices are too many to try"
        else:
            obstacle = "" if ending else "the solves of some choices failed"
        return _selection(record, tol, ending, obstacle)


def _cheapest(candidates: Candidates, rules: Rules) -> Choice:
    nothing = np.zeros(len(candidates), bool)
    if (choice := nothing if rules.allow(nothing) else rules.best(-candidates.costs)) is None:
        raise InputError(
            f"No choice of projects meets the rules A @ x <= b within the budget of {rules.budget:,.10g}. "
            "Relax the rules, or raise the budget."
        )
    return choice


def _selection(record: Record, tol: float, ending: str | None, obstacle: str) -> Selection:
    values, candidates, choice = record.values, record.values.candidates, record.best
    if choice is None:
        if record.bound == np.inf:
            raise InputError(
                "Every choice within the budget and rules leaves trips without a route, or breaks a cap. "
                "Raise the budget, or relax the rules."
            )
        raise ConvergenceError(f"No choice of projects with an equilibrium was found, as {obstacle}.")
    eq, nothing = values.equilibrium(choice), np.zeros_like(choice)
    if np.isnan(value := float(values.of(eq))):
        raise ConvergenceError(f"The chosen projects could not be solved again. Status {eq.status!r}.", eq)
    is_proven = relative_gap(record.value, min(record.bound, record.value)) <= max(tol, TIE)
    # The second solve differs from the first by rounding, which must not open or widen the gap.
    bound = value - np.maximum(record.value - record.bound, 0)
    return Selection(
        x=choice.copy(),
        value=values.sign * value,
        bound=float(values.sign * bound),
        status=StatusName("converged" if is_proven else ending or "unproven"),
        stationarity=np.nan,
        evaluations=max(record.solves, 1),
        history=record.history(),
        state=eq,
        problem=candidates.built(choice),
        names=candidates.names,
        costs=candidates.costs,
        budget=record.rules.budget,
        gain_alone=gains(nothing, record.known(nothing[None])[0], record.known(flips(nothing))),
        gain_beside=gains(choice, record.value, record.known(flips(choice))),
        network=candidates.whole.network,
        links=tuple(map(candidates.rows, range(len(choice)))),
        existing=candidates.whole.network.num_links - len(candidates.new),
        obstacle="" if is_proven else obstacle,
    )
