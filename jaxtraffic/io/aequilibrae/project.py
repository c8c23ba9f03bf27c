"""The files of an AequilibraE project, and the tables of its SpatiaLite database."""

import sqlite3
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...errors import InputError
from ...inputs.reader.cells import as_column
from ...inputs.reader.table import Table
from ...inputs.reader.text import as_path, is_path, require_small

DATABASE = "project_database.sqlite"


class Project:
    """An open project. It is only read, and of an archive only what is needed is unpacked."""

    def __init__(self, path: Path, resources: ExitStack, encoding: str | None):
        self.name, self._resources = path.name, resources
        self._archive = resources.enter_context(zipfile.ZipFile(path)) if _is_archive(path) else None
        if self._archive is None:
            database = path / DATABASE if path.is_dir() else path
            self._root, self.title = PurePosixPath(database.parent), database.absolute().parent.name
            found = database if database.is_file() else None
        else:
            self._root, self.title = (_databases(self._archive) or [PurePosixPath()])[0].parent, path.stem
            found = self.file(DATABASE)
        if found is None:
            raise InputError(f"{path} has no {DATABASE}, so it is not an AequilibraE project.")
        connection = sqlite3.connect(f"{found.absolute().as_uri()}?mode=ro", uri=True)
        self._database = resources.enter_context(closing(connection))
        self._database.text_factory = lambda raw: raw.decode(encoding or "utf-8")
        self._tables = {name.lower() for (name,) in self._database.execute("SELECT name FROM sqlite_master")}

    def file(self, *parts: str) -> Path | None:
        """A file of the project, on disk."""
        member = self._root.joinpath(*parts)
        if self._archive is None:
            return Path(member) if Path(member).is_file() else None
        if str(member) not in self._archive.namelist():
            return None
        require_small(self._archive.getinfo(str(member)).file_size, self.name)
        folder = self._resources.enter_context(tempfile.TemporaryDirectory())
        return Path(self._archive.extract(str(member), folder))

    def records(self, name: str) -> list[dict[str, Any]]:
        """The rows of a table, or none if the project lacks it."""
        if name not in self._tables:
            return []
        cursor = self._database.execute(f"SELECT * FROM {name}")
        headings = [column[0] for column in cursor.description]
        return [dict(zip(headings, row, strict=True)) for row in cursor]

    def table(self, name: str) -> Table:
        """Rows are known by their id too, as that is how a GIS finds them."""
        if not (rows := self.records(name)):
            raise InputError(
                f"{self.name} has no {name}, so it is not an AequilibraE project with a network."
            )
        columns = {heading: [row[heading] for row in rows] for heading in rows[0] if heading != "ogc_fid"}
        shapes = list(map(_shape, columns.get("geometry", ())))
        columns |= {"geometry": [points for _, points in shapes]} if shapes else {}
        crs = next((f"EPSG:{code}" for code, _ in shapes if code > 0), None)
        id = next((heading for heading in ("link_id", "node_id") if heading in columns), None)
        places = [f"{k} ({id} {row[id]})" if id else str(k) for k, row in enumerate(rows, 1)]
        return Table.of(
            f"{self.name}, table {name}", columns, list(map(as_column, columns.values())), places, crs=crs
        )


@contextmanager
def opened(source: Any, encoding: str | None) -> Iterator[Project]:
    if not is_path(source):
        raise InputError(f"Expected the path of a project's folder or zip file, not {type(source).__name__}.")
    if not (path := as_path(source)).exists():
        raise InputError(f"There is no folder or file {str(path)[:300]!r}.")
    try:
        with ExitStack() as resources:
            yield Project(path, resources, encoding)
    except UnicodeDecodeError:
        raise InputError(f"{path} holds text that is not UTF-8. Name its code page with encoding=.") from None
    except (sqlite3.Error, zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        raise InputError(f"{path} cannot be read as an AequilibraE project: {error}.") from None


def is_project(source: Any) -> bool:
    path = as_path(source)
    if not _is_archive(path):
        return path.name == DATABASE or (path.is_dir() and (path / DATABASE).is_file())
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(_databases(archive))
    except zipfile.BadZipFile:
        return False


def _is_archive(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def _databases(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    """The project's own comes first. Those of its scenarios lie deeper."""
    members = map(PurePosixPath, archive.namelist())
    return sorted((member for member in members if member.name == DATABASE), key=lambda m: len(m.parts))


def _shape(blob: Any) -> tuple[int, Any]:
    """The EPSG code and the points of a SpatiaLite point or line. Any other value stays unreadable."""
    if blob is None:
        return 0, None
    try:
        order = "<" if blob[1] else ">"
        code, kind = struct.unpack_from(f"{order}2xi33xi", blob)  # The bounding box lies between them.
        start, axes = {1: 43, 2: 47}[kind % 1000], {0: 2, 1: 3, 2: 3, 3: 4}[kind // 1000]
        return code, np.frombuffer(blob[start:-1], f"{order}f8").reshape(-1, axes)[:, :2]
    except (IndexError, KeyError, TypeError, ValueError, struct.error):
        return 0, "unreadable"
