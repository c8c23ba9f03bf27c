"""The arguments that every way of solving takes, checked and put in the solver's terms."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs import is_traced
from ..errors import InputError, require_choice
from ..model import validation
from ..model.cost import toll_requirement
from ..model.problem import Problem, require_problem
from ..model.tolls import align_tolls, tolls_by_period
from ..model.values import as_floats, as_link_array
from .route_solver import Limits
from .shortest_paths.graph import Devices

_MOST_CELLS = 2**30  # Cells are numbered with 32 bits.


def as_tolls(tolls: Any, problem: Problem) -> Array:
    """Tolls checked for shape and range. None is no toll, and a number applies to every link."""
    return as_floats(checked_tolls(tolls, problem))


def checked_tolls(tolls: Any, problem: Problem) -> Any:
    """The same, still on the host if they came from there."""
    tolls = shaped_tolls(tolls, problem)
    if not is_traced(tolls):
        validation.enforce(toll_requirement("The toll", np.asarray(tolls)), problem.network)
    return tolls


def shaped_tolls(tolls: Any, problem: Problem) -> Any:
    """Tolls by link, after any axes for periods and classes."""
    links, classes = problem.network.num_links, len(problem.classes)
    if problem.periods:
        return tolls_by_period(0.0 if tolls is None else tolls, problem)
    if tolls is None:
        return np.zeros(links, jax.dtypes.canonicalize_dtype(float))
    if np.isscalar(tolls) or getattr(tolls, "ndim", None) == 0:
        tolls = as_link_array(tolls, "tolls", problem.network)
    tolls = as_floats(align_tolls(tolls, problem), "tolls")
    if tolls.shape not in ((links,), (classes or None, links)):
        per_class = (
            f", or ({classes}, {links}) by class" if classes else ". For many scenarios, use solve_batch"
        )
        raise InputError(f"tolls has shape {tolls.shape}. It must be ({links},), one per link{per_class}.")
    return tolls


def as_limits(gap: Any, max_steps: Any) -> Limits:
    dtype = jax.dtypes.canonicalize_dtype(float)
    if gap is None:
        gap = 1e-12 if dtype == jnp.float64 else 1e-5
    for name, value in (("gap", gap), ("max_steps", max_steps)):
        if not is_traced(value) and not (is_number(value) and value >= 0):
            raise InputError(f"{name} is {value!r}. It must be a number, zero or more.")
    if is_traced((gap, max_steps)):
        return Limits(jnp.asarray(gap, dtype), jnp.asarray(max_steps, jnp.int32))
    return Limits(np.asarray(gap, dtype), np.asarray(min(max_steps, 2**31 - 1), np.int32))  # type: ignore[arg-type]


def as_devices(devices: Any) -> Devices:
    listed = tuple(devices) if isinstance(devices, Iterable) else (devices,)
    if not listed:
        raise InputError("devices is empty. Leave it out, or pass jax.devices().")
    if not all(isinstance(each, jax.Device) for each in listed) or len(set(listed)) < len(listed):
        raise InputError(f"devices is {devices!r}. It must list different devices, as jax.devices() does.")
    return listed


def is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def check_options(problem: Problem, unreachable: str) -> None:
    require_problem(problem)
    require_choice("unreachable", unreachable, ("error", "skip"))
    # Refused before the network is ordered, which takes long at this size.
    network = problem.network
    arcs = network.num_links + len(problem.turn_rows)
    if (cells := arcs * max(len(problem.classes), 1) * network.num_zones) >= _MOST_CELLS:
        raise InputError(f"Links times classes times zones is {cells:,}; the limit is {_MOST_CELLS:,}.")
