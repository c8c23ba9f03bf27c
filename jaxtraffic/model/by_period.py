"""Values that users give by period, as a dict or Series keyed by the periods' names."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from ..errors import InputError, naming
from ..labels.index import is_labelled, is_series
from .values import as_floats


def is_keyed_by(values: Any, names: Sequence[str]) -> bool:
    """Whether `values` is a dict or Series with any of `names` among its keys."""
    is_keyed = isinstance(values, Mapping) or is_series(values)
    return is_keyed and any(isinstance(key, str) and key in names for key, _ in values.items())


def in_period_order(values: Any, names: Sequence[str], name: str, fill: Any = None) -> list[Any]:
    """The values of a dict or Series keyed by period, with `fill` for a period that it leaves out."""
    given = dict(values.items())
    if strangers := [key for key in given if key not in names]:
        periods = f"the periods are {list(names)}" if names else "the problem has no periods"
        raise InputError(f"{name} names the period {strangers[0]!r}, but {periods}.")
    if len(given) < len(values):
        raise InputError(f"{name} lists a period twice. List it once.")
    return [given.get(period, fill) for period in names]


def number_by_period(values: Any, name: str, advice: str) -> Any:
    """A number, or a dict with one for each of some periods."""
    if isinstance(values, Mapping) or (is_series(values) and is_labelled(values)):
        return {period: number_by_period(each, name, advice) for period, each in values.items()}
    if (number := as_floats(values, name)).ndim:
        raise InputError(
            f"{name} has shape {number.shape}. It must be a number, or a dict by period: {advice}."
        )
    return number


def value_during(values: Any, period: str, otherwise: float) -> Any:
    return values.get(period, as_floats(otherwise)) if isinstance(values, dict) else values


def in_period(name: str) -> AbstractContextManager[None]:
    return naming(f"In period {name}")
