"""Labelled bounds, starts, counts, groups and links mean the same in any order."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.calibration import adjustment
from jaxtraffic.design import capacity, tolls

from ..model.test_labels import CLASSES, IDS, MASK, PROBLEM, VALUES, link_forms

WAYS_IN = {
    **{
        f"tolls {name}": lambda values, name=name: jt.design_tolls(PROBLEM, **{name: values})
        for name in ("lower", "upper", "x0", "scale")
    },
    "tolls A": lambda values: jt.design_tolls(PROBLEM, A=values, b=1),
    "tolls A_eq": lambda values: jt.design_tolls(PROBLEM, A_eq=[values], b_eq=1),
    "tolls of chosen links": lambda values: jt.design_tolls(PROBLEM, IDS, upper=values),
    "tolls by class": lambda values: jt.design_tolls(CLASSES, by_class=True, upper=values),
    "tolls of one class": lambda values: jt.design_tolls(CLASSES, by_class=True, upper={"lorry": values}),
    **{
        f"capacity {name}": lambda values, name=name: jt.design_capacity(
            PROBLEM, investment=sum, **{name: values}
        )
        for name in ("upper", "x0", "scale", "tolls")
    },
    "capacity A": lambda values: jt.design_capacity(PROBLEM, investment=sum, A=values, b=1),
}


class Stated(Exception):
    """Carries what a design would search over, so that no test here needs a solve."""


@pytest.fixture(autouse=True, scope="module")
def stop_before_solving():
    def state(task, scenario, _):
        start = task.layout.to_jax(task.x0)
        raise Stated(task.x0, *task.limits, task.region.full_scale, scenario(start)[1])

    with pytest.MonkeyPatch.context() as patch:
        for module in (tolls, capacity):
            patch.setattr(module, "Bilevel", state)
        yield


def stated(design, *arguments, **options):
    with pytest.raises(Stated) as stop:
        design(*arguments, **options)
    return [np.asarray(part).tolist() for part in stop.value.args]


@pytest.mark.parametrize("way_in", WAYS_IN)
@settings(max_examples=2)
@given(order=st.permutations(range(5)))
def test_values_per_link_in_any_order(way_in, order):
    expected = stated(WAYS_IN[way_in], VALUES)
    assert expected != stated(WAYS_IN[way_in], VALUES[::-1])
    for values in [*link_forms(VALUES, order), pd.Series(VALUES)]:
        assert stated(WAYS_IN[way_in], values) == expected


def test_labels_pick_the_chosen_links_and_leave_the_rest_at_their_default():
    whole = stated(jt.design_tolls, PROBLEM, [20, 30], upper=pd.Series(VALUES, IDS))
    assert whole[2] == [7, 2]
    assert stated(jt.design_tolls, PROBLEM, [20, 30], upper={30: 2})[2] == [np.inf, 2]
    table = pd.DataFrame([[1, 2], [3, 4]], ["lorry", "car"], [30, 20])
    for upper in (table, table.T):
        assert stated(jt.design_tolls, CLASSES, [20, 30], by_class=True, upper=upper)[2] == [4, 3, 2, 1]


def test_a_mask_is_one_group_in_any_order():
    for mask in (MASK, MASK.tolist(), pd.Series(MASK, IDS).sort_index()):
        for chosen in ({"groups": mask}, {"groups": [mask]}, {"links": mask}):
            start, *_, toll = stated(jt.design_tolls, PROBLEM, x0=3, **chosen)
            assert (len(start), toll) == (2 if "links" in chosen else 1, [3, 0, 0, 3, 0])


def test_counts_follow_their_labels():
    rows = PROBLEM.network.link_index([20, 30])
    for counts in ({30: 2, 20: 7}, pd.Series({30: 2, 20: 7}), pd.Series(VALUES, IDS), [7, 2]):
        assert adjustment._read_counts(counts, rows, PROBLEM.network).tolist() == [7, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.design_tolls(PROBLEM, [10], upper={20: 1}), "not among the links chosen"),
        (lambda: jt.design_tolls(PROBLEM, [10], groups=[[20]], upper={10: 1}), "a group has none"),
        (lambda: jt.design_tolls(PROBLEM, by_class=True), "needs a problem with classes"),
        (lambda: jt.design_tolls(CLASSES, by_class=True, upper=[1, 2]), r"shape \(2, 5\)"),
        (lambda: jt.design_tolls(CLASSES, by_class=True, upper={"car": 1, "bus": 2}), "bus"),
        (lambda: jt.design_tolls(CLASSES, by_class=True, upper={"lorry": -1}), "link 30 .* for class lorry"),
        (lambda: jt.adjust_demand(PROBLEM, [10, 20], {10: 1}), "no value for link 20"),
    ],
)
def test_labels_that_do_not_fit_are_refused(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


def test_least_time_with_elastic_demand_is_warned_of():
    elastic = PROBLEM.replace(demand=jt.LinearDemand(PROBLEM.demand, 1))
    with pytest.warns(jt.InputWarning, match="priced off the road.*welfare"):
        stated(jt.design_tolls, elastic, objective="total_time")
    for objective in (None, "welfare", lambda eq: eq.total_time):
        assert stated(jt.design_tolls, elastic, objective=objective)[0] == [0] * 5
