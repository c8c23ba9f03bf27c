"""Why no plan exists: which failures are at fault, and whether through capacity or the horizon."""

import dataclasses
from collections.abc import Iterator

from ..errors import InputError, listing
from .methods import MasterProblem, by_equivalent
from .periods import Clock
from .two_stage import TwoStageProblem

_SMALL_PROGRAM = 20_000
_MANY_PERIODS = 500


def longer_clock(master: MasterProblem) -> tuple[Clock, str]:
    """A clock long enough for the failures that made `master` infeasible, and those failures in words.

    Raises `InputError` if more time does not help.
    """
    conflict = master.conflict()
    model = master.model.only(conflict)
    clock, graph = model.clock, model.graph
    culprits = listing((rerouting.failed.label for rerouting in model.reroutings), len(conflict))
    if len(conflict) > 1:
        culprits = f"all of {culprits} (each alone can be met)"

    never_settling = dataclasses.replace(clock, settle=clock.horizon + 1, open_ended=True)
    if not by_equivalent(model.with_clock(never_settling)):
        nodes = {graph.describe_node(master.stuck_at[failure]) for failure in conflict}
        raise InputError(
            f"No plan survives {culprits}. Capacity is at fault: vehicles already on their way reach "
            f"{listing(sorted(nodes), len(nodes))} faster than open links take them on, and cannot wait."
        )
    for longer in _longer_clocks(model):
        if by_equivalent(model.with_clock(longer)):
            return longer, culprits
    raise InputError(
        f"No plan survives {culprits}. Capacity is at fault: the steady flow leaves too little room for "
        f"the vehicles already on their way, whose backlog does not clear even in {longer.settle:,} periods."
    )


def _longer_clocks(model: TwoStageProblem) -> Iterator[Clock]:
    """Clocks that double `settle`, up to eight times the longest trip, or further on a small network."""
    clock = model.clock
    enough = max(8 * model.span / clock.step, min(_MANY_PERIODS, _SMALL_PROGRAM / model.graph.num_arcs))
    slowest = max(
        rerouting.failed.time[rerouting.failed.flow > 0].max(initial=0) for rerouting in model.reroutings
    )
    tail = max(clock.horizon - clock.settle, round(slowest / clock.step))
    settle = max(clock.settle, 1)
    while True:
        settle *= 2
        yield Clock(clock.step, settle, settle + tail, open_ended=False)
        if settle >= enough:
            return
