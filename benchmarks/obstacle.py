"""Time and memory of `solve_mcp` on the two-sided obstacle problem.

Usage: python benchmarks/obstacle.py [SIDE ...]    (default: grids of 100 and 300 points a side)

Each size runs in a process of its own, so that the peak memory is that size's alone.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np

import jaxtraffic as jt


def membrane(v, load):
    padded = jnp.pad(v, 1)
    return 4 * v - padded[:-2, 1:-1] - padded[2:, 1:-1] - padded[1:-1, :-2] - padded[1:-1, 2:] - load


def obstacles(side):
    """The lower and the upper obstacle, and the load on each point of the membrane."""
    h = 1 / (side + 1)
    grid = h * np.arange(1, side + 1)
    s = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid))
    return s**3, s**2 + 0.2, h**2


def measure(side, method):
    lower, upper, load = obstacles(side)
    seconds = []
    for start in (lower, lower, upper):
        began = time.perf_counter()
        solution = jt.solve_mcp(membrane, start, lower, upper, load, method=method)
        seconds.append((time.perf_counter() - began, int(solution.steps), float(solution.residual)))
    (first, _, _), *compiled = seconds
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    times, steps, residuals = zip(*compiled, strict=True)
    return (
        f"| {side**2:,} | {steps[0]}, {steps[1]} | {max(residuals):.0e} | {first:.1f} "
        f"| {times[0]:.2f}, {times[1]:.2f} | {peak / 1e9:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[100, 300])
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    print("Pairs are from the lower and from the upper obstacle. The first call includes compilation.\n")
    print("| Variables | Steps | Residual | First call (s) | Compiled (s) | Peak memory (GB) |")
    print("|---|---|---|---|---|---|")
    for side in options.sides:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, side, options.method).result(), flush=True)


if __name__ == "__main__":
    main()
