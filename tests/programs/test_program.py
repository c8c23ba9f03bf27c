"""A kept program acts as its function does, is reused when it may be, and only then."""

import io
import os
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic._programs import hoist, program, waiting
from jaxtraffic._programs.identity import identify
from jaxtraffic.equilibrium.failure import blank

from ..equilibrium.checks import compilations
from ..pages import ROOT


def wave(x, y, *, power):
    return {"wave": jnp.sin(x) * y**power, "count": (x > 0).sum(), "other": 2 * y}


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: lambda x: jax.vmap(jax.jacrev(f))(jnp.stack([x, 2 * x])),
        lambda f: lambda x: jax.jit(jax.linearize(f, x)[1])(x),
        lambda f: jax.jit(jax.jacrev(f)),
    ],
)
def test_every_transformation_agrees_with_the_plain_function(transform):
    def through(function):
        return transform(lambda x: function(x, x[::-1] + 3, power=3)["wave"])(jnp.array([0.3, -1.0]))

    np.testing.assert_allclose(through(program(wave)), through(wave), rtol=1e-13)


def test_a_result_that_the_input_does_not_reach_is_not_traced():
    def value(x):
        results = program(wave)(x, jnp.ones(()), power=2)
        return results["wave"] * float(results["other"])

    assert jax.grad(value)(0.0) == 2


class Mine(eqx.Module):
    values: jax.Array


def with_rule(slope, kind):
    function = kind(lambda x: x**2)
    if kind is jax.custom_jvp:
        function.defjvp(lambda x, change: (function(x[0]), slope * x[0] * change[0]))
    else:
        function.defvjp(lambda x: (function(x), x), lambda x, back: (slope * x * back,))
    return hoist(lambda x: jax.jit(function)(x), jnp.ones(2))


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_derivative_rule_is_part_of_a_functions_identity(kind):
    first, same, corrected = (identify(jax.tree.structure(with_rule(slope, kind))) for slope in (3, 3, 2))
    assert first == same != corrected


def test_code_that_the_key_does_not_cover_is_never_kept():
    assert identify(jax.tree.structure(jt.BPR(1, 1)))
    for stranger in (wave, Mine(jnp.ones(1)), jax.tree_util.Partial(lambda: 0)):
        assert identify(stranger if stranger is wave else jax.tree.structure(stranger)) is None
    one, other = (jt.Network([1], [head], [1]) for head in (2, 3))
    assert repr(one) == repr(other)
    assert identify(one) != identify(other)


def blanked():
    return blank({"flow": np.arange(7.0), "converged": np.True_})["flow"].tolist()


def test_a_damaged_program_is_compiled_again(folder):
    for damaged in (True, False, True):
        jax.clear_caches()
        for entry in folder.glob("*") if damaged else ():
            entry.write_bytes(entry.read_bytes()[:-9])
        with compilations() as seen:
            assert blanked() == list(range(7))
        assert bool(seen) == damaged


def test_results_of_a_stored_program_have_the_types_of_any_other_array(folder):
    for is_stored in (False, True):
        jax.clear_caches()
        with compilations() as seen:
            flow = blank({"flow": np.arange(7.0), "converged": np.True_})["flow"]
        assert bool(seen) != is_stored
        assert jax.typeof(flow) == jax.typeof(np.zeros(7))


def run(script, **environment):
    """Without the cache of earlier test runs, as what JAX reads from there never reaches the store."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=inherited | environment, cwd=ROOT, check=True, capture_output=True, text=True
    )


@pytest.mark.slow
def test_what_jax_read_from_its_own_cache_does_not_spoil_the_store(tmp_path):
    script = """
import os, jax
from tests.programs.test_program import blanked
for store in "abb":
    os.environ["JAXTRAFFIC_PROGRAMS"] = os.path.join(os.environ["PLACE"], store)
    jax.clear_caches()
    print(sum(blanked()))
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert run(script, PLACE=str(tmp_path), **settings).stdout.split() == ["21.0"] * 3


@pytest.mark.slow
def test_a_stored_program_may_be_the_first_to_call_lapack(tmp_path):
    script = """
import numpy as np, jaxtraffic as jt
print(*np.round(jt.solve_mcp(lambda z, _: 2 * z - np.array([4, -1]), np.ones(2)).z, 6) + 0)
"""
    for _ in range(2):
        assert run(script, JAXTRAFFIC_PROGRAMS=str(tmp_path)).stdout.split() == ["2.0", "0.0"]


@pytest.mark.slow
def test_a_new_process_solves_and_differentiates_without_compiling(tmp_path):
    script = """
import jax, jaxtraffic as jt
from tests.equilibrium.checks import compilations
from tests.equilibrium.networks import town
settings = dict(jax.config.values)
tolls = jax.numpy.zeros(24)
jax.grad(lambda tolls: jax.numpy.asarray(tolls, float).sum())(tolls)  # JAX's own small programs.
with compilations() as seen:
    print(jax.value_and_grad(lambda tolls: jt.solve(town(), tolls).total_time)(tolls), flush=True)
assert jax.config.values == settings
print(len(seen))
"""
    first, second = (run(script, JAXTRAFFIC_PROGRAMS=str(tmp_path)) for _ in range(2))
    assert first.stdout.splitlines()[:-1] == second.stdout.splitlines()[:-1]
    assert second.stdout.splitlines()[-1] == "0"
    assert first.stderr == second.stderr == ""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["multicommodity", "paths"])
def test_the_papers_models_are_kept_too(method, tmp_path):
    script = f"""
import jaxtraffic as jt
from jaxtraffic._programs import executables
compiled, compile_lowered = [], executables.compile_lowered
executables.compile_lowered = lambda *arguments: compiled.append(1) or compile_lowered(*arguments)
network = jt.Network([1, 1], [2, 2], zones=[1, 2])
problem = jt.Problem(network, jt.BPR([1.0, 2.0], 1.0, 1.0, 1.0), [[0, 4], [0, 0]])
print(*jt.solve(problem, method="{method}").flow.round(8), bool(compiled))
"""
    settings = {"JAXTRAFFIC_PROGRAMS": str(tmp_path), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    for compiles in ("True", "False"):
        assert run(script, **settings).stdout.split() == ["3.0", "1.0", compiles]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience", "said"), [(Terminal, 0, 2), (Terminal, 600, 0), (io.StringIO, 0, 0)]
)
def test_only_a_long_wait_that_somebody_watches_is_named(stream, patience, said, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(sys.modules[waiting.__module__], "PATIENCE", patience)
    with waiting("solving"):
        for _ in range(6000 if said else 5):
            time.sleep(0.01)
            if sys.stderr.getvalue():
                break
        for _ in range(2):
            with waiting("compiling"):
                pass
    assert sys.stderr.getvalue().splitlines() == ["jaxtraffic: solving", "jaxtraffic: compiling"][:said]


def test_a_random_key_may_be_an_argument():
    key = jax.random.key(0)
    assert program(lambda key: jax.random.uniform(key))(key) == jax.random.uniform(key)
