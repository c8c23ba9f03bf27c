"""The solver's own pytrees, as the store of programs must tell them apart."""

import dataclasses
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic._programs.identity import identify
from jaxtraffic.equilibrium.engine.held_flows import HeldFlows
from jaxtraffic.equilibrium.functions import Cropped
from jaxtraffic.equilibrium.route_solver import Demand

from ..equilibrium.networks import town


def test_records_differ_by_class_and_static_fields_but_not_by_leaves():
    records = Demand(1, 2), Demand(3, 4), HeldFlows(1, 2), Cropped(1, (2,)), Cropped(1, (3,))
    structures = [jax.tree.structure(record) for record in records]
    names = [identify(structure) for structure in structures]
    for found in (structures, names):
        assert [found.index(each) for each in found] == [0, 0, 2, 3, 4]
    assert all(names)


def test_a_record_is_frozen_and_survives_pickling():
    record = pickle.loads(pickle.dumps(Cropped(1, (2,))))
    assert jax.tree.flatten(record) == jax.tree.flatten(Cropped(1, (2,)))
    assert jax.tree.leaves(replace(record, function=5)) == [5]
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.function = 5


@pytest.mark.parametrize("route_choice", [None, jt.Logit(1.0)])
def test_a_result_is_what_its_constructor_would_make(route_choice):
    result = jt.solve(town().replace(route_choice=route_choice))
    constructed = jt.Equilibrium(**vars(result))
    assert vars(result).keys() == vars(constructed).keys()
    assert jax.tree.structure(result) == jax.tree.structure(constructed)
    assert np.shape(result.turn_flow) == (1, 0)
