"""The user's function, compiled once and evaluated at one point or at a batch of them."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from .._programs import Hoisted, hoist, is_staging, is_traced, quick_jit
from ..errors import InputError
from .constraints.penalty import MOST_LINEARISED, Penalty, breaches
from .geometry.curvature import Matrix, Vector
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
        jacobian: Under an exact penalty, the gradients of the entries nearest to violation, with NaN for the
            others. `gradient` is then that of the objective alone.
    """

    value: float
    gradient: Vector | None
    state: PyTree
    constraints: Vector
    violation: float
    jacobian: Matrix | None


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
        value, constraints, slopes, new_state = outputs
        if is_traced(value):
            raise InputError(_TRACED)
        return self._read(value, constraints, slopes, penalty, new_state if np.isfinite(value) else state)

    def batch(
        self, xs: Any, states: PyTree, penalties: list[Penalty | None]
    ) -> tuple[list[Evaluation], PyTree]:
        """Evaluate each row of `xs`. The new states are returned stacked, not inside the evaluations."""
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *penalties)
        *columns, states = _evaluate_batch(self.compiled, xs, states, stacked)
        columns, results = jax.tree.map(np.asarray, columns), []
        for row, penalty in enumerate(penalties):
            value, constraints, slopes = jax.tree.map(itemgetter(row), columns)
            results.append(self._read(value, constraints, slopes, penalty, None))
        return results, states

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

    def _read(
        self, value: Any, constraints: Any, slopes: Any, penalty: Penalty | None, state: PyTree
    ) -> Evaluation:
        constraints, gradient, jacobian = np.asarray(constraints, float), None, None
        if slopes is not None:
            gradient, *rows = (
                np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(row)])
                for row in slopes.gradients
            )
            if penalty and penalty.is_exact:
                jacobian = np.full((len(constraints), len(gradient)), np.nan)
                jacobian[np.asarray(slopes.entries)] = rows
        violation = breaches(constraints, self.is_equality).max() if len(constraints) else 0.0
        return Evaluation(float(value), gradient, state, constraints, float(violation), jacobian)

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


def _merit_alone(function: Any, state: PyTree, penalty: Penalty | None, x: PyTree) -> Array:
    value, constraints, _ = function(x, state)
    return value if penalty is None else penalty.merit(value, constraints)


class _Slopes(NamedTuple):
    """The merit's gradient. Under an exact penalty: the objective's, and then those of the `entries`."""

    gradients: Any
    entries: Array | None


@jax.jit
def _terms(penalty: Penalty, value: Array, constraints: Array) -> tuple[Array, Array]:
    """The values whose gradients make up `_Slopes`, and its entries."""
    nearness = penalty.weights * jnp.where(penalty.is_equality, jnp.abs(constraints), constraints)
    entries = jnp.argsort(-nearness)[:MOST_LINEARISED]
    first = jnp.where(penalty.is_exact, value, penalty.merit(value, constraints))
    return jnp.append(first, constraints[entries]), entries


def _evaluate(
    function: Any, x: Any, state: PyTree, penalty: Penalty | None, differentiate: bool
) -> tuple[Array, Array, _Slopes | None, PyTree]:
    """The value, the constraints, the gradients and the new state."""
    if not differentiate:
        value, constraints, state = function(x, state)
        return value, constraints, None, state

    def terms(x: PyTree) -> tuple[Array, Any]:
        value, constraints, _ = outputs = function(x, state)
        values, entries = (value, None) if penalty is None else _terms(penalty, value, constraints)
        return values, (outputs, entries)

    values, pull_back, ((value, constraints, state), entries) = jax.vjp(terms, x, has_aux=True)
    if penalty is None:
        return value, constraints, _Slopes([pull_back(np.ones((), value.dtype))], None), state
    units = np.eye(len(values), dtype=value.dtype)
    if is_staging():  # A loop compiles the reverse pass once.
        gradients = jax.lax.fori_loop(
            0,
            jnp.where(penalty.is_exact, len(units), 1),
            lambda row, found: found.at[row].set(*pull_back(jnp.asarray(units)[row])),
            jnp.zeros((len(units), len(x))),
        )
    else:
        gradients = [pull_back(unit) for unit in units[: len(units) if penalty.is_exact else 1]]
    return value, constraints, _Slopes(list(gradients), entries), state


_evaluate_fused = quick_jit(_evaluate, static_argnums=4)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _evaluate_batch(function: Any, x: Array, state: PyTree, penalty: Penalty | None) -> tuple[Any, ...]:
    value, constraints, slopes, new_state = _evaluate(function, x, state, penalty, True)
    kept = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(value), new, old), new_state, state)
    return value, constraints, slopes, kept
