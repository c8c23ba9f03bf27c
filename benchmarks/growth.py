"""How time and memory grow with a generated city.

    python benchmarks/growth.py [--sides 16 34 74]

Size is links times origins, the number of flows that the solver keeps. `jt.datasets.city(side)` has about
3.5 side² links and 4 side zones, so the default sides make cities of about 1, 10 and 100 times the first
one's size. Each is solved in a fresh process, and its time is the least of five solves. The memory added is
the process's peak less that before the first.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from check import Instance
from common import Unfinished, best_of, in_fresh_process, peak_gb, print_header, print_row, timed, use_cache

import jaxtraffic as jt


def measure(side: int, gap: float, cache: Path | None) -> tuple:
    use_cache(cache)
    problem = jt.datasets.city(side)
    size, before = problem.network.num_links * problem.network.num_zones, peak_gb()
    solve = partial(jt.solve, problem, gap=gap)
    first = timed(solve)[1]
    result, seconds = best_of(solve, budget=60)
    peak = peak_gb()
    checked = Instance.of(problem).gap(np.asarray(result.flow))
    return int(result.steps), checked, first, seconds, 1e6 * seconds / size, peak, peak - before


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sides", nargs="+", type=int, default=[16, 34, 74], help="intersections a side")
    parser.add_argument("--gap", type=float, default=1e-12)
    parser.add_argument("--limit", type=float, default=300, help="seconds for each city (%(default)s)")
    parser.add_argument("--cache", type=Path, help="reuse the compiled programs here")
    options = parser.parse_args()
    times = "First call, s", "Cold solve, s", "µs per link and origin"
    print_header(
        "Side", "Links", "Origins", "Size", "Growth", "Steps", "Checked gap", *times, "Peak GB", "Added GB"
    )
    sizes = []
    for side in options.sides:
        network = jt.datasets.city(side).network
        sizes.append(network.num_links * network.num_zones)
        try:
            cells = in_fresh_process(measure, side, options.gap, options.cache, limit=options.limit)
        except Unfinished as reason:
            cells = (str(reason),)
        print_row(side, network.num_links, network.num_zones, sizes[-1], sizes[-1] / sizes[0], *cells)


if __name__ == "__main__":
    main()
