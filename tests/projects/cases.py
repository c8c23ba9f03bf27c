"""Seeded problems with candidates, and the value of every choice by the plainest means."""

from itertools import product

import numpy as np

import jaxtraffic as jt

RING = [(k, (k + 1) % 8) for k in range(8)]
ENDS = np.array(RING + [(head, tail) for tail, head in RING])
CHORDS = [(0, 4), (5, 1), (2, 6), (7, 3), (1, 3), (6, 4), (0, 2), (3, 6)]


def ring(seed):
    """A congested ring of eight zones, with four candidate chords and three widenings, two of one link."""
    rng = np.random.default_rng(seed)
    cost = jt.BPR(rng.uniform(2, 6, 16), rng.uniform(150, 400, 16))
    problem = jt.Problem(jt.Network(*ENDS.T, list(range(8))), cost, rng.uniform(0, 90, (8, 8)))
    projects = []
    for tail, head in rng.permutation(CHORDS)[:4]:
        link = {"tail": [tail], "head": [head], "free_time": [rng.uniform(1, 6)]}
        projects.append(jt.Project(rng.uniform(1, 3), links=link | {"capacity": [rng.uniform(80, 400)]}))
    first, second, third = (tuple(ends) for ends in rng.permutation(ENDS)[:3].tolist())
    for links in ([first], [first, second], [third]):
        projects.append(jt.Project(rng.uniform(1, 3), capacity={k: rng.uniform(50, 300) for k in links}))
    return problem, projects


def build(problem, projects, choice):
    chosen = [project for project, is_built in zip(projects, choice, strict=True) if is_built]
    added = sum(problem.network.in_link_order(each.capacity, fill=0.0) for each in chosen if each.capacity)
    problem = problem.replace(cost=problem.cost.replace(capacity=np.asarray(problem.cost.capacity) + added))
    if tables := [each.links for each in chosen if each.links]:
        problem = problem.add_links({key: [table[key][0] for table in tables] for key in tables[0]})
    return problem


def every_choice(count):
    return np.array(list(product([False, True], repeat=count)))


def by_enumeration(problem, projects, budget, objective=lambda eq: eq.total_time, allow=lambda _: True):
    """The least value, and the choice that has it."""
    costs = np.array([project.cost for project in projects])
    allowed = [choice for choice in every_choice(len(costs)) if costs @ choice <= budget and allow(choice)]
    values = [float(objective(jt.solve(build(problem, projects, choice)))) for choice in allowed]
    return min(values), allowed[np.argmin(values)]
