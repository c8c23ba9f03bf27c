"""jaxtraffic beside tap-b, pytraf and AequilibraE: the same problems, in one run, judged by one check.

    python benchmarks/speed.py --tap-b PATH [--cases chicago berlin] [--peers pytraf] [--figure gap.png]

pytraf and AequilibraE come with the extra `peers`. Every solver runs in a process of its own. Only tap-b is
given the case with classes.

- tap-b's time is its whole process, reading included. The others' start from arrays in memory.
- A cold solve is compiled and starts from no flow. A first call also prepares the network and compiles,
  with the store of programs empty; "from the cache" is the same call in the next process.
- The warm solve starts from the equilibrium, after the 40 links with the most delay get a toll of 1% of their
  cost. The gradient is that of total time with respect to a toll on every link, and includes its solve.
  In "cold solves", each is the median ratio over up to 15 calls that take turns with cold solves.
- "Checked gap" is recomputed from the link flows by SciPy's Dijkstra. "Dijkstra runs" divides by the time of
  one such search from all origins. A time after ">" is that of a run that stopped short of the gap.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from check import Instance
from common import Unfinished, best_of, format_cell, from_fresh_process, print_header, print_row
from comparison import ours, peers, tap_b
from comparison.cases import CASES, Case
from comparison.run import Run

PARTS = ("cache", "warm", "gradient", "figure")
MOST_IMBALANCE = 1e-8


def runs_of(case: Case, instance: Instance, options: argparse.Namespace, folder: Path) -> Iterator[Run]:
    """tap-b goes first, since the other rows are divided by its time."""
    if options.tap_b:
        yield tap_b.measure(options.tap_b, instance, case.gap, options.tap_b_limit, options.threads, folder)
    cache, limit = options.cache or folder / "compiled", options.own_limit
    try:
        measure = ours.measure_once if case.once else ours.measure
        yield from from_fresh_process(measure, case, cache, time.time(), options.parts, limit=limit)
        if "cache" in options.parts and not case.once:
            yield from from_fresh_process(
                ours.first_call, case, cache, time.time(), ours.CACHED_CALL, limit=limit
            )
    except Unfinished as reason:
        yield Run("jaxtraffic", note=str(reason))
    for peer in [] if instance.bins else options.peers:
        yield peers.measure(peer, options.peer_python, instance, case.gap, options.peer_limit, folder)


class Comparison:
    """The runs of one case, and the units that their times are divided by."""

    def __init__(self, case: Case):
        self.case, self.instance = case, Instance.of(case.load())
        self.runs = {"Dijkstra": Run("Dijkstra", best_of(self.instance.dijkstra_run())[1])}

    def stopped_short(self, run: Run) -> bool:
        return run.own_gap is not None and not run.own_gap <= self.case.gap

    def time_of(self, name: str, unit: str | None = None) -> str:
        """In seconds, or as a multiple of another run. A run that stopped short gives only a bound."""
        if unit == ours.COLD:
            return format_cell(self.runs.get(name, Run(name)).solves)
        run, divisor = self.runs.get(name, Run(name)), self.runs.get(unit, Run("", None if unit else 1.0))
        bound = ">" * self.stopped_short(run) + "<" * self.stopped_short(divisor)
        if run.seconds is None or divisor.seconds is None or bound == "><":
            return ""
        return f"{bound} {format_cell(run.seconds / divisor.seconds)}".strip()

    def report(self, run: Run) -> None:
        self.runs[run.name] = run
        gap, note = None, run.note
        if run.flow is not None:
            gap = self.instance.gap(run.flow)
            total = run.flow.sum(0) if self.instance.bins else run.flow
            if not (lost := self.instance.roads.imbalance(total, self.instance.demand)) <= MOST_IMBALANCE:
                note += f"; its flows do not carry the demand: {lost:.0e} of it is lost at a node"
        times = [self.time_of(run.name, unit) for unit in (None, "Dijkstra", tap_b.NAME)]
        print_row(self.case.title, run.name, *times, run.solves, run.own_gap, gap, run.peak_gb, note)

    def curves(self) -> dict[str, list[tuple[float, float]]]:
        def point(run: Run) -> tuple[float, float]:
            by_own_gap = run.name == tap_b.NAME
            return run.seconds, run.own_gap if by_own_gap else self.instance.gap(run.flow)

        return {
            name.partition(",")[0]: [point(step) for step in (*run.earlier, run) if step.seconds]
            for name, run in self.runs.items()
            if name in (ours.COLD, tap_b.NAME, *peers.NAMES.values()) and (run.seconds or run.earlier)
        }


def print_summary(comparisons: list[Comparison]) -> None:
    columns = {
        "Cold solve, s": (ours.COLD,),
        "In Dijkstra runs": (ours.COLD, "Dijkstra"),
        "In tap-b runs": (ours.COLD, tap_b.NAME),
        "Value and gradient, solves": (ours.GRADIENT, ours.COLD),
        "Warm solve, solves": (ours.WARM, ours.COLD),
        "First call, tap-b runs": (ours.FIRST_CALL, tap_b.NAME),
        "From the cache, tap-b runs": (ours.CACHED_CALL, tap_b.NAME),
    } | {f"{name}, s": (name,) for name in (tap_b.NAME, *peers.NAMES.values())}
    print_header("Case", "Gap", *columns)
    for each in comparisons:
        print_row(
            each.case.title, f"{each.case.gap:g}", *(each.time_of(*names) for names in columns.values())
        )


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, usual = parser.add_argument, [name for name, case in CASES.items() if case.by_default]
    add("--cases", nargs="+", choices=CASES, default=usual, help=f"default: {' '.join(usual)}")
    add("--parts", nargs="*", choices=PARTS, default=PARTS, help="what to measure beside the cold solve")
    add("--peers", nargs="*", choices=peers.NAMES, default=list(peers.NAMES), help="default: both")
    add("--peer-python", default=sys.executable, help="an interpreter that has the peers installed")
    add("--peer-limit", type=float, default=10, help="seconds for a peer's longest run (%(default)s)")
    add("--tap-b", type=Path, help="the tap-b binary; without it, tap-b is left out")
    add("--tap-b-limit", type=float, default=60, help="seconds on tap-b's own clock (%(default)s)")
    add("--threads", nargs="+", type=int, default=[2, 1], help="tap-b's thread counts to try (2 1)")
    add("--own-limit", type=float, help="seconds for each process of jaxtraffic's")
    add("--figure", type=Path, default=Path("gap-against-time.png"), help="default: %(default)s")
    add("--cache", type=Path, help="reuse the compiled programs here, which voids the compilation times")
    options = parser.parse_args()
    if options.tap_b and not (options.tap_b.is_file() and os.access(options.tap_b, os.X_OK)):
        parser.error(f"{options.tap_b} is not an executable file")
    if not options.figure.parent.is_dir():
        parser.error(f"there is no folder {options.figure.parent} for the figure")
    return options


def main() -> None:
    options, comparisons, panels = parse_options(), [], {}
    units = "Seconds", "Dijkstra runs", "tap-b runs", "Cold solves"
    print_header("Case", "Run", *units, "Own gap", "Checked gap", "Peak GB", "Notes")
    for name in options.cases:
        comparison = Comparison(CASES[name])
        comparisons.append(comparison)
        with tempfile.TemporaryDirectory() as folder:
            for run in runs_of(comparison.case, comparison.instance, options, Path(folder)):
                comparison.report(run)
        if "figure" in options.parts:
            from comparison.figure import draw  # Here, or every timed process would import Matplotlib.

            panels[comparison.case.title] = comparison.curves()
            draw(panels, options.figure)
    print()
    print_summary(comparisons)


if __name__ == "__main__":
    main()
