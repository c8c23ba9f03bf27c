"""The files that a command writes. All are checked before any work is done, so that none is lost."""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..appraisal.case import BusinessCase
from ..appraisal.comparison import Comparison
from ..design.bilevel import Design
from ..equilibrium.result import Equilibrium
from ..errors import InputError
from ..inputs.reader.reading import Reading
from ..io.maps import write_geojson, write_geopackage
from ..io.maps.features import features
from ..io.maps.geojson import in_degrees
from ..io.output import atomic, writable, write_csv
from ..model.problem import Problem
from ..projects.selection import Selection
from ..storage.files import save
from .reading import input_files

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = {
    "plot": (".png", ".pdf", ".svg"),
    "report": (".html", ".htm"),
    "save": (".h5", ".hdf5"),
    "table": (".csv",),
}
_LAYER_WRITERS: dict[str, Callable[..., None]] = {".gpkg": write_geopackage, ".geojson": write_geojson}


def check_outputs(options: argparse.Namespace) -> None:
    """Also settles the names: `-o` stands for the option that its suffix belongs to, if there is one."""
    for name in ("report", "save"):
        if _suffix(options.output) in _SUFFIXES[name]:
            if getattr(options, name, "absent") is not None:
                raise InputError(
                    f"-o {options.output}: this command writes no such file, or --{name} does already."
                )
            vars(options).update({name: options.output, "output": None})
    for name, default in options.always.items():
        if getattr(options, name) is None:
            setattr(options, name, _unused_name(default, options.force))
    taken = [path.resolve() for path in input_files(options)]
    for name in ("output", *_SUFFIXES):
        if (target := getattr(options, name, None)) is None:
            continue
        if (path := writable(target, options.force, "--force")).resolve() in taken:
            raise InputError(f"{path} is also an input or another output. Choose a different name.")
        if name in _SUFFIXES and _suffix(target) not in _SUFFIXES[name]:
            raise InputError(
                f"--{name} needs a name that ends in {' or '.join(_SUFFIXES[name])}, not {target}."
            )
        taken.append(path.resolve())


def check_layer(problem: Problem, options: argparse.Namespace) -> None:
    """A network that the layer cannot hold is refused before it is solved."""
    if (suffix := _suffix(options.output)) in _LAYER_WRITERS:
        hour = problem.during(problem.period_names[0]) if problem.periods else problem
        _, lines = features(hour, f"-o {options.output}", Reading())
        if suffix == ".geojson":
            in_degrees(lines, problem.network.crs)


def write_result(result: Equilibrium | Design, options: argparse.Namespace) -> None:
    if options.save is not None:
        save(result, options.save, overwrite=options.force)
        _announce(options.save)
    write_table(result.equilibrium if isinstance(result, Design) else result, options)


def link_table(source: Equilibrium | Comparison) -> "pd.DataFrame":
    """For a day, the rows of an average hour of each period."""
    import pandas as pd

    if not source.period_names:
        return source.link_table()
    return pd.concat({name: source[name].link_table() for name in source.period_names}, names=["period"])


def write_table(source: Equilibrium | Comparison, options: argparse.Namespace) -> None:
    if options.output is None:
        return
    if write_layer := _LAYER_WRITERS.get(_suffix(options.output)):
        write_layer(source, options.output, overwrite=options.force)
    else:
        write_csv(link_table(source), options.output, overwrite=options.force)
    _announce(options.output)


def write_projects(selection: Selection, options: argparse.Namespace) -> None:
    if options.table is not None:
        write_csv(selection.table(), options.table, overwrite=options.force)
        _announce(options.table)


def write_report(study: Comparison | BusinessCase, options: argparse.Namespace, **wording: Any) -> None:
    study.write_html(options.report, overwrite=options.force, **wording)
    _announce(options.report)


def write_map(draw: Callable[..., object], options: argparse.Namespace) -> None:
    if options.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 7), layout="constrained")
        draw(ax=figure.subplots())
        with atomic(options.plot, options.force) as draft:
            figure.savefig(draft, dpi=150, format=_suffix(options.plot)[1:])
        _announce(options.plot)


def _unused_name(name: str, replace: bool) -> str:
    """A file that nobody asked for by name must neither replace one nor stop the command."""
    path = Path(os.getcwd() if os.access(".", os.W_OK) else tempfile.mkdtemp(), name)
    numbered = (path.with_stem(f"{path.stem}-{number}") if number > 1 else path for number in count(1))
    return str(path if replace else next(each for each in numbered if not os.path.lexists(each)))


def _suffix(name: str | None) -> str:
    return Path(name or "").suffix.lower()


def _announce(path: str) -> None:
    sys.stdout.flush()
    print(f"Wrote {path}", file=sys.stderr)
