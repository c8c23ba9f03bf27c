"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from ...errors import InputError

EXTRAS = {"pyogrio": "gis", "shapely": "gis", "pyproj": "gis", "openpyxl": "excel", "pyarrow": "parquet"}


class MissingExtra(InputError, ImportError):
    """An optional library is not installed."""


def optional(module: str, purpose: str) -> Any:
    """The module, or an error with the command that installs it."""
    package = module.partition(".")[0]
    try:
        import_module(package)
        return import_module(module)
    except ImportError as error:
        packages = " ".join(name for name, extra in EXTRAS.items() if extra == EXTRAS[package])
        raise MissingExtra(
            f"{purpose} needs {package}, from the extra jaxtraffic[{EXTRAS[package]}]. "
            f"Run: pip install {packages}"
        ) from error
