"""Users' functions as pytrees whose leaves are the arrays that they closed over."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .elementwise import is_elementwise
from .open_numbers import with_open_numbers

_THIS_PROCESS = os.urandom(16)
_LIBRARY_FOLDERS = tuple(
    str(Path(file).parent) + os.sep for file in (Path(__file__).parent, jax.__file__, eqx.__file__)
)
_HIGHEST_DERIVATIVE = 3  # That of a cost in the Hessian of a system optimum.


@dataclass(frozen=True)
class _Operations:
    """A jaxpr that equals any other with the same operations, so that `jit` reuses its compilation."""

    jaxpr: core.Jaxpr = field(compare=False, repr=False)
    output: Any
    fingerprint: bytes


class Hoisted(eqx.Module):
    """A function whose leaves are the arrays that it closed over."""

    constants: list[Array]
    program: _Operations = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Any:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.output, outputs)

    @property
    def is_elementwise(self) -> bool:
        """Whether each entry of the result is known to depend on that entry of the one argument alone."""
        return is_elementwise(self.program.jaxpr)

    @property
    def largest_array(self) -> int:
        """The most entries in any array that a call makes."""
        made = (atom.aval for equation in self.program.jaxpr.eqns for atom in equation.outvars)
        return max((getattr(value, "size", 1) for value in made), default=1)

    def uses(self, *operations: str) -> bool:
        """Whether the printed operations mention any of these."""
        text = str(self.program.jaxpr)
        return any(name in text for name in operations)


def hoist(function: Callable[..., Any], *examples: PyTree, floats: bool = False) -> Hoisted:
    """Trace `function` for arguments shaped like `examples`, and make its closure explicit.

    Custom derivative and batching rules see only explicit arguments. And a new lambda over new arrays
    becomes the same program with new leaves, so it does not compile again. With `floats`, that also holds
    for new Python floats, which the compiler then cannot fold.
    """
    # A fresh wrapper defeats JAX's trace cache, which would miss a change to a global or a closure cell.
    closed, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    if floats:
        closed = with_open_numbers(closed)
    digest = hashlib.sha256()
    for part in _fingerprint(closed.jaxpr, _HIGHEST_DERIVATIVE):
        digest.update(part)
    operations = _Operations(closed.jaxpr, jax.tree.structure(output), digest.digest())
    return Hoisted(list(closed.consts), operations)


def _fingerprint(jaxpr: core.Jaxpr, derivatives: int) -> Iterator[bytes]:
    text = str(jaxpr)
    yield text.encode() + _THIS_PROCESS * (" at 0x" in text)
    yield from _embedded_values(jaxpr, derivatives)


def _embedded_values(jaxpr: core.Jaxpr, derivatives: int) -> Iterator[bytes]:
    """What a jaxpr depends on that its printed form may leave out."""
    for equation in jaxpr.eqns:
        yield from (_as_bytes(atom.val) for atom in equation.invars if isinstance(atom, core.Literal))
        if "callback" in equation.params:
            yield _as_bytes(equation.params["callback"])
        for parameter in jax.tree.leaves(equation.params):
            inner = getattr(parameter, "jaxpr", parameter)
            if isinstance(inner, core.Jaxpr):
                yield from map(_as_bytes, getattr(parameter, "consts", ()))
                yield from _embedded_values(inner, derivatives)
        if derivatives and _has_users_rule(equation):
            yield from _rule_fingerprint(jaxpr, equation, derivatives - 1)
    yield from (_as_bytes(atom.val) for atom in jaxpr.outvars if isinstance(atom, core.Literal))


def _has_users_rule(equation: core.JaxprEqn) -> bool:
    if not equation.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
        return False
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params.get("bwd")
    source = getattr(getattr(rule, "debug_info", None), "func_filename", None) or ""
    return not source.startswith(_LIBRARY_FOLDERS)


def _rule_fingerprint(within: core.Jaxpr, equation: core.JaxprEqn, derivatives: int) -> Iterator[bytes]:
    """A custom derivative rule is no part of the printed jaxpr, so trace what it does."""
    inputs = list(dict.fromkeys(atom for atom in equation.invars if isinstance(atom, core.Var)))
    unnamed = within.debug_info._replace(arg_names=None, result_paths=None)
    alone = core.Jaxpr((), inputs, equation.outvars, [equation], equation.effects, unnamed)

    def pulled_back(*args: Array) -> Any:
        outputs, pull_back = jax.vjp(partial(jax.core.eval_jaxpr, alone, ()), *args)
        return pull_back(outputs)

    try:
        closed = jax.make_jaxpr(pulled_back)(*(variable.aval for variable in inputs))
    except Exception:  # A rule that cannot be seen is taken to be new.
        yield os.urandom(16)
    else:
        yield from map(_as_bytes, closed.consts)
        yield from _fingerprint(closed.jaxpr, derivatives)


def _as_bytes(value: Any) -> bytes:
    """A tracer, a random key or a function has only its identity, which holds within this process."""
    with suppress(TypeError):
        if (array := np.asarray(value)).dtype != object:
            return array.tobytes()
    return _THIS_PROCESS + str(id(value)).encode()
