"""The solver's own pytrees, as the store of programs must tell them apart."""

import dataclasses
import pickle
from dataclasses import replace

import jax
import pytest

from jaxtraffic._programs.identity import identify
from jaxtraffic.equilibrium.engine.held_flows import HeldFlows
from jaxtraffic.equilibrium.route_solver import Demand
from jaxtraffic.equilibrium.user_functions import Cropped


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
