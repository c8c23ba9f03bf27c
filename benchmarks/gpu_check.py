"""Check a GPU's results against the CPU's, and time both. It needs no data, and stops within eight minutes.

    pip install ".[cuda]"
    python benchmarks/gpu_check.py [--output gpu.md] [--cases solve batch] [--sizes 1 64]
    python benchmarks/gpu_check.py --rehearse --sizes 1 64 --minutes 30    # The GPU's form, run on the CPU.

Each case runs in a process of its own, so one that fails or hangs stops no other. The first calls, which
compile, run side by side on all cores. The second calls are then timed, one at a time on the GPU and one at
a time on a single core of the CPU. A batch's time includes the solve of its mean scenario. The CPU solves one
batch, of 1,024 scenarios on the small city and 64 on the large one, and those scenarios are compared.

It exits with 1 if any case fails, differs or finds no time. With few cores, allow more --minutes.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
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
BYTES_PER_PROCESS = 2e9
HEADINGS = "City", "Case", "Difference", "Verdict", "First call, s", "GPU, s", "One core, s", "Times as fast"


class Case(NamedTuple):
    city: str
    name: str
    size: int = 0  # Of a batch.

    @property
    def reference(self) -> "Case":
        """What the CPU runs for comparison."""
        return self._replace(size=self.size and CPU_SCENARIOS[self.city])


@dataclass
class Measurement:
    """One case on one side, in a process that waits between its first call and its timed one."""

    stages: Iterator
    results: tuple = ()
    first_seconds: float | None = None
    seconds: float | None = None
    failure: str | None = None

    def advance(self) -> None:
        try:
            vars(self).update({} if self.failure else next(self.stages))
        except Unfinished as reason:
            self.failure = str(reason)

    def finish(self) -> None:
        self.advance()
        self.stages.close()


def measure(case: Case, side: str, core: int | None) -> Iterator[dict]:
    """Runs in a fresh process. `side` is "gpu", "cpu", or "rehearsal" for the GPU's form on the CPU."""
    jax.config.update("jax_platforms", None if side == "gpu" else "cpu")
    if side == "rehearsal":
        vectorize.SEQUENTIAL_PLATFORMS.clear()
        os.environ["JAXTRAFFIC_PROGRAMS_MB"] = "0"  # The store could not tell these programs from the CPU's.
    if core is not None:
        os.sched_setaffinity(0, {core})
    problem = gpu_cases.CITIES[case.city]()
    if case.size:
        call = gpu_cases.batch(problem, case.size, with_gradient="gradient" in case.name)
    else:
        call = gpu_cases.FEATURES[case.name](problem)
    results, seconds = timed(call)
    yield {"results": tuple(map(np.asarray, results)), "first_seconds": seconds}
    yield {"seconds": best_of(call, repeats=3, budget=1.0)[1]}


def run_all(jobs: list[tuple[Case, str]], deadline: float) -> dict[tuple[Case, str], Measurement]:
    cores = sorted(os.sched_getaffinity(0))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def stages(number: int, case: Case, side: str) -> Iterator[dict]:
        if (limit := deadline - time.monotonic()) <= 0:
            raise Unfinished("no time left")
        core = cores[number % len(cores)] if side == "cpu" else None
        yield from from_fresh_process(measure, case, side, core, limit=limit)

    found = {job: Measurement(stages(number, *job)) for number, job in enumerate(jobs)}
    # A process waits for its turn to be timed, so only as many start as fit in memory together.
    together = max(int(memory / BYTES_PER_PROCESS), len(cores), 1)
    for first in range(0, len(jobs), together):
        group = jobs[first : first + together]
        with ThreadPoolExecutor(len(cores)) as pool:
            list(pool.map(Measurement.advance, (found[job] for job in group)))
        # The quickest go first, so that a slow one cannot use up the others' time.
        group.sort(key=lambda job: job[0].size)
        queues = [[found[job] for job in group if (job[1] == "cpu") == on_cpu] for on_cpu in (True, False)]
        with ThreadPoolExecutor(2 if len(cores) > 2 else 1) as pool:
            list(pool.map(lambda queue: [each.finish() for each in queue], queues))
    return found


def compare(case: Case, gpu: Measurement, cpu: Measurement) -> tuple:
    """A row of the table. The CPU's time for a batch is scaled to the GPU's number of scenarios."""
    title = case.name.replace("_", " ") + (f" of {case.size:,}" if case.size else "")
    if not (gpu.results and cpu.results):
        return case.city, title, None, gpu.failure or f"the CPU's {cpu.failure}", *[None] * 4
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
    parser.add_argument("--sizes", nargs="+", type=int, default=[4096, 512, 64, 1], help="of the batches")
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
    jobs = dict.fromkeys(job for case in cases for job in ((case, side), (case.reference, "cpu")))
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
