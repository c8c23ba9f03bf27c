"""The reader for a network whose format is known only by looking at it."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from ..errors import InputError
from ..inputs.reader.sources import format_of, split_part
from ..inputs.reader.text import as_path, read_text
from ..inputs.reader.tntp_syntax import has_metadata
from ..model.problem import Problem
from .aequilibrae.project import is_project, opened
from .aequilibrae.read import read_aequilibrae
from .gmns.read import read_gmns
from .tables import from_tables
from .tntp.read import read_tntp


def reader_for(network: Any, demand: Any = None, encoding: str | None = None) -> Callable[..., Problem]:
    """The format's reader with both paths filled in. Its signature gives the options that apply."""
    file, _ = split_part(network)
    if not as_path(file).exists():
        raise InputError(f"There is no file or folder {str(network)[:300]!r}.")
    if is_project(file) and demand is None:
        with opened(file, encoding) as project:
            names = ", ".join(row["name"] for row in project.records("matrices")) or "it has none"
        raise InputError(f"{network} needs one of its matrices ({names}), or a file of trips, after it.")
    if is_project(file):
        return partial(read_aequilibrae, network, demand)
    if (folder := as_path(file)).is_dir():
        net, trips, nodes = (
            list(folder.glob(f"*_{kind}*.tntp")) for kind in ("[nN]et", "[tT]rips", "[nN]ode")
        )
        if len(net) != 1 or any(folder.glob("[lL]ink.csv*")):
            return partial(read_gmns, network, demand=demand)
        if demand is None and len(trips) != 1:
            raise InputError(f"{network} has {len(trips)} files of trips. Name one after it.")
        return partial(read_tntp, net[0], demand or trips[0], nodes=nodes[0] if len(nodes) == 1 else None)
    if demand is None:
        raise InputError(f"{network} needs a file of trips after it.")
    return partial(read_tntp if _is_tntp(file, encoding) else from_tables, network, demand)


def _is_tntp(path: Any, encoding: str | None) -> bool:
    """By its name, or else by its metadata."""
    if named := re.search(r"(?i)\.(tntp|csv|tsv)(\.gz|\.zip)?$", str(path)):
        return named[1].lower() == "tntp"
    return format_of(path)[0] is None and has_metadata(read_text(path, encoding))
