"""A plain problem with each feature added, for the benchmarks that time them."""

from functools import partial

import numpy as np

import jaxtraffic as jt

ELASTICITY = -0.3
# A weekday in six periods: each one's hours, and its trips per hour as a multiple of the problem's.
WEEKDAY = {
    "early": (2, 0.45),
    "am": (2, 1.15),
    "midday": (6, 0.7),
    "pm": (3, 1.1),
    "evening": (4, 0.6),
    "night": (7, 0.2),
}


def some_tolls(problem: jt.Problem) -> np.ndarray:
    """A tenth of the links charge their free time."""
    tolled = np.random.default_rng(0).random(problem.network.num_links) < 0.1
    return tolled * np.asarray(problem.cost.free_time)


def scenarios(problem: jt.Problem, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each, up to half of `some_tolls`, and a factor of 0.8 to 1.2 on demand."""
    random, highest = np.random.default_rng(1), some_tolls(problem) / 2
    return random.uniform(0, highest, (count, len(highest))), random.uniform(0.8, 1.2, count)


def elastic(problem: jt.Problem) -> jt.Problem:
    """Exponential demand through the untolled equilibrium, for each class."""
    through = partial(jt.ExponentialDemand.through, jt.solve(problem), ELASTICITY)
    if not problem.classes:
        return problem.replace(demand=through())
    return problem.replace(
        classes=[each.replace(demand=through(user_class=each.name)) for each in problem.classes]
    )


def incomes(problem: jt.Problem, bins: int = 12) -> jt.Problem:
    return problem.replace(classes=jt.spread_value_of_time(jt.UserClass(problem.demand), 0.6, bins))


def classes(problem: jt.Problem) -> jt.Problem:
    """The same car units in three classes, of which lorries weigh more and pay a toll of their own."""
    demand = problem.demand
    return problem.replace(
        classes=[
            jt.UserClass(0.6 * demand, "commuter", value_of_time=1.0),
            jt.UserClass(0.25 * demand, "business", value_of_time=2.5),
            jt.UserClass(0.06 * demand, "lorry", value_of_time=2.0, pce=2.5, tolls=2 * some_tolls(problem)),
        ]
    )


def caps(problem: jt.Problem, count: int = 10) -> jt.Problem:
    """Some of the links with most delay, held to the flows that a toll of their time would leave."""
    tolls = some_tolls(problem)
    free = jt.solve(problem, tolls)
    flow, time = np.asarray(free.flow), np.asarray(free.time)

    def tolled(rows: np.ndarray) -> np.ndarray:
        return np.asarray(jt.solve(problem, tolls + time * np.isin(np.arange(len(time)), rows)).flow)

    rows = np.argsort(-flow * (time - np.asarray(free.free_time)))[: 2 * count]
    rows = rows[tolled(rows)[rows] < 0.95 * flow[rows]][:count]  # Those that drivers can avoid.
    limits = tolled(rows)
    return problem.replace(caps=[jt.Cap(limits[row], problem.network.link_ids[[row]]) for row in rows])


def turns(problem: jt.Problem) -> jt.Problem:
    """A delay at one movement for every five links."""
    network, random = problem.network, np.random.default_rng(0)
    ids, penalties = network.link_ids, {}
    for row in random.choice(network.num_links, network.num_links // 5, replace=False):
        if network.head[row] not in network.no_through:
            penalties[ids[row], ids[random.choice(np.flatnonzero(network.tail == network.head[row]))]] = 0.5
    return problem.replace(turns=penalties)


def tariffs(problem: jt.Problem) -> jt.Problem:
    """Further tolls, or a pass that waives them."""
    tolls = some_tolls(problem)[::-1]
    return problem.replace(tariffs=[jt.Tariff(tolls=tolls), jt.Tariff(fee=2 * tolls[tolls > 0].mean())])


def logit(problem: jt.Problem) -> jt.Problem:
    return problem.replace(route_choice=jt.Logit(0.5))


def destinations(problem: jt.Problem, balanced: bool = False) -> jt.Problem:
    """The trips between zones give each zone's productions and attractions."""
    trips = np.asarray(problem.demand) * (1 - np.eye(problem.network.num_zones))
    return problem.replace(demand=jt.DestinationChoice(trips.sum(1), trips.sum(0), 0.1, balanced))


def money(problem: jt.Problem) -> jt.Problem:
    """Fuel, and emissions that rise with the time on a link."""
    fuel = jt.UserClass(problem.demand, "car", operating_cost=0.1 * np.asarray(problem.cost.free_time))
    return problem.replace(
        classes=[fuel], externalities=[jt.Externality("co2", np.asarray(problem.cost.free_time), price=0.05)]
    )


def periods(problem: jt.Problem, count: int = 6) -> jt.Problem:
    """The weekday, or the same profile of traffic in `count` periods of equal length."""
    hours, load = np.array(list(WEEKDAY.values())).T
    names = list(WEEKDAY)
    if count != len(WEEKDAY):
        load = np.repeat(load, hours.astype(int))[np.arange(count) * 24 // count + 2 * (count < 6)]
        names, hours = [f"period {k + 1}" for k in range(count)], np.full(count, 24 / count)
    return problem.replace(
        periods=[jt.Period(*each) for each in zip(names, load * hours, hours, strict=True)]
    )


def time_choice(problem: jt.Problem, count: int = 6) -> jt.Problem:
    day = periods(problem, count)
    return day.replace(time_choice=jt.TimeChoice.through(jt.solve(day), 0.08, ELASTICITY))
