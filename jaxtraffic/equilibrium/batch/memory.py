"""How many scenarios fit in a device's memory at once."""

import math
from typing import Any, NamedTuple

import jax

from ...errors import InputError
from ..arguments import is_number
from ..assignment import Assignment
from ..day import Day
from ..shortest_paths.graph import Devices

_CPU_MEMORY = 1e9
_SHARE_OF_A_GPU = 0.5  # The rest is for the inputs, the results and the caller's own arrays.


class Footprint(NamedTuple):
    """Generous estimates of one scenario's memory, in bytes."""

    working: float  # While it is solved.
    kept: float  # From then until its gradient is taken.

    @staticmethod
    def of(assignment: Assignment | Day) -> "Footprint":
        """As multiples of its flows by origin, which were read off programs for a Chicago-sized city."""
        if isinstance(assignment, Day):
            return Footprint(
                *(2 * len(assignment.periods) * each for each in Footprint.of(assignment.assignments[0]))
            )
        if assignment.route_choice is not None or len(assignment.demands) > 1 or assignment.graph.num_tariffs:
            working, kept = 16, 48  # These list the routes of each origin, and not only the open choices.
        elif assignment.is_elastic or assignment.caps is not None:
            working, kept = 12, 4
        else:
            working, kept = 4, 3
        flows = math.prod(assignment.flows_shape) * assignment.tolls.dtype.itemsize
        # The buffers for cycles shrink more slowly than the network does.
        buffers = min(400 * flows, 2**22)
        return Footprint(working * flows + 2 * buffers, kept * flows + buffers)

    def most_at_once(self, memory: float, *, with_gradient: bool) -> int:
        return max(int(min(memory / (self.working + with_gradient * self.kept), 2**30)), 1)


def working_memory(memory: Any, devices: Devices) -> float:
    """The bytes that a batch may use on each of these devices."""
    if memory is None:
        own = [device for device in devices if device.process_index == jax.process_index()]
        limit = (own and own[0].memory_stats()) or {}
        return _SHARE_OF_A_GPU * limit["bytes_limit"] if "bytes_limit" in limit else _CPU_MEMORY
    if not (is_number(memory) and memory > 0):
        raise InputError(f"memory is {memory!r}. It must be a positive number of bytes.")
    return float(memory)
