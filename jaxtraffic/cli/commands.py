"""What each command does."""

import argparse
import sys
from functools import partial
from pathlib import Path

from .. import plot
from ..appraisal.comparison import compare as compare_results
from ..design.bilevel import Design
from ..design.objectives import default_objective
from ..design.tolls import design_tolls
from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import InputError, warnings_to
from ..io.output import csv_text
from ..model.problem import Problem
from ..storage.files import load
from . import calibration, day, outputs, summary
from .reading import given, read_problem
from .tollable import read_tollable

_SOLVING = ("gap", "max_steps", "unreachable")
_SEARCH = ("lower", "upper", "method", "starts", "seed", "max_tolled", "max_evaluations", "max_seconds")


def assign(options: argparse.Namespace) -> None:
    problem = read_problem(options)
    outputs.check_layer(problem, options)
    _, eq = _base_case(problem, options, progress=sys.stderr.isatty())
    validation = calibration.validation(eq, options)
    has_file = options.output is not None or options.save is not None
    if not has_file:
        sys.stdout.write(csv_text(outputs.link_table(eq), line_end="\n"))
    print(
        summary.heading(problem),
        summary.assignment(eq),
        *validation,
        sep="\n",
        file=sys.stdout if has_file else sys.stderr,
    )
    outputs.write_result(eq, options)
    outputs.write_map(partial(plot.network, eq, "congestion", width="flow"), options)


def tolls(options: argparse.Namespace) -> None:
    problem, solving = read_problem(options), given(options, *_SOLVING)
    if options.by_period:
        day.require_periods(problem, "--by-period")
    outputs.check_layer(problem, options)
    tollable = read_tollable(problem.network, options)
    print(summary.heading(problem), flush=True)
    problem, before = _base_case(problem, options)
    objective = options.objective or default_objective(problem)
    settings = tollable.arguments | given(options, *_SEARCH, "by_period")
    design = design_tolls(
        problem, objective=objective, solver_options=solving, progress=sys.stderr.isatty(), **settings
    )
    print(*summary.left_out(before), "", summary.totals(before, design.equilibrium, objective), "", sep="\n")
    if problem.periods:
        print(summary.by_period(before, design.equilibrium), "", sep="\n")
    print(*summary.gain(before, design, objective), summary.ending(design), "", sep="\n")
    has_money = problem.value_of_time is not None or any(c.value_of_time != 1 for c in problem.classes)
    unit = "money" if has_money else "the network's unit of time"
    print(summary.prices(tollable.names, design.x, unit, problem.period_names))
    _write_design(before, design, options)


def compare(options: argparse.Namespace) -> None:
    with warnings_to(lambda _: None):  # They are among the notes, which are printed.
        comparison = compare_results(*(_saved_result(path) for path in (options.before, options.after)))
    before, after = comparison.before, comparison.after
    print(summary.changes(comparison))
    outputs.write_report(comparison, options, names=[Path(options.before).stem, Path(options.after).stem])
    outputs.write_table(comparison, options)
    outputs.write_map(partial(plot.difference, before, after), options)


def _base_case(
    problem: Problem, options: argparse.Namespace, progress: bool = False
) -> tuple[Problem, Equilibrium]:
    """The problem whose trips respond as the options say, and its equilibrium without new tolls."""
    responds, solving = day.wants_response(problem, options), given(options, *_SOLVING)
    base = solve(problem, progress=progress, **solving)
    if not responds:
        return problem, base
    problem = day.responding(problem, base, options)
    return problem, solve(problem, start=base, **solving)


def _saved_result(path: str) -> Equilibrium | Design:
    if not isinstance(result := load(path), Equilibrium | Design):
        raise InputError(f"{path} holds a {type(result).__name__}. Compare the files that --save writes.")
    return result


def _write_design(before: Equilibrium, design: Design, options: argparse.Namespace) -> None:
    outputs.write_result(design, options)
    outputs.write_map(partial(plot.network, design.equilibrium, "toll", width="flow"), options)
    if options.report is not None:
        comparison = compare_results(before, design)
        names = ("Without tolls", "With tolls") if design.x.any() else ("Before", "After the search")
        outputs.write_report(comparison, options, names=names)
