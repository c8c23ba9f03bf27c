"""Which column has which role: by the user's word or a known heading, with AB and BA sides joined."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, listing
from .cells import UNCALCULATED, are_alike, blanks, either, is_missing, key, words
from .reading import Reading
from .table import Column, Table

Schema = Mapping[str, Sequence[str]]
"""For each role, its other headings in tiers, each a text with spaces between them.

The role's own name is in the first tier. A tier counts only if the earlier ones have no values. Columns
of one tier must agree.
"""


def spellings(schema: Schema, chosen: Mapping[str, Any] | None = None) -> dict[str, str]:
    """The role that each heading stands for, by its key. `chosen` are the user's own headings."""
    known = {key(word): role for role, tiers in schema.items() for word in " ".join([role, *tiers]).split()}
    own = {key(h): role for role, given in (chosen or {}).items() for h in _as_list(given) if h is not None}
    return known | own


def share_columns(reading: Reading, **schemas: Schema) -> None:
    """Give each entry of `columns=` to the first table that knows its name."""
    columns = reading.given.get("columns", {})
    if not isinstance(columns, Mapping):
        raise InputError("columns is a dict from our names to your headings, such as {'capacity': 'CAP_AM'}.")
    known = {k: (what, role) for what in reversed(schemas) for k, role in spellings(schemas[what]).items()}
    for name, heading in columns.items():
        if key(name) not in known:
            roles = ", ".join(dict.fromkeys(role for schema in schemas.values() for role in schema))
            raise InputError(
                f"columns has the key {name!r}. Its values are your headings, and its keys {roles}."
            )
        what, role = known[key(name)]
        if role in reading.chosen[what]:
            raise InputError(f"columns names {role} twice. Keep one.")
        reading.chosen[what][role] = heading


def with_roles(table: Table, schema: Schema, what: str, reading: Reading) -> Table:
    """The table without ignored columns, and with the roles that the user chose or the schema knows."""
    chosen = reading.chosen[what]
    single = [column for column in table.columns if not reading.ignores(column.heading)]
    columns = _paired(table, single, spellings(schema, chosen)) if what == "links" else single
    columns = [column for column in columns if not (column.stem and reading.ignores(column.stem))]
    roles = {
        role: _chosen(table, role, given, columns) for role, given in chosen.items() if given is not None
    }
    taken = {side.number for column in roles.values() for side in (column, column.back) if side}
    by_key: dict[str, list[Column]] = {}
    for column in columns:
        # pandas appends ".1" to a repeated heading. A length stays one when it is also chosen as the time.
        name = key(re.sub(r"\.\d$", "", str(column.label)))
        if column.number not in taken or name in ("length", "distance"):
            by_key.setdefault(name, []).append(column)
    for role in [role for role in schema if role not in chosen]:
        first, *others = schema[role] or [""]
        tiers = [dict.fromkeys(map(key, tier.split())) for tier in (f"{role} {first}", *others)]
        found = [[column for name in tier for column in by_key.get(name, ())] for tier in tiers]
        filled = [[column for column in tier if not column.is_blank] for tier in found]
        if candidates := next(filter(None, filled + found), None):
            roles[role] = _merged(table, role, candidates, reading)
            taken |= {column.number for column in candidates}
    kept = [column for column in columns if column.number not in taken]
    in_order = sorted({*kept, *roles.values()}, key=lambda column: column.number)
    positions = {role: in_order.index(column) for role, column in roles.items()}
    table = replace(table, columns=in_order, roles=positions, decimal=reading.get("decimal"))
    for role in roles if table.separator is None else ():
        is_formula = [isinstance(cell, str) and cell == UNCALCULATED for cell in table[role].cells.tolist()]
        table.refuse(
            is_formula, role, f"this is {UNCALCULATED}. Open the workbook in a spreadsheet and save it"
        )
    return table


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, tuple | list) else [given]


def _merged(table: Table, role: str, candidates: list[Column], reading: Reading) -> Column:
    """Columns that say the same are one, and fill each other's blanks."""
    first, *others = sorted(candidates, key=lambda column: column.back is None)
    for other in others:
        if not (_agree(first, other) and _agree(first.back or first, other.back or other)):
            reading.leave_open(
                f"{table.source}: columns {first.number} ({first.heading}) and {other.number} "
                f"({other.heading}) both give {role}, and differ. Remove one, or name the right one, "
                f"as in columns={ {role: other.label} }."
            )
        first = replace(_filled(first, other), back=first.back and _filled(first.back, other.back or other))
    return first


def _agree(one: Column, other: Column) -> bool:
    pairs = zip(one.cells.tolist(), other.cells.tolist(), strict=True)
    return all(are_alike(a, b) or is_missing(a) or is_missing(b) for a, b in pairs)


def _filled(column: Column, other: Column | None) -> Column:
    return replace(column, cells=either(blanks(column.cells), other.cells, column.cells)) if other else column


def _sides(heading: Any) -> Iterator[tuple[str, str, bool]]:
    """Each way to read a heading as a side and a stem, and whether the side is a word of its own."""
    parts = words(re.sub(r"(?<=[a-z])(?=AB|BA)|(?<=AB|BA)(?=[A-Z][a-z])", " ", str(heading))).split("_")
    found = [
        (p, "_".join(parts[:k] + parts[k + 1 :]), True) for k, p in enumerate(parts) if p in ("ab", "ba")
    ]
    whole = "_".join(parts)
    found = found or [(whole[:2], whole[2:], False), (whole[-2:], whole[:-2], False)]
    return ((side, stem, is_word) for side, stem, is_word in found if side in ("ab", "ba") and stem)


def _paired(table: Table, columns: list[Column], known: Mapping[str, str]) -> list[Column]:
    """One column for each pair. A lone side counts only if it clearly is one, of a quantity that is read."""
    found: dict[str, dict[str, Column]] = {}
    clear = set()
    for column in columns:
        for side, stem, is_word in _sides(column.heading):
            twin = found.setdefault(stem, {}).setdefault(side, column)
            if is_word and twin is not column and not _agree(twin, column):
                raise InputError(f"{table.source} has two columns {column.heading} that differ. Remove one.")
            clear |= {stem} if is_word and key(stem) in known else set()
    plain = {words(column.heading): column for column in columns}
    blank = np.full(len(table), None if table.separator is None else "", object)
    for stem, sides in found.items():
        if len(sides) == 2 or stem in clear:
            lead, both = next(iter(sides.values())), plain.get(stem)
            ab, ba = (
                _filled(sides.get(side, Column(f"{stem}_{side}, which is absent", lead.number, blank)), both)
                for side in ("ab", "ba")
            )
            # The unit in "Capacity AB (veh/h)" stays in brackets, so that it is no part of the key.
            bare, *unit = re.split(r"(?=[(\[])", str(lead.heading), maxsplit=1)
            label = next((" ".join([name, *unit]) for _, name, _ in _sides(bare)), stem)
            columns = [column for column in columns if column not in (both, *sides.values())]
            columns.append(replace(ab, back=ba, stem=label))
    return columns


def _chosen(table: Table, role: str, given: Any, columns: list[Column]) -> Column:
    """The column with that heading, or else the pair with that stem. Two headings make a pair."""
    if len(sides := _as_list(given)) == 2:
        ab, ba = (_chosen(table, role, side, columns) for side in sides)
        return replace(ab, back=ba, stem=role)
    has_unit = key(given) != words(given).replace("_", "")
    spellers = [lambda heading: str(heading).strip(), words, *([] if has_unit else [key])]
    for spell in spellers:
        for among in (table.columns, columns):
            found = [column for column in among if spell(column.label) == spell(given)]
            if found and all(_agree(found[0], other) for other in found[1:]):
                return found[0]
            if found:
                raise InputError(f"columns gives {role} as {given!r}, but {table.source} has more than one.")
    headings = listing(map(repr, table.headings), len(table.headings), most=30)
    raise InputError(
        f"columns gives {role} as {given!r}, but {table.source} has no such column. It has {headings}."
    )
