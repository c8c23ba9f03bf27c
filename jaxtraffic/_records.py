"""Making pytrees: of the solver's own records, and of users' functions."""

from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, dataclass_transform

import equinox as eqx
import jax
from jaxtyping import PyTree


def static(*, default: Any = MISSING) -> Any:
    """A field that is part of a record's structure, and no leaf."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Record:
    """A subclass is a frozen dataclass and a pytree. Its methods are plain: they close over its leaves.

    What users hold is an Equinox module instead. Its checks would add a tenth to a small network's solve.
    """

    def __init_subclass__(cls) -> None:
        declared = fields(dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        leaves = [each.name for each in declared if not each.metadata]
        statics = [each.name for each in declared if each.metadata]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(record).__getitem__
            return list(map(values, leaves)), tuple(map(values, statics))

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip(leaves + statics, (*children, *structure), strict=True))
            return record

        # With `register_dataclass`, two classes with as many fields would have equal structures.
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


class _Opaque(eqx.Module):
    """A callable that is not a pytree of arrays, held as static data."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


def as_pytree(function: Callable[..., Any]) -> Any:
    """`function` in a form that `jax.jit` accepts as part of an argument."""
    if all(eqx.is_array_like(leaf) for leaf in jax.tree.leaves(function)):
        return function
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)):
        return _Opaque(function)
    return jax.tree_util.Partial(_call_combined, *_partition(function))


def _partition(function: PyTree) -> tuple[PyTree, _Opaque]:
    arrays, rest = eqx.partition(function, eqx.is_array)
    return arrays, _Opaque(lambda leaves: eqx.combine(leaves, rest))


def _call_combined(arrays: PyTree, rebuild: _Opaque, *args: Any) -> Any:
    return rebuild(arrays)(*args)
