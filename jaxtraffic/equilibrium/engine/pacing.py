"""An eager loop as a few long calls: seldom enough to be quick, and often enough to be interrupted."""

import math
import time
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ..vectorize import State
from . import tuning


def in_calls(
    resume: Callable[[State, np.int32], tuple[State, Array]],
    state: State,
    cells: int,
    between: Callable[[State], object],
    enough: float = math.inf,
) -> State:
    """Call `resume` with the most steps that it may take, until it returns that the loop has finished.

    `cells` measures a step's work. The whole state passes on, so where the calls end changes no result.
    A call of `enough` steps is sure to finish, so it is not awaited, and Python prepares the next stage.
    """
    seconds = tuning.SECONDS_PER_CALL + cells / tuning.CELLS_PER_FURTHER_SECOND
    most = max(int(seconds * tuning.CELLS_PER_SECOND / cells), 1)
    while True:
        began = time.monotonic()
        state, finished = resume(state, np.int32(most))
        # Unlike reading the flag, this wait ends on Ctrl-C.
        if most >= enough or finished.block_until_ready():
            return state
        between(state)
        most = int(np.clip(most * seconds / (time.monotonic() - began + 1e-9), 1, 4 * most))
