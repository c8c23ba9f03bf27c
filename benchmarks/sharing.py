"""One solve on one core, and with its origins shared between two CPU devices on two cores.

    python benchmarks/sharing.py [--cases chicago austin]

Each is a compiled cold solve in a process of its own. The two take turns, as a shared machine's speed
drifts, and the figures are medians. Holding a process to its cores needs Linux.
"""

import argparse
import os
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from common import from_fresh_process, print_header, print_row, timed, use_cache
from comparison.cases import CASES

import jaxtraffic as jt


def solves(name: str, cores: int, turns: int) -> Iterator[tuple[float, np.ndarray]]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    jax.config.update("jax_num_cpu_devices", cores)
    use_cache(None)
    solve = partial(jt.solve, CASES[name].load(), gap=CASES[name].gap, devices=jax.devices())
    jax.block_until_ready(solve(max_steps=0, strict=False))
    for _ in range(turns):
        time, seconds = timed(lambda: jax.block_until_ready(solve()).time)
        yield seconds, np.asarray(time)


def compare(name: str, turns: int) -> None:
    pairs = list(zip(*(from_fresh_process(solves, name, cores, turns) for cores in (1, 2)), strict=True))
    alone, shared = np.array([[seconds for seconds, _ in pair] for pair in pairs]).T
    difference = max(np.abs(first - second).max() for (_, first), (_, second) in pairs)
    print_row(CASES[name].title, *map(np.median, (alone, shared, alone / shared)), difference)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["chicago", "berlin", "austin"])
    parser.add_argument("--turns", type=int, default=9, help="solves of each kind (%(default)s)")
    options = parser.parse_args()
    print_header(
        "Network", "One core, s", "Two devices, s", "Times as fast", "Largest difference in a link's time"
    )
    for name in options.cases:
        compare(name, options.turns)


if __name__ == "__main__":
    main()
