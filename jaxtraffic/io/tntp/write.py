"""Writing a problem as TNTP files that read back as the same problem."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...inputs.reader.reading import Reading
from ...inputs.reader.text import as_path
from ...model.network import Network
from ...model.problem import Problem
from ..output import atomic
from ..records import cost_columns, require_plain
from .rows import STANDARD_HEADINGS


def write_tntp(problem: Problem, net: Any, trips: Any, *, nodes: Any = None, overwrite: bool = False) -> None:
    """Write a problem with BPR costs and fixed demand as TNTP files.

    The format needs nodes that are positive integers, zones that are the nodes 1 to n, and links known by
    their row. Other networks are refused, not renumbered: `write_gmns` keeps any ids. A `fixed_cost` is
    written as a `<DISTANCE FACTOR>` if it is one, and otherwise as an extra column.

    Args:
        problem: What to write.
        net, trips, nodes: The files' paths. The node file is optional.
        overwrite: Whether to replace files that exist.
    """
    require_plain(problem, "TNTP")
    reading = Reading()
    contents = [(net, _tntp_links(problem, reading)), (trips, _tntp_trips(problem))]
    if nodes is not None:
        contents.append((nodes, _tntp_nodes(problem.network)))
    with reading, ExitStack() as files:
        drafts = [files.enter_context(atomic(path, overwrite)) for path, _ in contents]
        if len({as_path(path).resolve() for path, _ in contents}) < len(contents):
            raise InputError("The network, the trips and the nodes each need a file of their own.")
        for draft, (_, lines) in zip(drafts, contents, strict=True):
            with draft.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(f"{line}\n" for line in lines)


def _first_through_node(network: Network) -> int:
    """Check that the ids fit TNTP's numbering."""
    remedy = "Renumber the network, or use jt.write_gmns, which keeps any ids."
    if network.nodes.dtype == object or network.nodes.min() < 1:
        raise InputError(f"TNTP needs nodes that are positive integers. {remedy}")
    if dict(network.zone_nodes) != {zone: (zone,) for zone in range(1, network.num_zones + 1)}:
        raise InputError(f"TNTP needs zones that are the nodes 1 to {network.num_zones}. {remedy}")
    first = int(network.no_through.max(initial=0)) + 1
    if np.count_nonzero(network.nodes < first) != len(set(network.no_through.tolist())):
        raise InputError(f"TNTP can close only the lowest-numbered nodes to through traffic. {remedy}")
    return first


def _tntp_links(problem: Problem, reading: Reading) -> Iterator[str]:
    network, cost = problem.network, cost_columns(problem)
    yield f"<NUMBER OF ZONES> {network.num_zones}"
    yield f"<FIRST THRU NODE> {_first_through_node(network)}"
    yield f"<NUMBER OF NODES> {network.nodes.max()}"
    yield f"<NUMBER OF LINKS> {network.num_links}"
    length = np.zeros(network.num_links, int) if network.length is None else np.nan_to_num(network.length)
    fixed_cost = np.asarray(problem.fixed_cost)
    per_length = float(f"{fixed_cost[length.argmax()] / (length.max() or 1):.12g}")
    by_length = 0 < per_length < np.inf and np.array_equal(per_length * length, fixed_cost)
    extra = {name: cost[name] for name in ["background", *["fixed_cost"] * (not by_length)] if name in cost}
    if by_length:
        yield f"<DISTANCE FACTOR> {per_length!r}"
    if "toll_weight" in cost:
        yield f"<TOLL FACTOR> {cost['toll_weight'][0].item()!r}"
    yield "<END OF METADATA>\n"
    yield "\t".join(["~", *STANDARD_HEADINGS, *extra, ";"])

    zeros = np.zeros(network.num_links, int)
    kept = {
        name: column
        for name, column in network.attributes.items()
        if name in STANDARD_HEADINGS[-3:] and column.dtype.kind in "iuf" and not np.isnan(column).any()
    }
    if problem.tolls is not None:
        kept["toll"] = np.asarray(problem.tolls)
    lost = [name for name in network.attributes if name not in kept]
    if not np.array_equal(network.link_ids, np.arange(1, network.num_links + 1)):
        lost.append("the link ids")
    if network.geometry is not None:
        lost.append("the geometry")
    if lost:
        reading.warn(f"TNTP has no place for {listing(lost, len(lost), most=20)}. jt.write_gmns has.")
    columns = [
        network.tail,
        network.head,
        cost["capacity"],
        length,
        cost["free_time"],
        cost["b"],
        cost["power"],
    ]
    columns += [kept.get(name, zeros) for name in STANDARD_HEADINGS[-3:]] + list(extra.values())
    for row in zip(*(column.tolist() for column in columns), strict=True):
        yield "\t".join(["", *map(repr, row), ";"])


def _tntp_trips(problem: Problem) -> Iterator[str]:
    zones, demand = problem.network.zones, np.asarray(problem.demand)
    yield f"<NUMBER OF ZONES> {len(zones)}\n<TOTAL OD FLOW> {demand.sum().item()!r}\n<END OF METADATA>"
    for origin, row in zip(zones, demand, strict=True):
        yield f"\nOrigin {origin}"
        entries = [
            f"{zone} : {trips!r};" for zone, trips in zip(zones[row > 0], row[row > 0].tolist(), strict=True)
        ]
        yield from ("\t".join(entries[start : start + 5]) for start in range(0, len(entries), 5))


def _tntp_nodes(network: Network) -> Iterator[str]:
    if network.coordinates is None:
        raise InputError("The network has no coordinates to write. Leave out nodes=.")
    yield "node\tx\ty\t;"
    for node, (x, y) in zip(network.nodes.tolist(), network.coordinates.tolist(), strict=True):
        if not np.isnan(x + y):
            yield f"{node}\t{x!r}\t{y!r}\t;"
