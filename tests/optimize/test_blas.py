"""A search runs on one BLAS thread, and leaves the process's settings as it found them."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# In a process of its own, as the settings are global and other tests may have lowered them.
SEARCHES = """
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

import jaxtraffic as jt


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


class Waiting(jt.Minimizer):
    uses_gradient = False

    def __init__(self):
        self.began, self.may_end = Event(), Event()

    def run(self, start, problem):
        self.began.set()
        assert self.may_end.wait(60)
        seen.append(counts())
        return self.ending


def search(method, ending="converged"):
    method.ending = ending
    return jt.minimize(lambda x: x @ x, np.ones(2), method=method)


seen, first, second, failing = [], Waiting(), Waiting(), Waiting()
with ThreadPoolExecutor(1) as setter:
    setter.submit(threadpool_limits, 3, "blas").result()
before = counts()

# The first to begin is the first to end, so the second cannot restore what it saw.
with ThreadPoolExecutor(2) as pool:
    searches = []
    for method in (first, second):
        searches.append(pool.submit(search, method))
        assert method.began.wait(60)
    for method, running in zip((first, second), searches):
        method.may_end.set()
        running.result()
assert counts() == before

failing.may_end.set()
with suppress(jt.InputError):
    search(failing, "no such status")
assert counts() == before
assert seen == [{1 for _ in before}] * 3, seen
"""


def test_overlapping_and_failing_searches_hold_one_thread_and_restore_the_rest():
    done = subprocess.run([sys.executable, "-c", SEARCHES], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
