"""Calibration against base years whose truth is known.

    python benchmarks/calibration.py [anaheim] [chicago] [coverage]

The truth has other delay parameters for each of two kinds of road, and a tenth more trips, with errors by
origin, destination and cell. Counts have 5 % of noise and journey times 3 %. Times are processor seconds.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_gb

import jaxtraffic as jt

B, POWER = np.array([0.35, 0.6]), np.array([5.0, 3.0])


def observed_year(prior, seed, counted, timed):
    """The kind of each link, the counts, and the busiest route from each of some origins."""
    random, network, capacity = np.random.default_rng(seed), prior.network, np.asarray(prior.cost.capacity)
    zones = network.num_zones
    is_road = ~np.isin([network.tail, network.head], network.zones).any(0)
    kind = (capacity <= np.median(capacity[is_road])).astype(int)
    factors = 1.1
    for spread, shape in [(0.15, (zones, 1)), (0.15, (1, zones)), (0.25, (zones, zones))]:
        factors = factors * random.lognormal(0, spread, shape)
    cost = prior.cost.replace(b=B[kind], power=POWER[kind])
    truth = jt.solve(prior.replace(cost=cost, demand=factors * prior.demand))

    def noisy(links, true, noise):
        return pd.DataFrame({"links": links, "observed": true * random.normal(1, noise, len(true))})

    sites = random.choice(np.flatnonzero(is_road & (truth.flow > 100)), counted, replace=False)
    counts = noisy(network.link_ids[sites], np.asarray(truth.flow)[sites], 0.05)
    paths = truth.path_table(random.choice(network.zones[np.any(prior.demand, 1)], timed, replace=False))
    paths = paths[paths["links"].map(len) >= 8].sort_values("flow", ascending=False)
    paths = paths.drop_duplicates("origin")
    return kind, counts, noisy(list(map(list, paths["links"])), paths["time"].to_numpy(), 0.03)


def scores(result):
    """How many standard errors each estimate lies from the truth."""
    return (
        (result.parameters["estimate"] - np.r_[B, POWER]) / result.parameters["standard_error"]
    ).to_numpy()


def joint(name, seeds, fitted, held_back, timed):
    prior = jt.datasets.load(name)
    print(f"{name}: {np.count_nonzero(prior.demand):,} cells, {fitted} counts fitted, {held_back} held back")
    print(
        "| Seed | Routes | Status | Solves | Seconds | Held-back RMSE, % | Standard errors from the truth |"
    )
    print("|---" * 7 + "|")
    for seed in range(seeds):
        kind, counts, journeys = observed_year(prior, seed, fitted + held_back, timed)
        began = time.process_time()
        result = jt.calibrate(prior, counts[:fitted], journeys, cost=("b", "power"), by=kind)
        took = time.process_time() - began
        before, after = (
            jt.validate(eq, counts[fitted:]).summary()["rmse_percent"]
            for eq in (result.before, result.equilibrium)
        )
        cells = (
            seed,
            len(journeys),
            result.status,
            result.evaluations,
            f"{took:.0f}",
            f"{before:.1f} → {after:.1f}",
        )
        print("", *cells, scores(result).round(1), "", sep=" | ", flush=True)
    print(f"Peak memory: {peak_gb():.1f} GB")


def coverage():
    """Thirty base years of the tests' town, whose errors are as the fit is told."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.calibration.base_year import FITTED, PRIOR, TRUTH, observe

    tables = [jt.calibrate(PRIOR, *observe(seed), **FITTED).parameters for seed in range(30)]
    found = np.array([(each["estimate"] - TRUTH.ravel()) / each["standard_error"] for each in tables])
    print(f"{np.mean(np.abs(found) < 2):.1%} of {found.size} estimates lie within two standard errors.")


CASES = {
    "anaheim": lambda: joint("Anaheim", seeds=6, fitted=170, held_back=70, timed=12),
    "chicago": lambda: joint("ChicagoSketch", seeds=1, fitted=600, held_back=200, timed=30),
    "coverage": coverage,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (all)")
    for case in parser.parse_args().cases or CASES:
        CASES[case]()
