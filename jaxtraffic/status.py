"""How a solve ended, as a value that passes through `jit` and `vmap`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from ._programs import is_traced

# A status's code is its position here, so new ones go at the end.
_MESSAGES = {
    "converged": "the tolerance was met",
    "max_steps": "the step limit was reached; raise max_steps or loosen the tolerance",
    "stalled": "progress stopped short of the tolerance, which may be finer than rounding allows",
    "not_finite": "a value was NaN or infinite; check the inputs and the function's domain",
    "no_solution": "no solution was found, and the problem appears to have none",
    "unreachable": "some trips have no open route; open one, or pass unreachable='skip'",
    "negative_cost": "a link's cost is negative; raise its toll",
    "invalid_input": "an input is out of range; solve outside jit and vmap to see which",
    "infeasible": "no point was found that meets the constraints; relax them, or search for longer",
    "unbounded": "the objective keeps improving as the variables grow; bound them",
    "max_evaluations": "the evaluations ran out; raise max_evaluations, or start again from this point",
    "max_seconds": "the time ran out; raise max_seconds, or start again from this point",
    "interrupted": "the search was interrupted",
    "diverges": (
        "the sum over all routes diverges, as loops are too cheap; raise theta, close zones to through "
        "traffic, or use routes='efficient'"
    ),
    "no_split": "link flows converged, but not the classes' shares of tied routes; try a tighter gap",
    "dominated": (
        "a few links cost so much more than the others that rounding hides whether those are in "
        "equilibrium; correct their capacity or cost"
    ),
    "unproven": "the search ended without a proof that its choice is the best",
}
_NAMES = tuple(_MESSAGES)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Status:
    """How a solve or a search ended. Compare it with a name, as in `status == "stalled"`, or print it.

    The names are `converged`, `max_steps`, `stalled`, `not_finite`, `no_solution`, `unreachable`,
    `negative_cost`, `invalid_input`, `infeasible`, `unbounded`, `max_evaluations`, `max_seconds`,
    `interrupted`, `diverges`, `no_split`, `dominated` and `unproven`. A batch's status can be indexed and
    iterated over. A search runs outside `jit`, so its status is also a string: the name.
    """

    _code: Int[Array, "*batch"]

    @property
    def name(self) -> Any:
        """The name, or an array of names for a batch."""
        names = np.array(_NAMES, object)
        return names[np.asarray(self._code)]

    @property
    def message(self) -> Any:
        """The reason and a remedy, or an array of them for a batch."""
        messages = np.array(list(_MESSAGES.values()), object)
        return messages[np.asarray(self._code)]

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str | Status):
            return NotImplemented
        return self._code == _code_of(other)

    def __ne__(self, other: object) -> Any:
        if not isinstance(other, str | Status):
            return NotImplemented
        return self._code != _code_of(other)

    def __getitem__(self, index: Any) -> "Status":
        require_in_range(index, len(self._code))
        return Status(self._code[index])

    def __len__(self) -> int:
        return len(self._code)

    def __iter__(self) -> Any:
        return (Status(code) for code in self._code)

    def __repr__(self) -> str:
        if is_traced(self._code) or not isinstance(self._code, jax.Array | np.ndarray):
            return f"Status({self._code})"
        if self._code.ndim == 0:
            return f"{self.name}: {self.message}"
        codes, counts = np.unique(self._code, return_counts=True)
        return ", ".join(f"{count} {_NAMES[code]}" for code, count in zip(codes, counts, strict=True))


class StatusName(str, Status):  # type: ignore[misc]
    """A `Status` that is known outside `jit`, and so can also be its name wherever a string is wanted."""

    def __init__(self, name: str):
        object.__setattr__(self, "_code", np.int32(_code_of(str(name))))


def first_status(*, otherwise: str | Status, **conditions: ArrayLike) -> Status:
    """The first named status whose condition holds."""
    code = jnp.asarray(_code_of(otherwise), jnp.int32)
    for name, holds in reversed(conditions.items()):
        code = jnp.where(holds, _code_of(name), code)
    return Status(code)


def require_in_range(index: Any, size: int) -> None:
    """JAX clamps an index that is out of range, which would pass one member of a batch off as another."""
    if not is_traced(index) and not isinstance(index, tuple | slice):
        np.arange(size)[np.asarray(index)]


def _code_of(status: str | Status) -> Any:
    if isinstance(status, Status):
        return status._code
    if status not in _NAMES:
        raise ValueError(f"No status is called {status!r}. The names are {', '.join(_NAMES)}.")
    return _NAMES.index(status)


def nan_unless(holds: ArrayLike, values: PyTree) -> PyTree:
    """`values`, or NaN in every entry. It is a product, so their derivatives become NaN too."""
    return jax.tree.map(lambda each: each * jnp.where(holds, 1, jnp.nan).astype(each.dtype), values)
