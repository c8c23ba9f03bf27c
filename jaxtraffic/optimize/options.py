"""The keywords of a search, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from .methods.base import Minimizer, can_batch
from .methods.bundle import Bundle
from .methods.dfo import DerivativeFree
from .methods.projected import Projected
from .objective import Constrained, read_entries

_METHODS = {"bundle": Bundle(), "dfo": DerivativeFree()}


@dataclass(frozen=True)
class SearchOptions:
    """The keywords that `minimize` and everything built on it accept."""

    method: Any = "bundle"
    starts: int = 1
    seed: int = 0
    A: Any = None
    b: Any = None
    A_eq: Any = None
    b_eq: Any = None
    scale: PyTree = None
    tol: float | None = None
    max_evaluations: int | None = None
    max_seconds: float | None = None
    progress: bool = False
    batch: bool | None = None
    constraints: Callable[..., PyTree] | None = None
    equalities: Callable[..., PyTree] | None = None

    @classmethod
    def read(cls, **given: Any) -> "SearchOptions":
        names = [field.name for field in fields(cls)]
        if unknown := given.keys() - names:
            raise InputError(
                f"Unknown option {', '.join(sorted(unknown))}. A search takes {', '.join(names)}."
            )
        return cls(**given)

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", _read_method(self.method))
        for name in ("constraints", "equalities"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise InputError(
                    f"{name} must be one function that returns all the entries, "
                    f"not {type(getattr(self, name)).__name__}."
                )
        require_count("starts", self.starts, least=1)
        require_count("seed", self.seed, least=0)
        if self.max_evaluations is not None:
            require_count("max_evaluations", self.max_evaluations, least=1)
        for name in ("tol", "max_seconds"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) >= 0):
                raise InputError(f"{name} must be a number, zero or more, not {value!r}.")
        if self.batch and not can_batch(self.method):
            raise InputError(
                'This method runs its starts in turn, as does method="dfo" and any that uses no gradient or '
                "does not yield its points. Leave out batch."
            )

    @property
    def constrained(self) -> bool:
        return self.constraints is not None or self.equalities is not None

    def with_constraints(self, value: Any, *arguments: Any) -> Any:
        """What a search evaluates: the objective's `value`, with the constraints at `arguments` if any."""
        if not self.constrained:
            return value
        entries = (
            read_entries(function(*arguments), name) if function is not None else np.empty(0)
            for name, function in [("constraints", self.constraints), ("equalities", self.equalities)]
        )
        return Constrained(value, *entries)


def _read_method(method: Any) -> Minimizer:
    if isinstance(method, Minimizer):
        return method
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]
    if hasattr(method, "init") and hasattr(method, "update"):
        return Projected(method)
    raise InputError(
        'method must be "bundle", "dfo", an optimizer like optax.adam(0.1) or an instance of a subclass of '
        f"jt.Minimizer, not {method!r}."
    )


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def read_solver_options(given: Mapping[str, Any] | None, names: tuple[str, ...]) -> dict[str, Any]:
    """The keywords to hand to the solver of each equilibrium."""
    if given is not None and not (isinstance(given, Mapping) and given.keys() <= set(names)):
        raise InputError(f"solver_options must be a dict with any of {', '.join(names)}, not {given!r}.")
    return dict(given or {})
