"""Values sorted into a few ranges, each with a colour, a width and a line in the legend."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...plot.quantities import Quantity
from ...plot.style import FAINT, LINK_RAMPS, ZONE_RAMPS, Floats, Ramps, number
from .wording import MINUS

_RANGES = len(LINK_RAMPS[0])


@dataclass(frozen=True)
class Swatch:
    """One line of a legend. Its strength, from 0 to 1, sets the width and what is drawn over what."""

    label: str
    colour: str
    strength: float
    dotted: bool = False


@dataclass(frozen=True, eq=False)
class Scale:
    """Ranges on both sides of zero. A value goes with the last of `steps` that its size reaches."""

    steps: Floats
    swatches: list[Swatch]

    @classmethod
    def of_prices(cls, values: Floats, none: str) -> "Scale":
        """A scale on which every nonzero price shows.

        If there are few distinct ones, each gets its own label.
        """
        sizes = np.unique(np.abs(values[np.isfinite(values) & (values != 0)]))
        sizes = sizes[np.diff(sizes, prepend=0) > 1e-6 * sizes]  # Rounding error makes no second price.
        if len(sizes) <= _RANGES:
            labels = [number(float(f"{size:.4g}")) for size in sizes]
            return cls(sizes, _swatches(labels, [MINUS + each for each in labels], none, LINK_RAMPS))
        return cls.of(np.r_[0, even_steps(sizes)], none)

    @classmethod
    def of_gains(cls, values: Floats) -> "Scale":
        """A scale on which every gain is green and every loss brown, however slight."""
        return cls.of(np.r_[0, even_steps(values)], "No change", ZONE_RAMPS, signed=True)

    @classmethod
    def of(cls, steps: Floats, slight: str, ramps: Ramps = LINK_RAMPS, signed: bool = False) -> "Scale":
        """A scale with these steps. `slight` labels the range around zero, with `{}` for its bound."""
        slight = slight.format(number(steps[0]))
        rising = _labels(["+" * bool(signed and step) + number(step) for step in steps], "or more")
        return cls(
            steps, _swatches(rising, _labels([number(-step) for step in steps], "or less"), slight, ramps)
        )

    def classify(self, values: Floats) -> np.ndarray:
        """The position of each value's swatch."""
        values = np.nan_to_num(values)
        reached = np.searchsorted(self.steps, np.abs(values), side="right")
        return len(self.steps) - np.sign(values).astype(int) * reached


def growing_steps(values: Floats) -> Floats:
    """Steps in the series 1, 2, 5, 10, for values like flows, of which a few dwarf the rest."""
    reach = Quantity(values.ravel()).limits()[1]
    series = _round_numbers(reach)
    return series[series < reach][-_RANGES:]


def even_steps(values: Floats) -> Floats:
    """Multiples of a round number, which with zero make at most a range for each colour."""
    reach = Quantity(values.ravel()).limits()[1]
    series = _round_numbers(reach)
    steps = series[_RANGES * series >= reach][0] * np.arange(1, _RANGES)
    return steps[steps < reach]


def _round_numbers(around: float) -> Floats:
    return np.outer(10.0 ** (np.floor(np.log10(around)) + np.arange(-2, 1)), [1, 2, 5]).ravel()


def _labels(steps: list[str], beyond: str) -> list[str]:
    return [f"{near} to {far}" for near, far in pairwise(steps)] + [f"{steps[-1]} {beyond}"]


def _swatches(rising: list[str], falling: list[str], slight: str, ramps: Ramps) -> list[Swatch]:
    """From the highest range to the lowest. Fewer ranges than colours take the strongest."""
    places = range(_RANGES - len(rising), _RANGES)
    down, up = (
        [Swatch(label, ramp[k], (k + 1) / _RANGES) for label, k in zip(labels, places, strict=True)]
        for labels, ramp in zip((falling, rising), ramps, strict=True)
    )
    return [*up[::-1], Swatch(slight, FAINT, 0.0), *down]
