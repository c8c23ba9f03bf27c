"""The user's function, compiled once and evaluated at one point or at a batch of them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from .._programs import Hoisted, hoist, is_traced, quick_jit
from ..errors import InputError
from .constraints.penalty import Penalty, breaches
from .geometry.curvature import Vector
from .geometry.limits import Flattener

Stateful = Callable[[PyTree, PyTree], tuple[Any, PyTree]]
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_NO_GRADIENT = (
    "JAX cannot trace the objective or a constraint, so it has no gradient. Write it with "
    'jax.numpy and without Python conditions on its argument, or pass method="dfo".'
)
_TRACED = "The objective uses a traced value. A search runs outside jit, vmap and grad."


class Constrained(NamedTuple):
    """What a function with constraints returns in place of its value."""

    value: Any
    inequalities: Any
    equalities: Any


class Evaluation(NamedTuple):
    """What is known of one point.

    Attributes:
        value: The objective as minimised. It is NaN if a constraint is.
        gradient: That of the objective with the penalty that was given, or None without gradients.
        state: The state to go on from: the old one after a failure.
        constraints: The inequalities, then the equalities.
        violation: Their largest violation.
    """

    value: float
    gradient: Vector | None
    state: PyTree
    constraints: Vector
    violation: float


class Objective:
    """`function(x, state) -> (value, state)` over flat vectors, negated if it is to be maximised.

    If `fused`, it is traced once and compiled whole. Otherwise each evaluation calls it under `jax.grad`
    without `jit`. That costs some milliseconds, but a solve inside it reuses programs already compiled.

    Attributes:
        is_equality: For each entry of the constraints, or None if the value is not `Constrained`.
    """

    def __init__(
        self,
        function: Stateful,
        layout: Flattener,
        x0: Vector,
        state: PyTree,
        *,
        sign: float,
        differentiate: bool,
        fused: bool,
        constrained: bool,
    ):
        self.function, self.layout, self.sign = function, layout, sign
        self.differentiate = differentiate
        # A Python number is weakly typed, so the second call, which gets an array, would compile again.
        self.state = jax.tree.map(_strongly_typed, state)
        self.x0 = x0
        self.is_equality: NDArray[np.bool_] | None = None
        self.is_compiled = fused and self.compiled is not None
        if constrained and not self.is_compiled:  # Only a call can show how many entries there are.
            self._flat(x0.copy(), self.state)

    @cached_property
    def compiled(self) -> Hoisted | None:
        """The traced function, or None if it cannot be traced and need not be."""
        try:
            compiled = hoist(self._flat, jnp.asarray(self.x0), self.state)
        except _UNTRACEABLE as error:
            if self.differentiate:
                raise InputError(_NO_GRADIENT) from error
            return None
        if is_traced(compiled):
            raise InputError(_TRACED)
        return jax.device_put(compiled)

    def __call__(self, x: Vector, state: PyTree, penalty: Penalty | None = None) -> Evaluation:
        if self.is_compiled:
            outputs = _evaluate_fused(self.compiled, jnp.asarray(x), state, penalty, self.differentiate)
        else:
            try:
                # Splitting the vector first keeps the slices, one operation each, out of the derivative.
                variables = self.layout.unflatten(x.copy())
                outputs = _evaluate(self._checked, variables, state, penalty, self.differentiate)
            except _UNTRACEABLE as error:
                raise InputError(_NO_GRADIENT) from error
        value, constraints, gradient, new_state = outputs
        if is_traced(value):
            raise InputError(_TRACED)
        return self._read(value, constraints, gradient, new_state if np.isfinite(value) else state)

    def batch(
        self, xs: Any, states: PyTree, penalties: list[Penalty | None]
    ) -> tuple[list[Evaluation], PyTree]:
        """Evaluate each row of `xs`. The new states are returned stacked, not inside the evaluations."""
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *penalties)
        *columns, states = _evaluate_batch(self.compiled, xs, states, stacked)
        rows = zip(*map(np.asarray, columns), strict=True)
        return [self._read(value, entries, gradient, None) for value, entries, gradient in rows], states

    def traceable(self, penalty: Penalty | None) -> Callable[[Any], Array]:
        """The value with `penalty` as a function of the flat vector, from the first state. It is a pytree."""
        function = self.compiled if self.is_compiled else jax.tree_util.Partial(self._flat)
        return jax.tree_util.Partial(_merit_alone, function, self.state, penalty)

    @cached_property
    def batches_well(self) -> bool:
        """Whether `vmap` over starts pays.

        On a CPU it does not with a `while_loop`, where all wait for the slowest.
        """
        if not (self.is_compiled and self.differentiate) or self.compiled is None:
            return False
        if jax.default_backend() != "cpu":
            return True
        return not self.compiled.uses("while[", "callback")

    def _read(self, value: Any, constraints: Any, gradient: Any, state: PyTree) -> Evaluation:
        if gradient is not None:
            gradient = np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(gradient)])
        constraints = np.asarray(constraints, float)
        violation = breaches(constraints, self.is_equality).max() if len(constraints) else 0.0
        return Evaluation(float(value), gradient, state, constraints, float(violation))

    def _flat(self, x: Any, state: PyTree) -> tuple[Array, Array, PyTree]:
        return self._checked(self.layout.unflatten(x), state)

    def _checked(self, variables: PyTree, state: PyTree) -> tuple[Array, Array, PyTree]:
        value, new_state = self.function(variables, state)
        inequalities = equalities = np.zeros(0)
        if isinstance(value, Constrained):
            value, inequalities, equalities = value
            self.is_equality = np.arange(len(inequalities) + len(equalities)) >= len(inequalities)
        if not eqx.is_array_like(value) or np.size(value) != 1:
            found = f"shape {np.shape(value)}" if eqx.is_array(value) else type(value).__name__
            raise InputError(f"The objective must return one number, not {found}.")
        if jax.tree.map(np.shape, jax.tree.leaves(new_state)) != jax.tree.map(
            np.shape, jax.tree.leaves(state)
        ):
            raise InputError("The objective must return a state with the same shapes as the one it is given.")
        new_state = jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(new_state))
        value = value if isinstance(value, jax.Array) else np.asarray(value, float)
        return *_as_minimised(self.sign, value, inequalities, equalities), new_state


@partial(jax.jit, static_argnums=0)
def _as_minimised(sign: float, value: Any, inequalities: Any, equalities: Any) -> tuple[Array, Array]:
    """The value, which is NaN if a constraint fails, and all the constraints as one vector."""
    value = sign * jnp.asarray(value, float).reshape(())
    constraints = jnp.concatenate([inequalities, equalities])
    # An inequality may be slack without limit, as under an infinite cap.
    violations = breaches(constraints, np.arange(len(constraints)) >= len(inequalities))
    return jnp.where(jnp.isfinite(violations).all(), value, jnp.nan), constraints


def read_entries(entries: PyTree, name: str) -> Array:
    """What a constraint function returned, as one vector in the order of its leaves."""
    leaves = [np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf for leaf in jax.tree.leaves(entries)]
    if entries is None or not all(eqx.is_array_like(leaf) and np.isrealobj(leaf) for leaf in leaves):
        raise InputError(f"{name} must return real numbers, not {type(entries).__name__}.")
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in leaves):
        raise InputError(f"{name} must return numbers, not True or False. Write a - b for a <= b or a == b.")
    return jnp.concatenate([jnp.zeros(0), *(jnp.asarray(leaf, float).ravel() for leaf in leaves)])


def _strongly_typed(leaf: Any) -> Array:
    return leaf if isinstance(leaf, jax.Array) and not leaf.weak_type else jnp.asarray(np.asarray(leaf))


_penalised = jax.jit(Penalty.merit)


def _merit(function: Any, state: PyTree, penalty: Penalty | None, x: PyTree) -> tuple[Array, Any]:
    value, constraints, state = function(x, state)
    return value if penalty is None else _penalised(penalty, value, constraints), (value, constraints, state)


def _merit_alone(*arguments: Any) -> Array:
    return _merit(*arguments)[0]


def _evaluate(
    function: Any, x: Any, state: PyTree, penalty: Penalty | None, differentiate: bool
) -> tuple[Array, Array, PyTree, PyTree]:
    """However many constraints there are, one reverse pass gives the only gradient that is needed."""
    if differentiate:
        gradient, outputs = jax.grad(partial(_merit, function, state, penalty), has_aux=True)(x)
    else:
        gradient, outputs = None, function(x, state)
    value, constraints, state = outputs
    return value, constraints, gradient, state


_evaluate_fused = quick_jit(_evaluate, static_argnums=4)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _evaluate_batch(function: Any, x: Array, state: PyTree, penalty: Penalty | None) -> tuple[Any, ...]:
    value, constraints, gradient, new_state = _evaluate(function, x, state, penalty, True)
    kept = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(value), new, old), new_state, state)
    return value, constraints, gradient, kept
