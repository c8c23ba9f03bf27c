"""The periods into which the time after a failure is divided: their length and their number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .inputs import Floats, Ints, as_number
from .state import NetworkState

_MARGIN = 1.5
"""The default `settle`, as a multiple of the time that rerouting would take without capacities."""
_PERIODS_IF_ROUNDED, _PERIODS_IF_EXACT, _PERIODS_IF_WHOLE = 60, 400, 2000
"""The most periods in that time if the step rounds link times, if it divides them all, and if it is one."""
_WHOLE = 1e-6  # A number of periods this close to an integer counts as whole.


@dataclass(frozen=True)
class Clock:
    """Periods 0 to `horizon`, each `step` long. From period `settle` on, flows are the steady state's."""

    step: float
    settle: int
    horizon: int
    open_ended: bool
    """Whether vehicles that set out before `settle` may still be on a link at the horizon."""

    def periods(self, time: Floats) -> Ints:
        """The periods that each arc takes to cross, capped at one more than the horizon."""
        return np.rint(np.minimum(time / self.step, self.horizon + 1)).astype(np.intp)

    def rounding(self, states: Sequence[NetworkState]) -> float:
        """The largest change to a time when it is rounded to whole periods."""
        return self.step * _off_grid(np.concatenate([state.time for state in states]), self.step)


def make_clock(states: Sequence[NetworkState], span: float, horizon: Any, settle: Any, step: Any) -> Clock:
    """Fill in what the user left open. `span` is the time that rerouting takes without capacities."""
    horizon, settle = _as_period(horizon, "horizon"), _as_period(settle, "settle")
    times = np.unique(np.concatenate([state.time for state in states]))
    if step is None:
        periods_given = (horizon, settle) != (None, None)
        step = _choose_step(times, span, periods_given)
        if periods_given and step != 1:
            raise InputError(
                "horizon and settle count periods, but the times are not whole numbers, so the length of a "
                f"period is open. Pass time_step, such as {step:g}, or leave both out."
            )
    elif not 0 < (step := as_number(step, "time_step")) < math.inf:
        raise InputError(f"time_step must be finite and positive, not {step:g}.")
    # The paper's tau: the steady state holds for as long as the longest link that a route might use.
    tau = math.ceil(times[times <= _MARGIN * span].max(initial=0) / step - _WHOLE)
    if horizon is None:
        settle = math.ceil(_MARGIN * span / step) + 1 if settle is None else settle
        return Clock(step, settle, settle + tau, open_ended=False)
    if settle is None:
        settle = min(horizon, max(horizon - tau, math.ceil(span / step)))
    if settle > horizon:
        raise InputError(f"settle is {settle}, but must not come after the horizon, {horizon}.")
    return Clock(step, settle, horizon, open_ended=True)


def _choose_step(times: Floats, span: float, periods_given: bool) -> float:
    """1 for whole times; otherwise a round step, and if possible one that divides every time."""
    if not _off_grid(times, 1.0) and (periods_given or span <= _PERIODS_IF_WHOLE):
        return 1.0
    span = span or times.max()
    decade = math.floor(math.log10(span))
    steps = [
        float(f"{digits}e{power}") for power in range(decade - 3, decade + 1) for digits in (1, 2, 2.5, 5)
    ]
    exact = [step for step in steps if span / step <= _PERIODS_IF_EXACT and not _off_grid(times, step)]
    return max(exact) if exact else min(step for step in steps if span / step <= _PERIODS_IF_ROUNDED)


def _off_grid(times: Floats, step: float) -> float:
    """How far the times are from whole periods, leaving out floating-point error."""
    periods = times / step
    error = np.abs(periods - np.rint(periods))
    return float(error[error > _WHOLE * np.maximum(periods / 10, 1)].max(initial=0))


def _as_period(value: Any, name: str) -> int | None:
    if value is None:
        return None
    number = as_number(value, name)
    if not (number >= 0 and number.is_integer()):
        raise InputError(f"{name} counts periods, so it must be a whole number, zero or more, not {value!r}.")
    return int(number)
