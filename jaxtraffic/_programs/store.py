"""The folder in which compiled programs wait for the next process.

An entry is code, so it is read only if nobody else could have written it, and only if it is whole and was
made for this very request. Any trouble with the folder counts as a miss.
"""

import hashlib
import os
import platform
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import equinox
import jax
import jaxlib
import numpy as np

from ..errors import InputError

_USUAL_MEGABYTES = 1000
_SUFFIX = ".program"
_UNFINISHED = ".partial"
_SETTINGS_WITHOUT_EFFECT = ("cache", "log", "dump", "rank_promotion", "traceback")


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept: `$JAXTRAFFIC_CACHE`, or the user's cache folder."""
    import platformdirs

    return Path(os.environ.get("JAXTRAFFIC_CACHE") or platformdirs.user_cache_dir("jaxtraffic")).expanduser()


def read(request: str) -> bytes | None:
    """What was written for this request, on a like machine and with the same software."""
    key = _key(request)
    with suppress(OSError):
        if folder := _folder():
            path = folder / (key + _SUFFIX)
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                seal, content = file.read(hashlib.sha256().digest_size), file.read()
            if seal == _seal(key, content):
                with suppress(OSError):
                    path.touch()  # The entries that go first are those that were used longest ago.
                return content
    return None


def write(request: str, content: bytes) -> None:
    """Readers and other writers see all of an entry or none of it."""
    key = _key(request)
    with suppress(OSError):
        if folder := _folder():
            handle, draft = tempfile.mkstemp(_UNFINISHED, dir=folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_seal(key, content) + content)
                os.replace(draft, folder / (key + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            _make_room(folder)


def _folder() -> Path | None:
    if _most_bytes() == 0:
        return None
    folder = Path(os.environ.get("JAXTRAFFIC_PROGRAMS") or cache_folder() / "programs").expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _most_bytes() -> float:
    setting = os.environ.get("JAXTRAFFIC_PROGRAMS_MB") or _USUAL_MEGABYTES
    with suppress(ValueError):
        if float(setting) >= 0:
            return float(setting) * 1e6
    raise InputError(f"JAXTRAFFIC_PROGRAMS_MB is {setting!r}. Give megabytes, or 0 to keep no programs.")


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits. There the cache folder lies in the user's own profile."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _make_room(folder: Path) -> None:
    """Every write lists what may be thousands of entries, for which `Path` is too slow."""
    entries = []
    for entry in list(os.scandir(folder)):
        with suppress(OSError):
            if entry.name.endswith((_SUFFIX, _UNFINISHED)):
                status = entry.stat()
                entries.append((status.st_mtime, status.st_size, entry.path))
    room = _most_bytes()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            Path(path).unlink(missing_ok=True)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _key(request: str) -> str:
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _SETTINGS_WITHOUT_EFFECT)
    )
    return hashlib.sha256(repr((request, settings, _SOURCE, _platform())).encode()).hexdigest()


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken on import: the files may be edited while this process still runs the old code.
_SOURCE = _source_digest()


@cache
def _platform() -> tuple[object, ...]:
    versions = sys.version, *(module.__version__ for module in (jax, jaxlib, np, equinox))
    return versions, platform.platform(), _processor(), os.environ.get("XLA_FLAGS")


def _processor() -> object:
    """Machine code uses every instruction that its processor has. Without a list of them, name the host."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        if lines := [line for line in first if line.startswith(("model name", "flags", "Features", "CPU "))]:
            return lines
    return platform.node(), platform.processor()
