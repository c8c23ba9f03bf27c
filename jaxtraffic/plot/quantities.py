"""The values that a map shows, and the scale on which it shows them."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._programs import is_traced
from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..labels.index import Labels, is_series
from ..model.alignment.overlay import Overlay
from ..model.alignment.zones import as_zone_array
from ..model.network import Network
from ..model.problem import Problem
from ..robust.inputs import per_link
from ..robust.result import RobustPlan
from .style import Floats

_NAMES = ("flow", "congestion", "toll", "time", "free_time")
_FEWEST_TO_CLIP = 300


@dataclass(frozen=True, eq=False)
class Quantity:
    """A value per link or zone. One that is not finite marks a closed link, or one without a value."""

    values: Floats
    label: str = ""
    unit: str = ""
    title: str = ""
    neutral: float = 0.0
    """The value at which a link is drawn thinnest."""

    def limits(self) -> tuple[float, float]:
        """The ends of the colour scale: symmetric for signed values, and without outliers on large maps."""
        offset = self.values[np.isfinite(self.values)] - self.neutral
        size = np.abs(offset[np.abs(offset) > 1e-9 * np.abs(offset).max(initial=0)])
        if not size.size:
            return self.neutral, self.neutral + 1
        reach = float(np.quantile(size, 0.995 if size.size >= _FEWEST_TO_CLIP else 1))
        signed = offset.min() < -1e-9 * reach
        return self.neutral - (reach if signed else 0.0), self.neutral + reach

    def strength(self, limits: tuple[float, float]) -> Floats:
        """How far each value is from neutral, from 0 to 1."""
        reach = max(abs(limit - self.neutral) for limit in limits)
        finite = np.where(np.isfinite(self.values), self.values, self.neutral)
        return np.minimum(np.abs(finite - self.neutral) / reach, 1)


def unwrap(source: Any) -> Any:
    """The network, problem, equilibrium or plan that `source` is or holds."""
    source = getattr(source, "equilibrium", source)
    if not isinstance(source, Network | Problem | Equilibrium | RobustPlan):
        raise InputError(f"Expected a problem, an equilibrium or a plan, not {type(source).__name__}.")
    return _concrete(source)


def network_of(source: Any) -> Network:
    return source if isinstance(source, Network) else source.network


def caveat(source: Any) -> str:
    """What a title must add so that a failed solve does not look like an answer."""
    failed = isinstance(source, Equilibrium) and not np.all(source.converged)
    return "Not converged" if failed else ""


def read_quantity(source: Any, value: Any) -> Quantity:
    """The quantity of `source` that is called `value`, or `value` itself as an array over the links."""
    if not isinstance(value, str):
        if _day_length(source) and np.shape(value) == np.shape(source.flow):
            raise InputError('These values have a row for each period. Pick one, as in eq["am"].flow.')
        return _of_links(network_of(source), value)
    if value not in _NAMES:
        raise InputError(f"A map shows {', '.join(_NAMES)} or an array over the links, not {value!r}.")
    if isinstance(source, Equilibrium):
        return _of_equilibrium(source, value)
    if isinstance(source, RobustPlan) and value == "flow":
        return Quantity(source.flow, f"Flow to zone {source.destination}", "vehicles", "Planned flow")
    if isinstance(source, Problem) and value == "free_time":
        return _times(np.asarray(source.link_time(jnp.zeros(source.network.num_links))), "Free-flow time")
    raise InputError(f"A {type(source).__name__} has no {value}. Draw the result of jt.solve(problem).")


def read_change(before: Any, after: Any, name: str, links: Overlay) -> Quantity:
    """`after` minus `before`, on the links of both."""
    if (links.edit != "kept").any() and not all(isinstance(each, Equilibrium) for each in (before, after)):
        raise InputError("Unless both are results of jt.solve, the two must have the same links.")
    first, second = read_quantity(before, name), read_quantity(after, name)
    if _day_length(before) != _day_length(after):
        raise InputError('The two do not cover the same hours. Pick a period of each, as in eq["am"].')
    old, new = links.align(first.values, second.values)
    if name == "flow":  # A link that is closed or absent has a flow too: zero.
        old, new = (
            np.where((rows < 0) | np.isinf(flow), 0, flow)
            for flow, rows in zip((old, new), links.rows, strict=True)
        )
    with np.errstate(invalid="ignore"):
        change = np.where(np.isclose(new, old, rtol=1e-9, atol=0), 0, new - old)
    label, title = (f"Change in {text[0].lower()}{text[1:]}" for text in (second.label, second.title))
    return replace(second, values=change, label=label, title=title, neutral=0.0)


def read_zone_values(network: Network, given: Any) -> Quantity:
    values = np.asarray(_concrete(as_zone_array(given, "The value to draw", network, fill=np.nan)), float)
    name = getattr(given, "name", None)
    label = name[:1].upper() + name[1:] if isinstance(name, str) else ""
    return Quantity(values, label, title=label and f"{label} by zone")


def flow_unit(eq: Equilibrium) -> str:
    return "vehicles" if np.all(np.asarray(eq.pce) == 1) else "car units"


def charges(eq: Equilibrium) -> Floats:
    """[..., class, link]: what a trip on the link alone would pay, under its cheapest tariff if any."""
    tolls = np.asarray(eq.class_tolls, float)
    if eq.tariff_tolls is None:
        return tolls
    by_tariff = np.asarray(eq.tariff_tolls, float) + np.asarray(eq.tariff_fees, float)[..., None]
    return tolls + by_tariff.min(axis=-2, keepdims=True)


def gaps_by_step(eq: Equilibrium) -> Floats:
    """[solve, step], with no gap below rounding error, so that all can go on a logarithmic axis."""
    gaps = np.asarray(eq.gap_history)
    gaps = np.maximum(np.abs(gaps), np.finfo(gaps.dtype).eps / 2).reshape(-1, gaps.shape[-1])
    return gaps[:, : np.flatnonzero(np.isfinite(gaps).any(axis=0)).max(initial=0) + 1]


def _of_links(network: Network, given: Any) -> Quantity:
    if is_series(given) and _names_zones(Labels.of(given.index), network):
        raise InputError(
            "This Series is indexed by zone, so it cannot colour links. Map it with jt.plot.zones. "
            "If its labels do mean links, say so with .rename_axis('link')."
        )
    return Quantity(per_link(given, network, "The value to draw"))


def _concrete(tree: Any) -> Any:
    if is_traced(tree):
        raise InputError("A plot needs concrete values. Draw it outside jit, vmap and grad.")
    return tree


def _names_zones(labels: Labels, network: Network) -> bool:
    """Whether a Series is indexed by zone.

    Both are often numbered from 1, so zone ids can pass for link ids.
    """
    if any(labels.subjects):
        return labels.subjects == ("zone",)
    return len(labels) != network.num_links and set(map(str, labels.keys)) == set(map(str, network.zones))


def _of_equilibrium(eq: Equilibrium, name: str) -> Quantity:
    if np.ndim(eq.gap):
        raise InputError("This is a batch. Draw one scenario, as in results[0].")
    if name == "toll":
        return _tolls(eq)
    return _over_the_day(eq, name) if eq.period_names else _hourly(eq, name)


def _hourly(eq: Equilibrium, name: str) -> Quantity:
    """For a day, the values have a row for each period."""
    time, free_time = np.asarray(eq.time, float), np.asarray(eq.free_time, float)
    if name == "flow":
        return Quantity(np.where(np.isinf(time), np.inf, eq.flow), "Flow", flow_unit(eq), "Traffic")
    if name == "congestion":
        # A delay on a link that takes no time when empty has no ratio.
        ratio = np.select([time == 0, np.isinf(time)], [1.0, np.inf], np.nan)
        np.divide(time, free_time, out=ratio, where=np.isfinite(time) & (free_time > 0))
        return Quantity(ratio, "Travel time / free-flow time", "ratio", "Congestion", neutral=1.0)
    return _times(time, "Travel time") if name == "time" else _times(free_time, "Free-flow time")


def _over_the_day(day: Equilibrium, name: str) -> Quantity:
    """The day's whole flow, or a mean over that flow, from the periods in which each link is open."""
    shown = _hourly(day, name)
    is_open = ~np.isinf(shown.values)
    weights = hours = np.asarray(day.hours, float)[:, None] * is_open
    if name == "flow":
        shown = replace(shown, unit=f"{shown.unit} in the day")
    else:
        traffic = hours * np.asarray(day.flow, float)
        weights = np.where(traffic.any(0), traffic, hours)  # An unused link is averaged over time.
        weights /= np.where(is_open.any(0), weights.sum(0), 1)
        shown = replace(shown, label=f"{shown.label}, mean over the day's traffic")
    total = (weights * np.where(is_open, shown.values, 0)).sum(0)
    return replace(shown, values=np.where(is_open.any(0), total, np.inf), title=f"{shown.title} over the day")


def _day_length(source: Any) -> float:
    """In hours, or zero for anything but a day's result."""
    return float(np.sum(np.asarray(source.hours))) if getattr(source, "period_names", ()) else 0.0


def _tolls(eq: Equilibrium) -> Quantity:
    """The highest toll on each link. It is infinite only if the link is always closed to everyone."""
    tolls = charges(eq).reshape(max(len(eq.period_names), 1), -1, eq.network.num_links)
    highest = np.where(tolls == np.inf, tolls.min(axis=(0, 1)), tolls).max(axis=(0, 1))
    varying = " or ".join(
        name
        for axis, name in ((1, "class"), (0, "period"))
        if not np.array_equal(tolls.min(axis), tolls.max(axis), equal_nan=True)
    )
    if eq.tariff_tolls is not None:
        return Quantity(highest, "Charge for a trip on this link alone", "money", "Tolls and fees")
    return Quantity(highest, f"Highest toll of any {varying}" if varying else "Toll", "money", "Tolls")


def _times(values: Floats, label: str) -> Quantity:
    return Quantity(values, label, "time units", label)
