"""A result's status belongs to its point, whichever run or probe found that point."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.optimize.options import SearchOptions
from jaxtraffic.optimize.task import Task
from jaxtraffic.status import first_status

from .functions import wells

HIGH_WELL, LOW_SLOPE = np.array([-3.0]), np.array([2.5])


def carry_out(plan, **options):
    task = Task(HIGH_WELL, -4, 5, SearchOptions(scale=1, **options))
    return task.solve(lambda x, _: (wells(x), None), None, plan=lambda search: plan(search, task.region))


@pytest.mark.parametrize(
    "glance",
    [
        lambda search, region: search.probe(LOW_SLOPE),
        lambda search, region: search.explore(region, [LOW_SLOPE], steps=2),
        lambda search, region: search.explore(region, [LOW_SLOPE], tol=0.5),
    ],
)
def test_a_point_from_an_earlier_glance_does_not_borrow_a_later_convergence(glance):
    def plan(search, region):
        glance(search, region)
        search.explore(region, [HIGH_WELL])

    result = carry_out(plan)
    assert result.converged
    assert result.x[0] == pytest.approx(3, abs=1e-4)


def test_a_later_rough_run_does_not_hide_a_convergence():
    def plan(search, region):
        search.explore(region, [LOW_SLOPE])
        search.explore(region, [HIGH_WELL], steps=2)

    assert carry_out(plan).converged


def test_a_stalled_start_does_not_borrow_the_convergence_of_one_that_ties():
    # The offset makes the values tie. The lower is at the edge of the domain, and the higher in a well.
    def function(x):
        return 1e6 + jnp.where(x > 2, jnp.nan, jnp.minimum((x + 2) ** 2, 1.9995 - x))

    result = jt.minimize(function, -2.0, -4, 2.5, starts=6)
    assert result.x == pytest.approx(-2 if result.converged else 2, abs=1e-2)


def test_the_status_is_a_status_and_a_string():
    status = pickle.loads(pickle.dumps(jt.minimize(wells, HIGH_WELL, max_evaluations=2))).status
    assert isinstance(status, jt.Status)
    assert (status.name, f"{status}", json.dumps(status)) == (*["max_evaluations"] * 2, '"max_evaluations"')
    assert "raise max_evaluations" in status.message
    assert (status == "max_evaluations") is True
    assert status != "no such name"
    assert status in {"max_evaluations", "max_seconds"}
    assert status.startswith("max_")
    assert first_status(otherwise="max_evaluations") == status
