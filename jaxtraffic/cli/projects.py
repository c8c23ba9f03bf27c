"""`jaxtraffic projects`: which of a table's candidates to build."""

import argparse
import sys
from functools import partial

import numpy as np

from .. import plot
from ..appraisal.comparison import compare
from ..design.objectives import NAMED, default_objective
from ..equilibrium.solve import solve
from ..errors import InputError
from ..inputs.reader.reading import Reading
from ..projects.select import select_projects
from . import day, outputs, summary
from .candidates import read_projects
from .reading import given, read_problem

# New links are read in the network's units, and with its defaults.
_OF_NEW_LINKS = (
    *("length_unit", "speed_unit", "time_unit", "speed", "lanes", "lane_capacity", "capacity_per_lane"),
    *("toll_weight", "distance_weight", "decimal", "ignore"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("projects").add_argument
    add("--projects", required=True, metavar="FILE", help="a table with a row for each link of each project")
    add("--budget", required=True, type=float, metavar="MONEY", help="the most to spend")
    rule = partial(add, action="append", default=[], metavar="PROJECT")
    rule("--at-most-one", nargs="+", help="build no more than one of these; repeatable")
    rule("--only-with", nargs=2, help="build the first only with the second; repeatable")
    add("--objective", choices=list(NAMED), help="(total_time, or welfare if demand responds)")
    add("--tol", type=float, help="the relative gap at which the choice counts as proven (1e-6)")
    add("--max-seconds", type=float, metavar="S", help="a budget in time")


def projects(options: argparse.Namespace) -> None:
    problem, solving = read_problem(options), given(options, "max_steps", "unreachable")
    outputs.check_layer(problem, options)
    reading = Reading(given(options, "encoding", "decimal"))
    candidates = read_projects(options.projects, problem, reading, **given(options, *_OF_NEW_LINKS))
    rows = [dict.fromkeys(names, 1) for names in options.at_most_one]
    rows += [{first: 1, second: -1} for first, second in options.only_with if first != second]
    if unknown := set().union(*rows) - {project.name for project in candidates}:
        raise InputError(f"A rule names the project {min(unknown)!r}, which is not in {options.projects}.")
    print(summary.heading(problem), flush=True)
    if day.wants_response(problem, options):
        problem = day.responding(problem, solve(problem, **solving), options)
    objective = options.objective or default_objective(problem)
    selection = select_projects(
        problem,
        candidates,
        options.budget,
        objective=objective,
        A=rows,
        b=np.arange(len(rows)) < len(options.at_most_one),
        progress=sys.stderr.isatty(),
        solver_options=solving | given(options, "gap"),
        **given(options, "tol", "max_seconds"),
    )
    print("", summary.projects(selection), "", sep="\n")
    # Without the projects, trips may have no route, and there is then nothing to compare with.
    has_base = options.report is not None or not np.isnan(selection.gain_alone).all()
    before = solve(problem, **solving) if has_base else None
    if before is not None:
        print(
            *summary.left_out(before), summary.totals(before, selection.equilibrium, objective), "", sep="\n"
        )
    spent = f"{selection.costs @ selection.x:,.10g} of the budget of {selection.budget:,.10g}"
    print(f"This spends {spent}. {selection.message[0].upper()}{selection.message[1:]}.")
    outputs.write_result(selection, options)
    outputs.write_projects(selection, options)
    outputs.write_map(partial(plot.projects, selection), options)
    if options.report is not None:
        rows_built = [row for k in np.flatnonzero(selection.x) for row in selection.links[k]]
        outputs.write_report(
            compare(before, selection),
            options,
            names=("Without the projects", "With the projects"),
            tables={"Projects": selection.table()},
            altered=selection.network.link_ids[np.unique(rows_built).astype(int)],
        )
