"""The links that enter a set of nodes."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

NETWORK = jt.Network([1, 2, 3, 3, 1, 4], [2, 3, 2, 4, 3, 1], zones=[1, 4])


@pytest.mark.parametrize(
    "nodes",
    [
        [2, 3],
        {"3", "2"},
        np.array([3, 2, 3]),
        pd.Series([3, 2]),
        np.isin(NETWORK.nodes, [2, 3]),
        pd.Series({4: False, 3: True, 2: True}),
    ],
)
def test_links_within_and_out_of_a_cordon_are_free(nodes):
    assert jt.cordon(NETWORK, nodes).tolist() == [True, False, False, False, True, False]


def test_one_node():
    assert jt.cordon(NETWORK, 4).tolist() == [False, False, False, True, False, False]


@pytest.mark.parametrize(
    ("nodes", "message"),
    [([9], "no node with id 9"), ([], "is empty"), ([1, 2, 3, 4], "is empty"), ([True], "there are 4 nodes")],
)
def test_bad_nodes_are_named(nodes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.cordon(NETWORK, nodes)
