"""Adding or removing links gives the problem that one would have built with or without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.model.problem import untimed_cost

from .test_labels import HEAD, IDS, MASK, TAIL, VALUES, assert_same
from .test_transfer import COSTS, build

LINKS = pd.DataFrame(
    {"link": IDS, "tail": TAIL, "head": HEAD, "free_time": VALUES, "capacity": 9 * VALUES, "b": VALUES / 10}
).assign(length=VALUES + 1, fixed_cost=VALUES / 2, name=list("abcde"), lanes=[1, 2, 3, 2, 1])
TRIPS = {(1, 2): 5}
NEW = {"tail": [3], "head": [2], "free_time": [4.0], "capacity": [8.0]}


@settings(max_examples=5)
@given(rows=st.permutations(range(1, 5)), size=st.integers(0, 3))
def test_edits_agree_with_reading_the_edited_table(rows, size):
    table = LINKS.iloc[[0, *rows]]
    kept, rest = table.iloc[: size + 1], table.iloc[size + 1 :]
    whole, part = (jt.from_tables(links, TRIPS) for links in (table, kept))
    notes = {"notes": ()}
    assert_same(whole.remove_links(rest).replace(**notes), part.replace(**notes))
    assert_same(part.add_links(rest).replace(**notes), whole.replace(**notes))


@pytest.mark.parametrize("cost", COSTS)
def test_classes_and_turns_follow_a_removal(cost):
    assert_same(build(cost=cost).remove_links([40]), build([0, 1, 2, 3], cost=cost))
    fewer = build(cost=cost).remove_links([(1, 2), 50])
    assert (fewer.turns.rows, fewer.turns.penalty.tolist(), fewer.classes[0].banned) == (((0, 1),), [2], ())
    np.testing.assert_array_equal(fewer.classes[0].tolls, VALUES[[1, 3, 4]])
    assert fewer.remove_links([10]).turns is None


def test_new_links_are_numbered_open_and_free():
    old = build()
    wider = old.add_links(NEW)
    assert wider.network.link_ids.tolist() == [*IDS, 51]
    assert (wider.turns.rows, wider.classes[0].banned) == (old.turns.rows, (50,))
    assert [values[-1] for values in (wider.classes[0].tolls, wider.background, wider.fixed_cost)] == [0] * 3
    assert_same(wider.remove_links([51]).replace(notes=()), old)


def test_two_way_rows_and_own_headings_are_read_as_by_from_tables():
    table = {"A": [3], "B": [4], "direction": [0], "free_time": [4], "capacity_ab": [8], "capacity_ba": [6]}
    wider = build().add_links(table, columns={"tail": "A", "head": "B"})
    assert wider.network.link_ids[5:].tolist() == [51, "51:reverse"]
    assert (wider.network.tail[5:].tolist(), wider.cost.capacity[5:].tolist()) == ([3, 4], [8, 6])


@pytest.mark.parametrize(
    ("columns", "twin_lacks", "options"),
    [
        ({}, [], {"distance_weight": 0.5}),
        ({"b": 1, "power": 2}, ["b", "power"], {}),
        ({"toll": VALUES}, [], {"distance_weight": 0.5, "toll_weight": 2}),
    ],
)
def test_an_exact_twin_costs_what_its_link_does(columns, twin_lacks, options):
    table = LINKS.drop(columns=["link", "fixed_cost"]).assign(**columns)
    wider = jt.from_tables(table, TRIPS, **options).add_links(table.iloc[[1]].drop(columns=twin_lacks))
    cost = wider.cost(jnp.full(6, 7.0)) + untimed_cost(wider)
    assert float(cost[5]) == pytest.approx(float(cost[1]), rel=1e-12)


def test_a_distance_weight_that_cannot_follow_is_refused():
    table = LINKS.drop(columns="link").assign(fixed_cost=0)
    problem = jt.from_tables(table, TRIPS, distance_weight=0.5)
    for new in (NEW, table.iloc[[1]]):
        with pytest.raises(jt.InputError, match=r"distance_weight=0\.5"):
            problem.add_links(new)
    assert problem.add_links(table.iloc[[1]], distance_weight=0.5).fixed_cost[5] == problem.fixed_cost[1]


def test_a_misspelt_node_is_refused():
    problem = jt.Problem(jt.Network(["West", "East"], ["East", "West"], ["West"]), jt.BPR(1, 1), [[0]])
    with pytest.raises(jt.InputError, match="'WEST' and 'West'"):
        problem.add_links(NEW | {"tail": ["WEST"], "head": ["East"]})


def test_shapes_places_and_closed_nodes_follow():
    bend = [(0, 0), (1, 1), (2, 0)]
    network = jt.Network(
        ["1", "2", "9"], ["2", "9", "1"], ["1"], no_through=["9"], geometry=[None, bend, None]
    )
    problem = jt.Problem(network.replace(coordinates={"2": (0, 0)}), jt.BPR(1, 1), [[0]])
    wider = problem.add_links(NEW | {"head": [2], "toll_road": ["yes"]}, nodes={3: (5, 6), 2: (0, 0)}).network
    assert (wider.tail[-1], wider.head[-1], wider.num_nodes) == (3, "2", 4)
    np.testing.assert_array_equal(wider.coordinates[wider.node_index([2, 3])], [(0, 0), (5, 6)])
    assert wider.attributes["toll_road"].tolist() == [None, None, None, "yes"]
    np.testing.assert_array_equal(problem.remove_links([1]).network.geometry[0], bend)
    assert problem.remove_links([2, 3]).network.no_through.size == 0


@pytest.mark.parametrize(
    ("cost", "columns", "expected"),
    [
        (jt.BPR(1, 1, b=1, power=1), {}, jt.BPR(4, 8, b=1, power=1)),
        (jt.BPR(1, 1, b=1, power=1), {"power": [2]}, jt.BPR(4, 8, b=1, power=2)),
        (jt.BPR(1, 1, b=VALUES), {}, jt.BPR(4, 8)),
        (jt.Conical(1, 1, VALUES), {"alpha": [6]}, jt.Conical(4, 8, 6)),
        (jt.Akcelik(1, 1, hours=2), {"j": [0.7]}, jt.Akcelik(4, 8, 0.7, hours=2)),
        (
            jt.CostByLink("x" * MASK.astype(object), {"": jt.BPR(1, 1), "x": jt.INRETS(1, 1)}),
            {"kind": ["x"]},
            jt.INRETS(4, 8),
        ),
    ],
)
def test_columns_give_the_parameters_of_any_cost(cost, columns, expected):
    time = build().replace(cost=cost).add_links(NEW | columns).cost(jnp.full(6, 7.0))
    np.testing.assert_allclose(time, [*cost(jnp.full(5, 7.0)), expected(7.0)])


def test_a_new_link_may_give_way():
    wider = build(cost="junctions").add_links(NEW | {"gives_way": [True]})
    assert wider.cost.gives_way == (*MASK, True)
    assert wider.cost.network == wider.network


def test_an_edit_is_differentiable_in_the_old_values():
    def capacity(values):
        return build().replace(cost=jt.BPR(1, values)).remove_links([10]).add_links(NEW).cost.capacity.sum()

    assert jax.grad(capacity)(VALUES).tolist() == [1, 0, 1, 1, 1]


def tailored(flow):
    return VALUES + flow


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: build().add_links(NEW | {"link": ["10"]}), "already has a link '10'"),
        (lambda: build().add_links(NEW | {"capacity": [-1]}), "row 1.*negative"),
        (lambda: build().add_links({"tail": [3], "head": [2]}), "no column free_time"),
        (
            lambda: build().replace(cost=jt.Conical(1, 1)).add_links(NEW | {"power": [2]}),
            "Conical has no power",
        ),
        (lambda: build(cost="junctions").add_links(NEW), "no gives_way for link 51"),
        (lambda: build(cost="by kind").add_links(NEW), "no kinds for link 51"),
        (lambda: build(cost="by kind").add_links(NEW | {"kind": ["ferry"]}), "kind 'ferry'"),
        (lambda: build().replace(cost=tailored).add_links(NEW), "of your own, tailored"),
        (lambda: build().replace(cost=jnp.exp).add_links(NEW), "of your own, exp"),
        (lambda: build().replace(cost=tailored).remove_links([10]), "of your own, tailored"),
        (lambda: build().remove_links([99]), "no link with id 99"),
        (lambda: build().remove_links(None), "Name the links"),
        (lambda: build().remove_links(IDS), "at least one link"),
    ],
)
def test_an_edit_that_cannot_work_is_refused(attempt, message):
    with pytest.raises(jt.InputError, match=message):
        attempt()
