"""Shared fixtures. Other people's data is read in place from JAXTRAFFIC_DATA."""

import gc
import os
from collections import Counter
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

from jaxtraffic._programs.options import BACKEND_OPTIONS, options_for

# Hypothesis draws on the constants of every module imported so far, and has no setting against that. Its
# examples would change with the order of the tests, and with any edit of the source.
providers._get_local_constants = lambda: providers._local_constants

if options_for("cpu"):  # What the tests `jit` then compiles as soon as the package's own programs do.
    extra = ",".join(f"{name}={value}" for name, value in BACKEND_OPTIONS.items())
    # The workers fill the cores, so splitting a compilation among threads only adds work.
    flags = f"--xla_backend_extra_options={extra} --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
# Tracing makes millions of objects, and collecting them as often as usual takes 6 % of the time.
gc.set_threshold(100_000)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # Most examples are seeds, which shrink slowly and to no end.
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Modules with many slow tests go first, or one worker would still be busy long after the other."""
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow[item.path])


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXTRAFFIC_DATA")
    if folder and Path(folder, "tntp").is_dir():
        return Path(folder).resolve()
    reason = "JAXTRAFFIC_DATA does not name the folder of reference data"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture
def patch(monkeypatch):
    """`monkeypatch`, for the package's inner workings: no program from before or after it may be reused."""
    monkeypatch.setenv("JAXTRAFFIC_PROGRAMS_MB", "0")
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def programs_of_a_module(request):
    """Most tests compile far longer than they run, so LLVM's optimiser is left out for them.

    Modules marked `runs_long` keep it, as do the processes that run the docs and notebooks.
    """
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("runs_long"))
    yield
    jax.clear_caches()  # Each compiled program holds memory maps, and a process may have only so many.
