"""From the names on the command line to a problem."""

import argparse
import ast
import inspect
import os
import re
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import datasets
from ..datasets.published import is_dataset
from ..design.bilevel import Design
from ..errors import InputError
from ..inputs.reader.sources import format_of, split_part
from ..io.build import with_trips
from ..io.opening import reader_for
from ..model.problem import Problem
from ..storage.files import load
from .day import with_periods

_SWITCH = argparse.BooleanOptionalAction
READER_OPTIONS: dict[str, dict[str, Any]] = {
    "nodes": {"metavar": "FILE", "help": "the nodes' coordinates, zones and centroids"},
    "turns": {"metavar": "FILE", "help": "turn penalties and bans"},
    "columns": {"action": "append", "metavar": "NAME=HEADING", "help": "a heading of your own; repeatable"},
    "ignore": {"action": "append", "metavar": "NAME", "help": "a column, side table or tag; repeatable"},
    "encoding": {"metavar": "NAME", "help": "the code page of files that are not Unicode, such as cp1252"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, if the cells do not show it"},
    "zones": {"choices": ["zone_id", "node_id"], "help": "what the demand's ids are"},
    "through_zones": {"action": _SWITCH, "help": "let routes pass through zones"},
    "length_unit": {"metavar": "UNIT", "help": "mile, km, metre or foot"},
    "speed_unit": {"metavar": "UNIT", "help": "mph, km/h, m/s or ft/s"},
    "time_unit": {"metavar": "UNIT", "help": "second, minute or hour; times then become minutes"},
    "speed": {"type": float, "metavar": "V", "help": "for links without a time or a speed"},
    "lanes": {"type": float, "metavar": "N", "help": "for links without lanes"},
    "lane_capacity": {"type": float, "metavar": "C", "help": "per lane, for links without a capacity"},
    "capacity_per_lane": {"action": _SWITCH, "help": "multiply the column capacity by the lanes"},
    "hours": {
        "action": "append",
        "metavar": "H",
        "help": "the time that the trips cover, or each period's, as am=2 or am=07:00-09:00; repeatable",
    },
    "capacity_per_hour": {"action": _SWITCH, "help": "a column such as capacity_am is hourly"},
    "day": {"metavar": "DAY", "help": "weekday, sunday or the like, for link_tod.csv"},
    "pce": {"action": "append", "metavar": "CLASS=UNITS", "help": "a class and its car units; repeatable"},
    "toll_weight": {"type": float, "metavar": "W", "help": "time per unit of the file's tolls; 0 omits them"},
    "distance_weight": {"type": float, "metavar": "W", "help": "time per unit of length"},
    "ban_unlisted_turns": {"action": _SWITCH, "help": "allow only the listed turns at their nodes"},
    "junctions": {"action": _SWITCH, "help": "junction costs (asymmetric TNTP)"},
    "mode": {"metavar": "LETTERS", "help": "the modes to assign (AequilibraE)"},
}
_KEYWORD = re.compile(
    rf"(?<![\w(-])({'|'.join([*READER_OPTIONS, 'unreachable'])})="
    r"""(True|False|'[^']*'|"[^"]*"|\d+(?:\.\d+)?|\[.*?['"]\]|\{.*?\}|)"""
)


def flag(name: str) -> str:
    return "--column" if name == "columns" else "--" + name.replace("_", "-")


def with_flags(message: object) -> str:
    """The library's advice, with its keyword arguments written as the options that stand for them."""

    def as_flags(found: re.Match[str]) -> str:
        name = found[1]
        try:
            value = ast.literal_eval(found[2])
        except (SyntaxError, ValueError):
            return flag(name) + found[2]
        if isinstance(value, bool):
            return flag(name if value else f"no_{name}")
        if isinstance(value, dict):
            value = [
                f"{role}={','.join(h) if isinstance(h, tuple) else h or ''}" for role, h in value.items()
            ]
        values = value if isinstance(value, list) else [value]
        return " ".join(f"{flag(name)} {shlex.quote(str(each))}" for each in values)

    return (
        _KEYWORD.sub(as_flags, str(message)).replace("as demand=", "as TRIPS").replace("demand=.", "TRIPS.")
    )


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that the user set. The others keep the library's defaults."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def read_problem(options: argparse.Namespace) -> Problem:
    read, settings = _reader(options.net, options.trips, options.encoding), given(options, *READER_OPTIONS)
    takes = inspect.signature(read).parameters.keys()
    if getattr(options, "counts", None) or getattr(options, "journeys", None):
        settings["columns"] = [pair for pair in options.columns or () if not _is_observed(pair)]
        spent = {"encoding", "decimal"} - takes
        settings = {name: value for name, value in settings.items() if name not in spent and value != []}
    if unused := sorted(settings.keys() - takes):
        raise InputError(f"{flag(unused[0])} does not apply to {options.net}.")
    if "columns" in settings:
        settings["columns"] = _headings(settings["columns"])
    settings |= {name: _by_name(name, settings[name]) for name in ("hours", "pce") if name in settings}
    problem = read(**settings)
    if options.period:
        problem = with_periods(problem, options.period)
    return problem if options.value_of_time is None else _valuing_time(problem, options.value_of_time)


def observation_options(options: argparse.Namespace) -> dict[str, Any]:
    """The reader's options that also, or only, apply to counts and journeys."""
    columns = _headings(list(filter(_is_observed, options.columns or ())))
    return given(options, "encoding", "decimal") | {"columns": columns}


def _is_observed(pair: str) -> bool:
    """Whether an entry of --column is for the counts or the journeys. No other table has these names."""
    return pair.partition("=")[0] in ("links", "observed", "error", "screenline", "route", "time")


def input_files(options: argparse.Namespace) -> list[Path]:
    """Every file that a command may read, including those in a network's folder."""
    inputs = ("net", "trips", "nodes", "turns", "before", "after", "counts", "journeys", "projects")
    names = (getattr(options, name, None) for name in inputs)
    paths = [_file_of(name) for name in names if name]
    tables = (
        "link",
        "node",
        "demand",
        "config",
        "movement",
        "geometry",
        "use_group",
        "link_tod",
        "time_set_definitions",
        "zone",
        "settings",
    )
    inside = [
        [*folder.glob("*.tntp"), *folder.glob("*demand*.csv"), *(folder / f"{table}.csv" for table in tables)]
        for folder in paths[:1]
    ]
    return sum(inside, paths)


def _reader(net: str, trips: str | None, encoding: str | None) -> Callable[..., Problem]:
    if trips is None and not _has_links(net):
        if net in ("city", "braess"):
            return getattr(datasets, net)
        if is_dataset(net) and not os.path.isfile(net):
            return partial(datasets.load, net)
    if not os.path.exists(_file_of(net)):
        if trips is None:
            raise InputError(f"{net} is not a file, a folder or the name of a dataset.")
        raise InputError(f"There is no file {net!r}, nor a folder of that name.")
    if _file_of(net).is_file() and format_of(_file_of(net))[0] == "hdf5":
        if trips is None:
            return lambda: _saved_problem(net)
        return lambda hours=None: with_trips(_saved_problem(net), trips, hours)
    return reader_for(net, trips, encoding)


def _saved_problem(path: str) -> Problem:
    saved = load(path)
    if not isinstance(saved, Problem):
        hint = " Its problem is jt.load(path).problem." if isinstance(saved, Design) else ""
        raise InputError(f"{path} holds a saved {type(saved).__name__}, not a problem to solve.{hint}")
    return saved


def _file_of(name: str) -> Path:
    """Without the sheet, layer or matrix that may follow it."""
    return Path(os.path.expanduser(split_part(name)[0]))


def _has_links(folder: str) -> bool:
    return os.path.isdir(folder) and any(Path(folder).glob("[lL][iI][nN][kK].*"))


def _headings(pairs: list[str]) -> dict[str, Any]:
    """`NAME=AB,BA` names a heading for each direction, and `NAME=` none."""
    columns: dict[str, Any] = {}
    for pair in pairs:
        name, equals, heading = pair.partition("=")
        if not equals or name in columns:
            raise InputError(
                f"--column {pair}: write NAME=HEADING, as in capacity=CAP_AM, and each name once."
            )
        columns[name] = tuple(heading.split(",")) if "," in heading else heading or None
    return columns


def _by_name(option: str, texts: list[str]) -> Any:
    """One number, or a dict from entries such as `am=2`, which commas may join."""

    def value(text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return text

    entries = [entry.strip().rpartition("=") for text in texts for entry in re.split(",(?=[^,]*=)", text)]
    if len(entries) == 1 and not entries[0][1]:
        return value(entries[0][2])
    named = {name: value(text) for name, _, text in entries}
    if "" in named or len(named) < len(entries):
        raise InputError(f"{flag(option)} {' '.join(texts)}: write NAME=VALUE, and each name once.")
    return named


def _valuing_time(problem: Problem, value_of_time: float) -> Problem:
    if not 0 < value_of_time < float("inf"):
        raise InputError(f"--value-of-time must be a positive number, not {value_of_time:g}.")
    # The tolls in force keep their worth in time, and the classes their values relative to the first.
    factor = value_of_time / float(problem._users[0].value_of_time)

    def converted(tolls: Any) -> Any:
        return None if tolls is None else factor * np.asarray(tolls)

    if problem.tariffs or problem._has_money_costs:
        raise InputError(
            "--value-of-time does not apply to a problem with tariffs, operating costs or externalities, "
            "which are in money."
        )
    classes = [
        c.replace(value_of_time=factor * c.value_of_time, tolls=converted(c.tolls)) for c in problem.classes
    ]
    periods = [
        period._copy(tolls=jax.tree.map(lambda each: factor * each, period.tolls))
        for period in problem.periods
    ]
    return problem.replace(
        value_of_time=value_of_time, tolls=converted(problem.tolls), classes=classes, periods=periods
    )
