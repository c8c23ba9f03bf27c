"""The planes never pass above a choice's true value, whatever the gap of their solves, and they are tight."""

import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.design.objectives import NAMED
from jaxtraffic.projects.box import Box
from jaxtraffic.projects.candidates import Candidates
from jaxtraffic.projects.relaxation import Relaxation, why_no_bound
from jaxtraffic.projects.rules import Rules
from jaxtraffic.projects.values import Values

from .cases import every_choice, ring

rng = np.random.default_rng(0)
BY_LINK = rng.uniform(0, 3, (4, 16))
TURNS = {(0, 1, 2): 3.0, (5, 4, 3): 1.0, (3, 4, 5): np.inf}


def charged(problem):
    return problem.replace(fixed_cost=BY_LINK[0], tolls=4 * BY_LINK[1], value_of_time=2.0, turns=TURNS)


def elastic(problem):
    return problem.replace(demand=jt.ExponentialDemand(2 * problem.demand, 0.04))


def with_classes(problem, pce):
    cars = jt.UserClass(0.7 * problem.demand, "car", 0.5, operating_cost=0.4)
    lorries = jt.UserClass(0.2 * problem.demand.T, "lorry", 1.0, pce, [(0, 1)], BY_LINK[2])
    harm = jt.Externality("noise", {"car": 0.3, "lorry": 2.0}, price=0.7)
    return problem.replace(classes=[cars, lorries], tolls=BY_LINK[1], externalities=[harm])


def with_background(problem):
    cost = jt.Akcelik(problem.cost.free_time, problem.cost.capacity, j=0.8)
    return problem.replace(cost=cost, background=30 * BY_LINK[3])


def of_a_day(problem):
    peak = jt.Period("peak", 2.0, hours=2, cost={"capacity": 0.8 * problem.cost.capacity}, tolls=BY_LINK[1])
    return problem.replace(periods=[peak, jt.Period("rest", 3 * problem.demand.T, hours=5, closed=[(1, 2)])])


# Each has its objective, and whether the bound at a single choice tends to its value as the share falls.
MODELS = {
    "plain": (lambda problem: problem, "total_time", True),
    "charged, time": (charged, "total_time", True),
    "charged, welfare": (charged, "welfare", True),
    "elastic": (lambda problem: elastic(charged(problem)), "welfare", True),
    "classes that count alike": (lambda problem: with_classes(problem, 2.0), "welfare", True),
    "classes, welfare": (lambda problem: with_classes(problem, 3.0), "welfare", False),
    "classes, time": (lambda problem: with_classes(problem, 2.0), "total_time", False),
    "day": (of_a_day, "welfare", True),
    "background": (with_background, "total_time", True),
}


def relaxed(problem, projects, objective, gap=None, **settings):
    candidates = Candidates(problem, projects)
    assert why_no_bound(candidates, NAMED[objective]) is None
    values = Values(candidates, NAMED[objective], {})
    return values, Relaxation(Values(candidates, NAMED[objective], settings), gap, np.arange(7) % 2 == 0)


def bounded(relaxation, lower, upper, point, share):
    anchor = np.where(relaxation.candidates.has_links, lower, point)
    members = np.array([share, 0]), np.stack([point, anchor]), np.stack([lower] * 2), np.stack([upper] * 2)
    floor, ceiling = relaxation.planes(*members)
    return Box(lower, upper, point, anchor, np.array([share]), floor[None], ceiling[None])


def check_planes(values, relaxation, is_tight):
    choices, random = every_choice(7), np.random.default_rng(1)
    true = np.concatenate([values(part) for part in np.split(choices, 4)])
    for share in (1, 0.5, 0.1, 0.02):
        for _ in range(3):
            lower, upper = np.sort(random.random((2, 7)) < [[0.3], [0.8]], axis=0)
            box = bounded(relaxation, lower, upper, np.clip(random.uniform(0.1, 1, 7), lower, upper), share)
            inside = ((lower <= choices) & (choices <= upper)).all(1)
            bounds = box.bounds(choices[inside])
            assert np.isfinite(bounds).all() and (bounds <= true[inside]).all()
            whole, _ = box.least(Rules("abcdefg", np.ones(7), np.inf, None, None))
            assert whole == pytest.approx(bounds.min(), rel=1e-9)
    for k in (5, 77, 127) if is_tight else ():
        bound = bounded(relaxation, choices[k], choices[k], 1.0 * choices[k], 1e-3).bounds(choices[[k]])[0]
        assert 0 <= true[k] - bound < 2e-3 * abs(true[k])


@pytest.mark.parametrize("name", MODELS)
def test_planes_lie_below_every_choice(name):
    change, objective, is_tight = MODELS[name]
    problem, projects = ring(3)
    check_planes(*relaxed(change(problem), projects, objective), is_tight)


@pytest.mark.parametrize("settings", [{"gap": 0.3}, {"max_steps": 0}])
def test_planes_hold_at_any_gap(settings):
    problem, projects = ring(4)
    check_planes(*relaxed(charged(problem), projects, "total_time", **settings), is_tight=False)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["cap", "choice of time"])
def test_where_equilibria_minimise_something_else_the_optimum_still_bounds(feature):
    problem, projects = ring(3)
    if feature == "cap":
        problem = problem.replace(caps=[jt.Cap(150.0, [(0, 1)])])
    else:
        day = problem.replace(periods=[jt.Period("peak", 1.2, hours=2), jt.Period("rest", 1.5, hours=5)])
        problem = day.replace(time_choice=jt.TimeChoice.through(jt.solve(day), 0.1, -0.3))
    values, relaxation = relaxed(problem, projects, "welfare")
    choices = np.vstack([np.arange(7) % 2 == 0, every_choice(7)[::9]])
    true, nothing = values(choices), np.zeros(7, bool)
    assert not relaxation.has_ceilings
    assert (bounded(relaxation, nothing, ~nothing, np.full(7, 0.5), 1).bounds(choices) <= true).all()
    optimum = jt.system_optimum(values.candidates.built(choices[0]).replace(caps=None))
    at_centre = bounded(relaxation, choices[0], choices[0], 1.0 * choices[0], 1).bounds(choices[:1])
    assert at_centre == pytest.approx(-float(optimum.welfare), rel=1e-4)


def test_a_share_of_one_gives_the_system_optimum():
    problem, projects = ring(5)
    values, relaxation = relaxed(problem, projects, "total_time", gap=1e-12)
    choice = np.array([1, 0, 1, 0, 1, 1, 0], bool)
    optimum = jt.system_optimum(values.candidates.built(choice)).total_time
    bound = bounded(relaxation, choice, choice, 1.0 * choice, 1).bounds(choice[None])
    assert bound == pytest.approx(float(optimum), rel=1e-9)


def test_what_has_no_bound_is_named():
    problem, projects = ring(0)
    cost, speed = problem.cost, jt.Externality("co2", lambda time: 2 * time, price=1.0)
    cases = {
        "logit routes": (problem.replace(route_choice=jt.Logit(1.0)), "total_time"),
        "this cost function": (problem.replace(cost=jt.INRETS(cost.free_time, cost.capacity)), "welfare"),
        "this objective": (problem, "revenue"),
        "total time where demand responds": (elastic(problem), "total_time"),
        "a demand function of your own": (problem.replace(demand=lambda cost: 9 / (1 + cost)), "welfare"),
        "an externality that depends on time": (problem.replace(externalities=[speed]), "welfare"),
    }
    for reason, (each, objective) in cases.items():
        assert why_no_bound(Candidates(each, projects[4:]), NAMED[objective]) == reason
