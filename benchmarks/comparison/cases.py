"""The problems that are timed, and the gap that each must reach."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from check import Roads

import jaxtraffic as jt


class Case(NamedTuple):
    title: str
    load: Callable[[], jt.Problem]
    gap: float = 1e-12
    by_default: bool = True
    once: bool = False  # Too long to solve again for each measurement.


def published(name: str, **options) -> Callable[[], jt.Problem]:
    return partial(jt.datasets.load, name, **options)


def doubled_chicago() -> jt.Problem:
    problem = jt.datasets.load("Chicago-Sketch")
    return problem.replace(demand=2 * problem.demand)


def chicago_in_bins(bins: int = 12) -> jt.Problem:
    """With the tolls of Xie, Wang, Li and Nie, and a value of time that is uniform from 6 to 30 an hour."""
    data = Path(os.environ["JAXTRAFFIC_DATA"])
    files = (
        data / "value_of_time/chicagosketch_net.tntp",
        data / "tntp/Chicago-Sketch/ChicagoSketch_trips.tntp",
    )
    problem = jt.read_tntp(*files, toll_weight=0, distance_weight=0)
    tolls = np.loadtxt(data / "value_of_time/chicagosketch_tol.tntp", skiprows=1, usecols=2)
    per_minute = np.linspace(6, 30, 2 * bins + 1)[1::2] / 60
    classes = [jt.UserClass(problem.demand / bins, value_of_time=value) for value in per_minute]
    return problem.replace(classes=classes, tolls=tolls)


def jammed_grid() -> jt.Problem:
    """A generated city of 20 by 20 intersections, with five times its trips."""
    problem = jt.datasets.city(20)
    return problem.replace(demand=5 * problem.demand)


def regional_chicago() -> jt.Problem:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*without trips", jt.InputWarning)
        problem = jt.datasets.load("chicago-regional")
    return problem.replace(demand=jt.datasets.gravity_demand(problem.network, 1.36e6, seed=0))


def without_stranded(problem: jt.Problem) -> jt.Problem:
    """Other solvers cannot skip the trips that have no route."""
    least = Roads.of(problem.network).least_costs(np.ones(problem.network.num_links))
    return problem.replace(demand=np.where(np.isfinite(least), problem.demand, 0))


def austin() -> jt.Problem:
    files = (
        Path(os.environ["JAXTRAFFIC_DATA"], f"tntp/Austin/Austin_{kind}.tntp") for kind in ("net", "trips")
    )
    with warnings.catch_warnings(action="ignore", category=jt.InputWarning):
        return without_stranded(jt.read_tntp(*files, toll_weight=0, distance_weight=0))


def coquimbo() -> jt.Problem:
    """With the speeds, capacities and trips of the notebook on a cordon report."""
    kinds = ["motorway", "trunk", "primary", "secondary", "tertiary", "unclassified", "residential"]
    kmh = dict(
        zip(kinds, [100, 80, 60, 50, 40, 40, 30], strict=True), living_street=10, centroid_connector=30
    )
    per_lane = dict(zip(kinds, [2000, 1800, 1200, 1000, 800, 600, 600], strict=True), living_street=300)
    project = Path(os.environ["JAXTRAFFIC_DATA"], "aequilibrae/coquimbo.zip")
    with warnings.catch_warnings(action="ignore", category=jt.InputWarning):
        problem = jt.read_aequilibrae(project, speed=kmh, lane_capacity=per_lane)
    return without_stranded(problem.replace(demand=jt.datasets.gravity_demand(problem.network, 40_000)))


CASES = {
    "sioux-falls": Case("Sioux Falls", published("SiouxFalls"), by_default=False),
    "barcelona": Case("Barcelona", published("Barcelona")),
    "winnipeg": Case("Winnipeg", published("Winnipeg")),
    "chicago": Case("Chicago Sketch", published("Chicago-Sketch")),
    "doubled": Case("Chicago Sketch, demand doubled", doubled_chicago),
    "classes": Case("Chicago Sketch, 12 values of time", chicago_in_bins, 1e-10, by_default=False),
    "berlin": Case("Berlin-Center", published("Berlin-Center")),
    "asymmetric": Case("Winnipeg-Asymmetric as BPR", published("Winnipeg-Asymmetric", junctions=False), 1e-8),
    "jammed": Case("Jammed grid", jammed_grid, 1e-8),
    "coquimbo": Case("Coquimbo", coquimbo, 1e-10, by_default=False),
    "austin": Case("Austin", austin, 1e-10, by_default=False, once=True),
    "regional": Case(
        "Chicago Regional, gravity demand", regional_chicago, 1e-10, by_default=False, once=True
    ),
}
