"""Counts, not timings: what XLA's CUDA back end makes of a solve for an H100. It needs no GPU.

    pip install ".[cuda]"
    python benchmarks/gpu_counts.py [--network Chicago-Sketch] [--programs solve batch]

Nothing runs. Memory is what the compiled program reserves for its work, per scenario and device, beside its
inputs and results. Operations are counted after fusion, and a loop's body counts once.

A shortest-path pass prices the hierarchy's triangles, then sweeps its edges. A CPU takes their rows one at a
time. A GPU takes a window of independent rows at a time, and crosses the top levels by a few squarings.

A GPU applies a scatter's updates to one address in turn. Those queues are counted by running a solve's GPU
form on the CPU.
"""

import argparse
from unittest import mock

import jax
import numpy as np
from common import print_header, print_row, timed
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxtraffic as jt
from jaxtraffic.equilibrium import arrays
from jaxtraffic.equilibrium.shortest_paths.graph import build_graph

SCENARIOS = 64
OPERATIONS = {"Fusions": "fusion", "Scatters": "scatter", "Loops": "while", "Copies": "copy"}
PROGRAMS = "solve", "gradient", "batch", "batch-gradient", "shared", "shared-gradient"
# The figures of an H100, as the OpenXLA project lists them.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}


def described_gpus(count: int) -> list:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {figures} }}'
    target += " dnn_version_info { major: 9 minor: 10 }"
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology=f"1x1x{count}"
    ).devices


def compiled_counts(problem: jt.Problem, program: str) -> tuple:
    is_shared, is_batch = program.startswith("shared"), program.startswith("batch")
    gpus = described_gpus(2 if is_shared else 1)
    options = {"devices": gpus} if is_shared else {}

    def total_time(tolls):
        return jt.solve(problem, tolls, **options).total_time

    function = jax.value_and_grad(total_time) if program.endswith("gradient") else total_time
    shape = (SCENARIOS,) * is_batch + (problem.network.num_links,)
    tolls = jax.ShapeDtypeStruct(
        shape, float, sharding=NamedSharding(Mesh(gpus, ("origin",)), PartitionSpec())
    )
    lowered = jax.jit(jax.vmap(function) if is_batch else function).lower(tolls)
    compiled, seconds = timed(lowered.compile)
    megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6 / (SCENARIOS if is_batch else 1)
    text = compiled.as_text()
    return megabytes, *(text.count(f" {name}(") for name in OPERATIONS.values()), seconds


def sequential_steps(problem: jt.Problem) -> tuple[int, int]:
    hierarchy = build_graph(problem.network).hierarchy
    schedules = hierarchy.triangles, hierarchy.sweep
    windows = sum(len(phase) for each in schedules for phase in each.windows)
    return sum(int(each.count) for each in schedules), windows + len(hierarchy.core).bit_length() + 1


def longest_queues(problem: jt.Problem) -> list[int]:
    """For each scatter that a solve runs, the most updates that go to one address."""
    queues, scatter = [], arrays._combine_at

    def count(index):
        index = np.asarray(index)
        queues.append(int(np.bincount(index[index >= 0], minlength=1).max()))

    def counted(operation, array, index, values):
        jax.debug.callback(count, index)
        return scatter(operation, array, index, values)

    def gpu_form(*args, **forms):
        return forms["default"](*args)

    with (
        mock.patch.object(arrays, "_combine_at", counted),
        mock.patch("jax.lax.platform_dependent", gpu_form),
    ):
        jax.block_until_ready(jax.jit(jt.solve)(problem))
    jax.effects_barrier()
    jax.clear_caches()
    return queues


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--network", default="Chicago-Sketch")
    parser.add_argument("--programs", nargs="*", choices=PROGRAMS, default=PROGRAMS)
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    problem = jt.datasets.load(options.network)
    on_cpu, on_gpu = sequential_steps(problem)
    print(f"Sequential steps in a shortest-path pass: {on_cpu:,} on a CPU, {on_gpu:,} on a GPU.")
    queues = longest_queues(problem)
    print(f"A solve runs {len(queues):,} scatters. Their longest queues add up to {sum(queues):,},", end=" ")
    print(f"and the longest of all is {max(queues):,}.\n")
    print_header("Program", "MB", *OPERATIONS, "Seconds to compile")
    for program in options.programs:
        print_row(program, *compiled_counts(problem, program))


if __name__ == "__main__":
    main()
