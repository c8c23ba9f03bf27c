"""Telling from a function's operations whether each entry of its result depends on one entry alone."""

from collections.abc import Sequence

from jax.extend import core

_ELEMENTWISE = frozenset(
    [
        "abs",
        "acos",
        "acosh",
        "add",
        "add_any",
        "and",
        "asin",
        "asinh",
        "atan",
        "atan2",
        "atanh",
        "cbrt",
        "ceil",
        "clamp",
        "convert_element_type",
        "copy",
        "cos",
        "cosh",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "floor",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "lgamma",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rem",
        "round",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "xor",
    ]
)
_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call"})


def is_elementwise(jaxpr: core.Jaxpr, dependent: Sequence[bool] = (True,)) -> bool:
    """Whether only elementwise operations touch the `dependent` arguments.

    False proves nothing, and costs only speed: the general solver is right for every function.
    """
    touched = {variable for variable, depends in zip(jaxpr.invars, dependent, strict=True) if depends}
    for equation in jaxpr.eqns:
        inputs = [isinstance(atom, core.Var) and atom in touched for atom in equation.invars]
        if not any(inputs):
            continue
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            if not is_elementwise(getattr(inner, "jaxpr", inner), inputs):
                return False
        elif equation.primitive.name not in _ELEMENTWISE:
            return False
        touched.update(equation.outvars)
    return True
