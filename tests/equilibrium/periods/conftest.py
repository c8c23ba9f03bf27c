"""One day of three periods on the small town, so that the tests share their programs."""

import numpy as np
import pytest

import jaxtraffic as jt

from ..networks import town

HOURS = np.array([2.0, 6.0, 3.0])
THETA = 0.3


def three_periods(problem):
    evening = 3 * np.asarray(town().demand).T
    ids = problem.network.link_ids
    return problem.replace(
        periods=[
            jt.Period("am", 2.4, hours=2, cost={"capacity": {ids[3]: 5.0}}),
            jt.Period("midday", 3.0, hours=6, closed=[ids[1]]),
            jt.Period("pm", 2.5 if problem.classes else evening, hours=3, background={ids[0]: 4.0}),
        ]
    )


def peak_tolls():
    tolls = np.zeros((3, 24))
    tolls[0, :8], tolls[2, 12:20] = 1.5, 0.7
    return tolls


@pytest.fixture(scope="package")
def day():
    return three_periods(town())


@pytest.fixture(scope="package")
def base(day):
    return jt.solve(day)


@pytest.fixture(scope="package")
def choosing(day, base):
    return day.replace(time_choice=jt.TimeChoice.through(base, THETA, -0.3))
