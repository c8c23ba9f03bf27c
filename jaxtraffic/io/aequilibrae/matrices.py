"""A project's modes, and the matrix that belongs to each."""

import os
import struct
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...inputs.builder.vocabulary import Mode
from ...inputs.matrices.omx import load_omx
from ...inputs.matrices.parts import named_in, take_name
from ...inputs.reader.cells import key
from ...inputs.reader.delimited import require_few_zones
from ...inputs.reader.reading import Reading
from ...inputs.reader.text import as_path, is_path
from .project import Project


def modes_with_demand(project: Project, mode: Any, demand: Any, reading: Reading) -> list[Mode]:
    """The modes that are wanted, each with its demand in a form that `as_parts` takes, or None."""
    known = [
        Mode(
            None,
            row["mode_id"],
            row.get("mode_name") or row["mode_id"],
            _factor(row, "pce") or 1.0,
            _factor(row, "vot"),
        )
        for row in project.records("modes")
    ] or [Mode(None)]
    by_word = {word: m for m in known for word in (m.name, m.letter)}
    if isinstance(demand, Mapping) and demand and all(word in by_word for word in demand):
        if mode is not None and set(_chosen(mode, by_word)) != {by_word[word] for word in demand}:
            raise InputError(f"mode is {mode!r}, but demand is for {', '.join(demand)}. Leave out mode.")
        return [
            m for word, given in demand.items() for m in modes_with_demand(project, [word], given, reading)
        ]
    modes = _chosen("c" if mode is None else mode, by_word)
    path, core = _locate(project, demand, reading) if is_path(demand) else (None, None)
    cores = {} if path is None else _cores(path, reading)
    if len(cores) < 2 or core:
        if len(modes) > 1 and demand is not None:
            raise InputError(
                "Several modes need a matrix with a core each, or a dict such as {'c': cars, 'T': trucks}."
            )
        if core and core not in cores:
            raise InputError(f"{demand} names no core of that matrix. It has {', '.join(cores) or 'none'}.")
        return [m._replace(demand=cores[core or min(cores)]() if cores else path or demand) for m in modes]
    own: dict[Mode, list[str]] = {}
    without_period = {name: take_name(named_in(reading, "hours"), name)[1] for name in cores}
    for m in known:
        for name, rest in without_period.items():
            if rest == m.letter or _singular(rest) == _singular(m.name):
                own.setdefault(m, []).append(name)
    if len(modes) == 1 and (not own or "pce" in reading.given):  # The cores may be periods or classes.
        return [modes[0]._replace(demand={name: load() for name, load in cores.items()})]
    names = listing(cores, len(cores), most=20)
    if missing := [m.name for m in modes if m not in own]:
        raise InputError(
            f"{demand} has no core named after the mode {missing[0]}. "
            f"Choose among {names}, as in '{demand}:{min(cores)}'."
        )
    if mode is None:
        choice = f"Pass mode={''.join(m.letter for m in own)!r} for a class each, or mode='c' for cars alone."
        reading.leave_open(f"{demand} has the cores {names}. {choice}")
    for name in sorted(set(cores).difference(*own.values())) if named_in(reading, "hours") else ():
        reading.unless_ignored(
            name, f"The core {name} of {demand} would not be read. Name its period in hours="
        )
    return [m._replace(demand={name: cores[name]() for name in own[m]}) for m in modes]


def _singular(name: str) -> str:
    return key(name).removesuffix("s")


def _factor(row: dict[str, Any], name: str) -> float | None:
    """A project writes nothing or 0 for a factor that is not set."""
    if (value := row.get(name)) and not (isinstance(value, int | float) and value > 0):
        raise InputError(f"The mode {row['mode_id']} has the {name} {value!r}. It must be a positive number.")
    return float(value) if value else None


def _chosen(mode: Any, by_word: dict[str, Mode]) -> list[Mode]:
    words = list(mode) if isinstance(mode, str | list | tuple) and str(mode) not in by_word else [mode]
    if not words or not all(isinstance(word, str) and word in by_word for word in words):
        found = ", ".join(f"{m.letter} ({m.name})" for m in dict.fromkeys(by_word.values()))
        raise InputError(f"The project has no mode {mode!r}. It has {found}.")
    return list(dict.fromkeys(by_word[word] for word in words))


def _locate(project: Project, demand: Any, reading: Reading) -> tuple[Path | None, str | None]:
    """The file and the core, from a path or a matrix's name in the project, with ":core" or without."""
    listed = {row["name"]: row["file_name"] for row in project.records("matrices")}
    whole = os.fspath(demand)
    for name, core in [(whole, None), whole.rpartition(":")[::2]]:
        if os.path.isfile(path := as_path(name)):
            return (path, core) if core is None or _cores(path, reading) else (None, None)
        file = PurePosixPath(listed.get(name, name)).name
        is_inside = name in listed or name in (file, f"matrices/{file}")
        for suffix in ("", ".omx", ".aem") if is_inside else ():
            if found := project.file("matrices", file + suffix):
                return found, core
    raise InputError(
        f"There is no file {whole[:300]!r}, and no such matrix in the project. "
        f"It lists {listing(listed, len(listed), most=20) or 'none'}."
    )


def _cores(path: Path, reading: Reading) -> dict[str, Callable[[], Any]]:
    """How to load each matrix of an OMX or AEM file. Other files have none."""
    import h5py

    if path.suffix.lower() == ".aem":
        return _aem_cores(path)
    if not h5py.is_hdf5(path):
        return {}
    with h5py.File(path, "r") as file:
        return {name: partial(load_omx, path, name, None, reading) for name in file.get("data", ())}


def _aem_cores(path: Path) -> dict[str, Callable[[], Any]]:
    """AequilibraE's own format: a header, names, zone ids, then values by origin, destination and core."""
    import pandas as pd

    try:
        with path.open("rb") as file:
            packed, zones, cores, indices, kind, size = struct.unpack("<xB8xIBBBB164x", file.read(182))
            if packed or kind > 1 or path.stat().st_size < zones**2 * cores * size:
                raise ValueError("it is compressed, complex or cut short")
            require_few_zones(zones, path.name)
            names = [file.read(50).rstrip(b"\0").decode(errors="replace") for _ in range(cores)]
            file.seek(20 * indices, os.SEEK_CUR)
            ids = np.fromfile(file, "<u8", zones * indices).reshape(zones, indices)[:, 0].tolist()
            values = np.memmap(file, f"<{'if'[kind]}{size}", "r", file.tell(), (zones, zones, cores))
    except (struct.error, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path.name} is not a readable AEM matrix ({error}). Save it as OMX.") from None
    return {name: partial(pd.DataFrame, values[..., k], ids, ids, copy=True) for k, name in enumerate(names)}
