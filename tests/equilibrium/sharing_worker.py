"""Shares solves among whatever devices this process is given, and checks them against one device.

Arguments, for `jax.distributed`: the coordinator's address and this process's number, of two.
"""

import sys
from dataclasses import replace
from functools import partial
from operator import attrgetter
from unittest import mock

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.equilibrium.shortest_paths.graph import Graph, build_graph
from jaxtraffic.equilibrium.shortest_paths.sharing import in_blocks, without_further_origins
from tests.equilibrium.checks import assert_equilibrium
from tests.equilibrium.networks import Streets, town


def assert_alike(outcome):
    shared, alone = (jax.tree.leaves(outcome(devices)) for devices in (jax.devices(), None))
    for ours, theirs in zip(shared, alone, strict=True):
        np.testing.assert_allclose(np.asarray(ours), theirs, rtol=1e-8, atol=1e-8, equal_nan=False)


def check_gradients(problem):
    def outcome(tolls, demand, devices):
        eq = jt.solve(problem.replace(demand=demand), tolls, devices=devices)
        return eq.total_time + eq.od_cost[0, -1]

    tolls = np.random.default_rng(0).random(problem.network.num_links)
    assert_alike(partial(jax.value_and_grad(outcome, (0, 1)), tolls, problem.demand))


def check_each_process_holds_its_own_origins(problem):
    eq = jt.solve(problem, devices=jax.devices())
    assert_equilibrium(problem, eq, 1e-12)
    (own,) = eq.origin_flow.addressable_shards
    assert own.data.shape[2] == problem.network.num_zones // 2
    assert jt.solve(problem, start=eq, devices=jax.devices()).steps == 0


def check_a_large_network():
    """It is loaded in turns. Its zones do not divide evenly, and the last device's send no trips."""
    city = jt.datasets.city(17)
    zones = city.network.num_zones
    assert zones % jax.device_count()
    problem = city.replace(demand=city.demand * (np.arange(zones) < 0.6 * zones)[:, None])
    eq = jt.solve(problem, devices=jax.devices())
    assert_equilibrium(problem, eq, 1e-12)
    np.testing.assert_allclose(eq.origin_flow.sum((1, 2))[: len(eq.flow)], eq.flow, rtol=1e-12)
    busier = problem.replace(demand=1.2 * city.demand)
    assert_equilibrium(busier, jt.solve(busier, start=eq, devices=jax.devices()), 1e-12)
    assert jt.solve(problem, start=eq).steps == 0


def check_uneven_blocks_are_joined():
    """With one zone more than devices, the last of three devices holds none."""
    zones = np.arange(jax.device_count() + 1)
    ring = jt.Network(zones, np.roll(zones, 1), zones=zones)
    graph = replace(build_graph(ring, ()), devices=tuple(jax.devices()))
    flows = np.random.default_rng(0).random((len(zones), 2, len(zones)))

    def there_and_back(flows):
        return without_further_origins(in_blocks(flows, graph.devices), graph)

    for joined in (there_and_back(flows), jax.jit(there_and_back)(flows)):
        np.testing.assert_array_equal(joined, flows)


def check_a_folded_network():
    problem = Streets().drawn_out
    eq = jt.solve(problem, devices=jax.devices())
    assert_equilibrium(problem, eq, 1e-12)
    np.testing.assert_allclose(eq.origin_flow.sum((1, 2)), eq.flow, rtol=1e-12)


def check_a_jammed_region():
    """Each device has less room for cycles than one alone would."""
    city = jt.datasets.city(12)
    jammed = city.replace(demand=5 * city.demand)
    with mock.patch.multiple(Graph, is_large=lambda *_: True, is_region=True):
        assert_equilibrium(jammed, jt.solve(jammed, devices=jax.devices()), 1e-12)


def check_classes_elastic_demand_and_a_cap(problem):
    base = jt.solve(problem)
    classes = [
        jt.UserClass(jt.LinearDemand.through(base, elasticity=-0.3), "car", value_of_time=0.7),
        jt.UserClass(0.2 * problem.demand, "lorry", pce=2.0),
    ]
    busiest = int(np.argmax(base.flow))
    cap = jt.Cap(0.8 * base.flow[busiest], [busiest])
    capped = problem.replace(demand=None, classes=classes, caps=[cap])
    results = attrgetter("class_flow", "demand", "cap_price")
    assert_alike(lambda devices: results(jt.solve(capped, devices=devices)))


def check_logit_routes(problem):
    def outcome(theta, tolls, devices):
        eq = jt.solve(problem.replace(route_choice=jt.Logit(theta)), tolls, devices=devices)
        return eq.total_time + eq.od_cost[0, -1], eq.origin_flow

    assert_alike(partial(jax.value_and_grad(outcome, (0, 1), has_aux=True), 1.5, np.full(24, 0.2)))


def check_refusals(problem):
    with pytest.raises(jt.InputError, match="method='paths'"):
        jt.solve(problem, method="paths", devices=jax.devices())


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    if len(sys.argv) > 1:
        jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
        check_each_process_holds_its_own_origins(town())
        check_gradients(town())
    else:
        check_refusals(town())
        check_logit_routes(town())
        check_a_large_network()
        check_a_folded_network()
        check_a_jammed_region()
        check_classes_elastic_demand_and_a_cap(town())
    check_uneven_blocks_are_joined()
    print(f"{jax.device_count()} devices")
