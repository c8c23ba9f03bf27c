"""A user's function keeps its values and derivatives when its numbers become arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtraffic._programs import hoist

FLOW = np.array([0.0, 0.5, 2.0])
CAPACITY = np.array([1.0, 2.0, 3.0])


def opened(function):
    return hoist(function, FLOW, floats=True)


def form(function):
    """All that decides which program a solve runs."""
    hoisted = opened(function)
    return jax.tree.structure(hoisted), [jax.typeof(each) for each in hoisted.constants]


def delay(weight, capacity=CAPACITY, again=CAPACITY):
    return lambda flow: again + weight * (flow / capacity) ** 4.0 + jnp.maximum(flow, weight)


def test_the_form_is_the_same_however_a_number_is_held():
    forms = [form(delay(each)) for each in (0.15, 0.5, np.float64(2), jnp.asarray(0.3), jnp.ones(()))]
    jax.grad(lambda weight: forms.append(form(delay(weight))) or 0.0)(0.15)
    forms.append(form(delay(0.15, again=CAPACITY + 1)))
    assert forms == forms[:1] * 7


def ramp(slope):
    function = jax.custom_jvp(lambda flow: slope * flow)
    function.defjvp(lambda flow, change: (slope * flow[0], slope * change[0]))
    return function


FUNCTIONS = {
    "operand": delay,
    "exponent": lambda number: lambda flow: (1 + flow) ** number,
    "whole exponent": lambda number: lambda flow: flow ** int(number),
    "within jit": lambda number: jax.jit(lambda flow: number * flow),
    "within a rule": ramp,
    "start of a loop": lambda number: lambda flow: flow * jax.lax.fori_loop(0, 3, lambda _, x: x * x, number),
    "branch": lambda number: lambda flow: jax.lax.cond(number > 2, jnp.sin, lambda x: number * x, flow),
    "rounded": lambda number: lambda flow: (flow + number).astype("float16").astype(float),
    "result": lambda number: lambda flow: jnp.asarray(number),
}


@pytest.mark.parametrize("make", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_program_that_is_reused_gives_the_new_functions_values_and_slopes(make):
    def value_and_slope(function):
        return jax.jvp(function, (FLOW,), (np.ones(3),))

    compiled = jax.jit(value_and_slope)
    for number in (1.0, 3.3, 2.1):
        expected = value_and_slope(make(number))
        np.testing.assert_allclose(compiled(opened(make(number))), expected, rtol=1e-14)


@given(st.floats(0.1, 5), st.floats(1, 6))
def test_the_derivative_by_a_number_adds_up_its_uses(weight, power):
    def total(weight):
        return opened(lambda flow: weight * flow**power + weight * weight)(FLOW).sum()

    assert jax.grad(total)(weight) == pytest.approx((FLOW**power).sum() + 6 * weight, rel=1e-13)


def test_a_function_with_very_many_floats_keeps_them():
    def series(first):
        return lambda flow: sum((first + term) * flow for term in range(200))

    assert not opened(series(0.5)).constants
    assert form(series(0.5)) != form(series(1.5))
    np.testing.assert_array_equal(opened(series(0.5))(FLOW), 20_000 * FLOW)
