"""A batch as one program: in chunks that fit in memory, and sharded over devices."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._programs import Hoisted, quick_jit
from .. import progress as progress_bar
from ..failure import blank
from ..route_solver import Limits
from ..shortest_paths.graph import Graph, OriginFlows
from ..stages import solve_assignment
from .scenarios import Scenarios

_SCENARIO = "scenario"


class Batch(NamedTuple):
    build: Hoisted  # From a scenario to its assignment, less the graph.
    graph: Graph
    scenarios: Scenarios
    start: OriginFlows
    limits: Limits


class BatchPlan(NamedTuple):
    """Everything about a batch that decides the shape of its program."""

    devices: tuple[Any, ...]
    chunk: int  # Scenarios in flight at once on each device.
    recompute: bool  # Whether a gradient solves again, to save memory.
    by_class: bool
    strict: bool
    keep_routes: bool
    progress: bool

    def kept(self, fields: dict[str, Any]) -> dict[str, Any]:
        """What a scenario's result shows."""
        fields = fields if self.keep_routes else fields | {"origin_flow": None}
        return blank(fields) if self.strict else fields


@partial(quick_jit, static_argnames="plan")
def solve_at_once(batch: Batch, *, plan: BatchPlan) -> dict[str, Any]:
    size = len(batch.scenarios)
    batch = batch._replace(scenarios=_padded(batch.scenarios, plan.chunk * len(plan.devices)))
    if len(plan.devices) == 1:
        return jax.tree.map(lambda values: values[:size], solve_share(batch, plan=plan))
    mesh = Mesh(np.array(plan.devices), (_SCENARIO,))
    split, whole = PartitionSpec(_SCENARIO), PartitionSpec()
    specs = Batch(whole, whole, split, whole, whole)  # type: ignore[arg-type]
    share = partial(solve_share, plan=plan)
    fields = jax.shard_map(share, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(batch)
    # Every process gets every result.
    return lax.with_sharding_constraint(
        jax.tree.map(lambda values: values[:size], fields), NamedSharding(mesh, whole)
    )


def _padded(scenarios: Scenarios, multiple: int) -> Scenarios:
    """Copies of the last scenario fill the batch. They have no derivative, lest a failure's NaN leak."""
    extra = -len(scenarios) % multiple

    def pad(values: Array) -> Array:
        return jnp.concatenate([values, jnp.repeat(lax.stop_gradient(values[-1:]), extra, axis=0)])

    return jax.tree.map(pad, scenarios) if extra else scenarios


def solve_share(batch: Batch, *, plan: BatchPlan) -> dict[str, Any]:
    """One device's scenarios, a chunk at a time."""
    build, graph, scenarios, start, limits = batch

    def solve_one(scenario: Scenarios) -> dict[str, Any]:
        assignment = replace(build(scenario), graph=graph)
        return plan.kept(solve_assignment(assignment, start, limits, by_class=plan.by_class))

    solve_one = jax.checkpoint(solve_one) if plan.recompute else solve_one

    def solve_chunk(chunk: Scenarios) -> dict[str, Any]:
        fields = jax.vmap(solve_one)(chunk) if plan.chunk > 1 else solve_one(chunk)
        if plan.progress:
            local = sum(device.process_index == jax.process_index() for device in plan.devices)
            progress_bar.count_scenarios(fields["steps"], local * len(scenarios))
        return fields

    if plan.chunk == 1:
        return lax.map(solve_chunk, scenarios)
    chunks = jax.tree.map(lambda values: values.reshape(-1, plan.chunk, *values.shape[1:]), scenarios)
    return jax.tree.map(
        lambda values: values.reshape(len(scenarios), *values.shape[2:]), lax.map(solve_chunk, chunks)
    )
