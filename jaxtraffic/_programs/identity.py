"""A description of a request that is the same in every process, and differs if its program could."""

import dataclasses
import hashlib
import pickle
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
# The store's key covers the source of the first, and the versions of the others.
_COVERED = (_PACKAGE, "builtins", "collections", "equinox", "jax", "jaxlib", "numpy")


class _Unknown(Exception):
    """Code that may change without the key changing."""


def identify(value: Any) -> str | None:
    """None if `value` holds something that another process could not recognise for sure."""
    try:
        return repr(_content(value))
    except _Unknown:
        return None


def _content(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str, bytes) or isinstance(value, np.dtype):
        return value
    if isinstance(value, tuple | list):
        return [_content(item) for item in value]
    if isinstance(value, frozenset):  # Its own order differs between processes.
        return "set", sorted(repr(_content(item)) for item in value)
    if isinstance(value, Mapping):
        return _content(list(value.items()))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _content(value.node_data()), _content(value.children())
    if hasattr(value, "__qualname__"):
        return _name(value)
    if dataclasses.is_dataclass(value):
        compared = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
        return _name(type(value)), _content(compared)
    if type(value).__module__.startswith("equinox") and not getattr(value, "__dict__", None):
        return _name(type(value))  # Its marker of an absent field.
    if _name(type(value)).startswith(_PACKAGE):
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    raise _Unknown


def _name(code: Any) -> str:
    module = getattr(code, "__module__", None) or ""
    if module.partition(".")[0] not in _COVERED or "<" in code.__qualname__ or hasattr(code, "__self__"):
        raise _Unknown
    return f"{module}.{code.__qualname__}"
