"""Problems from AequilibraE projects."""

from typing import Any, Unpack

import numpy as np

from ...inputs.builder.nodes import read_nodes
from ...inputs.builder.vocabulary import LINKS, NODES, TURNS, Source, begin
from ...inputs.reader.headings import with_roles
from ...inputs.reader.reading import Options, takes_options
from ...model.problem import Problem
from ..build import build
from .matrices import modes_with_demand
from .project import opened


@takes_options
def read_aequilibrae(
    project: Any, demand: Any = None, *, mode: Any = None, **options: Unpack[Options]
) -> Problem:
    """Read the links and turns that some modes may use, with BPR costs. The zones are the centroids.

    The other arguments are those of `from_tables`. A link's time is its `free_flow_time` or `travel_time`,
    and where blank `distance` in metres over `speed` in km/h, in minutes.

    Args:
        project: Its folder, or a zip of that.
        demand: The name of one of its matrices, with `":core"` if needed; anything that `from_tables`
            takes; a dict of those by mode; or None for a network without trips.
        mode: A mode's letter or name, by default `"c"`. Several, such as `"cTM"`, become classes with the
            modes' `pce`, `vot` and links. Each takes the core of the matrix that has its name.
    """
    with begin(options) as reading, opened(project, reading.get("encoding")) as files:
        reading.stated |= {"length_unit": "metre", "speed_unit": "km/h"}
        links = with_roles(files.table("links"), LINKS, "links", reading)
        links.require("tail", "head", "modes")
        nodes = with_roles(files.table("nodes"), NODES, "nodes", reading)
        centroids = nodes.take(np.flatnonzero(nodes.flags("is_centroid") == 1)).ids("node")
        has_turns = files.records("turn_restrictions") and not reading.ignores("turn_restrictions")
        source = Source(
            links,
            modes_with_demand(files, mode, demand, reading),
            read_nodes(reading, nodes),
            with_roles(files.table("turn_restrictions"), TURNS, "turns", reading) if has_turns else None,
            files.title,
            zones=centroids,
            has_single_rows=True,
            fixed_cost_is_money=True,
        )
        return build(source, reading)
