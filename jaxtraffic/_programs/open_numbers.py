"""A traced function in a form that is the same whatever numbers it holds, and however it holds them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Each is one more argument of every loop in a solve, so a function with many would compile slowly.
_MOST_CONSTANTS = 128


def with_open_numbers(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Give each use of a float or of a closed-over array a constant of its own.

    JAX writes a Python float into the operations, names an array once however often it is met, and converts
    a weakly typed number at each use. So a new float, a copy or a tracer would each make another program.
    """
    jaxpr = closed.jaxpr
    closure = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    originals: dict[core.Var, Any] = {}  # Of the copies that differ only in being weakly typed.
    opened: dict[core.Var, Any] = {}

    def original(atom: Any) -> Any:
        return originals.get(atom, atom) if isinstance(atom, core.Var) else atom

    def use(atom: Any) -> Any:
        atom = original(atom)
        if isinstance(atom, core.Literal):
            if not jnp.issubdtype(atom.aval.dtype, jnp.floating):  # type: ignore[attr-defined]
                return atom
            value = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        elif atom in closure:
            value = _strongly_typed(closure[atom])
        else:
            return atom
        opened[variable := core.Var(atom.aval)] = value
        return variable

    equations = []
    for equation in jaxpr.eqns:
        if _changes_no_value(equation):
            originals[equation.outvars[0]] = original(equation.invars[0])
        else:
            equations.append(equation.replace(invars=list(map(use, equation.invars))))
    outputs = list(map(use, jaxpr.outvars))
    if len(opened) > _MOST_CONSTANTS:
        return closed
    general = core.Jaxpr(list(opened), jaxpr.invars, outputs, equations, jaxpr.effects, jaxpr.debug_info)
    return closed.replace(jaxpr=general, consts=list(opened.values()))


def _changes_no_value(equation: core.JaxprEqn) -> bool:
    is_conversion = equation.primitive is jax.lax.convert_element_type_p
    return is_conversion and equation.params["new_dtype"] == equation.invars[0].aval.dtype  # type: ignore[attr-defined]


def _strongly_typed(value: Any) -> Any:
    return jax.lax.convert_element_type(value, value.dtype) if getattr(value, "weak_type", False) else value
