"""The package among threads and forks."""

import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxtraffic as jt

FORKING = """
import multiprocessing
import numpy as np
import jaxtraffic as jt

def solve(_): return float(jt.solve(problem or jt.datasets.braess()).total_time)
def skim(_): return eq.skim("time")
def minimize(_): return jt.minimize(lambda x: x @ x, np.ones(2))
def mcp(_): return jt.solve_mcp(lambda z, _: z - 1, np.zeros(2), 0, np.inf)

def in_a_child(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(round(pool.map_async(work, [0]).get(120)[0]))
        except RuntimeError as error:
            print("spawn" in str(error) and "solve_batch" in str(error))

problem = None
in_a_child(solve)
problem = jt.datasets.braess()
in_a_child(solve)
eq = jt.solve(problem)
for work in (solve, skim, minimize, mcp):
    in_a_child(work)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
def test_a_forked_child_works_or_is_refused_at_once():
    ran = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, check=False)
    assert ran.stdout.split() == ["552", *["True"] * 5], ran.stderr


def test_designs_in_threads_leave_the_warning_filters_alone():
    braess = jt.datasets.braess()
    problem = braess.replace(demand=braess.demand.at[1, 0].set(1))  # A trip without a route.

    def design(upper):
        return jt.design_tolls(problem, [(3, 4)], upper=upper, solver_options={"unreachable": "skip"}).value

    with pytest.warns(jt.InputWarning, match="left out") as caught:
        filters = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            values = list(pool.map(design, [20, 21, 22, 23]))
        ours = [each for each in warnings.filters if each[2] is jt.InputWarning]
    assert ours == [each for each in filters if each[2] is jt.InputWarning]
    assert values == pytest.approx([498] * 4)
    assert len(caught) == 4


def test_no_module_touches_the_warning_filters():
    touching = re.compile("catch_warnings|simplefilter|filterwarnings|resetwarnings|showwarning")
    sources = Path(jt.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if touching.search(path.read_text(encoding="utf-8"))] == []
