"""Good choices early: the ranking by gain per cost, and then exchanges of projects while they gain."""

import numpy as np

from .candidates import Choice, Floats
from .record import Record

_EXCHANGES = 3  # For each project, how many of the most promising exchanges a round tries.


def flips(choice: Choice) -> Choice:
    """The choices that differ in one project."""
    return choice ^ np.eye(len(choice), dtype=bool)


def gains(choice: Choice, value: float, flipped: Floats) -> Floats:
    """What each project gains beside the others of `choice`, or NaN if either side has no finite value."""
    flipped = np.where(np.isfinite(flipped) & np.isfinite(value), flipped, np.nan)
    return np.where(choice, flipped - value, value - flipped)


def rank(record: Record, cheapest: Choice) -> None:
    """Try each project alone, and then as many as fit in the order of their gain per cost."""
    costs = record.values.candidates.costs
    nothing = np.zeros(len(costs), bool)
    base = record.evaluate(np.stack([nothing, cheapest]))[0]
    gain, choice = np.nan_to_num(gains(nothing, base, record.evaluate(flips(nothing)))), cheapest
    for k in np.argsort(np.arctan2(costs, gain), kind="stable"):
        if gain[k] > 0 and record.rules.allow(wider := choice | flips(nothing)[k]):
            choice = wider
    record.evaluate(np.stack([choice, _best_if_additive(record, gain)]))


def improve(record: Record) -> None:
    """Go on until no neighbour of the best choice beats it. Its flips are then all known."""
    centre = None
    while record.best is not None and record.best is not centre:
        centre, value = record.best, record.value
        gain = gains(centre, value, record.evaluate(flips(centre)))
        gain = np.where(np.isnan(gain), np.where(centre, abs(value), 0), gain)
        dropped, added = np.nonzero(centre[:, None] & ~centre[None, :])
        exchanges = flips(centre)[dropped] | np.eye(len(centre), dtype=bool)[added]
        exchanges = exchanges[np.argsort(gain[dropped] - gain[added], kind="stable")]
        allowed = exchanges[record.rules.allow(exchanges)][: _EXCHANGES * len(centre)]
        trials = np.vstack([_best_if_additive(record, gain), allowed])
        for first in range(0, len(trials), len(centre)):
            record.evaluate(trials[first : first + len(centre)])
            if record.best is not centre:
                break


def _best_if_additive(record: Record, gain: Floats) -> Choice:
    choice = record.rules.best(gain)
    assert choice is not None
    return choice
