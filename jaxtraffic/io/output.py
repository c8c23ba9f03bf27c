"""Writing files: all or nothing, never over another by accident, and with text that stays text."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..inputs.reader.cells import FORMULA
from ..inputs.reader.text import as_path, is_path

if TYPE_CHECKING:
    import pandas as pd


def writable(target: Any, overwrite: bool, option: str = "overwrite=True") -> Path:
    """`target` as a path, or an error that says why no file can go there."""
    if not is_path(target):
        raise InputError(f"Expected the path of a file to write, not {type(target).__name__}.")
    path = as_path(target)
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a folder or a device. Name a file.")
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{path} already exists. Pass {option} to replace it.")
    if not os.path.isdir(path.parent):
        raise InputError(f"Cannot write {path.name}: there is no folder {path.parent}.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path.name}: the folder {path.parent} is read-only.")
    return path


@contextmanager
def atomic(target: Any, overwrite: bool) -> Iterator[Path]:
    """A temporary path that takes the place of `target` only if the block succeeds."""
    path = writable(target, overwrite).resolve()
    draft = path.with_name(f".{secrets.token_hex(8)}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:  # Some file systems report a lack of space only now.
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def hdf5_file(target: Any, overwrite: bool, **options: Any) -> Iterator[Any]:
    """An `h5py.File` that is built in memory and then written: HDF5 crashes if a write of its own fails."""
    import h5py

    with atomic(target, overwrite) as draft:
        with h5py.File(image := io.BytesIO(), "w", **options) as file:
            yield file
        draft.write_bytes(image.getvalue())  # A `getbuffer` view kept by a traceback can crash Python 3.12.


def write_csv(table: "pd.DataFrame", path: Any, *, overwrite: bool = False) -> None:
    """Write a table such as `eq.link_table()` so that it is safe to open in a spreadsheet.

    Text that a spreadsheet would run as a formula, such as `=1+1`, gets a leading apostrophe, which this
    package's readers remove. The index is written unless it only counts the rows from 0.
    """
    with atomic(path, overwrite) as draft:
        text = csv_text(table, line_end="\r\n")
        # Excel needs a byte-order mark to see UTF-8. Other programs are happier without one.
        draft.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def csv_text(table: "pd.DataFrame", line_end: str) -> str:
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Expected a DataFrame such as eq.link_table(), not {type(table).__name__}.")
    if table.index.names != [None]:
        table = table.reset_index(allow_duplicates=True)
    elif table.index.equals(table.columns):
        table = table.rename_axis("origin").reset_index()
    elif not table.index.equals(pd.RangeIndex(len(table))):
        table = table.reset_index(names="")
    safe = pd.DataFrame(
        {
            # Left to infer a type, pandas would turn long ids among blanks into floats.
            k: column if column.dtype.kind in "biuf" else pd.Series(map(_inert, column), column.index, object)
            for k, (_, column) in enumerate(table.items())
        }
    )
    headings = [str(_inert(heading)) for heading in table.columns]
    return safe.to_csv(header=headings, index=False, lineterminator=line_end)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
