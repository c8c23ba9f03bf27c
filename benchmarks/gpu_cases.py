"""What `gpu_check.py` runs. A case takes a city and returns a call, whose results are compared and timed.

Link times are compared rather than flows, which are not unique on links whose time is constant.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import variants
from obstacle import membrane, obstacles

import jaxtraffic as jt

GAP = 1e-10
Call = Callable[[], tuple]


def small_city() -> jt.Problem:
    """108 links and 24 zones, a little more than Sioux Falls."""
    return jt.datasets.city(6)


def large_city() -> jt.Problem:
    """3,090 links and 387 zones, where Chicago Sketch has 2,950 and 387."""
    city = jt.datasets.city(29)
    zones = np.sort(np.random.default_rng(0).choice(city.network.nodes, 387, replace=False))
    network = city.network.replace(zones=zones)
    demand = jt.datasets.gravity_demand(network, float(np.sum(city.demand)), reach=0.8)
    return jt.Problem(network, city.cost, demand)


def solve(problem: jt.Problem) -> Call:
    tolls = variants.some_tolls(problem)

    def call() -> tuple:
        result = jt.solve(problem, tolls, gap=GAP)
        return result.time, result.od_cost, result.demand, result.revenue

    return call


def gradient(problem: jt.Problem) -> Call:
    tolls = variants.scenarios(problem, 1)[0][0]
    return partial(jax.value_and_grad(lambda tolls: jt.solve(problem, tolls, gap=GAP).total_time), tolls)


def classes(problem: jt.Problem) -> Call:
    return solve(variants.classes(problem))


def elastic_demand(problem: jt.Problem) -> Call:
    return solve(variants.elastic(problem))


def caps(problem: jt.Problem) -> Call:
    """Caps that depend on each other leave their prices open, so only link times are compared."""
    call = solve(variants.caps(problem, problem.network.num_links // 30))
    return lambda: call()[:1]


def logit(problem: jt.Problem) -> Call:
    return solve(variants.logit(problem))


def periods(problem: jt.Problem) -> Call:
    return solve(variants.time_choice(problem, 3))


def mcp(problem: jt.Problem) -> Call:
    """An obstacle problem with a variable for each pair of the city's zones, up to 10,000."""
    lower, upper, load = obstacles(min(problem.network.num_zones, 100))
    return lambda: (jt.solve_mcp(membrane, lower, lower, upper, load).z,)


def design(problem: jt.Problem) -> Call:
    """One price for the arterials. A search amplifies rounding, so only its value is compared."""
    arterials = problem.network.attributes["road"] == "arterial"
    options = {"groups": arterials, "upper": 2.0, "max_evaluations": 8, "solver_options": {"gap": GAP}}
    return lambda: (jt.design_tolls(problem, **options).value,)


def batch(problem: jt.Problem, size: int, with_gradient: bool) -> Call:
    """Each scenario scales demand by 0.8 to 1.2 and tolls a tenth of the links, whatever the batch's size."""
    tolls, growth = (values[:size] for values in variants.scenarios(problem, max(size, 4096)))

    def total_time(tolls: np.ndarray) -> tuple:
        results = jt.solve_batch(problem, tolls=tolls, demand=growth, gap=GAP)
        return jnp.sum(results.total_time), results.time

    if with_gradient:
        return partial(jax.grad(total_time, has_aux=True), tolls)
    return lambda: total_time(tolls)[1:]


CITIES = {"small": small_city, "large": large_city}
FEATURES = {
    case.__name__: case
    for case in (solve, gradient, classes, elastic_demand, caps, logit, periods, mcp, design)
}
