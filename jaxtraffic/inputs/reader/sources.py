"""The one reader of tables. It knows a file by its first bytes, whatever its name."""

import io
import os
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import InputError
from . import strays
from .delimited import parse_table
from .headings import Schema, spellings, with_roles
from .layers import frame_table, parse_geojson, read_layer, read_parquet
from .parts import Wanted
from .reading import Reading
from .table import Table
from .text import HDF5_SIGNATURE, Text, as_path, existing_file, is_path, name_of, read_text, require_small
from .tntp_syntax import has_metadata
from .workbooks import read_workbook

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"SQLite format 3\0": "layer",
    b"\0\0\x27\x0a": "layer",
    b"\xd0\xcf\x11\xe0": "other workbook",
    HDF5_SIGNATURE: "hdf5",
}


def read_table(source: Any, schema: Schema, what: str, reading: Reading) -> Table:
    """A file, a DataFrame or a dict of columns, with the schema's roles. `what` it holds may be "links"."""
    return prepared(open_source(source, schema, what, reading), schema, what, reading)


def open_source(source: Any, schema: Schema, what: str, reading: Reading) -> Table | Text:
    """The table in memory, a workbook, a Parquet file or a GIS layer. Any other file gives its text."""
    known = spellings(schema, reading.chosen[what])
    if isinstance(source, Table):  # Some rows of a table that has been opened.
        return source
    if not is_file(source):
        return frame_table(source, known, f"The table of {what}")
    source, part = split_part(source)
    wanted, name = Wanted(what, known, part, reading), name_of(source)
    kind, shapefiles = format_of(source)
    if kind in ("parquet", "workbook"):
        read = read_parquet if kind == "parquet" else read_workbook
        with existing_file(source).open("rb") if is_path(source) else io.BytesIO(source.read()) as file:
            return read(file, name, wanted)
    if kind == "layer" and is_path(source):
        path = str(as_path(source).absolute())
        if not shapefiles:
            return read_layer(path, name, wanted)
        stem = wanted.choose(dict.fromkeys(shapefiles, True), name, "shapefile")
        return read_layer(
            f"/vsizip/{{{path}}}/{shapefiles[stem]}", f"{name}:{stem}", wanted._replace(part=None)
        )
    if kind is not None:
        faults = {
            "layer": "a GIS layer. Pass its path, not the open file",
            "hdf5": "an HDF5 file. Pass the path of an OMX file as demand, and open a saved one with jt.load",
            "other workbook": "a workbook that cannot be read here. Save it as .xlsx or CSV",
        }
        raise InputError(f"{name} is {faults[kind]}.")
    text = read_text(source, reading.get("encoding"))
    if part is not None:
        raise InputError(f"{name} has no sheets or layers, so none named {part!r}.")
    return parse_geojson(text) if text.content[:1000].lstrip().startswith("{") else text


def prepared(found: Table | Text, schema: Schema, what: str, reading: Reading) -> Table:
    return with_roles(as_table(found, schema, what, reading), schema, what, reading)


def as_table(found: Table | Text, schema: Schema, what: str, reading: Reading) -> Table:
    """Rows of data alone, with the user's decimal mark."""
    if isinstance(found, Table):
        table = found.without_empty_rows()
    elif has_metadata(found):
        raise InputError(f"{found.name} is a TNTP file, not a table. Read it with jt.read_tntp.")
    else:
        table = parse_table(found, spellings(schema, reading.chosen[what]))
    if strays.ends_in_totals([column.cells for column in table.columns]):
        raise InputError(f"{table.source}, {table.place(len(table) - 1)}: {strays.TOTALS}.")
    # Files with one separator come from one program, so an earlier one may show the mark of a later one.
    earlier = reading.marks.setdefault(table.separator, table.marks) if table.separator else table.marks
    return replace(table, marks=lambda: table.marks() or earlier(), decimal=reading.get("decimal"))


def is_file(source: Any) -> bool:
    return is_path(source) or hasattr(source, "read")


def split_part(source: Any) -> tuple[Any, str | None]:
    """The file and the sheet or layer in "model.xlsx:Links"."""
    if is_path(source) and not os.path.exists(as_path(source)):
        file, _, part = str(source).rpartition(":")
        if part and os.path.isfile(as_path(file)):
            return file, part
    return source, None


def format_of(source: Any) -> tuple[str | None, dict[str, str]]:
    """The binary format of a path or an open file, or None for text, and the shapefiles in an archive."""
    if is_path(source) and existing_file(source).is_file():  # Peeking would use up a pipe.
        with suppress(PermissionError), as_path(source).open("rb") as file:
            return format_of(file)
    if not (isinstance(source, io.BufferedIOBase) and source.seekable()):
        return None, {}
    position, start, members = source.tell(), source.read(16), []
    if start.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile, OSError), zipfile.ZipFile(source) as archive:
            require_small(sum(member.file_size for member in archive.infolist()), name_of(source))
            members = archive.namelist()
    source.seek(position)
    if {"xl/workbook.xml", "[Content_Types].xml", "mimetype"} & set(members):
        return "workbook" if "xl/workbook.xml" in members else "other workbook", {}
    shapefiles = {Path(m).stem: m for m in members if m.lower().endswith(".shp") and "__MACOSX" not in m}
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    return "layer" if shapefiles else kind, shapefiles
