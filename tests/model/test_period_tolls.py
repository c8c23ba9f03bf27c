"""Tolls in force that differ by period."""

import numpy as np
import pytest

import jaxtraffic as jt

from ..io.samples import triangle


def day_with(tolls, **periods):
    problem = jt.from_tables(triangle(), {(1, 3): 1000}).replace(tolls=tolls)
    return problem.replace(periods=[jt.Period(name, 2.0, 2, tolls=own) for name, own in periods.items()])


def test_they_replace_the_problems_on_the_links_that_they_cover(tmp_path):
    jt.save(day_with({1: 5.0, 2: 7.0}, am={1: 2.0}, pm=None, night=0.0), tmp_path / "day.h5")
    day = jt.load(tmp_path / "day.h5").remove_links([6])
    found = [day.during(name).tolls.tolist() for name in day.period_names]
    assert found == [[2, 7, 0, 0, 0], [5, 7, 0, 0, 0], [0] * 5]


def test_one_period_alone_may_have_them_and_those_of_a_solve_come_on_top():
    eq = jt.solve(day_with(None, am={1: 2.0}, pm=None), {"am": {1: 1.0}})
    np.testing.assert_allclose(eq.flow[:, 0], [500, 600])
    np.testing.assert_allclose(eq.revenue, 2 * 500 * 3)


def test_one_that_is_no_number_is_refused():
    with pytest.raises(jt.InputError, match="In period am: The toll"):
        day_with(None, am={1: np.nan})
