"""Solves one batch on whatever devices this process is given, and checks it against single solves.

Arguments, for `jax.distributed`: the coordinator's address and this process's number, of two.
"""

import sys

import jax
import numpy as np

import jaxtraffic as jt
from tests.equilibrium.networks import town

if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    if len(sys.argv) > 1:
        jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
    problem, tolls = town(), np.random.default_rng(0).random((7, 24))
    singles = [jt.solve(problem, row).flow for row in tolls]
    tolls[2, 0], singles[2] = np.nan, np.full(24, np.nan)
    batch = jt.solve_batch(problem, tolls=tolls)
    np.testing.assert_allclose(np.asarray(batch.flow), singles, atol=1e-8)
    assert [name == "converged" for name in batch.status.name] == [k != 2 for k in range(7)]
    if len(sys.argv) == 1:
        gradient = jax.grad(lambda tolls: jt.solve_batch(problem, tolls=tolls).beckmann.sum())(tolls)
        np.testing.assert_allclose(gradient, singles, atol=1e-7)
    print(f"{len(batch.flow.sharding.device_set)} devices")
