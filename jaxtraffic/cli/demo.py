"""A short toll study on a generated city, from the problem to its page."""

import argparse
import sys
from functools import partial

import numpy as np

from .. import datasets, plot
from ..appraisal.case import appraise
from ..design.tolls import design_tolls
from ..equilibrium.solve import solve
from ..model.cordon import cordon
from . import outputs, summary

_EVALUATIONS = 80
_UNITS = {"time": "minutes", "distance": "km", "money": "euros"}
_VALUE_OF_TIME, _CORDON_CHARGE, _COST_PER_LINK, _PEAK_HOURS = 0.25, 0.5, 50_000, 1000
_TEXT = {
    "": "This city is generated, and every price and cost is invented. The model covers one peak hour, in "
    "which drivers can change their route but make the same trips.",
    "Designed tolls": "A brief search chose a toll for every link, so as to save the most travel time.",
    "Cordon": "Drivers pay a flat charge to enter the centre.",
}


def demo(options: argparse.Namespace) -> None:
    problem = datasets.city(options.size, options.seed).replace(value_of_time=_VALUE_OF_TIME)
    network = problem.network
    print(f"{summary.heading(problem)}\nLooking for the tolls that save the most travel time.", flush=True)
    before = solve(problem)
    design = design_tolls(problem, max_evaluations=_EVALUATIONS, progress=sys.stderr.isatty())
    names = [network.describe_link(row) for row in range(network.num_links)]
    print("", summary.totals(before, design.equilibrium), "", *summary.gain(before, design), sep="\n")
    print("", summary.prices(names, design.x, "euros"), sep="\n")
    outputs.write_result(design, options)
    outputs.write_map(partial(plot.network, design.equilibrium, "toll", width="flow"), options)

    assert network.coordinates is not None
    from_centre = np.abs(network.coordinates - network.coordinates.mean(axis=0)).max(axis=1)
    entering = cordon(network, from_centre <= np.quantile(from_centre, 0.15))
    schemes = {"Designed tolls": design, "Cordon": solve(problem, _CORDON_CHARGE * entering)}
    charged = {"Designed tolls": np.count_nonzero(design.x), "Cordon": entering.sum()}
    cost = {name: _COST_PER_LINK * float(links) for name, links in charged.items()}
    case = appraise(before, schemes, cost=cost, per_year=_PEAK_HOURS, years=15)
    outputs.write_report(case, options, title="Tolls for a generated city", units=_UNITS, text=_TEXT)
