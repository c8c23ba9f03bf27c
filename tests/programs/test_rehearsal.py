"""A function's programs start to compile together, and it still runs only once."""

import sys

import numpy as np
import pytest

import jaxtraffic as jt

from ..equilibrium.networks import town


@pytest.mark.parametrize("route_choice", [None, jt.Logit(1.0)], ids=["deterministic", "logit"])
def test_every_stage_of_a_solve_is_compiling_before_the_first_runs(route_choice, patch):
    executable, events = sys.modules["jaxtraffic._programs.executables"].Executable, []
    for event, method in (("compile", "__init__"), ("run", "__call__")):
        original = getattr(executable, method)
        patch.setattr(
            executable,
            method,
            lambda *args, event=event, original=original: events.append(event) or original(*args),
        )
    eq = jt.solve(town().replace(route_choice=route_choice))
    stages = events.count("compile")
    assert stages >= 5
    assert events == ["compile"] * stages + ["run"] * stages
    assert np.isfinite(eq.total_time)
