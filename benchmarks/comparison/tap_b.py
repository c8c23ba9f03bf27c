"""tap-b (Algorithm B, in C), timed as a whole process at its best thread count.

It prints flows to six decimals, so the check cannot confirm a gap much below 1e-11. Its curve is the gap
that it prints, at the moment it prints it.
"""

import re
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
from check import Instance
from common import peak_gb

import jaxtraffic as jt

from .run import Run

NAME = "tap-b"
_SHORT_RUN = 3.0  # Seconds. Shorter runs are repeated, as ours are.
_ARTIFICIAL = 99999.0  # It takes a link of this capacity for one of its own, and prints no flow for it.


def measure(
    binary: Path, instance: Instance, gap: float, limit: float, threads: list[int], folder: Path
) -> Run:
    trips = _write_files(instance, folder)
    runs: list[Run] = []
    for count in threads:
        for _ in range(3):
            to_beat = [run.seconds for run in runs if run.flow is not None and run.own_gap <= gap]
            # Its own clock leaves out reading and the gap's computation, so it needs slack to stop itself.
            runs.append(_run(binary, folder, trips, gap, count, limit, min(to_beat, default=6 * limit + 10)))
            if runs[-1].seconds > _SHORT_RUN:
                break
    finished = [run for run in runs if run.flow is not None]
    if not finished:
        return runs[0]._replace(seconds=None)
    return min(finished, key=lambda run: (max(run.own_gap, gap), run.seconds))


def _write_files(instance: Instance, folder: Path) -> list[str]:
    """Write the network and a trips file for each class, and name the latter."""
    roads = instance.roads
    zones, closed = range(1, roads.num_zones + 1), range(1, roads.first_through + 1)
    network = jt.Network(roads.tail + 1, roads.head + 1, zones, no_through=closed)
    capacity = np.where(
        instance.capacity == _ARTIFICIAL, np.nextafter(_ARTIFICIAL, np.inf), instance.capacity
    )
    cost = jt.BPR(instance.free_time, capacity, instance.b, instance.power)
    problem = jt.Problem(network, cost, instance.demand, instance.fixed_cost)
    if not instance.bins:
        jt.write_tntp(problem, folder / "net.tntp", folder / "trips.tntp")
        return ["trips.tntp"]
    names = [f"trips_{number}.tntp" for number in range(len(instance.bins))]
    for name, (demand, tolls, value_of_time) in zip(names, instance.bins, strict=True):
        own = problem.replace(demand=demand - np.diag(np.diag(demand)), tolls=tolls)
        jt.write_tntp(own, folder / "net.tntp", folder / name, overwrite=True)
        (folder / name).write_text(f"<TOLL FACTOR> {1 / value_of_time!r}\n{(folder / name).read_text()}")
    return names


def _run(
    binary: Path, folder: Path, trips: list[str], gap: float, threads: int, limit: float, kill_after: float
) -> Run:
    parameters = {
        "FILE PATH": "./",
        "DATA PATH": "./",
        "NETWORK FILE": "net.tntp",
        "FLOWS FILE": "flows.txt",
        "CONVERGENCE GAP": gap,
        "MAX RUN TIME": limit,
        "NUMBER OF THREADS": threads,
    }
    # It reads the last line twice, so that must not name a class.
    entries = [*(("TRIPS FILE", name) for name in trips), *parameters.items()]
    (folder / "parameters.txt").write_text("".join(f"<{tag}> {value}\n" for tag, value in entries))
    command, curve, peak, line = [binary.resolve(), "parameters.txt"], [], None, ""
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        alarm = threading.Timer(kill_after, process.kill)
        alarm.daemon = True
        alarm.start()
        for line in process.stdout:
            if found := re.match(r"Iteration \d+: gap (\S+),", line):
                curve.append(Run(NAME, time.perf_counter() - start, own_gap=float(found[1])))
                peak = peak_gb(process.pid) or peak
        alarm.cancel()
    seconds = time.perf_counter() - start
    if process.returncode or not curve:
        note = f"ended after {seconds:.0f} s with code {process.returncode}, at: {line.strip()}"
        return Run(NAME, seconds, note=note, earlier=tuple(curve))
    # A link's line has its flow and, with classes, its time and the flow of each class.
    table = np.loadtxt(re.findall(r"\) (.+)", (folder / "flows.txt").read_text()), ndmin=2)
    flow = table[:, 2:].T if trips[1:] else table[:, 0]
    note = f"{len(curve)} iterations, {threads} thread{'s' * (threads > 1)}"
    return Run(NAME, seconds, flow, curve[-1].own_gap, peak, note, tuple(curve[:-1]))
