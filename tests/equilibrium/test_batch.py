"""A batch equals its single solves, however it is chunked and sharded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.equilibrium import vectorize
from jaxtraffic.equilibrium.batch import solve as batch_module

from .checks import approx, central_difference, compilations
from .networks import town
from .workers import in_two_processes, on_devices

RANDOM = np.random.default_rng(0)
TOLLS, FACTORS = RANDOM.random((5, 24)), RANDOM.uniform(0.5, 1.5, 5)
CAPACITY = RANDOM.uniform(8, 16, (5, 24))
CLOSED = [[], [(0, 1)], [3, 4], [(4, 5)], []]


def single(problem, k):
    tolls = TOLLS[k].copy()
    tolls[problem.network.link_index(CLOSED[k])] = np.inf
    changed = problem.replace(
        demand=FACTORS[k] * problem.demand, cost=problem.cost.replace(capacity=CAPACITY[k])
    )
    return jt.solve(changed, tolls)


def solve_all(problem, tolls=TOLLS, factors=FACTORS, capacity=CAPACITY, closed=CLOSED, **options):
    demand = factors[:, None, None] * np.asarray(problem.demand)
    return jt.solve_batch(
        problem, tolls=tolls, demand=demand, cost={"capacity": capacity}, closed=closed, **options
    )


def vectorise_in_pairs(monkeypatch):
    """The chunks that a GPU would get."""
    monkeypatch.setattr(batch_module, "SEQUENTIAL_PLATFORMS", set())
    monkeypatch.setattr(batch_module.Footprint, "most_at_once", lambda *_, **__: 2)


@pytest.mark.parametrize("chunked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch_equals_its_single_solves(chunked, monkeypatch):
    if chunked:
        vectorise_in_pairs(monkeypatch)
    batch = solve_all(town())
    for k, member in enumerate(batch):
        expected = single(town(), k)
        np.testing.assert_allclose(member.flow, expected.flow, atol=1e-8)
        np.testing.assert_allclose(member.od_cost, expected.od_cost, rtol=1e-9)
        assert member.revenue == approx(expected.revenue, rel=1e-9)
    assert k == 4
    with compilations() as seen:
        solve_all(town(1))
    assert not seen


def test_bad_scenarios_spoil_no_other():
    tolls, factors, capacity = TOLLS.copy(), FACTORS.copy(), CAPACITY.copy()
    tolls[0, 3], factors[2], capacity[3, 0] = np.nan, -1, -5
    batch = solve_all(town(), tolls, factors, capacity, [*CLOSED[:4], [(0, 1), (0, 3)]])
    assert batch.status.name.tolist() == [
        "invalid_input",
        "converged",
        "invalid_input",
        "invalid_input",
        "unreachable",
    ]
    assert np.isnan(batch.total_time).tolist() == [True, False, True, True, True]
    np.testing.assert_allclose(batch.flow[1], single(town(), 1).flow, atol=1e-8)
    assert len(batch[1].link_table()) == 24
    with pytest.raises(jt.InputError, match="keep_routes"):
        batch[1].path_table()


@pytest.mark.parametrize("absurd", [1e30, 1e200])
def test_an_absurd_scenario_does_not_spoil_the_shared_start(absurd):
    batch = solve_all(town(), factors=np.append(FACTORS[:4], absurd))
    np.testing.assert_allclose(batch.flow[:4], [single(town(), k).flow for k in range(4)], atol=1e-8)
    for members in (batch, batch.status):
        with pytest.raises(IndexError):
            members[np.int64(5)]


@pytest.mark.slow
@pytest.mark.parametrize("memory", [1e9, 1.0])
def test_tolls_against_uncertain_demand_have_a_gradient(memory):
    def expected_time(tolls):
        batch = jt.solve_batch(
            town(), tolls=jnp.tile(tolls, (5, 1)), demand=FACTORS, gap=1e-14, memory=memory
        )
        return batch.total_time.mean()

    expected = central_difference(expected_time, TOLLS[0], TOLLS[1], 1e-5)
    assert jax.grad(expected_time)(TOLLS[0]) @ TOLLS[1] == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_classes_routes_a_given_start_and_progress(capsys):
    base = town()
    problem = base.replace(classes=[jt.UserClass(base.demand / 2), jt.UserClass(base.demand / 4, pce=2)])
    start = jt.solve(problem)
    batch = jt.solve_batch(problem, demand=[1, 1.2], start=start, keep_routes=True, progress=True)
    assert batch.steps[0] == 0
    np.testing.assert_allclose(
        batch.flow[1], jt.solve(base.replace(demand=1.2 * base.demand)).flow, atol=1e-8
    )
    assert batch[1].select_link([1])["flow"].sum() == approx(batch.flow[1, 0])
    jax.effects_barrier()
    assert "2/2" in capsys.readouterr().err


@pytest.mark.slow
def test_the_parameters_of_elastic_demand():
    problem = town().replace(demand=jt.LinearDemand(2 * town().demand, 1.0))
    batch = jt.solve_batch(problem, demand={"slope": [0.5, 2]})
    expected = jt.solve(problem.replace(demand=problem.demand.replace(slope=2.0)))
    np.testing.assert_allclose(batch.demand[1], expected.demand, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_elastic_demand_and_caps_under_vmap(form, patch):
    """The members take different branches of the loops around the engine."""
    if form == "gpu":
        patch.setattr(vectorize, "SEQUENTIAL_PLATFORMS", set())
    busiest = int(np.argmax(jt.solve(town()).flow))
    problem = town().replace(
        demand=jt.LinearDemand(2 * town().demand, 1.0), caps=[jt.Cap(4.0, [busiest + 1])]
    )
    batch = jax.vmap(lambda tolls: jt.solve(problem, tolls))(TOLLS)
    assert batch.cap_price.min() > 0
    for k, tolls in enumerate(TOLLS):
        np.testing.assert_allclose(batch.flow[k], jt.solve(problem, tolls).flow, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "something to vary"),
        ({"tolls": TOLLS[0]}, r"must be \(scenarios, 24\)"),
        ({"tolls": TOLLS, "demand": [1, 2]}, "same, positive number"),
        ({"tolls": TOLLS[:0]}, "same, positive number"),
        ({"cost": {"lanes": CAPACITY}}, "no field lanes"),
        ({"cost": CAPACITY}, "dict of the parameters"),
        ({"closed": [[99]]}, "no link with id 99"),
        ({"closed": 5}, "list of links for each"),
        ({"closed": [(1, 2)]}, "ambiguous"),
        ({"closed": [1, 2]}, r"write \[1\]"),
        ({"tolls": TOLLS, "memory": 0}, "memory is 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jt.InputError, match=message):
        jt.solve_batch(town(), **arguments)


def test_a_batch_lowers_for_cuda(monkeypatch):
    vectorise_in_pairs(monkeypatch)
    function = jax.jit(lambda tolls: jt.solve_batch(town(), tolls=tolls).flow)
    assert "custom_call" not in jax.export.export(function, platforms=["cuda"])(TOLLS).mlir_module()


@pytest.mark.slow
def test_four_devices_and_a_size_that_does_not_divide():
    assert on_devices("batch_worker", 4) == [["4 devices"]]


@pytest.mark.slow
def test_two_processes_on_loopback():
    assert in_two_processes("batch_worker") == [["2 devices"]] * 2
