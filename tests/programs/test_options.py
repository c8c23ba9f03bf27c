"""The compiler's options reach the package's programs, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic._programs import quick_jit
from jaxtraffic._programs.options import fits_one_core, options_for

from .test_program import run

LOOP = """
import jax, jax.numpy as jnp
from jaxtraffic._programs.options import options_for
def loop(x, count):
    return jax.lax.fori_loop(0, count, lambda _, x: jnp.sin(x), x)
lowered = jax.jit(loop).lower(jnp.ones(1000), 3)
for options in (options_for("cpu"), None):
    print("small_call" in lowered.compile(options).as_text())
"""


@pytest.mark.skipif(not options_for("cpu"), reason="This JAX needs no options")
@pytest.mark.parametrize(
    ("flags", "are_kernels"),
    [
        ("", ["True", "False"]),
        ("--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0", ["False", "False"]),
    ],
)
def test_other_code_keeps_its_defaults_and_the_users_flags_win(flags, are_kernels):
    assert run(LOOP, XLA_FLAGS=flags).stdout.split() == are_kernels


@pytest.mark.parametrize(("size", "fits"), [(1000, True), (2000, False)])
def test_a_large_array_deep_within_a_program_keeps_it_on_all_cores(size, fits):
    def loop(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.outer(x, x).sum(0), x)

    assert fits_one_core(jax.make_jaxpr(jax.jit(loop))(np.ones(size)).jaxpr) == fits


@pytest.mark.skipif(not options_for("cpu"), reason="This JAX needs no options")
def test_a_program_for_one_core_is_not_divided_among_threads():
    lowered = jax.jit(lambda x: (jnp.sin(x), x @ x)).lower(np.ones(2**20))
    text = lowered.compile(options_for("cpu", on_one_core=True)).as_text()
    assert 'outer_dimension_partitions":["' not in text
    assert "ynn_fusion" not in text


def test_a_small_program_keeps_a_sum_in_one_kernel():
    lowered = jax.jit(lambda x: jnp.sin(x).sum()).lower(np.ones(2000))
    text = lowered.compile(options_for("cpu", on_one_core=True)).as_text()
    assert "reduce-window" not in text
    assert "reduce-window" in lowered.compile().as_text()


def test_other_platforms_get_no_options():
    assert options_for("gpu") == {}


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.vmap, jax.jacrev])
def test_a_quick_jit_nests_as_any_other(transform):
    def power(x, exponent):
        return jnp.sin(x) ** exponent

    quick, x = quick_jit(power, static_argnames="exponent"), jnp.arange(3.0)
    found = transform(lambda y: quick(y, exponent=2) + quick(np.ones(()), exponent=3))(x)
    np.testing.assert_allclose(found, transform(lambda y: power(y, 2) + np.sin(1) ** 3)(x), 1e-14)
