"""Check a GPU's results against the CPU's, and time both. It needs no data, and stops within eight minutes.

    pip install ".[cuda]"
    python benchmarks/gpu_check.py [--output gpu.md] [--cases solve batch] [--sizes 1 64]
    python benchmarks/gpu_check.py --rehearse --sizes 1 64 --minutes 30    # The GPU's form, run on the CPU.

The cases run in a dozen processes, so one that fails or hangs leaves the others to finish. The first calls,
which compile, run side by side on all cores. Further calls are then timed, one at a time on the GPU and one
at a time on a single core of the CPU. A batch's time includes the solve of its mean scenario. The CPU solves
one batch, of 1,024 scenarios on the small city and 64 on the large one, and those scenarios are compared.

It exits with 1 if any case fails, differs or finds no time. With few cores, allow more --minutes.
"""

import argparse
import os
import sys
import tempfile
import time
import traceback
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # So that a bare checkout runs.

import gpu_cases
import jax
import numpy as np
from common import Unfinished, best_of, format_cell, from_fresh_process, in_fresh_process, timed

from jaxtraffic.equilibrium import vectorize

# Of the largest value. A gradient is less exact than the flows, as it depends on which routes tie.
TOLERANCE, GRADIENT_TOLERANCE = 1e-6, 1e-3
CPU_SCENARIOS = {"small": 1024, "large": 64}
BYTES_PER_PROCESS = 3e9
HEADINGS = "City", "Case", "Difference", "Verdict", "First call, s", "GPU, s", "One core, s", "Times as fast"


class Case(NamedTuple):
    city: str
    name: str
    size: int = 0  # Of a batch.

    @property
    def reference(self) -> "Case":
        """What the CPU runs for comparison."""
        return self._replace(size=self.size and CPU_SCENARIOS[self.city])

    @property
    def group(self) -> str:
        """Cases that share a process. The largest batches do, as two would not fit on the card together."""
        if self.city == "large" and self.size > CPU_SCENARIOS[self.city]:
            return "largest batches"
        return self.name + self.city * bool(self.size)

    def prepare(self) -> gpu_cases.Call:
        problem = gpu_cases.CITIES[self.city]()
        if self.size:
            return gpu_cases.batch(problem, self.size, with_gradient="gradient" in self.name)
        return gpu_cases.FEATURES[self.name](problem)


@dataclass
class Measurement:
    results: tuple = ()
    first_seconds: float | None = None
    seconds: float | None = None
    failure: str | None = "found no time"


def measure(cases: list[Case], side: str, core: int) -> Iterator[tuple[Case, Measurement]]:
    """Each case after its first call, and then each once more when it has been timed.

    It runs in a fresh process. `side` is "gpu", "cpu", or "rehearsal" for the GPU's form on the CPU.
    """
    jax.config.update("jax_platforms", None if side == "gpu" else "cpu")
    if side == "cpu":
        os.sched_setaffinity(0, {core})
    if side == "rehearsal":
        vectorize.SEQUENTIAL_PLATFORMS.clear()
        os.environ["JAXTRAFFIC_PROGRAMS_MB"] = "0"  # The store could not tell these programs from the CPU's.
    found, calls = {case: Measurement() for case in cases}, {}
    for case in cases * 2:
        try:
            if found[case].results:
                found[case].seconds, found[case].failure = best_of(calls[case], 3, budget=1.0)[1], None
            elif case not in calls:
                calls[case] = None
                calls[case] = case.prepare()
                results, found[case].first_seconds = timed(calls[case])
                found[case].results = tuple(map(np.asarray, results))
        except Exception as error:
            traceback.print_exc()
            found[case].failure = f"raised {type(error).__name__}"
        yield case, found[case]


def run_all(jobs: list[tuple[Case, str]], deadline: float) -> dict[tuple[Case, str], Measurement]:
    found, cores = {job: Measurement() for job in jobs}, sorted(os.sched_getaffinity(0))
    groups = defaultdict(list)
    for case, side in jobs:
        groups[side, case.group].append(case)

    def passes(number: int, side: str, cases: list[Case]) -> Iterator[None]:
        """Pauses once, between the first calls and the timed ones."""
        try:
            core, limit = cores[number % len(cores)], deadline - time.monotonic()
            for done, (case, each) in enumerate(
                from_fresh_process(measure, cases, side, core, limit=limit), 1
            ):
                found[case, side] = each
                if done == len(cases):
                    yield
        except Unfinished as reason:
            for each in (found[case, side] for case in cases if found[case, side].seconds is None):
                each.failure = str(reason)

    runs = [(side, passes(number, side, cases)) for number, ((side, _), cases) in enumerate(groups.items())]
    # A process waits for its turn to be timed, so only as many start as fit in memory together.
    together = max(int(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / BYTES_PER_PROCESS), 1)
    for first in range(0, len(runs), together):
        some = runs[first : first + together]
        with ThreadPoolExecutor(len(cores)) as pool:
            list(pool.map(lambda run: next(run[1], None), some))
        # In reverse, so that the largest batches cannot use up the others' time.
        queues = [chain(*(run for side, run in some[::-1] if (side == "cpu") == is_cpu)) for is_cpu in (1, 0)]
        with ThreadPoolExecutor(2 if len(cores) > 2 else 1) as pool:
            list(pool.map(list, queues))
    return found


def compare(case: Case, gpu: Measurement, cpu: Measurement) -> tuple:
    """A row of the table. The CPU's time for a batch is scaled to the GPU's number of scenarios."""
    title = case.name.replace("_", " ") + (f" of {case.size:,}" if case.size else "")
    if not (gpu.results and cpu.results):
        return case.city, title, None, f"the CPU {cpu.failure}" if gpu.results else gpu.failure, *[None] * 4
    shared = slice(min(case.size, case.reference.size)) if case.size else ...
    pairs = [
        (found, found[shared], each[shared]) for found, each in zip(gpu.results, cpu.results, strict=True)
    ]
    difference = np.max(
        [
            np.abs(found - expected).max() / (np.abs(expected).max() or 1)
            if np.isfinite(whole).all()
            else np.nan
            for whole, found, expected in pairs
        ]
    )
    agrees = difference <= (GRADIENT_TOLERANCE if "gradient" in case.name else TOLERANCE)
    verdict = (gpu.failure or cpu.failure or "agrees") if agrees else "DIFFERS"
    cpu_seconds = cpu.seconds and cpu.seconds * (case.size / case.reference.size if case.size else 1)
    ratio = cpu_seconds and gpu.seconds and cpu_seconds / gpu.seconds
    return case.city, title, float(difference), verdict, gpu.first_seconds, gpu.seconds, cpu_seconds, ratio


def default_device() -> tuple[str, str]:
    return jax.devices()[0].platform, jax.devices()[0].device_kind


def main() -> None:
    started = time.monotonic()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = ["batch_gradient", "batch", *gpu_cases.FEATURES]
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--cities", nargs="+", choices=gpu_cases.CITIES, default=["large", "small"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[4096, 64, 1], help="of the batches")
    parser.add_argument("--minutes", type=float, default=7.5, help="for the whole run (%(default)s)")
    parser.add_argument("--output", type=Path, default=Path("gpu.md"), help="for the table (%(default)s)")
    parser.add_argument("--rehearse", action="store_true", help="run the GPU's form on the CPU")
    options = parser.parse_args()

    # The processes share the card, and each first call compiles for itself.
    store = tempfile.TemporaryDirectory()
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", JAXTRAFFIC_PROGRAMS=store.name)
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="false", OPENBLAS_NUM_THREADS="1")
    platform, card = ("", "a rehearsal on the CPU") if options.rehearse else in_fresh_process(default_device)
    if platform == "cpu":
        parser.error('JAX finds no GPU. For an NVIDIA card, run: pip install ".[cuda]". Or pass --rehearse.')
    side = "rehearsal" if options.rehearse else "gpu"
    cases = [
        Case(city, name, size)
        for city in options.cities
        for name in options.cases
        for size in (options.sizes if name.startswith("batch") else [0])
    ]
    jobs = dict.fromkeys([(case, side) for case in cases] + [(case.reference, "cpu") for case in cases])
    with store:
        found = run_all(list(jobs), started + 60 * options.minutes)

    rows = [compare(case, found[case, side], found[case.reference, "cpu"]) for case in cases]
    lines = [" | ".join(map(format_cell, row)) for row in (HEADINGS, ["---"] * len(HEADINGS), *rows)]
    heading = f"On {card}, with JAX {jax.__version__}, in {time.monotonic() - started:.0f} s.\n\n"
    options.output.write_text(heading + "".join(f"| {line} |\n" for line in lines), encoding="utf-8")
    print(options.output.read_text(encoding="utf-8"), end="")
    sys.exit(any(row[HEADINGS.index("Verdict")] != "agrees" for row in rows))


if __name__ == "__main__":
    main()
