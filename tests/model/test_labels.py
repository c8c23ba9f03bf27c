"""Labels win over position: each way in gives the same for labelled input in any order."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.equilibrium.arguments import as_tolls
from jaxtraffic.equilibrium.batch.scenarios import Scenarios
from jaxtraffic.model.choice_demand import DestinationChoice, ModeChoice
from jaxtraffic.model.tolls import align_tolls
from tests.equilibrium.networks import town

TAIL, HEAD, IDS, ZONES = [1, 2, 1, 3, 2], [2, 3, 3, 1, 1], [30, 10, 50, 20, 40], [3, 1, 2]
NETWORK = jt.Network(TAIL, HEAD, ZONES, link_ids=IDS)
VALUES = np.array([2.0, 3, 5, 7, 11])
MASK = np.array([True, False, False, True, False])
MATRIX = np.array([[0.0, 1, 2], [3, 0, 4], [5, 6, 0]])
PROBLEM = jt.Problem(NETWORK, jt.BPR(1, VALUES + 1), MATRIX, turns={(1, 2, 3): 1, (2, 3, 1): 2})
CLASSES = PROBLEM.replace(classes=[jt.UserClass(MATRIX, "car"), jt.UserClass(MATRIX / 2, "lorry")])
ELASTIC = PROBLEM.replace(demand=jt.LinearDemand(MATRIX, 1))
JUNCTIONS = PROBLEM.replace(cost=jt.PriorityJunctions(NETWORK, [10], 1, 1))
BY_KIND = PROBLEM.replace(cost=jt.CostByLink(MASK, {True: jt.BPR(1, 1), False: jt.Conical(1, 1)}))


def batch(problem=PROBLEM, tolls=None, demand=None, cost=None, closed=None, **more):
    return Scenarios.of(problem, tolls, demand, cost, closed, **more)


@cache
def solved():
    return jt.solve(PROBLEM.replace(turns=None))


def with_class(**fields):
    return PROBLEM.replace(classes=[jt.UserClass(**{"demand": MATRIX} | fields)])


def with_parameter(Cost, name):
    def build(values):
        return PROBLEM.replace(cost=Cost(**{"free_time": 1, "capacity": 1, name: values}))

    return build


def junctions(gives_way=(10,), **parameters):
    return jt.PriorityJunctions(NETWORK, gives_way, **{"free_time": 1, "capacity": 1} | parameters)


COSTS = {
    jt.BPR: "free_time capacity b power",
    jt.Conical: "free_time capacity alpha",
    jt.Akcelik: "free_time capacity j hours units_per_hour",
    jt.INRETS: "free_time capacity",
    junctions: "free_time capacity b power theta slope",
}
TAKE_VALUES = {
    **{
        f"{c.__name__}.{name}": with_parameter(c, name)
        for c, names in COSTS.items()
        for name in names.split()
    },
    "cost.replace": lambda v: PROBLEM.replace(cost=PROBLEM.cost.replace(capacity=v)),
    "cost through jit": lambda v: PROBLEM.replace(cost=jax.jit(lambda cost: cost)(jt.BPR(v, 1))),
    "PriorityJunctions.replace": lambda v: JUNCTIONS.cost.replace(capacity=v),
    "CostByLink.replace": lambda v: BY_KIND.cost.replace(capacity=v),
    "CostByLink.functions": lambda v: PROBLEM.replace(cost=jt.CostByLink([0] * 5, {0: jt.BPR(v, 1)})),
    "CostByLink.kinds": lambda v: PROBLEM.replace(cost=jt.CostByLink(v, {k: jt.BPR(k, 1) for k in VALUES})),
    "fixed_cost": lambda v: PROBLEM.replace(fixed_cost=v),
    "background": lambda v: PROBLEM.replace(background=v),
    "link_time": PROBLEM.link_time,
    "length": lambda v: NETWORK.replace(length=v),
    "attributes": lambda v: NETWORK.replace(attributes={"lanes": v}),
    "UserClass.tolls": lambda v: with_class(tolls=v),
    "Tariff.tolls": lambda v: PROBLEM.replace(tariffs=[jt.Tariff(tolls=v)]),
    "Cap.weights": lambda v: PROBLEM.replace(caps=[jt.Cap(1, weights=v), jt.Cap(1, [20, 10], weights=v)]),
    "tolls": lambda v: as_tolls(v, PROBLEM),
    "skim": lambda v: solved().skim(v).to_numpy(),
    "route_sum": lambda v: solved().route_sum(v),
    "tolls by class": lambda v: align_tolls({"lorry": v}, CLASSES),
    "batch tolls": lambda v: batch(tolls=[v, v]),
    "batch tolls by class": lambda v: batch(CLASSES, tolls=[[v, VALUES]]),
    "batch cost": lambda v: batch(cost={"capacity": [v]}),
    "batch background": lambda v: batch(background=[v]),
}
TAKE_LINKS = {
    "link_index": NETWORK.link_index,
    "remove_links": PROBLEM.remove_links,
    "select_link": lambda links: solved().select_link(links).to_numpy(),
    "banned": lambda links: with_class(banned=links),
    "Tariff.banned": lambda links: PROBLEM.replace(tariffs=[jt.Tariff(banned=links)]),
    "Cap.links": lambda links: PROBLEM.replace(caps=[jt.Cap(1, links)]),
    "gives_way": junctions,
    "batch closed": lambda links: batch(closed=[links]),
}
TAKE_MATRICES = {
    "demand": lambda m: PROBLEM.replace(demand=m),
    "UserClass.demand": lambda m: with_class(demand=m),
    "potential": lambda m: PROBLEM.replace(demand=jt.LinearDemand(m, 1)),
    "slope": lambda m: PROBLEM.replace(demand=jt.ExponentialDemand(1, m)),
    "total": lambda m: PROBLEM.replace(demand=ModeChoice(m, 1, 0.1)),
    "other_cost": lambda m: PROBLEM.replace(demand=ModeChoice(1, m, 0.1)),
    "potential of a class": lambda m: with_class(demand=jt.LinearDemand(m, 1)),
    "batch demand": lambda m: batch(demand=[m]),
    "batch demand by class": lambda m: batch(CLASSES, demand={"lorry": [m]}),
    "batch potential": lambda m: batch(ELASTIC, demand={"potential": [m]}),
}


def link_forms(values, order):
    by_id = pd.Series(values, IDS).iloc[order]
    by_ends = pd.Series(values, pd.MultiIndex.from_arrays([TAIL, HEAD], names=["tail", "head"])).iloc[order]
    named = by_id.rename_axis("link")
    return [by_id, named, by_id.rename(str), by_id.to_dict(), by_ends, by_ends.swaplevel(), by_ends.to_dict()]


def zone_forms(matrix, rows, columns):
    square = pd.DataFrame(matrix, ZONES, ZONES).iloc[rows, columns]
    pairs = square.rename_axis(index="origin", columns="destination").stack()
    long = pairs.rename("trips").reset_index()
    return [square, square.rename(index=str), pairs, pairs.swaplevel(), pairs.to_dict(), long]


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("way_in", TAKE_VALUES)
@settings(max_examples=2)
@given(order=st.permutations(range(5)))
def test_values_per_link_in_any_order(way_in, order):
    expected = TAKE_VALUES[way_in](VALUES)
    for values in [*link_forms(VALUES, order), pd.Series(VALUES)]:
        assert_same(TAKE_VALUES[way_in](values), expected)


@pytest.mark.parametrize("way_in", TAKE_LINKS)
@settings(max_examples=2)
@given(order=st.permutations(range(5)))
def test_a_choice_of_links_in_any_order(way_in, order):
    table = pd.DataFrame({"tail": TAIL, "head": HEAD}, pd.Index(IDS, name="link"))[MASK]
    tables = [table, table.reset_index(), table.reset_index(drop=True), table.index]
    for links in [*link_forms(MASK, order), pd.Series(MASK), *tables, [np.int64(30), np.array([3, 1])]]:
        assert_same(TAKE_LINKS[way_in](links), TAKE_LINKS[way_in]([30, 20]))


@pytest.mark.parametrize("way_in", TAKE_MATRICES)
@settings(max_examples=2)
@given(rows=st.permutations(range(3)), columns=st.permutations(range(3)))
def test_a_zone_matrix_in_any_order(way_in, rows, columns):
    expected = TAKE_MATRICES[way_in](MATRIX)
    for table in [*zone_forms(MATRIX, rows, columns), pd.DataFrame(MATRIX)]:
        assert_same(TAKE_MATRICES[way_in](table), expected)


@settings(max_examples=3)
@given(order=st.permutations(range(3)))
def test_values_per_zone_in_any_order(order):
    series, problem = (
        pd.Series(VALUES[:3], ZONES).iloc[order],
        PROBLEM.replace(demand=DestinationChoice(1, 1, 0.1)),
    )
    for way_in in (
        lambda values: PROBLEM.replace(demand=DestinationChoice(values, values, 0.1)),
        lambda values: batch(problem, demand={"productions": [values]}),
    ):
        for values in (series, series.rename(str), series.to_dict()):
            assert_same(way_in(values), way_in(VALUES[:3]))


@pytest.mark.parametrize("way_in", TAKE_MATRICES)
def test_destinations_in_the_rows_are_refused_as_by_from_tables(way_in):
    pivot = pd.DataFrame(MATRIX.T, pd.Index(ZONES, name="destination"), pd.Index(ZONES, name="origin"))
    with pytest.raises(jt.InputError, match="destinations in its rows"):
        TAKE_MATRICES[way_in](pivot)


def test_links_left_out_are_free_or_keep_their_value():
    assert align_tolls({(1, 3): 2.0}, PROBLEM).tolist() == [0, 0, 2, 0, 0]
    assert with_class(tolls={10: 4}).classes[0].tolls.tolist() == [0, 4, 0, 0, 0]
    assert PROBLEM.cost.replace(capacity={10: 99}).capacity.tolist() == [3, 99, 6, 8, 12]
    with pytest.raises(jt.InputError, match=r"one for each of 5 links; to give only some, pass \.to_dict"):
        with_class(tolls=pd.Series({10: 4}))
    assert jax.grad(lambda toll: align_tolls({50: toll, 10: 1.0}, PROBLEM) @ VALUES)(1.0) == 5


def test_tolls_in_a_table_of_classes():
    table = pd.DataFrame({"lorry": 2 * VALUES, "car": VALUES}, IDS).iloc[::-1]
    for tolls in (table, table.T):
        np.testing.assert_array_equal(align_tolls(tolls, CLASSES), [VALUES, 2 * VALUES])


def test_a_labelled_cost_works_on_its_own_and_keeps_its_labels_through_edits():
    series = pd.Series(VALUES, IDS)
    cost = jt.BPR(series[::-1], series, b=1, power=1)
    np.testing.assert_allclose(cost(np.ones(5)), VALUES[::-1] + 1)
    doubled = pickle.loads(pickle.dumps(cost.replace(capacity=2 * cost.capacity)))
    np.testing.assert_array_equal(PROBLEM.replace(cost=doubled).cost.capacity, 2 * VALUES)


def test_a_default_index_goes_by_position_even_if_ids_are_the_same_numbers():
    network = NETWORK.replace(link_ids=[4, 3, 2, 1, 0])
    np.testing.assert_array_equal(network.in_link_order(pd.Series(VALUES)), VALUES)
    for name in ("link", "ID"):
        np.testing.assert_array_equal(
            network.in_link_order(pd.Series(VALUES).rename_axis(name)), VALUES[::-1]
        )


def test_a_mask_of_nodes_needs_labels():
    assert NETWORK.replace(no_through=pd.Series({3: True, 1: False})).no_through.tolist() == [3]
    with pytest.raises(jt.InputError, match="list of node ids"):
        NETWORK.replace(no_through=[True, True, True])


def test_a_table_cut_down_to_the_chosen_links_keeps_its_columns_together():
    problem = town()
    table = pd.DataFrame({"link": problem.network.link_ids, "weight": np.arange(24.0)})
    some = table.iloc[[8, 3, 20]]
    of_its_own = some.set_axis([40, 2, 7])
    for links, weights in [
        (list(some.link), some.weight.sort_index()),
        (table.index.isin(some.index), some.weight),
        (of_its_own.link, of_its_own.weight),
        (of_its_own.link, of_its_own.weight.sort_index()),
    ]:
        rows, found = jt.Cap(1.0, links, weights=weights)._terms(problem.network)
        np.testing.assert_array_equal(found, rows)


def test_the_row_numbers_that_filtering_leaves_are_no_link_ids():
    with pytest.raises(jt.InputError, match=r"no link with id 0.*to_numpy"):
        PROBLEM.replace(fixed_cost=pd.Series(VALUES, [0, 1, 4, 6, 7]))


@pytest.mark.parametrize(
    ("index", "name"), [([3, 1, 2, 5, 4], "No"), ([3, 1, 2, 5, 4], None), ([0, 1, 4, 6, 7], None)]
)
def test_a_column_of_the_table_that_was_read_lands_on_its_own_rows(tmp_path, index, name):
    table = pd.DataFrame({"tail": TAIL, "head": HEAD, "free_time": 1, "capacity": 1, "buses": VALUES})
    table.index = pd.Index(index, name=name)
    problem = jt.from_tables(table, {(1, 2): 1})
    np.testing.assert_array_equal(problem.replace(background=table["buses"]).background, VALUES)
    with pytest.raises(jt.InputError, match="to_numpy"):
        problem.replace(background=table["buses"].iloc[::-1])
    if name:
        jt.save(problem, tmp_path / "problem.h5")
        with pytest.raises(jt.InputError, match="could be link ids"):
            jt.load(tmp_path / "problem.h5").replace(background=table["buses"])


def test_a_network_from_the_columns_of_one_table():
    table = pd.DataFrame({"a": TAIL, "b": HEAD, "km": VALUES}).sort_values("b")
    network = jt.Network(table.a, table.b.sort_values(ascending=False), ZONES, length=table.km)
    assert network == jt.Network(table.a.tolist(), table.b.tolist(), ZONES, length=table.km.tolist())
    problem = jt.Problem(network, jt.BPR(table.km, 1), MATRIX)
    np.testing.assert_array_equal(problem.cost.free_time, network.length)


def test_ids_match_as_numbers_or_as_text():
    network = jt.Network(["1", "2"], ["2", "1"], ["2", "1"], link_ids=["7", "8"])
    assert network.link_index([8, (1, 2)]).tolist() == [1, 0]
    problem = jt.Problem(network, jt.BPR(1, 1), pd.DataFrame([[0, 10], [1, 0]], [1, 2], [1, 2]))
    assert problem.demand.tolist() == [[0, 1], [10, 0]]


def test_a_table_needs_no_slope_where_there_are_no_trips():
    demand = PROBLEM.replace(demand=jt.LinearDemand({(1, 2): 5}, {(1, 2): 0.5})).demand
    np.testing.assert_array_equal(demand.slope, demand.potential / 10)
    with pytest.raises(jt.InputError, match="slope is nan from zone 2 to zone 1"):
        PROBLEM.replace(demand=jt.LinearDemand({(1, 2): 5, (2, 1): 1}, {(1, 2): 0.5}))


def test_turn_penalties_by_name():
    assert PROBLEM.turns.replace(penalty={(10, 20): 9}).penalty.tolist() == [1, 9]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.Series(VALUES).sample(frac=1, random_state=1), "no link with id .*to_numpy"),
        (pd.Series(VALUES, [30, 10, 50, 20, 99]), "no link with id 99"),
        (pd.Series(VALUES, [30, 10, 50, 20, 20]), r"link 20 \(3 → 1\) twice"),
        (pd.Series(VALUES, pd.Index(IDS, name="origin")), "indexed by zone"),
        (pd.Series(VALUES[:4], IDS[:4]), "no value for link 40"),
        ({10: 1, (2, 3): 2}, "twice"),
    ],
)
def test_labels_that_do_not_fit_are_refused(values, message):
    with pytest.raises(jt.InputError, match=f"capacity.*{message}"):
        PROBLEM.replace(cost=jt.BPR(1, values))


def test_a_number_per_link_is_no_choice_of_links():
    with pytest.raises(jt.InputError, match=r"pass its \.index"):
        NETWORK.link_index(pd.Series([10.0], pd.Index([30], name="link")))
