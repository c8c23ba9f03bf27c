"""Which results can be compared, and what a reader should know about how they were found."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._programs import is_traced
from ..design.bilevel import Design
from ..design.first_best import FirstBestTolls
from ..equilibrium.result import Equilibrium, demand_functions
from ..equilibrium.user_functions import explicit_demand
from ..errors import InputError, listing
from .accounts import Accounts, is_same

EVERYONE = "all"
_CUT_SHORT = ("max_evaluations", "max_seconds", "interrupted")


def usable(source: Any, role: str) -> Equilibrium:
    """The converged equilibrium, or batch of them, that `source` is or holds."""
    result = getattr(source, "equilibrium", source)
    if not isinstance(result, Equilibrium):
        raise InputError(f"{role} must be a result of jt.solve or a design, not {type(source).__name__}.")
    if is_traced(result):
        raise InputError("A comparison needs concrete values. Make it outside jit, vmap and grad.")
    if np.ndim(result.gap) > 1:
        raise InputError(f"{role} is a batch of batches. Pick one first, as in results[0].")
    if failed := np.flatnonzero(~np.asarray(result.converged)).tolist():
        which = f"failed in scenario {listing(failed, len(failed))}" if np.ndim(result.gap) else "failed"
        raise InputError(
            f"{role} is a solve that {which}, so it cannot be compared. Status {result.status!r}."
        )
    if result.origin_surplus is None:
        raise InputError(f"{role} holds no surplus by origin. Solve its problem again, with it as start.")
    return result


def aligned_accounts(first: Any, second: Any) -> tuple[Accounts, Accounts]:
    """The accounts of two results or designs, with classes and zones in the order of the second."""
    before, after = usable(first, "before"), usable(second, "after")
    if np.shape(before.gap) != np.shape(after.gap):
        sizes = (f"a batch of {len(eq.gap)}" if np.ndim(eq.gap) else "one result" for eq in (before, after))
        raise InputError(f"The two must cover the same scenarios, but they are {' and '.join(sizes)}.")
    zones, names = after.network.zones.tolist(), class_names(after)
    _require_same("zones", before.network.zones.tolist(), zones)
    _require_same("classes", before.class_names, after.class_names)
    _require_same("periods", before.period_names, after.period_names)
    if EVERYONE in names and len(names) > 1:
        raise InputError(f"A class is called {EVERYONE!r}, as the total of the classes is. Rename it.")
    old, new = (
        Accounts(
            each,
            np.array([class_names(each).index(n) for n in names]),
            each.network.zone_index(zones),
            _demand_functions(source, each),
            after.period_names,
            _exchange_rate(each, other),
        )
        for source, each, other in ((first, before, after), (second, after, before))
    )
    for period, was, now in zip(after.period_names, old.hours, new.hours, strict=True):
        if not is_same(was, now):
            raise InputError(
                f"Period {period} has {was:g} hours before, and {now:g} after. Give it the same."
            )
    return old, new


def class_names(result: Equilibrium) -> tuple[str, ...]:
    return result.class_names or (EVERYONE,)


def search_notes(**sources: Any) -> Iterator[str]:
    """For each design whose search did not converge, how it ended."""
    for role, source in sources.items():
        if isinstance(source, Design | FirstBestTolls) and not source.converged:
            reason = f"({source.status}: {getattr(source, 'message', source.status.message)})"
            if source.status == "infeasible":
                yield f"The design {role} does not meet its constraints {reason}."
            else:
                ending = "was cut short" if source.status in _CUT_SHORT else "did not converge"
                yield f"The search for the design {role} {ending}, so a better one may exist {reason}."


def _exchange_rate(result: Equilibrium, other: Equilibrium) -> float:
    """The factor on a result's money. One without tolls, classes or a value of time takes the other's."""
    own, others = (np.ravel(np.asarray(each.value_of_time)) for each in (result, other))
    states_none = not result.class_names and np.all(own == 1) and not np.any(np.asarray(result.revenue))
    return float(others[0]) if states_none and np.any(np.asarray(other.class_tolls)) else 1.0


def _demand_functions(source: Any, result: Equilibrium) -> tuple[Any, ...]:
    """Each class's demand function. A design's equilibrium has lost them in `jit`, so its problem is used."""
    if not isinstance(source, Design):
        return demand_functions(result)
    zones, dtype = result.network.num_zones, result.flow.dtype
    hours = [source.problem.during(name) for name in result.period_names] or [source.problem]
    demands = (users.demand for hour in hours for users in hour._users)
    return tuple(explicit_demand(each, zones, dtype) if callable(each) else None for each in demands)


def _require_same(kind: str, before: Sequence[Any], after: Sequence[Any]) -> None:
    shared, strays = set(map(str, before)) & set(map(str, after)), []
    for role, ids in (("before", before), ("after", after)):
        if own := [repr(each) for each in ids if str(each) not in shared]:
            strays.append(f"only {role} has {listing(own, len(own))}")
    if strays:
        raise InputError(f"The two results must have the same {kind}, but {', and '.join(strays)}.")
