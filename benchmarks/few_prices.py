"""Cordon prices above a revenue floor: the evaluations that `jt.design_tolls` takes, and SciPy's SLSQP.

    python benchmarks/few_prices.py [SiouxFalls:10 SiouxFalls:10,16,22 Anaheim:30 ...] [--price 9]

Each number is a node, and the links into it share one price. Demand has an elasticity of -0.4. The floor is
what `--price` on all those links raises. SLSQP makes one descent, where `design_tolls` also looks for others.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxtraffic as jt

UPPER = 40


def by_slsqp(problem, groups, floor):
    """The welfare that it reaches, and the number of points that it tries."""
    start, seen = jt.solve(problem), {}

    def measures(prices):
        eq = jt.solve(problem, prices @ groups, start=start)
        return jnp.stack([start.welfare - eq.welfare, eq.revenue - floor]) / floor

    def look_up(row, derivative):
        def function(prices):
            if (key := tuple(prices)) not in seen:
                values, pull_back = jax.vjp(measures, prices)
                seen[key] = values, [pull_back(unit)[0] for unit in np.eye(2)]
            return np.array(seen[key][derivative][row])

        return function

    found = scipy.optimize.minimize(
        look_up(0, 0),
        np.zeros(len(groups)),
        jac=look_up(0, 1),
        bounds=[(0, UPPER)] * len(groups),
        constraints={"type": "ineq", "fun": look_up(1, 0), "jac": look_up(1, 1)},
        method="SLSQP",
        tol=1e-10,
    )
    return float(start.welfare) - found.fun * floor, len(seen)


def row(case, price):
    name, nodes = case.split(":")
    problem = jt.datasets.load(name)
    problem = problem.replace(demand=jt.ExponentialDemand.through(jt.solve(problem), elasticity=-0.4))
    groups = np.array([problem.network.head == int(node) for node in nodes.split(",")])
    floor = float(jt.solve(problem, price * groups.sum(0)).revenue)
    welfare, points = by_slsqp(problem, groups, floor)
    began = time.process_time()
    design = jt.design_tolls(
        problem, groups=list(groups), upper=UPPER, constraints=lambda eq: floor - eq.revenue
    )
    took = time.process_time() - began
    return [case, f"{design.evaluations}", f"{took:.1f}", f"{points}", f"{design.value - welfare:z.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["SiouxFalls:10", "SiouxFalls:10,16,22"])
    parser.add_argument("--price", type=float, default=9)
    arguments = parser.parse_args()
    print(
        "| Case | Evaluations | CPU seconds | SLSQP's evaluations | Welfare above SLSQP's |\n"
        + "|---" * 5
        + "|"
    )
    for case in arguments.cases:
        print(f"| {' | '.join(row(case, arguments.price))} |", flush=True)


if __name__ == "__main__":
    main()
