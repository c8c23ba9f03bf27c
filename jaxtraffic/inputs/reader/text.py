"""From a path or an open file to its bytes, and from those to text."""

import gzip
import io
import json
import os
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError

MOST_BYTES = 2**31
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Text(NamedTuple):
    """A file's name, for messages, and its content with "\\n" between lines."""

    name: str
    content: str

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_path(source: Any) -> Path:
    """`Path.expanduser` would raise on a name that merely starts with a tilde."""
    return Path(os.path.expanduser(source))


def existing_file(source: Any) -> Path:
    """`source` as a path, or an error that says why there is no file to read."""
    if not is_path(source):
        raise InputError(f"Expected the path of a file, not {type(source).__name__}.")
    path = as_path(source)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not os.path.exists(path):
        raise InputError(f"There is no file {str(path)[:300]!r}.")
    return path


def name_of(source: Any) -> str:
    return Path(source if is_path(source) else str(getattr(source, "name", "the file"))).name


def require_small(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MOST_BYTES:,} bytes. Use OMX for a large matrix."
        )


def read_text(source: Any, encoding: str | None) -> Text:
    """The text of a file, which may be gzipped or alone in a zip archive, or of an open file."""
    name = name_of(source)
    try:
        content = source.read() if hasattr(source, "read") else _read_bytes(existing_file(source))
        if isinstance(content, bytes):
            # Despite its module, this is the standard library's way to tell the forms of Unicode apart.
            content = content.decode(encoding or json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        remedy = "If it is text in a code page, name that, as in encoding='cp1252'."
        raise InputError(f"{name} is not {error.encoding.upper()} text (see line {line}). {remedy}") from None
    except (OSError, EOFError, LookupError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    content = as_it_looks(content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"))
    if not content or content.isspace():
        raise InputError(f"{name} is empty.")
    return Text(name, content)


def as_it_looks(text: str) -> str:
    """Text with one form for each accent, plain spaces, and nothing invisible."""
    if text.isascii():
        return text
    visible = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    return re.sub("[\u00a0\u2009\u202f]", " ", visible)


def _read_bytes(path: Path) -> bytes:
    require_small(path.stat().st_size, path.name)
    raw = _within_limit(path.open("rb"), path.name)
    if raw.startswith(b"\x1f\x8b"):
        return _within_limit(gzip.open(io.BytesIO(raw)), path.name)
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        files = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(files) != 1:
            raise InputError(
                f"{path.name} is an archive of {len(files)} files. Unpack it and name one of them."
            )
        return _within_limit(archive.open(files[0]), path.name)
    return raw


def _within_limit(file: Any, name: str) -> bytes:
    """In pieces, as a pipe or a packed file does not say how much it holds."""
    content = io.BytesIO()
    with file:
        while piece := file.read(2**20):
            require_small(content.tell() + content.write(piece), name)
    return content.getvalue()
