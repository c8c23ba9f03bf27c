"""Networks and problems: ids, editing and validation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic._programs import hoist

NETWORK = jt.Network(["a", "a", "b"], ["b", "b", 2**70], [2**70, "a"], link_ids=["x", "y", 7])
PROBLEM = jt.Problem(NETWORK, jt.BPR([1, 2, 3], 10), [[0, 0], [5, 0]])


@pytest.mark.parametrize("links", [["y", 7], ["y", ("b", 2**70)], ["y", 7.0], np.array([False, True, True])])
def test_links_by_id_pair_or_mask(links):
    assert NETWORK.link_index(links).tolist() == [1, 2]


def test_a_labelled_matrix_is_matched_by_label():
    table = pd.DataFrame([[0, 5], [1, 0]], ["a", 2**70], ["a", 2**70])
    assert PROBLEM.replace(demand=table).demand.tolist() == [[0, 1], [5, 0]]


def test_a_problem_is_an_immutable_pytree_of_floats():
    assert all(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(PROBLEM))
    assert jax.jit(lambda problem: problem)(PROBLEM).network == NETWORK.replace()
    for target, name in ((PROBLEM, "cost"), (NETWORK, "tail")):
        with pytest.raises(AttributeError):
            setattr(target, name, None)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: NETWORK.link_index([("a", "b")]), "Parallel links .* x, y"),
        (lambda: NETWORK.link_index([("b", "a")]), "no link from 'b' to 'a'"),
        (lambda: NETWORK.link_index([True, False]), "has 3 links"),
        (lambda: NETWORK.replace(link_ids=[1, 1, 2]), "link id 1 appears twice"),
        (lambda: NETWORK.replace(head=["b", None, "b"]), "Entry 2 of head is missing"),
        (lambda: PROBLEM.replace(demand=[[0, -2], [0, 0]]), f"demand is -2 from zone {2**70} to zone a"),
        (lambda: PROBLEM.replace(demand=np.ones((3, 3))), "has 2 zones"),
        (lambda: PROBLEM.replace(demand=jt.LinearDemand(1, -1)), "slope is -1"),
        (lambda: PROBLEM.replace(cost=jt.BPR(1, [1, 0, 1])), r"capacity is 0 on link y \(a → b\)"),
        (lambda: PROBLEM.replace(cost=jt.BPR([1, 2], 1)), r"free_time has shape \(2,\)"),
        (lambda: PROBLEM.replace(fixed_cost=[0, 0, np.nan]), "fixed_cost is nan on link 7"),
        (lambda: PROBLEM.replace(fares=1), "no field fares"),
        (lambda: PROBLEM.replace(classes=[jt.UserClass(PROBLEM.demand, pce=0)]), "pce of class 1 is 0"),
        (lambda: PROBLEM.replace(classes=[jt.UserClass(PROBLEM.demand, "a")] * 2), "share a name"),
        (
            lambda: PROBLEM.replace(classes=[jt.UserClass(PROBLEM.demand)]).replace(demand=PROBLEM.demand),
            "either",
        ),
        (lambda: PROBLEM.replace(turns={("x", "y"): 1}), "No turn leads from link x"),
        (lambda: PROBLEM.replace(turns={("x", 7): -1}), "turn penalty is -1 from link x"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(jt.InputError, match=message):
        attempt()


def test_hoisted_functions_share_a_program_only_if_they_compute_alike():
    def programs(make):
        return [
            hoist(make(np.arange(2000.0) * (np.arange(2000) != k)), jnp.ones(2000)).program
            for k in (900, 901)
        ]

    same, also_same = programs(lambda values: lambda x: jnp.asarray(values) * x)
    assert same == also_same
    one, other = programs(lambda values: jax.jit(lambda x: values * x))
    assert one != other
