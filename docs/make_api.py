"""Write docs/api.md from the signatures and docstrings of the public names."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import jaxtraffic as jt

SECTIONS = {
    "model": "Problems",
    "equilibrium": "Equilibrium",
    "design": "Tolls, capacity and demand",
    "calibration": "Validation and calibration",
    "projects": "Projects",
    "appraisal": "Who gains",
    "robust": "Networks that fail",
    "mcp": "Complementarity",
    "optimize": "Optimisation",
    "io": "Reading and writing",
    "inputs": "Reading and writing",
    "storage": "Reading and writing",
    "datasets": "Datasets",
    "plot": "Plots",
    "status": "Status and errors",
    "errors": "Status and errors",
}
FIELDS = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?: {4}.*\n?)+)", re.MULTILINE)
FIELD_TITLES = {"Args": "Argument", "Attributes": "Attribute"}


def public_names():
    for prefix, module in [("jt", jt), ("jt.datasets", jt.datasets), ("jt.plot", jt.plot)]:
        for name, value in sorted(vars(module).items(), key=lambda item: item[0].swapcase()):
            if callable(value) and not name.startswith("_"):
                yield f"{prefix}.{name}", value


def signature(name, function):
    """The call without its annotations, which the prose says better."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    return f"{name}{bare}"


def as_table(fields):
    """An indented `Args:` or `Attributes:` section as a Markdown table."""
    entries = [" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", textwrap.dedent(fields[2]))]
    if fields[1] not in FIELD_TITLES:
        return f"{fields[1]}: {' '.join(entries)}\n"
    rows = [f"| {FIELD_TITLES[fields[1]]} | Meaning |", "|---|---|"]
    for entry in entries:
        names, _, meaning = entry.replace("|", r"\|").partition(": ")
        rows.append(f"| `{names.replace(', ', '`, `')}` | {meaning} |")
    return "\n".join(rows) + "\n"


def prose(value):
    return FIELDS.sub(as_table, inspect.cleandoc(value.__doc__ or "")).strip()


def members(cls):
    """The documented methods and properties, with those inherited from the package's own classes."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("jaxtraffic"):
            found |= {name: value for name, value in vars(base).items() if not name.startswith("_")}
    for name, value in found.items():
        is_property = isinstance(value, property | cached_property)
        function = (getattr(value, "fget", None) or value.func) if is_property else getattr(cls, name, None)
        if inspect.isroutine(function) and function.__doc__:
            usage = name if is_property else signature(name, function)
            yield f"- `{usage}`: " + textwrap.indent(prose(function), "  ").lstrip()


def is_called_by_users(value):
    return not inspect.isclass(value) or value.__module__.startswith(
        ("jaxtraffic.model", "jaxtraffic.robust.failure")
    )


def entry(name, value):
    parts = [f"### {name}"]
    if is_called_by_users(value):
        call = signature(name, value.__init__ if inspect.isclass(value) else value)
        parts.append(f"```text\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```")
    parts.append(prose(value))
    if inspect.isclass(value):
        parts.append("\n".join(members(value)))
    return "\n\n".join(filter(None, parts))


def reference():
    sections = {title: {} for title in SECTIONS.values()}
    for name, value in public_names():
        sections[SECTIONS[value.__module__.split(".")[1]]][name] = value
    index = ["| Topic | Names |", "|---|---|"]
    body = []
    for title, values in sections.items():
        links = (f"[`{name.rpartition('.')[2]}`](#{name.replace('.', '').lower()})" for name in values)
        index.append(f"| {title} | {', '.join(links)} |")
        body += [f"## {title}", *(entry(name, value) for name, value in values.items())]
    introduction = "`import jaxtraffic as jt`. `make api` writes this page from the docstrings."
    return "\n\n".join(["# API reference", introduction, "\n".join(index), *body]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
