"""Each scenario of a batch is the problem that its labels describe."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

from ..model.test_labels import CLASSES, ELASTIC, IDS, MASK, MATRIX, PROBLEM, VALUES, assert_same, batch

TABLE = pd.DataFrame([VALUES, 2 * VALUES], ["low", "high"], IDS)
BOTH_ELASTIC = CLASSES.replace(classes=[users.replace(demand=ELASTIC.demand) for users in CLASSES.classes])
MIXED = CLASSES.replace(classes=[CLASSES.classes[0], BOTH_ELASTIC.classes[1]])


def second(problem, **arguments):
    """The problem and tolls of the second scenario."""
    return jax.tree.map(lambda values: values[1], batch(problem, **arguments)).apply(problem)


@pytest.mark.parametrize(
    "tolls",
    [
        TABLE[IDS[::-1]],
        TABLE[IDS[::-1]].T,
        TABLE.reset_index(drop=True)[IDS[::-1]],
        TABLE.set_axis([10, 20]).rename_axis(columns="link"),
        TABLE[IDS[::-1]].to_dict("list"),
        TABLE[IDS[::-1]].to_dict("index"),
        dict(TABLE.iterrows()),
        dict(TABLE.items()),
        pd.DataFrame(TABLE.to_numpy()),
    ],
)
def test_a_table_of_scenarios_and_links(tolls):
    np.testing.assert_array_equal(batch(tolls=tolls).tolls, TABLE)


def test_scenarios_are_matched_by_label_in_the_order_of_the_first_argument():
    labelled = batch(
        tolls=TABLE,
        demand=pd.Series({"high": 2, "low": 1}),
        cost={"capacity": TABLE[::-1]},
        closed=pd.DataFrame([MASK, ~MASK], ["high", "low"], IDS),
        background={"high": {10: 7}, "low": {}},
        turns=pd.DataFrame({(2, 3, 1): [8, 9]}, ["high", "low"]),
    )
    expected = batch(
        tolls=TABLE.to_numpy(),
        demand=[1, 2],
        cost={"capacity": TABLE.to_numpy()},
        closed=np.array([~MASK, MASK]),
        background=[[0] * 5, [0, 7, 0, 0, 0]],
        turns=[[1, 9], [1, 8]],
    )
    assert_same(labelled, expected)


def test_a_sorted_column_still_matches_the_numbered_rows_of_another():
    factors = pd.Series([2, 1]).sort_values()
    assert batch(tolls=TABLE.reset_index(drop=True), demand=factors).demand[0].tolist() == [2, 1]


def test_links_left_out_keep_the_problems_value():
    problem, _ = second(PROBLEM, cost={"capacity": {10: [50, 60]}})
    assert problem.cost.capacity.tolist() == [3, 60, 6, 8, 12]


def test_background_and_turn_penalties_vary():
    problem, _ = second(PROBLEM, background=[VALUES, 2 * VALUES], turns={(2, 3, 1): [5, np.inf]})
    assert_same(problem, PROBLEM.replace(background=2 * VALUES, turns={(1, 2, 3): 1, (2, 3, 1): np.inf}))


@pytest.mark.parametrize(
    ("demand", "slopes"),
    [
        ({"slope": [2, 3]}, [3, 3]),
        ({"slope": [[2, 3], [4, 5]]}, [4, 5]),
        ({"slope": pd.DataFrame({"lorry": [3, 5], "car": [2, 4]})}, [4, 5]),
        ({"lorry": {"slope": [2, 3]}}, [1, 3]),
    ],
)
def test_elastic_demand_varies_by_class(demand, slopes):
    problem, _ = second(BOTH_ELASTIC, demand=demand)
    assert [users.demand.slope for users in problem.classes] == slopes


def test_fixed_and_elastic_classes_vary_together():
    problem, tolls = second(MIXED, demand={"car": [1, 2], "lorry": {"slope": [2, 3]}}, tolls={"lorry": TABLE})
    steeper = PROBLEM.replace(demand=jt.LinearDemand(MATRIX, 3)).demand
    assert_same([users.demand for users in problem.classes], [2 * MATRIX, steeper])
    np.testing.assert_array_equal(tolls, [0 * VALUES, 2 * VALUES])


@pytest.mark.parametrize("tolls", [VALUES, list(VALUES), TABLE.iloc[0][::-1], TABLE.iloc[0].to_dict()])
def test_one_set_of_tolls_serves_all_scenarios(tolls):
    np.testing.assert_array_equal(batch(tolls=tolls, demand=[1.0, 2.0]).tolls, [VALUES, VALUES])


@pytest.mark.parametrize("demand", [ELASTIC.demand, lambda cost: MATRIX / (1 + cost)])
def test_a_factor_scales_any_demand(demand):
    mixed = MIXED.replace(classes=[MIXED.classes[0], MIXED.classes[1].replace(demand=demand)])
    fixed, elastic = (users.demand for users in second(mixed, demand=[1.0, 1.5])[0].classes)
    cost = np.full(MATRIX.shape, 0.1)
    np.testing.assert_allclose(fixed, 1.5 * mixed.classes[0].demand)
    np.testing.assert_allclose(elastic(cost), 1.5 * demand(cost))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolls": TABLE, "demand": pd.Series({"low": 1, "peak": 2})}, "scenarios low, high, but demand"),
        ({"tolls": TABLE.rename(columns={10: 11})}, "no link with id 11"),
        ({"tolls": pd.DataFrame(1, IDS, IDS)}, "Both the rows and the columns"),
        ({"cost": {"capacity": TABLE.iloc[0]}}, "needs a value per scenario"),
        ({"turns": {(3, 1, 2): [1, 2]}}, "is not listed"),
        ({"problem": MIXED, "demand": [[MATRIX, MATRIX]]}, r"demand=\{'lorry': \{'potential'"),
        ({"problem": MIXED, "demand": {"car": [1], "van": [1]}}, "names the class 'van'"),
        ({"problem": CLASSES, "tolls": TABLE.set_axis(["car", "lorry"])}, "classes in its rows"),
    ],
)
def test_what_does_not_fit_is_refused(arguments, message):
    with pytest.raises(jt.InputError, match=message):
        batch(**arguments)


@pytest.mark.slow
def test_a_batch_of_background_penalties_and_elastic_classes_meets_the_closed_form():
    """On the triangle, x go direct where 10 + (x + background) / 100 = 8 + (trips - x) / 50 + penalty."""
    network = jt.Network([1, 1, 2], [3, 2, 3], [1, 3])
    cost = jt.BPR([10, 4, 4], [1000, 400, 400], b=1, power=1)
    classes = [jt.UserClass({(1, 3): 500}, "car"), jt.UserClass(jt.LinearDemand({(1, 3): 500}, 0), "van")]
    problem = jt.Problem(network, cost, classes=classes, turns={(1, 2, 3): 0})
    results = jt.solve_batch(
        problem,
        background={(1, 3): [0, 300, 0, 0]},
        turns={(1, 2, 3): [0, 0, 3, 0]},
        demand={"van": {"slope": [0, 0, 0, 30]}},
    )
    # In the last, trips are 1000 - 30 * (10 + x / 100), so 0.036 * x = 12.
    np.testing.assert_allclose(results.flow[:, 0], [600, 500, 700, 1000 / 3], rtol=1e-9)
