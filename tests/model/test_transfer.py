"""What is taken from one problem follows its links and zones to another network, or is refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraffic as jt
from jaxtraffic.model.alignment.transfer import match_links

from .test_labels import HEAD, IDS, MASK, MATRIX, TAIL, VALUES, ZONES, assert_same

COSTS = {
    "BPR": lambda network, values, mask: jt.BPR(values, 2 * values),
    "junctions": lambda network, values, mask: jt.PriorityJunctions(network, mask, values, 9),
    "by kind": lambda network, values, mask: jt.CostByLink(mask, {True: jt.BPR(values, 1), False: jnp.exp}),
}


def build(rows=range(5), zones=range(3), ids=IDS, cost="BPR"):
    """The same model, whatever the order of its links and zones."""
    rows, zones = list(rows), list(zones)
    network = jt.Network(
        np.take(TAIL, rows), np.take(HEAD, rows), np.take(ZONES, zones), link_ids=ids and np.take(ids, rows)
    )
    values, matrix = VALUES[rows], MATRIX[np.ix_(zones, zones)]
    classes = [
        jt.UserClass(matrix, banned=[(1, 3)], tolls=values),
        jt.UserClass(jt.LinearDemand(matrix, matrix / 2)),
    ]
    return jt.Problem(
        network,
        COSTS[cost](network, values, MASK[rows]),
        fixed_cost=values + 1,
        background=values + 2,
        classes=classes,
        caps=[jt.Cap(9, [(3, 1), (1, 3)], weights=values), jt.Cap(8)],
        tariffs=[jt.Tariff(1, values, banned=[(2, 3)])],
        turns={(1, 2, 3): 1, (2, 3, 1): 2},
    )


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("ids", [IDS, None])
@settings(max_examples=5)
@given(rows=st.permutations(range(5)), zones=st.permutations(range(3)))
def test_everything_follows_its_links_and_zones(cost, ids, rows, zones):
    old, new = build(ids=ids, cost=cost), build(rows, zones, ids, cost)
    assert_same(old.replace(network=new.network), new)
    assert_same(jax.tree.map(lambda leaf: leaf, old).replace(network=new.network), new)
    parts = pickle.loads(
        pickle.dumps({name: getattr(old, name) for name in ("turns", "classes", "caps", "tariffs")})
    )
    assert_same(new.replace(cost=old.cost, **parts), new)


def test_an_edited_part_still_follows_unless_all_its_arrays_are_new():
    old, new = build(), build([4, 3, 2, 1, 0])
    wider = new.replace(cost=old.cost.replace(capacity=2 * old.cost.capacity))
    np.testing.assert_array_equal(wider.cost.capacity, 2 * new.cost.capacity)
    rewritten = old.cost.replace(free_time=new.cost.free_time, capacity=new.cost.capacity)
    assert_same(new.replace(cost=rewritten), new)


@pytest.mark.parametrize("cost", COSTS)
def test_a_part_still_follows_after_jit(cost):
    old, new = build(cost=cost), build([4, 3, 2, 1, 0], [2, 0, 1], cost=cost)
    parts = {name: getattr(old, name) for name in ("cost", "turns", "classes", "caps", "tariffs")}
    assert_same(new.replace(**jax.jit(lambda parts: parts)(parts)), new)


def test_one_compiled_function_tells_apart_the_costs_of_two_networks():
    old, new = build(), build([4, 3, 2, 1, 0])
    free_time = jax.jit(lambda cost: new.replace(cost=cost).cost.free_time)
    for problem in (new, old):
        np.testing.assert_array_equal(free_time(problem.cost), new.cost.free_time)


def test_new_values_keep_the_structure_of_a_part_and_of_a_problem():
    problem, structure = build(), jax.tree.structure
    for changes in ({"capacity": VALUES}, {"capacity": {10: 7}}, {"b": 0.3}):
        assert structure(problem.cost.replace(**changes)) == structure(problem.cost)
    for cost in (jt.BPR(1, 1), jt.BPR(dict(zip(IDS, VALUES, strict=True)), 1), build([1, 0, 2, 3, 4]).cost):
        assert structure(problem.replace(cost=cost)) == structure(problem)


def test_renaming_moves_nothing():
    old = build()
    renamed = old.replace(network=old.network.replace(link_ids="abcde"))
    assert renamed.classes[0].banned == ("c",)
    assert_same(jax.tree.leaves(renamed.cost), jax.tree.leaves(old.cost))


def test_a_row_number_follows_a_link_that_keeps_an_end_but_not_one_that_takes_its_place():
    old = jt.Network([1, 1, 2, 3], [2, 2, 3, 4], [1, 4])
    assert match_links(old, old.replace(head=[2, 2, 3, 1])).tolist() == [0, 1, 2, 3]
    assert match_links(old, old.replace(tail=[1, 1, 2, 2], head=[2, 2, 3, 1])).tolist() == [0, 1, 2, -1]


def test_parallel_links_follow_their_ids_and_are_refused_without():
    def problem(tail, head, ids):
        return jt.Problem(jt.Network(tail, head, [1], link_ids=ids), jt.BPR([1, 2, 3], 1), [[0]])

    swapped = problem([1, 1, 2], [2, 2, 1], "bac").network
    assert problem([1, 1, 2], [2, 2, 1], "abc").replace(network=swapped).cost.free_time.tolist() == [2, 1, 3]
    with pytest.raises(jt.InputError, match="parallel links"):
        problem([1, 1, 2], [2, 2, 1], None).replace(network=problem([2, 1, 1], [1, 2, 2], None).network)


def test_a_function_of_ones_own_follows_only_if_it_treats_all_links_alike():
    network = build([1, 0, 2, 3, 4]).network
    assert build().replace(cost=lambda flow: 1 + flow**2).replace(network=network).cost(2) == 5

    def tailored(flow):
        return VALUES + flow

    with pytest.raises(jt.InputError, match="of your own, tailored"):
        build().replace(cost=tailored).replace(network=network)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link_ids": IDS[::-1]}, "ids and ends disagree"),
        ({"zones": [1, 2]}, "trips of zone 3"),
        ({"tail": [*TAIL, 3], "head": [*HEAD, 2], "link_ids": [*IDS, 60]}, "free_time .* without link 60"),
        ({"tail": TAIL[1:], "head": HEAD[1:], "link_ids": IDS[1:]}, "turn names link 30"),
    ],
)
def test_what_cannot_follow_is_refused(changes, message):
    with pytest.raises(jt.InputError, match=message):
        build().replace(network=build().network.replace(**changes))
